"""Flow denoising as the engine sees it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...core.axes import trailing_axes
from ...core.calibration import Calibration
from ...core.method import ArrayInput, Frame, Layout, Method, Step
from ...core.settings import Presentation
from .curves import flow_curves
from .filling import fill_gaps
from .incompressible import Incompressible
from .layout import guess_axes, layout_of, space_axes
from .leray import Leray
from .measured import Measured, measure, with_all_axes
from .noise import local_levels
from .outputs import Outputs, vessels_of
from .planning import FlowPlan, Levels, make_plan
from .settings import ITERATIVE, FlowSettings
from .total_variation import TotalVariation
from .wavelet import DivergenceFreeFrame

_COPIES, _COPIES_PER_AXIS, _OVERHEAD = 12, 2, 2**25
"""Of the field at the peak, with the dual of a total variation along each axis; and bytes besides."""
_PADDING = 4
"""The most that a `Lattice` adds along an axis. Its margins add as much again along the first."""


class FlowDenoising(Method[FlowSettings, Levels]):
    name = "denoise_flow"
    title = "Flow"
    settings = FlowSettings
    array_inputs = (
        ArrayInput("mask", "Above one half in the fluid. Only that is denoised.", Presentation("Mask", basic=True)),
        ArrayInput(
            "magnitude",
            "The magnitude of an MRI scan. With the speed, it finds the vessels.",
            Presentation("Magnitude"),
        ),
    )

    def guess_axes(self, shape: tuple[int, ...]) -> str:
        return guess_axes(shape)

    def find_axes(self, data: Any, options: Mapping[str, Any]) -> str:
        """A phase-contrast series with no axis of components has a single one."""
        axes = self.guess_axes(tuple(data.shape))
        has_none = data.ndim < 3 or data.shape[axes.index("C")] > 3
        is_mri = options.get("venc") is not None or options.get("magnitude") is not None
        return trailing_axes(data.ndim, "TYX") if has_none and is_mri else axes

    def calibrate(self, calibration: Calibration) -> dict[str, Any]:
        space, known = space_axes(calibration.sizes), calibration.spacing
        spacing = {"spacing": tuple(known[axis] for axis in space)} if set(space) <= set(known) else {}
        return spacing | ({"frame_interval": known["T"]} if "T" in known else {})

    def layout(self, sizes: Mapping[str, int], settings: FlowSettings, arrays: Mapping[str, tuple[int, ...]]) -> Layout:
        return replace(layout_of(sizes, settings, arrays), signal=_signal)

    def memory(self, shape: tuple[int, ...], settings: FlowSettings, plan: FlowPlan | None) -> int:
        if shape[0] > 3 or len(shape) < 3:
            shape = (1, *shape)
        components, first, *others = shape
        padded = max(2, components) * (first + 2 * _PADDING) * math.prod(size + _PADDING for size in others)
        return 4 * padded * (_COPIES + _COPIES_PER_AXIS * (len(shape) - 1)) + _OVERHEAD

    def prepare(self, frame: Frame, settings: FlowSettings) -> FlowPlan:
        return make_plan(frame, settings)

    def iterate(self, frame: Frame, plan: FlowPlan) -> Iterator[Step]:
        settings = plan.settings
        flow = measure(frame, settings)
        outputs = Outputs(frame, flow, settings)
        step = partial(Step, notes=flow.notes, warnings=lambda: flow.warnings)
        if settings.method not in ITERATIVE:
            result = np.concatenate([_project(flow.frames([t]), plan) for t in range(len(flow.known))], 1)
            yield step(0.0, lambda: outputs.of(result), final=True)
            return
        lattice = flow.lattice(settings)
        data = fill_gaps(flow.field, flow.known, lattice)
        solver: Incompressible | TotalVariation
        if settings.method == "incompressible":
            local = local_levels(flow.field, flow.known, plan.state.noise_width) if settings.follow_noise else None
            trust = flow.known if local is None else flow.known / local
            solver, weight = Incompressible(lattice, data, trust), settings.effective_weight
        else:
            solver, weight = TotalVariation(lattice, data, settings.method), settings.effective_weight
            if plan.state.spread and flow.spread:  # this weight is a share of the spread, which differs between frames
                weight *= plan.state.spread / flow.spread
        divergence = settings.divergence_weight if len(data) > 1 else None
        weights = (weight, divergence or 0.0, settings.time_weight or 0.0)
        for change in solver.solve(*weights):
            yield step(
                change,
                lambda: outputs.of(lattice.view(solver.field)),
                lambda: solver.objective(*weights) * flow.spread**2,
            )

    def measure(
        self, frame: Frame, result: np.ndarray, corner: Mapping[str, int], settings: FlowSettings
    ) -> dict[str, np.ndarray]:
        velocity = result.reshape(-1, *result.shape[-2:])
        return flow_curves(velocity, vessels_of(frame, velocity), settings)


def _project(flow: Measured, plan: FlowPlan) -> np.ndarray:
    """One frame, by a method that takes no iterations."""
    lattice = flow.lattice(plan.settings)
    data = fill_gaps(flow.field, flow.known, lattice)
    if plan.settings.method == "leray":
        return lattice.view(Leray(lattice)(data))
    thresholds = [plan.settings.effective_weight * t / (flow.spread or 1) for t in plan.state.thresholds]
    return lattice.view(DivergenceFreeFrame(lattice).denoise(data, thresholds))


def _signal(frame: Frame) -> float:
    """A weight that suits the fastest frame leaves the slow ones a little noisy; the reverse erases the flow."""
    field, mask, _ = with_all_axes(frame)
    vectors = field[:, ~np.isnan(field).any(0) & (True if mask is None else mask)]
    return float(vectors.var(1, dtype=float).sum()) if vectors.size else -1.0


METHODS = (FlowDenoising(),)
