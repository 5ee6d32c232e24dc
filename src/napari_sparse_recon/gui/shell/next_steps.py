"""This module provides the buttons that hand a result or the settings on, and runs their short pieces of work."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QFileDialog, QMenu, QVBoxLayout, QWidget

from ...engine.execution.control import Control
from ...engine.recipes.recipe import recipe_of
from ...io.quantize import as_uint16, ranges_of
from ...report.page import check_report_name
from ...report.record import ENDING
from ..controls.inputs import button, row_of
from ..controls.paths import ask_to_save, folder_of
from ..controls.status import StatusLabel
from ..layers.before_after import BeforeAfter, before_after_in, close_before_after, layers_before
from ..layers.live import LiveLayers
from ..layers.writer import result_image, save
from ..pending import BackgroundTask
from .docks import open_dock
from .form_widget import FormWidget
from .help import help_button
from .result_report import report_writer
from .runner import Runner


class ExclusiveTask(BackgroundTask):
    """This task is never dropped for a later one, and tells the `status` if it fails."""

    def __init__(self, status: StatusLabel) -> None:
        super().__init__(status, partial(status.tell, error=True))

    def start(self, work: Callable[[], Any], deliver: Callable[[Any], None], control: Control | None = None) -> None:
        if self.busy:
            raise ValueError("Wait until the last one has finished.")
        super().start(work, deliver, control)


_FORMATS = {
    "OME-TIFF (*.ome.tif)": ".ome.tif",
    "OME-Zarr (*.ome.zarr)": ".ome.zarr",
    "16-bit OME-TIFF (*.ome.tif)": ".ome.tif",
    "16-bit OME-Zarr (*.ome.zarr)": ".ome.zarr",
}


class NextSteps(QWidget):
    """These buttons act on the selected result of this widget, or else on its latest."""

    def __init__(self, widget: FormWidget, runner: Runner, recipes: QMenu, segmenter: str | None) -> None:
        super().__init__()
        self._widget, self._viewer, self._runner, self._segmenter = widget, widget.viewer, runner, segmenter
        self._status = runner.panel.status
        self.saving = ExclusiveTask(self._status)
        self.before_after = button("Before / after", "Show the input and the result on the two sides of a curtain.")
        self.compare = button("Compare", "Run several methods or strengths on this input, side by side.")
        self.segment = button("Segment", "Outline and measure what is in the result.")
        self.save = button("Save…", "Save the result, with all its channels and its recipe, as one file.")
        self.report = button("Report…", "Write a web page with before and after, the notes, and a methods paragraph.")
        self.batch = button("Batch", "Apply these settings to a folder.")
        self.recipe = button("Recipe", "Save, load or copy these settings.")
        self.help = help_button(widget, widget.page)
        self.before_after.setCheckable(True)
        self.recipe.setMenu(recipes)
        rows = QVBoxLayout(self)
        rows.setContentsMargins(0, 0, 0, 0)
        if segmenter:
            rows.addLayout(row_of(self.before_after, self.compare, self.segment))
        rows.addLayout(row_of(self.save, self.report, self.batch, self.recipe, self.help))
        self.before_after.clicked.connect(self._toggle_before_after)
        self.compare.clicked.connect(lambda: open_dock(self._viewer, "Compare").take_from(widget))
        self.segment.clicked.connect(self._segment)
        self.save.clicked.connect(self._save)
        self.report.clicked.connect(self._report)
        self.batch.clicked.connect(self._batch)
        runner.started.connect(self._enable)
        runner.ended.connect(self._enable)
        self._viewer.layers.selection.events.changed.connect(self._enable)
        self._viewer.layers.events.removed.connect(self._enable)
        self._enable()

    def _result(self) -> LiveLayers | None:
        results, active = self._runner.results, self._viewer.layers.selection.active
        return next((each for each in results if active in each.parts.values()), results[-1] if results else None)

    def _pictures(self) -> list[Any]:
        result = self._result()
        return result.channels_of(result.headline) if result else []

    def _enable(self, _event: Any = None) -> None:
        result, is_open = self._result(), before_after_in(self._viewer) is not None
        self.before_after.setChecked(is_open)
        self.before_after.setEnabled(is_open or bool(layers_before(self._viewer, self._pictures())))
        self.segment.setEnabled(bool(self._pictures()))
        self.save.setEnabled(bool(result and result.channels_of(result.saved)))
        self.report.setEnabled(self.save.isEnabled())

    def _toggle_before_after(self, wanted: bool) -> None:
        with self._status.telling_errors():
            BeforeAfter(self._viewer, self._pictures()) if wanted else close_before_after(self._viewer)
        self._enable()

    def _segment(self) -> None:
        pictures, active = self._pictures(), self._viewer.layers.selection.active
        close_before_after(self._viewer)
        segment = open_dock(self._viewer, "Segment")
        segment.input.select([active if active in pictures else pictures[0]])
        if segment.form.editors["method"].get() in ("watershed", "retina"):  # the others suit any image
            segment.form.set_options({"method": self._segmenter})

    def _save(self) -> None:
        result = self._result()
        assert result
        with self._status.telling_errors():
            image = result_image(result)
            suggestion = folder_of(result.source.layer) / f"{result.file_name}.ome.tif"
            path, kind = QFileDialog.getSaveFileName(self, "Save result", str(suggestion), ";;".join(_FORMATS))
            if path:
                if path == str(suggestion) and _FORMATS.get(kind) == ".ome.zarr":
                    path = path.removesuffix(".ome.tif")
                image = self._widget.completed(image, result.shown, Path(path).parent)
                are_counts, inputs = result.run.job.gives_counts, result.source.paths

                def write() -> Path:
                    stored = as_uint16(image, ranges_of(image, holds_counts=are_counts)) if "16" in kind else image
                    return save(Path(path), _FORMATS.get(kind, ".ome.tif"), stored, inputs)

                self.saving.start(write, lambda written: self._status.tell(f"Saved {written}."))
                self._status.tell("Saving…")

    def _report(self) -> None:
        result = self._result()
        assert result
        with self._status.telling_errors():
            write = report_writer(result)
            suggestion = folder_of(result.source.layer) / f"{result.file_name}{ENDING}.html"
            if chosen := ask_to_save(self, "Save report", suggestion, {"Web page": (".html", ".htm")}):
                check_report_name(chosen.path, overwrite=chosen.may_replace)
                self.saving.start(partial(write, chosen.path), lambda _: self._status.tell(f"Saved {chosen.path}."))
                self._status.tell("Writing the report…")

    def _batch(self) -> None:
        with self._status.telling_errors():
            source, job = self._widget.job()
            folder = folder_of(source.layer) if source.layer.source.path else None
            open_dock(self._viewer, "Batch").take(recipe_of(job), folder)
