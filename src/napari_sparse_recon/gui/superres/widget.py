"""This module provides the OCT super-resolution widget."""

from dataclasses import replace
from typing import Any, ClassVar

from napari.utils import Colormap

from ...methods.superres.method import SuperResolution
from ...samples.retina import coarse_retina
from ..controls.inputs import Section
from ..despeckle.widget import SCAN_PLAN, ScanLayers, ScanWidget
from ..forms.plan import EXTRA_LAYERS, SMOOTHING, SOLVER
from ..layers.reader import sample_command
from .dictionary import DictionaryPanel

open_sample = sample_command(coarse_retina)

_CLEAR_TO_AMBER = Colormap(
    [(1, 0.45, 0, 0), (1, 0.45, 0, 0), (1, 0.7, 0, 1)], controls=[0, 0.15, 1], name="clear to amber"
)
"""The scan shows untinted wherever γ is low."""
_PLAN = replace(
    SCAN_PLAN,
    groups={SMOOTHING: ("gamma", "dictionary"), EXTRA_LAYERS: ("mark_lost",), SOLVER: ("solver",)},
    choices={
        "method": {
            "cauchy": "Adaptive",
            "cauchy-published": "As published",
            "l1": "Softer",
            "mcp": "Sparser",
            "despeckle-bicubic": "Despeckle first",
            "bicubic": "Interpolation",
        }
    },
    labels={**SCAN_PLAN.labels, "factor": "Enlarge by"},
    pinned=("factor",),
)


class SuperresLayers(ScanLayers):
    """These layers show a super-resolved scan while it forms."""

    nouns: ClassVar = {"data": "super-resolved", "gamma": "γ-map", "lost": "lost structure"}
    units: ClassVar = {"gamma": ""}

    def style(self, name: str, source: Any) -> dict[str, Any]:
        if name == "gamma":
            return {
                "colormap": _CLEAR_TO_AMBER,
                "contrast_limits": (0, 1),
                "opacity": 0.45,
                "interpolation2d": "linear",
            }
        return super().style(name, source)

    def stacking(self, name: str) -> int:
        return 2 if name == "gamma" else super().stacking(name)


class SuperresWidget(ScanWidget):
    """This widget puts OCT scans on a finer grid."""

    method = SuperResolution()
    plan = _PLAN
    page = "super-resolution.md"
    samples: ClassVar = {"coarse retina": coarse_retina}
    display = SuperresLayers
    unsuitable: ClassVar = {
        "despeckle": "The γ-map is measured from the speckle, which a despeckled scan has lost.",
        "super_resolve": "The γ-map is measured from the speckle, which a super-resolved scan has lost.",
    }

    def extend(self) -> None:
        self.dictionary = DictionaryPanel(self)
        self.dictionary_section = Section("Dictionary", self.dictionary.rows)
        self.body.addWidget(self.dictionary_section)
