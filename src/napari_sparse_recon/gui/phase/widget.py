"""The Phase retrieval widget."""

from typing import Any, ClassVar

from ...methods.phase.method import PhaseRetrieval
from ...samples.phase import defocused_cell
from ..layers.live import LiveLayers
from ..layers.samples import sample_command
from ..layers.source import Source
from ..shell.widget import MethodWidget

open_sample = sample_command(defocused_cell)


class PhaseLayers(LiveLayers):
    def style(self, name: str) -> dict[str, Any]:
        return {"colormap": "viridis" if name in ("data", "optical_path") else "gray"}


class PhaseWidget(MethodWidget):
    method = PhaseRetrieval()
    samples: ClassVar = {"cell through focus": defocused_cell}
    display = PhaseLayers
    least_ndim = 3
    stack_axis = "Z"
    several = "One layer per plane…"

    def extend(self) -> None:
        # Positions take precedence over a step, so those left over from other data give way to a new one.
        self.form.editors["z_step"].widget.native.textEdited.connect(lambda _: self.form.set_options({"z": None}))

    def supplied(self, source: Source) -> dict[str, Any]:
        supplied = super().supplied(source)
        return {"z": None} | supplied if supplied.get("z_step") else supplied
