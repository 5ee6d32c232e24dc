"""How the light that made each plane of a stack differs from plane to plane: lamp flicker and bleaching."""

from itertools import pairwise

import numpy as np

from ...numerics.binning import binned
from ...numerics.fourier import Fourier, fast_length
from ...numerics.holes import fill_holes
from .measured import resample

_FEWEST_PLANES = 8
_LEAST_BIN, _MOST_BINS, _ITERATIONS = 4, 64, 50
_FAINT, _DISTRUST = np.float32(0.01), 10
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


def flicker_through(psf: np.ndarray, light: np.ndarray, glow: float, start: np.ndarray) -> np.ndarray:
    """The same for a widefield stack, with the slow part too, to which its solution is most sensitive.

    The levels are fitted in turn with a scene, by Richardson-Lucy on binned planes. Nothing wraps around on its grid,
    because the light that leaves the frame decides how the levels should run.
    """
    size = max(_LEAST_BIN, max(light.shape[1:]) // _MOST_BINS)
    light = fill_holes(binned(light, (1, size, size))).clip(0)
    if not light.any((1, 2)).all():
        return start
    radii = [psf.shape[0] // 2, *(side // 2 // size + 1 for side in psf.shape[1:])]
    taps = resample(psf, [side // 2 for side in psf.shape], (1, size, size), radii).clip(0)
    fourier = Fourier(tuple(fast_length(side + radius + 4) for side, radius in zip(light.shape, radii, strict=True)))
    transfer, frame, mean = (
        fourier.transfer(taps),
        np.s_[0, : len(light), : light.shape[1], : light.shape[2]],
        light.mean(),
    )

    def gathered(image: np.ndarray) -> np.ndarray:
        padded = np.zeros((1, *fourier.shape), np.float32)
        padded[frame] = image
        return fourier.filter(padded, transfer, adjoint=True)

    reach = np.maximum(gathered(np.ones_like(light)), np.float32(0.02))
    x = ahead = np.full(reach.shape, mean, np.float32)
    x[:, len(light) + 2 : -2] = 0
    for count in range(_ITERATIONS):
        predicted = np.maximum(fourier.filter(ahead, transfer)[frame] + np.float32(glow), _FAINT * mean)
        gains = light.sum((1, 2), keepdims=True) / predicted.sum((1, 2), keepdims=True)
        factor = 1 + gathered(light / (gains / gains.mean() * predicted) - 1) / reach
        new = np.maximum(ahead * factor.clip(0.25, 4), _FAINT**2 * mean * (x > 0))
        x, ahead = new, np.maximum(new + np.float32(count / (count + 3)) * (new - x), new / 2)
    slow = np.log(gains.ravel()) - start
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
