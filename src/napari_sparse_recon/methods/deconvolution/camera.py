"""What the camera and later software did to the light: noise, offset, saturation, hot pixels and fills."""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import ndimage

from ...core.checks import check_noise_level
from ...core.messages import joined, note
from ...measuring.fills import find_fills, without_saturation
from ...measuring.fine_noise import measure_fine_noise
from ...measuring.hot_pixels import find_hot_pixels
from ...measuring.noise import Noise, measure_noise
from ...measuring.saturation import find_ceiling
from ...numerics.arrays import Array, at_least, beside, pointwise, size_of, to_numpy
from ...numerics.reductions import count_true
from . import messages
from .settings import DeconvolutionSettings

Value = TypeVar("Value", float, np.ndarray)

_LEAST_NOISE = 1e-3
"""Cleaner data than this, as a share of the contrast, is limited by the PSF's errors rather than by noise."""
_TO_PASSBAND = 1.2
"""Correlated noise goes on growing towards the frequencies that a PSF passes: this power of `Noise.coarse_factor`."""
_MEAN_EXCESS = math.sqrt(2 / math.pi)
"""Deviations by which a reading exceeds the ceiling on average, if it was clipped and its light is near the ceiling."""
_MOST_SAMPLES = 2**18
_DARKEST, _USUAL_RANGE = 1e-4, (0.01, 0.99)
"""Quantiles: of the darkest reading that counts, and of the range within which the contrast is measured."""
_PATCH, _CLEARLY_BELOW, _FEW_PATCHES = 5, 1.5, 1e-3
"""The image is below its offset if the means of patches this wide lie so many noise levels under it, in more than this
share of the places."""
LEAST_VARIANCE = 0.01
"""Of that at the mean: a floor for `noise_variance` where the result divides, or sets a limit."""


@dataclass(frozen=True)
class Camera:
    mean: float
    level: float
    """The deviation of white noise that is as harmful, at the `mean`. Solvers work on (image − mean) / level."""
    zero: float | None
    """For photon noise, the value at which its variance would vanish."""
    offset: float
    nonnegative: bool
    darkest: float
    black: float
    """What it reads without light. In a widefield stack, the `offset` also holds an even glow."""
    correlation: float = 0.0

    @property
    def counts(self) -> float | None:
        """For photon noise: how far the mean is above the `zero`, in noise levels. Its square is in photons."""
        return None if self.zero is None else (self.mean - self.zero) / self.level

    def light_at(self, saturation: float) -> float:
        """The least light in a saturated pixel, as the camera would have read it."""
        variance = float(noise_variance(self.scaled(saturation), self.counts))
        return saturation + _MEAN_EXCESS * self.level * math.sqrt(variance)

    def scaled(self, value: Value) -> Value:
        return (value - self.mean) / self.level

    def normalize(self, image: Array) -> Array:
        """Bring an image into the solvers' units, in place."""
        return pointwise(self.scaled)(image, out=image)

    def describe(self) -> str:
        kind = ("correlated " if self.correlation else "") + ("Gaussian" if self.zero is None else "Poisson")
        noise = note("{kind} noise of {level:.3g}", kind=kind, level=self.level)
        return joined([noise, note("offset {offset:.4g}", offset=self.offset)]) if self.offset else noise


def noise_variance(scaled: Array | float, counts: float | None, least: float = 0.0) -> Array:
    """At these values of an image, both in the solvers' units. See `Camera.counts`."""
    variance = 1 + scaled / (counts or math.inf)
    return np.maximum(variance, least) if np.isscalar(variance) else at_least(variance, least)


@dataclass(frozen=True, eq=False)
class Blemishes:
    """What `leave_out_blemishes` found in an image."""

    fills: tuple[Array, Array] | None
    """Where they were, and their values."""
    hot_pixels: int
    saturation: float | None

    def restore_fills(self, scene: Array, factors: tuple[int, ...]) -> Array:
        """In place, in a `scene` that is finer than the image by these `factors`."""
        if self.fills:
            for corner in np.ndindex(factors):
                scene[tuple(map(slice, corner, scene.shape, factors))][self.fills[0]] = self.fills[1]
        return scene

    def notes(self) -> tuple[str, ...]:
        notes = []
        if self.hot_pixels:
            notes.append(messages.HOT_PIXELS(count=self.hot_pixels))
        if self.fills:
            share = len(self.fills[1]) / size_of(self.fills[0])
            notes.append(messages.FILL(share=share))
        return tuple(notes)


def leave_out_blemishes(image: Array, settings: DeconvolutionSettings) -> Blemishes:
    """Put NaN in place of fills and hot pixels, and find the level at which the rest is saturated."""
    fills, hot_pixels = None, 0
    saturation = find_ceiling(image) if settings.saturation is None else settings.saturation
    if settings.skip_fills and (filled := find_fills(image)).any():
        if saturation is not None:
            filled = beside(without_saturation(to_numpy(filled), to_numpy(image), saturation), image)
        if filled.any():
            fills = filled, image[filled]
            image[filled] = np.nan
    if settings.skip_hot_pixels:
        hot = find_hot_pixels(image)
        if hot_pixels := count_true(hot):
            image[hot] = np.nan
    if settings.saturation is None and (fills or hot_pixels):
        saturation = find_ceiling(image)
    return Blemishes(fills, hot_pixels, saturation)


def characterize(image: np.ndarray, settings: DeconvolutionSettings, *, is_resolved: bool) -> Camera:
    """Fill in what the `settings` leave open, from an `image` without its blemishes.

    Unless the PSF `is_resolved` by the pixels, the specimen's finest detail would pass for correlated noise.
    """
    saturation = settings.saturation
    image = image if saturation is None else np.where(image >= saturation, np.float32(np.nan), image)
    values = image.ravel()[:: max(1, image.size // _MOST_SAMPLES) | 1]
    values = np.sort(values[~np.isnan(values)]).astype(np.float64)
    if values.size == 0:
        raise ValueError("The image holds no data: every pixel is missing, or above the saturation level.")
    check_noise_level(settings.noise_level, values)
    mean, noise = float(values.mean()), measure_noise(image)
    darkest, *usual_range = np.interp((_DARKEST, *_USUAL_RANGE), np.linspace(0, 1, values.size), values).tolist()
    if not is_resolved and any(noise.correlation):
        fine = measure_fine_noise(image)
        noise = Noise(fine.level, fine.gain, fine.zero)

    zero, level = None, noise.level
    if settings.noise == "poisson" or (settings.noise == "auto" and noise.gain):
        zero = noise.zero if noise.gain else settings.offset or 0.0
        zero = zero if noise.baseline is not None else min(zero, darkest)
        level = math.sqrt(noise.gain * max(mean - zero, 0)) or level
        zero = zero if zero < mean else None
    level *= noise.coarse_factor**_TO_PASSBAND
    contrast = float(np.clip(values, *usual_range).std() or values.std())
    level = settings.noise_level or max(level, _LEAST_NOISE * contrast) or abs(mean) or 1.0
    # Read noise puts the zero of the variance below the offset, so this errs on the safe side.
    from_variance = zero if zero and zero > level else 0.0
    found = from_variance if noise.baseline is None else noise.baseline
    found = found if contrast else mean  # a blank image has no light to move
    offset = found if settings.offset is None else settings.offset
    nonnegative = settings.nonnegative
    if nonnegative is None:
        nonnegative = darkest >= offset or not _has_dark_patches(image, offset - _CLEARLY_BELOW * level)
    return Camera(mean, level, zero, offset, nonnegative, darkest, offset, max(noise.correlation))


def _has_dark_patches(image: np.ndarray, level: float) -> bool:
    smooth = ndimage.uniform_filter(
        np.nan_to_num(image - np.float32(level)), (1,) * (image.ndim - 2) + (_PATCH, _PATCH)
    )
    return bool((smooth < 0).mean() > _FEW_PATCHES)
