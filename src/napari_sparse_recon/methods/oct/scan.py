"""A B-scan as solvers want it: depth first, grey, logarithmic and without holes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from ...core.axes import require_axes
from ...core.checks import as_float32
from ...numerics.holes import fill_holes
from ...numerics.parallel import map_parallel
from .colours import Palette, as_grey, palette_of
from .margins import find_margins
from .settings import DepthAxis

_PLANES = {"Y": "YX", "X": "XY", "Z": "ZX"}
_MIRROR_REACH = 24
"""Pixels into a hole."""


def scan_axes(sizes: Mapping[str, int], depth_axis: DepthAxis) -> tuple[str, str]:
    """The axes of a B-scan with depth first, and those of the frame that holds it."""
    plane = _PLANES[depth_axis]
    require_axes(plane, "".join(sizes), f"A B-scan with depth_axis {depth_axis}")
    return plane, plane + "S" if "S" in sizes else plane


def sample_scans(data: Any, axes: str, depth_axis: DepthAxis, most: int) -> list[np.ndarray]:
    """Up to `most` B-scans from all over an array, which may be lazy, as `read_scan` takes them."""
    sizes = dict(zip(axes, data.shape, strict=True))
    _, frame = scan_axes(sizes, depth_axis)
    as_stored = [axis for axis in axes if axis in frame]
    order = [as_stored.index(axis) for axis in frame]
    choices = [[slice(None)] if axis in frame else range(size) for axis, size in sizes.items()]
    indices = list(product(*choices))
    chosen = indices[:: math.ceil(len(indices) / most)]
    return map_parallel(lambda index: as_float32(np.asarray(data[index]).transpose(order)), chosen)


@dataclass(frozen=True, eq=False)
class Scan:
    values: np.ndarray
    """In the input's units. Where they are not `valid`, they continue the nearby data, speckle included."""
    valid: np.ndarray
    margin: np.ndarray
    """Constant or missing borders, which are no part of the scan."""
    margin_values: np.ndarray
    """What a result shows in the margin: the input, or its darkest value where that is missing."""
    palette: Palette = "grey"


def read_scan(pixels: np.ndarray) -> Scan:
    """From a plane with NaN for missing data, and perhaps a last axis of colour samples."""
    if pixels.ndim == 3:
        return replace(read_scan(as_grey(pixels)), palette=palette_of(pixels))
    missing = np.isnan(pixels)
    margin = find_margins(pixels)
    valid = ~(missing | margin)
    if valid.all():
        return Scan(np.ascontiguousarray(pixels), valid, margin, pixels)
    black = 0 if missing.all() else np.nanmin(pixels)
    shown = np.where(missing, np.float32(black), pixels)
    if not valid.any():
        return Scan(shown, valid, ~valid, shown)
    return Scan(_mirrored(pixels, valid), valid, margin, shown)


def _mirrored(pixels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Invalid pixels take the value across the nearest valid one or, far from any, a smooth guess."""
    holes = np.array(np.nonzero(~valid))
    nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)[:, ~valid]
    across = np.clip(2 * nearest - holes, 0, np.array(pixels.shape)[:, None] - 1)
    usable = valid[tuple(across)] & (np.abs(nearest - holes).max(axis=0) <= _MIRROR_REACH)
    filled = np.where(valid, pixels, np.float32(np.nan))
    filled[tuple(holes[:, usable])] = pixels[tuple(across[:, usable])]
    return np.ascontiguousarray(fill_holes(filled))
