"""This module finds one mask for a whole series.

The speed tells which bright parts are vessels, and the magnitude where they end.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.segmentation import watershed

from .phases import phasors


@dataclass(frozen=True)
class VesselDetection:
    """These tell vessels from still tissue. All values are empirical."""

    min_core_speed_fraction: float = 0.25
    """Above this share of the strongest vessels' speed is a vessel."""
    max_still_speed_fraction: float = 0.08
    """Below this share of it is none."""
    speed_percentile: int = 75
    """This percentile of the strongest vessels' speeds stands for their speed."""
    noise_percentile: int = 84
    """This percentile of the still voxels, five in six, stands for their noise and their drift."""
    min_ratio_to_noise: float = 2.0
    """A vessel's speed is at least this many times what noise gives still voxels at its magnitude."""
    min_ratio_to_drift: float = 3.0
    """A slower vessel has this many times the drift of still voxels, which comes from noise, breathing and eddy
    currents."""
    min_drift_venc: float = 0.007
    """The drift is at least this share of the encoding limit."""
    max_drift_venc: float = 0.08
    """What drifts by more than this share of the limit is no tissue."""
    wall_window_voxels: int = 5
    """What moves within this window of a vessel is its wall."""
    lumen_window_voxels: int = 5
    """The lumen's brightness is the greatest within this window."""
    max_lumen_brightness_ratio: float = 1.2
    """A region within this factor of the lumen's brightness is even."""
    min_moving_fraction: float = 0.3
    """An even region is all lumen if this share of it surely moves."""
    speck_fraction: float = 0.01
    """A part of the mask smaller than this share of the largest is noise."""
    speck_voxels: int = 9
    """So is a part, or a hole, of fewer voxels than this."""
    magnitude_sigma_voxels: float = 0.6
    """This Gaussian calms a single frame's magnitude. A wider one would blur the walls."""
    phase_sigma_voxels: float = 0.7
    """This one calms the phase, at the same cost."""


_DETECTION = VesselDetection()


def mean_magnitude(magnitude: np.ndarray) -> np.ndarray:
    """Return the mean over time as (Z, Y, X), lightly smoothed unless there were frames enough to average."""
    return ndimage.gaussian_filter(
        np.nan_to_num(magnitude).mean(0), _DETECTION.magnitude_sigma_voxels / np.sqrt(len(magnitude))
    )


def find_vessels(
    field: np.ndarray, limits: np.ndarray, magnitude: np.ndarray, tissue: np.ndarray, coherent: np.ndarray
) -> np.ndarray:
    """Return the mask of the vessels as (Z, Y, X). `field` should be free of its background."""
    brightness, speed = mean_magnitude(magnitude), _speed(field, limits, np.nan_to_num(magnitude))
    angiogram = brightness * speed * tissue
    if not np.ptp(angiogram):  # nothing moves, or all of it does alike
        return brightness > (threshold_otsu(brightness.ravel()) if np.ptp(brightness) else 0)
    strongest = angiogram > threshold_otsu(angiogram.ravel())
    usual = np.percentile(speed[strongest], _DETECTION.speed_percentile)
    # Noise in the phase is inverse to the magnitude, so it is even in the angiogram, if enough of that is still.
    slow = tissue & (speed < _DETECTION.min_core_speed_fraction * usual)
    noise = np.percentile(angiogram[slow], _DETECTION.noise_percentile) if slow.sum() > strongest.sum() else 0.0
    moving = tissue & coherent & (angiogram > _DETECTION.min_ratio_to_noise * noise)
    cores = _without_specks(moving & (speed > _DETECTION.min_core_speed_fraction * usual))
    if not cores.any():
        return strongest
    vessels = _lumens(cores, usual, speed, brightness, tissue)
    # The others are told from still tissue and not from the main vessels, so a vein is found beside any artery.
    rest = slow & coherent & ~ndimage.maximum_filter(vessels, _DETECTION.wall_window_voxels)
    drift = np.percentile(speed[rest], _DETECTION.noise_percentile) if rest.any() else 0.0
    # Where the rest, by its signal, is too fast for tissue, there is none: the vessels lie in air.
    if rest.any() and np.average(speed[rest], weights=brightness[rest] ** 2) > _DETECTION.max_drift_venc * limits.min():
        moving, drift = tissue & coherent, _DETECTION.max_drift_venc * limits.min() / _DETECTION.min_ratio_to_drift
    moving &= speed > _DETECTION.min_ratio_to_drift * max(drift, _DETECTION.min_drift_venc * limits.min())
    while (
        cores := _cores_among(moving & ~ndimage.maximum_filter(vessels, _DETECTION.wall_window_voxels), speed)
    ).any():
        free = tissue & ~ndimage.maximum_filter(vessels, 3)
        vessels |= _lumens(cores, np.percentile(speed[cores], _DETECTION.speed_percentile), speed, brightness, free)
        moving &= ~cores
    return vessels


def _cores_among(moving: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """Return where the fastest of the regions that move, and those of a like speed, surely do."""
    regions = _without_specks(moving, _DETECTION.speck_voxels)
    return (
        regions
        & (speed >= _DETECTION.min_core_speed_fraction * np.percentile(speed[regions], _DETECTION.speed_percentile))
        if regions.any()
        else regions
    )


def _lumens(
    cores: np.ndarray, usual: float, speed: np.ndarray, brightness: np.ndarray, tissue: np.ndarray
) -> np.ndarray:
    """Grow the `cores` of vessels of a `usual` speed out to their walls."""
    # A wall is where the magnitude falls to half of that in the lumen.
    distance, nearest = ndimage.distance_transform_edt(~cores, return_indices=True)
    lumen = ndimage.maximum_filter(ndimage.uniform_filter(brightness * cores, 3), _DETECTION.lumen_window_voxels)[
        *nearest
    ]
    still = (speed < _DETECTION.max_still_speed_fraction * usual) & (distance > 2)
    outside = ~tissue | (brightness < lumen / 2)
    outside |= still & ~_backwaters(
        cores,
        (brightness * _DETECTION.max_lumen_brightness_ratio > lumen)
        & (brightness < _DETECTION.max_lumen_brightness_ratio * lumen),
    )
    markers = np.where(outside, 1, 2 * (ndimage.minimum_filter(cores, 3)))
    edges = ndimage.gaussian_gradient_magnitude(brightness, 0.5)
    return _without_specks(_filled((watershed(edges, markers) == 2) | (cores & ~outside)))


def follow_walls(vessels: np.ndarray, magnitude: np.ndarray, faintest: float) -> np.ndarray:
    """Return the mask in each frame, without the rim that is dark in it because the vessel has moved or narrowed."""
    rim = vessels & ~ndimage.minimum_filter(vessels, 3)
    return vessels & ~(rim & (magnitude <= faintest))


def _speed(field: np.ndarray, limits: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """Return the RMS speed over the series, from the chord between each phase and zero, which no wrap changes."""
    squares = np.zeros(field.shape[2:], np.float32)
    for component, limit in zip(field, limits, strict=True):
        signal = ndimage.gaussian_filter(magnitude * phasors(component, limit), _DETECTION.phase_sigma_voxels)
        squares += np.mean((np.float32(limit) * np.sin(np.angle(signal) / 2)) ** 2, 0)
    return np.sqrt(squares)


def _backwaters(cores: np.ndarray, alike: np.ndarray) -> np.ndarray:
    """Return slow parts of the vessels, as in an aneurysm: as bright as they are, joined to them, and not as large."""
    labels, _ = ndimage.label(alike)
    moving, sizes = np.bincount(labels.ravel(), cores.ravel()), np.bincount(labels.ravel())
    return ndimage.maximum_filter(alike & (moving > _DETECTION.min_moving_fraction * sizes)[labels], 3)


def _filled(mask: np.ndarray) -> np.ndarray:
    """Close the holes that a wrap or a jet's loss of signal leaves, but not the space that a loop encloses."""
    labels, _ = ndimage.label(~mask)
    return (
        mask
        | (np.bincount(labels.ravel()) < max(_DETECTION.speck_voxels, _DETECTION.speck_fraction * mask.sum()))[labels]
    )


def _without_specks(mask: np.ndarray, fewest: int = 1) -> np.ndarray:
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return (sizes >= max(min(_DETECTION.speck_voxels, sizes.max()), _DETECTION.speck_fraction * sizes.max(), fewest))[
        labels
    ]
