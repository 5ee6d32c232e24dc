"""This module shows progress in napari's activity dock."""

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
    """This class shows a run in napari's activity dock.

    napari's bar handles pending events whenever it is set, so it is set from a timer of its own and nowhere else.
    """

    def __init__(self, parent: QObject, fraction: Callable[[], float | None]) -> None:
        """The `fraction` done is None once the work has ended."""
        super().__init__(parent)
        self._fraction, self._bar = fraction, _Bar("")
        self._timer = QTimer(self, timeout=self._update)
        parent.destroyed.connect(self.end)

    def begin(self, title: str) -> None:
        self.end()
        self._bar = _Bar(title)
        self._timer.start(_DELAY_MS)

    def end(self) -> None:
        self._timer.stop()
        self._bar.close()

    def _update(self) -> None:
        if (fraction := self._fraction()) is None:
            self.end()
        else:
            self._timer.setInterval(_INTERVAL_MS)
            self._bar.show(fraction)


class _Bar:
    """This bar is made when it is first shown.

    napari handles events while making it, so it may be shown or closed meanwhile.
    """

    def __init__(self, title: str) -> None:
        self._title = title
        self._made: Any = None
        self._begun = self._closed = False

    def show(self, fraction: float) -> None:
        if not self._begun:
            self._make()
        elif self._made is not None:
            self._made.update(max(round(100 * fraction) - self._made.n, 0))

    def close(self) -> None:
        made, self._made, self._closed = self._made, None, True
        if made is not None:
            made.close()

    def _make(self) -> None:
        self._begun, turning = True, _turning_spinners()
        self._made = progress(total=100, desc=self._title)
        # napari's spinner repaints the whole window, which without a graphics card doubles a run's time.
        for spinner in _turning_spinners() - turning:
            spinner.setPaused(True)
        if self._closed:
            self.close()


def _turning_spinners() -> set[QMovie]:
    movies = (label.movie() for label in QApplication.allWidgets() if isinstance(label, QLabel))
    return {movie for movie in movies if movie and movie.state() == QMovie.MovieState.Running}
