"""This module provides the MRI and CT widget, and the layers that show its result."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar
from uuid import uuid4

import numpy as np
from qtpy.QtWidgets import QFileDialog, QTabWidget

from ...core.calibration import CalibratedImage
from ...core.result import Result
from ...engine.execution.control import Control
from ...engine.execution.run import Run
from ...io.images import read_image
from ...methods.undersampled.ct import SinogramReconstruction
from ...methods.undersampled.mri import PARTS, FourierReconstruction
from ...samples.undersampled import noisy_sinogram, radial_kspace
from ..controls.inputs import button
from ..forms.plan import SMOOTHING, FormPlan
from ..layers.before_after import MAKE_BEFORE, MakeBefore
from ..layers.live import LayerKey, LiveLayers, Role
from ..layers.placement import Overlay, overlay
from ..layers.reader import LayerData, add_layers, read_layers, sample_command
from ..layers.record import KEY, SEPARATOR, ImageMembership, layer_arguments
from ..layers.source import Source
from ..shell.docks import DockWidget
from ..shell.widget import MethodWidget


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
        return super().style(name, source) if name == "data_weights" else {"colormap": "gray"}


class SliceLayers(TransformedLayers):
    """These layers show the slices that are reconstructed from a sinogram."""

    classic = "back-projection"
    nouns: ClassVar = {"data": "CT slice"}


DOCK = "MRI and CT"
_SCANS = "Scans (*.h5 *.hdf5 *.hdf *.tif *.tiff *.npy)"
_SAMPLES, _BRIGHTEST = 10**5, 95
"""This is the percentile of so many samples of k-space at which it is shown white."""


def kspace_layers(parts: np.ndarray, axes: str, name: str) -> list[LayerData]:
    """Return a layer for the real part and one for the imaginary, with the contrast set for the faint outer samples."""
    measured = np.abs(parts[np.isfinite(parts) & (parts != 0)])
    limit = float(np.percentile(measured[:: measured.size // _SAMPLES + 1], _BRIGHTEST)) if measured.size else 1.0
    layers, group = [], uuid4().hex
    for index, (data, part) in enumerate(zip(parts, ("real", "imaginary"), strict=True)):
        arguments = layer_arguments(
            CalibratedImage(data, axes, (1.0,) * data.ndim, ("",) * data.ndim), part + SEPARATOR + name
        )
        arguments["metadata"][KEY].member = ImageMembership(group, PARTS, index, name, part)
        layers.append((data, arguments | {"contrast_limits": (-limit, limit)}, "image"))
    return layers


def open_kspace_sample() -> list[LayerData]:
    sample = radial_kspace()
    return kspace_layers(sample.image.data, "YX", sample.name)


open_sinogram_sample = sample_command(noisy_sinogram)


class FourierWidget(MethodWidget):
    """This widget reconstructs from undersampled k-space."""

    method = FourierReconstruction()
    plan = FormPlan(
        groups={"Simulated sampling": ("seed",)},
        choices={
            "method": {"zero-filled": "Plain transform"},
            "pattern": {
                "measured": "as measured",
                "radial": "simulate radial lines",
                "variable-density": "simulate random",
            },
            "shift": {"both": "k-space and image", "k-space": "k-space only", "none": "neither"},
        },
        labels={"shift": "Centred"},
    )
    page = "mri-ct.md"
    samples: ClassVar = {"radial k-space": radial_kspace}
    display = FourierLayers
    dock = DOCK
    stack_axis = PARTS
    several = "Real, then imaginary…"

    def extend(self) -> None:
        self.file_button = button("Open k-space file…", "A complex array, which napari cannot open by itself.")
        self.file_button.clicked.connect(self._choose_file)
        self.body.insertWidget(0, self.file_button)

    def sample_layers(self, title: str) -> list[LayerData]:
        return open_kspace_sample()

    def open_file(self, path: str | Path) -> None:
        with self.telling_errors():
            image = read_image(path)
            if not np.iscomplexobj(image.data):
                raise ValueError(f"{Path(path).name} is not complex: open it as a layer instead.")
            values = np.asarray(image.data)
            axes = image.axes if image.axes_recorded else self.method.find_axes(values, {}).axes
            add_layers(self.viewer, kspace_layers(np.stack([values.real, values.imag]), axes, Path(path).stem))

    def _choose_file(self) -> None:
        if path := QFileDialog.getOpenFileName(self, "Open k-space", "", "Arrays (*.npy *.tif *.tiff *.nii *.gz)")[0]:
            self.open_file(path)


class SinogramWidget(MethodWidget):
    """This widget reconstructs from a sinogram."""

    method = SinogramReconstruction()
    plan = FormPlan(
        facts=("angles", "arc", "center"),
        groups={
            "Detector": ("values", "flat", "dark"),
            "Geometry": ("angle_axis", "find_center", "circle"),
            SMOOTHING: ("nonnegative", "window"),
        },
        choices={
            "method": {"back-projection": "Classic"},
            "values": {"counts": "raw counts", "line-integrals": "line integrals"},
            "angle_axis": {"X": "a column (X)", "Y": "a row (Y)"},
        },
        labels={
            "center": "Rotation axis",
            "find_center": "Find the axis",
            "circle": "Within a circle",
            "angle_axis": "A projection is",
            "values": "Sinogram holds",
        },
    )
    page = "mri-ct.md"
    display = SliceLayers
    samples: ClassVar = {"120 noisy projections": noisy_sinogram}
    dock = DOCK

    def extend(self) -> None:
        self.file_button = button("Open scan…", "A Data Exchange file, with its flat and dark fields, or a sinogram.")
        self.file_button.clicked.connect(self._choose_file)
        self.body.insertWidget(0, self.file_button)

    def open_file(self, path: str | Path) -> None:
        with self.telling_errors():
            add_layers(self.viewer, read_layers(str(path)))

    def _choose_file(self) -> None:
        if path := QFileDialog.getOpenFileName(self, "Open scan", "", _SCANS)[0]:
            self.open_file(path)


class UndersampledWidget(DockWidget):
    """This dock holds the MRI widget and the CT widget."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.mri, self.ct, self.tabs = FourierWidget(napari_viewer), SinogramWidget(napari_viewer), QTabWidget()
        for widget in (self.mri, self.ct):
            self.tabs.addTab(widget, widget.method.title)
        self._scroll.hide()  # each tab scrolls by itself
        self.layout().setContentsMargins(0, 0, 0, 0)
        self.footer.addWidget(self.tabs)
