"""This module defines ``sparse-recon run``."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import click

from ..engine.recipes.inputs import array_options
from ..engine.recipes.recipe import Recipe, read_recipe
from ..engine.recipes.steps import by_step, linked, option_names
from .batch import batch_parameters, parse_value, run_batch, telling_errors


@click.command(params=[click.Argument(["recipe"], type=click.Path(path_type=Path)), *batch_parameters()])
@click.option(
    "--set",
    "changes",
    multiple=True,
    metavar="NAME=VALUE",
    help="Change a setting (strength=2), give an array input (psf=bead.tif), or take one from each input file "
    "(pixel_size=file). In a recipe of several steps, name the step (deconvolve.strength=2). May be repeated.",
)
def run(recipe: Path, changes: tuple[str, ...], **given: Any) -> None:
    """Apply RECIPE to each of the INPUTS.

    RECIPE is a JSON file saved from a widget, or an earlier result. After an interruption, give the same command again
    to go on from the finished pieces.
    """
    with telling_errors():
        loaded = read_recipe(recipe)
        if malformed := [change for change in changes if "=" not in change]:
            raise ValueError(f"--set takes NAME=VALUE, not {malformed[0]!r}.")
        pairs = [(key.strip().replace("-", "_"), text) for key, _, text in (c.partition("=") for c in changes)]
        run_batch(linked(list(map(_changed, loaded.steps, by_step(loaded, pairs)))), **given)


def _changed(step: Recipe, changes: Sequence[tuple[str, str]]) -> Recipe:
    fields = step.method.settings.model_fields
    files: dict[str, list[Path]] = {spec.name: [] for spec in step.method.array_inputs}
    kept, settings = dict(step.options), {}
    for name, text in changes:
        if name not in option_names(step):
            known = ", ".join(option_names(step))
            raise ValueError(f"--set takes NAME=VALUE with one of {known}, not {f'{name}={text}'!r}.")
        if text == "file":
            kept.pop(name, None)
        elif name in files:
            files[name].append(Path(text))
        else:
            settings[name] = parse_value(fields[name], text)
    options = {**kept, **array_options(step.method, files), **settings}
    return replace(step, options=options, files=tuple(chain(step.files, *files.values())))
