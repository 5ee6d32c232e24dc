import gc
import os

import npe2
import pytest
from qtpy.QtCore import QCoreApplication, QEvent, QObject, QTimer

from napari_sparse_recon.engine.execution.control import stop_all
from tests.gui.driving import choose_from_menu

# Otherwise napari takes longer to compile its triangulation than to draw every shape of every test.
os.environ.setdefault("NAPARI_TRIANGULATION_BACKEND", "Pure python")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Windows share the screen and the clipboard, so one process opens them all."""
    for item in items:
        if "qapp" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("screen"))


@pytest.fixture(autouse=True, scope="session")
def discovered_plugins():
    """A window would do this as it opens."""
    npe2.PluginManager.instance().discover()


class PaintThrottle(QObject):
    """Lets a window rest after it has painted. With no graphics card, a progress bar would take a whole core."""

    REST_MS = 2000

    def __init__(self, window):
        super().__init__(window)
        self._is_due = False
        self._rest = QTimer(self, singleShot=True, interval=self.REST_MS, timeout=self.catch_up)
        window.installEventFilter(self)

    def eventFilter(self, _window, event):
        if event.type() != QEvent.Type.UpdateRequest:
            return False
        self._is_due = self._rest.isActive()
        if not self._is_due:
            self._rest.start()
        return self._is_due

    def catch_up(self):
        self._rest.stop()
        if self._is_due:
            QCoreApplication.sendEvent(self.parent(), QEvent(QEvent.Type.UpdateRequest))


@pytest.fixture
def viewer(qtbot):
    """A real napari window."""
    import napari

    # napari collects garbage whenever a layer is removed. That is quick once all that is older has been set aside.
    gc.collect()
    gc.freeze()
    opened = napari.Viewer()
    opened.window.resize(1366, 768)  # or napari takes the size of this user's last window
    throttle = PaintThrottle(opened.window._qt_window)
    yield opened
    if opened in napari.Viewer._instances:
        throttle.catch_up()
        opened.close()
    stop_all()


@pytest.fixture
def dock(viewer):
    """Opens a widget of the given class, from the Plugins menu unless it is a second one or no part of the plugin."""
    listed = npe2.PluginManager.instance().get_manifest("napari-sparse-recon").contributions.widgets
    titles = {entry.get_callable(): entry.display_name for entry in listed}

    def add(widget_class):
        if widget_class in titles:
            choose_from_menu(viewer, "Plugins", "Sparse Recon", titles.pop(widget_class))
        else:
            viewer.window.add_dock_widget(widget_class(viewer), name=f"widget {len(viewer.window.dock_widgets)}")
        return list(viewer.window.dock_widgets.values())[-1]

    return add
