"""How well the linear model explains a stack with a given focus and condenser, whatever the specimen is.

At each frequency the planes' coefficients are a mix of three patterns along z: that of phase, that of absorption, and
a constant for dust on the camera. Their amounts and the noise are Gaussian, with variances that change slowly with the
frequency. The cost is minus the logarithm of the likelihood, at the best variances. Unlike a plain residual, it tells
phase from absorption, and counts against fringes that the model predicts and the images lack.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...numerics.parallel import checkpoint
from .optics import RADII, Microscope
from .thin_rings import ThinRings
from .variances import COST, NOISE, fit_variances

_FALLS = (3.5, 7, 14)
"""Within a band the specimen's power falls as such a power of the frequency: the first for edges, the others for
smooth blobs. Without spare planes, a steeper fall than is allowed for would be put down to the condenser."""
_FEWEST_FOR_DUST = 4
_FAINTEST = 0.05
"""A pattern that the data do not show is given this share of the noise's power."""
_LEAST_SIGNAL, _SIGNIFICANT = 1.2, 4
"""An informative band has this many times the noise's power, and so many standard errors more."""
_ABSORPTION_COST = 0.3
"""Nats. In coherent light any plane could be the focus of some absorbing specimen, so a transparent one is favoured."""
_LEAST_GAIN = 0.1
"""Of the largest at any lower frequency."""
_LEAST_NOISE = 0.01
"""Of the camera's noise as it was measured."""


@dataclass(frozen=True, eq=False)
class Powers:
    """Variances of a coefficient, as tables."""

    white: float
    """The camera's noise, in contrast."""
    noise: np.ndarray
    """All that the linear model does not explain: real light is least steady at low frequencies."""
    phase: np.ndarray
    absorption: np.ndarray
    dust: np.ndarray


@dataclass(frozen=True, eq=False)
class Evidence:
    rings: ThinRings
    covariances: np.ndarray
    z: np.ndarray
    white: float
    """The variance of the camera's noise, as the flattest plane shows it."""
    informative: np.ndarray
    """The bands in which the planes differ by clearly more than noise."""

    @classmethod
    def of(cls, rings: ThinRings, covariances: np.ndarray, z: np.ndarray, white: float) -> Self:
        whole = cls(rings, covariances, z, white, np.ones(len(rings.band_counts), bool))
        chance = np.sqrt(2 / (rings.band_counts * (len(z) - 1)))
        return replace(whole, informative=whole.changing > white * (_LEAST_SIGNAL + _SIGNIFICANT * chance))

    @property
    def has_spare_planes(self) -> bool:
        """Whether there are more planes than patterns, so that what is left over tests the model."""
        return len(self.z) >= _FEWEST_FOR_DUST

    @cached_property
    def plane_powers(self) -> np.ndarray:
        """For each plane and band."""
        return self.rings.band_means(np.diagonal(self.covariances, axis1=1, axis2=2).T)

    @cached_property
    def changing(self) -> np.ndarray:
        """For each band, the variance from plane to plane."""
        planes = len(self.z)
        about_mean = np.trace(self.covariances, axis1=1, axis2=2) - self.covariances.sum((1, 2)) / planes
        return self.rings.band_means(about_mean) / (planes - 1)

    @property
    def count(self) -> int:
        """Of the coefficients in the informative bands."""
        return int(self.rings.band_counts @ self.informative)

    def unexplained(self, powers: Powers) -> np.ndarray:
        """For each informative band, the share that is left of what changes between planes beyond the noise."""
        noise = np.interp(self.rings.band_means(self.rings.radius), RADII, powers.noise)[self.informative]
        return ((noise - self.white) / (self.changing[self.informative] - self.white)).clip(0, 1)

    def unsteadiness(self) -> np.ndarray:
        """A table of the variance that is not smooth along z: what a parabola leaves of four planes in a row."""
        order, left = np.argsort(self.z), []
        for chosen in sliding_window_view(order, _FEWEST_FOR_DUST):
            z = self.z[chosen] - self.z[chosen].mean()
            across = np.linalg.svd(np.vander(z / (np.ptp(z) or 1), 3))[0][:, -1]
            left.append(self.rings.band_means(self.covariances[:, chosen][:, :, chosen] @ across @ across))
        return self.rings.table(np.maximum(np.median(left, 0), self.white))

    def absorbed_share(self, microscope: Microscope, focus: float) -> float:
        """Of the contrast in a typical informative band, the share that is absorption rather than phase."""
        return float(self._absorbed(self._fit(microscope, np.array([focus]))[0]) @ self.shares)

    @property
    def shares(self) -> np.ndarray:
        """Of those coefficients, in each band."""
        return self.rings.band_counts * self.informative / max(self.count, 1)

    @staticmethod
    def _absorbed(fitted: np.ndarray) -> np.ndarray:
        return fitted[..., 1] / (fitted[..., 0] + fitted[..., 1] + fitted[..., NOISE])

    def of_planes(self, chosen: np.ndarray) -> Self:
        return replace(self, covariances=self.covariances[:, chosen][:, :, chosen], z=self.z[chosen])

    def costs(self, microscope: Microscope, foci: np.ndarray) -> np.ndarray:
        """For each focus, in nats per coefficient of the informative bands."""
        fitted = self._fit(microscope, foci)
        return (fitted[..., COST] + _ABSORPTION_COST * self._absorbed(fitted)) @ self.shares

    def powers(self, microscope: Microscope, focus: float) -> Powers:
        rings, fitted = self.rings, self._fit(microscope, np.array([focus]))[0]
        white = min(self.white, float(np.median(fitted[-3:, NOISE])))
        noise = np.maximum(fitted[:, NOISE], white)
        response = microscope.response(rings.radius, self.z - focus)
        by_chance = 2 * noise * np.sqrt(2 / rings.band_counts)

        def variance(power: np.ndarray, pattern: np.ndarray) -> np.ndarray:
            gain = rings.band_means((pattern**2).sum(0))
            # Beyond the pupil nothing is transferred, which says nothing for a large variance.
            gain = np.maximum(gain, np.maximum(_LEAST_GAIN * np.maximum.accumulate(gain), 1e-12))
            return rings.table(np.maximum(power - by_chance, _FAINTEST * noise) / gain)

        phase, absorption, dust = fitted[:, :3].T
        # The fit also uses absorption for the contrast of strong phase, but no plane can show less of it than there is.
        seen = rings.band_means(response.absorption**2)
        absorption = np.minimum(absorption, seen.sum(0) * (self.plane_powers / np.maximum(seen, 1e-12)).min(0))
        return Powers(
            white,
            rings.table(noise),
            variance(phase, response.phase),
            variance(absorption, response.absorption),
            rings.table(dust / len(self.z)),
        )

    def _fit(self, microscope: Microscope, foci: np.ndarray) -> np.ndarray:
        """For each focus and band: the power in each pattern, the variance of the noise, and the cost."""
        checkpoint()
        rings, shape = self.rings, (len(foci), len(self.z), -1)
        response = microscope.response(rings.radius, (self.z - foci[:, None]).ravel(), np.float32)
        patterns = np.empty((len(rings.radius), len(foci), 3, len(self.z)))
        patterns[:, :, 0] = response.phase.reshape(shape).transpose(2, 0, 1)
        patterns[:, :, 1] = response.absorption.reshape(shape).transpose(2, 0, 1)
        patterns[:, :, 2] = self.has_spare_planes
        pulled = (patterns.reshape(len(patterns), -1, len(self.z)) @ self.covariances).reshape(patterns.shape)
        totals = np.trace(self.covariances, axis1=1, axis2=2)
        # With spare planes the fit measures the noise itself, even where the specimen's detail passed for it.
        least = self.white * (_LEAST_NOISE if self.has_spare_planes else 1)
        known = (totals, rings.counts.astype(float), rings.bands, least, self._most_dust(patterns))
        within_band = rings.radius / np.repeat(rings.band_means(rings.radius), np.diff(rings.bands))
        falls = _FALLS[:1] if self.has_spare_planes else _FALLS
        fits = np.array([fit_variances(patterns, pulled, within_band ** (-fall / 2), *known) for fall in falls])
        return np.take_along_axis(fits, fits[..., COST].argmin(0)[None, ..., None], 0)[0]

    def _most_dust(self, patterns: np.ndarray) -> np.ndarray:
        """For each band and focus. Dust is in every plane; and where it looks like absorption, it counts as that."""
        absorption = patterns[:, :, 1]
        unlike = absorption.var(-1) / np.maximum(np.mean(absorption**2, -1), 1e-30) + ~absorption.any(-1)
        return (self.plane_powers.min(0) * self.rings.band_means(unlike.T)).T
