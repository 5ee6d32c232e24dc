"""Segmentation as the engine sees it."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from ...core.axes import picture_axes, require_axes
from ...core.calibration import Calibration
from ...core.method import ArrayInput, Frame, Layout, Method, Output, Plan, Step
from ...core.settings import Presentation
from .chan_vese import ChanVese, blurred
from .levels import best_centres, nearest_level
from .retina import find_boundaries
from .settings import WATERSHED, SegmentSettings
from .table import measure_labels
from .watershed import above_background, automatic_threshold, find_cells, steepest_edge, trim, typical_diameter

PROFILES = ("ilm", "ellipsoid_zone", "rpe", "thickness")
_BYTES_PER_PIXEL = {"watershed": 160, "kmeans": 48, "chan-vese": 96, "retina": 80}
_BORDER_COST = 3.0
"""Times the variance within the classes: a Potts prior of 1.5 nats for each pixel of border."""

SegmentPlan = Plan[SegmentSettings, np.ndarray]


class Segmentation(Method[SegmentSettings, np.ndarray]):
    """The state of a plan is the brightness of each class."""

    name = "segment"
    title = "Segment"
    settings = SegmentSettings
    has_table = True
    array_inputs = (
        ArrayInput(
            "seeds",
            "A point in each cell of the clumps that are split wrongly.",
            Presentation("Seeds", basic=True, when=WATERSHED),
        ),
    )

    def guess_axes(self, shape: tuple[int, ...]) -> str:
        return picture_axes(shape)

    def calibrate(self, calibration: Calibration) -> dict[str, Any]:
        known = calibration.spacing
        if not {"Y", "X"} <= set(known):
            return {}
        return {"spacing": tuple(known[axis] for axis in "ZYX" if axis in known)}

    def layout(
        self, sizes: Mapping[str, int], settings: SegmentSettings, arrays: Mapping[str, tuple[int, ...]]
    ) -> Layout:
        require_axes("YX", "".join(sizes), "Segmentation")
        frame = "ZYX" if sizes.get("Z", 1) > 1 and settings.method != "retina" else "YX"
        if isinstance(settings.spacing, tuple) and len(settings.spacing) not in (len(frame), 2 + ("Z" in sizes)):
            raise ValueError(f"spacing must have one number for each of {frame}, not {len(settings.spacing)}.")
        widest = max(sizes[axis] * step for axis, step in zip(frame, settings.steps(len(frame)), strict=True))
        if settings.method == "watershed" and (settings.diameter or 0) > widest:
            raise ValueError("diameter is wider than the image: it is in µm, or in pixels if there is no spacing.")
        if settings.wavelength and frame == "ZYX":
            raise ValueError("wavelength gives the dry mass of phase images, which are planes: call the Z axis T.")
        if "seeds" in arrays and settings.method != "watershed":
            raise ValueError(f"seeds are for the method watershed, not {settings.method}.")
        outputs = {"data": Output(frame, tuple(sizes[axis] for axis in frame), np.int32)}
        if settings.method == "retina":
            outputs |= {name: Output("X", (sizes["X"],)) for name in PROFILES}
        return Layout(frame, outputs, aligned={"seeds": frame})

    def memory(self, shape: tuple[int, ...], settings: SegmentSettings, plan: SegmentPlan | None) -> int:
        return _BYTES_PER_PIXEL[settings.method] * math.prod(shape) + 2**22

    def is_local(self, settings: SegmentSettings) -> bool:
        return settings.method == "kmeans"

    def prepare(self, frame: Frame, settings: SegmentSettings) -> SegmentPlan:
        image, steps = frame.data, settings.steps(frame.data.ndim)
        settings, centres = settings.filled(max_iter=400, tol=1e-3), np.zeros(0)
        notes: tuple[str, ...] = ()
        if settings.method == "watershed":
            diameter = settings.diameter or _rounded(typical_diameter(image, steps))
            relief = above_background(image, steps, diameter)
            threshold = settings.threshold or _rounded(automatic_threshold(relief))
            # The thin rim of a cell is part of its dry mass.
            sought = settings.edge is None and settings.wavelength is None
            edge = steepest_edge(relief, ndimage.label(relief > threshold)[0], steps) if sought else 0.0
            settings = settings.filled(
                diameter=diameter, threshold=threshold if threshold < math.inf else None, edge=edge
            )
            notes = (f"cells about {diameter:g} {'µm' if settings.spacing else 'px'} wide", f"threshold {threshold:g}")
        elif settings.method == "kmeans":
            centres = best_centres(image, settings.classes)
            notes = (f"classes around {', '.join(f'{centre:.3g}' for centre in centres)}",)
            return Plan(settings, centres, notes, halo=dict.fromkeys(frame.axes, 0))
        elif settings.method == "chan-vese":
            centres = best_centres(smooth := blurred(image), 4)
            left = _spread(image - centres[nearest_level(smooth, centres) - 1]) / (_spread(image) or 1)
            settings = settings.filled(weight=_rounded(max(_BORDER_COST * left**2, 1e-3)))
            notes = (f"weight {settings.weight:g}",)
        return Plan(settings, centres, notes)

    def measure(
        self, frame: Frame, result: np.ndarray, corner: Mapping[str, int], settings: SegmentSettings
    ) -> dict[str, np.ndarray]:
        return measure_labels(result, frame.data, corner, settings)

    def iterate(self, frame: Frame, plan: SegmentPlan) -> Iterator[Step]:
        image, settings, centres = frame.data, plan.settings, plan.state
        steps, warnings = settings.steps(image.ndim), []
        if settings.method == "chan-vese" and len(centres) > 1 and (spread := _spread(image)):
            starts = np.pad(centres - centres[0], (0, 4 - len(centres)), "edge") / spread
            volume = ((image - np.float32(centres[0])) / np.float32(spread)).reshape(-1, *image.shape[-2:])
            solver = ChanVese(volume, starts, (*steps[:1], *steps[-2:]))
            for change in solver.solve(settings.effective_weight):
                yield Step(change, lambda: {"data": solver.labels().reshape(image.shape)})
        if settings.method == "watershed":
            assert settings.diameter
            seeds = frame.arrays["seeds"] > 0 if "seeds" in frame.arrays else None
            relief = above_background(image, steps, settings.diameter)
            cells = find_cells(relief, steps, settings.diameter, settings.threshold or math.inf, seeds)
            outputs = {"data": trim(cells, relief, settings.edge or 0)}
            if seeds is not None and not cells[seeds].all():
                warnings.append("Seeds that lie in no cell were ignored: move them, or lower the threshold.")
        elif settings.method == "retina":
            found = find_boundaries(image)
            outputs = {"data": found.labels(len(image)), "thickness": (found.rpe - found.ilm) * np.float32(steps[0])}
            outputs |= {name: depth - np.float32(0.5) for name, depth in vars(found).items()}
        else:
            outputs = {"data": nearest_level(image, centres)}
        yield Step(0.0, lambda: outputs, final=True, warnings=lambda: warnings)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _spread(image: np.ndarray) -> float:
    values = image[~np.isnan(image)]
    return float(values.std(dtype=float)) if values.size else 0.0


METHODS = (Segmentation(),)
