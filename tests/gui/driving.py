"""Using a widget as a person does."""

from qtpy.QtCore import Qt

PATIENCE_MS = 180_000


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
