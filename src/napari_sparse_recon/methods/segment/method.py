"""This is segmentation as the engine sees it: one method, which hands each frame to one of five algorithms."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.axes import picture_axes
from ...core.calibration import Calibration
from ...core.method import ArrayInput, FoundAxes, Frame, Layout, Method, Output, Step
from ...core.result import Result
from ...core.settings import Presentation
from ..refractive_index.settings import voxel_size
from . import messages
from .algorithms import ALGORITHMS, SegmentationAlgorithm, SegmentPlan
from .eyes import with_summary
from .frames import (
    StackStatistics,
    all_channels,
    channel_axis,
    check_angles,
    check_spacing,
    lacks_z_step,
    measuring_for,
    segmented_image,
    slow_axis,
    space_axes,
    steps_along,
)
from .lineage import with_lineage
from .settings import GIVEN_LABELS, WATERSHED, SegmentSettings
from .table import measure_labels

_TRACKING_NOTES = {True: "each cell keeps its label through time", False: "the labels are not linked through time"}


class Segmentation(Method[SegmentSettings, SegmentationAlgorithm]):
    """This labels and measures images with the one of the `ALGORITHMS` that the setting `method` names."""

    name = "segment"
    title = "Segment"
    settings = SegmentSettings
    array_inputs = (
        ArrayInput(
            "seeds",
            "A point in each cell of the clumps that are split wrongly.",
            Presentation("Seeds", basic=True, when=WATERSHED),
        ),
        ArrayInput(
            "labels",
            "The cells that another program has outlined in this input.",
            Presentation("Cells from", basic=True, when=GIVEN_LABELS),
            is_kept_in_recipes=False,
        ),
    )

    def guess_axes(self, shape: tuple[int, ...]) -> str:
        return picture_axes(shape)

    def find_axes(self, data: Any, options: Mapping[str, Any]) -> FoundAxes:
        if not _may_be_series(tuple(data.shape), options):
            return super().find_axes(data, options)
        stack = StackStatistics.of(data)
        axes, taken = ("TYX", "time points") if stack.is_series else ("ZYX", "a volume")
        return FoundAxes(axes, (messages.AXES_GUESSED(taken=taken),) if stack.is_steady else ())

    def calibrate(self, calibration: Calibration, made_by: Mapping[str, Any] | None = None) -> dict[str, Any]:
        known, optics = calibration.spacing, calibration.optics
        timed = {"frame_interval": known["T"]} if "T" in known else {}
        if made_by and made_by.get("function") == "retrieve_phase" and "Z" not in calibration.sizes:
            retrieval = made_by["settings"]
            return timed | {"wavelength": retrieval["wavelength"], "spacing": retrieval["pixel_size"]}
        if made_by and made_by.get("function") == "retrieve_index" and "Z" in calibration.sizes:
            return timed | {"is_index": True, "spacing": voxel_size(made_by["settings"])}
        scanned = {"eye": optics.eye, "scan_pattern": optics.scan_pattern, "scan_angles": optics.scan_angles}
        recorded = timed | {name: value for name, value in scanned.items() if value}
        lateral = set(calibration.sizes) & set("YX")
        if not lateral.issubset(known) or len(set(known) & set("ZYX")) < 2:
            return recorded
        return recorded | {"spacing": tuple(known[axis] for axis in "ZYX" if axis in known)}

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
        if "labels" in arrays and settings.method != "labels":
            raise ValueError(f"labels are for the method labels, not {settings.method}.")
        if settings.method == "labels" and "labels" not in arrays:
            raise ValueError("labels must be given for this method or, if the inputs are files, label_files.")
        if settings.share_size and settings.channel is None and max(sizes.get(axis, 1) for axis in "CS") > 1:
            raise ValueError("share_size holds for one channel: say which is to be segmented, with channel.")
        if slow and settings.scan_pattern not in ("circle", "lines"):
            check_angles(sizes[slow], settings)
        algorithm, labels = ALGORITHMS[settings.method], Output(space, tuple(sizes[axis] for axis in space), np.int32)
        outputs = {"data": labels} | algorithm.extra_outputs(labels, settings, is_volume_of_scans=bool(slow))
        frame, neighbors = channel_axis(sizes, settings) + space, (slow, 1) if slow else None
        is_series = settings.finds_cells and sizes.get("T", 1) > 1
        return Layout(
            frame,
            outputs,
            dict.fromkeys(("seeds", "labels"), space),
            neighbors,
            notes=(_TRACKING_NOTES[settings.track],) * is_series,
            has_table=True,
            is_local=algorithm.is_local,
            is_tracked=is_series and settings.track,
        )

    def memory(self, shape: tuple[int, ...], settings: SegmentSettings, plan: SegmentPlan | None) -> int:
        overhead = 2**22
        return ALGORITHMS[settings.method].bytes_per_pixel * math.prod(shape) + overhead

    def prepare(self, frame: Frame, settings: SegmentSettings) -> SegmentPlan:
        plan = ALGORITHMS[settings.method].prepare(frame, settings.filled(max_iter=400, tol=1e-3))
        is_guessed = settings.method != "retina" and lacks_z_step(frame.axes[-3:], settings)
        return replace(plan, warnings=(messages.NO_Z_STEP(),)) if is_guessed else plan

    def iterate(self, frame: Frame, plan: SegmentPlan) -> Iterator[Step]:
        return plan.state.iterate(frame, plan.settings)

    def measure(
        self, frame: Frame, result: np.ndarray, corner: Mapping[str, int], settings: SegmentSettings
    ) -> dict[str, np.ndarray]:
        images = {"": segmented_image(frame, settings)}
        if settings.channel is not None:
            channels = all_channels(frame, settings)
            axis = frame.axes[-result.ndim - 1]
            images |= {f"{axis}{index}": image for index, image in enumerate(channels) if index != settings.channel}
        return measure_labels(result, images, measuring_for(frame.axes[-result.ndim :], settings), corner)

    def conclude(self, result: Result, sizes: Mapping[str, int], settings: SegmentSettings) -> Result:
        if settings.method == "retina":
            return with_summary(result, sizes, settings)
        table = with_lineage(result.extras["table"], measuring_for(space_axes(sizes, settings), settings))
        return replace(result, extras=result.extras | {"table": table})


def _may_be_series(shape: tuple[int, ...], options: Mapping[str, Any]) -> bool:
    """Return whether unnamed planes may be time points. With a z step, or of a retina, they are a volume."""
    has_z_step = np.asarray(options.get("spacing"), object).size == 3
    return picture_axes(shape) == "ZYX" and shape[0] > 1 and not has_z_step and options.get("method") != "retina"


METHODS = (Segmentation(),)
