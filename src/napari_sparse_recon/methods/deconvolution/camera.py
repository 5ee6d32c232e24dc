"""What the camera did to the light: its noise, its offset and its saturation."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...core.checks import check_noise_level
from ...measuring.fine_noise import measure_fine_noise
from ...measuring.saturation import find_ceiling
from .settings import DeconvolutionSettings

# Cleaner data than this, as a share of the contrast, is limited by the PSF's errors rather than by noise.
_LEAST_NOISE = 1e-3


@dataclass(frozen=True)
class Camera:
    mean: float
    level: float
    """The standard deviation of the noise at the `mean`. The solvers work on (image − mean) / level."""
    zero: float | None
    """For photon noise, the value at which its variance would vanish."""
    offset: float
    nonnegative: bool
    saturation: float | None

    def describe(self) -> str:
        kind = "Gaussian" if self.zero is None else "Poisson"
        offset = f", offset {self.offset:.4g}" if self.offset else ""
        saturated = f", saturated at {self.saturation:g}" if self.saturation is not None else ""
        return f"{kind} noise of {self.level:.3g}{offset}{saturated}"


def characterize(image: np.ndarray, settings: DeconvolutionSettings) -> Camera:
    """Fill in what the `settings` leave open."""
    saturation = find_ceiling(image) if settings.saturation is None else settings.saturation
    image = unsaturated(image, saturation)
    values = image.ravel()[:: max(1, image.size // 2**18) | 1]
    values = values[~np.isnan(values)].astype(np.float64)
    if values.size == 0:
        raise ValueError("The image holds no data: every pixel is missing, or above the saturation level.")
    check_noise_level(settings.noise_level, values)
    mean, darkest, model = float(values.mean()), float(np.quantile(values, 1e-4)), measure_fine_noise(image)

    zero, level = None, model.level
    if settings.noise == "poisson" or (settings.noise == "auto" and model.gain):
        zero = min(model.zero if model.gain else settings.offset or 0.0, darkest)
        level = math.sqrt(model.gain * max(mean - zero, 0)) or level
        zero = zero if zero < mean else None
    level = settings.noise_level or max(level, _LEAST_NOISE * float(values.std())) or abs(mean) or 1.0
    # Read noise puts the zero of the variance below the offset, so this errs on the safe side.
    offset = settings.offset if settings.offset is not None else zero if zero and zero > level else 0.0
    nonnegative = settings.nonnegative
    if nonnegative is None:
        nonnegative = darkest >= offset or not _has_dark_patches(image, offset - 1.5 * level)
    return Camera(mean, level, zero, offset, nonnegative, saturation)


def unsaturated(image: np.ndarray, saturation: float | None) -> np.ndarray:
    """With NaN for the saturated pixels; `image` itself if there is no such level."""
    return image if saturation is None else np.where(image >= saturation, np.float32(np.nan), image)


def _has_dark_patches(image: np.ndarray, level: float) -> bool:
    smooth = ndimage.uniform_filter(np.nan_to_num(image - np.float32(level)), (1,) * (image.ndim - 2) + (5, 5))
    return bool((smooth < 0).mean() > 1e-3)
