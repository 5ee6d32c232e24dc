"""A flow field from named arrays, as HDF5 and npz files hold them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.checks import as_array, as_float32
from .field import FlowField
from .grid import regular_axis


def find_components(arrays: Mapping[str, Any]) -> list[str]:
    """The names of u, v and perhaps w, from the shallowest group that has them."""
    names = {name.lower(): name for name in arrays}
    for name in sorted(names, key=lambda name: name.count("/")):
        if name.rpartition("/")[2] == "u" and name[:-1] + "v" in names:
            return [names[name[:-1] + letter] for letter in "uvw" if name[:-1] + letter in names]
    return []


def field_from_arrays(arrays: Mapping[str, Any]) -> FlowField:
    """u, v and w run along the space axes in turn, unless arrays x, y and z of positions say otherwise."""
    if not (names := find_components(arrays)):
        raise ValueError(f"it has no arrays called u and v, only {', '.join(list(arrays)[:8]) or 'nothing'}.")
    group, lowered = names[0][:-1].lower(), {name.lower(): name for name in arrays}

    def find(*wanted: str) -> np.ndarray | None:
        found = (lowered[key] for name in wanted for key in (group + name, name) if key in lowered)
        return None if (key := next(found, None)) is None else np.asarray(arrays[key])

    parts = [as_float32(as_array(np.asarray(arrays[name]), name)) for name in names]
    shape, letters = parts[0].shape, "uvw"[: len(parts)]
    ndim = min(len(parts), len(shape))
    if any(part.shape != shape for part in parts) or not 2 <= len(shape) <= len(parts) + 1:
        raise ValueError(f"its components must be planes or volumes of one shape, not {[p.shape for p in parts]}.")
    whole = shape[1:] if len(shape) > ndim and shape[0] == 1 else shape

    def over_field(array: np.ndarray, name: str) -> np.ndarray:
        if array.shape not in (shape, shape[-ndim:], (1, *shape[-ndim:])):
            raise ValueError(f"its {name} has the shape {array.shape}, but its components have {shape}.")
        return array.reshape(whole if array.shape == shape else shape[-ndim:])

    positions = [find(letter) for letter in "xyz"[:ndim]]
    axes, steps, origin = list(range(ndim)), _stated_steps(find, ndim), [0.0] * ndim
    if located := _locate(positions, shape[-ndim:]):
        axes, steps, origin = located
    # A plane's third component comes first, and one whose position falls along its axis is reversed.
    order = [*range(ndim, len(parts)), *map(int, np.argsort(axes))]
    signs = [np.float32(np.sign(steps[c]) if c < ndim else 1) for c in order]
    mask = find("mask")
    magnitudes = [m for m in (find(f"mag_{c}", "magnitude", "mag") for c in letters) if m is not None]
    limits = [find(f"venc_{letters[c]}", "venc") for c in order]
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


def _stated_steps(find: Any, ndim: int) -> list[float]:
    separate = [find(f"d{letter}") for letter in "xyz"[:ndim]]
    if all(step is not None for step in separate):
        steps = [float(step.flat[0]) for step in separate]
    elif (joint := find("spacing", "dx")) is not None:
        listed = np.atleast_2d(joint)[0]
        steps = np.broadcast_to(listed[:ndim] if len(listed) >= ndim else listed[0], ndim).tolist()
    else:
        steps = [1.0] * ndim
    if not all(np.isfinite(step) and step > 0 for step in steps):
        raise ValueError(f"its spacing must be positive, not {steps}.")
    return steps


def _locate(
    positions: list[np.ndarray | None], shape: tuple[int, ...]
) -> tuple[list[int], list[float], list[float]] | None:
    """For x, y and z: the array axis along which it runs, its signed step and its first value."""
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
        raise ValueError(f"its positions x and y do not fit components of the shape {shape}.")
    lines = [position.ravel().astype(float) for position in given]
    steps = [
        regular_axis(line, name)[1] * (-1 if line[-1] < line[0] else 1)
        for line, name in zip(lines, "xyz", strict=False)
    ]
    return axes, steps, [float(line[0]) for line in lines]
