"""The upper half of a method's widget: its input and its settings, which together make a job."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, ClassVar, Self

from qtpy.QtWidgets import QLineEdit

from ...core.method import Method
from ...core.settings import Presentation
from ...engine.job import Job
from ...samples.sample import Sample
from ..controls.buttons import button
from ..controls.strength import StrengthSlider
from ..forms.form import SettingsForm
from ..forms.layer_picker import InputPicker, is_image
from ..layers.record import record_of
from ..layers.samples import LayerData, add_layers, sample_layers
from ..layers.source import Source, default_axes, recorded_axes, source_of
from . import remembered
from .dock_widget import DockWidget


class FormWidget(DockWidget):
    method: ClassVar[Method]
    samples: ClassVar[Mapping[str, Callable[[], Sample]]] = {}
    """By button text."""
    least_ndim: ClassVar[int] = 2
    stack_axis: ClassVar[str | None] = None
    """If several layers may serve as the input, the axis along which they are stacked."""
    several: ClassVar[str] = "Separate layers…"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.strength = StrengthSlider()
        self._build_form()
        for name, value in remembered.recall(self.method.name).items():
            with suppress(ValueError, TypeError):
                self.form.set_options({name: value})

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

    def job(self) -> tuple[Source, Job]:
        source = self.source()
        return source, Job.create(self.method, source.image.data, self.options(), source.image.axes)

    def open_sample(self, title: str) -> None:
        self.input.select(add_layers(self.viewer, self.sample_layers(title))[:1])

    def sample_layers(self, title: str) -> list[LayerData]:
        return sample_layers(self.samples[title]())

    def has_strength(self) -> bool:
        model = self.method.settings
        return "strength" in model.model_fields and self.form.applies("weight")

    def reset(self) -> None:
        self.form.supply({})
        self.form.load({})
        self.strength.value = 1.0
        self._input_changed()

    def set_axes(self, axes: str) -> None:
        self.axes.setText(axes)
        self._supply()

    def follow_input(self) -> None:
        """Call once the form has all its rows."""
        self.form.changed.connect(self._form_changed)
        self.input.changed.connect(self._input_changed)
        self._input_changed()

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

    def _form_changed(self) -> None:
        self.strength.setVisible(self.has_strength())

    def _input_changed(self) -> None:
        layers = self.input.layers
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
