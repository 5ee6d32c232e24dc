"""This module provides the OCT despeckling widget."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from napari.utils import Colormap

from ...core.result import Result
from ...engine.execution.run import Run
from ...engine.planning.pieces import Piece, place, read_frame
from ...methods.despeckle.method import Despeckling
from ...methods.oct.scan import split_frame
from ...metrics.regions import find_regions, region_figures
from ...samples.retina import macula, retina_volume, speckled_retina
from ..forms.plan import EXTRA_LAYERS, SMOOTHING, SOLVER, FormPlan
from ..layers.live import LiveLayers
from ..layers.reader import sample_command
from ..shell.widget import MethodWidget

open_scan_sample = sample_command(speckled_retina)
open_volume_sample = sample_command(retina_volume)
open_macula_sample = sample_command(macula)

_HUGE = 1e30
"""A contrast limit above this is the largest float32, by which some files mark missing data."""
_BRIGHTER_OR_DARKER = Colormap(
    [(0, 0.6, 1, 0.9), (0, 0.6, 1, 0), (1, 0.55, 0, 0), (1, 0.55, 0, 0.9)], controls=[0, 0.5, 0.5, 1], name="restored"
)
"""This is blue below zero, orange above it, and clear at zero."""
SCAN_PLAN = FormPlan(labels={"neighbors": "Neighbouring scans"}, needing_axes={"TZP": ("neighbors",)})
_PLAN = replace(
    SCAN_PLAN,
    groups={
        SMOOTHING: ("flatten", "rank_threshold", "sparse_threshold", "nonconvexity", "radius"),
        EXTRA_LAYERS: ("mark_lost", "restored"),
        SOLVER: ("admm_penalty",),
    },
    choices={
        "method": {
            "grouped-elrpsd": "Patch groups",
            "elrpsd": "Whole scan",
            "elrpsd-published": "As published",
            "median": "Median filter",
            "bilateral": "Edge-keeping blur",
        }
    },
)


class ScanLayers(LiveLayers):
    """These layers show a despeckled scan.

    The result has its source's contrast, so that switching between them shows only what the method did.
    """

    nouns: ClassVar = {
        "data": "despeckled",
        "residual": "removed speckle",
        "lost": "lost structure",
        "restored": "restored detail",
    }
    signed: ClassVar = ("restored",)

    def style(self, name: str, source: Any) -> dict[str, Any]:
        if name == "lost":
            return {"colormap": "red", "contrast_limits": (0, 1), "blending": "additive", "opacity": 0.5}
        if name == "restored":
            return {"colormap": _BRIGHTER_OR_DARKER}
        if name == "data" and np.abs(source.contrast_limits).max() < _HUGE:
            return super().style(name, source) | {"contrast_limits": tuple(source.contrast_limits)}
        return super().style(name, source)

    def stacking(self, name: str) -> int:
        return 2 if name in ("lost", "restored") else super().stacking(name)


class ScanWidget(MethodWidget):
    """This is the base of the widgets whose input is one B-scan or several."""

    segmenter = "retina"
    stack_axis = "Z"
    several = "One layer per B-scan…"


class DespeckleWidget(ScanWidget):
    """This widget removes speckle from OCT scans."""

    method = Despeckling()
    plan = _PLAN
    page = "despeckle.md"
    unsuitable: ClassVar = {"despeckle": "A despeckled scan has no speckle left to measure."}
    samples: ClassVar = {"retina": speckled_retina, "retina volume": retina_volume}
    display = ScanLayers

    @staticmethod
    def report(run: Run, result: Result) -> str:
        """Return the quality figures before and after, for the B-scan on screen."""
        job, region = run.job, run.region
        position = {
            axis: run.focus[axis] if run.focus.get(axis) in region[axis] else region[axis][0] for axis in job.outer_axes
        }
        window = {axis: region[axis] for axis in job.layout.frame}
        piece = Piece(position, window, window)
        scan, _ = split_frame(read_frame(job, piece))
        solved = place(job, "data", piece, region).restore(result.data)
        before, after = (np.where(scan.valid, image, np.nan) for image in (scan.values, solved))
        regions = find_regions(after)
        old, new = region_figures(before, regions), region_figures(after, regions)
        lines = [f"{name}: {old[name]:.3g} → {new[name]:.3g}" for name in old if not math.isnan(old[name] + new[name])]
        where = ", ".join(f"{axis} {index}" for axis, index in position.items())
        return "\n".join([f"At {where}:", *lines] if where and lines else lines)
