"""The marginal likelihood says how well a focus and a condenser explain a stack, whatever the specimen is.

At each frequency the planes' coefficients are a mix of three patterns along z: that of phase, that of absorption, and a
constant for dust on the camera. Their amounts and the noise are Gaussian, with variances that change slowly with the
frequency and are found by MacKay's fixed-point updates. The cost is minus the logarithm of the likelihood, at the best
variances. Unlike a plain residual, it tells phase from absorption, and counts against fringes that the model predicts
and the images lack.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...numerics.arrays import Array, beside, to_numpy
from ...numerics.clustering import merge_small
from ...numerics.jit import inline, kernel
from ...numerics.parallel import checkpoint
from .optics import RADII, PhaseMicroscope, RadialLookup

_FEWEST_FOR_DUST = 4
"""This is one plane more than there are patterns."""
NOISE = 3
"""A fit's last axis holds the powers of the three patterns, and then the noise's variance at this index."""
COST = 4
"""The cost comes last, at this index."""
_MACKAY_ROUNDS = 6
"""The variances are updated this many times. More come closer to the optimum, and slow every fit. Empirical."""
_WIDEST_RATIO = 1e6
"""A pattern's power is at most this many times the noise's, which keeps the 3×3 systems well conditioned."""


@dataclass(frozen=True)
class LikelihoodParameters:
    """Sets how a spectrum is sampled, and what is assumed of the specimen's. All values are empirical."""

    ring_count: int = 112
    """A spectrum is sampled on this many rings. More follow finer fringes, and slow every fit."""
    max_samples_per_ring: int = 32
    """A ring takes up to this many coefficients by rows, and as many by columns. More give a steadier covariance,
    from a thicker ring."""
    min_samples_per_ring: int = 4
    """A ring with fewer is merged with the next, which steadies it and blurs its frequency."""
    fully_sampled_steps: int = 6
    """Within this many steps of the origin, where coefficients are few, every one is taken. More lets in more of the
    frame's edges."""
    band_log_width: float = 0.35
    """A band, which shares its variances, spans this much of the natural logarithm of frequency. It must hold the first
    whole fringe of a transfer function; wider follows the specimen's spectrum less well."""
    power_law_exponents: tuple[float, ...] = (3.5, 7, 14)
    """Within a band the specimen's power falls as such a power of the frequency: the first for edges, the others for
    smooth blobs. Without spare planes, a steeper fall than is allowed for would be put down to the condenser; each one
    costs another fit."""
    min_power_over_noise: float = 1.2
    """An informative band has this many times the noise's power. Lower uses fainter detail, and may take noise for a
    specimen."""
    min_standard_errors: float = 4
    """An informative band exceeds that by this many standard errors, with the same trade-off in small bands."""
    absorption_cost_nats: float = 0.3
    """In coherent light any plane could be the focus of some absorbing specimen, so a transparent one is favoured by
    this much. More misplaces the focus of a stained one."""
    strong_contrast: float = 0.3
    """If the specimen gathers less contrast, all planes are taken to be linear. Lower checks more, which takes time."""
    lens_contrast: float = 0.6
    """A specimen that gathers more contrast counts as a lens. Lower exempts more stacks from checks of the model."""
    min_pattern_power: float = 0.05
    """A pattern that the data do not show is given this share of the noise's power. More keeps faint detail, and noise
    with it."""
    min_relative_gain: float = 0.1
    """A band's transfer counts as at least this share of the largest at any lower frequency. Less restores more near
    the cut-off, and amplifies noise there."""
    min_share_of_measured_noise: float = 0.01
    """With spare planes, the fitted noise may fall to this share of the measured variance, which fine detail of the
    specimen inflates. Lower keeps more of that detail in the phase, and may keep noise too."""


LIKELIHOOD = LikelihoodParameters()


class RingSample:
    """Samples a spectrum on rings too thin for a transfer function to change across them, and groups them in bands."""

    def __init__(self, lookup: RadialLookup, highest: float) -> None:
        down, across = (np.abs(line.ravel()) for line in (lookup.down, lookup.across))
        first, spacing = sorted((float(down[1]), float(across[1])))
        last = max(highest, 4 * spacing)
        targets = np.linspace(np.sqrt(first), np.sqrt(last), LIKELIHOOD.ring_count) ** 2
        # The axes are left out, except near the origin: they carry the frame's edges, and a camera's stripes.
        by_rows, by_columns = _nearest_to_rings(targets, down, across), _nearest_to_rings(targets, across, down)[::-1]
        on_rings = np.concatenate([by_rows, by_columns], 1).T @ (len(across), 1)
        lowest = np.argwhere(
            lookup.radius[: LIKELIHOOD.fully_sampled_steps, : LIKELIHOOD.fully_sampled_steps]
            <= LIKELIHOOD.fully_sampled_steps * spacing
        )[1:] @ (len(across), 1)
        index = np.union1d(on_rings, lowest)
        radius = lookup.radius.ravel()[index]
        self.index, radius = index[np.argsort(radius, kind="stable")], np.sort(radius).astype(float)
        nearest = np.searchsorted((targets[1:] + targets[:-1]) / 2, radius)
        self.starts = merge_small(
            np.flatnonzero(np.diff(nearest, prepend=-1)), len(radius), LIKELIHOOD.min_samples_per_ring
        )
        self.counts = np.diff(self.starts, append=len(radius))
        self.radius = np.sqrt(np.add.reduceat(radius**2, self.starts) / self.counts)
        band_numbers = np.floor(np.log(self.radius[-1] / self.radius) / LIKELIHOOD.band_log_width)
        first_rings = merge_small(np.flatnonzero(np.diff(band_numbers, prepend=-1)), len(band_numbers), 2)
        self.bands = np.append(first_rings, len(band_numbers))
        self.band_counts = np.add.reduceat(self.counts, self.bands[:-1])

    def band_means(self, ring_values: np.ndarray) -> np.ndarray:
        """Return the mean in each band of values given for each ring, weighted by the rings' sizes."""
        return np.add.reduceat(ring_values * self.counts, self.bands[:-1], -1) / self.band_counts

    def band_powers(self, spectra: Array) -> np.ndarray:
        """Return the mean square in each band, over all the planes."""
        power = np.mean(np.abs(self._sampled(spectra)) ** 2, 0, float)
        return np.add.reduceat(power, self.starts[self.bands[:-1]]) / self.band_counts

    def table(self, band_values: np.ndarray) -> np.ndarray:
        """Interpolate a positive value for each band to a table, on logarithmic axes."""
        centres, logs = self.band_means(np.log(self.radius)), np.log(np.maximum(band_values, 1e-30))
        return np.exp(np.interp(np.log(np.maximum(RADII, 1e-12)), centres, logs))

    def covariances(self, spectra: Array) -> np.ndarray:
        """Return the covariance between the planes, for each ring."""
        values = self._sampled(spectra)
        values = values.astype(np.result_type(values, float))
        return np.array([(ring @ ring.conj().T).real / ring.shape[1] for ring in np.split(values, self.starts[1:], 1)])

    def _sampled(self, spectra: Array) -> np.ndarray:
        return to_numpy(spectra.reshape(len(spectra), -1)[:, beside(self.index, spectra)])


def _nearest_to_rings(radii: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Return the rows and columns of some samples of each ring: in each row the nearest, and of those the best."""
    rows, spacing = np.arange(1, len(down)), across[1]
    exact = np.sqrt(np.maximum(radii[:, None] ** 2 - down[rows] ** 2, 0))
    columns = np.clip(np.round(exact / spacing), 1, len(across) - 1).astype(int)
    error = np.abs(np.hypot(down[rows], across[columns]) - radii[:, None])
    order = np.argsort(error, axis=1, kind="stable")[:, : LIKELIHOOD.max_samples_per_ring]
    near = np.take_along_axis(error, order, 1) <= spacing / 2
    return np.stack([rows[order][near], np.take_along_axis(columns, order, 1)[near]])


@dataclass(frozen=True, eq=False)
class StackVariances:
    """Holds the variances of a spectral coefficient, as tables: the power spectra of a Wiener filter."""

    white: float
    """This is the variance of the camera's noise, in contrast."""
    noise: np.ndarray
    """This covers all that the linear model does not explain: real light is least steady at low frequencies."""
    phase: np.ndarray
    absorption: np.ndarray
    dust: np.ndarray


@dataclass(frozen=True, eq=False)
class StackEvidence:
    """Holds the covariances between a stack's planes, from which the likelihood of any optics follows."""

    rings: RingSample
    covariances: np.ndarray
    z: np.ndarray
    white: float
    """This is the variance of the camera's noise, as the flattest plane shows it."""
    peaks: np.ndarray
    """This is the contrast of each plane's brightest part."""
    informative: np.ndarray
    """This marks the bands in which the planes differ by clearly more than noise."""
    size_exponent: float = 1
    """Each of those bands counts as this power of its number of coefficients."""

    @classmethod
    def of(cls, rings: RingSample, covariances: np.ndarray, z: np.ndarray, white: float, peaks: np.ndarray) -> Self:
        whole = cls(rings, covariances, z, white, peaks, np.ones(len(rings.band_counts), bool))
        chance = np.sqrt(2 / (rings.band_counts * (len(z) - 1)))
        return replace(
            whole,
            informative=whole.changing
            > white * (LIKELIHOOD.min_power_over_noise + LIKELIHOOD.min_standard_errors * chance),
        )

    @property
    def has_spare_planes(self) -> bool:
        """Return whether there are more planes than patterns, so that what is left over tests the model."""
        return len(self.z) >= _FEWEST_FOR_DUST

    @property
    def gathered(self) -> np.ndarray:
        """Return the contrast that the specimen has focused onto some part of each plane. A weak one gives nearly 0."""
        return self.peaks - self.peaks.min()

    @property
    def is_strong(self) -> bool:
        """Return whether the specimen gathers so much light that the linear model needs checking."""
        return bool(self.gathered.max() >= LIKELIHOOD.strong_contrast)

    @property
    def is_lens(self) -> bool:
        """Return whether the specimen focuses so much light that the linear model fails in the farthest planes."""
        return bool(self.gathered.max() > LIKELIHOOD.lens_contrast)

    @cached_property
    def plane_powers(self) -> np.ndarray:
        """Return the mean square of each plane in each band."""
        return self.rings.band_means(np.diagonal(self.covariances, axis1=1, axis2=2).T)

    @cached_property
    def changing(self) -> np.ndarray:
        """Return the variance from plane to plane in each band."""
        planes = len(self.z)
        about_mean = np.trace(self.covariances, axis1=1, axis2=2) - self.covariances.sum((1, 2)) / planes
        return self.rings.band_means(about_mean) / (planes - 1)

    @property
    def count(self) -> int:
        """Return the number of coefficients in the informative bands."""
        return int(self.rings.band_counts @ self.informative)

    @property
    def finest_detail(self) -> float:
        """Return the frequency at which the last informative band ends."""
        last_band = np.flatnonzero(self.informative).max(initial=0)
        return float(self.rings.radius[self.rings.bands[last_band + 1] - 1])

    def unexplained(self, powers: StackVariances) -> np.ndarray:
        """Return, for each informative band, the unexplained share of what changes between planes beyond the noise."""
        noise = np.interp(self.rings.band_means(self.rings.radius), RADII, powers.noise)[self.informative]
        return ((noise - self.white) / (self.changing[self.informative] - self.white)).clip(0, 1)

    def unsteady_variance(self) -> np.ndarray:
        """Return a table of the variance that is not smooth along z: what a parabola leaves of four planes in a row."""
        order, left = np.argsort(self.z), []
        for chosen in sliding_window_view(order, _FEWEST_FOR_DUST):
            z = self.z[chosen] - self.z[chosen].mean()
            across = np.linalg.svd(np.vander(z / (np.ptp(z) or 1), 3))[0][:, -1]
            left.append(self.rings.band_means(self.covariances[:, chosen][:, :, chosen] @ across @ across))
        return self.rings.table(np.maximum(np.median(left, 0), self.white))

    def absorbed_share(self, microscope: PhaseMicroscope, focus: float) -> float:
        """Return the share of the contrast in a typical informative band that is absorption rather than phase."""
        return float(self._absorbed(self._fit(microscope, np.array([focus]))[0]) @ self.shares)

    def steady_share(self, microscope: PhaseMicroscope, focus: float) -> float:
        """Return the share that is absorption or dust, which is all that the plane in focus would show."""
        phase, absorption, dust, noise = self._fit(microscope, np.array([focus]))[0, :, :COST].T
        return float((absorption + dust) / (phase + absorption + dust + noise) @ self.shares)

    @property
    def shares(self) -> np.ndarray:
        """Return each band's share in a mean over the informative ones."""
        weights = self.rings.band_counts**self.size_exponent * self.informative
        return weights / max(weights.sum(), 1)

    @staticmethod
    def _absorbed(fitted: np.ndarray) -> np.ndarray:
        return fitted[..., 1] / (fitted[..., 0] + fitted[..., 1] + fitted[..., NOISE])

    def of_planes(self, chosen: np.ndarray) -> Self:
        """Return the evidence of the `chosen` planes alone."""
        return replace(
            self, covariances=self.covariances[:, chosen][:, :, chosen], z=self.z[chosen], peaks=self.peaks[chosen]
        )

    def costs(self, microscope: PhaseMicroscope, foci: np.ndarray) -> np.ndarray:
        """Return the cost of each focus, in nats per coefficient of the informative bands."""
        fitted = self._fit(microscope, foci)
        return (fitted[..., COST] + LIKELIHOOD.absorption_cost_nats * self._absorbed(fitted)) @ self.shares

    def powers(self, microscope: PhaseMicroscope, focus: float) -> StackVariances:
        """Return the most likely variances of noise, phase, absorption and dust, given these optics."""
        rings, fitted = self.rings, self._fit(microscope, np.array([focus]))[0]
        white = min(self.white, float(np.median(fitted[-3:, NOISE])))
        noise = np.maximum(fitted[:, NOISE], white)
        response = microscope.response(rings.radius, self.z - focus)
        by_chance = 2 * noise * np.sqrt(2 / rings.band_counts)

        def variance(power: np.ndarray, pattern: np.ndarray) -> np.ndarray:
            gain = rings.band_means((pattern**2).sum(0))
            # Beyond the pupil nothing is transferred, which says nothing for a large variance.
            gain = np.maximum(gain, np.maximum(LIKELIHOOD.min_relative_gain * np.maximum.accumulate(gain), 1e-12))
            return rings.table(np.maximum(power - by_chance, LIKELIHOOD.min_pattern_power * noise) / gain)

        phase, absorption, dust = fitted[:, :3].T
        # The fit also uses absorption for the contrast of strong phase, but no plane can show less of it than there is.
        seen = rings.band_means(response.absorption**2)
        absorption = np.minimum(absorption, seen.sum(0) * (self.plane_powers / np.maximum(seen, 1e-12)).min(0))
        return StackVariances(
            white,
            rings.table(noise),
            variance(phase, response.phase),
            variance(absorption, response.absorption),
            rings.table(dust / len(self.z)),
        )

    def _fit(self, microscope: PhaseMicroscope, foci: np.ndarray) -> np.ndarray:
        """Return, for each focus and band, the power in each pattern, the variance of the noise, and the cost."""
        checkpoint()
        rings, shape = self.rings, (len(foci), len(self.z), -1)
        response = microscope.response(rings.radius, (self.z - foci[:, None]).ravel(), np.float32)
        patterns = np.empty((len(rings.radius), len(foci), 3, len(self.z)))
        patterns[:, :, 0] = response.phase.reshape(shape).transpose(2, 0, 1)
        patterns[:, :, 1] = response.absorption.reshape(shape).transpose(2, 0, 1)
        patterns[:, :, 2] = self.has_spare_planes
        products = (patterns.reshape(len(patterns), -1, len(self.z)) @ self.covariances).reshape(patterns.shape)
        totals = np.trace(self.covariances, axis1=1, axis2=2)
        # With spare planes the fit measures the noise itself, even where the specimen's detail passed for it.
        least = self.white * (LIKELIHOOD.min_share_of_measured_noise if self.has_spare_planes else 1)
        known = (
            totals,
            rings.counts.astype(float),
            rings.bands,
            least,
            self._most_dust(response.absorption.reshape(shape)),
        )
        within_band = rings.radius / np.repeat(rings.band_means(rings.radius), np.diff(rings.bands))
        falls = LIKELIHOOD.power_law_exponents[:1] if self.has_spare_planes else LIKELIHOOD.power_law_exponents
        fits = np.array([fit_variances(patterns, products, within_band ** (-fall / 2), *known) for fall in falls])
        return np.take_along_axis(fits, fits[..., COST].argmin(0)[None, ..., None], 0)[0]

    def _most_dust(self, absorption: np.ndarray) -> np.ndarray:
        """Return the largest variance that dust can have, for each band and each focus of the `absorption` pattern.

        Dust is in every plane; and where it looks like absorption, it counts as that.
        """
        total, power = absorption.sum(1, float), np.einsum("fjr,fjr->fr", absorption, absorption, dtype=float)
        unlike = (1 - total**2 / np.maximum(len(self.z) * power, 1e-300)).clip(0)
        return (self.plane_powers.min(0) * self.rings.band_means(unlike)).T


@kernel
def fit_variances(
    patterns: np.ndarray,
    products: np.ndarray,
    fall: np.ndarray,
    totals: np.ndarray,
    counts: np.ndarray,
    bands: np.ndarray,
    least: float,
    most_dust: np.ndarray,
) -> np.ndarray:
    """Return, for each focus and band, the most likely power of each pattern, the `NOISE` variance and the `COST`.

    `patterns` has the axes ring, focus, pattern and plane, and `products` is its product with the rings' covariances,
    whose traces are `totals`. Within a band, the amounts of the first two patterns are in proportion to `fall`. The
    noise's variance is at `least` this, and that of the third pattern's amount at most `most_dust`.
    """
    rings, foci, _, planes = patterns.shape
    fitted, gain = np.empty((foci, len(bands) - 1, COST + 1)), np.empty(3)
    gram, seen = np.empty((rings, 3, 3)), np.empty((rings, 3, 3))
    inverse, ratio, energy, determined = np.empty((3, 3)), np.empty(3), np.empty(3), np.empty(3)
    for focus in range(foci):
        for ring in range(rings):
            for a in range(3):
                for b in range(3):
                    own = other = 0.0
                    for j in range(planes):
                        own += patterns[ring, focus, a, j] * patterns[ring, focus, b, j]
                        other += patterns[ring, focus, a, j] * products[ring, focus, b, j]
                    scale = (fall[ring] if a < 2 else 1.0) * (fall[ring] if b < 2 else 1.0)
                    gram[ring, a, b], seen[ring, a, b] = scale * own, scale * other
        for band in range(len(bands) - 1):
            first, last = bands[band], bands[band + 1]
            count = total = 0.0
            for ring in range(first, last):
                count += counts[ring]
                total += counts[ring] * totals[ring]
            for a in range(3):
                gain[a] = 1e-30
                for ring in range(first, last):
                    gain[a] += counts[ring] * gram[ring, a, a]
                ratio[a] = min(total / (least * count), _WIDEST_RATIO) * count / gain[a] + 1e-30
            noise = total / (count * planes) + least
            for _ in range(_MACKAY_ROUNDS):
                ratio[2] = min(ratio[2], most_dust[band, focus] / noise + 1e-30)
                left = log_volume = 0.0
                energy[:], determined[:] = 0.0, 0.0
                for ring in range(first, last):
                    log_volume += counts[ring] * np.log(_invert(gram[ring], ratio, inverse))
                    left += counts[ring] * totals[ring]
                    for a in range(3):
                        determined[a] += counts[ring] * max(1 - inverse[a, a] / ratio[a], 1e-12)
                        for b in range(3):
                            left -= counts[ring] * inverse[a, b] * seen[ring, a, b]
                            for c in range(3):
                                energy[a] += counts[ring] * inverse[a, b] * seen[ring, b, c] * inverse[a, c]
                noise = max(left / (count * planes), least)
                fitted[focus, band, NOISE] = noise
                fitted[focus, band, COST] = (planes * np.log(noise) + (log_volume + left / noise) / count) / 2
                for a in range(3):
                    ratio[a] = max(energy[a] / (noise * determined[a]), 1e-30)
                    ratio[a] = min(ratio[a], _WIDEST_RATIO * count / gain[a])
                    fitted[focus, band, a] = ratio[a] * noise * gain[a] / count
            fitted[focus, band, 2] = min(fitted[focus, band, 2], planes * most_dust[band, focus])
    return fitted


@inline
def _invert(gram: np.ndarray, ratio: np.ndarray, out: np.ndarray) -> float:
    """Put (gram + 1/ratio)⁻¹ in `out`, and return the determinant of 1 + ratio·gram."""
    a, b, c = gram[0, 0] + 1 / ratio[0], gram[1, 1] + 1 / ratio[1], gram[2, 2] + 1 / ratio[2]
    ab, ac, bc = gram[0, 1], gram[0, 2], gram[1, 2]
    out[0, 0], out[1, 1], out[2, 2] = b * c - bc * bc, a * c - ac * ac, a * b - ab * ab
    out[0, 1] = out[1, 0] = ac * bc - ab * c
    out[0, 2] = out[2, 0] = ab * bc - ac * b
    out[1, 2] = out[2, 1] = ab * ac - a * bc
    scale = ratio[0] * ratio[1] * ratio[2]
    volume = max((a * out[0, 0] + ab * out[0, 1] + ac * out[0, 2]) * scale, 1.0)
    for i in range(3):
        for j in range(3):
            out[i, j] *= scale / volume
    return volume
