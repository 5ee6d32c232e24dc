"""The camera's offset, which the noise gives away: photon noise vanishes at the offset, not at zero."""

import math

import numpy as np

from ...core.settings import rounded
from ...measuring.fine_noise import robust_deviation

_FEWEST_PIXELS, _MOST_PIXELS = 1000, 2**20
_SIGNIFICANT = 4
"""Standard errors."""
_ORDER = 4
"""Of the differences that remove the specimen. The second leaves enough of a strong one to pass for an offset."""
_OVERLAP = 6
"""Neighbouring differences share pixels, and pairs share planes, so about one in this many is independent."""
_LEAST_SHARE = 0.1
"""Of the background. Read noise and the sensor's own curve blur the estimate by about as much."""
_THINNING, _DARKEST = 16, 1e-3
"""One pixel in so many is enough for a quantile; and the offset is at most this one of the brightness."""
_LOUDEST = 7
"""Deviations. Brighter parts may be noisier, but not by this much."""
_LEAST_CONTRAST = 1e-3


def evident_offset(stack: np.ndarray) -> float:
    """The offset, if it is beyond doubt and large; otherwise 0.

    The difference of neighbouring planes has the noise without the sensor's fixed pattern. Detail of the specimen that
    passes for noise is found in dark and bright parts alike, so a square term takes it up.
    """
    power, brightness = _noise_and_brightness(stack)
    if power.size < _FEWEST_PIXELS:
        return 0.0
    background = float(np.median(brightness[::_THINNING]))
    is_noise = power < (_LOUDEST * robust_deviation(np.sqrt(power[::_THINNING]))) ** 2
    used = is_noise & (np.abs(brightness - background) < background / 2)
    power, contrast = power[used].astype(float), brightness[used].astype(float) / (background or 1) - 1
    if power.size < _FEWEST_PIXELS or np.ptp(contrast) < _LEAST_CONTRAST:
        return 0.0
    design = np.stack([np.ones_like(contrast), contrast, contrast**2])
    inverse = np.linalg.pinv(design @ design.T)
    at_background, slope, _ = inverse @ (design @ power)
    error = power.std() * math.sqrt(_OVERLAP * inverse[1, 1])
    # With no offset, the slope equals the variance at the background.
    if at_background <= 0 or (slope - _SIGNIFICANT * error) * (1 - _LEAST_SHARE) <= at_background:
        return 0.0
    # Specimen detail can outweigh the noise, and mostly where it is bright. It never makes dark parts quieter.
    dark = power[contrast < -contrast.std()]
    if not dark.size or dark.mean() + _SIGNIFICANT / 2 * dark.std() * math.sqrt(_OVERLAP / dark.size) > at_background:
        return 0.0
    offset = min(background * (1 - at_background / slope), float(np.quantile(brightness[::_THINNING], _DARKEST)))
    return rounded(offset) if offset > _LEAST_SHARE * background else 0.0


def _noise_and_brightness(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pairs = min(len(stack) - 1, math.ceil(_MOST_PIXELS / stack[0].size))
    firsts = np.linspace(0, len(stack) - 2, pairs).round().astype(int)
    side = math.isqrt(_MOST_PIXELS)
    middle = tuple(slice(max(0, (size - side) // 2), (size + side) // 2) for size in stack.shape[1:])
    first, second = (stack[(index, *middle)] for index in (firsts, firsts + 1))
    scale = np.float32(max(np.fmax.reduce(np.abs(first[:, ::4, ::4]), axis=None), 1e-30))
    detail = np.diff(np.diff((first - second) / scale, _ORDER, 1), _ORDER, 2)
    total = (first + second)[:, 1:-1, 1:-1]
    total = total[:, :-2] + total[:, 1:-1] + total[:, 2:]
    brightness = (total[..., :-2] + total[..., 1:-1] + total[..., 2:]) / (2 * 3 * 3)  # planes, rows, columns
    noisy = np.abs(detail) > 0  # neither missing nor filled
    return detail[noisy] ** 2, brightness[noisy]
