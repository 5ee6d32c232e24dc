"""From camera counts to contrast: the offset, the empty field, what is no data, lamp flicker and uneven light."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...core.method import Frame
from ...measuring.fills import find_fills, without_saturation
from ...measuring.fine_noise import robust_deviation
from ...measuring.hot_pixels import find_hot_pixels
from ...measuring.saturation import find_ceiling
from ...numerics.holes import fill_holes
from ...numerics.parallel import map_parallel
from .aperture import Surround, coarsened, find_surround
from .optics import Microscope
from .screening import find_strays, usable_planes
from .settings import PhaseSettings

_FRINGES = 3
"""Fresnel zones: how far the edge of a stop disturbs the image."""
_WIDEST_FILLED = 8
"""Pixels. A wider hole is masked instead."""
_LIGHT_SAMPLES = 64
"""Along the shorter side, to which the illumination is fitted."""


@dataclass(frozen=True, eq=False)
class Planes:
    contrast: np.ndarray
    """Intensity over the light, less 1. It is 0 outside the field."""
    z: np.ndarray
    light: np.ndarray
    """The smooth unevenness of the illumination, with a mean near 1."""
    field: np.ndarray | None = None
    """Where there is an image; None if everywhere."""
    measured: np.ndarray | None = None
    """The field without its small holes, which `contrast` has filled in."""
    with_stop: np.ndarray | None = None
    """If a field stop is in view, the binned intensities with its edge."""
    left_out: tuple[int, ...] = ()
    """The indices of the input's planes that are not among these."""
    strays: int = 0
    """In how many planes a stray spot was painted out."""
    saturated: float = 0.0
    """The largest share of a plane's field that is clipped."""
    too_few: bool = False
    """Dark or blank planes had to be kept, to have two."""

    @property
    def coverage(self) -> float:
        return 1.0 if self.field is None else float(self.field.mean())


def normalise(frame: Frame, settings: PhaseSettings) -> Planes:
    """Overwrites the frame's data."""
    stack, z = frame.data, np.array(settings.positions(len(frame.data)), float)
    ceiling, dark = find_ceiling(stack), _dark_level(frame, settings)
    fills = np.array(map_parallel(find_fills, stack))  # before a dark frame makes them uneven
    # A saturated patch may be as flat and sharp as a fill. It is left out like one, but it hides part of the specimen.
    clipped = None if ceiling is None else (stack == ceiling) & ~without_saturation(fills, stack, ceiling)
    stack -= dark
    usable = usable_planes(stack)
    if too_few := len(set(z[usable])) < 2:
        usable[:] = True
    if not usable.all():
        stack, z, fills = stack[usable], z[usable], fills[usable]

    surround = find_surround(stack, _FRINGES * Microscope.of(settings).fresnel_zone(np.ptp(z)))
    if surround and surround.reached is not None:
        fills &= surround.field  # the darkness around a real stop is data
    stack[fills] = np.nan
    stack[hot := find_hot_pixels(stack)] = np.nan
    field, with_stop = _field(frame, surround), _with_stop(stack, surround)
    saturated = 0.0 if clipped is None else max(_mean(plane, field) for plane in clipped[usable] & ~hot)
    if "empty_field" in frame.arrays:
        empty = frame.arrays["empty_field"] - dark
        if not (empty > 0).any():
            raise ValueError("empty_field must hold intensities, but it has no positive pixel.")
        stack /= np.where(empty > 0, empty, np.nan)[usable if empty.ndim == 3 else ...]
    if "empty_field" in frame.arrays or (surround and (surround.field != field).any()):
        with_stop = None  # it has been divided out, or would rest on what the mask excludes
    field, measured = _fill_in(stack, field)

    _remove_flicker(stack, field)
    strays = _paint_out_strays(stack, field)
    # A smooth fit would not join up across periodic edges.
    light = np.ones_like(stack[0]) if settings.boundary == "periodic" else _illumination(stack, field)
    for plane in stack:
        plane /= light
        plane -= _mean(plane, field)
        if field is not None:
            plane *= field
    left_out = tuple(np.flatnonzero(~usable).tolist())
    return Planes(stack, z, light, field, measured, with_stop, left_out, strays, saturated, too_few)


def _field(frame: Frame, surround: Surround | None) -> np.ndarray | None:
    field = surround.field if surround else None
    if "mask" not in frame.arrays:
        return field
    field = _both(field, frame.arrays["mask"] > 0)
    if not field.any():
        raise ValueError("mask must be non-zero where the image is lit, but it leaves no lit pixel.")
    return field


def _paint_out_strays(stack: np.ndarray, field: np.ndarray | None) -> int:
    """Returns how many planes had any."""
    strays = find_strays(stack if field is None else np.where(field, stack, 1))
    for plane, spots in strays:
        stack[plane] = fill_holes(np.where(spots, np.nan, stack[plane]))
    if strays:
        _remove_flicker(stack, field)
    return len(strays)


def _dark_level(frame: Frame, settings: PhaseSettings) -> np.ndarray:
    if "dark_frame" in frame.arrays:
        return fill_holes(frame.arrays["dark_frame"])
    return np.array(settings.offset or 0, np.float32)


def _with_stop(stack: np.ndarray, surround: Surround | None) -> np.ndarray | None:
    if surround is None or surround.reached is None:
        return None
    whole = np.array([coarsened(fill_holes(plane) * surround.reached) for plane in stack])
    totals = whole.mean((1, 2), keepdims=True)
    return whole / totals if (totals > 0).all() else None


def _fill_in(stack: np.ndarray, field: np.ndarray | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Returns the field without wide holes, and that without any."""
    missing = np.isnan(stack).any(0)
    if not missing.any():
        return field, field
    for plane in stack:
        plane[:] = fill_holes(plane)
    wide = ndimage.grey_opening(missing, _WIDEST_FILLED + 1)
    if wide.any():
        wide = ndimage.binary_dilation(wide, iterations=_WIDEST_FILLED, mask=missing)
    return _both(field, ~wide) if wide.any() else field, _both(field, ~missing)


def _remove_flicker(stack: np.ndarray, field: np.ndarray | None) -> None:
    for plane in stack:
        level = _mean(plane, field)
        if level < 0:
            raise ValueError("The stack must hold intensities above the offset, but the mean of a plane is negative.")
        if level:
            plane /= level
        else:
            plane[:] = 1


def _mean(plane: np.ndarray, field: np.ndarray | None) -> float:
    values = plane if field is None else plane[field]
    return float(values.mean()) if values.size else 0.0


def _illumination(stack: np.ndarray, field: np.ndarray | None) -> np.ndarray:
    """A Gaussian beam or vignette: a quadratic fitted to the logarithm of the mean image, without its outliers."""
    stride = max(1, min(stack.shape[1:]) // _LIGHT_SAMPLES)
    y, x = (np.linspace(-1, 1, size, dtype=np.float32) for size in stack.shape[1:])
    mean = stack[:, ::stride, ::stride].mean(0)
    lit = (mean > 0) & (True if field is None else field[::stride, ::stride])
    if not lit.any():
        return np.ones_like(stack[0])
    down, across = (grid[lit].astype(float) for grid in np.meshgrid(y[::stride], x[::stride], indexing="ij"))
    design = np.stack([np.ones_like(down), down, down**2, across, across**2, down * across], 1)
    target = np.log(mean[lit])
    weights = np.ones(len(target))
    for _ in range(4):
        weighted = design.T * weights
        factors = np.linalg.lstsq(weighted @ design, weighted @ target)[0].astype(np.float32)
        residual = target - design @ factors
        weights = 1 / (1 + (residual / (3 * robust_deviation(residual) + 1e-9)) ** 2)
    factors[0] += residual.mean()  # so that the specimen's mean absorption is 0, as its prior has it
    constant, of_y, of_yy, of_x, of_xx, of_xy = factors
    logarithm = (constant + y * (of_y + of_yy * y))[:, None] + x * (of_x + of_xx * x) + np.outer(of_xy * y, x)
    return np.exp(np.clip(logarithm, -2, 2))


def _both(region: np.ndarray | None, other: np.ndarray) -> np.ndarray:
    return other if region is None else region & other
