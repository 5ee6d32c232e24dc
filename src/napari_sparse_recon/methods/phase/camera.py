"""The camera's offset is estimated from the photon transfer curve: shot noise vanishes at the offset, not at zero.

Bright field has so little contrast that a small stack may not show that. The optics then have the last word, through
`PhaseTrial.contrast_factor`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.messages import Remark, note
from ...core.method import Frame
from ...measuring.fine_noise import robust_deviation
from . import messages
from .settings import PhaseSettings

_FEWEST_PIXELS = 1000
"""Fewer pixels than this give no curve."""
_MOST_PIXELS = 2**20
"""No more than about this many pixels are used, to bound the time."""
_ORDER = 4
"""Differences of this order remove the specimen. The second leaves enough of a strong one to pass for an offset."""
_THINNING = 16
"""One pixel in this many is enough for a quantile."""


@dataclass(frozen=True)
class OffsetDetection:
    """Decides when an offset is subtracted or suspected. The values are empirical unless they say otherwise.

    An offset that is left in scales the phase down, and a false one scales it up.
    """

    min_standard_errors: float = 4
    """The slope must exceed that of no offset by this many standard errors. Fewer finds fainter offsets, and more false
    ones."""
    min_share_of_background: float = 0.1
    """A smaller offset is ignored, because read noise and the sensor's own curve blur the estimate by about as much."""
    max_relative_error: float = 0.05
    """The optics are about this precise, so they are not asked if the slope is more so."""
    min_contrast_factor: float = 1.3
    """The optics must call for this much more contrast. Lower finds smaller offsets; they err by about a tenth."""
    min_misfit_gain: float = 0.1
    """That contrast must lower the logarithm of their misfit by this much. Lower finds an offset under weaker
    specimens, and more false ones."""
    samples_per_independent: float = 6
    """Neighbouring differences share pixels, and pairs share planes, so about one in this many is independent. More
    widens every standard error."""
    max_noise_sigmas: float = 7
    """A larger difference is taken for detail, since brighter parts are not noisier by this much. Lower cuts off real
    noise, and higher lets the specimen in."""
    ceiling_quantile: float = 1e-3
    """The offset is at most this quantile of the brightness. Higher resists dead pixels, but subtracts more than dark
    parts hold."""
    max_electrons_per_count: float = 8
    """A higher apparent gain points to an offset: twelve bits of so many hold the 32,000 electrons of a large pixel.
    Lower warns of more cameras. Physics."""
    suspect_background_counts: tuple[float, float] = (255, 2000)
    """An offset is suspected only of a background in this range: more than a byte holds, whose steps are coarser, and
    at most twice a large offset. A wider range warns more often."""


OFFSET_DETECTION = OffsetDetection()


_NOISE_GAIN = 2 * math.comb(2 * _ORDER, _ORDER) ** 2
"""The differences along both axes, and that between two planes, multiply the variance of white noise by this."""


@dataclass(frozen=True)
class OffsetEstimate:
    """Holds the offset to subtract, and what to tell the user about it."""

    counts: float | None = 0.0
    """This is 0 unless the offset is large and beyond doubt, and None if the user has settled it."""
    warnings: tuple[Remark, ...] = ()
    undecided: "_OffsetNoiseCurve | None" = None
    """This is the photon transfer curve, if it leaves the offset so uncertain that the optics should be asked."""

    def confirmed_by(self, factor: float, gain: float) -> "OffsetEstimate":
        """Return the offset that lowered the contrast by this `factor`, if its `gain` is clear and the noise agrees."""
        curve = self.undecided
        is_clear = factor > OFFSET_DETECTION.min_contrast_factor and gain > OFFSET_DETECTION.min_misfit_gain
        if not (curve and is_clear and curve.allows(factor)):
            return self
        counts = curve.offset_for(factor)
        return OffsetEstimate(counts, (messages.OFFSET_ESTIMATED(counts=counts),))


def offset_of(frame: Frame, entered: float | None) -> OffsetEstimate:
    """Return the estimate of a frame's offset, unless one was `entered` or there is a dark frame."""
    return find_offset(frame.data) if entered is None and "dark_frame" not in frame.arrays else OffsetEstimate(None)


def doubts_about_gamma(gamma: float | None, *, is_picture: bool) -> tuple[Remark, ...]:
    """Return the warning about a picture whose gamma is not known."""
    return (messages.GAMMA_UNKNOWN(),) if is_picture and gamma is None else ()


def describe_camera(asked: PhaseSettings, settings: PhaseSettings) -> Iterator[str]:
    """Yield the notes on the gamma and the offset."""
    if settings.gamma not in (None, 1):
        yield note("gamma of {gamma:g} undone", gamma=settings.gamma)
    if asked.offset is None and settings.offset == 0:
        yield "no camera offset subtracted"


def find_offset(stack: np.ndarray) -> OffsetEstimate:
    """Return the offset that the noise shows, or 0, with a warning if there is one or the noise may hide one."""
    curve = _OffsetNoiseCurve.of(stack)
    if curve and (counts := curve.evident_offset()):
        warning = messages.OFFSET_ESTIMATED(counts=counts)
        is_precise = curve.slope_error < OFFSET_DETECTION.max_relative_error * curve.slope
        return OffsetEstimate(counts, (warning,), None if is_precise else curve)
    if not curve or curve.likely_limit < OFFSET_DETECTION.min_contrast_factor:
        return OffsetEstimate()
    is_suspect = curve.may_hide_an_offset() and _are_counts(stack)
    return OffsetEstimate(0.0, (messages.OFFSET_SUSPECTED(counts=curve.background),) if is_suspect else (), curve)


@dataclass(frozen=True)
class _OffsetNoiseCurve:
    """Describes how the variance grows with the brightness, which is the photon transfer curve.

    The difference of neighbouring planes has the noise without the sensor's fixed pattern. Detail of the specimen that
    passes for noise is found in dark and bright parts alike, so a square term takes it up.
    """

    background: float
    variance: float
    """This is the variance at the background's brightness."""
    slope: float
    """This is the slope times the background. With no offset it equals the variance, and with one of half the
    background, twice that."""
    slope_error: float
    is_quieter_in_the_dark: bool
    """Specimen detail can outweigh the noise, and mostly where it is bright. It never makes dark parts quieter
    than their photons alone would."""
    darkest: float

    @classmethod
    def of(cls, stack: np.ndarray) -> "_OffsetNoiseCurve | None":
        """Fit the curve, or return None if the stack has too few pixels or too little contrast."""
        power, brightness, unit = _noise_and_brightness(stack)
        if power.size < _FEWEST_PIXELS:
            return None
        background = float(np.median(brightness[::_THINNING]))
        is_noise = power < (OFFSET_DETECTION.max_noise_sigmas * robust_deviation(np.sqrt(power[::_THINNING]))) ** 2
        used = is_noise & (np.abs(brightness - background) < background / 2)
        power = power[used].astype(float) * (unit**2 / _NOISE_GAIN)
        contrast = brightness[used].astype(float) / (background or 1) - 1
        if power.size < _FEWEST_PIXELS or np.ptp(contrast) < 1e-3:
            return None
        square = contrast * contrast
        moments = np.array([len(contrast), contrast.sum(), square.sum(), square @ contrast, square @ square])
        inverse = np.linalg.pinv(sliding_window_view(moments, 3))
        variance, slope, _ = inverse @ (power.sum(), power @ contrast, power @ square)
        if variance <= 0:
            return None
        slope_error = power.std() * math.sqrt(OFFSET_DETECTION.samples_per_independent * inverse[1, 1])
        dark = (power / (1 + contrast))[contrast < -contrast.std()]
        is_quieter = (
            bool(dark.size)
            and dark.mean() + OFFSET_DETECTION.min_standard_errors / 2 * _standard_error(dark) <= variance
        )
        darkest = float(np.quantile(brightness[::_THINNING], OFFSET_DETECTION.ceiling_quantile))
        return cls(background, variance, slope, slope_error, is_quieter, darkest)

    @property
    def slope_bounds(self) -> tuple[float, float]:
        """Return the least and the greatest factor by which an offset may have lowered the contrast."""
        margin = OFFSET_DETECTION.min_standard_errors * self.slope_error
        return (self.slope - margin) / self.variance, (self.slope + margin) / self.variance

    @property
    def likely_limit(self) -> float:
        """Return the greatest such factor that is at all likely, at half as many standard errors."""
        return (self.slope + OFFSET_DETECTION.min_standard_errors / 2 * self.slope_error) / self.variance

    def allows(self, factor: float) -> bool:
        return self.slope_bounds[0] <= factor <= self.slope_bounds[1]

    def offset_for(self, factor: float) -> float:
        """Return the offset that lowers the contrast by this `factor`, to three digits of the light that is left."""
        offset = min(self.background * (1 - 1 / factor), self.darkest)
        return round(offset, 2 - math.floor(math.log10(max(self.background - offset, 1e-30))))

    def evident_offset(self) -> float:
        """Return the brightness at which the variance would vanish, or 0 unless that is significant and large."""
        is_steep = self.slope_bounds[0] * (1 - OFFSET_DETECTION.min_share_of_background) > 1
        if not (is_steep and self.is_quieter_in_the_dark):
            return 0.0
        offset = self.offset_for(self.slope / self.variance)
        return offset if offset > OFFSET_DETECTION.min_share_of_background * self.background else 0.0

    def may_hide_an_offset(self) -> bool:
        """Return whether the gain is unlikely without an offset, and the slope allows one of half the background."""
        return (
            OFFSET_DETECTION.suspect_background_counts[0]
            < self.background
            < OFFSET_DETECTION.suspect_background_counts[1]
            and self.background > OFFSET_DETECTION.max_electrons_per_count * self.variance
            and self.likely_limit > 2
        )


def _standard_error(values: np.ndarray) -> float:
    return float(values.std()) * math.sqrt(OFFSET_DETECTION.samples_per_independent / values.size)


def _are_counts(stack: np.ndarray) -> bool:
    """Return whether values are whole. An averaged, rescaled or corrected stack's noise says nothing of the camera."""
    return not np.any(stack[0, ::_THINNING] % 1 > 0)


def _noise_and_brightness(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return squared differences, the brightness at each, and their unit, in which the squares cannot overflow."""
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
