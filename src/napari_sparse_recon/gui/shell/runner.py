"""Starting, pausing and ending the runs and previews of a widget."""

from collections.abc import Callable

from qtpy.QtCore import QObject, QTimer, Signal

from ...core.result import Result
from ...engine.run import Run
from ..layers.live import LiveLayers
from ..layers.source import Source
from . import remembered
from .form_widget import FormWidget
from .live_run import LiveRun
from .run_panel import RunPanel

_SLIDER_REST_MS = 150


class Runner(QObject):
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
        self._slider_rest = QTimer(self, singleShot=True, interval=_SLIDER_REST_MS)
        self._slider_rest.timeout.connect(lambda: self.preview(warm=True) if panel.preview.isEnabled() else None)
        widget.strength.moved.connect(self._slider_rest.start)
        widget.form.changed.connect(self._form_changed)
        widget.input.changed.connect(self._input_changed)
        panel.preview.clicked.connect(lambda: self.preview())
        panel.run.clicked.connect(self.run)
        panel.stop.clicked.connect(self.stop)
        panel.pause.toggled.connect(self._pause)

    def run(self) -> None:
        with self.panel.status.telling_errors():
            source, job = self._widget.job()
            self._start(source, Run(job, live=True, scheduler=self._widget.scheduler.text().strip() or None), "")

    def preview(self, *, warm: bool = False) -> None:
        """Solve what is on screen. `warm` reuses the last preview, from which only the strength differs."""
        with self.panel.status.telling_errors():
            source, job = self._widget.job()
            earlier = self._preview.run if warm and self._preview and self._reusable else None
            run = Run(job, region=source.visible_region(self._widget.viewer), live=True, after=earlier)
            self._preview, self._reusable = self._start(source, run, " preview"), True

    def stop(self) -> None:
        self._slider_rest.stop()
        if self.live:
            self.live.stop()

    def _start(self, source: Source, run: Run, suffix: str) -> LiveRun:
        self.stop()
        if self._preview:
            self._preview.display.remove()
        new_input = self.live is None or self.live.display.source.layer is not source.layer
        if self.live:
            self.live.deleteLater()
        self._preview = None
        remembered.remember(self._widget.method.name, self._widget.form.typed())
        title = f"{source.name} {run.job.settings.method}{suffix}"
        report = self._report
        live = self.live = LiveRun(
            self._display(self._widget.viewer, source, run, title), self, lambda result: report(run, result)
        )
        if new_input and not run.job.outputs["data"].covers_input:
            self._widget.viewer.reset_view()
        live.progressed.connect(self._progressed)
        live.ended.connect(self._ended)
        self.panel.set_running(True)
        for starter in (self.panel.run, self.panel.preview):
            starter.setEnabled(bool(suffix))  # a stray click may replace a preview, but not a run
        self.started.emit()
        return live

    def _progressed(self) -> None:
        assert self.live
        self.panel.show_progress(self.live)

    def _ended(self) -> None:
        assert self.live
        self.panel.show_ending(self.live)
        self.panel.run.setEnabled(True)
        self.panel.preview.setEnabled(True)
        self.ended.emit()

    def _pause(self, paused: bool) -> None:
        self.panel.pause.setText("Resume" if paused else "Pause")
        if self.live:
            (self.live.run.control.pause if paused else self.live.run.control.resume)()

    def _form_changed(self) -> None:
        self._reusable = False

    def _input_changed(self) -> None:
        self._reusable = False
        if not (self.live and self.live.active):
            self.panel.warnings.warn(())  # they were about another input
