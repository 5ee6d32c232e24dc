"""Recipes on disk."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..io.atomic import atomic_path
from .recipe import Recipe, parse_recipe


def read_recipe(path: str | Path) -> Recipe:
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{Path(path).name} is not a recipe, because it is not valid JSON: {error}.") from None
    return parse_recipe(document)


def write_recipe(path: str | Path, recipe: Mapping[str, Any], *, overwrite: bool = False) -> None:
    with atomic_path(path, overwrite=overwrite) as partial:
        partial.write_text(json.dumps(recipe, indent=2) + "\n", encoding="utf-8")
