"""The camera's offset, which the noise gives away: photon noise vanishes at the offset, not at zero."""

import math
from dataclasses import dataclass

import numpy as np

from ...core.messages import Remark
from ...core.settings import rounded
from ...measuring.fine_noise import robust_deviation
from . import messages

_FEWEST_PIXELS, _MOST_PIXELS = 1000, 2**20
_SIGNIFICANT = 4
"""Standard errors."""
_ORDER = 4
"""Of the differences that remove the specimen. The second leaves enough of a strong one to pass for an offset."""
_NOISE_GAIN = 2 * math.comb(2 * _ORDER, _ORDER) ** 2
"""Of those differences along both axes, and of that between two planes, for the variance of white noise."""
_OVERLAP = 6
"""Neighbouring differences share pixels, and pairs share planes, so about one in this many is independent."""
_LEAST_SHARE = 0.1
"""Of the background. Read noise and the sensor's own curve blur the estimate by about as much."""
_THINNING, _DARKEST = 16, 1e-3
"""One pixel in so many is enough for a quantile; and the offset is at most this one of the brightness."""
_LOUDEST = 7
"""Deviations. Brighter parts may be noisier, but not by this much."""
_LEAST_CONTRAST = 1e-3
_MOST_PHOTONS_A_COUNT = 8
"""Twelve bits of so many hold the 32,000 electrons of a large pixel."""
_FEW_COUNTS = (255, 2000)
"""More than a byte holds, whose steps are coarser, and at most twice a large offset."""


@dataclass(frozen=True)
class Offset:
    counts: float = 0.0
    """If it is beyond doubt and large; otherwise 0."""
    warnings: tuple[Remark, ...] = ()


def find_offset(stack: np.ndarray) -> Offset:
    curve = _NoiseCurve.of(stack)
    if curve and (counts := curve.evident_offset()):
        warning = messages.OFFSET_ESTIMATED(counts=counts)
        return Offset(counts, (warning,))
    if curve and curve.may_hide_an_offset() and _are_counts(stack):
        warning = messages.OFFSET_SUSPECTED(counts=curve.background)
        return Offset(0.0, (warning,))
    return Offset()


@dataclass(frozen=True)
class _NoiseCurve:
    """How the variance grows with the brightness.

    The difference of neighbouring planes has the noise without the sensor's fixed pattern. Detail of the specimen that
    passes for noise is found in dark and bright parts alike, so a square term takes it up.
    """

    background: float
    variance: float
    """At the background."""
    slope: float
    """Times the background. With no offset it equals the variance, and with one of half the background, twice that."""
    slope_error: float
    is_quieter_in_the_dark: bool
    """Specimen detail can outweigh the noise, and mostly where it is bright. It never makes dark parts quieter."""
    darkest: float

    @classmethod
    def of(cls, stack: np.ndarray) -> "_NoiseCurve | None":
        power, brightness, unit = _noise_and_brightness(stack)
        if power.size < _FEWEST_PIXELS:
            return None
        background = float(np.median(brightness[::_THINNING]))
        is_noise = power < (_LOUDEST * robust_deviation(np.sqrt(power[::_THINNING]))) ** 2
        used = is_noise & (np.abs(brightness - background) < background / 2)
        power = power[used].astype(float) * (unit**2 / _NOISE_GAIN)
        contrast = brightness[used].astype(float) / (background or 1) - 1
        if power.size < _FEWEST_PIXELS or np.ptp(contrast) < _LEAST_CONTRAST:
            return None
        design = np.stack([np.ones_like(contrast), contrast, contrast**2])
        inverse = np.linalg.pinv(design @ design.T)
        variance, slope, _ = inverse @ (design @ power)
        if variance <= 0:
            return None
        slope_error = power.std() * math.sqrt(_OVERLAP * inverse[1, 1])
        dark = power[contrast < -contrast.std()]
        is_quieter = bool(dark.size) and dark.mean() + _SIGNIFICANT / 2 * _standard_error(dark) <= variance
        darkest = float(np.quantile(brightness[::_THINNING], _DARKEST))
        return cls(background, variance, slope, slope_error, is_quieter, darkest)

    def evident_offset(self) -> float:
        least_slope = self.slope - _SIGNIFICANT * self.slope_error
        if least_slope * (1 - _LEAST_SHARE) <= self.variance or not self.is_quieter_in_the_dark:
            return 0.0
        offset = min(self.background * (1 - self.variance / self.slope), self.darkest)
        return rounded(offset) if offset > _LEAST_SHARE * self.background else 0.0

    def may_hide_an_offset(self) -> bool:
        """With no offset the camera would be an unlikely one, and the slope allows one of half the background."""
        return (
            _FEW_COUNTS[0] < self.background < _FEW_COUNTS[1]
            and self.background > _MOST_PHOTONS_A_COUNT * self.variance
            and self.slope + _SIGNIFICANT / 2 * self.slope_error > 2 * self.variance
        )


def _standard_error(values: np.ndarray) -> float:
    return float(values.std()) * math.sqrt(_OVERLAP / values.size)


def _are_counts(stack: np.ndarray) -> bool:
    """An average, or a stack that was rescaled or corrected, has a noise that says nothing of the camera."""
    return not np.any(stack[0, ::_THINNING] % 1 > 0)


def _noise_and_brightness(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """With the unit of the noise, in which its square cannot overflow."""
    pairs = min(len(stack) - 1, math.ceil(_MOST_PIXELS / stack[0].size))
    firsts = np.linspace(0, len(stack) - 2, pairs).round().astype(int)
    side = math.isqrt(_MOST_PIXELS)
    middle = tuple(slice(max(0, (size - side) // 2), (size + side) // 2) for size in stack.shape[1:])
    first, second = (stack[(index, *middle)] for index in (firsts, firsts + 1))
    unit = np.float32(max(np.fmax.reduce(np.abs(first[:, ::4, ::4]), axis=None), 1e-30))
    detail = np.diff(np.diff((first - second) / unit, _ORDER, 1), _ORDER, 2)
    total = (first + second)[:, 1:-1, 1:-1]
    total = total[:, :-2] + total[:, 1:-1] + total[:, 2:]
    brightness = (total[..., :-2] + total[..., 1:-1] + total[..., 2:]) / (2 * 3 * 3)  # planes, rows, columns
    noisy = np.abs(detail) > 0  # neither missing nor filled
    return detail[noisy] ** 2, brightness[noisy], float(unit)
