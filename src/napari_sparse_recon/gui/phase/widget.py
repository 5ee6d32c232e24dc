"""This module provides the Phase retrieval widget."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

from ...methods.phase.method import PhaseRetrieval
from ...samples.cells import bright_field_cells, dic_cells
from ...samples.phase import defocused_cell
from ..forms.plan import EXTRA_LAYERS, SOLVER, FormPlan
from ..layers.live import LiveLayers
from ..layers.reader import sample_command
from ..layers.source import Source
from ..shell.widget import MethodWidget

open_sample = sample_command(defocused_cell)
open_dish_sample = sample_command(bright_field_cells)
open_dic_sample = sample_command(dic_cells)

OPTICS = ("wavelength", "pixel_size", "z_step", "na", "na_illumination")
CAMERA = ("offset", "gamma", "is_picture", "dark_frame", "empty_field")
_PLAN = FormPlan(
    facts=(*OPTICS, "medium_index"),
    groups={
        "Focus": ("z", "focus", "sign", "correct_drift"),
        "Camera and light": (*CAMERA, "medium_index"),
        "Background": ("remove_tilt", "mask"),
        EXTRA_LAYERS: ("absorption", "optical_path"),
        SOLVER: ("refine",),
    },
    choices={
        "method": {
            "transfer-tv": "All planes",
            "composite-tv": "Two pairs of planes",
            "composite-tikhonov": "Two pairs, soft",
            "tie-tv": "One pair of planes",
            "tie-tikhonov": "One pair, soft",
        }
    },
    labels={"medium_index": "Immersion index"},
)


class PhaseLayers(LiveLayers):
    """These layers show a phase image while it forms."""

    nouns: ClassVar = {"data": "phase"}
    units: ClassVar = {"data": "rad", "optical_path": "nm"}

    def style(self, name: str, source: Any) -> dict[str, Any]:
        if name == "data" and self.source.has_channel_layers:
            return {"colormap": source.colormap}
        return {"colormap": "viridis"} if name in ("data", "optical_path") else super().style(name, source)


class FocalStackWidget(MethodWidget):
    """This is the base of the widgets whose input is a stack of planes through the focus."""

    least_ndim = 3
    stack_axis = "Z"
    several = "One layer per plane…"


class PhaseWidget(FocalStackWidget):
    """This widget retrieves phase from a defocus stack."""

    method = PhaseRetrieval()
    plan = _PLAN
    page = "phase.md"
    samples: ClassVar = {"cell through focus": defocused_cell}
    display = PhaseLayers

    def extend(self) -> None:
        # Positions take precedence over a step, so those left over from other data give way to a new one.
        self.form.editors["z_step"].widget.native.textEdited.connect(lambda _: self.form.set_options({"z": None}))
        self.form.changed.connect(self._ask_for_step)
        self.form.changed.connect(self._ask_for_immersion)
        self._ask_for_step()
        self._ask_for_immersion()

    def _ask_for_immersion(self) -> None:
        """Keep the immersion under Advanced, unless the NA is one that no dry objective has."""
        with suppress(ValueError):  # Run will say what is wrong with the NA
            is_immersed = (self.form.editors["na"].get() or 0) > 1
            self.form.plan = _PLAN if is_immersed else replace(_PLAN, facts=OPTICS)
            self.form.arrange()

    def _ask_for_step(self) -> None:
        step, has_positions = self.form.editors["z_step"], not self.form.editors["z"].shows(None)
        step.widget.native.setPlaceholderText("see Z positions" if has_positions else step.blank)

    def supplied(self, source: Source) -> dict[str, Any]:
        supplied = super().supplied(source)
        return {"z": None} | supplied if supplied.get("z_step") else supplied
