"""This module joins a recipe's step with an input into a job, changes a step, and hands each result to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.axes import dimension_names, named_axes
from ...core.messages import joined, named_setting
from ...core.method import Method
from ...core.settings import without_scales
from ...io.stored import StoredImage
from .. import messages
from ..planning.channels import checked_channels, chosen_channels, options_for
from ..planning.job import Job, axes_of
from .inputs import InputRemarks, RecipeInput
from .label_files import labels_for
from .recipe import Recipe, StepInput, history_of


def job_for(recipe: Recipe, source: RecipeInput, axes: str | None = None) -> tuple[Job, InputRemarks]:
    """Return the job, and remarks on the file and on where it and the recipe disagree.

    Axes come from `axes`, else the file, else the recipe. Settings come from what was typed, else the file, else the
    recipe's first file.
    """
    method, image, options = recipe.method, source.image, dict(recipe.options) | labels_for(recipe, source)
    # The method itself asks for an array that no recipe keeps.
    kept = {spec.name for spec in method.array_inputs if spec.is_kept_in_recipes} - {*options, *source.options}
    if absent := [name for name in recipe.omitted if name in kept]:
        raise ValueError(f"The recipe's {absent[0]} was too large to include, so it must be given with the input.")
    remarks = source.remarks or InputRemarks.about(image)
    if axes is None:
        axes, about_axes = _axes(recipe, image)
        remarks += about_axes
    image = image.with_axes(axes)
    if chosen := _chosen(recipe, source, count := image.calibration.sizes.get("C", 1)):
        image, options = chosen_channels(image, chosen), options_for(chosen, count, method, options)
    recorded = method.calibrate(image.calibration, image.recipe)
    if not source.history:  # a recipe of one step inherits only what it did when it was made
        inherited = {name: value for name, value in recorded.items() if name in recipe.fallbacks}
        recorded = method.calibrate(image.calibration) | inherited
    recorded |= source.options
    borrowed, about_borrowing = _borrowed(recipe, recorded)
    supplied = borrowed | recorded
    job = replace(
        Job.create(method, image.data, supplied | options, axes),
        from_file=supplied.keys() - options.keys(),
        history=source.history,
        files=source.files,
        only_channels=chosen,
        channel_names=_channel_names(image),
    )
    if chosen:
        others = "passed through unchanged" if job.passes_other_channels else "left out"
        remarks += InputRemarks((f"only channel {' and '.join(map(str, chosen))} of the input; any other is {others}",))
    remarks += InputRemarks(warnings=method.doubt_file(image, job.settings, job.arrays))
    return job, remarks + about_borrowing + _disagreements(method, options, recorded)


def _channel_names(image: StoredImage) -> tuple[str, ...]:
    """Return the names that the file gives its channels, unless its axes have been given other letters."""
    names = tuple(channel.name for channel in image.channels)
    return names if len(names) == image.calibration.sizes.get("C", 1) and "S" not in image.axes else ()


def _chosen(recipe: Recipe, source: RecipeInput, count: int) -> tuple[int, ...]:
    """Return the places of the channels that a step works on, or none if it works on all."""
    if count == 1 and source.history:  # an earlier step has chosen
        return ()
    if count == 1 and any(recipe.only_channels):
        raise ValueError(f"Channel {recipe.only_channels[-1]} was chosen, counted from 0, but the input has only one.")
    earlier = source.history.get("before", [{}])[-1]
    places = tuple(place_in(count, earlier, channel) for channel in recipe.only_channels)
    return () if places == tuple(range(count)) else places


def place_in(count: int, recipe: Mapping[str, Any], channel: int) -> int:
    """Return where an input's channel lies among the `count` of its result, whose recipe may have left some out."""
    chosen = list(recipe.get("only_channels", ()))
    if len(chosen) != count:
        return channel
    if channel not in chosen:
        raise ValueError(f"A step of the recipe takes channel {channel}, which the step before it leaves out.")
    return chosen.index(channel)


def _borrowed(recipe: Recipe, recorded: Mapping[str, Any]) -> tuple[dict[str, Any], InputRemarks]:
    """Return what the recipe's first file lends to an input that does not record it. Nothing is measured with that."""
    lacking = {name: value for name, value in recipe.fallbacks.items() if name not in {*recorded, *recipe.options}}
    lent = without_scales(lacking)
    in_microns = [name for name in recipe.method.settings.in_units_of_spacing if recipe.options.get(name)]
    if "spacing" in lacking and in_microns:
        raise ValueError(f"The recipe's {in_microns[0]} is in µm, but the input has no pixel size: give its spacing.")
    notes = tuple(f"the input does not record its {name}, so none is used" for name in lacking if name not in lent)
    warning = messages.BORROWED_SETTINGS(settings=joined(map(named_setting, lent)))
    return lent, InputRemarks(notes, (warning,) * bool(lent))


def _disagreements(method: Method, options: Mapping[str, Any], recorded: Mapping[str, Any]) -> InputRemarks:
    warnings = []
    for name, value in recorded.items():
        if (asked := options.get(name)) is not None and _differ(asked, value):
            are_numbers = isinstance(value, float) and isinstance(asked, float | int)
            unit = f" {method.settings.presentation(name).unit}".rstrip() if are_numbers else ""
            figures = f" ({asked:g}{unit}, not {value:g}{unit})" if are_numbers else ""
            warnings.append(messages.DIFFERS_FROM_FILE(setting=named_setting(name), values=figures))
    return InputRemarks(warnings=tuple(warnings))


def _differ(asked: Any, recorded: Any) -> bool:
    if isinstance(asked, str) or isinstance(recorded, str):
        return bool(asked != recorded)
    try:
        return not np.allclose(asked, recorded, rtol=0.01, atol=0, equal_nan=True)
    except ValueError:
        return True


def _axes(recipe: Recipe, image: StoredImage) -> tuple[str, InputRemarks]:
    method, rgb, shape = recipe.method, image.axes.endswith("S"), tuple(image.data.shape)
    fitting = recipe.axes if recipe.axes and len(recipe.axes) == len(shape) else ""
    if own := image.axes if image.axes_recorded else named_axes(dimension_names(image.data), method.guess_axes(shape)):
        differs = bool(fitting) and set(fitting) != set(own)
        return own, InputRemarks((f"axes {own} as the file records, not the recipe's {fitting}",) * differs)
    if fitting and (not rgb or fitting.endswith(("S", "C"))):
        return fitting, InputRemarks()
    if rgb:
        return method.guess_axes(shape[:-1]) + "S", InputRemarks()
    axes, warnings = axes_of(method, image.data, method.calibrate(image.calibration) | dict(recipe.options))
    return axes, InputRemarks(warnings=warnings)


def linked(steps: Sequence[Recipe]) -> Recipe:
    """Return the recipe that runs just these steps."""
    recipe = replace(steps[0], earlier=None, takes=StepInput())
    for step in steps[1:]:
        recipe = replace(step, earlier=recipe)
    return recipe


def on_channels(recipe: Recipe, channels: Any) -> Recipe:
    """Return the recipe with each step working on these channels, or as it is if they are None."""
    chosen = checked_channels(channels)
    return linked([replace(step, only_channels=chosen) for step in recipe.steps]) if chosen else recipe


def find_option(recipe: Recipe, key: str) -> tuple[int, str]:
    """Return the step, counted from 0, and the option that a key such as "z", "deconvolve.strength" or "1.strength"
    means.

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
    """Return the changes that are meant for each step, under their plain names."""
    sorted_out: list[list[tuple[str, Any]]] = [[] for _ in recipe.steps]
    for key, value in changes:
        index, name = find_option(recipe, key)
        sorted_out[index].append((name, value))
    return sorted_out


def steps_left(recipe: Recipe, source: RecipeInput) -> tuple[Sequence[Recipe], RecipeInput]:
    """Return the steps to run and the first one's input. A result of the recipe's own first steps is spared them."""
    steps, done = recipe.steps, _functions(source.image.recipe or {})
    for count in range(len(steps) - 1, 0, -1):
        if done[-count:] == [step.method.name for step in steps[:count]]:
            title = steps[count - 1].title
            remarks = InputRemarks.about(source.image) + InputRemarks((f"the input has had {title} already",))
            following = handed_on(source.image, steps[count].takes, remarks, untouched=source.untouched)
            return steps[count:], replace(following, label_file=source.label_file)
    return steps, source


def handed_on(result: StoredImage, takes: StepInput, remarks: InputRemarks, *, untouched: bool) -> RecipeInput:
    """Return a step's result as the next one's input."""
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
    return RecipeInput(image, untouched=untouched, history=history_of(result.recipe, takes), remarks=remarks)


def _functions(document: Mapping[str, Any]) -> list[Any]:
    return [step.get("function") for step in (*document.get("before", ()), document)]
