"""This module keeps the mouse wheel for scrolling."""

from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QAbstractSpinBox, QComboBox, QSlider, QTabBar, QWidget


class WheelGuard(QObject):
    """This filter passes the wheel on from controls that it would otherwise change, as the pointer goes by."""

    def guard(self, root: QWidget) -> None:
        for kind in (QComboBox, QAbstractSpinBox, QSlider, QTabBar):  # PySide takes one type at a time
            for control in root.findChildren(kind):
                control.installEventFilter(self)

    def eventFilter(self, _control: QObject, event: QEvent) -> bool:
        if event.type() != QEvent.Type.Wheel:
            return False
        event.ignore()
        return True
