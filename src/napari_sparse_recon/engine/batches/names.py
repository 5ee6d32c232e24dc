"""The names of the files that go with a result."""

import os
import re
import sys
from collections.abc import Container
from pathlib import Path

from ...io.writers import names_an_image
from ..recipes.recipe import Recipe

_ENDING = re.compile(r"(\.ome)?\.\w+$", re.IGNORECASE)


def table_beside(output: Path) -> Path:
    return output.with_name(_ENDING.sub(".csv", output.name))


def printable(name: str) -> str:
    """Return a file's name, with any bytes that are no text in this system's encoding spelt out in hexadecimal."""
    return os.fsencode(name).decode(sys.getfilesystemencoding(), "backslashreplace")


def series_output(output: Path, recipe: Recipe, series: int, taken: Container[str]) -> Path:
    """Return where a file's further image goes: beside a_segment.ome.tif, say, a_series1_segment.ome.tif.

    `taken` has the names of the batch's other results, without case.
    """
    start = _ENDING.sub("", output.name).removesuffix(f"_{recipe.method.name}")
    mark, end = f"_series{series}", output.name.removeprefix(start)
    while (start + mark + end).casefold() in taken:
        mark += "_"
    return output.with_name(start + mark + end)


def step_names(recipe: Recipe) -> list[str]:
    """What each step adds to an input's name: its function, numbered if a later step has that too."""
    functions = [step.method.name for step in recipe.steps]
    return [f"{name}_{index + 1}" if name in functions[index + 1 :] else name for index, name in enumerate(functions)]


def earlier_output(output: Path, recipe: Recipe, step: int) -> Path:
    """Where the result of an earlier step goes: beside a_segment.ome.tif, say, a_retrieve_phase.ome.tif."""
    stem = _ENDING.sub("", output.name)
    ending = output.name.removeprefix(stem) if names_an_image(output) else ".ome.tif"
    return output.with_name(f"{stem.removesuffix(f'_{recipe.method.name}')}_{step_names(recipe)[step]}{ending}")
