"""This module saves and loads the settings of a widget, and copies them as Python.

Users' text enters that Python only through `repr`."""

import io
from collections.abc import Mapping, Sequence
from hashlib import sha256
from typing import Any

import numpy as np
from qtpy.QtWidgets import QApplication, QFileDialog, QMenu

from ...core.settings import without_scales
from ...engine.batches.items import ProtectedPaths
from ...engine.planning.job import Job
from ...engine.recipes.recipe import Recipe, parse_recipe, read_recipe, recipe_of, write_recipe
from ...io.atomic import atomic_path
from ...machine import config_folder
from ..controls.paths import ask_to_save
from ..controls.status import StatusLabel, join_notes
from ..layers.lineage import siblings_of
from ..layers.record import record_of
from ..layers.source import Source, recorded_axes
from .form_widget import FormWidget


def as_python(job: Job, source: Source, array_layers: Mapping[str, list[Any]], device: str) -> str:
    """Return the call that repeats `job`. `array_layers` holds the layers behind each array input that has any."""
    data = [_data_of(layer) for layer in source.layers]
    arguments = [data[0] if len(data) == 1 else f"[{', '.join(data)}]", f"axes={job.axes!r}"]
    for name, value in job.settings.model_dump(mode="json", exclude_defaults=True).items():
        arguments.append(f"{name}={value!r}")
    for name, array in job.arrays.items():
        layers = array_layers.get(name, [])
        if not layers:
            arguments.append(f"{name}={_loader(name, array)}")
        elif len(layers) > 1:
            listed = f"[{', '.join(map(_data_of, layers))}]"
            arguments.append(f"{name}={listed if isinstance(array, tuple) else f'np.stack({listed})'}")
        elif isinstance(array, tuple):
            channels = (recorded_axes(layers[0]) or "C").index("C")
            arguments.append(f"{name}=list(np.moveaxis({_data_of(layers[0])}, {channels}, 0))")
        else:
            arguments.append(f"{name}={_data_of(layers[0])}")
    if device != "auto":
        arguments.append(f"device={device!r}")
    lines = "".join(f"    {argument},\n" for argument in arguments)
    imports = "import numpy as np\n" * ("np." in lines) + "import napari_sparse_recon as sr\n"
    return f"{imports}\nresult = sr.{job.method.name}(\n{lines})\n"


def _data_of(layer: Any) -> str:
    text, record = (
        f"viewer.layers[{layer.name!r}].data" + "[0]" * bool(getattr(layer, "multiscale", 0)),
        record_of(layer),
    )
    if record and record.repeated:
        text += f"[{', '.join('0' if axis in record.repeated else ':' for axis in record.axes)}]"
    return text


def _loader(name: str, array: Any) -> str:
    """Return the Python that loads an array.

    An array that no layer holds goes into a file named by its content, so that earlier scripts keep theirs.
    """
    if isinstance(array, tuple):
        return f"[{', '.join(_loader(name, entry) for entry in array)}]"
    saved = io.BytesIO()
    np.save(saved, np.asarray(array))
    path = config_folder().absolute() / "arrays" / f"{name}-{sha256(saved.getbuffer()).hexdigest()[:12]}.npy"
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path, overwrite=True) as partial:
        partial.write_bytes(saved.getbuffer())
    return f"np.load({str(path)!r})"


class RecipeMenu(QMenu):
    """This menu saves, loads and copies a widget's settings."""

    def __init__(self, widget: FormWidget, status: StatusLabel) -> None:
        super().__init__(widget)
        self._widget, self._status = widget, status
        self.addAction("Save…", self.save)
        self.addAction("Load…", self.load)
        self.addAction("Copy as Python", self.copy_as_python)
        self.addAction("Reset to defaults", widget.reset)

    def use(self, recipe: Recipe) -> None:
        widget = self._widget
        own = [step for step in recipe.steps if step.method.name == widget.method.name]
        if not own:
            raise ValueError(f"This recipe is for {recipe.title}, not {widget.method.title}.")
        recipe = own[-1]
        recipe.check_values()
        self._tick_channels(recipe.only_channels)
        guessed = widget.input.layers and recorded_axes(widget.input.layers[0]) is None
        if guessed and recipe.axes and len(recipe.axes) == len(widget.axes.placeholderText()):
            widget.set_axes(recipe.axes)
        widget.form.load(recipe.options, without_scales(recipe.fallbacks))
        widget.strength.value = recipe.options.get("strength", 1.0)
        notes = [f"choose a layer for {name}, which the recipe lacks" for name in recipe.omitted]
        if overridden := widget.form.overridden():
            notes.append(f"it overrides what the layer records for {', '.join(overridden)}")
        self._status.tell(join_notes("loaded the recipe", *notes))

    def _tick_channels(self, chosen: Sequence[int]) -> None:
        widget = self._widget
        channels = siblings_of(widget.viewer, widget.input.layers[0]) if chosen and widget.input.layers else []
        if channels and max(chosen) < len(channels) and (widget.joins_channels or len(chosen) == 1):
            widget.input.select([channels[index] for index in chosen])

    def load(self) -> None:
        widget = self._widget
        if path := QFileDialog.getOpenFileName(widget, "Load recipe", "", "Recipes and results (*.json *.ome.tif)")[0]:
            with self._status.telling_errors():
                self.use(read_recipe(path))

    def save(self) -> None:
        widget = self._widget
        with self._status.telling_errors():
            source, job = widget.job()
            recipe = recipe_of(job)
            if chosen := ask_to_save(widget, "Save recipe", "recipe.json", {"Recipes": (".json",)}):
                ProtectedPaths(source.paths).check_apart(chosen.path)
                write_recipe(chosen.path, recipe, overwrite=chosen.may_replace)
                self._status.tell(f"Saved {parse_recipe(recipe).title} as {chosen.path}.")

    def copy_as_python(self) -> None:
        widget = self._widget
        with self._status.telling_errors():
            source, job = widget.job()
            owners = {id(layer.data): layer for layer in widget.viewer.layers}
            layers = {name: [owners[id(array)]] for name, array in job.arrays.items() if id(array) in owners}
            layers |= {spec.name: own for spec in job.method.array_inputs if (own := widget.layers_for(spec))}
            QApplication.clipboard().setText(as_python(job, source, layers, widget.device.name))
            self._status.tell("Copied; paste it into napari's console.")
