"""Recipes on disk."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...io.atomic import atomic_path
from ...io.faults import FormatError, reading
from ...io.images import is_image, read_image
from .recipe import Recipe, parse_recipe

_LARGEST_FILE = 2**30


def read_recipe(path: str | Path) -> Recipe:
    """From a JSON file, or from inside one of our results."""
    path = Path(path).expanduser()
    return replace(_recipe_in(path), files=(path,))


def _recipe_in(path: Path) -> Recipe:
    if is_image(path):
        if (document := read_image(path).recipe) is None:
            raise ValueError(f"{path.name} is an image that carries no recipe.")
        return parse_recipe(document)
    with reading(path):
        if path.stat().st_size > _LARGEST_FILE:
            raise FormatError("it is too large to be a recipe")
        content = path.read_bytes()
    try:
        document = json.loads(content, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path.name} is not a recipe, because it is not valid JSON: {error}.") from None
    return parse_recipe(document)


def write_recipe(path: str | Path, recipe: Mapping[str, Any], *, overwrite: bool = False) -> None:
    with atomic_path(path, overwrite=overwrite) as partial:
        partial.write_text(json.dumps(recipe, indent=2) + "\n", encoding="utf-8")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """json would keep the last of two values, and so ignore a line that someone added above."""
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {key!r} appears twice")
        found[key] = value
    return found
