"""This module provides the Batch dock: a recipe applied to a folder."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, QTimer, QUrl
from qtpy.QtGui import QColor, QDesktopServices
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFileDialog,
    QFormLayout,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QWidget,
)

from ...engine.batches.batch import Batch
from ...engine.batches.file_run import Ending
from ...engine.batches.items import JOINT_TABLE, plan_batch
from ...engine.batches.reporting import BatchReporter
from ...engine.batches.request import Request
from ...engine.batches.review import is_retina
from ...engine.execution.control import BackgroundThread
from ...engine.execution.solve import explain
from ...engine.planning.channels import parse_channels
from ...engine.recipes.recipe import Recipe, parse_recipe, read_recipe
from ...engine.recipes.steps import linked, on_channels
from ...io.images import innermost, read_image
from ...io.listing import is_zarr
from ..catalogue import labels_in
from ..controls.inputs import HELP as DEVICE_HELP
from ..controls.inputs import DeviceChoice, Section, button, row_of
from ..controls.paths import PathField
from ..controls.status import (
    ERROR_COLOUR,
    WARNING_COLOUR,
    WARNING_TEXT,
    ProgressBar,
    StatusLabel,
    axis_names,
    with_labels,
)
from ..layers.reader import add_layers, read_layers
from ..layers.record import record_of
from ..shell.docks import DockWidget, open_dock
from ..shell.help import help_button
from ..shell.live_run import stop_with
from ..shell.run_panel import duration, time_left
from ..shell.runner import Activity

_POLL_MS = 100
_FORMATS = {
    "OME-TIFF": ("ome.tif", "float32"),
    "OME-TIFF, 16-bit": ("ome.tif", "uint16"),
    "OME-Zarr": ("ome.zarr", "float32"),
    "OME-Zarr, 16-bit": ("ome.zarr", "uint16"),
}


class BatchWidget(DockWidget):
    """This dock applies a recipe to a folder of files."""

    page = "scripting.md#batch-in-napari"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.batch: Batch | None = None
        self._work: BackgroundThread[list[Ending]] | None = None
        self._started = 0.0
        self._given: Recipe | None = None
        self._timer = QTimer(self, interval=_POLL_MS, timeout=self._tick)
        self._activity = Activity(self, lambda: self.batch.fraction if self.batch and self.running else None)
        self._build_form()
        self._build_footer()
        self.recipe.line.textChanged.connect(self._list_steps)
        self.viewer.layers.selection.events.changed.connect(self._list_steps)
        self._list_steps()

    @property
    def running(self) -> bool:
        return self._timer.isActive()

    def take(self, recipe: dict[str, Any], folder: Path | None) -> None:
        """Use the settings of a method's widget, and offer the folder that its input came from."""
        if self.running:
            raise ValueError("A batch is running: stop it, or wait for its end.")
        self._given = parse_recipe(recipe)
        self.recipe.line.clear()
        self.recipe.line.setPlaceholderText(f"as in {self._given.method.title}")
        self._list_steps()
        if folder and not self.source.path:
            self.source.line.setText(str(folder))

    def start(self) -> None:
        self._list_steps()
        try:
            self.batch = batch = self._plan()
        except Exception as error:
            self.status.tell(explain(error), error=True)
            return
        self._work, self._started = BackgroundThread(batch.execute, batch.control), time.monotonic()
        stop_with(self, batch.control)
        self.results.clear()
        self.results.show()
        self._activity.begin("Batch")
        self._set_running(True)
        self._tick()

    def shut_down(self) -> None:
        self._activity.end()
        if self.batch:
            self.batch.control.stop()

    def _build_form(self) -> None:
        def folder(title: str) -> Callable[[str], str]:
            return lambda start: QFileDialog.getExistingDirectory(self, title, start)

        self.recipe = PathField(
            "that of the selected result",
            lambda start: QFileDialog.getOpenFileName(self, "Recipe", start, "Recipes (*.json *.ome.tif)")[0],
        )
        self.source = PathField("needed", folder("Input folder"))
        self.output = PathField("results, inside the input", folder("Output folder"))
        self.steps, self.format = QComboBox(), QComboBox()
        self.steps.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.format.addItems(_FORMATS)
        self.subfolders, self.stack, self.overwrite = QCheckBox(), QCheckBox(), QCheckBox()
        self.axes = QLineEdit(placeholderText="from each file")
        self.channels = QLineEdit(placeholderText="as in the recipe")
        self.memory = QLineEdit(placeholderText="most of what is free")
        self.device = DeviceChoice()
        self.scheduler = QLineEdit(placeholderText="this computer")
        self.form = QWidget()
        basic = _rows(
            (
                "Recipe",
                self.recipe,
                "A recipe or an earlier result. If blank, what a widget sent, or the selected result's.",
            ),
            ("Steps", self.steps, "All that led to the result, or the later ones for files that have had the first."),
            ("Input folder", self.source, "Each image in it is processed, or each site if it holds a plate."),
            ("Output folder", self.output, "Where the results go. Run again to resume a batch that was stopped."),
            ("Format", self.format, "OME-Zarr suits very large results. 16-bit files are half the size."),
        )
        more = _rows(
            (
                "Subfolders",
                self.subfolders,
                "Go through the folders below it too, and keep their layout in the output.",
            ),
            ("One stack", self.stack, "The folder's numbered images are the planes of a single input."),
            ("Axes", self.axes, "Such as TZYX, in place of what the files record."),
            (
                "Channels",
                self.channels,
                "Work on only these, counted from 0, as in 0 2. The others are passed through.",
            ),
            ("Memory", self.memory, "A budget such as 8GB. Larger inputs are cut into tiles."),
            ("Device", self.device, DEVICE_HELP),
            ("Cluster", self.scheduler, "The address of a dask scheduler, such as tcp://host:8786."),
            ("Overwrite", self.overwrite, "Solve again and replace the results that exist."),
        )
        self.advanced = Section("Advanced", more)
        basic.addRow(self.advanced)
        self.form.setLayout(basic)
        self.results = QListWidget(wordWrap=True, horizontalScrollBarPolicy=Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.results.itemActivated.connect(self._open_result)
        self.results.hide()
        self.body.addWidget(self.form)
        self.body.addWidget(self.results)

    def _build_footer(self) -> None:
        self.run = button("Run", "Apply the recipe to every input that has no result yet.")
        self.stop = button("Stop", "End the batch. Finished pieces are kept, and Run goes on from them.")
        self.report = button("Report", "Open the batch's report in the web browser.")
        self.status, self.bar = StatusLabel(), ProgressBar(maximum=1000)
        self.run.clicked.connect(self.start)
        self.stop.clicked.connect(self.shut_down)
        self.report.clicked.connect(self._open_report)
        self.footer.addLayout(row_of(self.run, self.stop, self.report, help_button(self, self.page)))
        self.footer.insertWidget(0, self.status)
        self.footer.addWidget(self.bar)
        self.bar.setFormat("")
        self._set_running(False)

    def _plan(self) -> Batch:
        recipe, source = self._chosen_recipe(), self.source.path
        self.status.labels = labels_in(recipe)
        if source is None or not source.exists():
            raise ValueError("Choose an input folder." if source is None else f"{source} does not exist.")
        recipe = replace(linked(recipe.steps[self.steps.currentIndex() :]), files=tuple(recipe.paths))
        recipe = on_channels(recipe, parse_channels(self.channels.text()))
        stack, subfolders = self.stack.isChecked(), self.subfolders.isChecked()
        output = self.output.path or _default_output(source, subfolders=subfolders)
        file_format, dtype = _FORMATS[self.format.currentText()]
        items = plan_batch(recipe, [source], output, stack=stack, subfolders=subfolders, file_format=file_format)
        axes, memory, scheduler = (line.text().strip() or None for line in (self.axes, self.memory, self.scheduler))
        request = Request(recipe, axes, None, memory, scheduler, self.overwrite.isChecked(), dtype, self.device.name)
        if items[0].output == output:
            return Batch(request, items)
        return Batch(request, items, output / JOINT_TABLE, BatchReporter.of(recipe, [source], output))

    def _list_steps(self, _event: Any = None) -> None:
        try:
            steps = self._chosen_recipe().steps
        except (OSError, ValueError):
            steps = ()
        titles = [linked(steps[first:]).title for first in range(len(steps))]
        if not self.running and titles != [self.steps.itemText(index) for index in range(self.steps.count())]:
            self.steps.clear()
            self.steps.addItems(titles)
            self.steps.setEnabled(len(titles) > 1)

    def _chosen_recipe(self) -> Recipe:
        if path := self.recipe.path:
            return read_recipe(path)
        if self._given:
            return self._given
        layer = next(iter(self.viewer.layers.selection), None)
        if layer is None or not (record := record_of(layer)) or record.recipe is None:
            raise ValueError("Choose a recipe file, or select a result layer to use its recipe.")
        return parse_recipe(record.recipe)

    def _set_running(self, running: bool) -> None:
        self._timer.start() if running else self._timer.stop()
        self.form.setEnabled(not running)
        self.run.setEnabled(not running)
        self.stop.setEnabled(running)
        self.report.setEnabled(bool(not running and self.batch and self.batch.report))

    def _tick(self) -> None:
        assert self.batch
        assert self._work
        batch, done, seconds = self.batch, self._work.done, time.monotonic() - self._started
        for ending in batch.endings[self.results.count() :]:
            self.results.addItem(_entry(ending, self.status.labels))
            self.results.scrollToBottom()
        fraction = batch.fraction
        self.bar.setValue(round(1000 * fraction))
        if done:
            self._set_running(False)
            self._activity.end()
            self.bar.setFormat(f"%p% in {duration(seconds)}")
            self._tell_ending(batch, self._work.error)
        elif item := batch.current:
            self.bar.setFormat(time_left(seconds, fraction))
            self.status.tell(f"{batch.request.recipe.title} of {item.name}…\n{batch.stage}")
        else:
            self.status.tell(batch.stage)

    def _tell_ending(self, batch: Batch, error: Exception | None) -> None:
        if error:
            self.status.tell(explain(error), error=True)
        elif batch.current or batch.control.stopped:
            self.status.tell(f"Stopped: {batch.summary()} Run goes on from the finished pieces.")
        else:
            some_written = len(batch.failures) < len(batch.items)
            sentences = (
                batch.summary(),
                batch.summary_of_warnings(),
                batch.summary_of_table(),
                "Double-click a result to open it." * some_written,
            )
            self.status.tell(" ".join(filter(None, sentences)), error=not some_written)

    def _open_report(self) -> None:
        assert self.batch
        assert self.batch.report
        if not QDesktopServices.openUrl(QUrl.fromLocalFile(str(self.batch.report.absolute()))):
            self.status.tell(f"No web browser opened. {self.batch.summary_of_report()}", error=True)

    def _open_result(self, entry: QListWidgetItem) -> None:
        assert self.batch
        ending = self.batch.endings[self.results.row(entry)]
        if ending.state.endswith("done"):
            with self.status.telling_errors():
                if is_retina(read_image(ending.item.output).recipe):
                    open_dock(self.viewer, "Segment").review.open_file(ending.item.output)
                else:
                    add_layers(self.viewer, read_layers(str(ending.item.output)))


def _default_output(source: Path, *, subfolders: bool) -> Path:
    if not source.is_dir() or is_zarr(source):
        return source.parent / "results"
    return (source if subfolders else innermost(source, ignoring=source / "results")) / "results"


def _rows(*rows: tuple[str, QWidget, str]) -> QFormLayout:
    layout = QFormLayout()
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for label, field, tooltip in rows:
        layout.addRow(label, field)
        layout.labelForField(field).setMinimumWidth(95)
        for widget in (field, layout.labelForField(field)):
            widget.setToolTip(f"<p>{tooltip}</p>")
    return layout


def _entry(ending: Ending, labels: Mapping[str, str]) -> QListWidgetItem:
    name, failed = ending.item.name, ending.state == "failed"
    reason = ending.message if ending.message.startswith(name) else f"{name}: {with_labels(ending.message, labels)}"
    warnings = (warning.worded(labels, axis_names((), ending.position_names)) for warning in ending.warnings)
    outcome = f"{name}: {ending.state}" + (f". {' '.join(warnings)}" if ending.warnings else "")
    entry = QListWidgetItem(reason if failed else outcome)
    entry.setToolTip(f"<p>{escape(ending.message)}</p>" if ending.message else "")
    if failed:
        entry.setForeground(QColor(ERROR_COLOUR))
    elif ending.warnings:
        entry.setForeground(QColor(WARNING_TEXT))
        entry.setBackground(QColor(WARNING_COLOUR))
    return entry
