"""This module computes quality figures that need no reference, only regions of the image. Regions are boolean masks.

Pixels that are not finite are left out, and a figure that the regions do not define is NaN. CNR and SNR follow
Kopriva, Shi and Chen, J. Biomed. Opt. 21, 076008 (2016), section 2.3. Contrast and sharpness are our own definitions.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from ..numerics.holes import fill_holes

_EDGE_SCALE = 3.0


@dataclass(frozen=True, eq=False)
class Regions:
    """These masks say where an image's figures are measured."""

    signal: np.ndarray
    """This is an even part of the specimen."""
    background: np.ndarray
    edges: np.ndarray


def cnr(image: np.ndarray, signal: np.ndarray) -> float:
    """Return the mean over the standard deviation in an even region: the inverse of the speckle's contrast."""
    mean, deviation = _moments(image, signal)
    return _ratio(mean, deviation)


def snr(image: np.ndarray, background: np.ndarray) -> float:
    """Return the image's peak over the standard deviation of the background, in dB, on the scale that the image has."""
    peak = float(np.max(image, where=np.isfinite(image), initial=0))
    ratio = _ratio(peak, _moments(image, background)[1])
    return 20 * math.log10(ratio) if ratio > 0 else math.nan


def contrast(image: np.ndarray, signal: np.ndarray, background: np.ndarray) -> float:
    """Return Michelson's contrast between the means of two regions. Removing noise should leave it unchanged."""
    bright, dark = _moments(image, signal)[0], _moments(image, background)[0]
    return _ratio(bright - dark, abs(bright) + abs(dark))


def grain(image: np.ndarray, background: np.ndarray) -> float:
    """Return the deviation of the fine detail in an even region."""
    values = _filled(image)
    return _moments(values - ndimage.gaussian_filter(values, _EDGE_SCALE), background)[1]


def sharpness(image: np.ndarray, edges: np.ndarray) -> float:
    """Return the mean slope across the edges, in the image's units per pixel.

    Slopes are signed, along the direction in which a smoothed copy rises, so that noise does not pass for detail.
    """
    values = _filled(image)
    axes = [axis for axis, size in enumerate(values.shape) if size > 1]
    smooth = ndimage.gaussian_filter(values, _EDGE_SCALE)
    along, length = np.zeros_like(values), np.zeros_like(values)
    for axis in axes:
        rise = np.gradient(smooth, axis=axis)
        along += rise * np.gradient(values, axis=axis)
        length += rise**2
    slope = np.divide(along, np.sqrt(length), out=np.zeros_like(along), where=length > 0)
    return _moments(slope, edges & np.isfinite(image))[0]


def find_regions(image: np.ndarray) -> Regions:
    """Return regions for a user who has drawn none. Find them once, and measure every image to be compared in them.

    The signal and the background are the even parts of one bright and one dark band of levels. The edges are the
    steepest hundredth of the image.
    """
    smooth = ndimage.gaussian_filter(_filled(image), _EDGE_SCALE)
    slope = ndimage.gaussian_gradient_magnitude(smooth, 1)
    # A constant margin has no noise to measure.
    valid = np.isfinite(image) & (slope > 1e-6 * slope.max())
    if not valid.any():
        return Regions(valid, valid, valid)
    bright = smooth > threshold_otsu(smooth[valid])

    def even_band(part: np.ndarray) -> np.ndarray:
        if not part.any():
            return part
        flat = part & (slope <= np.median(slope[part]))
        low, high = np.quantile(smooth[flat], (0.3, 0.7))
        return flat & (smooth >= low) & (smooth <= high)

    edges = valid & (slope >= np.quantile(slope[valid], 0.99))
    return Regions(even_band(valid & bright), even_band(valid & ~bright), edges)


def region_figures(image: np.ndarray, regions: Regions) -> dict[str, float]:
    """Return all four figures, by the names that users see."""
    return {
        "CNR": cnr(image, regions.signal),
        "SNR (dB)": snr(image, regions.background),
        "Contrast": contrast(image, regions.signal, regions.background),
        "Sharpness": sharpness(image, regions.edges),
    }


def _moments(image: np.ndarray, region: np.ndarray) -> tuple[float, float]:
    if region.shape != image.shape:
        raise ValueError(f"A region must have the image's shape {image.shape}, not {region.shape}.")
    values = image[region.astype(bool) & np.isfinite(image)].astype(np.float64)
    return (float(values.mean()), float(values.std())) if values.size else (math.nan, math.nan)


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator > 0 else math.nan


def _filled(image: np.ndarray) -> np.ndarray:
    return fill_holes(np.where(np.isfinite(image), image, np.nan).astype(np.float32))
