"""This module provides the layers that show an MRI or CT result."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...core.result import Result
from ...engine.execution.control import Control
from ...engine.execution.run import Run
from ..layers.before_after import MAKE_BEFORE, MakeBefore
from ..layers.live import LayerKey, LiveLayers, Role
from ..layers.placement import Overlay, overlay
from ..layers.source import Source


class TransformedLayers(LiveLayers):
    """These layers show an MRI or CT result.

    The input is no picture of the object, so the "before" of a result is what the classic method gives.
    """

    classic: ClassVar[str]

    def show(self, part: LayerKey, array: np.ndarray, where: Overlay) -> None:
        super().show(part, array, replace(where, record=replace(where.record, lies_over=False)))

    def finish(self, result: Result | None, recipe: dict[str, Any] | None) -> None:
        for part, layer in self.parts.items():
            if part.output == self.headline and self.run.job.settings.method != self.classic:
                layer.metadata[MAKE_BEFORE] = self._classic_of(part)
        super().finish(result, recipe)

    def _classic_of(self, wanted: LayerKey) -> MakeBefore:
        job, region, method = self.run.job, self.run.region, {"method": self.classic}
        job = replace(
            job, settings=job.settings.model_copy(update=method), settled=job.settled.model_copy(update=method)
        )
        where = overlay(self.source, self.run, wanted.output)
        if wanted.channel is not None:
            where = where.without_first_axis()

        def make(control: Control) -> np.ndarray:
            run = Run(job, region=region)
            run.control = control
            result = run.execute()
            values = {"data": result.data, **result.extras}[wanted.output]
            return where.arrange(values if wanted.channel is None else values[wanted.channel])

        return make


class FourierLayers(TransformedLayers):
    """These layers show an image that is reconstructed from k-space."""

    classic = "zero-filled"
    nouns: ClassVar = {"data": "magnitude", "combined": "coils combined"}
    units: ClassVar = {"phase": "rad"}

    def __init__(self, viewer: Any, source: Source, run: Run, role: Role) -> None:
        super().__init__(viewer, source, run, role)
        self.headline = self.saved = "combined" if "combined" in run.outputs else "data"

    def stacking(self, name: str) -> int:
        return {"combined": 2, "data": 1}.get(name, 0)

    def style(self, name: str, source: Any) -> dict[str, Any]:
        if name == "phase":
            return {"colormap": "twilight_shifted", "contrast_limits": (-math.pi, math.pi)}
        return {"colormap": "gray"}


class SliceLayers(TransformedLayers):
    """These layers show the slices that are reconstructed from a sinogram."""

    classic = "back-projection"
    nouns: ClassVar = {"data": "CT slice"}
