"""Recipes: everything but the input that a result came from, as versioned JSON-ready data."""

import base64
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt, ValidationError

from ...core.method import Method
from ...core.settings import Settings
from ...io.parts import materialize
from ...methods import find_method
from ..planning.job import Job

FORMAT, VERSION = "napari-sparse-recon recipe", 1
LARGEST_ARRAY = 64 * 2**20
"""Bytes. A larger array input is left out, and must be supplied when the recipe is run."""


class _Array(BaseModel):
    model_config = ConfigDict(extra="forbid")

    dtype: Literal["|b1", "|u1", "<u2", "<f4"]
    shape: list[NonNegativeInt]
    zlib_base64: str | None


class _Document(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format: str
    version: Literal[1]
    function: str
    axes: str | None = None
    settings: dict[str, Any] = {}
    automatic: list[str] = []
    from_file: dict[str, Any] = {}
    channels: list[dict[str, Any]] = []
    arrays: dict[str, _Array | list[_Array]] = {}


@dataclass(frozen=True, eq=False)
class Recipe:
    """A recipe that has been read and checked."""

    method: Method
    axes: str | None
    options: Mapping[str, Any]
    """The settings, with the automatic ones open again, and the array inputs."""
    omitted: tuple[str, ...]
    """Array inputs that were too large to include."""
    fallbacks: Mapping[str, Any] = field(default_factory=dict)
    """Settings that came from the first file, for an input that does not record its own."""

    def check_values(self) -> None:
        """Refuse a setting that is wrong in itself. Whether the settings are complete depends on the input."""
        model = self.method.settings
        try:
            given = {**self.fallbacks, **self.options}
            model.model_validate({name: value for name, value in given.items() if name in model.model_fields})
        except ValidationError as error:
            if faults := [fault for fault in error.errors() if fault["loc"] and fault["type"] != "missing"]:
                raise ValueError(model.explain(faults[0])) from None


def recipe_of(job: Job, resolved: Sequence[Settings] = ()) -> dict[str, Any]:
    """The recipe of a job, given the settings as resolved for each channel if it has run.

    "settings" holds every value, for the first channel. Those named in "automatic" were chosen from the data, and are
    chosen again when the recipe runs; "channels" records them for each channel. One that has been edited, so that it
    differs from that record, counts as asked for. Likewise, those in "from_file" are read again from each file.
    """
    asked = job.settings.model_dump(mode="json")
    channels = [settings.model_dump(mode="json") for settings in resolved] or [asked]
    automatic = [name for name, value in asked.items() if value in (None, "auto") and channels[0][name] != value]
    from_file = {name: value for name, value in asked.items() if name in job.from_file and value is not None}
    return {
        "format": FORMAT,
        "version": VERSION,
        "function": job.method.name,
        "axes": job.axes,
        "settings": asked | {name: channels[0][name] for name in automatic},
        "automatic": automatic,
        **({"from_file": from_file} if from_file else {}),
        "channels": [{name: channel[name] for name in automatic} for channel in channels] if automatic else [],
        "arrays": {
            name: [_encode(entry) for entry in array] if isinstance(array, tuple) else _encode(array)
            for name, array in job.arrays.items()
        },
    }


def parse_recipe(recipe: Any) -> Recipe:
    """Check a recipe. Any fault is a `ValueError` of one sentence."""
    if not isinstance(recipe, Mapping) or recipe.get("format") != FORMAT:
        raise ValueError(f'This is not a recipe: it lacks "format": "{FORMAT}".')
    if isinstance(recipe.get("version"), int) and recipe["version"] > VERSION:
        raise ValueError(f"This recipe has version {recipe['version']}: update napari-sparse-recon to read it.")
    try:
        document = _Document.model_validate(recipe)
    except ValidationError as error:
        fault = error.errors()[0]
        problem = "is unknown" if fault["type"] == "extra_forbidden" else f"is wrong: {fault['msg'].lower()}"
        raise ValueError(f"The recipe's key {fault['loc'][0]!r} {problem}.") from None
    method = find_method(document.function)
    known = {"settings": method.settings.model_fields, "arrays": [spec.name for spec in method.array_inputs]}
    for section, names in known.items():
        if unknown := [name for name in getattr(document, section) if name not in names]:
            raise ValueError(f"The recipe's {section} have the key {unknown[0]!r}, which {method.name} does not take.")
    chosen = document.channels[0] if document.channels else {}
    options = {
        name: _automatic_value(method, name)
        if name in document.automatic and chosen.get(name, value) == value
        else value
        for name, value in document.settings.items()
    }
    unedited = [name for name, value in document.from_file.items() if name in options and options[name] == value]
    fallbacks, omitted = {name: options.pop(name) for name in unedited}, []
    for name, stored in document.arrays.items():
        entries = stored if isinstance(stored, list) else [stored]
        if any(entry.zlib_base64 is None for entry in entries):
            omitted.append(name)
        else:
            decoded = [_decode(entry, name) for entry in entries]
            options[name] = decoded if isinstance(stored, list) else decoded[0]
    return Recipe(method, document.axes, options, tuple(omitted), fallbacks)


def _automatic_value(method: Method, name: str) -> str | None:
    declared = method.settings.model_fields[name]
    if declared.default in (None, "auto"):
        return declared.default
    return None if type(None) in get_args(declared.annotation) else "auto"


def _encode(array: Any) -> dict[str, Any]:
    # Methods see float32, so anything wider is narrowed with no loss.
    dtype = array.dtype.newbyteorder("<").str
    dtype = dtype if dtype in ("|b1", "|u1", "<u2") else "<f4"
    packed = None
    if math.prod(array.shape) * np.dtype(dtype).itemsize <= LARGEST_ARRAY:
        packed = base64.b64encode(zlib.compress(materialize(array).astype(dtype).tobytes(), 1)).decode()
    return {"dtype": dtype, "shape": list(array.shape), "zlib_base64": packed}


def _decode(stored: _Array, name: str) -> np.ndarray:
    try:
        content = zlib.decompressobj().decompress(base64.b64decode(stored.zlib_base64 or ""), LARGEST_ARRAY)
        return np.frombuffer(content, stored.dtype).reshape(stored.shape)
    except (ValueError, zlib.error):
        raise ValueError(f"The recipe's array {name!r} is damaged.") from None
