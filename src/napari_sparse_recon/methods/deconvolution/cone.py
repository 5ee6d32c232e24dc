"""Narrowing a widefield PSF's cone to the one that the stack shows.

The steepest rays that an objective's NA stands for are largely lost in the specimen and at the coverslip. Through a
cone that is too wide, the light above and below the specimen can only come from false layers there.
"""

from functools import cache

import numpy as np

from ...core.messages import joined, note
from ...numerics.binning import binned
from ...numerics.parallel import map_parallel
from ...numerics.peaks import peak_offset
from .camera import Camera
from .excerpt import busiest_box
from .optics import usual_immersion
from .overview import Overview
from .psf import Psf, make_psf
from .settings import DeconvolutionSettings

_LEAST_BIN, _FEWEST_BINS, _ENOUGH_BINS, _MOST_PIXELS = 8, 6, 14, 256**2
"""Pixels in a bin; bins across the part that is fitted, at the least and as aimed for; and pixels in its planes."""
_STEP, _MOST_STEPS = 0.92, 4
"""A cone that is narrower still comes from a wrong voxel size or kind of microscope, which is warned of instead."""
_GOOD_FIT = 0.035
"""A rough solution leaves about this share of the light unexplained through the true PSF."""
_CONVINCING = 0.75
"""The share of the misfit that a narrower cone may leave."""


def fit_cone(stack: np.ndarray, psf: Psf, camera: Camera, settings: DeconvolutionSettings, channel: int) -> Psf:
    """The `psf` itself, unless one of a lower NA explains the stack far better."""
    assert settings.na
    part = stack[(slice(None), *busiest_box(np.nan_to_num(stack[len(stack) // 2], nan=camera.offset), _MOST_PIXELS))]
    if min(part.shape[1:]) < _FEWEST_BINS * _LEAST_BIN:
        return psf
    part = np.where(part >= (settings.saturation or np.inf), np.float32(np.nan), part)
    size = max(_LEAST_BIN, min(part.shape[1:]) // _ENOUGH_BINS)
    light = binned(part, (1, size, size)) - np.float32(camera.offset)
    given, immersion = settings.na, settings.immersion_index or usual_immersion(settings.na)

    def narrowed(steps: float) -> Psf:
        chosen = {"na": given * _STEP**steps, "immersion_index": immersion}
        return make_psf(settings.model_copy(update=chosen), stack.shape, None, channel)

    @cache
    def misfit(steps: int) -> float:
        return Overview.of(light, size, (narrowed(steps) if steps else psf).values, is_steady=False).misfit

    as_given, _ = map_parallel(misfit, (0, 1))  # two at once, because each is too small to keep two cores busy
    if as_given < _GOOD_FIT:
        return psf
    best = next((steps for steps in range(_MOST_STEPS + 1) if misfit(steps + 1) >= misfit(steps)), None)
    if not best or misfit(best) > _CONVINCING * misfit(0):
        return psf
    steps = best + float(peak_offset(*(-(misfit(best + offset) ** 2) for offset in (-1, 0, 1))))
    found = narrowed(steps)
    reason = note("for the NA of {na:.3g} that the stack's cone shows", na=given * _STEP**steps)
    return Psf(found.values, joined([found.note, reason]))
