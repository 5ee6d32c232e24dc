"""Finding and opening the plugin's widgets."""

from typing import Any

PLUGIN = "napari-sparse-recon"


def open_dock(viewer: Any, title: str) -> Any:
    """The widget with this name in the manifest, brought to the front as a tab beside the others."""
    dock, widget = viewer.window.add_plugin_dock_widget(PLUGIN, title, tabify=True)
    dock.show()
    dock.raise_()
    return widget
