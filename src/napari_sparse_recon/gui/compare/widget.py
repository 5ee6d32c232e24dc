"""This module provides the Compare widget."""

from typing import Any

from qtpy.QtWidgets import QVBoxLayout, QWidget

from ...engine.recipes.recipe import parse_recipe
from ...io.text import write_table
from ..catalogue import open_method_widget
from ..controls.inputs import button, row_of
from ..controls.paths import CSV, ask_to_save
from ..controls.status import ProgressBar, StatusLabel
from ..layers.before_after import ViewerArrangement, close_before_after, input_pictures
from ..shell.docks import DockWidget
from ..shell.help import help_button
from ..shell.runner import Activity
from ..shell.widget import MethodWidget
from .export import PANEL_FORMATS, write_panel
from .inspector import CompareInspector
from .series import CompareEntry, CompareRuns, entries_of, variants
from .setup import CompareSetup, MethodSetup


class CompareWidget(DockWidget):
    """This dock shows either what to compare or, until the comparison is left, its results."""

    page = "compare.md"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.stage: ViewerArrangement | None = None
        self.series: CompareRuns | None = None
        self.setup, self.inspector = CompareSetup(self.viewer), CompareInspector(self.viewer)
        self.status, self.bar = StatusLabel(), ProgressBar()
        self.start = button("Compare", "Show them side by side, with a table of figures.")
        self.stop = button("Stop", "End the runs, and keep what has finished.")
        self.back = button("Leave comparison", "Remove its layers, and put the viewer back as it was.")
        self.use = button("Use these settings", "Send the selected row's settings to its method's widget.")
        self.keep = button("Keep layer", "Keep the selected row's layer when the comparison is left.")
        self.csv = button("Export table…", "Save the table as CSV.")
        self.png = button("Export panel…", "Save the views and the reference, with labels and scale bars.")
        self._actions = QWidget()
        actions = QVBoxLayout(self._actions)
        actions.setContentsMargins(0, 0, 0, 0)
        for pair in ((self.use, self.keep), (self.csv, self.png)):
            actions.addLayout(row_of(*pair))
        self.body.addWidget(self.setup)
        self.body.addWidget(self.inspector)
        for widget in (self.status, self.bar, self._actions):
            self.footer.addWidget(widget)
        self.footer.addLayout(row_of(self.start, self.stop, self.back, help_button(self, self.page)))
        self._activity = Activity(self, lambda: self.bar.value() / 100 if self.series and self.series.active else None)
        for pressed, action in (
            (self.start, self.compare),
            (self.stop, self._stop),
            (self.back, self.shut_down),
            (self.use, self._use_settings),
            (self.keep, self._keep),
            (self.csv, self._export_table),
            (self.png, self._export_panel),
        ):
            pressed.clicked.connect(action)
        self.inspector.failed.connect(lambda text: self.status.tell(text, error=True))
        self.inspector.table.itemSelectionChanged.connect(self._enable)
        self._enable()

    def take_from(self, widget: MethodWidget) -> None:
        """Set up a comparison of the input and the settings of a method's widget."""
        self.shut_down()
        self.setup.choice.setCurrentText(widget.method.title)
        task = self.setup.task
        assert task
        task.widget.copy_from(widget)
        self.status.labels = self.inspector.warnings.labels = task.widget.panel.status.labels
        task.sweep.setText(f"{widget.strength.value:g}" if widget.strength.value != 1 else "")
        task.ticks.tick((widget.form.editors["method"].get(), *task.ticks.ticked()))

    def compare(self) -> None:
        self.status.tell("")
        close_before_after(self.viewer)
        with self.status.telling_errors():
            if self.setup.task:
                self._run(self.setup.task)
            else:
                self._compare_existing(self.setup.existing.layers)
        self._enable()

    def shut_down(self) -> None:
        """Leave the comparison."""
        self._stop()
        self.inspector.end()
        if self.stage:
            self.stage.restore()
        if self.series:
            self.series.deleteLater()
        self.stage = self.series = None
        self.status.tell("")
        self._enable()

    def _compare_existing(self, layers: list[Any]) -> None:
        if len(layers) < 2:
            raise ValueError("Tick at least two layers, or choose a kind of method to run.")
        self.stage = ViewerArrangement(self.viewer)
        self.inspector.begin(self.stage, entries_of(layers))

    def _run(self, task: MethodSetup) -> None:
        jobs = variants(task.widget, task.ticks.ticked(), task.strengths())
        source, job = jobs[0]
        region = source.visible_region(self.viewer) if task.region.currentIndex() == 0 else None
        self.series = series = CompareRuns(task.widget, jobs, region, self)
        self.stage = ViewerArrangement(self.viewer)
        series.drawn.connect(self._follow_series)
        series.finished_one.connect(self._finished_one)
        series.ended.connect(self._enable)
        series.start()
        if not job.outputs["data"].covers_input:
            self.viewer.reset_view()
        results = series.entries[0]
        channels = source.layers[: len(results.data)]
        view = channels if results.view == results.data else input_pictures(self.viewer, results.view)
        data = channels if job.improves_input and len(channels) == len(source.layers) else ()
        original = [CompareEntry(view, data, title="input")] if view or data else []
        self._activity.begin("Compare")
        self.inspector.begin(self.stage, original + series.entries)
        self._follow_series()

    def _follow_series(self) -> None:
        series = self.series
        if series and series.live and self.stage:
            layers = [layer for display in series.displays for layer in display.parts.values()]
            if sum(map(self.stage.own, layers)):
                self.inspector.arrange()
            count = len(series.displays)
            self.bar.setValue(round(100 * (series.position + series.live.run.progress.fraction) / count))
            self.bar.setFormat(f"{series.live.display.variant} ({min(series.position + 1, count)} of {count})")

    def _finished_one(self) -> None:
        self.inspector.link_contrast()
        self.inspector.measure()
        if self.series and self.series.errors:
            self.status.tell("\n".join(self.series.errors), error=True)

    def _stop(self) -> None:
        self._activity.end()
        if self.series:
            self.series.stop()

    def _enable(self) -> None:
        comparing, entry = self.stage is not None, self.inspector.table.selected()
        running = bool(self.series and self.series.active)
        for widget in (self.setup, self.start):
            widget.setVisible(not comparing)
        for widget in (self.inspector, self._actions, self.stop, self.back):
            widget.setVisible(comparing)
        self.bar.setVisible(running)
        self.stop.setEnabled(running)
        self.use.setEnabled(bool(entry and (entry.recipe or entry.options)))
        self.keep.setEnabled(bool(entry and entry.options))

    def _use_settings(self) -> None:
        entry, task = self.inspector.table.selected(), self.setup.task
        assert entry
        with self.status.telling_errors():
            if task and entry.options:
                widget = open_method_widget(self.viewer, task.widget.method.name)
                widget.copy_from(task.widget)
                widget.form.set_options({"method": entry.options["method"], "residual": False})
                widget.strength.value = entry.options.get("strength", 1.0)
            elif entry.recipe:
                open_method_widget(self.viewer, entry.recipe["function"]).recipes.use(parse_recipe(entry.recipe))

    def _keep(self) -> None:
        entry = self.inspector.table.selected()
        assert entry
        assert self.stage
        for layer in (*entry.view, *entry.data):
            self.stage.release(layer)
        self.status.tell(f"{entry.name} will stay.")

    def _export_table(self) -> None:
        if chosen := ask_to_save(self, "Export table", "comparison.csv", CSV):
            with self.status.telling_errors():
                write_table(chosen.path, self.inspector.table.rows(), overwrite=chosen.may_replace)
                self.status.tell(f"Saved {chosen.path}.")

    def _export_panel(self) -> None:
        if chosen := ask_to_save(self, "Export panel", "comparison", PANEL_FORMATS):
            with self.status.telling_errors():
                write_panel(self.viewer, self.inspector.entries, self.inspector.reference.layer, chosen.vacated())
                self.status.tell(f"Saved {chosen.path}.")
