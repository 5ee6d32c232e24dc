"""Whether the voxels suit the PSF. This needs no pixels, so it can be said before a run."""

import math
from dataclasses import dataclass

from .psf import microscope_of
from .settings import DeconvolutionSettings

UNRESOLVED, _WIDEST = 1.2, 25.0
"""Pixels across a PSF at half maximum."""
_CAMERA_PIXELS = (2.0, 25.0)
"""µm on the sensor."""


@dataclass(frozen=True)
class Sampling:
    note: str | None = None
    warnings: tuple[str, ...] = ()


def check_sampling(settings: DeconvolutionSettings, channel: int, width: float | None, *, is_stack: bool) -> Sampling:
    """For settings with a resolved `psf_from`. The PSF's `width` in pixels is needed unless they describe it."""
    note, pixel = None, settings.pixel_size
    if settings.psf_from == "optics" and pixel:
        microscope = microscope_of(settings, channel)
        width = width or microscope.lateral_width / pixel
        across, along = microscope.nyquist_steps()
        note = _against_nyquist("pixels", pixel, across)
        if is_stack:
            note += ", " + _against_nyquist("z step", settings.z_step or 0, along)
    elif settings.psf_from == "gaussian":
        width = (settings.of_channel("fwhm", channel) or 0) / (pixel or 1)
    if settings.psf_from == "none" or width is None or UNRESOLVED <= width <= _WIDEST:
        return Sampling(note)
    return Sampling(note, (_too_wide(width) if width > _WIDEST else _too_narrow(settings),))


def _against_nyquist(name: str, step: float, limit: float) -> str:
    shown = float(f"{limit:.2g}")
    if step <= shown:
        return f"{name} within the Nyquist limit of {shown:g} µm"
    ratio = f"{step / limit:.1f}"
    return f"{name} {'just over' if ratio == '1.0' else f'{ratio} times'} the Nyquist limit of {shown:g} µm"


def _too_narrow(settings: DeconvolutionSettings) -> str:
    pixel = settings.pixel_size or math.nan
    fault = "The PSF is about one pixel wide or less, so the image is hardly sharpened"
    if settings.psf_from == "optics" and _CAMERA_PIXELS[0] <= pixel <= _CAMERA_PIXELS[1]:
        return f"{fault}: if {pixel:g} µm is the camera's pixel, divide it by the magnification."
    return f"{fault}: check the PSF and the pixel size in µm, or record with smaller pixels."


def _too_wide(width: float) -> str:
    return (
        f"The PSF is {width:.0f} pixels wide, far more than usual: check it and the pixel size in µm, or bin the image."
    )
