"""This module provides the OCT super-resolution widget."""

from typing import Any, ClassVar

from ...methods.superres.method import SuperResolution
from ...samples.retina import coarse_retina
from ..controls.inputs import Section
from ..despeckle.widget import ScanLayers
from ..forms.plan import SMOOTHING, SOLVER, FormPlan
from ..layers.reader import sample_command
from ..shell.widget import MethodWidget
from .dictionary import DictionaryPanel

open_sample = sample_command(coarse_retina)

_PLAN = FormPlan(
    groups={SMOOTHING: ("gamma", "dictionary"), SOLVER: ("solver",)},
    choices={"method": {"cauchy": "Adaptive", "l1": "Softer", "mcp": "Sparser", "bicubic": "Interpolation"}},
    labels={"factor": "Enlarge by"},
    pinned=("factor",),
)


class SuperresLayers(ScanLayers):
    """These layers show a super-resolved scan while it forms."""

    nouns: ClassVar = {"data": "super-resolved", "gamma": "γ-map"}
    units: ClassVar = {"gamma": ""}

    def style(self, name: str, source: Any) -> dict[str, Any]:
        if name == "gamma":
            return {"colormap": "viridis", "contrast_limits": (0, 1), "opacity": 0.3, "interpolation2d": "linear"}
        return super().style(name, source)

    def stacking(self, name: str) -> int:
        return 2 if name == "gamma" else super().stacking(name)


class SuperresWidget(MethodWidget):
    """This widget puts OCT scans on a finer grid."""

    method = SuperResolution()
    plan = _PLAN
    page = "super-resolution.md"
    samples: ClassVar = {"coarse retina": coarse_retina}
    display = SuperresLayers
    segmenter = "retina"
    unsuitable: ClassVar = {
        "despeckle": "The γ-map is measured from the speckle, which a despeckled scan has lost.",
        "super_resolve": "The γ-map is measured from the speckle, which a super-resolved scan has lost.",
    }

    def extend(self) -> None:
        self.dictionary = DictionaryPanel(self)
        self.dictionary_section = Section("Dictionary", self.dictionary.rows)
        self.body.addWidget(self.dictionary_section)
