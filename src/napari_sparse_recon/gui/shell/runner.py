"""This module starts, pauses and ends the runs and previews of a widget, and shows them in napari's activity dock."""

from collections.abc import Callable
from typing import Any

from dask.utils import format_bytes
from napari.utils import progress
from qtpy.QtCore import QObject, QTimer, Signal
from qtpy.QtGui import QMovie
from qtpy.QtWidgets import QApplication, QLabel, QMessageBox

from ...core.result import Result
from ...engine.batches.items import table_beside
from ...engine.execution.run import Run
from ...engine.planning.budget import ResultTooLargeError, output_bytes
from ...engine.planning.job import Job
from ...engine.storage.disk_store import CannotResumeError, DiskStore
from ..controls.paths import ask_for_zarr, folder_of
from ..layers.before_after import close_before_after
from ..layers.live import LiveLayers, Role
from ..layers.source import Source
from . import remembered
from .form_widget import FormWidget
from .live_run import LiveRun, can_be_watched, streamed_run, zarr_name
from .run_panel import RunPanel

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


_SLIDER_REST_MS = 150


class Runner(QObject):
    """This class starts, pauses and ends a widget's runs and previews."""

    started = Signal()
    ended = Signal()

    def __init__(
        self, widget: FormWidget, panel: RunPanel, display: type[LiveLayers], report: Callable[[Run, Result], str]
    ) -> None:
        super().__init__(widget)
        self._widget, self.panel, self._display, self._report = widget, panel, display, report
        self.live: LiveRun | None = None
        self._preview: LiveRun | None = None
        self._reusable = False
        self._region: dict[str, range] = {}
        self._results: list[LiveLayers] = []
        self._activity = Activity(self, self._fraction)
        self._slider_rest = QTimer(self, singleShot=True, interval=_SLIDER_REST_MS)
        self._slider_rest.timeout.connect(lambda: self.preview(warm=True) if panel.preview.isEnabled() else None)
        widget.strength.moved.connect(self._slider_rest.start)
        widget.form.changed.connect(self._form_changed)
        widget.input.changed.connect(self._input_changed)
        panel.preview.clicked.connect(lambda: self.preview())
        panel.run.clicked.connect(self.run)
        panel.stop.clicked.connect(self.stop)
        panel.pause.toggled.connect(self._pause)

    @property
    def results(self) -> list[LiveLayers]:
        """Return the runs and previews that have ended and still have layers."""
        self._results = [result for result in self._results if any(map(result.channels_of, result.layers))]
        return self._results

    def run(self) -> None:
        with self.panel.status.telling_errors():
            source, job = self._widget.job()
            if self._widget.output.path is None:
                try:
                    self._start(source, Run(job, live=True, scheduler=self._scheduler, device=self._device), "run")
                    return
                except ResultTooLargeError:
                    if not (can_be_watched(job) and self._ask_for_output(source, job)):
                        raise
            self._stream(source, job)

    def preview(self, *, warm: bool = False) -> None:
        """Solve what is on screen. `warm` reuses the last preview, from which only the strength differs."""
        with self.panel.status.telling_errors():
            source, job = self._widget.job()
            region = source.visible_region(self._widget.viewer)
            earlier = self._preview.run if warm and self._preview and self._reusable else None
            run = Run(job, region=region, live=True, after=earlier, device=self._device)
            in_place = earlier is not None and region == self._region
            self._preview, self._reusable = self._start(source, run, "preview", in_place=in_place), True
            self._region = region

    def stop(self) -> None:
        self._slider_rest.stop()
        if self.live:
            self.live.stop()

    @property
    def _scheduler(self) -> str | None:
        return self._widget.scheduler.text().strip() or None

    @property
    def _device(self) -> str:
        return self._widget.device.name

    def _ask_for_output(self, source: Source, job: Job) -> bool:
        size = format_bytes(output_bytes(job.outputs))
        suggestion = folder_of(source.layer) / f"{self._display.name_for(source)}.ome.zarr"
        self._widget.output.line.setText(
            ask_for_zarr(self._widget, f"The result, {size}, is larger than memory: save it as", str(suggestion))
        )
        return self._widget.output.path is not None

    def _stream(self, source: Source, job: Job, *, afresh: bool = False) -> None:
        assert self._widget.output.path
        output = zarr_name(self._widget.output.path)
        after = self.live.background if self.live else None
        run, work = streamed_run(
            self._widget.viewer, source, job, output, self._scheduler, self._device, after=after, afresh=afresh
        )
        for unfinished in self.results:  # the new layers show the same pieces
            if unfinished.output == output:
                unfinished.remove()
        self._start(source, run, "run", execute=work)

    def _start(
        self,
        source: Source,
        run: Run,
        role: Role,
        *,
        in_place: bool = False,
        execute: Callable[[], Result] | None = None,
    ) -> LiveRun:
        viewer = self._widget.viewer
        report = self._report if run.store.in_memory else _where_it_is
        close_before_after(viewer)
        is_plain = self._display.needs_memory and not run.store.in_memory
        display = (LiveLayers if is_plain else self._display)(viewer, source, run, role)
        if in_place and self._preview and not self._preview.display.was_deleted():
            display.take_over(self._preview.display)
        self.stop()
        if self._preview:
            self._preview.display.remove()
        new_input = self.live is None or self.live.display.source.layer is not source.layer
        if self.live:
            self.live.deleteLater()
        self._preview = None
        remembered.remember(self._widget.method.name, self._widget.form.typed())
        live = self.live = LiveRun(display, self, lambda result: report(run, result), execute=execute)
        if new_input and not run.job.outputs["data"].covers_input:
            viewer.reset_view()
        self._activity.begin(run.job.method.title)
        live.progressed.connect(self._progressed)
        live.ended.connect(self._ended)
        self.panel.set_running(True)
        for starter in (self.panel.run, self.panel.preview):
            starter.setEnabled(role == "preview")  # a stray click may replace a preview, but not a run
        self.started.emit()
        return live

    def _progressed(self) -> None:
        assert self.live
        self.panel.show_progress(self.live)

    def _ended(self) -> None:
        assert self.live
        self._activity.end()
        self._results.append(self.live.display)
        self.panel.show_ending(self.live)
        self.panel.run.setEnabled(True)
        self.panel.preview.setEnabled(True)
        self.ended.emit()
        if self.live.display.output and self.live.result:
            self._widget.output.line.clear()  # the next run needs a name of its own
        elif isinstance(self.live.background.error, CannotResumeError) and self._may_discard(self.live.display):
            with self.panel.status.telling_errors():
                self._stream(self.live.display.source, self.live.run.job, afresh=True)

    def _may_discard(self, display: LiveLayers) -> bool:
        question = (
            f"{display.output} was begun with other settings or another input. Discard what was finished of it, and "
            "start afresh?"
        )
        answer = QMessageBox.question(self._widget, "Unfinished result", question)
        return bool(answer == QMessageBox.StandardButton.Yes)

    def _fraction(self) -> float | None:
        return self.live.run.progress.fraction if self.live and self.live.active else None

    def _pause(self, paused: bool) -> None:
        self.panel.pause.setText("Resume" if paused else "Pause")
        if self.live:
            (self.live.run.control.pause if paused else self.live.run.control.resume)()

    def _form_changed(self) -> None:
        self._reusable = False

    def _input_changed(self) -> None:
        self._reusable = False
        if not (self.live and self.live.active):
            self.panel.clear()  # it was about another input


def _where_it_is(run: Run, _: Result) -> str:
    assert isinstance(run.store, DiskStore)
    table = f" Its table is {table_beside(run.store.output).name}." if run.job.has_table else ""
    return f"Saved {run.store.output}.{table}"
