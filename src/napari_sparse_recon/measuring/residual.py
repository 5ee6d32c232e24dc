"""The check of a finished fit, for faults that could not be left out.

Real data never fit to the noise everywhere, because no PSF or model is exact. So a part is reported only if what is
left of it is far beyond the noise and also a large share of its signal.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.messages import Remark, note
from ..numerics.arrays import Array, namespace, to_numpy
from ..numerics.binning import binned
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
    max_alternation: float = 2
    """Lines may differ from the next so many times as much, in power, as from the next but one. Noise gives 1, and
    anything that came through optics less."""


RESIDUAL_CHECK = ResidualCheck()
_FEWEST_SAMPLES = 32
"""A part with fewer known samples is not judged."""


def check_residual(
    residual: Array, data: Array, corner: Sequence[int] = (), names: Sequence[str] = ("plane", "row", "column")
) -> Iterator[Remark]:
    """Warn of the slice or patch of a plane or a stack that the fit explains worst, if it explains too little of it.

    Both arrays are in units of the noise, and the `residual` is NaN where there are no data. The frame begins at
    `corner` of the input, and its slices along each axis have these `names`.
    """
    xp, shape = namespace(residual), tuple(residual.shape)
    known = ~xp.isnan(residual)
    if not known.any():
        return
    residual, data = xp.where(known, residual, 0), xp.where(known, data, 0)
    data = xp.where(known, data - data.sum() / known.sum(), 0)
    squares = (xp.astype(known, xp.float32), residual * residual, data * data)
    start, axes = tuple(corner) or (0,) * len(shape), range(-len(shape), 0)
    patch = (*shape[:-2], *(-(-size // RESIDUAL_CHECK.patches_per_side) for size in shape[-2:]))
    slices = [tuple(1 if other == axis else shape[other] for other in axes) for axis in axes]
    count, misfit, signal = (float(each.sum()) for each in squares)
    if _excess(misfit / count, signal / count) > 1:
        yield messages.UNEXPLAINED(where="as a whole", sigmas=(misfit / count) ** 0.5)
        return
    worst: list[tuple[float, float, Remark]] = []
    for axis, block in zip((*axes, None), (*slices, patch), strict=True):
        share, left, own = (to_numpy(binned(each, block)).astype(float) for each in squares)
        share[share * np.prod(block) < _FEWEST_SAMPLES] = np.inf
        excess = _excess(left / share, np.maximum(own / share, signal / count))
        index = np.unravel_index(excess.argmax(), excess.shape)
        place = [
            int(at + min(i * side + side // 2, size - 1))
            for at, i, side, size in zip(start, index, block, shape, strict=True)
        ]
        where = (
            note(f"around {names[-2]} {{y}}, {names[-1]} {{x}}", y=place[-2], x=place[-1])
            if axis is None
            else note(f"in {names[axis]} {{index}}", index=place[axis])
        )
        worst.append((excess[index], (left / share)[index] ** 0.5, where))
    most, sigmas, where = max(worst)
    if most > 1:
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


def _excess(misfit: np.ndarray | float, signal: np.ndarray | float) -> np.ndarray:
    """Return the power of the residual over the most that is allowed with this power of the signal."""
    return misfit / np.maximum(RESIDUAL_CHECK.max_sigmas**2, RESIDUAL_CHECK.max_share_of_signal**2 * signal)
