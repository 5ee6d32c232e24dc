"""The check of a finished fit, for faults that could not be left out.

Real data never fit to the noise everywhere, because no PSF or model is exact. So a part is reported only if what is
left of it is far beyond the noise and also a large share of its signal.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.messages import Remark, note
from ..numerics.arrays import Array, namespace, to_numpy
from ..numerics.binning import binned
from ..numerics.reductions import dot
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
    max_alternation: float = 2
    """Lines may differ from the next so many times as much, in power, as from the next but one. Noise gives 1, and
    anything that came through optics less."""


RESIDUAL_CHECK = ResidualCheck()
_FEWEST_SAMPLES = 32
"""A part with fewer known samples is not judged."""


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
    xp, shape = namespace(residual), tuple(residual.shape)
    known = ~xp.isnan(residual)
    if not known.any():
        return
    residual, data = xp.where(known, residual, 0), xp.where(known, data, 0)
    data, weights = xp.where(known, data - data.sum() / known.sum(), 0), xp.astype(known, xp.float32)

    def means(block: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the power of the residual and of the signal in each block, or 0 where it has too few samples."""
        share = to_numpy(binned(weights, block)).astype(float)
        share[share * math.prod(block) < _FEWEST_SAMPLES] = np.inf
        left, signal = (to_numpy(binned(each, block, squared=True)) / share for each in (residual, data))
        return left, signal

    def excess(left: np.ndarray, signal: np.ndarray) -> np.ndarray:
        return left / np.maximum(RESIDUAL_CHECK.max_sigmas**2, max_share**2 * signal)

    count = float(weights.sum())
    signal = np.array(dot(data, data) / count)
    # One bright bead, which no PSF fits exactly, must not condemn the line that it lies on.
    most = 3 * max(RESIDUAL_CHECK.max_sigmas, math.sqrt(signal))
    residual = residual.clip(-most, most)
    whole = np.array(dot(residual, residual) / count)
    for axis in (-2, -1):
        line = [*[1] * (len(shape) - 2), *((1, shape[-1]) if axis == -2 else (shape[-2], 1))]
        stripes = float(np.mean(np.square(to_numpy(binned(residual, line)), dtype=float)))
        limits = (
            RESIDUAL_CHECK.min_stripe_share * whole,
            RESIDUAL_CHECK.min_stripe_share_of_signal**2 * signal,
        )
        if math.prod(line) >= _FEWEST_SAMPLES and stripes > max(limits):
            yield messages.STRIPES(unit=names[axis], sigmas=math.sqrt(stripes))
            return
    if excess(whole, signal) > 1:
        yield messages.UNEXPLAINED(where="as a whole", sigmas=math.sqrt(whole))
        return
    axes, worst, is_unexplained = range(-len(shape), 0), [], False
    slices = [[1 if other == axis else shape[other] for other in axes] for axis in axes]
    patch = [*shape[:-2], *(-(-size // RESIDUAL_CHECK.patches_per_side) for size in shape[-2:])]
    for across, block in zip((*axes, None), (*slices, patch), strict=True):
        left, own = means(block)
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
