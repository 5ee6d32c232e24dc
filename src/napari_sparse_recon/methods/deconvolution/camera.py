"""The camera's model: its noise, offset and saturation, and the hot pixels and constant fills that are no data.

The solvers work in noise units, (image − mean) / level, in which the noise has a variance of 1 at the mean.
"""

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
from ...measuring.noise import coarse_noise_level, measure_noise
from ...measuring.outliers import SpoiltData
from ...measuring.saturation import find_ceiling
from ...measuring.seams import leave_out_spoilt
from ...numerics.arrays import Array, at_least, beside, pointwise, size_of, to_numpy
from ...numerics.reductions import count_true
from . import messages
from .psf import Psf
from .settings import DeconvolutionSettings

_MEAN_EXCESS = math.sqrt(2 / math.pi)
"""If the light is near the ceiling, a clipped reading would have exceeded it by so many deviations on average."""


@dataclass(frozen=True)
class CameraEstimation:
    """These decide the noise level, the offset and whether light may be negative. All are empirical."""

    min_resolved_fwhm_px: float = 1.5
    """Lines and planes are judged only across a PSF that is at least so wide. Lower risks the specimen's own edges."""
    min_noise_over_contrast: float = 1e-3
    """Cleaner data are limited by the PSF's errors, not by noise. Lower sharpens them more, and amplifies those
    errors."""
    darkest_quantile: float = 1e-4
    """This gives the darkest reading that counts. Lower follows single outliers; higher ignores real dark pixels."""
    contrast_quantiles: tuple[float, float] = (0.01, 0.99)
    """The contrast is measured between these. Wider lets bright spots set it; narrower misses a sparse specimen."""
    dark_patch_px: int = 5
    """Patches of this side are compared with the offset. Larger is surer against noise, but misses small dips."""
    dark_patch_sigmas: float = 1.5
    """A patch is dark if its mean is so many noise levels under the offset. Lower drops non-negativity more readily."""
    max_dark_patch_fraction: float = 1e-3
    """With more dark patches the result may go below the offset. Higher keeps the bound, and may clip real signal."""
    min_relative_variance: float = 0.01
    """Where `noise_variance` divides or sets a limit, it is at least this fraction of that at the mean. Lower is truer
    to photon noise, but lets a few dark pixels decide."""


CAMERA_ESTIMATION = CameraEstimation()


Value = TypeVar("Value", float, np.ndarray)


@dataclass(frozen=True)
class Camera:
    """It holds the noise and the levels of one channel, in the image's units."""

    mean: float
    level: float
    """This is the deviation of white noise that would be as harmful, at the `mean`."""
    zero: float | None
    """The variance of photon noise would vanish at this value. It is None for Gaussian noise."""
    offset: float
    nonnegative: bool
    darkest: float
    black: float
    """The camera reads this without light. In a widefield stack, the `offset` also holds an even glow."""
    correlation: float = 0.0

    @property
    def snr(self) -> float | None:
        """Return the signal-to-noise ratio at the mean, whose square is in photons, or None for Gaussian noise."""
        return None if self.zero is None else (self.mean - self.zero) / self.level

    def light_at(self, saturation: float) -> float:
        """Return the least light in a saturated pixel, as the camera would have read it."""
        variance = float(noise_variance(self.scaled(saturation), self.snr, 0))
        return saturation + _MEAN_EXCESS * self.level * math.sqrt(variance)

    def scaled(self, value: Value) -> Value:
        """Return a value of the image in noise units."""
        return (value - self.mean) / self.level

    def normalize(self, image: Array) -> Array:
        """Bring an image into noise units, in place."""
        return pointwise(self.scaled)(image, out=image)

    def describe(self) -> str:
        kind = ("correlated " if self.correlation else "") + ("Gaussian" if self.zero is None else "Poisson")
        noise = note("{kind} noise of {level:.3g}", kind=kind, level=self.level)
        return joined([noise, note("offset {offset:.4g}", offset=self.offset)]) if self.offset else noise


def noise_variance(
    scaled: Array | float, snr: float | None, least: float = CAMERA_ESTIMATION.min_relative_variance
) -> Array:
    """Return the variance 1 + value / snr at these values, all in noise units, but not below `least`."""
    variance = 1 + scaled / (snr or math.inf)
    return np.maximum(variance, least) if np.isscalar(variance) else at_least(variance, least)


@dataclass(frozen=True, eq=False)
class Blemishes:
    """It records what `leave_out_blemishes` found in an image."""

    fills: tuple[Array, Array] | None
    """These are the mask of the constant fills, and their values."""
    hot_pixels: int
    saturation: float | None
    spoilt: SpoiltData

    def restore_fills(self, scene: Array, factors: tuple[int, ...]) -> Array:
        """Put the fills back, in place, into a `scene` that is finer than the image by these `factors`."""
        if self.fills:
            for corner in np.ndindex(factors):
                scene[tuple(map(slice, corner, scene.shape, factors))][self.fills[0]] = self.fills[1]
        return scene

    def notes(self, corner: tuple[int, ...]) -> tuple[str, ...]:
        notes: list[str] = [*self.spoilt.notes(corner)]
        if self.hot_pixels:
            notes.append(messages.HOT_PIXELS(count=self.hot_pixels))
        if self.fills:
            share = len(self.fills[1]) / size_of(self.fills[0])
            notes.append(messages.FILL(share=share))
        return tuple(notes)


def leave_out_blemishes(image: Array, settings: DeconvolutionSettings, psf: Psf) -> Blemishes:
    """Put NaN in place of fills, hot pixels and spoilt lines, and find the level at which the rest is saturated."""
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
    spoilt = SpoiltData()
    if settings.skip_outliers:
        # Along an axis that the voxels do not resolve, the specimen itself may begin and end abruptly.
        widths = dict(zip((-1, -2, -3), psf.widths[::-1], strict=False))
        resolved = [axis for axis, width in widths.items() if width >= CAMERA_ESTIMATION.min_resolved_fwhm_px]
        has_psf = settings.psf_from != "none"
        spoilt = leave_out_spoilt(image, resolved if has_psf else (-1, -2), streaks=has_psf)
    if settings.saturation is None and (fills or hot_pixels or spoilt):
        saturation = find_ceiling(image)
    return Blemishes(fills, hot_pixels, saturation, spoilt)


def characterize_camera(image: np.ndarray, settings: DeconvolutionSettings, *, is_resolved: bool) -> Camera:
    """Fill in what the `settings` leave open, from an `image` without its blemishes.

    Unless the PSF `is_resolved` by the pixels, the specimen's finest detail would pass for correlated noise.
    """
    saturation = settings.saturation
    image = image if saturation is None else np.where(image >= saturation, np.float32(np.nan), image)
    values = image.ravel()[:: max(1, image.size // 2**18) | 1]
    values = np.sort(values[~np.isnan(values)]).astype(np.float64)
    if values.size == 0:
        raise ValueError("The image holds no data: every pixel is missing, or above the saturation level.")
    check_noise_level(settings.noise_level, values)
    mean, noise = float(values.mean()), measure_noise(image)
    darkest, *usual_range = np.interp(
        (CAMERA_ESTIMATION.darkest_quantile, *CAMERA_ESTIMATION.contrast_quantiles),
        np.linspace(0, 1, values.size),
        values,
    ).tolist()
    if not is_resolved and any(noise.correlation):
        noise = measure_fine_noise(image)

    zero, level = None, noise.level
    if settings.noise == "poisson" or (settings.noise == "auto" and noise.gain):
        zero = noise.zero if noise.gain else settings.offset or 0.0
        zero = zero if noise.baseline is not None else min(zero, darkest)
        level = math.sqrt(noise.gain * max(mean - zero, 0)) or level
        zero = zero if zero < mean else None
    if any(noise.correlation):
        level *= coarse_noise_level(image, noise) / noise.level
    contrast = float(np.clip(values, *usual_range).std() or values.std())
    level = settings.noise_level or max(level, CAMERA_ESTIMATION.min_noise_over_contrast * contrast) or abs(mean) or 1.0
    # Read noise puts the zero of the variance below the offset, so this errs on the safe side.
    from_variance = zero if zero and zero > level else 0.0
    found = from_variance if noise.baseline is None else noise.baseline
    found = found if contrast else mean  # a blank image has no light to move
    offset = found if settings.offset is None else settings.offset
    nonnegative = settings.nonnegative
    if nonnegative is None:
        nonnegative = darkest >= offset or not _has_dark_patches(
            image, offset - CAMERA_ESTIMATION.dark_patch_sigmas * level
        )
    return Camera(mean, level, zero, offset, nonnegative, darkest, offset, max(noise.correlation))


def _has_dark_patches(image: np.ndarray, level: float) -> bool:
    """Tell whether the image's local mean is below this `level` in more than a few places."""
    smooth = ndimage.uniform_filter(
        np.nan_to_num(image - np.float32(level)),
        (1,) * (image.ndim - 2) + (CAMERA_ESTIMATION.dark_patch_px, CAMERA_ESTIMATION.dark_patch_px),
    )
    return bool((smooth < 0).mean() > CAMERA_ESTIMATION.max_dark_patch_fraction)
