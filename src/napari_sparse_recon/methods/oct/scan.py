"""This module reads a B-scan as solvers want it: depth first, grey and without holes.

It also finds the constant or missing borders that registration and export add, and values that are no measurements.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from ...core.axes import require_axes
from ...core.checks import as_float32
from ...core.method import Frame, Layout, Output
from ...numerics.holes import fill_holes
from ...numerics.parallel import map_parallel
from .colours import Palette, as_grey, palette_of
from .settings import DepthAxis

_PLANES = {"Y": "YX", "X": "XY", "Z": "ZX"}
_MIRROR_REACH = 24
"""Data are mirrored this many pixels into a hole. Empirical."""


@dataclass(frozen=True)
class MarginDetection:
    """These tell a margin from data that is clipped or bright. All values are empirical."""

    min_length_pixels: int = 32
    """A margin runs along an edge for at least this many pixels, which speckle that was clipped at black does not."""
    max_notch_columns: int = 9
    """Clipped speckle that touches a margin seems to extend it, but never over this width."""
    ragged_pixels: int = 2
    """A column is ragged if it reaches further than its neighbours by more than this."""
    max_ragged_fraction: float = 0.25
    """Software cuts a margin along a line. Black vitreous ends wherever speckle first shows, so that more than this
    share of its columns are ragged."""
    ripple_fraction: float = 0.2
    """Beside its edge, compression takes a white margin this share of the scan's range below white."""
    min_white_fraction: float = 0.25
    """This share of such a margin is exactly white. In a bright layer it is next to nothing."""
    bordering_rows: int = 8
    """So many rows of data show what a margin borders on."""


_MARGINS = MarginDetection()


def scan_axes(sizes: Mapping[str, int], depth_axis: DepthAxis) -> tuple[str, str]:
    """Return the axes of a B-scan with depth first, and those of the frame that holds it."""
    plane = _PLANES[depth_axis]
    require_axes(plane, "".join(sizes), f"A B-scan with depth_axis {depth_axis}")
    return plane, plane + "S" if "S" in sizes else plane


def series_layout(sizes: Mapping[str, int], frame: str, outputs: Mapping[str, Output], neighbors: int) -> Layout:
    """Return the layout of B-scans that each come with so many `neighbors` on either side."""
    series = [axis for axis, size in sizes.items() if axis not in frame + "C" and size > 1]
    if not series:
        return Layout(frame, outputs, notes=("there is only one B-scan, so it has no neighbours",))
    return Layout(frame, outputs, neighbors=(series[-1], neighbors), notes=(f"neighbours along {series[-1]}",))


def sample_scans(data: Any, axes: str, depth_axis: DepthAxis, most: int) -> list[np.ndarray]:
    """Return up to `most` B-scans from all over an array, which may be lazy, as `read_scan` takes them."""
    sizes = dict(zip(axes, data.shape, strict=True))
    _, frame = scan_axes(sizes, depth_axis)
    as_stored = [axis for axis in axes if axis in frame]
    order = [as_stored.index(axis) for axis in frame]
    choices = [[slice(None)] if axis in frame else range(size) for axis, size in sizes.items()]
    indices = list(product(*choices))
    chosen = indices[:: math.ceil(len(indices) / most)]
    return map_parallel(lambda index: as_float32(np.asarray(data[index]).transpose(order)), chosen)


@dataclass(frozen=True, eq=False)
class BScan:
    """This is one B-scan in grey, with the pixels that hold no data marked and filled."""

    values: np.ndarray
    """They are in the input's units. Where they are not `valid`, they continue the nearby data, speckle included."""
    valid: np.ndarray
    margin: np.ndarray
    """Constant or missing borders, which are no part of the scan."""
    margin_values: np.ndarray
    """What a result shows in the margin: the input, or its darkest value where that is missing."""
    palette: Palette = "grey"
    far_outliers: int = 0
    """So many values lay far outside all the others, and were replaced."""


def split_frame(frame: Frame) -> tuple[BScan, list[np.ndarray]]:
    """Return the B-scan to be solved, and the pixels of its neighbours."""
    if len(frame.axes.removesuffix("S")) == 2:
        return read_scan(frame.data), []
    others = list(frame.data)
    return read_scan(others.pop(frame.centre)), others


def read_scan(pixels: np.ndarray) -> BScan:
    """Return the B-scan in a plane that has NaN for missing data, and perhaps a last axis of colour samples."""
    if pixels.ndim == 3:
        return replace(read_scan(as_grey(pixels)), palette=palette_of(pixels))
    usable, outliers = without_far_outliers(pixels)
    margin = find_margins(usable)
    valid, replaced = ~(np.isnan(usable) | margin), int(np.count_nonzero(outliers & ~margin))
    if valid.all():
        return BScan(np.ascontiguousarray(usable), valid, margin, pixels, far_outliers=replaced)
    missing = np.isnan(pixels)
    black = 0 if missing.all() else np.nanmin(usable)
    shown = np.where(missing, np.float32(black), pixels)
    if not valid.any():
        return BScan(shown, valid, ~valid, shown)
    return BScan(_mirrored(usable, valid), valid, margin, shown, far_outliers=replaced)


def without_far_outliers(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the plane without the values that lie far outside all the others, and where those were.

    They lie beyond a gap that is wider than the whole range of the rest. Those below, such as the logarithm of zero,
    mean "too weak to measure" and become the darkest value. Those above mean nothing, and become NaN.
    """
    values, outliers = np.unique(pixels[~np.isnan(pixels)]).astype(np.float64), np.zeros(pixels.shape, bool)
    if len(values) < 4:
        return pixels, outliers
    gaps = np.diff(values)
    # The measurements are told from a mark by taking many values, since they need not be the majority.
    core = max(np.split(values, np.sort(np.argpartition(gaps, -2)[-2:]) + 1), key=len)
    measured = max(np.split(values, np.flatnonzero(gaps > np.ptp(core)) + 1), key=len)
    for beyond, replacement in ((pixels < measured[0], measured[0]), (pixels > measured[-1], np.nan)):
        # An object can be that much brighter or darker too, but the optics never draw one as a lone pixel.
        if beyond.any() and (ndimage.convolve(beyond.astype(np.uint8), np.ones((3, 3), np.uint8))[beyond] == 1).any():
            pixels, outliers = np.where(beyond, np.float32(replacement), pixels), outliers | beyond
    return pixels, outliers


def _mirrored(pixels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Fill each invalid pixel with the value across the nearest valid one or, far from any, with a smooth guess."""
    holes = np.array(np.nonzero(~valid))
    nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)[:, ~valid]
    across = np.clip(2 * nearest - holes, 0, np.array(pixels.shape)[:, None] - 1)
    usable = valid[tuple(across)] & (np.abs(nearest - holes).max(axis=0) <= _MIRROR_REACH)
    filled = np.where(valid, pixels, np.float32(np.nan))
    filled[tuple(holes[:, usable])] = pixels[tuple(across[:, usable])]
    return np.ascontiguousarray(fill_holes(filled))


def find_margins(pixels: np.ndarray) -> np.ndarray:
    """Return where the scan has a constant border. NaN counts as one more constant value."""
    known = ~np.isnan(pixels)
    if not known.any():
        return ~known
    black, white = np.nanmin(pixels), np.nanmax(pixels)
    if black == white:
        return np.ones(pixels.shape, bool)
    margin = _constant_borders(np.where(known, pixels, np.inf), black)
    whitened = np.where(pixels > white - _MARGINS.ripple_fraction * (white - black), white, pixels)
    rippled = _constant_borders(whitened, black, only=white)
    if (pixels[rippled] == white).all() or np.mean(pixels[rippled] == white) < _MARGINS.min_white_fraction:
        return margin
    # The pixels beside a compressed edge are part margin.
    return margin | ndimage.binary_dilation(rippled)


def _constant_borders(pixels: np.ndarray, black: float, only: float | None = None) -> np.ndarray:
    """Return the borders of one value, or of `only` this value, that reach in from any of the four edges."""
    borders = np.zeros(pixels.shape, bool)
    for turns in range(4):
        view = np.rot90(pixels, turns)
        if view.shape[1] < min(_MARGINS.min_length_pixels, max(pixels.shape)):
            continue
        for stretch in _level_stretches(view[0]):
            if only is None or view[0, stretch.start] == only:
                reach = _reach(view[:, stretch], black)
                np.rot90(borders, turns)[:, stretch] |= np.arange(len(view))[:, None] < reach
    return borders


def _level_stretches(edge: np.ndarray) -> list[slice]:
    """Return the long runs of one value along an edge."""
    ends = np.r_[0, np.flatnonzero(edge[1:] != edge[:-1]) + 1, len(edge)]
    long = np.flatnonzero(np.diff(ends) >= min(_MARGINS.min_length_pixels, len(edge)))
    return [slice(ends[index], ends[index + 1]) for index in long]


def _reach(pixels: np.ndarray, black: float) -> np.ndarray:
    """Return, for each column, how far down the top row's one value goes; 0 if that is clipped vitreous."""
    differs = pixels != pixels[0]
    reach = np.where(differs.any(axis=0), differs.argmax(axis=0), len(pixels))
    outline = ndimage.grey_opening(reach, _MARGINS.max_notch_columns)
    if pixels[0, 0] != black:
        return outline
    # Black that runs right through, along part of an edge, has its outline towards another edge and is judged there.
    through = reach == len(pixels)
    is_ragged = np.mean((reach > outline + _MARGINS.ragged_pixels) | through) > _MARGINS.max_ragged_fraction
    return 0 * outline if is_ragged or _follows_tissue(pixels, outline) else outline


def _follows_tissue(pixels: np.ndarray, outline: np.ndarray) -> bool:
    """Return whether the outline is curved, and has the brighter part of the scan beside it."""
    if np.ptp(outline) <= _MARGINS.ragged_pixels:
        return False
    columns = np.arange(len(outline))
    off_line = np.abs(outline - np.polynomial.Polynomial.fit(columns, outline, 1)(columns)) > _MARGINS.ragged_pixels
    below = np.where(np.isfinite(pixels), np.arange(len(pixels))[:, None] - outline, -1)
    beside, beyond = pixels[(below >= 0) & (below < _MARGINS.bordering_rows)], pixels[below >= 0]
    return bool(
        off_line.mean() > _MARGINS.max_ragged_fraction
        and beside.size
        and beside.mean() > beyond.mean() + beyond.std() / 2
    )
