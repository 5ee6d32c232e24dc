"""A recipe and an input, joined into a job."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.axes import dimension_names, named_axes
from ...core.settings import without_scales
from ...io.stored import StoredImage
from .. import messages
from ..planning.channels import chosen_channels, options_for
from ..planning.job import Job, axes_of
from .inputs import Input, Remarks
from .recipe import Recipe


def job_for(recipe: Recipe, source: Input, axes: str | None = None) -> tuple[Job, Remarks]:
    """The job, and remarks on the file and on where it and the recipe disagree.

    Axes come from `axes`, else the file, else the recipe. Settings come from what was typed, else the file, else the
    recipe's first file.
    """
    method, image, options = recipe.method, source.image, dict(recipe.options)
    if absent := [name for name in recipe.omitted if name not in options and name not in source.options]:
        raise ValueError(f"The recipe's {absent[0]} was too large to include, so it must be given with the input.")
    remarks = source.remarks or Remarks.about(image)
    if axes is None:
        axes, about_axes = _axes(recipe, image)
        remarks += about_axes
    image = image.with_axes(axes)
    if chosen := _chosen(recipe, source, count := image.calibration.sizes.get("C", 1)):
        image, options = chosen_channels(image, chosen), options_for(chosen, count, method, options)
    inherited = method.inherit(image.recipe or {}, image.calibration)
    if not source.history:  # a recipe of one step inherits only what it did when it was made
        inherited = {name: value for name, value in inherited.items() if name in recipe.fallbacks}
    recorded = method.calibrate(image.calibration) | inherited | dict(source.options)
    borrowed, about_borrowing = _borrowed(recipe, recorded)
    supplied = borrowed | recorded
    job = replace(
        Job.create(method, image.data, supplied | options, axes),
        from_file=supplied.keys() - options.keys(),
        history=source.history,
        files=source.files,
        only_channels=chosen,
    )
    if chosen:
        others = "passed through unchanged" if job.passes_other_channels else "left out"
        remarks += Remarks((f"only channel {' and '.join(map(str, chosen))} of the input; any other is {others}",))
    return job, remarks + about_borrowing + _disagreements(options, recorded)


def _chosen(recipe: Recipe, source: Input, count: int) -> tuple[int, ...]:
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


def _borrowed(recipe: Recipe, recorded: Mapping[str, Any]) -> tuple[dict[str, Any], Remarks]:
    """Return what the recipe's first file lends to an input that does not record it. Nothing is measured with that."""
    lacking = {name: value for name, value in recipe.fallbacks.items() if name not in {*recorded, *recipe.options}}
    lent = without_scales(lacking)
    in_microns = [name for name in recipe.method.settings.in_units_of_spacing if recipe.options.get(name)]
    if "spacing" in lacking and in_microns:
        raise ValueError(f"The recipe's {in_microns[0]} is in µm, but the input has no pixel size: give its spacing.")
    notes = tuple(f"the input does not record its {name}, so none is used" for name in lacking if name not in lent)
    warning = messages.BORROWED_SETTINGS(settings=", ".join(lent))
    return lent, Remarks(notes, (warning,) * bool(lent))


def _disagreements(options: Mapping[str, Any], recorded: Mapping[str, Any]) -> Remarks:
    warnings = []
    for name, value in recorded.items():
        if (asked := options.get(name)) is not None and _differ(asked, value):
            figures = (
                f" ({asked:g}, not {value:g})" if isinstance(value, float) and isinstance(asked, float | int) else ""
            )
            warnings.append(messages.DIFFERS_FROM_FILE(setting=name, values=figures))
    return Remarks(warnings=tuple(warnings))


def _differ(asked: Any, recorded: Any) -> bool:
    if isinstance(asked, str) or isinstance(recorded, str):
        return bool(asked != recorded)
    try:
        return not np.allclose(asked, recorded, rtol=0.01, atol=0, equal_nan=True)
    except ValueError:
        return True


def _axes(recipe: Recipe, image: StoredImage) -> tuple[str, Remarks]:
    method, rgb, shape = recipe.method, image.axes.endswith("S"), tuple(image.data.shape)
    fitting = recipe.axes if recipe.axes and len(recipe.axes) == len(shape) else ""
    if own := image.axes if image.axes_recorded else named_axes(dimension_names(image.data), method.guess_axes(shape)):
        differs = bool(fitting) and set(fitting) != set(own)
        return own, Remarks((f"axes {own} as the file records, not the recipe's {fitting}",) * differs)
    if fitting and (not rgb or fitting.endswith(("S", "C"))):
        return fitting, Remarks()
    if rgb:
        return method.guess_axes(shape[:-1]) + "S", Remarks()
    axes, warnings = axes_of(method, image.data, method.calibrate(image.calibration) | dict(recipe.options))
    return axes, Remarks(warnings=warnings)
