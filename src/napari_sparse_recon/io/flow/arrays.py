"""This module makes a flow field from named arrays, as HDF5, netCDF, MATLAB and npz files hold them."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ...core.calibration import even_step, microns, seconds
from ...core.checks import as_float32
from ...core.messages import Remark
from ..faults import FormatError
from ..hdf5_files import unwritten
from .containers import Variable
from .field import NO_THIRD_COMPONENT, FlowField, regular_axis
from .names import find_roles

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


Find = Callable[..., Variable | None]
_THROUGH_PLANE = ("velocity", "phase")


def has_components(arrays: Mapping[str, Variable]) -> bool:
    return bool(_find_components(arrays))


def field_from_arrays(arrays: Mapping[str, Variable]) -> FlowField:
    """Return the field that these arrays hold. u, v and w run along the space axes in turn, unless their names, their
    axes' names or positions say otherwise.
    """
    if not (names := _find_components(arrays)):
        raise FormatError(f"it has no arrays called u and v, only {', '.join(list(arrays)[:8]) or 'nothing'}.")
    names, notes, warnings = _written(names, arrays)
    flow = _field(names, arrays)
    return replace(flow, notes=flow.notes + notes, warnings=flow.warnings + warnings)


def _written(names: list[str], arrays: Mapping[str, Variable]) -> tuple[list[str], tuple[str, ...], tuple[Remark, ...]]:
    """Return the components without a third one that has no values, and the notes and warnings on them."""
    shares = {name: arrays[name].written_share() for name in names}
    if empty := [name for name in names[:2] if not shares[name]]:
        raise FormatError(f"its {empty[0]} was never written, and so holds no values.")
    notes: tuple[str, ...] = ()
    if len(names) == 3 and (not shares[names[2]] or np.isnan(arrays[names[2]].as_component()).all()):
        names, notes = names[:2], (NO_THIRD_COMPONENT,)
    return names, notes, unwritten(scarcest := min(names, key=shares.__getitem__), shares[scarcest])


def _field(names: list[str], arrays: Mapping[str, Variable]) -> FlowField:
    group = names[0][: names[0].rfind("/") + 1]
    beside = {name.removeprefix(group): variable for name, variable in arrays.items()}
    lowered = {name.lower(): variable for name, variable in (dict(arrays) | beside).items()}
    components = [arrays[name] for name in names]
    if len(names) > 1 and letters_of(components[0]):
        return field_from_dimensions(components, beside)

    def find(*wanted: str) -> Variable | None:
        return next((lowered[name] for name in wanted if name in lowered), None)

    parts = [variable.as_component() for variable in components]
    is_by_axis = "x" in names[0].removeprefix(group).lower()
    flow = _through_plane(parts[0], find) if len(parts) == 1 else _vectors(parts, find, is_by_axis)
    length = find("x", "dx", "spacing")
    factor, interval = microns(1, length.unit) if length else None, find("dt", "frame_interval")
    return replace(
        flow,
        spacing=tuple(step * (factor or 1) for step in flow.spacing),
        origin=tuple(start * (factor or 1) for start in flow.origin),
        length_unit="µm" if factor else "",
        velocity_unit=components[0].unit if "phase" not in names[0].lower() else getattr(find("venc"), "unit", ""),
        frame_interval=seconds(interval.values.flat[0], interval.unit) if interval and "T" in flow.axes else None,
    )


def _find_components(arrays: Mapping[str, Variable]) -> list[str]:
    """Return the names of u, v and perhaps w, or of the one through the plane, from the shallowest group that has
    them.
    """
    for group in sorted({name[: name.rfind("/") + 1] for name in arrays}, key=lambda group: (group.count("/"), group)):
        own = [name for name in arrays if name[: name.rfind("/") + 1] == group]
        titles = [name.removeprefix(group).lower() for name in own]
        # dx and dy are the steps of the grid here, and no displacements.
        roles = find_roles(["" if title in ("dx", "dy", "dz") else title for title in titles])
        if {"u", "v"} <= set(roles):
            return [own[roles[role].place] for role in "uvw" if role in roles]
        if {"magnitude", "mag", "venc"} & set(titles) and (single := set(_THROUGH_PLANE) & set(titles)):
            return [own[titles.index(max(single))]]
    return []


def _values(find: Find, *names: str) -> np.ndarray | None:
    return None if (found := find(*names)) is None else found.values


def _through_plane(velocity: np.ndarray, find: Find) -> FlowField:
    if velocity.ndim not in (2, 3):
        raise FormatError(
            f"its phase or velocity must be a plane or a series of them, not of the shape {velocity.shape}."
        )
    mask, magnitude = _values(find, "mask"), _values(find, "magnitude", "mag")
    for name, array in (("mask", mask), ("magnitude", magnitude)):
        if array is not None and array.shape not in (velocity.shape, velocity.shape[-2:]):
            raise FormatError(f"its {name} has the shape {array.shape}, but its velocity has {velocity.shape}.")
    return FlowField(
        velocity[None],
        "C" + "TYX"[-velocity.ndim :],
        tuple(_stated_steps(find, 2)),
        (0.0, 0.0),
        np.ones(velocity.shape[-2:], bool) if mask is None else mask > 0.5,
        magnitude=None if magnitude is None else as_float32(magnitude),
        venc=_limits([_values(find, "venc")], [0]),
    )


def _vectors(parts: list[np.ndarray], find: Find, is_by_axis: bool) -> FlowField:
    """Return the field of these components.

    Components that are named after x and y have x along the last axis, as in an image.
    """
    shape, letters = parts[0].shape, "uvw"[: len(parts)]
    ndim = min(len(parts), len(shape))
    if any(part.shape != shape for part in parts) or not 2 <= len(shape) <= len(parts) + 1:
        raise FormatError(f"its components must be planes or volumes of one shape, not {[p.shape for p in parts]}.")
    whole = shape[1:] if len(shape) > ndim and shape[0] == 1 else shape

    def over_field(array: np.ndarray, name: str) -> np.ndarray:
        if array.shape not in (shape, shape[-ndim:], (1, *shape[-ndim:])):
            raise FormatError(f"its {name} has the shape {array.shape}, but its components have {shape}.")
        return array.reshape(whole if array.shape == shape else shape[-ndim:])

    positions = [_values(find, letter) for letter in "xyz"[:ndim]]
    axes, steps, origin = list(range(ndim))[:: -1 if is_by_axis else 1], _stated_steps(find, ndim), [0.0] * ndim
    if located := _locate(positions, shape[-ndim:]):
        axes, steps, origin = located
    # A plane's third component comes first, and one whose position falls along its axis is reversed.
    order = [*range(ndim, len(parts)), *map(int, np.argsort(axes))]
    signs = [np.float32(np.sign(steps[c]) if c < ndim else 1) for c in order]
    mask = _values(find, "mask")
    magnitudes = [m for m in (_values(find, f"mag_{c}", "magnitude", "mag") for c in letters) if m is not None]
    limits = [_values(find, f"venc_{letters[c]}", "venc") for c in order]
    return FlowField(
        np.stack([sign * parts[c].reshape(whole) for c, sign in zip(order, signs, strict=True)]),
        "C" + "T" * (len(whole) > ndim) + "ZYX"[-ndim:],
        tuple(abs(steps[c]) for c in order[-ndim:]),
        tuple(float(origin[c] * np.sign(steps[c])) for c in order[-ndim:]),
        np.ones(shape[-ndim:], bool) if mask is None else over_field(mask, "mask") > 0.5,
        magnitude=over_field(np.asarray(np.abs(magnitudes).mean(0), np.float32), "magnitude") if magnitudes else None,
        venc=_limits(limits, order),
    )


def _limits(limits: list[np.ndarray | None], order: list[int]) -> tuple[float, ...] | None:
    found = [limit.ravel() for limit in limits if limit is not None]
    if len(found) < len(order):
        return None
    values = tuple(float(v[c] if v.size == len(order) else v.max()) for v, c in zip(found, order, strict=True))
    return values if min(values) > 0 else None


def _stated_steps(find: Find, ndim: int) -> list[float]:
    separate = [_values(find, f"d{letter}") for letter in "xyz"[:ndim]]
    if len(stated := [float(step.flat[0]) for step in separate if step is not None]) == ndim:
        steps = stated
    elif (joint := _values(find, "spacing", "dx")) is not None:
        listed = np.atleast_2d(joint)[0]
        steps = np.broadcast_to(listed[:ndim] if len(listed) >= ndim else listed[0], ndim).tolist()
    else:
        steps = [1.0] * ndim
    if not all(np.isfinite(step) and step > 0 for step in steps):
        raise FormatError(f"its spacing must be positive, not {steps}.")
    return steps


def _locate(
    positions: list[np.ndarray | None], shape: tuple[int, ...]
) -> tuple[list[int], list[float], list[float]] | None:
    """Return, for x, y and z: the array axis along which it runs, its signed step and its first value."""
    given = [position for position in positions if position is not None]
    if len(given) < len(shape):
        return None
    if all(position.shape == shape for position in given):
        axes = [int(np.argmax([np.ptp(position, axis).max() for axis in range(len(shape))])) for position in given]
        given = [np.moveaxis(p, axis, 0).reshape(shape[axis], -1)[:, 0] for p, axis in zip(given, axes, strict=True)]
    else:
        lengths = tuple(position.size for position in given)
        # Where both fit, x is the last axis, as in an image.
        axes = list(range(len(shape)))[:: -1 if lengths[::-1] == shape else 1]
    if sorted(axes) != list(range(len(shape))) or any(p.size != shape[a] for p, a in zip(given, axes, strict=True)):
        raise FormatError(f"its positions x and y do not fit components of the shape {shape}.")
    lines = [position.ravel().astype(float) for position in given]
    steps = [
        regular_axis(line, name)[1] * (-1 if line[-1] < line[0] else 1)
        for line, name in zip(lines, "xyz", strict=False)
    ]
    return axes, steps, [float(line[0]) for line in lines]
