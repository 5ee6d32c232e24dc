"""A start for a widefield stack, from the same problem on binned planes.

What the missing cone hides is coarse. Only the floor brings it back, which takes many iterations; here they are cheap.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ...numerics.admm import LowerBound, admm
from ...numerics.arrays import Array, at_least, filled, namespace, pointwise
from ...numerics.binning import binned, enlarged
from ...numerics.derivatives import hessian
from ...numerics.fidelities import PixelFidelity
from ...numerics.holes import fill_holes
from ...numerics.priors import Potential, SplitPrior
from .pacing import Pacing
from .problem import Problem

_BINS, _ITERATIONS, _SHOWN = (1, 4, 4), 40, 11
"""One iterate in `_SHOWN` is shown."""
_TO_HESSIAN = 0.45
"""A directional second derivative is about this share of the Hessian's norm."""


def has_coarse_start(problem: Problem) -> bool:
    return problem.grid.is_deep and problem.grid.can_be_binned and bool(problem.settings.nonnegative)


def coarse_scenes(problem: Problem, weight: float, pacing: Pacing) -> Iterator[Array]:
    """Some of the iterates, of which the last is the solution. The `weight` is on directional second derivatives."""
    grid, dark = problem.grid, np.float32(problem.dark)
    data = binned(problem.data, _BINS)
    start = fill_holes(data)[None]
    clipped = None if problem.clipped is None else binned(problem.clipped, _BINS) > 0
    blur, counts = problem.blur.coarser(_BINS[1]), problem.model.camera.counts
    fit = PixelFidelity(blur, data, counts, pacing.fit, start, clipped, problem.added)
    operator = hessian([side * factor for side, factor in zip(problem.spacing, _BINS, strict=True)])
    seams = grid.cut_seams(filled(data.shape, 1, data))
    prior = SplitPrior(operator, Potential(_TO_HESSIAN * weight), _TO_HESSIAN**2 * pacing.prior, lambda: seams)
    iterates = admm(fit, prior, start, LowerBound(problem.dark, pacing.floor, start))
    for x in islice(iterates, (_ITERATIONS - 1) % _SHOWN, _ITERATIONS, _SHOWN):
        yield at_least(x[0], dark)


def with_detail(coarse: Array, fine: Array, dark: float) -> Array:
    """A `fine` scene in whose place the coarse part has been replaced."""
    return _corrected(fine, enlarged(coarse - binned(fine, _BINS), _BINS, fine.shape), dark, out=fine)


def rough_picture(coarse: Array, problem: Problem) -> Array:
    """The `coarse` scene, given the relative detail of the data."""
    dark = np.float32(problem.dark)
    light = _light(problem.data, dark)
    gain = namespace(coarse).nan_to_num((coarse - dark) / binned(light, _BINS))
    return _scene(light, enlarged(gain, _BINS, light.shape), dark, out=light)


@pointwise
def _corrected(scene: Array, correction: Array, dark: float) -> Array:
    return (scene + correction).clip(dark, None)


@pointwise
def _light(data: Array, dark: float) -> Array:
    """Return the data above the dark, plus one noise level, which keeps their ratios finite."""
    return data.clip(dark, None) + (1 - dark)


@pointwise
def _scene(light: Array, gain: Array, dark: float) -> Array:
    xp = namespace(light)
    return xp.where(xp.isnan(light), 0, light) * gain + dark
