"""Five algorithms stand behind `segment`. Each resolves its own automatic settings, and labels frames."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...core.messages import note
from ...core.method import Frame, Output, Plan, Step
from ...core.settings import rounded
from ..oct.colours import palette_of
from ..oct.messages import FALSE_COLOURS
from .cells.detection import CellDetection, find_cells, plan_detection, wanted_cells
from .frames import all_channels, has_neighbors, segmented_image, steps_along, with_adjacent_images
from .geometry import LabelMoments, compact_labels, touches_border
from .intensity_classes import (
    PHASES,
    ChanVese,
    automatic_weight,
    deviation,
    kmeans_centres,
    nearest_class,
    starting_image,
)
from .retina.boundaries import SLABS, profile_names
from .retina.detection import RetinaAcquisition, find_boundaries, remarks_on
from .settings import SegmentMethod, SegmentSettings


class SegmentationAlgorithm(ABC):
    """This labels frames. An instance is the state of a plan: what was learnt from a channel's typical frame."""

    bytes_per_pixel: ClassVar[int]
    """A solve needs this much memory at its peak."""
    is_local: ClassVar[bool] = False
    """Each label depends on its own pixel alone, so a frame may be cut into tiles."""

    @classmethod
    def extra_outputs(cls, labels: Output, settings: SegmentSettings, is_volume_of_scans: bool) -> dict[str, Output]:
        """Return what it makes of a frame besides the `labels`."""
        return {}

    @classmethod
    @abstractmethod
    def prepare(cls, frame: Frame, settings: SegmentSettings) -> "SegmentPlan":
        """Resolve the automatic settings from a typical frame, and return a plan whose state is an instance."""

    @abstractmethod
    def iterate(self, frame: Frame, settings: SegmentSettings) -> Iterator[Step]:
        """Label one frame, with the `settings` of the plan."""


SegmentPlan = Plan[SegmentSettings, SegmentationAlgorithm]


@dataclass(frozen=True)
class WatershedAlgorithm(SegmentationAlgorithm):
    """This outlines bright cells, and splits those that touch."""

    detection: CellDetection
    bytes_per_pixel: ClassVar[int] = 100

    @classmethod
    def prepare(cls, frame: Frame, settings: SegmentSettings) -> SegmentPlan:
        settings, detection = plan_detection(segmented_image(frame, settings), settings)
        sizes = (
            note("cells about {diameter:g} {unit} wide", diameter=detection.diameter, unit=settings.unit),
            note("background from {width:g} {unit}", width=detection.background, unit=settings.unit),
        )
        threshold = note("threshold {threshold:g}", threshold=detection.threshold)
        return Plan(settings, cls(detection), (*(sizes if settings.diameter else ()), threshold))

    def iterate(self, frame: Frame, settings: SegmentSettings) -> Iterator[Step]:
        seeds = frame.arrays["seeds"] > 0 if "seeds" in frame.arrays else None
        found = find_cells(segmented_image(frame, settings), settings, self.detection, seeds)
        yield Step(0.0, lambda: {"data": found.labels}, final=True, notes=found.notes, warnings=lambda: found.warnings)


class GivenLabelsAlgorithm(SegmentationAlgorithm):
    """This takes the cells that another program has outlined, under their own numbers."""

    bytes_per_pixel: ClassVar[int] = 48
    highest_label: ClassVar[int] = 2**24 - 1
    """A frame is in single precision, which tells no larger whole numbers apart."""

    @classmethod
    def prepare(cls, frame: Frame, settings: SegmentSettings) -> SegmentPlan:
        return Plan(settings, cls())

    def iterate(self, frame: Frame, settings: SegmentSettings) -> Iterator[Step]:
        given = frame.arrays["labels"]
        if not ((given >= 0) & (given <= self.highest_label) & (given == given.round())).all():
            raise ValueError(f"labels must be whole numbers from 0 to {self.highest_label:,}: is this the image?")
        names, labels = compact_labels(given.astype(np.int32))
        sizes = LabelMoments.of(labels, len(names) - 1).size * np.prod(settings.steps(labels.ndim))
        is_wanted, notes = wanted_cells(sizes, touches_border(labels, len(names) - 1), settings)
        yield Step(0.0, lambda: {"data": (names * is_wanted).astype(np.int32)[labels]}, final=True, notes=notes)


@dataclass(frozen=True, eq=False)
class KMeansAlgorithm(SegmentationAlgorithm):
    """This gives each pixel the class whose brightness is nearest to its own."""

    centres: np.ndarray
    """The classes have these brightnesses, in rising order."""
    bytes_per_pixel: ClassVar[int] = 48
    is_local: ClassVar[bool] = True

    @classmethod
    def prepare(cls, frame: Frame, settings: SegmentSettings) -> SegmentPlan:
        image = segmented_image(frame, settings)
        centres = kmeans_centres(image, settings.classes)
        notes = (f"classes around {', '.join(f'{centre:.3g}' for centre in centres)}",)
        return Plan(settings, cls(centres), notes, halo=dict.fromkeys(frame.axes[-image.ndim :], 0))

    def iterate(self, frame: Frame, settings: SegmentSettings) -> Iterator[Step]:
        image = segmented_image(frame, settings)
        yield Step(0.0, lambda: {"data": nearest_class(image, self.centres)}, final=True)


@dataclass(frozen=True, eq=False)
class ChanVeseAlgorithm(SegmentationAlgorithm):
    """This divides the image into four classes of brightness with short borders."""

    centres: np.ndarray
    """The phases start from these brightnesses, in rising order."""
    bytes_per_pixel: ClassVar[int] = 96

    @classmethod
    def prepare(cls, frame: Frame, settings: SegmentSettings) -> SegmentPlan:
        image = segmented_image(frame, settings)
        start = starting_image(image)
        centres = kmeans_centres(start, PHASES)
        settings = settings.filled(weight=rounded(automatic_weight(image, start, centres)))
        return Plan(settings, cls(centres), (note("weight {weight:g}", weight=settings.weight),))

    def iterate(self, frame: Frame, settings: SegmentSettings) -> Iterator[Step]:
        image, centres = segmented_image(frame, settings), self.centres
        if len(centres) < 2 or not (spread := deviation(image)):  # a blank image has no borders to smooth
            yield from KMeansAlgorithm(centres).iterate(frame, settings)
            return
        steps = settings.steps(image.ndim)
        starts = np.pad(centres - centres[0], (0, PHASES - len(centres)), "edge") / spread
        volume = ((image - np.float32(centres[0])) / np.float32(spread)).reshape(-1, *image.shape[-2:])
        solver = ChanVese(volume, starts, (*steps[:1], *steps[-2:]))
        for change in solver.solve(settings.effective_weight):
            yield Step(change, lambda: {"data": solver.labels().reshape(image.shape)})


@dataclass(frozen=True)
class RetinaAlgorithm(SegmentationAlgorithm):
    """This traces the layers of the retina in an OCT B-scan."""

    acquisition: RetinaAcquisition
    bytes_per_pixel: ClassVar[int] = 120

    @classmethod
    def extra_outputs(cls, labels: Output, settings: SegmentSettings, is_volume_of_scans: bool) -> dict[str, Output]:
        profile = Output(labels.axes[1], labels.shape[1:])
        outputs = dict.fromkeys(profile_names(settings.thicknesses), profile)
        if is_volume_of_scans:
            outputs |= dict.fromkeys(SLABS, profile) | {"flattened": Output(labels.axes, labels.shape)}
        return outputs

    @classmethod
    def prepare(cls, frame: Frame, settings: SegmentSettings) -> SegmentPlan:
        acquisition = RetinaAcquisition.of(segmented_image(frame, settings), settings.domain)
        facts = {
            "linear scale": acquisition.linear,
            "the scan is upside down, and was traced so": acquisition.upside_down,
            "each scan was traced together with those beside it": has_neighbors(frame, settings)
            and _is_raster(settings),
        }
        settings = settings.filled(domain="linear" if acquisition.linear else "log")
        notes = tuple(fact for fact, holds in facts.items() if holds)
        is_rainbow = "S" in frame.axes and palette_of(np.moveaxis(all_channels(frame, settings), 0, -1)) == "rainbow"
        return Plan(settings, cls(acquisition), notes, warnings=(FALSE_COLOURS(),) if is_rainbow else ())

    def iterate(self, frame: Frame, settings: SegmentSettings) -> Iterator[Step]:
        adjacent = list(with_adjacent_images(frame, settings))
        scan = adjacent.pop(frame.centre)
        boundaries = find_boundaries(scan, adjacent if _is_raster(settings) else [], self.acquisition)
        step = steps_along(frame.axes[-2:], settings)[frame.axes[-2]]
        outputs = {"data": boundaries.labels(len(scan)), **boundaries.profiles(settings.thicknesses, step)}
        if has_neighbors(frame, settings):
            outputs |= {"flattened": boundaries.flattened(scan, self.acquisition.level), **boundaries.slabs(scan)}
        notes, warnings = remarks_on(boundaries, step if settings.spacing else None)
        yield Step(0.0, lambda: outputs, final=True, notes=notes, warnings=lambda: warnings)


def _is_raster(settings: SegmentSettings) -> bool:
    """Return whether the B-scans of a stack lie side by side, so that adjacent ones show nearly the same tissue."""
    return settings.scan_pattern in (None, "raster")


ALGORITHMS: Mapping[SegmentMethod, type[SegmentationAlgorithm]] = {
    "watershed": WatershedAlgorithm,
    "labels": GivenLabelsAlgorithm,
    "kmeans": KMeansAlgorithm,
    "chan-vese": ChanVeseAlgorithm,
    "retina": RetinaAlgorithm,
}
