"""The buttons, the progress bar, the convergence plot and the status line."""

import math
import time
from collections.abc import Sequence

import numpy as np
import pyqtgraph
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QHBoxLayout, QLabel, QPushButton, QSlider, QVBoxLayout, QWidget

from ..numerics.jit import is_compiling
from .live_run import LiveRun
from .plot import CURVE, Plot
from .status import ProgressBar, StatusLabel, WarningLabel, join_notes


def button(text: str, tooltip: str) -> QPushButton:
    made = QPushButton(text)
    made.setToolTip(f"<p>{tooltip}</p>")
    return made


def row_of(*widgets: QWidget) -> QHBoxLayout:
    row = QHBoxLayout()
    for widget in widgets:
        row.addWidget(widget)
    return row


class StrengthSlider(QWidget):
    """A logarithmic slider from 1/16 to 16 times the weight."""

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


class ConvergencePlot(Plot):
    """The change per iteration, on a logarithmic axis."""

    def __init__(self) -> None:
        super().__init__(84)
        self.setToolTip("<p>How much each iteration changed the result.</p>")
        self.curve, self._drawn = self.plot(pen=pyqtgraph.mkPen(CURVE, width=2)), 0

    def draw(self, changes: Sequence[float]) -> None:
        if len(changes) == self._drawn:
            return
        logs = np.log10(np.clip(np.nan_to_num(list(changes), nan=1e9), 1e-9, 1e9))
        self._drawn = len(logs)
        self.curve.setData(np.arange(1, len(logs) + 1), logs)
        if len(logs):
            low, high = math.floor(logs.min()), math.floor(logs.max()) + 1
            decades = range(high, low - 1, -math.ceil((high - low) / 2))
            self.getAxis("left").setTicks([[(decade, f"1e{decade}" if decade else "1") for decade in decades]])
            self.setRange(xRange=(0, max(10, len(logs))), yRange=(low - 0.3, high + 0.3))


class RunPanel(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.preview = button("Preview", "Solve only the slice and the region on screen.")
        self.run = button("Run", "Solve the whole layer into a new layer.")
        self.pause = button("Pause", "Hold the run, and press again to go on.")
        self.stop = button("Stop", "End the run and keep its last iterate.")
        self.pause.setCheckable(True)
        self.status, self.bar, self.plot = StatusLabel(), ProgressBar(), ConvergencePlot()
        self.warnings = WarningLabel()
        self.bar.setRange(0, 1000)
        self._next_refresh = 0.0
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addLayout(row_of(self.preview, self.run, self.pause, self.stop))
        for widget in (self.warnings, self.status, self.bar, self.plot):
            layout.addWidget(widget)
        self.set_running(False)
        self.bar.hide()
        self.plot.hide()

    def set_running(self, running: bool) -> None:
        self.pause.setChecked(False)
        self.pause.setEnabled(running)
        self.stop.setEnabled(running)
        if running:
            self.warnings.warn(())
            self.bar.setValue(0)
            self.plot.draw(())
            self.bar.show()
            self.plot.show()
            self._next_refresh = 0.0

    def show_progress(self, live: LiveRun) -> None:
        if time.monotonic() < self._next_refresh:
            return
        self._next_refresh = time.monotonic() + 0.2
        progress = live.run.progress
        fraction = max(progress.fraction, self.bar.value() / 1000)
        self.bar.setValue(round(1000 * fraction))
        self.bar.setFormat("paused" if live.run.control.paused else time_left(live.seconds, fraction))
        if is_compiling():
            self.status.tell("Compiling for this computer; only the first use waits for this…")
        else:
            self.status.tell(join_notes(*progress.notes) if progress.pieces else "Choosing settings from the data…")
        self.warnings.warn(progress.warnings)
        self.plot.draw(progress.changes)

    def show_ending(self, live: LiveRun) -> None:
        self.set_running(False)
        self.plot.draw(live.run.progress.changes)
        self.plot.setVisible(len(live.run.progress.changes) > 1)
        self.warnings.warn((live.result or live.run.progress).warnings)
        if result := live.result:
            count = f"{result.iterations} iteration{'s' * (result.iterations != 1)}"
            self.bar.setValue(1000)
            self.bar.setFormat(f"{count} in {duration(live.seconds)}" + ("" if result.converged else ", at the limit"))
            self.status.tell("\n".join(filter(None, (join_notes(*result.notes), live.report))))
        else:
            self.bar.setFormat("failed" if live.error else "stopped")
            self.status.tell(live.error or "Stopped before it finished.", error=bool(live.error))


def time_left(seconds: float, fraction: float) -> str:
    """The text of a progress bar."""
    return f"%p%, about {duration(seconds * (1 - fraction) / fraction)} left" if fraction > 0.02 else "starting"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
