"""Segmentation as the engine sees it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.axes import picture_axes
from ...core.calibration import Calibration
from ...core.messages import Remark, note
from ...core.method import ArrayInput, Frame, Layout, Method, Output, Plan, Step
from ...core.result import Result
from ...core.settings import Presentation, rounded
from ..oct.colours import palette_of
from ..oct.messages import FALSE_COLOURS
from . import messages
from .cells.planning import choose, find_cells
from .chan_vese import PHASES, ChanVese, blurred
from .frames import check_spacing, lacks_z_step, map_steps, measuring_for, slow_axis, space_axes, steps_along
from .levels import best_centres, nearest_level
from .retina.boundaries import PROFILES, SLABS
from .retina.finding import Acquisition, find_boundaries
from .retina.sectors import grid_centre, sector_means
from .series import Glance
from .settings import WATERSHED, SegmentSettings
from .table import measure_labels

_BYTES_PER_PIXEL = {"watershed": 100, "kmeans": 48, "chan-vese": 96, "retina": 120}
_BORDER_COST = 3.0
"""Times the variance within the classes: a Potts prior of 1.5 nats for each pixel of border."""


SegmentPlan = Plan[SegmentSettings, Any]
_OVERHEAD = 2**22
"""Bytes."""
_LEAST_WEIGHT = 1e-3
"""For an image without noise."""


class Segmentation(Method[SegmentSettings, Any]):
    """The state of a plan is the smoothing for cells, the brightness of each class, or a retina's `Acquisition`."""

    name = "segment"
    title = "Segment"
    settings = SegmentSettings
    array_inputs = (
        ArrayInput(
            "seeds",
            "A point in each cell of the clumps that are split wrongly.",
            Presentation("Seeds", basic=True, when=WATERSHED),
        ),
    )

    def guess_axes(self, shape: tuple[int, ...]) -> str:
        return picture_axes(shape)

    def find_axes(self, data: Any, options: Mapping[str, Any]) -> str:
        is_series = _may_be_series(tuple(data.shape), options) and Glance.at(data).is_series
        return "TYX" if is_series else self.guess_axes(tuple(data.shape))

    def doubt_axes(self, data: Any, axes: str, options: Mapping[str, Any]) -> tuple[Remark, ...]:
        if not (_may_be_series(tuple(data.shape), options) and Glance.at(data).is_steady):
            return ()
        taken = "a volume" if "Z" in axes else "time points, each by itself"
        return (messages.AXES_GUESSED(taken=taken),)

    def calibrate(self, calibration: Calibration) -> dict[str, Any]:
        known = calibration.spacing
        lateral = set(calibration.sizes) & set("YX")
        if not lateral.issubset(known) or len(set(known) & set("ZYX")) < 2:
            return {}
        return {"spacing": tuple(known[axis] for axis in "ZYX" if axis in known)}

    def inherit(self, recipe: Mapping[str, Any], calibration: Calibration) -> dict[str, Any]:
        if recipe.get("function") != "retrieve_phase" or "Z" in calibration.sizes:
            return {}
        return {"wavelength": recipe["settings"]["wavelength"], "spacing": recipe["settings"]["pixel_size"]}

    def layout(
        self, sizes: Mapping[str, int], settings: SegmentSettings, arrays: Mapping[str, tuple[int, ...]]
    ) -> Layout:
        space, slow = space_axes(sizes, settings), slow_axis(sizes, settings)
        if not lacks_z_step(space, settings):
            check_spacing(space, "Z" in sizes, settings)
        widest = max(sizes[axis] * step for axis, step in steps_along(space, settings).items())
        if settings.method == "watershed" and (settings.diameter or 0) > widest:
            raise ValueError("diameter is wider than the image: it is in µm, or in pixels if there is no spacing.")
        if settings.wavelength and space == "ZYX":
            raise ValueError("wavelength gives the dry mass of phase images, which are planes: call the Z axis T.")
        if "seeds" in arrays and settings.method != "watershed":
            raise ValueError(f"seeds are for the method watershed, not {settings.method}.")
        shape = tuple(sizes[axis] for axis in space)
        outputs = {"data": Output(space, shape, np.int32)}
        if settings.method == "retina":
            profile = Output(space[1], shape[1:])
            outputs |= dict.fromkeys(PROFILES, profile)
            if slow:
                outputs |= dict.fromkeys(SLABS, profile) | {"flattened": Output(space, shape)}
        frame = _channel_axis(sizes, settings) + space
        neighbors, is_local = (slow, 1) if slow else None, settings.method == "kmeans"
        return Layout(frame, outputs, {"seeds": space}, neighbors, has_table=True, is_local=is_local)

    def memory(self, shape: tuple[int, ...], settings: SegmentSettings, plan: SegmentPlan | None) -> int:
        return _BYTES_PER_PIXEL[settings.method] * math.prod(shape) + _OVERHEAD

    def prepare(self, frame: Frame, settings: SegmentSettings) -> SegmentPlan:
        plan = self._plan(frame, settings)
        is_guessed = settings.method != "retina" and lacks_z_step(frame.axes[-3:], settings)
        return replace(plan, warnings=(messages.NO_Z_STEP(),)) if is_guessed else plan

    def _plan(self, frame: Frame, settings: SegmentSettings) -> SegmentPlan:
        image, settings = _image(frame, settings), settings.filled(max_iter=400, tol=1e-3)
        if settings.method == "watershed":
            settings, doublings = choose(image, settings)
            width = note("cells about {diameter:g} {unit} wide", diameter=settings.diameter, unit=settings.unit)
            return Plan(settings, doublings, (width, note("threshold {threshold:g}", threshold=settings.threshold)))
        if settings.method == "retina":
            acquisition = Acquisition.of(image, settings.domain)
            facts = {
                "linear scale": acquisition.linear,
                "the scan is upside down, and was traced so": acquisition.upside_down,
                "adjacent scans help where they are alike": _has_neighbors(frame, settings),
            }
            settings = settings.filled(domain="linear" if acquisition.linear else "log")
            notes = tuple(note for note, holds in facts.items() if holds)
            return Plan(
                settings, acquisition, notes, warnings=(FALSE_COLOURS(),) * _is_in_false_colours(frame, settings)
            )
        if settings.method == "kmeans":
            centres = best_centres(image, settings.classes)
            notes = (f"classes around {', '.join(f'{centre:.3g}' for centre in centres)}",)
            return Plan(settings, centres, notes, halo=dict.fromkeys(frame.axes[-image.ndim :], 0))
        smooth = blurred(image)
        centres = best_centres(smooth, PHASES)
        left = _spread(image - centres[nearest_level(smooth, centres) - 1]) / (_spread(image) or 1)
        settings = settings.filled(weight=rounded(max(_BORDER_COST * left**2, _LEAST_WEIGHT)))
        return Plan(settings, centres, (note("weight {weight:g}", weight=settings.weight),))

    def iterate(self, frame: Frame, plan: SegmentPlan) -> Iterator[Step]:
        image, settings = _image(frame, plan.settings), plan.settings
        if settings.method == "watershed":
            seeds = frame.arrays["seeds"] > 0 if "seeds" in frame.arrays else None
            found = find_cells(image, settings, plan.state, seeds)
            yield Step(
                0.0, lambda: {"data": found.labels}, final=True, notes=found.notes, warnings=lambda: found.warnings
            )
        elif settings.method == "retina":
            yield _trace(frame, settings, plan.state)
        elif settings.method == "chan-vese" and len(plan.state) > 1 and (spread := _spread(image)):
            centres = plan.state
            steps = settings.steps(image.ndim)
            starts = np.pad(centres - centres[0], (0, PHASES - len(centres)), "edge") / spread
            volume = ((image - np.float32(centres[0])) / np.float32(spread)).reshape(-1, *image.shape[-2:])
            solver = ChanVese(volume, starts, (*steps[:1], *steps[-2:]))
            for change in solver.solve(settings.effective_weight):
                yield Step(change, lambda: {"data": solver.labels().reshape(image.shape)})
        else:
            yield Step(0.0, lambda: {"data": nearest_level(image, plan.state)}, final=True)

    def measure(
        self, frame: Frame, result: np.ndarray, corner: Mapping[str, int], settings: SegmentSettings
    ) -> dict[str, np.ndarray]:
        images = {"": _image(frame, settings)}
        if settings.channel is not None:
            channels = frame.data[frame.centre] if _has_neighbors(frame, settings) else frame.data
            axis = frame.axes[-result.ndim - 1]
            images |= {f"{axis}{index}": image for index, image in enumerate(channels) if index != settings.channel}
        return measure_labels(result, images, measuring_for(frame.axes[-result.ndim :], settings), corner)

    def conclude(self, result: Result, sizes: Mapping[str, int], settings: SegmentSettings) -> Result:
        """Add the ETDRS sectors of each retinal volume."""
        if not (steps := map_steps(sizes, settings)):
            return result
        plane, slow = space_axes(sizes, settings), slow_axis(sizes, settings) or ""
        axes, lateral = result.axes.replace(plane[0], ""), plane[1]
        maps = np.moveaxis(np.asarray(result.extras["thickness"]), [axes.index(slow), axes.index(lateral)], [-2, -1])
        flat = maps.reshape(-1, *maps.shape[-2:])
        centres = [grid_centre(thickness, steps) for thickness in flat]
        means = np.array([sector_means(each, steps, centre) for each, (centre, _) in zip(flat, centres, strict=True)])
        notes = result.notes
        if len(means) == 1 and np.isfinite(central := means[0, 0]):
            notes += (f"central thickness {central:.0f} µm, around {centres[0][1]}",)
        sectors = means.reshape(*maps.shape[:-2], -1)
        return replace(
            result, notes=notes, extras=result.extras | {"sectors": sectors, "central_thickness": sectors[..., 0]}
        )


def _may_be_series(shape: tuple[int, ...], options: Mapping[str, Any]) -> bool:
    """A z step says that unnamed planes are a volume, and those of a retina always are."""
    has_z_step = np.asarray(options.get("spacing"), object).size == 3
    return picture_axes(shape) == "ZYX" and shape[0] > 1 and not has_z_step and options.get("method") != "retina"


def _channel_axis(sizes: Mapping[str, int], settings: SegmentSettings) -> str:
    """The one that a frame holds whole, because one channel is segmented for all."""
    if settings.channel is None:
        return ""
    axis = next((axis for axis in "CS" if axis in sizes), None)
    if axis is None:
        raise ValueError(f"channel is {settings.channel}, but the axes {''.join(sizes)} have no C: leave it out.")
    if settings.channel >= sizes[axis]:
        raise ValueError(f"channel counts from 0, so it must be below {sizes[axis]}, not {settings.channel}.")
    return axis


def _has_neighbors(frame: Frame, settings: SegmentSettings) -> bool:
    return settings.method == "retina" and sum(axis in "ZYX" for axis in frame.axes) == 3


def _scans(frame: Frame, settings: SegmentSettings) -> np.ndarray:
    """The channel that is segmented, with a first axis along which any neighbours lie."""
    data = frame.data if _has_neighbors(frame, settings) else frame.data[None]
    return data if settings.channel is None else data[:, settings.channel]


def _image(frame: Frame, settings: SegmentSettings) -> np.ndarray:
    return _scans(frame, settings)[frame.centre]


def _is_in_false_colours(frame: Frame, settings: SegmentSettings) -> bool:
    if "S" not in frame.axes:
        return False
    colours = frame.data[frame.centre] if _has_neighbors(frame, settings) else frame.data
    return palette_of(np.moveaxis(colours, 0, -1)) == "rainbow"


def _trace(frame: Frame, settings: SegmentSettings, acquisition: Acquisition) -> Step:
    neighbors = list(_scans(frame, settings))
    scan, step = neighbors.pop(frame.centre), steps_along(frame.axes[-2:], settings)[frame.axes[-2]]
    found = find_boundaries(scan, neighbors, acquisition, step if settings.spacing else None)
    outputs = {"data": found.boundaries.labels(len(scan)), **found.boundaries.profiles(step)}
    if neighbors:
        outputs |= {"flattened": found.boundaries.flattened(scan, acquisition.level), **found.boundaries.slabs(scan)}
    return Step(0.0, lambda: outputs, final=True, notes=found.notes, warnings=lambda: found.warnings)


def _spread(image: np.ndarray) -> float:
    values = image[~np.isnan(image)]
    return float(values.std(dtype=float)) if values.size else 0.0


METHODS = (Segmentation(),)
