"""Where the specimen of a widefield stack lies, by the detail that is in focus there.

Every plane receives the same light, so the coarse part of the stack cannot say at what depth that comes from: this is
the missing cone. But fine detail shows only where its source is in focus, and a specimen has detail wherever it has
light. So the power of that detail, plane by plane, fills in what is missing without a model of the PSF.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...numerics.arrays import Array, at_least, namespace, size_of, to_numpy
from ...numerics.binning import binned, box_mean, smoothed
from ...numerics.holes import fill_holes
from .camera import noise_variance


@dataclass(frozen=True)
class FocusFinding:
    """These decide how the detail in focus is measured, and what counts as empty. All are empirical."""

    bin_psf_widths: float = 1.3
    """Detail is measured on bins of this side, and of two pixels at least. Larger ones have less noise, and see further
    out of focus."""
    noisy_quantile: float = 0.25
    """So much of the stack is taken to show noise alone. Higher takes a dense specimen's faint detail for noise."""
    noise_doubt: float = 0.05
    """So much of the noise's power may be detail, which keeps the planes of a dim stack from being called empty."""
    column_bins: int = 4
    """Each column so many bins wide votes for the planes that hold its detail."""
    half_vote_over_noise: float = 10.0
    """With so many times the noise's power it has half a vote, and never more than one, so that a few bright points do
    not hide a dim cell. Lower lets the haze vote."""
    empty_over_fullest: float = 0.1
    """A plane is empty with this fraction of the fullest one's votes. Higher cuts off the dim ends of a specimen."""
    sigmas: tuple[float, float, float] = (1.0, 4.0, 4.0)
    """For a map, the votes are pooled over so many planes and columns. Fewer follow an uneven specimen, and noise."""
    least_share: float = 0.03
    """In a map, an empty plane counts as having this fraction of the light. Lower leaves less haze, and is slower to
    find a smooth layer there."""


FOCUS = FocusFinding()


@dataclass(frozen=True, eq=False)
class FocusedDetail:
    """It holds the `votes` for each plane, from 0 to 1, of the columns of a stack that are so many pixels `wide`."""

    votes: Array
    wide: int

    @classmethod
    def of(cls, stack: Array, snr: float | None, psf_width: float, height: int = 1) -> Self:
        """Measure a `stack` in noise units, with `height` planes taken as one. The `psf_width` is in pixels."""
        side, column = max(round(FOCUS.bin_psf_widths * psf_width), 2), (height, FOCUS.column_bins, FOCUS.column_bins)
        coarse = fill_holes(binned(stack, (1, side, side)))
        ridges = coarse - namespace(stack).stack([box_mean(plane, 3, "reflect") for plane in coarse])
        power = binned(ridges, column, squared=True)
        noise = 8 / 9 * noise_variance(binned(coarse, column), snr) / side**2  # the filter takes a ninth away
        # Noise that neighbours share is stronger on bins than the camera's level says.
        ratios = to_numpy((power / noise).ravel()[:: size_of(power) // 2**16 | 1])
        noise *= max(float(np.quantile(ratios, FOCUS.noisy_quantile)), 1)
        detail = power - (1 - FOCUS.noise_doubt) * noise
        fullest = at_least(namespace(stack).max(detail, axis=0), 0)
        return cls(detail / (fullest + FOCUS.half_vote_over_noise * noise.mean()), side * FOCUS.column_bins)

    def by_plane(self) -> Array:
        """Return roughly how bright the specimen is in each plane, from 0 to 1."""
        return _brightness(self.votes.mean((1, 2)))

    def by_column(self) -> Array:
        """Return roughly how bright the specimen is along each column, from a little to 1."""
        return at_least(_brightness(smoothed(self.votes, FOCUS.sigmas)), FOCUS.least_share)


def _brightness(votes: Array) -> Array:
    """Return the amplitude of the detail that these `votes` stand for. Without any, all planes are alike."""
    xp, votes = namespace(votes), at_least(votes, 1e-9)
    return at_least(votes / xp.max(votes, axis=0) - FOCUS.empty_over_fullest, 0) ** 0.5
