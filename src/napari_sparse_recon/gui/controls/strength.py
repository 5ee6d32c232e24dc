"""This module provides the Strength slider."""

import math

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QLabel, QSlider, QWidget

from .buttons import row_of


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
