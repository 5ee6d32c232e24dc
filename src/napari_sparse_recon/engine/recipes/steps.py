"""Recipes of several steps: changing one of them, and handing a result from each to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...io.stored import StoredImage
from ..planning.channels import checked_channels
from .inputs import Input, Remarks
from .joining import place_in
from .recipe import Recipe, Takes, history_of


def linked(steps: Sequence[Recipe]) -> Recipe:
    """The recipe that runs just these steps."""
    recipe = replace(steps[0], earlier=None, takes=Takes())
    for step in steps[1:]:
        recipe = replace(step, earlier=recipe)
    return recipe


def on_channels(recipe: Recipe, channels: Any) -> Recipe:
    """Return the recipe with each step working on these channels, or as it is if they are None."""
    chosen = checked_channels(channels)
    return linked([replace(step, only_channels=chosen) for step in recipe.steps]) if chosen else recipe


def find_option(recipe: Recipe, key: str) -> tuple[int, str]:
    """The step, counted from 0, and the option that a key such as "z", "deconvolve.strength" or "1.strength" means.

    A name that no step takes goes to the last, which refuses it in its own words.
    """
    owner, _, name = key.rpartition(".")
    steps = dict(enumerate(recipe.steps))
    if owner:
        meant = [index for index, step in steps.items() if owner in (step.method.name, str(index + 1))]
    else:
        meant = [index for index, step in steps.items() if name in option_names(step)] or [len(steps) - 1]
    if len(meant) == 1:
        return meant[0], name
    names = [step.method.name for step in steps.values()]
    owners = [name if names.count(name) == 1 else str(index + 1) for index, name in enumerate(names)]
    choices = " or ".join(f"{owners[index]}.{name}" for index in meant or steps)
    raise ValueError(f"{key} does not say which step of the recipe is meant: write {choices}.")


def option_names(step: Recipe) -> list[str]:
    return [*step.method.settings.model_fields, *(spec.name for spec in step.method.array_inputs)]


def by_step(recipe: Recipe, changes: Sequence[tuple[str, Any]]) -> list[list[tuple[str, Any]]]:
    """The changes that are meant for each step, under their plain names."""
    sorted_out: list[list[tuple[str, Any]]] = [[] for _ in recipe.steps]
    for key, value in changes:
        index, name = find_option(recipe, key)
        sorted_out[index].append((name, value))
    return sorted_out


def steps_left(recipe: Recipe, source: Input) -> tuple[Sequence[Recipe], Input]:
    """The steps to run and the first one's input. A result of the recipe's own first steps is spared them."""
    steps, done = recipe.steps, _functions(source.image.recipe or {})
    for count in range(len(steps) - 1, 0, -1):
        if done[-count:] == [step.method.name for step in steps[:count]]:
            title = steps[count - 1].title
            remarks = Remarks.about(source.image) + Remarks((f"the input has had {title} already",))
            return steps[count:], handed_on(source.image, steps[count].takes, remarks, untouched=source.untouched)
    return steps, source


def handed_on(result: StoredImage, takes: Takes, remarks: Remarks, *, untouched: bool) -> Input:
    """A step's result as the next one's input."""
    if takes.array != "data" and takes.array not in result.extras:
        raise ValueError(f"A step of the recipe takes {takes.array!r}, which the step before it does not make.")
    image = result
    if takes.array != "data":
        image = replace(result.extras[takes.array], optics=result.optics, files=result.files)
    if takes.channel is not None and "C" in image.axes:
        count = image.calibration.sizes["C"]
        if (place := place_in(count, result.recipe or {}, takes.channel)) >= count:
            raise ValueError(f"The recipe takes channel {takes.channel}, counted from 0, but there are only {count}.")
        image = image.channel(place)
    return Input(image, untouched=untouched, history=history_of(result.recipe, takes), remarks=remarks)


def _functions(document: Mapping[str, Any]) -> list[Any]:
    return [step.get("function") for step in (*document.get("before", ()), document)]
