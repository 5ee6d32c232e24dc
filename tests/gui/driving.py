"""Using a widget as a person does."""

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

from napari_sparse_recon.gui.shell.widget import MethodWidget
from tests.toy import Toy

PATIENCE_MS = 180_000


class ToyWidget(MethodWidget):
    method = Toy()


def lay_out():
    """A change climbs one level of the layouts in each pass of the event loop, however long a pass takes."""
    for _ in range(20):
        QApplication.processEvents()


def choose_from_menu(viewer, *path):
    """Each entry is named by how it begins."""
    menu = viewer.window.main_menu
    for text in path:
        action = next(action for action in menu.actions() if action.text().replace("&", "").startswith(text))
        if menu := action.menu():
            menu.aboutToShow.emit()
    action.trigger()


def press(qtbot, button):
    assert button.isEnabled()
    qtbot.mouseClick(button, Qt.MouseButton.LeftButton)


def wait_until_done(qtbot, widget):
    assert widget.live is not None, widget.panel.status.text()
    qtbot.waitUntil(lambda: not widget.live.active, timeout=PATIENCE_MS)


def run_to_end(qtbot, widget, button="run"):
    """Press Run or Preview, and return the result layer."""
    press(qtbot, getattr(widget.panel, button))
    wait_until_done(qtbot, widget)
    assert widget.live.result is not None, widget.panel.status.text()
    return widget.live.display.layers["data"]


def settle(qtbot, compare):
    assert compare.stage, compare.status.text()
    qtbot.waitUntil(
        lambda: not ((compare.series and compare.series.active) or compare.inspector.busy), timeout=PATIENCE_MS
    )
    assert not compare.status.is_error, compare.status.text()
    return {row["Name"]: row for row in compare.inspector.table.rows()}


def headings(table):
    return [table.horizontalHeaderItem(column).text() for column in range(table.columnCount())]
