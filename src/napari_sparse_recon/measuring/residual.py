"""The check of a finished fit, for faults that could not be left out.

Real data never fit to the noise everywhere, because no PSF or model is exact. So a part is reported only if what is
left of it is far beyond the noise and also a large share of its signal.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.messages import Remark, note
from ..numerics.arrays import Array, batch_size, map_beside, namespace, size_of, to_numpy
from . import messages


@dataclass(frozen=True)
class ResidualCheck:
    """These decide when a residual is warned of. All are empirical.

    Lower limits catch more faults, and warn of sound data that the model fits only roughly.
    """

    max_sigmas: float = 3
    """The root-mean-square residual of a part may be so many times the noise."""
    max_share_of_signal: float = 0.4
    """Beyond that, it may be this share of the part's signal, or of the whole frame's if that is larger."""
    patches_per_side: int = 6
    """A plane is cut into so many patches each way. Smaller patches find smaller faults, and more bright beads."""
    neighbourhood_slices: int = 21
    """A slice must leave twice the power that is usual among so many around it. Wider faults are left to patches."""
    min_stripe_share: float = 0.3
    """There are stripes if the means of its rows or columns hold this share of the residual's power."""
    min_stripe_share_of_signal: float = 0.04
    """They matter from this share of the signal's size."""
    min_stripe_in_each_patch: float = 0.5
    """A detector's stripes cross the empty parts too, so each patch along them shows this share of their size. The
    misfit of a long structure ends with it. Higher misses a flicker where the light is uneven."""
    max_alternation: float = 2
    """Lines may differ from the next so many times as much, in power, as from the next but one. Noise gives 1, and
    anything that came through optics less."""


RESIDUAL_CHECK = ResidualCheck()
_FEWEST_SAMPLES = 32
"""A part with fewer known samples is not judged."""
_COUNT, _SUM, _POWER, _SIGNAL = range(4)
"""These are summed over a part: its known samples, its residual, the square of that, and that of the centred data."""


def check_residual(
    residual: Array,
    data: Array,
    corner: Sequence[int] = (),
    names: Sequence[str] = ("plane", "row", "column"),
    max_share: float = RESIDUAL_CHECK.max_share_of_signal,
) -> Iterator[Remark]:
    """Warn of stripes in the residual of a plane or a stack, or else of the slice or patch that is explained worst.

    Both arrays are in units of the noise, and the `residual` is NaN where there are no data. The frame begins at
    `corner` of the input, and its slices along each axis have these `names`.
    """
    shape, stride = tuple(residual.shape), size_of(residual) // 2**16 | 1
    sample = to_numpy(data.reshape(-1)[::stride])[~np.isnan(to_numpy(residual.reshape(-1)[::stride]))].astype(float)
    if not sample.size:
        return
    signal = np.array(sample.var())
    # One bright bead, which no PSF fits exactly, must not condemn the line that it lies on.
    most = 3 * max(RESIDUAL_CHECK.max_sigmas, math.sqrt(signal))
    patch = [*shape[:-2], *(-(-size // RESIDUAL_CHECK.patches_per_side) for size in shape[-2:])]
    rows, columns, patches = _sums(residual, data, float(sample.mean()), most, patch[-2:])

    def excess(left: np.ndarray, signal: np.ndarray) -> np.ndarray:
        return left / np.maximum(RESIDUAL_CHECK.max_sigmas**2, max_share**2 * signal)

    whole = np.array(rows[_POWER].sum() / rows[_COUNT].sum())
    of_planes = rows[_SUM].sum(1, keepdims=True) / rows[_COUNT].sum(1, keepdims=True).clip(1)
    for axis, lines, length in ((-2, rows, shape[-1]), (-1, columns, shape[-2])):
        means = (lines[_SUM] - lines[_COUNT] * of_planes) / length  # what a whole plane shares is no stripe
        stripes = float(np.mean(np.square(means)))
        limits = (
            RESIDUAL_CHECK.min_stripe_share * whole,
            RESIDUAL_CHECK.min_stripe_share_of_signal**2 * signal,
        )
        if length >= _FEWEST_SAMPLES and stripes > max(limits) and _cross_every_patch(residual, means, axis, most):
            yield messages.STRIPES(unit=names[axis], sigmas=math.sqrt(stripes))
            return
    if excess(whole, signal) > 1:
        yield messages.UNEXPLAINED(where="as a whole", sigmas=math.sqrt(whole))
        return
    axes, worst, is_unexplained = range(-len(shape), 0), [], False
    slices = [[1 if other == axis else shape[other] for other in axes] for axis in axes]
    parts = (rows.sum((2, 3), keepdims=True), *(each.sum(1, keepdims=True) for each in (rows, columns, patches)))
    for across, block, sums in zip((*axes, None), (*slices, patch), parts[-1 - len(shape) :], strict=True):
        sums = sums if len(shape) == 3 else sums[:, 0]
        left, own = sums[[_POWER, _SIGNAL]] / np.where(sums[_COUNT] < _FEWEST_SAMPLES, np.inf, sums[_COUNT])
        if across is not None:  # the slices through a thick cell, or in focus, all fit worse than the rest
            around = ndimage.median_filter(left.ravel(), RESIDUAL_CHECK.neighbourhood_slices, mode="mirror")
            left *= left > 2 * around.reshape(left.shape)
        is_unexplained |= bool((excess(left, np.maximum(own, signal)) > 1).any())
        index = np.unravel_index(left.argmax(), left.shape)
        middle = np.minimum(np.multiply(index, block) + np.floor_divide(block, 2), np.subtract(shape, 1)) + (
            corner or 0
        )
        where = (
            note(f"around {names[-2]} {{y}}, {names[-1]} {{x}}", y=middle[-2], x=middle[-1])
            if across is None
            else note(f"in {names[across]} {{index}}", index=middle[across])
        )
        worst.append((math.sqrt(left[index]), where))
    if is_unexplained:
        sigmas, where = max(worst)
        yield messages.UNEXPLAINED(where=where, sigmas=sigmas)


def _cross_every_patch(residual: Array, means: np.ndarray, axis: int, most: float) -> bool:
    """Tell whether the `means` of the residual's lines, which are counted along this `axis`, show all along them."""
    planes = residual.reshape(-1, *residual.shape[-2:])
    stride = math.ceil(size_of(planes) / 2**22)
    lines = np.moveaxis(to_numpy(planes[::stride]), axis, 1).clip(-most, most)
    means = means[::stride].reshape(len(lines), -1, 1)
    return all(
        np.nansum(part * means) >= RESIDUAL_CHECK.min_stripe_in_each_patch * np.sum(~np.isnan(part) * means**2)
        for part in np.array_split(lines, RESIDUAL_CHECK.patches_per_side, 2)
    )


def _sums(residual: Array, data: Array, mean: float, most: float, patch: Sequence[int]) -> list[np.ndarray]:
    """Return the sums in each row, column and patch of each plane, along a first axis from `_COUNT` to `_SIGNAL`."""
    xp, (height, width) = namespace(residual), residual.shape[-2:]
    residual, data = residual.reshape(-1, height, width), data.reshape(-1, height, width)

    def of_band(index: tuple[slice, slice]) -> tuple[np.ndarray, np.ndarray]:
        known, left, own = ~xp.isnan(residual[index]), residual[index].clip(-most, most), data[index] - mean
        if not known.all():
            left, own = xp.where(known, left, 0), xp.where(known, own, 0)
        terms = (xp.astype(known, xp.float32), left, left * left, own * own)
        along_rows, along_columns = (np.array([to_numpy(each.sum(axis)) for each in terms], float) for axis in (2, 1))
        return along_rows, along_columns

    # Bands are small enough for the processor's cache, and need no copy of the whole.
    bands = [slice(top, top + patch[0]) for top in range(0, height, patch[0])]
    step = batch_size(residual, patch[0] * width, 2**16)
    planes = [slice(first, first + step) for first in range(0, len(residual), step)]
    found = map_beside(residual, of_band, parts := list(itertools.product(planes, bands)))
    rows, columns = np.empty((4, len(residual), height, 1)), np.empty((4, len(residual), len(bands), width))
    for (some, band), (along_rows, along_columns) in zip(parts, found, strict=True):
        rows[:, some, band, 0], columns[:, some, band.start // patch[0]] = along_rows, along_columns
    return [rows, columns.sum(2, keepdims=True), np.add.reduceat(columns, np.arange(0, width, patch[1]), 3)]


def check_alternation(data: Array, names: Sequence[str] = ("row", "column")) -> Iterator[Remark]:
    """Warn if odd and even rows or columns disagree. That passes for noise, so the residual's size does not show it."""
    xp, planes = namespace(data), data.reshape(-1, *data.shape[-2:])
    planes = planes[:: max(1, int(np.prod(planes.shape)) // 2**18)]
    for name, lines in zip(names, (planes, xp.moveaxis(planes, 1, 2)), strict=True):
        lines = lines[..., :: max(1, int(np.prod(lines.shape)) // 2**17)]
        if lines.shape[1] < _FEWEST_SAMPLES:
            continue
        # Second differences, at a lag of one line and of two, leave little of the specimen and equal shares of noise.
        centre = 2 * lines[:, 2:-2]
        near, far = lines[:, 1:-3] + lines[:, 3:-1] - centre, lines[:, :-4] + lines[:, 4:] - centre
        near, far = (to_numpy(xp.where(xp.isnan(near + far), 0, each**2).sum((0, 2))) for each in (near, far))
        if np.median(near - RESIDUAL_CHECK.max_alternation * far) > 0:
            yield messages.ALTERNATING(unit=name)
