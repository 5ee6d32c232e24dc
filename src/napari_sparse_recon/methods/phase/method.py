"""Phase retrieval as the engine sees it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.axes import require_axes
from ...core.calibration import Calibration
from ...core.method import ArrayInput, Frame, Layout, Method, Output, Plan, Step
from ...core.settings import Presentation
from ...numerics.diagonal_tv import steepness
from .background import stands_below
from .linear import transfer_term, transport_term
from .optics import weak_object_transfer
from .planes import normalise
from .problem import Model, Spectra
from .propagation import WIDEST_MARGIN
from .settings import PhaseSettings
from .solver import Solver
from .statistics import RingSample, estimate_powers, find_focus
from .tuning import tikhonov_weight, tv_weight

State = tuple[Model, float]
"""The model, and the specimen's mean slope in radians per pixel."""
PhasePlan = Plan[PhaseSettings, State]

_POOR_FIT = 1.5
"""The linear model fits badly if, at some frequency, it leaves this many times the camera's noise power."""
_LEAST_SLOPE, _SMALLEST_SIDE = 1e-9, 8


class PhaseRetrieval(Method[PhaseSettings, State]):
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
            "pixel_size": spacing.get("X")
            if math.isclose(spacing.get("X", 0), spacing.get("Y", 0), rel_tol=0.01)
            else None,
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
        if min(height, width) < _SMALLEST_SIDE:
            raise ValueError(
                f"The stack's planes must be at least {_SMALLEST_SIDE} pixels each way, not {height}×{width}."
            )
        if len(settings.positions(planes)) != planes:
            raise ValueError(f"z lists {len(settings.positions(planes))} positions, but the stack has {planes} planes.")
        settings.check_pixel_size(planes)
        outputs = {"data": Output("YX", (height, width))}
        if settings.residual:
            outputs["residual"] = Output("ZYX", (planes, height, width))
        per_plane = len(arrays.get("empty_field", ())) > 2
        return Layout("ZYX", outputs, aligned={"mask": "YX", "empty_field": "ZYX" if per_plane else "YX"})

    def memory(self, shape: tuple[int, ...], settings: PhaseSettings, plan: PhasePlan | None) -> int:
        planes, height, width = shape
        linear = 4 * height * width * (24 + planes * (5 if settings.residual else 2))
        if plan is None or plan.settings.refine != "always":
            return linear
        margins = math.prod(size + 2 * WIDEST_MARGIN for size in (height, width))
        return linear + 4 * margins * (64 + planes * (10 if settings.na_illumination else 6))

    def prepare(self, frame: Frame, settings: PhaseSettings) -> PhasePlan:
        spectra = Spectra(normalise(frame, settings), settings)
        planes, sample = spectra.planes, RingSample(spectra.rings)
        if settings.focus is None:
            settings = settings.filled(focus=find_focus(sample, sample.take(spectra.values), settings))
        defocus = np.subtract(settings.positions(len(frame.data)), settings.focus or 0)
        transfer = weak_object_transfer(defocus, settings)
        if settings.correct_drift:
            spectra.correct_drift(defocus, transfer)
        powers = estimate_powers(sample, sample.take(spectra.values) / math.sqrt(planes.coverage or 1), transfer)
        wave_optics = settings.method == "transfer-tv"
        term = transfer_term(transfer, powers) if wave_optics else transport_term(defocus, settings, powers)
        model = Model(defocus, transfer, powers, term)

        pilot = spectra.pilot(spectra.target(model), model)
        slope = max(float(steepness(pilot, spectra.basis.periodic).mean()) / (planes.coverage or 1), _LEAST_SLOPE)
        if settings.method.endswith("tikhonov"):
            weight = tikhonov_weight(term, powers, pilot.shape)
        else:
            weight = tv_weight(term, powers, spectra.rings, slope, adaptive=wave_optics)
        below = stands_below(pilot, planes.field)
        # Two planes can always be fitted, so they neither show a need for refinement nor hold it in check.
        refining = wave_optics and powers.noise.max() > _POOR_FIT * powers.white and len(defocus) > 2
        resolved = settings.filled(
            weight=float(f"{max(weight, 1e-20):.3g}"),
            sign="flip" if below and settings.z is None else "keep",
            refine="always" if refining else "never",
            max_iter=250,
            tol=1e-3 if wave_optics else 2e-4,
        )
        notes = [f"focus at z = {resolved.focus:.4g} µm", f"noise {100 * math.sqrt(powers.white):.2g}%"]
        notes.append(f"weight {resolved.weight:.2g}")
        if planes.coverage < 1:
            notes.append(f"{1 - planes.coverage:.0%} of the frame is masked")
        if settings.sign == "auto" and below:
            hint = "the specimen lies below the background: flip the sign if z runs against the light"
            notes.append("sign flipped to put the specimen above the background" if settings.z is None else hint)
        if wave_optics and resolved.refine == "always":
            notes.append("refined by full propagation")
        return Plan(resolved, (model, slope), tuple(notes))

    def iterate(self, frame: Frame, plan: PhasePlan) -> Iterator[Step]:
        model, slope = plan.state
        spectra, notes = Spectra(normalise(frame, plan.settings), plan.settings), []
        if plan.settings.correct_drift:
            notes.append(f"drift of up to {spectra.correct_drift(model.defocus, model.transfer):.1f} pixels undone")
        for step in Solver(spectra, model, slope).steps(frame.start):
            yield replace(step, notes=tuple(notes))


METHODS = (PhaseRetrieval(),)
