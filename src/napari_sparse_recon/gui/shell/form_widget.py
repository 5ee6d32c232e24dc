"""This module provides the upper half of a method's widget: its input and its settings, which together make a job."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self
from uuid import UUID

from qtpy.QtWidgets import QLineEdit

from ...core.messages import as_remark
from ...core.method import ArrayInput, Method
from ...core.settings import SCALES, Presentation, without_scales
from ...engine.planning.job import Job
from ...io.parts import stacked
from ...io.stored import StoredImage
from ...samples.sample import Sample
from ..controls.inputs import HELP as DEVICE_HELP
from ..controls.inputs import DeviceChoice, StrengthSlider, button
from ..controls.paths import PathField, ask_for_zarr
from ..controls.status import StatusLabel, WarningLabel
from ..forms.form import SettingsForm
from ..forms.pickers import InputPicker, InputRules, is_image, is_raster
from ..forms.plan import FormPlan
from ..layers.lineage import function_of, history_behind, siblings_of, sources_of, split_channels
from ..layers.reader import LayerData, add_layers, sample_layers
from ..layers.record import record_of
from ..layers.source import Source, default_axes, full_data, recorded_axes, source_of
from . import remembered
from .docks import DockWidget


class FormWidget(DockWidget):
    """This dock has a method's input and settings, and makes a job of them."""

    method: ClassVar[Method]
    samples: ClassVar[Mapping[str, Callable[[], Sample]]] = {}
    """The samples are keyed by button text."""
    plan: ClassVar[FormPlan] = FormPlan()
    least_ndim: ClassVar[int] = 2
    stack_axis: ClassVar[str | None] = None
    """If layers that are not channels may together be the input, this is the axis along which they are stacked."""
    several: ClassVar[str] = "Several layers as channels…"
    joins_channels: ClassVar[bool] = True
    unsuitable: ClassVar[Mapping[str, str]] = {}
    """This says, by function, why its results make a poor input.

    Selecting one then stands for what it was made from.
    """

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.strength = StrengthSlider()
        self._build_form()
        self._measured: set[UUID] = set()
        """These are the layers of the image that any typed voxel size was last used for."""
        self.form.recall(without_scales(remembered.recall(self.method.name)))

    def meant_by(self, layer: Any) -> list[Any]:
        """Return the input that the user means by selecting a layer."""
        if any(layer is picker.layer for picker in self.form.pickers.values()):
            return []
        is_passed_over = function_of(layer) in (self.method.name, *self.unsuitable)
        sources = sources_of(self.viewer.layers, layer) if is_passed_over else []
        is_chosen = any(source in self.input.layers for source in sources)
        return sources if is_chosen else [meant for source in sources for meant in self.meant_by(source)] or [layer]

    def accepts(self, layer: Any) -> bool:
        return is_image(layer) and layer.ndim >= self.least_ndim

    def source(self) -> Source:
        if not self.input.layers:
            raise ValueError("Select an image first, or open a sample.")
        return source_of(self.input.layers, self.axes.text().strip() or self.axes.placeholderText())

    def options(self) -> dict[str, Any]:
        """Return the settings and array inputs, as `Job.create` takes them."""
        options = self.form.options() | ({"strength": self.strength.value} if self.has_strength() else {})
        for spec in self.method.array_inputs:
            if spec.name in options and (arrays := [full_data(layer) for layer in self.layers_for(spec)]):
                options[spec.name] = arrays[0] if len(arrays) == 1 else arrays if spec.per_channel else stacked(arrays)
        return options

    def layers_for(self, spec: ArrayInput) -> list[Any]:
        """Return the layer chosen for an array input or, if that is a channel, the one that goes with each of the
        input's.
        """
        picked, inputs = self.form.pickers[spec.name].layer, self.input.layers
        if not is_raster(picked) or not inputs:
            return [picked] * is_raster(picked)
        theirs, ours = (siblings_of(self.viewer, layer) for layer in (picked, inputs[0]))
        if len(theirs) == len(ours) and all(layer in ours for layer in inputs) and self.input.axis in (None, "C"):
            return [theirs[ours.index(layer)] for layer in inputs]
        return theirs if spec.per_channel and "C" in self.axes.text() and len(inputs) == 1 else [picked]

    def supplied(self, source: Source) -> dict[str, Any]:
        """Return the settings and array inputs that follow from the input itself."""
        record = record_of(source.layer)
        carried = {name: value for name, value in (record.options if record else {}).items() if name in self.form.rows}
        return self.method.calibrate(source.image.calibration, source.image.recipe) | carried

    def copy_from(self, other: Self) -> None:
        """Take over the input and the settings of another widget of this kind."""
        self.input.select(other.input.layers)
        self.set_axes(other.axes.text())
        self.form.copy_from(other.form)
        self.device.name = other.device.name

    def job(self) -> tuple[Source, Job]:
        source = self.source()
        job = Job.create(self.method, source.image.data, self.options(), source.image.axes)
        self._measured = {layer.unique_id for layer in siblings_of(self.viewer, source.layer)}
        history = history_behind(source.layers)
        # Of an earlier result, a single channel is what the step takes.
        chosen = () if history and len(source.layers) == 1 else split_channels(self.viewer.layers, source.layers)[0]
        job = replace(job, from_file=self.form.from_data(), history=history, only_channels=chosen)
        return source, replace(job, warnings=self.method.doubt_file(source.image, job.settings, job.arrays))

    def guess_axes(self) -> str:
        """Return the axes of the input, as recorded or else as guessed."""
        return default_axes(self.input.layers, self.method, self.input.axis)

    def completed(self, image: StoredImage, layer: Any, folder: Path) -> StoredImage:
        """Return the `image` of a result's `layer` with what else belongs in its file, which goes into `folder`."""
        return image

    def open_sample(self, title: str) -> None:
        add_layers(self.viewer, self.sample_layers(title))

    def sample_layers(self, title: str) -> list[LayerData]:
        return sample_layers(self.samples[title]())

    def has_strength(self) -> bool:
        model = self.method.settings
        return "strength" in model.model_fields and self.form.applies("weight")

    def reset(self) -> None:
        self.form.supply({})
        self.form.load({})
        self.strength.value, self.device.name = 1.0, "auto"
        self._input_changed()

    def set_axes(self, axes: str) -> None:
        self.axes.setText(axes)
        self._supply()

    def follow_input(self) -> None:
        """Start to follow the input. Call this once the form has all its rows."""
        self.form.changed.connect(self._form_changed)
        self.input.start()
        self.input.changed.connect(self._input_changed)
        self.viewer.layers.selection.events.changed.connect(self._remark_on_input)
        self._input_changed()

    def _build_form(self) -> None:
        rules = InputRules(self.accepts, self.meant_by, self.stack_axis, self.several, self.joins_channels)
        self.input = InputPicker(self.viewer, rules)
        self.input_note, self.input_warning = StatusLabel(), WarningLabel()
        self.axes = QLineEdit()
        self.form = SettingsForm(self.viewer, self.method, self.plan)
        axes_help = "A letter for each axis of the input: T time, C channel, Z, Y, X, P position."
        self.form.add_row("axes", self.axes, axes_help, Presentation(basic=True), first=True)
        self.form.add_row(
            "input",
            self.input,
            "The image to work on. It follows the selection in the layer list.",
            Presentation(basic=True),
            first=True,
        )
        self.device = DeviceChoice()
        if self.method.has_gpu_path:
            self.form.add_row("device", self.device, DEVICE_HELP, Presentation("Device"))
        self.scheduler = QLineEdit(placeholderText="this computer")
        cluster_help = "Address of a dask scheduler, such as tcp://localhost:8786, that Run sends the job to."
        self.form.add_row("scheduler", self.scheduler, cluster_help, Presentation("Cluster"))
        self.output = PathField("memory, if it fits", partial(ask_for_zarr, self, "Save the result as"))
        output_help = (
            "An OME-Zarr that Run fills in, for a result that is too large for memory. After Stop, Run resumes."
        )
        self.form.add_row("output", self.output, output_help, Presentation("Result goes to"))
        self.sample_buttons = {title: button(f"Open sample: {title}", "Simulated data.") for title in self.samples}
        for title, made in self.sample_buttons.items():
            made.clicked.connect(lambda _=False, title=title: self.open_sample(title))
            self.body.addWidget(made)
        for part in (self.input_warning, self.input_note, self.form):
            self.body.addWidget(part)
        for picker in self.form.pickers.values():
            picker.changed.connect(lambda picker=picker: self.input.give_up(picker.layer))
        self.axes.editingFinished.connect(self._supply)

    def _form_changed(self) -> None:
        self.strength.setVisible(self.has_strength())

    def _input_changed(self) -> None:
        layers = self.input.layers
        for made in self.sample_buttons.values():
            made.setVisible(not layers)
        axes = self.guess_axes() if layers else ""
        self.axes.setPlaceholderText(axes)
        self.axes.setText(axes)
        self.form.rows["axes"].supplied = (
            len(axes.strip("CS")) <= self.least_ndim or recorded_axes(layers[0]) is not None
        )
        for layer in layers:
            layer.events.scale.connect(self._recalibrated)
            layer.events.units.connect(self._recalibrated)
        self.form.supplier = "file" if layers and layers[0].source.path else "layer"
        if layers and self._measured and layers[0].unique_id not in self._measured:
            self._measured = set()
            self.form.forget(SCALES)
        self._supply(same_data=False)
        self._remark_on_input()

    def _remark_on_input(self, _event: Any = None) -> None:
        layers = self.input.layers
        reason = self.unsuitable.get(function_of(layers[0])) if layers else None
        self.input_warning.warn([as_remark(f"{reason} Choose the image as it was recorded.")] if reason else [])
        others = self.unsuitable.keys() - {self.method.name}
        results = (layer for layer in self.viewer.layers if layers and function_of(layer) in others)
        passed_over = {function_of(layer) for layer in results if sources_of(self.viewer.layers, layer) == layers}
        self.input_note.tell(" ".join(f"{self.unsuitable[name]} So the input is the original." for name in passed_over))
        self.input_note.setVisible(bool(passed_over))

    def _recalibrated(self, _event: Any) -> None:
        self._supply()

    def _supply(self, *, same_data: bool = True) -> None:
        try:
            source = self.source()
            self.form.withhold(self.plan.idle_rows(source.image.calibration.sizes))
            self.form.supply(self.supplied(source), same_data=same_data)
        except ValueError:
            if not same_data:
                self.form.withhold(())
                self.form.supply({})
        self._form_changed()
