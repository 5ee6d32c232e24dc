"""One mask for a whole series. The speed tells which bright parts are vessels, and the magnitude where they end."""

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.segmentation import watershed

from .phases import phasors

_SURELY_MOVING, _STILL = 0.25, 0.08
"""Shares of the strongest vessels' speed: above the first is a vessel, and below the second is none."""
_ABOVE_NOISE = 2.0
"""A vessel's speed is at least this many times what noise gives five in six still voxels at its magnitude."""
_ABOVE_DRIFT, _SLOWEST_DRIFT, _FASTEST_DRIFT = 3.0, 0.007, 0.08
"""A slower vessel has this many times the speed of five in six still voxels. That speed comes from noise, breathing and
eddy currents, and lies between these shares of the encoding limit."""
_WALL_WINDOW = 5
"""What moves within this window of a vessel is its wall."""
_ALIKE, _MOVING_SHARE = 1.2, 0.3
"""An even region, within this factor in brightness, is all lumen if this share of it surely moves."""
_SPECK = 0.01
"""A part of the mask smaller than this share of the largest is noise."""
_SMALLEST = 9
_MAGNITUDE_SIGMA, _PHASE_SIGMA = 0.6, 0.7
"""Of the Gaussians that calm a single frame's magnitude, and the phase. Wider ones would blur the walls."""
_USUAL, _FIVE_IN_SIX = 75, 84
"""Percentiles: of the strongest vessels' speed, and of the still voxels' noise."""
_LUMEN_WINDOW = 5
"""The lumen's brightness is the greatest within this many voxels."""


def mean_magnitude(magnitude: np.ndarray) -> np.ndarray:
    """As (Z, Y, X), and lightly smoothed, unless there were frames enough to average."""
    return ndimage.gaussian_filter(np.nan_to_num(magnitude).mean(0), _MAGNITUDE_SIGMA / np.sqrt(len(magnitude)))


def find_vessels(
    field: np.ndarray, limits: np.ndarray, magnitude: np.ndarray, tissue: np.ndarray, coherent: np.ndarray
) -> np.ndarray:
    """As (Z, Y, X). `field` should be free of its background."""
    brightness, speed = mean_magnitude(magnitude), _speed(field, limits, np.nan_to_num(magnitude))
    angiogram = brightness * speed * tissue
    if not np.ptp(angiogram):  # nothing moves, or all of it does alike
        return brightness > (threshold_otsu(brightness.ravel()) if np.ptp(brightness) else 0)
    strongest = angiogram > threshold_otsu(angiogram.ravel())
    usual = np.percentile(speed[strongest], _USUAL)
    # Noise in the phase is inverse to the magnitude, so it is even in the angiogram, if enough of that is still.
    slow = tissue & (speed < _SURELY_MOVING * usual)
    noise = np.percentile(angiogram[slow], _FIVE_IN_SIX) if slow.sum() > strongest.sum() else 0.0
    moving = tissue & coherent & (angiogram > _ABOVE_NOISE * noise)
    cores = _without_specks(moving & (speed > _SURELY_MOVING * usual))
    if not cores.any():
        return strongest
    vessels = _lumens(cores, usual, speed, brightness, tissue)
    # The others are told from still tissue and not from the main vessels, so a vein is found beside any artery.
    rest = slow & coherent & ~ndimage.maximum_filter(vessels, _WALL_WINDOW)
    drift = np.percentile(speed[rest], _FIVE_IN_SIX) if rest.any() else 0.0
    # Where the rest, by its signal, is too fast for tissue, there is none: the vessels lie in air.
    if rest.any() and np.average(speed[rest], weights=brightness[rest] ** 2) > _FASTEST_DRIFT * limits.min():
        moving, drift = tissue & coherent, _FASTEST_DRIFT * limits.min() / _ABOVE_DRIFT
    moving &= speed > _ABOVE_DRIFT * max(drift, _SLOWEST_DRIFT * limits.min())
    while (cores := _cores_among(moving & ~ndimage.maximum_filter(vessels, _WALL_WINDOW), speed)).any():
        free = tissue & ~ndimage.maximum_filter(vessels, 3)
        vessels |= _lumens(cores, np.percentile(speed[cores], _USUAL), speed, brightness, free)
        moving &= ~cores
    return vessels


def _cores_among(moving: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """Return where the fastest of the regions that move, and those of a like speed, surely do."""
    regions = _without_specks(moving, _SMALLEST)
    return regions & (speed >= _SURELY_MOVING * np.percentile(speed[regions], _USUAL)) if regions.any() else regions


def _lumens(
    cores: np.ndarray, usual: float, speed: np.ndarray, brightness: np.ndarray, tissue: np.ndarray
) -> np.ndarray:
    """Grow the `cores` of vessels of a `usual` speed out to their walls."""
    # A wall is where the magnitude falls to half of that in the lumen.
    distance, nearest = ndimage.distance_transform_edt(~cores, return_indices=True)
    lumen = ndimage.maximum_filter(ndimage.uniform_filter(brightness * cores, 3), _LUMEN_WINDOW)[*nearest]
    still = (speed < _STILL * usual) & (distance > 2)
    outside = ~tissue | (brightness < lumen / 2)
    outside |= still & ~_backwaters(cores, (brightness * _ALIKE > lumen) & (brightness < _ALIKE * lumen))
    markers = np.where(outside, 1, 2 * (ndimage.minimum_filter(cores, 3)))
    edges = ndimage.gaussian_gradient_magnitude(brightness, 0.5)
    return _without_specks(_filled((watershed(edges, markers) == 2) | (cores & ~outside)))


def follow_walls(vessels: np.ndarray, magnitude: np.ndarray, faintest: float) -> np.ndarray:
    """The mask in each frame, without the rim that is dark in it because the vessel has moved or narrowed."""
    rim = vessels & ~ndimage.minimum_filter(vessels, 3)
    return vessels & ~(rim & (magnitude <= faintest))


def _speed(field: np.ndarray, limits: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """The RMS over the series, from the chord between each phase and zero, which a wrap does not change."""
    squares = np.zeros(field.shape[2:], np.float32)
    for component, limit in zip(field, limits, strict=True):
        signal = ndimage.gaussian_filter(magnitude * phasors(component, limit), _PHASE_SIGMA)
        squares += np.mean((np.float32(limit) * np.sin(np.angle(signal) / 2)) ** 2, 0)
    return np.sqrt(squares)


def _backwaters(cores: np.ndarray, alike: np.ndarray) -> np.ndarray:
    """Slow parts of the vessels, as in an aneurysm: as bright as they are, joined to them, and not as large."""
    labels, _ = ndimage.label(alike)
    moving, sizes = np.bincount(labels.ravel(), cores.ravel()), np.bincount(labels.ravel())
    return ndimage.maximum_filter(alike & (moving > _MOVING_SHARE * sizes)[labels], 3)


def _filled(mask: np.ndarray) -> np.ndarray:
    """With the holes closed that a wrap or a jet's loss of signal leaves, but not the space that a loop encloses."""
    labels, _ = ndimage.label(~mask)
    return mask | (np.bincount(labels.ravel()) < max(_SMALLEST, _SPECK * mask.sum()))[labels]


def _without_specks(mask: np.ndarray, fewest: int = 1) -> np.ndarray:
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return (sizes >= max(min(_SMALLEST, sizes.max()), _SPECK * sizes.max(), fewest))[labels]
