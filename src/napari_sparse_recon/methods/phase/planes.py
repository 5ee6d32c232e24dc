"""From camera counts to contrast: the empty field, the aperture, missing pixels, lamp flicker and uneven light."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...core.method import Frame
from ...numerics.holes import fill_holes
from .settings import PhaseSettings

_DARK = 0.25
"""An aperture is darker than this share of the lit field in every plane."""
_COARSE = 4


@dataclass(frozen=True, eq=False)
class Planes:
    contrast: np.ndarray
    """Intensity over the light, less 1. It is 0 outside the field."""
    light: np.ndarray
    """The smooth unevenness of the illumination, with a mean near 1."""
    field: np.ndarray | None
    """Where there is an image; None if everywhere."""
    measured: np.ndarray | None
    """The field without its small holes, which `contrast` has filled in."""

    @property
    def coverage(self) -> float:
        return 1.0 if self.field is None else float(self.field.mean())


def normalise(frame: Frame, settings: PhaseSettings) -> Planes:
    """Overwrites the frame's data."""
    stack = frame.data
    span = float(np.ptp(settings.positions(len(stack))))
    field = _lit(stack, reach=3 * math.sqrt(settings.wavelength * span) / settings.pixel_size)
    if "empty_field" in frame.arrays:
        empty = frame.arrays["empty_field"]
        if not (empty > 0).any():
            raise ValueError("empty_field must hold intensities, but it has no positive pixel.")
        stack /= np.where(empty > 0, empty, np.nan)
    if "mask" in frame.arrays:
        field = _both(field, frame.arrays["mask"] > 0)
        if not np.any(field):
            raise ValueError("mask must be non-zero where the image is lit, but it leaves no lit pixel.")
    measured = field
    if (missing := np.isnan(stack).any(0)).any():
        wide = ndimage.grey_opening(missing, 2 * _COARSE + 1)
        field, measured = _both(field, ~wide) if wide.any() else field, _both(field, ~missing)
        for plane in stack:
            plane[:] = fill_holes(plane)
    for plane in stack:
        level = _mean(plane, field)
        if level < 0:
            raise ValueError("The stack must hold intensities, but the mean of a plane is negative.")
        if level:
            plane /= level
        else:
            plane[:] = 1
    # A smooth fit would not join up across periodic edges.
    light = np.ones_like(stack[0]) if settings.boundary == "periodic" else _illumination(stack, field)
    for plane in stack:
        plane /= light
        plane -= _mean(plane, field)
        if field is not None:
            plane *= field
    return Planes(stack, light, field, measured)


def _mean(plane: np.ndarray, field: np.ndarray | None) -> float:
    values = plane if field is None else plane[field]
    return float(values.mean()) if values.size else 0.0


def _illumination(stack: np.ndarray, field: np.ndarray | None) -> np.ndarray:
    """A Gaussian beam or vignette: a quadratic fitted to the logarithm of the mean image."""
    stride = max(1, min(stack.shape[1:]) // 64)
    y, x = (np.linspace(-1, 1, size, dtype=np.float32) for size in stack.shape[1:])
    mean = stack[:, ::stride, ::stride].mean(0)
    lit = (mean > 0) & (True if field is None else field[::stride, ::stride])
    v, u = (grid[lit].astype(float) for grid in np.meshgrid(y[::stride], x[::stride], indexing="ij"))
    c = np.linalg.lstsq(np.stack([v**0, v, v * v, u, u * u, u * v], 1), np.log(mean[lit]))[0].astype(np.float32)
    logarithm = (c[0] + y * (c[1] + c[2] * y))[:, None] + x * (c[3] + c[4] * x) + np.outer(c[5] * y, x)
    return np.exp(np.clip(logarithm, -2, 2))


def _lit(stack: np.ndarray, reach: float) -> np.ndarray | None:
    """All but a dark surround and the fringes that its edge casts `reach` pixels inwards; None if there is none."""
    brightest = np.nan_to_num(np.fmax.reduce(stack[:, ::_COARSE, ::_COARSE]))
    dark = brightest < _DARK * np.percentile(brightest, 90)
    at_border = ndimage.grey_opening(dark, 3)  # a speck of dust is no aperture
    at_border[1:-1, 1:-1] = False
    if not at_border.any():
        return None
    distance = _COARSE * ndimage.distance_transform_edt(~ndimage.binary_propagation(at_border, mask=dark))
    # However long the fringes, keep most of the field.
    fine = np.repeat(np.repeat(distance, _COARSE, 0), _COARSE, 1).astype(np.float32)
    smooth = ndimage.uniform_filter(fine, _COARSE)[: stack.shape[1], : stack.shape[2]]
    return smooth > min(reach + _COARSE, distance.max() / 4)


def _both(region: np.ndarray | None, other: np.ndarray) -> np.ndarray:
    return other if region is None else region & other
