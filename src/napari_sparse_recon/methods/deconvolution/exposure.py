"""How the light that made each plane of a stack differs from plane to plane: lamp flicker and bleaching."""

from itertools import pairwise

import numpy as np

from ...numerics.binning import binned
from ...numerics.blur import Blur

_FEWEST_PLANES = 8
_BIN, _ITERATIONS = 4, 50
_RATIOS = np.geomspace(1e-8, 1e8, 65)
_BRIGHTEST, _HOLDS_SPECIMEN = 0.995, 0.25


def plane_levels(light: np.ndarray) -> np.ndarray:
    """The logarithm of each plane's light over the first's. Neighbours are compared where neither is NaN."""
    steps = [0.0]
    for near, far in pairwise(light):
        common = ~np.isnan(near + far)
        before, after = (float(plane.sum(where=common, dtype=float)) for plane in (near, far))
        steps.append(np.log(after / before) if min(before, after) > 0 else 0.0)
    return np.cumsum(steps)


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


def flicker_through(blur: Blur, light: np.ndarray, glow: float, start: np.ndarray) -> np.ndarray:
    """The same for a widefield stack, with the slow part too, to which its solution is most sensitive.

    The levels are fitted in turn with a scene, by Richardson-Lucy on binned planes. The `light` is on the blur's grid,
    and the `start` has a level for each of the planes that are not NaN throughout.
    """
    light, blur = binned(light, (1, _BIN, _BIN)), blur.coarser(_BIN)
    seen = ~np.isnan(light)
    planes, light = seen.any((1, 2)), np.nan_to_num(light).clip(0)
    if planes.sum() != len(start) or not light[planes].any((1, 2)).all():
        return start
    gains, least = np.ones((len(light), 1, 1), np.float32), np.float32(1e-4 * light[seen].mean())
    reach = np.maximum(blur(seen[None].astype(np.float32), adjoint=True), np.float32(0.02))
    x = ahead = np.full((1, *light.shape), light[seen].mean(), np.float32)
    for count in range(_ITERATIONS):
        predicted = np.maximum(blur(ahead)[0] + np.float32(glow), least)
        gains[planes, 0, 0] = light[planes].sum((1, 2)) / (predicted * seen)[planes].sum((1, 2))
        gains[planes] /= gains[planes].mean()
        new = np.maximum(
            ahead * (1 + blur((seen * (light / (gains * predicted) - 1))[None], adjoint=True) / reach), least
        )
        x, ahead = new, np.maximum(new + np.float32(count / (count + 3)) * (new - x), new / 2)
    return np.log(gains[planes, 0, 0])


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
