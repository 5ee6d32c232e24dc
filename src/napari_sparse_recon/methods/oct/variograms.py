"""Measuring speckle without knowing where the tissue is.

A difference along one axis removes most structure. How the mean square of a second difference, along the other axis,
grows with its lag is a variogram, which gives the correlation. Blocks of like brightness are pooled by their median.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...numerics.clustering import merge_small
from .speckle import WHITE, Speckle, mixed_difference, white_speckle

_BLOCK, _MOST_BLOCKS, _FEWEST_BLOCKS, _BANDS = 16, 1500, 12, 6
_LAGS = (1, 2, 3, 4, 6, 9)
# Any power up to 2 gives a positive definite correlation.
_LENGTHS, _POWERS = (grid.ravel() for grid in np.meshgrid(np.geomspace(0.2, 10, 100), (1.3, 1.6, 2.0)))
# Slopes of the part of a variogram that is not speckle. Of two equally good fits, the one with less of it wins.
_RISES, _RISE_COST = np.r_[0, np.geomspace(0.005, 3, 24)], 5e-3
# The mean size of a difference over its RMS is 0.80 for the Gaussian noise of averaged scans, and less for pits.
_PITTED = 0.765
# From lag 1 to lag 2 a variogram rises by 4 if the scan is quite smooth, and by 2 for the pits of oversampled speckle.
# Any speckle that is not oversampled keeps it well below that, however long the layers are.
_SMOOTH_RISE, _PITTED_RISE = 3.0, 1.9
_LEVEL_RISE = 1.3
"""Between the last two lags."""
_ELONGATION = 3.0
_LEAK = 0.1
"""The share of anatomy's variance that is as fine as speckle, and cannot be told from it."""
_RAW_PURITY, _MOST_OVER_QUIETEST = 0.9, 2
"""From this purity a scan is believed. Otherwise no band is taken to be more than so many times as noisy as the
quietest."""
_MEDIAN_STEP = 0.954
"""The median size of a difference of two Gaussian values, in their deviations: 0.6745·√2."""
_FINER = 0.9
"""A grain is shortened by this factor at a time."""
_RANGE, _BANDS_PER_NOISE = (0.01, 0.99), 1.5
"""The quantiles of the blocks' means that the bands span, and how many bands go to one deviation of a step."""
_BRIGHT = 0.8
"""Pits are sought in the blocks above this quantile of brightness."""
_COARSEST = 1.15
"""Times the typical grain. The optics set its size, so where the brightest bands seem coarser, that is the tissue's own
texture."""


def measure_speckle(scan: np.ndarray, valid: np.ndarray, least: float) -> Speckle:
    """The speckle of a logarithmic scan. No deviation is reported below `least`."""
    blocks = sample_blocks(scan, valid)
    if not len(blocks) or min(blocks.shape[1:]) < 4:
        differences = np.abs(np.diff(scan[valid]))
        return white_speckle(max(float(np.median(differences)) / _MEDIAN_STEP if differences.size else 0.0, least))
    bands = _bands(blocks)
    deviations, shapes = _fit_bands(blocks, bands)
    deviations = np.maximum(deviations, least)
    roughness = np.maximum(np.sqrt(_pooled(np.square(mixed_difference(blocks)), bands)), 2 * least)

    variances = _pooled(np.square(blocks - blocks.mean((1, 2), keepdims=True)), bands)
    speckle = Speckle(_pooled(blocks, bands), deviations, shapes, roughness, _purity(variances, deviations))
    _discount_anatomy(speckle, variances)
    return speckle


def _purity(variances: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    return np.clip(1 - _LEAK * (variances / deviations**2 - 1), 0, 1)


def _discount_anatomy(speckle: Speckle, variances: np.ndarray) -> None:
    """Speckle is everywhere, so in an averaged scan what seems far stronger than in the emptiest part is tissue.

    A raw scan is believed as it is: its emptiest part may have been clipped to black.
    """
    deviations, shapes, purity = speckle.deviations, speckle.shapes, speckle.purity
    quietest = int(np.argmin(deviations))
    believed = (purity[quietest:].mean() / _RAW_PURITY) ** 4
    for band in range(quietest + 1, len(deviations)):
        ceiling = max(_MOST_OVER_QUIETEST * deviations[quietest], believed * deviations[band])
        # Tissue adds to the coarse part, so the grain is made finer and the finest detail keeps its power.
        while deviations[band] > ceiling and shapes[band, :, 0].max() > WHITE[0]:
            before = _unshared(shapes[band], 1)
            shapes[band, :, 0] *= _FINER
            deviations[band] *= math.sqrt(before / _unshared(shapes[band], 1))
    purity[:] = _purity(variances, deviations)
    for band in range(1, len(deviations)):
        if deviations[band] > deviations[band - 1]:
            for table in (deviations, speckle.roughness, shapes):
                table[band] = table[band - 1] + purity[band] * (table[band] - table[band - 1])


def sample_blocks(scan: np.ndarray, valid: np.ndarray, size: int = _BLOCK) -> np.ndarray:
    """Square blocks from all over the scan that hold valid data only, and are not constant."""
    shape = (min(size, scan.shape[0]), min(size, scan.shape[1]))
    stride = max(size // 4, round(math.sqrt(scan.size / _MOST_BLOCKS)))
    whole = sliding_window_view(valid, shape)[::stride, ::stride].all((2, 3))
    blocks = sliding_window_view(scan, shape)[::stride, ::stride][whole]
    return blocks[np.ptp(blocks, axis=(1, 2)) > 0]


def _pooled(blocks: np.ndarray, bands: list[np.ndarray]) -> np.ndarray:
    """For each band, the median of its blocks' means."""
    means = blocks.reshape(len(blocks), -1).mean(axis=1)
    return np.array([np.median(means[members]) for members in bands])


def _bands(blocks: np.ndarray) -> list[np.ndarray]:
    """The indices of the blocks in each band of brightness.

    A band is wide enough that noise does not decide who is in it, and one with few blocks takes in the next.
    """
    means, noise = blocks.mean((1, 2)), np.median(np.diff(blocks).std((1, 2)))
    low, high = np.quantile(means, _RANGE)
    count = int(np.clip(_BANDS_PER_NOISE * (high - low) / (noise or 1), 1, _BANDS))
    order = np.argsort(means, kind="stable")
    starts = np.searchsorted(means[order], np.linspace(low, high, count + 1)[1:-1])
    return np.split(order, merge_small(starts, len(means), _FEWEST_BLOCKS)[1:])


def _fit_bands(blocks: np.ndarray, bands: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each band's deviation, and the shape of its correlation along each axis.

    Layers are long and thin, so a correlation more than `_ELONGATION` times as wide as it is deep is considered
    only where the scan is plainly oversampled sideways.
    """
    # The logarithm of raw speckle has sharp pits, and a difference much shorter than a grain sees little else.
    # Longer ones let more structure through, so they are used only where the pits show, as heavy tails.
    means = blocks.mean((1, 2))
    mixed = np.abs(mixed_difference(blocks[means >= np.quantile(means, _BRIGHT)]))
    pitted = np.median(mixed.mean((1, 2)) / np.sqrt(np.square(mixed).mean((1, 2)) + 1e-30)) < _PITTED
    longest = min(4, min(blocks.shape[1:]) // 4) if pitted else 1
    steps = np.ones(2, int)
    shapes = np.empty((len(bands), 2, 2))
    while True:
        down, across = _variogram(blocks, steps[1]), _variogram(blocks.transpose(0, 2, 1), steps[0])
        for shape, members in zip(shapes, bands, strict=True):
            shape[0] = _fit(down[members], np.inf)
            widest = np.inf if _is_oversampled(across[members]) else _ELONGATION * max(shape[0, 0], 0.5)
            shape[1] = _fit(across[members], widest)
        typical = np.median(shapes[..., 0], axis=0)
        longer = np.clip(np.round(2 * typical), steps, longest).astype(int)
        if (longer == steps).all():
            break
        steps = longer
    shapes[..., 0] = np.minimum(shapes[..., 0], _COARSEST * typical)
    return np.sqrt(_pooled(down[:, _LAGS.index(steps[0])], bands) / (4 * _unshared(shapes, steps))), shapes


def _is_oversampled(variograms: np.ndarray) -> bool:
    """Wide grains make a variogram start steeply and then level off. With sloping layers it keeps rising."""
    typical = np.median(variograms, axis=0)
    levels_off = len(typical) == len(_LAGS) and typical[-1] < _LEVEL_RISE * typical[-2]
    return bool(typical[1] > (_PITTED_RISE if levels_off else _SMOOTH_RISE) * typical[0])


def _unshared(shapes: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
    """The variance of a mixed difference over these steps, as a share of what it is for white noise."""
    return np.prod(1 - np.exp(-((steps / shapes[..., 0]) ** shapes[..., 1])), axis=-1)


def _variogram(blocks: np.ndarray, step: int) -> np.ndarray:
    """For each block and lag: the mean square of the difference down that lag, of differences `step` across."""
    across = blocks[..., step:] - blocks[..., :-step]
    lags = [lag for lag in _LAGS if lag < blocks.shape[1]]
    return np.stack([np.square(across[:, lag:] - across[:, :-lag]).mean((1, 2)) for lag in lags], axis=1)


def _fit(variograms: np.ndarray, longest: float) -> tuple[float, float]:
    """The length and the power of the correlation that best explains the typical variogram.

    Speckle's part levels off within a few pixels. Sloping layers and texture add a part that keeps rising.
    """
    noisy = variograms[(variograms > 0).all(axis=1)]
    if not len(noisy):
        return WHITE
    lags = np.array(_LAGS[: variograms.shape[1]])
    measured = np.median(np.log(noisy / noisy[:, :1]), axis=0)
    levelling = 1 - np.exp(-((lags / _LENGTHS[:, None]) ** _POWERS[:, None]))
    misfit = np.log(levelling + _RISES[:, None, None] * lags) - measured
    misfit -= misfit.mean(axis=2, keepdims=True)
    costs = (np.sum(misfit**2, axis=2) + _RISE_COST * np.sqrt(_RISES)[:, None]).min(axis=0)
    best = np.argmin(np.where(longest >= _LENGTHS, costs, np.inf))
    return _LENGTHS[best], _POWERS[best]
