"""The Phase retrieval widget."""

from typing import Any, ClassVar

from ...methods.phase.method import PhaseRetrieval
from ...samples.phase import defocused_cell
from ..live_layers import LiveLayers
from ..samples import sample_command
from ..shell import MethodWidget

open_sample = sample_command(defocused_cell)


class PhaseLayers(LiveLayers):
    def style(self, name: str) -> dict[str, Any]:
        return {"colormap": "viridis" if name == "data" else "gray"}


class PhaseWidget(MethodWidget):
    method = PhaseRetrieval()
    samples: ClassVar = {"cell through focus": defocused_cell}
    display = PhaseLayers
    least_ndim = 3
    stack_axis = "Z"
    several = "One layer per plane…"
