"""Progress in napari's activity dock."""

from collections.abc import Callable
from typing import Any

from napari.utils import progress
from qtpy.QtCore import QObject, QTimer
from qtpy.QtGui import QMovie
from qtpy.QtWidgets import QApplication, QLabel

_INTERVAL_MS = 500
_DELAY_MS = 3000
"""A shorter run is not worth the time that napari takes to make a bar."""


class Activity(QObject):
    """napari's bar handles pending events whenever it is set, so it is set from a timer of its own and nowhere else."""

    def __init__(self, parent: QObject, fraction: Callable[[], float | None]) -> None:
        """The `fraction` done is None once the work has ended."""
        super().__init__(parent)
        self._fraction, self._title = fraction, ""
        self._bars: list[Any] = []
        self._timer = QTimer(self, timeout=self._update)

    def begin(self, title: str) -> None:
        self.end()
        self._title = title
        self._timer.start(_DELAY_MS)

    def end(self) -> None:
        self._timer.stop()
        while self._bars:
            self._bars.pop().close()

    def _update(self) -> None:
        bars, timer, fraction = self._bars, self._timer, self._fraction()
        if fraction is None:
            self.end()
        elif bars:
            bars[0].update(max(round(100 * fraction) - bars[0].n, 0))
        else:
            timer.setInterval(_INTERVAL_MS)
            turning = _turning_spinners()
            bars.append(progress(total=100, desc=self._title))
            # napari's spinner repaints the whole window, which without a graphics card doubles a run's time.
            for spinner in _turning_spinners() - turning:
                spinner.setPaused(True)
            if not timer.isActive():  # it ended while napari was making the bar
                bars.pop().close()


def _turning_spinners() -> set[QMovie]:
    movies = (label.movie() for label in QApplication.allWidgets() if isinstance(label, QLabel))
    return {movie for movie in movies if movie and movie.state() == QMovie.MovieState.Running}
