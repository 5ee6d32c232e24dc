"""What a stack's spectra say about its focus, its noise and its specimen."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .optics import RADII, Rings, Transfer, lag
from .settings import PhaseSettings

_RING_WIDTH = 0.25
"""In natural logarithms of frequency."""
_FEWEST_IN_RING, _MOST_IN_RING = 12, 2000
_TINY = 1e-12


class RingSample:
    """Some of the coefficients of a spectrum from each of its rings, which widen with frequency."""

    def __init__(self, rings: Rings) -> None:
        radius = rings.radius.ravel()
        # All of the lowest frequencies, and ever sparser grids of the higher ones.
        chosen, stride, low = [], 1, 0.0
        index = np.arange(radius.size).reshape(rings.radius.shape)
        high = np.sqrt(2 * _MOST_IN_RING / radius.size) / 2
        while low < RADII[-1]:
            grid = index[::stride, ::stride].ravel()
            chosen.append(grid[(radius[grid] > low) & (radius[grid] <= high)])
            stride, low, high = 2 * stride + 1, high, 2.5 * high
        self.index = np.concatenate(chosen)
        self.index = self.index[np.argsort(radius[self.index], kind="stable")]
        self.radius = radius[self.index].astype(float)
        starts = [0]
        while True:
            wider = int(np.searchsorted(self.radius, self.radius[starts[-1]] * np.exp(_RING_WIDTH)))
            following = max(wider, starts[-1] + _FEWEST_IN_RING)
            if following + _FEWEST_IN_RING > len(self.index):
                break
            starts.append(following)
        self._starts = np.array(starts)

    def take(self, spectra: np.ndarray) -> np.ndarray:
        return spectra.reshape(len(spectra), -1)[:, self.index]

    def look_up(self, tables: np.ndarray) -> np.ndarray:
        return np.array([np.interp(self.radius, RADII, table) for table in tables])

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Of each ring."""
        return np.add.reduceat(values, self._starts) / np.diff(self._starts, append=len(values))

    def table(self, ring_values: np.ndarray) -> np.ndarray:
        """A positive value for each ring, as a table."""
        logs = np.log(np.maximum(ring_values, 1e-30))
        return np.exp(np.interp(np.log(np.maximum(RADII, _TINY)), self.mean(np.log(self.radius)), logs))


@dataclass(frozen=True, eq=False)
class Powers:
    """Variances of a coefficient, as tables."""

    white: float
    """The camera's noise, in contrast."""
    noise: np.ndarray
    """All that the linear model does not explain: real light is least steady at low frequencies."""
    phase: np.ndarray
    absorption: np.ndarray


def estimate_powers(sample: RingSample, coefficients: np.ndarray, transfer: Transfer) -> Powers:
    """Fit phase and absorption to each frequency; with more than two planes, what is left over is the noise."""
    phase, absorption = sample.look_up(transfer.phase), sample.look_up(transfer.absorption)
    only_phase, only_absorption = _without(phase, absorption), _without(absorption, phase)
    left_over = _without(_without(coefficients, absorption), only_phase)
    freedom = len(coefficients) - (_power(absorption) > _TINY).astype(int) - (_power(only_phase) > _TINY)

    fine = sample.radius >= min(0.4, np.median(sample.radius[-100:]))
    white = float(np.mean(np.abs(coefficients[:, fine]) ** 2, 1).min())
    if freedom[fine].any():
        white = min(white, float(_power(left_over)[fine].sum() / freedom[fine].sum()))
    # Noise-free simulations still have rounding errors.
    white = max(white, 1e-8 * float(_power(coefficients).mean()), 1e-14)
    noise = np.maximum(sample.mean(_power(left_over)) / np.maximum(sample.mean(freedom), 0.5), white)

    def variance(column: np.ndarray) -> np.ndarray:
        fitted = sample.mean(_power(coefficients) - _power(_without(coefficients, column)))
        gain = sample.mean(_power(column))
        # Beyond the pupil nothing is transferred, which says nothing for a large variance.
        gain = np.maximum(gain, np.maximum(0.1 * np.maximum.accumulate(gain), _TINY))
        return sample.table(np.maximum(fitted - noise, 0.05 * noise) / gain)

    return Powers(white, sample.table(noise), variance(only_phase), variance(only_absorption))


def _power(vectors: np.ndarray) -> np.ndarray:
    return np.sum(np.abs(vectors) ** 2, 0)


def _without(vectors: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Each column of `vectors`, less its projection on that of `direction`."""
    power = _power(direction)
    return vectors - direction * np.sum(direction * vectors, 0) / np.where(power > _TINY, power, np.inf)


def find_focus(sample: RingSample, coefficients: np.ndarray, settings: PhaseSettings) -> float:
    """The z at which a transparent specimen shows the least contrast, between planes if need be.

    Positions that the user lists are taken to be measured from the focus, unless the images clearly disagree.
    """
    z = np.array(settings.positions(len(coefficients)))
    order, spacing = np.argsort(z), float(np.median(np.diff(np.unique(z))))
    # Contrast changes linearly from plane to plane only at low frequencies; the very lowest are the illumination.
    band = np.flatnonzero(spacing * lag(sample.radius, settings) < 1.5)
    band = band if len(band) > 4 * _FEWEST_IN_RING else np.arange(min(4 * _FEWEST_IN_RING, len(sample.radius)))
    weighted = coefficients[:, band] * sample.radius[band] ** 2
    gram = (weighted @ weighted.conj().T).real

    positions, energies, t = [], [], np.linspace(0, 1, 21)
    for i, j in pairwise(order):
        positions.append(z[i] + t * (z[j] - z[i]))
        energies.append((1 - t) ** 2 * gram[i, i] + 2 * t * (1 - t) * gram[i, j] + t**2 * gram[j, j])
    # Mixing two planes always cancels some noise, so look only beside the flattest plane.
    flattest = int(np.argmin(np.diag(gram)[order]))
    beside = slice(max(0, flattest - 1), flattest + 1)
    best = float(np.concatenate(positions[beside])[np.argmin(np.concatenate(energies[beside]))])
    if settings.z is not None:
        nearest = float(np.clip(0, z.min(), z.max()))
        if abs(nearest) <= np.ptp(z) and abs(best - nearest) <= spacing / 2:
            return 0.0
    return round(best, 6)
