"""How the light that made each plane of a stack differs from plane to plane: lamp flicker and bleaching."""

from itertools import pairwise

import numpy as np

from ...numerics.arrays import Array, namespace, portable, to_numpy
from ...numerics.binning import binned
from ...numerics.holes import fill_holes
from ...numerics.parallel import map_parallel
from .overview import Overview

_FEWEST_PLANES = 8
_LEAST_BIN, _MOST_BINS, _ITERATIONS, _DISTRUST = 4, 64, 60, 10
"""Of the rough solution. What its slow part has beyond the power of flicker counts `_DISTRUST` times against it."""
_RATIOS = np.geomspace(1e-8, 1e8, 65)
"""Of the specimen's variance to the flicker's, among which the likeliest is sought."""
_BRIGHTEST, _HOLDS_SPECIMEN = 0.995, 0.25
"""The quantile that stands for a plane's peak, and the share of the highest peak from which a plane is used."""


def plane_levels(light: Array) -> np.ndarray:
    """The logarithm of each plane's light over the first's. Neighbours are compared where neither is NaN."""
    sums = map_parallel(lambda pair: _common_sums(*pair), pairwise(light))
    return np.cumsum([0.0, *(np.log(after / before) if min(before, after) > 0 else 0.0 for before, after in sums)])


@portable
def _common_sums(near: Array, far: Array) -> list[float]:
    xp = namespace(near)
    return xp.stack([xp.where(xp.isnan(near + far), 0, plane).sum() for plane in (near, far)]).tolist()


@_common_sums.on_cpu
def _(near: Array, far: Array) -> list[float]:
    common = ~np.isnan(near + far)
    return [float(plane.sum(where=common, dtype=float)) for plane in (near, far)]


def flicker(levels: np.ndarray) -> np.ndarray:
    """The part of these `plane_levels` that is independent from plane to plane, as no specimen's is through a PSF.

    The rest has independent third differences, and the ratio of the two variances is the likeliest one.
    """
    if len(levels) < _FEWEST_PLANES:
        return np.zeros_like(levels)
    _, roughness, modes = np.linalg.svd(np.diff(np.eye(len(levels)), 3, axis=0), full_matrices=False)
    amplitudes, variances = modes @ levels, 1 + _RATIOS[:, None] / roughness**2
    misfit = np.log(np.mean(amplitudes**2 / variances, 1) + 1e-30) + np.log(variances).mean(1)
    return (amplitudes / variances[misfit.argmin()]) @ modes


def flicker_through(psf: np.ndarray, light: Array, glow: float, start: np.ndarray) -> np.ndarray:
    """The same for a widefield stack, with the slow part too, to which its solution is most sensitive.

    The levels are fitted in turn with a scene, because the light that leaves the frame decides how they should run.
    """
    size = max(_LEAST_BIN, max(light.shape[1:]) // _MOST_BINS)
    light = fill_holes(binned(light, (1, size, size))).clip(0)
    if not namespace(light).any(light > 0, axis=(1, 2)).all():
        return start
    overview = Overview.of(light, size, psf, glow, is_steady=False, iterations=_ITERATIONS)
    slow = np.log(to_numpy(overview.gains)) - start
    slow -= slow.mean()
    # Flicker is about as strong at every speed. More than that comes from an error in the model.
    return start + slow * start.var() / (start.var() + max(slow.var() - start.var(), 0) * _DISTRUST + 1e-12)


def bleaching_rate(light: np.ndarray, *, is_deep: bool) -> float:
    """The fall in the logarithm of the light from one plane to the next.

    Every plane of a widefield stack receives the same light. Elsewhere, the brightest structures are taken to be alike
    at every depth that has any.
    """
    planes = np.arange(len(light))
    if is_deep:
        return float(-np.polyfit(planes, plane_levels(light), 1)[0])
    peaks = np.quantile(np.nan_to_num(binned(light, (1, 3, 3))).reshape(len(light), -1), _BRIGHTEST, axis=1)
    used = peaks > max(_HOLDS_SPECIMEN * peaks.max(), 0)
    return float(-np.polyfit(planes[used], np.log(peaks[used]), 1)[0]) if used.sum() > 2 else 0.0
