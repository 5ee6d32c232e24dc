"""This module provides the small controls that take a user's input: buttons, sections and sliders."""

import math
from collections.abc import Callable, Sequence

from qtpy.QtCore import QEvent, QObject, QPoint, Qt, Signal
from qtpy.QtGui import QIcon, QPainter, QPixmap, QPolygon
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QComboBox,
    QHBoxLayout,
    QLabel,
    QLayout,
    QLineEdit,
    QMenu,
    QPushButton,
    QSizePolicy,
    QSlider,
    QTabBar,
    QVBoxLayout,
    QWidget,
)


def button(text: str, tooltip: str) -> QPushButton:
    made = QPushButton(text)
    made.setToolTip(f"<p>{tooltip}</p>")
    return made


def row_of(*widgets: QWidget) -> QHBoxLayout:
    row = QHBoxLayout()
    for widget in widgets:
        row.addWidget(widget)
    return row


def offer_choices(line: QLineEdit, choices: Callable[[], Sequence[str]]) -> None:
    """Give a line of text an arrow, which lists what it could be at the time."""
    menu = QMenu(line)

    def show() -> None:
        menu.clear()
        for choice in choices():
            menu.addAction(choice.replace("&", "&&")).triggered.connect(lambda _=False, text=choice: line.setText(text))
        if menu.isEmpty():
            menu.addAction("none yet").setEnabled(False)
        menu.popup(line.mapToGlobal(line.rect().bottomLeft()))

    arrow = QPixmap(32, 32)
    arrow.fill(Qt.GlobalColor.transparent)
    with QPainter(arrow) as painter:
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(Qt.GlobalColor.gray)  # which shows in both themes
        painter.drawPolygon(QPolygon([QPoint(4, 10), QPoint(28, 10), QPoint(16, 24)]))
    line.addAction(QIcon(arrow), QLineEdit.ActionPosition.TrailingPosition).triggered.connect(show)


_MOST_LETTERS = 22


class Section(QWidget):
    """A section is a part of a form that can be collapsed.

    It hides its content instead of sliding it shut, so rows may come and go, and the Tab key skips them.
    """

    def __init__(self, title: str, rows: QLayout) -> None:
        super().__init__()
        self._title, self._heading, self._content = title, QPushButton(checkable=True), QWidget()
        self._remark = ""
        self._heading.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self._heading.setStyleSheet("text-align: left;")
        self._heading.toggled.connect(self._show)
        rows.setContentsMargins(0, 0, 0, 0)
        self._content.setLayout(rows)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self._heading)
        layout.addWidget(self._content)
        self._show(False)

    def expand(self) -> None:
        self._heading.setChecked(True)

    def list_changes(self, labels: Sequence[str]) -> None:
        """Name in the heading the rows that have been changed, as far as they fit."""
        listed = ", ".join(labels)
        brief = f"{labels[0]} +{len(labels) - 1}" if len(labels) > 1 and len(listed) > _MOST_LETTERS else listed
        self._remark = brief and f" (changed: {brief})"
        self._heading.setToolTip(listed)
        self._show(self._heading.isChecked())

    def _show(self, expanded: bool) -> None:
        self._heading.setText(f"{'▾' if expanded else '▸'} {self._title}{self._remark}")
        self._content.setVisible(expanded)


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


HELP = "Where to solve. A GPU needs the gpu extra. For one of several GPUs, type its number, as in cuda:1."
_NAMES = {
    "automatic": "auto",
    "CPU (cpu)": "cpu",
    "NVIDIA, AMD (cuda)": "cuda",
    "Apple GPU (mps)": "mps",
    "PyTorch (torch-cpu)": "torch-cpu",
}


class DeviceChoice(QComboBox):
    """This box chooses the device.

    It lists every kind of device, because finding out which are there would import PyTorch, which takes seconds.
    """

    def __init__(self) -> None:
        super().__init__()
        self.setEditable(True)
        self.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.addItems(list(_NAMES))
        self.currentIndexChanged.connect(lambda _: self.lineEdit().setCursorPosition(0))

    @property
    def name(self) -> str:
        """Return the name that ``device=`` takes."""
        text = self.currentText().strip()
        return _NAMES.get(text, text or "auto")

    @name.setter
    def name(self, name: str) -> None:
        self.setEditText(next((text for text, own in _NAMES.items() if own == name), name))


class StrengthSlider(QWidget):
    """This is a logarithmic slider from 1/16 to 16 times the weight."""

    moved = Signal()
    _STEPS_PER_DOUBLING = 4

    def __init__(self) -> None:
        super().__init__()
        self.slider, self._readout, self._value = QSlider(Qt.Orientation.Horizontal), QLabel("×1"), 1.0
        self.slider.setRange(-4 * self._STEPS_PER_DOUBLING, 4 * self._STEPS_PER_DOUBLING)
        self.slider.setPageStep(self._STEPS_PER_DOUBLING)
        self.slider.valueChanged.connect(self._slid)
        self._readout.setMinimumWidth(44)
        self.setToolTip("<p>Multiplies the weight: right is smoother, left keeps more detail. Moving it previews.</p>")
        layout = row_of(QLabel("Strength"), self.slider, self._readout)
        layout.setContentsMargins(0, 0, 0, 0)
        self.setLayout(layout)

    @property
    def value(self) -> float:
        return self._value

    @value.setter
    def value(self, value: float) -> None:
        self._value = value
        self._readout.setText(f"×{value:.3g}")
        self.slider.blockSignals(True)
        self.slider.setValue(round(math.log2(value) * self._STEPS_PER_DOUBLING))
        self.slider.blockSignals(False)

    def _slid(self, position: int) -> None:
        self.value = float(f"{2 ** (position / self._STEPS_PER_DOUBLING):.3g}")
        self.moved.emit()
