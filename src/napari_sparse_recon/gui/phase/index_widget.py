"""This module provides the Refractive index widget."""

from typing import Any, ClassVar

from ...methods.refractive_index.method import IndexRetrieval
from ...samples.phase import yeast_in_depth
from ..forms.plan import SMOOTHING, FormPlan
from ..layers.live import LiveLayers
from ..layers.reader import sample_command
from .widget import CAMERA, OPTICS, FocalStackWidget

open_sample = sample_command(yeast_in_depth)

_PLAN = FormPlan(
    facts=(*OPTICS, "medium_index", "sample_index"),
    groups={
        "Focus": ("sign",),
        "Camera and light": (*CAMERA, "mask"),
        SMOOTHING: ("method", "nonnegative"),
    },
)


class IndexLayers(LiveLayers):
    """These layers show a volume of the refractive index while it forms."""

    nouns: ClassVar = {"data": "excess index"}
    units: ClassVar = {"data": ""}
    signed: ClassVar = ("residual",)

    def style(self, name: str, source: Any) -> dict[str, Any]:
        if name == "data" and not self.source.has_channel_layers:
            return {"colormap": "viridis"}
        return super().style(name, source)


class IndexWidget(FocalStackWidget):
    """This widget retrieves the refractive index as a volume from a finely stepped stack."""

    method = IndexRetrieval()
    plan = _PLAN
    page = "refractive-index.md"
    samples: ClassVar = {"yeast in depth": yeast_in_depth}
    display = IndexLayers
