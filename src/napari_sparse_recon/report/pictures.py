"""This module draws one plane of an input and of each step's result, small enough to go into a report by the thousand.

A result that is the same kind of image as its input shares its contrast. Labels are outlined over what they were
found in.
"""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from PIL import Image, ImageColor

from ..core.checks import as_float32
from ..core.messages import Place
from ..core.settings import rounded
from ..io.channel_looks import channel_looks, hex_of, shows_at
from ..io.parts import read_part
from ..io.stored import StoredImage
from .record import Thumbnail, View
from .summary import RecordedStep, in_words, steps_of

LARGE_SIDE, SMALL_SIDE = 340, 128
"""A thumbnail has the area of a square of this many pixels."""
_WIDEST = 1.5
"""A thumbnail is at most this many sides long."""
_LEAST_ZOOM = 3
"""A detail that would not be this many times larger than in the whole field has its pixels doubled."""
_LARGEST_PART = 2304
"""Of a larger plane, only so many rows and columns in the middle are read."""
_SAMPLES, _PERCENTILES = 10**5, (0.1, 99.9)
"""Black and full brightness are these percentiles of about so many pixels."""
_WEBP_QUALITY = 80
_MOST_CHANNELS = 6
"""Further channels are not drawn, since they would have no colour of their own."""
_RGB, _WHITE, _OUTLINE = ("#ff0000", "#00ff00", "#0000ff"), "#ffffff", (255, 214, 0)
_WITH_COMPONENTS = ("denoise_flow", "reconstruct_fourier")
"""Along C, these have the components of a vector or the coils of a scanner, which are shown by their joint size."""
_FOURTH_ROOT = 0.25
"""This is the gamma at which an OCT scan on a linear scale is shown."""

Window = tuple[tuple[float, float], tuple[float, float]]
"""This is where a part of a plane begins and ends, down and across, as shares of the plane."""


@dataclass(frozen=True, eq=False)
class Stage:
    """This is an input or a result, with the step that made it or, for the input, that took it."""

    title: str
    image: StoredImage
    step: RecordedStep | None
    lies_over_input: bool = True
    improves_input: bool = False


def stages_of(source: StoredImage | None, results: Sequence[StoredImage]) -> list[Stage]:
    """Return the stages from an input, if it is at hand, through the results of its steps."""
    stages = []
    for image in results:
        step = next(reversed(steps_of(image.recipe)), None)
        title = "After" if len(results) == 1 or not step else f"After {step.title}"
        lies_over, improves = image.run.get("lies_over_input", True), image.run.get("improves_input", False)
        stages.append(Stage(title, image, step, bool(lies_over), bool(improves)))
    if source is None:
        return stages
    axes = (results[0].recipe or {}).get("axes") or ""
    return [
        Stage("Before", source.with_axes(axes) if len(axes) == len(source.axes) else source, stages[0].step),
        *stages,
    ]


@dataclass(frozen=True, eq=False)
class _Plane:
    """This is the plane of a stage that is shown, a channel at a time."""

    stage: Stage
    channels: Sequence[np.ndarray]
    names: Sequence[str]
    colours: Sequence[str]
    limits: Sequence[tuple[float, float]]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.channels[0].shape

    @property
    def gamma(self) -> float:
        is_linear_oct = self.stage.step is not None and self.stage.step.settings.get("domain") == "linear"
        return _FOURTH_ROOT if is_linear_oct else 1

    def cropped(self, window: Window) -> Self:
        return replace(self, channels=[channel[_slices(window, self.shape)] for channel in self.channels])

    def only(self, index: int) -> Self:
        own = slice(index, index + 1)
        return replace(self, channels=self.channels[own], names=[""], colours=[_WHITE], limits=self.limits[own])


def draw_views(stages: Sequence[Stage], place: Place, *, is_large: bool) -> list[View]:
    """Return a view of the plane at `place`, and if it `is_large`, one of its busiest part with every pixel.

    Along any axis that `place` lacks, the plane is the middle one.
    """
    result = stages[-1].image
    sizes = result.calibration.sizes
    down, across = (_centred(min(1, _LARGEST_PART / sizes[axis])) for axis in _plane_axes(result))
    planes = _with_shared_contrast([_read_plane(stage, place, (down, across)) for stage in stages])
    where = [f"{axis}={_index(result, axis, place)}" for axis in result.axes if _is_chosen(result, axis)]
    whole = "The whole field" if (down, across) == (_centred(1),) * 2 else "The middle of the field"
    side, shape = LARGE_SIDE if is_large else SMALL_SIDE, planes[-1].shape
    views = [_view(", ".join([whole, _width_of(result, shape[1]), *where]), planes, place, side)]
    if is_large and all(stage.lies_over_input for stage in stages) and math.prod(shape) > side**2:
        window = _busiest(planes[-1], side if math.prod(shape) > (_LEAST_ZOOM * side) ** 2 else side // 2)
        parts = [plane.cropped(window) for plane in planes]
        views.append(_view(f"A detail, {_width_of(result, parts[-1].shape[1])}", parts, place, side))
    return views


def _plane_axes(image: StoredImage) -> str:
    axes = "YX" if {"Y", "X"} <= set(image.axes) else image.axes.replace("C", "").replace("S", "")[-2:]
    if len(axes) < 2:
        raise ValueError(f"An image with the axes {image.axes} has no plane to show.")
    return axes


def _is_chosen(image: StoredImage, axis: str) -> bool:
    """Return whether a caption has to say which index along this axis is shown. A well is named by its entry."""
    is_named = axis == "P" and len(image.position_names) > 1
    is_mixed = axis == "S" or (axis == "C" and not image.labels)
    return axis not in _plane_axes(image) and image.calibration.sizes[axis] > 1 and not (is_named or is_mixed)


def _index(image: StoredImage, axis: str, place: Place) -> int:
    size = image.calibration.sizes[axis]
    usual = 0 if axis in "PCS" else size // 2
    return index if (index := place.get(axis, usual)) < size else usual


def _centred(share: float) -> tuple[float, float]:
    return (1 - share) / 2, (1 + share) / 2


def _slices(window: Window, shape: Sequence[int]) -> tuple[slice, ...]:
    starts = [min(size - 1, round(start * size)) for (start, _), size in zip(window, shape, strict=True)]
    stops = [round(stop * size) for (_, stop), size in zip(window, shape, strict=True)]
    return tuple(slice(start, max(stop, start + 1)) for start, stop in zip(starts, stops, strict=True))


def _width_of(image: StoredImage, columns: int) -> str:
    step = image.calibration.spacing.get(_plane_axes(image)[1])
    return f"{in_words(rounded(columns * step))} µm wide" if step else f"{columns} pixels wide"


def _read_plane(stage: Stage, place: Place, window: Window) -> _Plane:
    image, axes, sizes = stage.image, _plane_axes(stage.image), stage.image.calibration.sizes
    spans = dict(zip(axes, _slices(window, [sizes[axis] for axis in axes]), strict=True))
    mixed = "" if image.labels else next((axis for axis in "SC" if axis in sizes), "")

    def read(channel: int) -> np.ndarray:
        at = {**place, mixed: channel}
        values = read_part(image.data, tuple(spans.get(axis) or _index(image, axis, at) for axis in image.axes))
        values = values.T if image.axes.index(axes[0]) > image.axes.index(axes[1]) else values
        return values if image.labels else as_float32(np.abs(values) if values.dtype.kind == "c" else values)

    count = min(sizes.get(mixed, 1), len(_RGB) if mixed == "S" else _MOST_CHANNELS)
    channels = [read(channel) for channel in range(count)]
    is_joined = mixed == "C" and count > 1 and stage.step is not None and stage.step.function in _WITH_COMPONENTS
    channels = [np.hypot.reduce(channels)] if is_joined else channels
    if image.data.dtype.kind == "c":  # k-space
        channels = [np.log1p(channel / (np.nanmean(channel) or 1)) for channel in channels]
    if mixed == "S":
        return _Plane(stage, channels, [""], _RGB[:count], [_limits(np.stack(channels))] * count)
    looks = channel_looks(image)[: len(channels)] if len(channels) > 1 else [("magnitude" * is_joined, _WHITE)]
    names, colours = [name for name, _ in looks], [hex_of(colormap) for _, colormap in looks]
    return _Plane(stage, channels, names, colours, [_limits(channel) for channel in channels])


def _limits(values: np.ndarray) -> tuple[float, float]:
    # An odd stride does not keep to the same columns.
    sample = values.ravel()[:: values.size // _SAMPLES | 1]
    sample = sample[np.isfinite(sample)]
    low, high = np.percentile(sample.astype(float), _PERCENTILES) if sample.size else (0, 0)
    return float(low), float(high)


def _with_shared_contrast(planes: Sequence[_Plane]) -> list[_Plane]:
    """Return the planes, in which what a result has improved takes the result's limits."""
    groups: list[list[_Plane]] = []
    for plane in planes:
        if groups and plane.stage.improves_input and _is_comparable(groups[-1][-1], plane):
            groups[-1].append(plane)
        else:
            groups.append([plane])
    return [_at_contrast_of(group[-1], plane) for group in groups for plane in group]


def _at_contrast_of(result: _Plane, plane: _Plane) -> _Plane:
    if len(plane.channels) > len(result.channels):  # a scan that was exported in colour gives a grey result
        return replace(plane, limits=[result.limits[0]] * len(plane.channels))
    return replace(plane, limits=result.limits, colours=result.colours)


def _is_comparable(before: _Plane, after: _Plane) -> bool:
    """Return whether a result's limits would show anything of the plane before it, as those of a blank one do not."""
    pairs = list(zip(before.limits, after.limits, strict=False))
    if not all(shows_at(own, limits) for own, limits in pairs):
        return False
    overlaps = (low < high and low <= top and bottom <= high for (bottom, top), (low, high) in pairs)
    is_made_grey = "S" in before.stage.image.axes and len(after.channels) == 1
    return (is_made_grey or len(before.channels) == len(after.channels)) and any(overlaps)


def _busiest(plane: _Plane, side: int) -> Window:
    """Return the square of this `side` in which a plane varies most."""
    values = np.nan_to_num(plane.channels[0] > 0 if plane.stage.image.labels else plane.channels[0])
    height, width = (min(side, size) for size in plane.shape)
    tops, lefts = (
        np.linspace(0, size - part, math.ceil(size / part)).astype(int).tolist()
        for size, part in zip(plane.shape, (height, width), strict=True)
    )
    corners = [(top, left) for top in tops for left in lefts]
    top, left = max(
        corners, key=lambda at: values[at[0] : at[0] + height : 3, at[1] : at[1] + width : 3].std(dtype=float)
    )
    rows, columns = plane.shape
    return (top / rows, (top + height) / rows), (left / columns, (left + width) / columns)


def _view(caption: str, planes: Sequence[_Plane], place: Place, side: int) -> View:
    thumbnails = []
    for number, plane in enumerate(planes):
        is_over_result = all(later.stage.lies_over_input for later in planes[number + 1 :])
        size = _size((planes[-1] if is_over_result else plane).shape, side)
        if plane.stage.image.labels:
            beneath = next((each for each in reversed(planes[:number]) if not each.stage.image.labels), None)
            beneath = beneath and beneath.only(_segmented_channel(plane.stage, place, len(beneath.channels)))
            pixels, contrast = _outlined(plane.channels[0], beneath, size), "outlines"
        else:
            pixels, contrast = _composite(plane, size), _contrast_of(plane)
        thumbnails.append(_encoded(plane.stage.title, contrast, pixels))
    return View(caption=caption, thumbnails=thumbnails)


def _size(shape: Sequence[int], side: int) -> tuple[int, int]:
    """Return the width and the height of a thumbnail."""
    zoom = min(side / math.sqrt(math.prod(shape)), _WIDEST * side / max(shape))
    return max(1, round(zoom * shape[1])), max(1, round(zoom * shape[0]))


def _segmented_channel(stage: Stage, place: Place, count: int) -> int:
    """Return which of the `count` channels before it a stage's labels were found in."""
    if not (step := stage.step):
        return 0
    index = _index(stage.image, "C", place) if "C" in stage.image.axes else step.settings.get("channel") or 0
    if index < len(step.only_channels) < count:
        index = step.only_channels[index]
    return int(min(step.takes.get("channel") or index, count - 1))


def _resized(values: np.ndarray, size: tuple[int, int], shrinking: Image.Resampling) -> np.ndarray:
    resampling = shrinking if size[0] < values.shape[1] else Image.Resampling.NEAREST
    return np.asarray(Image.fromarray(np.ascontiguousarray(values)).resize(size, resampling))


def _composite(plane: _Plane, size: tuple[int, int]) -> np.ndarray:
    light = np.zeros((size[1], size[0], 3), np.float32)
    for channel, (low, high), colour in zip(plane.channels, plane.limits, plane.colours, strict=True):
        small = _resized(np.nan_to_num(channel, nan=low), size, Image.Resampling.BOX)
        level = np.clip((small.astype(float) - low) / (high - low or 1), 0, 1) ** plane.gamma
        light += level[..., None] * ImageColor.getrgb(colour)
    return np.rint(light.clip(0, 255)).astype(np.uint8)


def _outlined(labels: np.ndarray, beneath: _Plane | None, size: tuple[int, int]) -> np.ndarray:
    small = _resized(labels.astype(np.int32), size, Image.Resampling.NEAREST)
    pixels = _composite(beneath, size) if beneath else np.repeat(np.uint8(90) * (small > 0)[..., None], 3, -1)
    # A line on one side of each border is thin enough to leave a small cell in view.
    padded = np.pad(small, ((0, 1), (0, 1)), "edge")
    pixels[(small != padded[1:, :-1]) | (small != padded[:-1, 1:])] = _OUTLINE
    return np.asarray(pixels)


def _contrast_of(plane: _Plane) -> str:
    if plane.stage.image.data.dtype.kind == "c":
        return "logarithm of the magnitude"
    ranges = (
        f"{name} {in_words(rounded(low))} to {in_words(rounded(high))}".strip()
        for name, (low, high) in zip(plane.names, plane.limits, strict=False)
    )
    return ", ".join(ranges) + ", fourth root" * (plane.gamma != 1)


def _encoded(title: str, contrast: str, pixels: np.ndarray) -> Thumbnail:
    stored = io.BytesIO()
    Image.fromarray(pixels).save(stored, "WEBP", quality=_WEBP_QUALITY, method=2)
    height, width = pixels.shape[:2]
    text = base64.b64encode(stored.getvalue()).decode()
    return Thumbnail(title=title, contrast=contrast, width=width, height=height, webp_base64=text)
