"""This module saves, loads and copies the settings of a widget."""

from collections.abc import Sequence
from pathlib import Path

from qtpy.QtWidgets import QApplication, QFileDialog, QMenu

from ...core.settings import without_scales
from ...engine.batches.items import ProtectedPaths
from ...engine.recipes.recipe import Recipe, parse_recipe, read_recipe, recipe_of, write_recipe
from ..controls.status import StatusLabel, join_notes
from ..layers.siblings import siblings_of
from ..layers.source import recorded_axes
from .form_widget import FormWidget
from .script import as_python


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
            if path := QFileDialog.getSaveFileName(widget, "Save recipe", "recipe.json", "Recipes (*.json)")[0]:
                ProtectedPaths(source.paths).check_apart(Path(path))
                write_recipe(path, recipe, overwrite=True)  # the dialog has asked
                self._status.tell(f"Saved {parse_recipe(recipe).title} as {path}.")

    def copy_as_python(self) -> None:
        widget = self._widget
        with self._status.telling_errors():
            source, job = widget.job()
            owners = {id(layer.data): layer for layer in widget.viewer.layers}
            layers = {name: [owners[id(array)]] for name, array in job.arrays.items() if id(array) in owners}
            layers |= {spec.name: own for spec in job.method.array_inputs if (own := widget.layers_for(spec))}
            QApplication.clipboard().setText(as_python(job, source, layers, widget.device.name))
            self._status.tell("Copied; paste it into napari's console.")
