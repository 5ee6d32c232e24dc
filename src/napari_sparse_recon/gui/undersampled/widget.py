"""The MRI and CT widget."""

import math
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from qtpy.QtWidgets import QFileDialog, QTabWidget

from ...core.axes import usual_axes
from ...core.calibration import CalibratedImage
from ...io.images import read_image
from ...methods.undersampled.ct import SinogramReconstruction
from ...methods.undersampled.mri import PARTS, FourierReconstruction
from ...samples.undersampled import noisy_sinogram, radial_kspace
from ..controls.buttons import button
from ..layers.live import LiveLayers
from ..layers.record import layer_arguments
from ..layers.samples import LayerData, add_layers, sample_command
from ..shell.dock_widget import DockWidget
from ..shell.widget import MethodWidget

DOCK = "MRI and CT"


def kspace_layers(parts: np.ndarray, axes: str, name: str) -> list[LayerData]:
    """A layer for the real part and one for the imaginary, with the contrast set for the faint outer samples."""
    measured = np.abs(parts[np.isfinite(parts) & (parts != 0)])
    limit = float(np.percentile(measured[:: measured.size // 10**5 + 1], 95)) if measured.size else 1.0
    images = [CalibratedImage(part, axes, (1.0,) * part.ndim, ("",) * part.ndim) for part in parts]
    return [
        (image.data, layer_arguments(image, f"{name} {part}") | {"contrast_limits": (-limit, limit)}, "image")
        for image, part in zip(images, ("real", "imaginary"), strict=True)
    ]


def open_kspace_sample() -> list[LayerData]:
    sample = radial_kspace()
    return kspace_layers(sample.image.data, "YX", sample.name)


open_sinogram_sample = sample_command(noisy_sinogram)


class FourierLayers(LiveLayers):
    def style(self, name: str) -> dict[str, Any]:
        if name == "phase":
            return {"colormap": "twilight_shifted", "contrast_limits": (-math.pi, math.pi)}
        return {"colormap": "gray"}


class FourierWidget(MethodWidget):
    method = FourierReconstruction()
    samples: ClassVar = {"radial k-space": radial_kspace}
    display = FourierLayers
    dock = DOCK
    stack_axis = PARTS
    several = "Real, then imaginary…"

    def extend(self) -> None:
        self.file_button = button("Open k-space file…", "A complex array, which napari cannot open by itself.")
        self.file_button.clicked.connect(self._choose_file)
        self.body.insertWidget(0, self.file_button)

    def open_sample(self, title: str) -> None:
        self._add_parts(open_kspace_sample())

    def open_file(self, path: str | Path) -> None:
        with self.telling_errors():
            image = read_image(path)
            if not np.iscomplexobj(image.data):
                raise ValueError(f"{Path(path).name} is not complex: open it as a layer instead.")
            values = np.asarray(image.data)
            axes = image.axes if image.axes_recorded else usual_axes(values.ndim)
            self._add_parts(kspace_layers(np.stack([values.real, values.imag]), axes, Path(path).stem))

    def _choose_file(self) -> None:
        if path := QFileDialog.getOpenFileName(self, "Open k-space", "", "Arrays (*.npy *.tif *.tiff *.nii *.gz)")[0]:
            self.open_file(path)

    def _add_parts(self, layers: list[LayerData]) -> None:
        self.input.select(add_layers(self.viewer, layers))


class SinogramWidget(MethodWidget):
    method = SinogramReconstruction()
    samples: ClassVar = {"120 noisy projections": noisy_sinogram}
    dock = DOCK


class UndersampledWidget(DockWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.mri, self.ct, self.tabs = FourierWidget(napari_viewer), SinogramWidget(napari_viewer), QTabWidget()
        for widget in (self.mri, self.ct):
            self.tabs.addTab(widget, widget.method.title)
        self._scroll.hide()  # each tab scrolls by itself
        self.layout().setContentsMargins(0, 0, 0, 0)
        self.footer.addWidget(self.tabs)
