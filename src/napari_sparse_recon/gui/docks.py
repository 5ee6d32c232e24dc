"""Finding and opening the plugin's widgets."""

import pkgutil
from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import widgets

if TYPE_CHECKING:
    from .shell import MethodWidget

PLUGIN = "napari-sparse-recon"


def open_dock(viewer: Any, title: str) -> Any:
    """The widget with this name in the manifest, brought to the front as a tab beside the others."""
    dock, widget = viewer.window.add_plugin_dock_widget(PLUGIN, title, tabify=True)
    dock.show()
    dock.raise_()
    return widget


def method_widgets() -> "list[type[MethodWidget]]":
    """The widget of every reconstruction method."""
    modules = [import_module(f".{module.name}", widgets.__name__) for module in pkgutil.iter_modules(widgets.__path__)]
    members = {member for module in modules for member in vars(module).values() if isinstance(member, type)}
    found = [member for member in members if hasattr(member, "method") and getattr(member, "reconstructs", False)]
    return sorted(found, key=lambda widget: widget.method.title)


def open_method_widget(viewer: Any, function: str) -> "MethodWidget":
    wanted = next((widget for widget in method_widgets() if widget.method.name == function), None)
    if wanted is None:
        raise ValueError(f"No reconstruction widget takes the settings of {function}.")
    opened = open_dock(viewer, wanted.dock or wanted.method.title)
    widget = opened if isinstance(opened, wanted) else opened.findChild(wanted)
    widget.reveal()
    return widget
