"""Whether the voxels suit the PSF. This needs no pixels, so it can be said before a run."""

import math
from dataclasses import dataclass

from ...core.messages import Remark, joined, note
from . import messages
from .psf import microscope_of
from .settings import DeconvolutionSettings

UNRESOLVED, _WIDEST = 1.2, 25.0
"""Pixels across a PSF at half maximum."""
_CAMERA_PIXELS = (2.0, 25.0)
"""µm on the sensor."""


@dataclass(frozen=True)
class Sampling:
    note: str | None = None
    warnings: tuple[Remark, ...] = ()


def check_sampling(settings: DeconvolutionSettings, channel: int, width: float | None, *, is_stack: bool) -> Sampling:
    """For settings with a resolved `psf_from`. The PSF's `width` in pixels is needed unless they describe it."""
    nyquist, pixel = None, settings.pixel_size
    if settings.psf_from == "optics" and pixel:
        microscope = microscope_of(settings, channel)
        width = width or microscope.lateral_width / pixel
        across, along = microscope.nyquist_steps()
        nyquist = _against_nyquist("pixels", pixel, across)
        if is_stack:
            nyquist = joined([nyquist, _against_nyquist("z step", settings.z_step or 0, along)])
    elif settings.psf_from == "gaussian":
        width = (settings.of_channel("fwhm", channel) or 0) / (pixel or 1)
    if settings.psf_from == "none" or width is None or UNRESOLVED <= width <= _WIDEST:
        return Sampling(nyquist)
    return Sampling(nyquist, (messages.PSF_TOO_WIDE(width=width) if width > _WIDEST else _too_narrow(settings),))


def _against_nyquist(name: str, step: float, limit: float) -> Remark:
    shown, ratio = float(f"{limit:.2g}"), round(step / limit, 1)
    if step <= shown or ratio == 1:
        relation = "within" if step <= shown else "just over"
        return note("{name} {relation} the Nyquist limit of {limit:g} µm", name=name, relation=relation, limit=shown)
    return note("{name} {ratio:.1f} times the Nyquist limit of {limit:g} µm", name=name, ratio=ratio, limit=shown)


def _too_narrow(settings: DeconvolutionSettings) -> Remark:
    pixel = settings.pixel_size or math.nan
    if settings.psf_from == "optics" and _CAMERA_PIXELS[0] <= pixel <= _CAMERA_PIXELS[1]:
        return messages.PIXEL_OF_CAMERA(pixel=pixel)
    return messages.PSF_TOO_NARROW()
