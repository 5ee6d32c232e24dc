"""This module opens the plugin's docks as tabs. Each scrolls, and its work ends when it is closed."""

from contextlib import suppress
from typing import Any, ClassVar

import npe2
from qtpy.QtCore import QEvent, QSize, Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QFrame, QMainWindow, QScrollArea, QTabWidget, QVBoxLayout, QWidget

from ..controls.inputs import WheelGuard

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


class DockWidget(QWidget):
    """This is the base of every dock. `body` scrolls if the screen is small; `footer` stays in view."""

    page: ClassVar[str] = "napari.md"
    """This is its page of the manual."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # napari hands plugins a proxy, whose layers would not compare equal to the viewer's own.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        content = QWidget()
        self._scroll = scroll = QScrollArea()
        self.body, self.footer = QVBoxLayout(), QVBoxLayout()
        self._inner = inner = QVBoxLayout(content)
        inner.setContentsMargins(0, 0, 4, 0)
        inner.addLayout(self.body)
        inner.addStretch()
        scroll.setWidget(content)
        scroll.setWidgetResizable(True)
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        outer = QVBoxLayout(self)
        outer.setContentsMargins(6, 6, 6, 6)
        outer.addWidget(scroll, 1)
        outer.addLayout(self.footer)
        self.setMinimumWidth(340)
        self.wheel = WheelGuard(self)
        self._docked = QTimer(self, singleShot=True, timeout=self._join_tabs)
        self.viewer.layers.events.removing.connect(self._select_canvas_context)

    def shut_down(self) -> None:
        """End whatever is running."""

    def take_body(self) -> QWidget:
        """Hand over what scrolls, to be shown elsewhere."""
        return self._scroll.takeWidget()

    def fill_height(self, fills: bool) -> None:
        """Give `body` the room that is left over, for a part of it that can use it."""
        self._inner.setStretchFactor(self.body, int(fills))

    def scroll_to(self, part: QWidget) -> None:
        """Scroll to a part, as far as it takes to show all of it, or else its top."""
        bar = self._scroll.verticalScrollBar()
        bar.setValue(min(part.y(), max(bar.value(), part.y() + part.height() - self._scroll.viewport().height())))

    def reveal(self) -> None:
        """Come to the front, if this is one of several tabs in a dock."""
        pages = self.parent()
        if pages and isinstance(tabs := pages.parent(), QTabWidget):
            tabs.setCurrentWidget(self)

    def _join_tabs(self) -> None:
        join_tabs(self)

    def _select_canvas_context(self, _event: Any) -> None:
        """Make the canvas's OpenGL context current.

        On removing a layer, napari sends its queued OpenGL commands to whichever context is current.

        After a dock has repainted, that is the window's and not the canvas's, and the next frame can crash.
        """
        with suppress(AttributeError, RuntimeError):  # napari has no public way to the canvas, and it may be gone
            self.viewer.window._qt_viewer.canvas.native.makeCurrent()

    def sizeHint(self) -> QSize:
        return QSize(350, 600)

    def event(self, event: QEvent) -> bool:
        # A dock's close button sends no close event: it only takes the widget out.
        if event.type() == QEvent.Type.Close or (event.type() == QEvent.Type.ParentChange and self.parent() is None):
            for widget in (self, *self.findChildren(DockWidget)):
                widget.shut_down()
        elif event.type() == QEvent.Type.ParentChange and hasattr(self, "_docked"):
            self._docked.start()  # napari has yet to place the dock
        elif event.type() == QEvent.Type.Show:
            self.wheel.guard(self)
        return super().event(event)
