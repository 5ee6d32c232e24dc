"""What a person does in the window."""

from unittest.mock import patch

from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractButton, QFileDialog

from tests.gui.driving import choose_from_menu


def wait(busy):
    QTest.qWait(50)
    while busy():
        QTest.qWait(50)


def open_sample(viewer, title):
    choose_from_menu(viewer, "File", "Open Sample", "Sparse Recon", title)
    QTest.qWait(100)


def open_widget(viewer, title):
    choose_from_menu(viewer, "Plugins", "Sparse Recon", title)
    return widget_called(viewer, title)


def widget_called(viewer, title):
    QTest.qWait(100)
    return next(widget for name, widget in viewer.window.dock_widgets.items() if name.startswith(title))


def press(widget, text, *, saving_as=None):
    """The button in view that says `text`."""
    (button,) = (each for each in widget.findChildren(QAbstractButton) if each.isVisible() and each.text() == text)
    assert button.isEnabled(), text
    with patch.object(QFileDialog, "getSaveFileName", return_value=(str(saving_as), "")):
        button.click()


def run(widget):
    press(widget, "Run")
    assert widget.live, widget.panel.status.text()
    wait(lambda: widget.live.active)
    assert widget.live.result, widget.panel.status.text()
    return widget.live.result
