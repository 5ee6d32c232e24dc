"""``sparse-recon run``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ..engine.recipes.inputs import array_options
from ..engine.recipes.recipe_file import read_recipe
from .batch import batch_parameters, run_batch, telling_errors
from .values import parse_value


@click.command(params=[click.Argument(["recipe"], type=click.Path(path_type=Path)), *batch_parameters()])
@click.option(
    "--set",
    "changes",
    multiple=True,
    metavar="NAME=VALUE",
    help="Change a setting (strength=2), give an array input (psf=bead.tif), or take one from each input file "
    "(pixel_size=file). May be repeated.",
)
def run(recipe: Path, changes: tuple[str, ...], **given: Any) -> None:
    """Apply RECIPE to each of the INPUTS.

    RECIPE is a JSON file saved from a widget, or an earlier result. After an interruption, give the same command again
    to go on from the finished pieces.
    """
    with telling_errors():
        loaded = read_recipe(recipe)
        fields = loaded.method.settings.model_fields
        files: dict[str, list[Path]] = {spec.name: [] for spec in loaded.method.array_inputs}
        kept, settings = dict(loaded.options), {}
        for change in changes:
            key, equals, text = change.partition("=")
            name = key.strip().replace("-", "_")
            if not equals or name not in (*fields, *files):
                raise ValueError(f"--set takes NAME=VALUE with one of {', '.join([*fields, *files])}, not {change!r}.")
            if text == "file":
                kept.pop(name, None)
            elif name in files:
                files[name].append(Path(text))
            else:
                settings[name] = parse_value(fields[name], text)
        options = {**kept, **array_options(loaded.method, files), **settings}
        run_batch(replace(loaded, options=options), **given)
