"""This module makes a flow field from arrays whose axes have names, as in netCDF."""

import re
from collections.abc import Mapping

import numpy as np

from ...core.units import even_step, microns, seconds
from ..faults import FormatError
from .containers import Variable
from .field import FlowField
from .grid import regular_axis

_WORDS = {"t": "t|time|frames?", "z": "z|depth|height|lev|level", "y": "y|lat|latitude", "x": "x|lon|longitude"}
_COORDINATE = r"((grid|pos|position|coords?|coordinates?)_)?[a-z]+(_(grid|pos|position|coords?|coordinates?))?"


def letters_of(variable: Variable) -> str | None:
    """Return one of t, z, y and x for each axis, if their names tell."""
    letters = "".join(map(_letter, variable.dimensions))
    return letters if {"x", "y"} <= set(letters) and "?" not in letters and len(set(letters)) == len(letters) else None


def _letter(name: str) -> str:
    return next((axis for axis, words in _WORDS.items() if re.search(f"(^n?|_)({words})(_|$)", name.lower())), "?")


def _coordinates(dimension: str, others: Mapping[str, Variable]) -> Variable | None:
    """Return the variable of the dimension's name, or else one along it that is named after its axis, as grid_x is."""
    along = (
        variable
        for name, variable in others.items()
        if variable.dimensions == (dimension,)
        and re.fullmatch(_COORDINATE, name.lower())
        and _letter(name) == _letter(dimension)
    )
    found = others.get(dimension) or next(along, None)
    return found if found and found.written_share() and not np.isnan(found.values).all() else None


def field_from_dimensions(components: list[Variable], others: Mapping[str, Variable]) -> FlowField:
    """Return the field of these variables.

    `components` are u, v and perhaps w. Where y has coordinates it runs upward, as in text.
    """
    first, letters = components[0], letters_of(components[0]) or ""
    if any(component.dimensions != first.dimensions for component in components):
        raise FormatError("its components lie on different grids: interpolate them onto the centres of the cells.")
    sizes = dict(zip(letters, first.values.shape, strict=True))
    axes = "".join(axis for axis in "tzyx" if sizes.get(axis, 0) > (axis in "tz"))
    named = zip(letters, first.dimensions, strict=True)
    lines = {axis: found for axis, dimension in named if (found := _coordinates(dimension, others))}

    def arranged(variable: Variable) -> np.ndarray:
        own = letters_of(variable) or ""
        values = variable.as_component().transpose([own.index(a) for a in "tzyx" if a in own])
        values = values.reshape([sizes[axis] if axis in own else 1 for axis in axes])
        return np.flip(values, tuple(axes.index(axis) for axis in reversed_axes))

    space, places = axes.lstrip("t"), {}
    factors = [microns(1, lines[axis].unit) if axis in lines else None for axis in space]
    for axis, factor in zip(space, factors, strict=True):
        line = (
            lines[axis].values.astype(float) * (-1 if axis == "y" else 1) if axis in lines else np.arange(sizes[axis])
        )
        places[axis] = line * (factor if factor and all(factors) else 1)
    reversed_axes = [axis for axis, line in places.items() if line[-1] < line[0]]
    data = np.stack([arranged(component) for component in components[::-1]])
    if "y" in lines:
        data[-2] *= -1
    marks = {name: arranged(others[name]) for name in ("mask", "chc") if name in others and letters_of(others[name])}
    if "chc" in marks:
        data[:, np.broadcast_to(~(marks["chc"] > 0), data.shape[1:])] = np.nan
    fluid = np.broadcast_to(marks.get("mask", 1) > 0.5, data.shape[1:])
    time = lines.get("t") if "t" in axes else None
    return FlowField(
        data,
        "C" + axes.upper(),
        tuple(regular_axis(line, axis)[1] for axis, line in places.items()),
        tuple(float(line.min()) for line in places.values()),
        fluid.copy(),
        "µm" if all(factors) else "",
        first.unit,
        frame_interval=seconds(even_step(time.values.tolist()), time.unit.partition(" since")[0]) if time else None,
        notes=("y is taken to run upward",) if "y" in lines else (),
    )
