"""Which planes of a widefield stack hold the specimen.

Every plane receives the same light, but fine detail shows only where its source is in focus. So the power of that
detail, plane by plane, says where the specimen lies without a model of the PSF.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...numerics.binning import binned
from ...numerics.holes import fill_holes
from .camera import Camera, noise_variance


@dataclass(frozen=True)
class LayerFinding:
    """These decide how the detail in focus is measured, and when a plane is empty. All are empirical."""

    bin_psf_widths: float = 1.3
    """Detail is measured on bins of this side, and of two pixels at least. Larger ones have less noise, and see further
    out of focus."""
    noise_doubt: float = 0.05
    """So much of the noise's power may be detail, which keeps the planes of a dim stack from being called empty."""
    column_bins: int = 4
    """Each column so many bins wide votes for the planes that hold its detail."""
    half_vote_over_noise: float = 10.0
    """With so many times the noise's power it has half a vote, and never more than one, so that a few bright points do
    not hide a dim cell. Lower lets the haze vote."""
    empty_over_fullest: float = 0.1
    """A plane is empty with this fraction of the fullest one's votes. Higher cuts off the dim ends of a specimen."""


LAYERS = LayerFinding()


def specimen_layers(stack: np.ndarray, camera: Camera, height: int, psf_width: float) -> np.ndarray:
    """Return roughly how much of the specimen each layer of `height` planes holds, from 0 to 1.

    The `psf_width` is in pixels.
    """
    side = max(round(LAYERS.bin_psf_widths * psf_width), 2)
    coarse = fill_holes(binned(stack, (1, side, side)))
    ridges = (coarse - ndimage.uniform_filter(coarse, (1, 3, 3))) / camera.level
    noise = 8 / 9 * noise_variance(camera.scaled(coarse), camera.snr) / side**2  # the filter takes a ninth away
    detail = binned(ridges**2 - (1 - LAYERS.noise_doubt) * noise, (height, LAYERS.column_bins, LAYERS.column_bins))
    votes = (detail / (detail.max(0).clip(0) + LAYERS.half_vote_over_noise * np.mean(noise))).mean((1, 2))
    return (votes / votes.max() - LAYERS.empty_over_fullest).clip(0) if votes.max() > 0 else np.ones(len(votes))
