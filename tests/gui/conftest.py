import pytest

from napari_sparse_recon.engine.background import stop_all


@pytest.fixture
def viewer(qtbot):
    """A real napari window."""
    import napari

    opened = napari.Viewer()
    opened.window.resize(1366, 768)  # or napari takes the size of this user's last window
    yield opened
    if opened in napari.Viewer._instances:
        opened.close()
    stop_all()


@pytest.fixture
def dock(viewer):
    """Puts a widget of the given class in the window."""

    def add(widget_class):
        widget = widget_class(viewer)
        viewer.window.add_dock_widget(widget, name=f"{widget_class.__name__} {len(viewer.window.dock_widgets)}")
        return widget

    return add
