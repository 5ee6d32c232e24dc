"""The names of the files that go with a result."""

import re
from pathlib import Path

from ...io.writers import names_an_image
from ..recipes.recipe import Recipe

_ENDING = re.compile(r"(\.ome)?\.\w+$", re.IGNORECASE)


def table_beside(output: Path) -> Path:
    return output.with_name(_ENDING.sub(".csv", output.name))


def step_names(recipe: Recipe) -> list[str]:
    """What each step adds to an input's name: its function, numbered if a later step has that too."""
    functions = [step.method.name for step in recipe.steps]
    return [f"{name}_{index + 1}" if name in functions[index + 1 :] else name for index, name in enumerate(functions)]


def earlier_output(output: Path, recipe: Recipe, step: int) -> Path:
    """Where the result of an earlier step goes: beside a_segment.ome.tif, say, a_retrieve_phase.ome.tif."""
    stem = _ENDING.sub("", output.name)
    ending = output.name.removeprefix(stem) if names_an_image(output) else ".ome.tif"
    return output.with_name(f"{stem.removesuffix(f'_{recipe.method.name}')}_{step_names(recipe)[step]}{ending}")
