"""The OCT super-resolution widget."""

from typing import Any, ClassVar

from ...methods.superres.method import SuperResolution
from ...samples.retina import coarse_retina
from ..controls.section import Section
from ..despeckle.widget import ScanLayers
from ..layers.samples import sample_command
from ..shell.widget import MethodWidget
from .dictionary import DictionaryPanel

open_sample = sample_command(coarse_retina)


class SuperresLayers(ScanLayers):
    def style(self, name: str) -> dict[str, Any]:
        if name == "gamma":
            return {"colormap": "viridis", "contrast_limits": (0, 1), "opacity": 0.3, "interpolation2d": "linear"}
        return super().style(name)

    def stacking(self, name: str) -> int:
        return 2 if name == "gamma" else super().stacking(name)

    def layer_name(self, name: str) -> str:
        return f"γ-map of {self.title}" if name == "gamma" else super().layer_name(name)

    def draw(self, arrays: dict[str, Any]) -> None:
        first = "gamma" not in self.layers
        super().draw(arrays)
        if first and "gamma" in self.layers:
            self.layers["gamma"].colorbar.visible = True


class SuperresWidget(MethodWidget):
    method = SuperResolution()
    samples: ClassVar = {"coarse retina": coarse_retina}
    display = SuperresLayers
    segmenter = "retina"

    def extend(self) -> None:
        self.form.always_at_top = ("factor",)
        self.dictionary = DictionaryPanel(self)
        self.dictionary_section = Section("Dictionary", self.dictionary.rows)
        self.body.addWidget(self.dictionary_section)
