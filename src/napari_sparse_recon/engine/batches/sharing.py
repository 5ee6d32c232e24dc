"""This module lets a batch choose some settings once for all its inputs, such as a PSF or the cells' size."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...io.stored import StoredImage
from ..execution.control import Control
from ..execution.run import Run
from ..execution.solve import explain
from ..recipes.inputs import RecipeInput
from ..recipes.steps import linked
from .items import Item
from .request import Request, unsaved_image


def with_shared_settings(request: Request, items: Sequence[Item], control: Control) -> Request:
    """Return the request with the settings that its inputs are to share filled in, as if they had been typed.

    So workers get them with the recipe, and a batch that is resumed with other values is noticed.
    """
    steps = list(request.recipe.steps)
    for index, step in enumerate(steps):
        if names := step.method.settings.shared_by_batch(step.options):
            shared = _median_choice(request.up_to(linked(steps[: index + 1])), names, items, control)
            steps[index] = replace(step, options={**step.options, **shared})
            request = replace(request, recipe=linked(steps))
    return request


def _median_choice(request: Request, names: Sequence[str], items: Sequence[Item], control: Control) -> dict[str, Any]:
    """Return what the median of a few evenly spaced inputs chooses. Those that fail or choose nothing have no say."""
    count = min(request.recipe.method.settings.inputs_for_shared, len(items))
    choices, refusals = [], []
    for place in np.linspace(0, len(items) - 1, count).round().astype(int):
        try:
            choices.append(_choice(request, names, items[place], control))
        except ValueError as refusal:
            refusals.append(refusal)
    if not choices:
        raise refusals[0]
    complete = sorted(tuple(choice.items()) for choice in choices if len(choice) == len(names))
    return dict(complete[len(complete) // 2]) if complete else choices[0]


def _choice(request: Request, names: Sequence[str], item: Item, control: Control) -> dict[str, Any]:
    """Return the values that the last step chooses for one input, with one for each channel if they differ."""

    def run_of(step: Request, source: RecipeInput) -> Run:
        run = Run(step.job(source)[0], memory=step.memory)
        run.control.parent = control
        return run

    def run_step(step: Request, source: RecipeInput) -> StoredImage:
        run = run_of(step, source)
        return unsaved_image(run.job, run.execute(), source)

    try:
        plans = run_of(request, request.last_input(request.open(item), run_step)).prepare()
    except Exception as error:
        raise ValueError(f"The batch is to be fitted to {item.name}, which failed: {explain(error)}") from error
    if doubts := [warning for plan in plans for warning in plan.warnings]:
        raise ValueError(f"The batch is to be fitted to {item.name}, which does not serve. {doubts[0]}")
    found = {name: [getattr(plan.settings, name) for plan in plans] for name in names}
    return {name: each if len(set(each)) > 1 else each[0] for name, each in found.items() if None not in each}
