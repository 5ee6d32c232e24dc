"""Phase retrieval as the engine sees it."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...core.axes import require_axes
from ...core.calibration import Calibration
from ...core.method import ArrayInput, Frame, Layout, Method, Output, Plan, Step
from ...core.settings import Presentation
from ...numerics.diagonal_tv import diagonal_tv
from ...numerics.holes import fill_holes
from ...numerics.reductions import relative_change
from ...numerics.transforms import Basis
from .settings import PhaseSettings


class PhaseRetrieval(Method[PhaseSettings, None]):
    name = "retrieve_phase"
    title = "Phase retrieval"
    settings = PhaseSettings
    array_inputs = (
        ArrayInput(
            "empty_field", "An image or a stack of the same field with no specimen.", Presentation("Empty field")
        ),
        ArrayInput(
            "mask", "Non-zero where the image is lit. A dark aperture is found without it.", Presentation("Mask")
        ),
    )

    def calibrate(self, calibration: Calibration) -> dict[str, Any]:
        spacing, optics = calibration.spacing, calibration.optics
        known: dict[str, Any] = {
            "pixel_size": spacing.get("X"),
            "z_step": spacing.get("Z"),
            "wavelength": optics.wavelengths[0] if len(set(optics.wavelengths)) == 1 else None,
            "na": optics.na,
            "medium_index": optics.immersion_index,
        }
        if len(optics.z_positions) == calibration.sizes.get("Z") and len(set(np.diff(optics.z_positions).round(3))) > 1:
            known["z"] = optics.z_positions
        return {name: value for name, value in known.items() if value is not None}

    def layout(
        self, sizes: Mapping[str, int], settings: PhaseSettings, arrays: Mapping[str, tuple[int, ...]]
    ) -> Layout:
        require_axes("ZYX", "".join(sizes), "Phase retrieval, which takes a stack of planes,")
        planes, height, width = (sizes[axis] for axis in "ZYX")
        if planes < 2:
            raise ValueError("The stack must have at least two planes along z.")
        if len(settings.positions(planes)) != planes:
            raise ValueError(f"z lists {len(settings.positions(planes))} positions, but the stack has {planes} planes.")
        outputs = {"data": Output("YX", (height, width))}
        if settings.residual:
            outputs["residual"] = Output("ZYX", (planes, height, width))
        per_plane = len(arrays.get("empty_field", ())) > 2
        return Layout("ZYX", outputs, aligned={"mask": "YX", "empty_field": "ZYX" if per_plane else "YX"})

    def memory(self, shape: tuple[int, ...], settings: PhaseSettings, plan: Plan[PhaseSettings, None] | None) -> int:
        return 4 * math.prod(shape[1:]) * (4 * shape[0] + 16)

    def prepare(self, frame: Frame, settings: PhaseSettings) -> Plan[PhaseSettings, None]:
        focus = float(np.mean(settings.positions(len(frame.data))))
        return Plan(
            settings.filled(weight=1e-3, focus=focus, max_iter=250, tol=1e-4), None, (f"focus at {focus:g} µm",)
        )

    def iterate(self, frame: Frame, plan: Plan[PhaseSettings, None]) -> Iterator[Step]:
        settings = plan.settings
        basis = Basis(frame.data.shape[1:], settings.boundary == "periodic")
        stack = fill_holes(frame.data)
        spectra = basis.forward(stack / stack.mean((1, 2), keepdims=True) - 1)
        z = (np.array(settings.positions(len(stack)), np.float32) - (settings.focus or 0))[:, None, None]
        squared = sum(f**2 for f in basis.frequencies()) / settings.pixel_size**2
        transfer = 2 * np.sin(np.pi * settings.wavelength * z * squared)
        phase, weight = np.zeros(basis.shape, np.float32), settings.effective_weight
        for new in diagonal_tv(basis, (transfer**2).sum(0), (transfer * spectra).sum(0), weight, 10 * weight, phase):
            change, phase = relative_change(new, phase), new
            yield Step(change, lambda: {"data": phase - np.median(phase)})


METHODS = (PhaseRetrieval(),)
