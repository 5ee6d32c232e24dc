"""This module finds what a frame is: its axes, its pixel sizes, its channel, and whether a stack is a series."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import ndimage

from ...core.axes import require_axes
from ...core.checks import as_float32
from ...core.method import Frame
from ..oct.scan import scan_axes
from .settings import SegmentSettings
from .table import Measuring


def space_axes(sizes: Mapping[str, int], settings: SegmentSettings) -> str:
    """Return the space axes of one frame. Those of a B-scan have depth first."""
    if settings.method == "retina":
        return scan_axes(sizes, settings.depth_axis)[0]
    require_axes("YX", "".join(sizes), "Segmentation")
    return "ZYX" if sizes.get("Z", 1) > 1 else "YX"


def slow_axis(sizes: Mapping[str, int], settings: SegmentSettings) -> str | None:
    """Return the axis that counts the B-scans of a retinal volume, if there is one."""
    if settings.method != "retina":
        return None
    return next((axis for axis in "ZY" if sizes.get(axis, 1) > 1 and axis not in space_axes(sizes, settings)), None)


def check_spacing(space: str, has_z: bool, settings: SegmentSettings) -> None:
    """Raise a `ValueError` unless the spacing fits the `space` axes."""
    if isinstance(settings.spacing, tuple) and len(settings.spacing) not in (len(space), 2 + has_z):
        raise ValueError(f"spacing must have one number for each of {space}, not {len(settings.spacing)}.")


def lacks_z_step(space: str, settings: SegmentSettings) -> bool:
    """Return whether a volume has a pixel size but no z step, as when its file gives only the former."""
    return space == "ZYX" and isinstance(settings.spacing, tuple) and len(settings.spacing) == 2


def steps_along(frame: str, settings: SegmentSettings) -> dict[str, float]:
    """Return the pixel size along each space axis of `frame`, in its order. `spacing` lists them as Z, Y, X."""
    space, spacing = [axis for axis in frame if axis in "ZYX"], settings.spacing
    if not isinstance(spacing, tuple) or len(space) == 3:
        return dict(zip(space, settings.steps(len(space)), strict=True))
    listed = "ZYX" if len(spacing) == 3 else sorted(space, reverse=True)
    return {axis: spacing[listed.index(axis)] for axis in space}


def check_angles(scans: int, settings: SegmentSettings) -> None:
    """Raise a `ValueError` unless any angles fit a stack of so many B-scans."""
    is_radial, given = settings.scan_pattern == "radial", len(settings.angles)
    if given not in (0, scans if is_radial else 1):
        wanted = (
            f"one angle for each of the {scans} radial scans" if is_radial else "one angle, unless scans are radial"
        )
        raise ValueError(f"scan_angles must have {wanted}, but it has {given}.")


def measuring_for(space: str, settings: SegmentSettings) -> Measuring:
    """Return how to measure the labels that these settings give on the `space` axes."""
    return Measuring(
        steps_along(space, settings),
        settings.unit,
        settings.finds_cells,
        settings.wavelength,
        settings.refractive_increment,
        settings.is_index,
        settings.frame_interval,
        settings.max_step,
    )


def measuring_of_cells(axes: str, shape: tuple[int, ...], has_z: bool, settings: SegmentSettings) -> Measuring:
    """Return how to measure labels with these `axes` from any source. `has_z` is about their image."""
    space = space_axes(dict(zip(axes, shape, strict=True)), settings)
    check_spacing(space, has_z, settings)
    return measuring_for(space, settings)


def channel_axis(sizes: Mapping[str, int], settings: SegmentSettings) -> str:
    """Return the channel axis that a frame holds whole because one channel is segmented for all, or ""."""
    if settings.channel is None:
        return ""
    axis = next((axis for axis in "CS" if axis in sizes), None)
    if axis is None:
        raise ValueError(f"channel is {settings.channel}, but the axes {''.join(sizes)} have no C: leave it out.")
    if settings.channel >= sizes[axis]:
        raise ValueError(f"channel counts from 0, so it must be below {sizes[axis]}, not {settings.channel}.")
    return axis


def has_neighbors(frame: Frame, settings: SegmentSettings) -> bool:
    """Return whether the frame comes with the adjacent B-scans of a volume."""
    return settings.method == "retina" and sum(axis in "ZYX" for axis in frame.axes) == 3


def with_adjacent_images(frame: Frame, settings: SegmentSettings) -> np.ndarray:
    """Return the channel that is segmented, with a first axis along which any neighbours lie."""
    data = frame.data if has_neighbors(frame, settings) else frame.data[None]
    return data if settings.channel is None else data[:, settings.channel]


def segmented_image(frame: Frame, settings: SegmentSettings) -> np.ndarray:
    """Return the channel that is segmented, without any neighbours."""
    return with_adjacent_images(frame, settings)[frame.centre]


def all_channels(frame: Frame, settings: SegmentSettings) -> np.ndarray:
    """Return every channel that the frame holds, without any neighbours."""
    return frame.data[frame.centre] if has_neighbors(frame, settings) else frame.data


@dataclass(frozen=True)
class TimeSeriesDetection:
    """This tells a time series from a volume when the axes have no names. All values are empirical.

    Looser limits recognise more series, and take more crowded volumes for one.
    """

    planes: int = 12
    """This many planes are looked at. More are surer, and slower to read."""
    side_px: int = 256
    """They are thinned to at most this side."""
    blur_px: float = 1.5
    """A blur of this σ takes out their noise."""
    max_contrast_scatter: float = 0.1
    """The contrast of a series deviates from a steady trend by less than this RMS share."""
    max_contrast_factor: float = 3.0
    """That trend changes the contrast by less than this factor."""
    min_kept_correlation: float = 0.6
    """The first and the last plane of a series correlate at least this share as well as adjacent planes do."""


TIME_SERIES = TimeSeriesDetection()


@dataclass(frozen=True)
class StackStatistics:
    """This is what a few planes tell of a stack. Cells end along z, but in time only move, bleach and grow."""

    is_steady: bool
    """The contrast does not rise and fall, so the stack is a series or a volume that is crowded throughout."""
    is_series: bool
    """It is steady, and its planes do not grow unlike with distance as those of a volume do."""

    @classmethod
    def of(cls, stack: Any) -> Self:
        places = np.unique(np.linspace(0, stack.shape[0] - 1, TIME_SERIES.planes).round().astype(int)).tolist()
        planes = [_thumbnail(stack, place) for place in places]
        contrasts = np.array([plane.std() for plane in planes])
        if not contrasts.all():
            return cls(False, False)
        trend = np.polyval(np.polyfit(places, np.log(contrasts), 1), places)
        is_steady = bool(
            np.std(np.log(contrasts) - trend) < TIME_SERIES.max_contrast_scatter
            and np.ptp(trend) < math.log(TIME_SERIES.max_contrast_factor)
        )
        near, far = (_peak_correlation(planes[0], other) for other in (_thumbnail(stack, 1), planes[-1]))
        return cls(is_steady, is_steady and far > TIME_SERIES.min_kept_correlation * near)


def _thumbnail(stack: Any, place: int) -> np.ndarray:
    """Return a plane, thinned and smoothed, less its mean."""
    stride = math.ceil(max(stack.shape[1:]) / TIME_SERIES.side_px)
    plane = as_float32(np.asarray(stack[place, ::stride, ::stride])).astype(float)
    known = ~np.isnan(plane)
    centred = np.where(known, plane - plane[known].mean() if known.any() else 0, 0.0)
    return ndimage.gaussian_filter(centred, TIME_SERIES.blur_px)


def _peak_correlation(one: np.ndarray, other: np.ndarray) -> float:
    """Return the peak of the normalised cross-correlation, so that a drift of the stage does not count."""
    overlaps = np.fft.irfft2(np.fft.rfft2(one) * np.fft.rfft2(other).conj(), one.shape)
    return float(overlaps.max() / (np.linalg.norm(one) * np.linalg.norm(other) or 1))
