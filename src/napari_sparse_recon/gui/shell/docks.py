"""This module opens the plugin's widgets, and keeps them together as tabs."""

from typing import Any

import npe2
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget

PLUGIN = "napari-sparse-recon"


def open_dock(viewer: Any, title: str) -> Any:
    """Return the widget with this name in the manifest, in front. It is the same one that the menus show."""
    manifest = npe2.PluginManager.instance().get_manifest(PLUGIN)
    kind = next(entry for entry in manifest.contributions.widgets or () if entry.display_name == title).get_callable()
    widget: Any = next((each for each in viewer.window.dock_widgets.values() if type(each) is kind), None)
    if widget is None:
        widget = kind(viewer)
        viewer.window.add_dock_widget(widget, name=f"{title} ({manifest.display_name})")
        join_tabs(widget)
    widget.parent().show()
    widget.parent().raise_()
    return widget


def join_tabs(widget: QWidget) -> None:
    """Make its dock a tab beside another of ours on the same side, since two above each other leave no room."""
    dock = widget.parent()
    if not isinstance(dock, QDockWidget) or not isinstance(window := dock.parent(), QMainWindow):
        return
    for other in window.findChildren(QDockWidget):
        is_ours = other is not dock and type(other.widget()).__module__.startswith(__name__.partition(".")[0])
        if (
            is_ours
            and not (other.isFloating() or other.isHidden())
            and window.dockWidgetArea(other) == window.dockWidgetArea(dock)
        ):
            if dock not in window.tabifiedDockWidgets(other):
                window.tabifyDockWidget(other, dock)
                dock.show()
                dock.raise_()
            return
