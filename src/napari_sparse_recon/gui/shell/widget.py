"""The widget that every method shares. A method's own widget subclasses it and fills in a few class attributes."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any, ClassVar, Self

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QFileDialog, QLineEdit, QMenu

from ...core.method import Method
from ...core.result import Result
from ...core.settings import Presentation
from ...engine.job import Job
from ...engine.recipe import Recipe, recipe_of
from ...engine.recipe_file import read_recipe, write_recipe
from ...engine.run import Run
from ...samples.sample import Sample
from ..controls.buttons import button, row_of
from ..controls.status import join_notes
from ..controls.strength import StrengthSlider
from ..forms.form import SettingsForm
from ..forms.layer_picker import InputPicker, is_image, is_raster
from ..layers.live import LiveLayers
from ..layers.record import record_of
from ..layers.samples import LayerData, add_layers, sample_layers
from ..layers.source import Source, default_axes, recorded_axes, source_of
from . import remembered
from .dock_widget import DockWidget
from .docks import open_dock
from .live_run import LiveRun
from .run_panel import RunPanel
from .script import as_python

_SLIDER_REST_MS = 150


class MethodWidget(DockWidget):
    method: ClassVar[Method]
    samples: ClassVar[Mapping[str, Callable[[], Sample]]] = {}
    """By button text."""
    display: ClassVar[type[LiveLayers]] = LiveLayers
    dock: ClassVar[str] = ""
    """Its dock's name in the manifest, if that is not the method's title."""
    reconstructs: ClassVar[bool] = True
    """Whether its results are images, to be compared and segmented."""
    segmenter: ClassVar[str] = "watershed"
    least_ndim: ClassVar[int] = 2
    stack_axis: ClassVar[str | None] = None
    """If several layers may serve as the input, the axis along which they are stacked."""
    several: ClassVar[str] = "Separate layers…"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.live: LiveRun | None = None
        self._preview: LiveRun | None = None
        self._reusable = False
        self._build_form()
        self._build_footer()
        for name, value in remembered.recall(self.method.name).items():
            with suppress(ValueError, TypeError):
                self.form.set_options({name: value})
        self.extend()
        self.form.changed.connect(self._form_changed)
        self.input.changed.connect(self._input_changed)
        self._input_changed()

    # What a method's widget may override.

    def extend(self) -> None:
        """Add the widget's own controls, with `form.add_row` or to `body`."""

    def accepts(self, layer: Any) -> bool:
        return is_image(layer) and layer.ndim >= self.least_ndim

    def source(self) -> Source:
        if not self.input.layers:
            raise ValueError("Choose an input layer first, or open a sample.")
        return source_of(self.input.layers, self.axes.text().strip() or self.axes.placeholderText())

    def options(self) -> dict[str, Any]:
        """The settings and array inputs, as `Job.create` takes them."""
        return self.form.options() | ({"strength": self.strength.value} if self.has_strength() else {})

    def supplied(self, source: Source) -> dict[str, Any]:
        """The settings and array inputs that follow from the input itself."""
        record = record_of(source.layer)
        carried = {name: value for name, value in (record.options if record else {}).items() if name in self.form.rows}
        return self.method.calibrate(source.image.calibration) | carried

    def copy_from(self, other: Self) -> None:
        """Take over the input and the settings of another widget of this kind."""
        self.input.select(other.input.layers)
        self.axes.setText(other.axes.text())
        self.form.copy_from(other.form)

    def started(self) -> None:
        """Called when a run or a preview has begun."""

    def ended(self) -> None:
        """Called when it has ended, for whatever reason."""

    @staticmethod
    def report(run: Run, result: Result) -> str:
        """Figures to show under the status. It runs on the worker thread, so it must not touch the GUI."""
        return ""

    # What the buttons do.

    def job(self) -> tuple[Source, Job]:
        source = self.source()
        return source, Job.create(self.method, source.image.data, self.options(), source.image.axes)

    def run(self) -> None:
        with self.telling_errors():
            source, job = self.job()
            self._start(source, Run(job, live=True, scheduler=self.scheduler.text().strip() or None), "")

    def preview(self, *, warm: bool = False) -> None:
        """Solve what is on screen. `warm` reuses the last preview, from which only the strength differs."""
        with self.telling_errors():
            source, job = self.job()
            earlier = self._preview.run if warm and self._preview and self._reusable else None
            run = Run(job, region=source.visible_region(self.viewer), live=True, after=earlier)
            self._preview, self._reusable = self._start(source, run, " preview"), True

    def open_sample(self, title: str) -> None:
        self.input.select(add_layers(self.viewer, self.sample_layers(title))[:1])

    def sample_layers(self, title: str) -> list[LayerData]:
        return sample_layers(self.samples[title]())

    def use_recipe(self, recipe: Recipe) -> None:
        if recipe.method.name != self.method.name:
            raise ValueError(f"This recipe is for {recipe.method.title}, not {self.method.title}.")
        recipe.check_values()
        guessed = self.input.layers and recorded_axes(self.input.layers[0]) is None
        if guessed and recipe.axes and len(recipe.axes) == len(self.axes.placeholderText()):
            self.axes.setText(recipe.axes)
            self._supply()
        self.form.load(recipe.options)
        self.strength.value = recipe.options.get("strength", 1.0)
        notes = [f"choose a layer for {name}, which the recipe lacks" for name in recipe.omitted]
        if overridden := self.form.overridden():
            notes.append(f"it overrides what the layer records for {', '.join(overridden)}")
        self.panel.status.tell(join_notes("loaded the recipe", *notes))

    def load_recipe(self) -> None:
        if path := QFileDialog.getOpenFileName(self, "Load recipe", "", "Recipes and results (*.json *.ome.tif)")[0]:
            with self.telling_errors():
                self.use_recipe(read_recipe(path))

    def save_recipe(self) -> None:
        with self.telling_errors():
            recipe = recipe_of(self.job()[1])
            if path := QFileDialog.getSaveFileName(self, "Save recipe", "recipe.json", "Recipes (*.json)")[0]:
                write_recipe(path, recipe, overwrite=True)  # the dialog has asked
                self.panel.status.tell(f"Saved {path}.")

    def copy_as_python(self) -> None:
        with self.telling_errors():
            source, job = self.job()
            owners = {id(layer.data): layer for layer in self.viewer.layers}
            picked = {name: picker.layer for name, picker in self.form.pickers.items() if is_raster(picker.layer)}
            layers = {name: picked.get(name, owners.get(id(array))) for name, array in job.arrays.items()}
            QApplication.clipboard().setText(as_python(job, source, layers))
            self.panel.status.tell("Copied; paste it into napari's console.")

    def shut_down(self) -> None:
        self._slider_rest.stop()
        if self.live:
            self.live.stop()

    def telling_errors(self) -> AbstractContextManager[None]:
        return self.panel.status.telling_errors()

    def _build_form(self) -> None:
        self.input = InputPicker(self.viewer, self.accepts, self.several if self.stack_axis else "")
        self.axes = QLineEdit()
        self.form = SettingsForm(self.viewer, self.method)
        axes_help = "A letter for each axis of the input: T time, C channel, Z, Y, X, P position."
        self.form.add_row("axes", self.axes, axes_help, Presentation(basic=True), first=True)
        self.form.add_row("input", self.input, "The layer to work on.", Presentation(basic=True), first=True)
        self.scheduler = QLineEdit(placeholderText="this computer")
        cluster_help = "Address of a dask scheduler, such as tcp://localhost:8786, that Run sends the job to."
        self.form.add_row("scheduler", self.scheduler, cluster_help, Presentation("Cluster"))
        self.sample_buttons = {title: button(f"Open sample: {title}", "Simulated data.") for title in self.samples}
        for title, made in self.sample_buttons.items():
            made.clicked.connect(lambda _=False, title=title: self.open_sample(title))
            self.body.addWidget(made)
        self.body.addWidget(self.form)
        self.axes.editingFinished.connect(self._supply)

    def _build_footer(self) -> None:
        self.strength, self.panel = StrengthSlider(), RunPanel()
        self._slider_rest = QTimer(self, singleShot=True, interval=_SLIDER_REST_MS)
        self._slider_rest.timeout.connect(lambda: self.preview(warm=True) if self.panel.preview.isEnabled() else None)
        self.strength.moved.connect(self._slider_rest.start)
        self.panel.preview.clicked.connect(lambda: self.preview())
        self.panel.run.clicked.connect(self.run)
        self.panel.stop.clicked.connect(self.shut_down)
        self.panel.pause.toggled.connect(self._pause)
        self.recipe_button = button("Recipe", "Save, load or copy these settings.")
        menu = QMenu(self.recipe_button)
        menu.addAction("Save…", self.save_recipe)
        menu.addAction("Load…", self.load_recipe)
        menu.addAction("Copy as Python", self.copy_as_python)
        menu.addAction("Reset to defaults", self._reset)
        self.recipe_button.setMenu(menu)
        self.compare_button = button("Compare", "Run several methods or strengths on this input, side by side.")
        self.compare_button.clicked.connect(lambda: open_dock(self.viewer, "Compare").take_from(self))
        self.segment_button = button("Segment result", "Outline and measure what is in the last result.")
        self.segment_button.clicked.connect(self._segment_result)
        self.segment_button.setEnabled(False)
        self.footer.addWidget(self.strength)
        self.footer.addWidget(self.panel)
        self.footer.addLayout(row_of(self.recipe_button, self.compare_button, self.segment_button))
        self.compare_button.setVisible(self.reconstructs)
        self.segment_button.setVisible(self.reconstructs)

    def _start(self, source: Source, run: Run, suffix: str) -> LiveRun:
        self.shut_down()
        if self._preview:
            self._preview.display.remove()
        new_input = self.live is None or self.live.display.source.layer is not source.layer
        if self.live:
            self.live.deleteLater()
        self._preview = None
        remembered.remember(self.method.name, self.form.typed())
        title = f"{source.name} {run.job.settings.method}{suffix}"
        report = self.report
        live = self.live = LiveRun(
            self.display(self.viewer, source, run, title), self, lambda result: report(run, result)
        )
        if new_input and not run.job.outputs["data"].covers_input:
            self.viewer.reset_view()
        live.progressed.connect(self._progressed)
        live.ended.connect(self._ended)
        self.panel.set_running(True)
        for starter in (self.panel.run, self.panel.preview):
            starter.setEnabled(bool(suffix))  # a stray click may replace a preview, but not a run
        self.started()
        return live

    def _progressed(self) -> None:
        assert self.live
        self.panel.show_progress(self.live)

    def _ended(self) -> None:
        assert self.live
        self.panel.show_ending(self.live)
        self.panel.run.setEnabled(True)
        self.panel.preview.setEnabled(True)
        self.segment_button.setEnabled(self.live.display.shown in list(self.viewer.layers))
        self.ended()

    def _pause(self, paused: bool) -> None:
        self.panel.pause.setText("Resume" if paused else "Pause")
        if self.live:
            (self.live.run.control.pause if paused else self.live.run.control.resume)()

    def _segment_result(self) -> None:
        assert self.live
        segment = open_dock(self.viewer, "Segment")
        segment.input.select([self.live.display.shown])
        if segment.form.editors["method"].get() in ("watershed", "retina"):  # the others suit any image
            segment.form.set_options({"method": self.segmenter})

    def _reset(self) -> None:
        self.form.supply({})
        self.form.load({})
        self.strength.value = 1.0
        self._input_changed()

    def has_strength(self) -> bool:
        model = self.method.settings
        return "strength" in model.model_fields and self.form.applies("weight")

    def _form_changed(self) -> None:
        self._reusable = False
        self.strength.setVisible(self.has_strength())

    def _input_changed(self) -> None:
        layers = self.input.layers
        if not (self.live and self.live.active):
            self.panel.warnings.warn(())  # they were about another input
        for made in self.sample_buttons.values():
            made.setVisible(not layers)
        axes = default_axes(layers, self.method, self.stack_axis) if layers else ""
        self.axes.setPlaceholderText(axes)
        self.axes.setText(axes)
        self.form.rows["axes"].supplied = len(axes) <= self.least_ndim or recorded_axes(layers[0]) is not None
        for layer in layers:
            layer.events.scale.connect(self._recalibrated)
            layer.events.units.connect(self._recalibrated)
        self._supply(same_data=False)

    def _recalibrated(self, _event: Any) -> None:
        self._supply()

    def _supply(self, *, same_data: bool = True) -> None:
        try:
            self.form.supply(self.supplied(self.source()), same_data=same_data)
        except ValueError:
            if not same_data:
                self.form.supply({})
        self._form_changed()
