"""This module presents super-resolution to the engine."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from itertools import count, pairwise
from typing import Any

import numpy as np

from ...core.axes import picture_axes
from ...core.messages import note
from ...core.method import ArrayInput, Frame, Layout, Method, Output, Plan, Step
from ...core.settings import Presentation
from ...numerics.parallel import thread_count
from ..despeckle.low_rank import choose_patch_basis
from ..despeckle.method import DespecklePlan, Despeckling
from ..despeckle.restoration import SpeckledScan, SpeckleResidual, loss_warnings, lost_structure
from ..despeckle.settings import DespeckleSettings
from ..oct.domain import MEAN_REACH, model_scan
from ..oct.scan import BScan, read_scan, scan_axes, series_layout, split_frame
from .coding import BATCH
from .dictionary import as_atoms, shipped_atoms, stack_shape
from .enlargement import AdaptiveModel, PublishedModel
from .forward import interpolate, looks_skipped, optical_blur
from .pilot import KRIGING, Pilot
from .settings import SPARSE, SuperresSettings

_SPLINE_REACH = 12
_INPUT_BYTES, _COARSE_BYTES, _FINE_BYTES, _REPEAT_BYTES = 8, 160, 80, 120
"""The peak takes these bytes for each value of the frame, each pixel of the scan and of the result, and each pixel of
each repeat."""
_FUSED_BYTES = 640
"""The groups of patches of joined repeats take this many for each pixel of the result, at the least."""
_MEASUREMENT_COPIES, _BATCH_COPIES = 6, 12
"""It holds so many copies of each patch's measurements, and of the coefficients of a batch that is being solved."""
_MIN_ROUNDS = 4
"""Many atoms are alike and share an edge at first. The change dips for this many rounds, until one of them takes over.
Empirical."""

SuperresState = AdaptiveModel | PublishedModel | DespecklePlan | None
SuperresPlan = Plan[SuperresSettings, SuperresState]


class SuperResolution(Method[SuperresSettings, SuperresState]):
    """This method enlarges OCT B-scans, with detail from a dictionary under a space-variant sparse prior."""

    name = "super_resolve"
    title = "OCT super-resolution"
    settings = SuperresSettings
    array_inputs = (
        ArrayInput(
            "dictionary",
            "A stack of square atoms. With none, the built-in dictionary of simulated retinas is used.",
            Presentation("Dictionary", when=SPARSE),
        ),
    )

    def guess_axes(self, shape: tuple[int, ...]) -> str:
        return picture_axes(shape)

    def layout(
        self, sizes: Mapping[str, int], settings: SuperresSettings, arrays: Mapping[str, tuple[int, ...]]
    ) -> Layout:
        plane, frame = scan_axes(sizes, settings.depth_axis)
        if "dictionary" in arrays:
            stack_shape(arrays["dictionary"])
        coarse = Output(plane, (sizes[plane[0]], sizes[plane[1]]))
        outputs = {"data": Output(plane, tuple(map(math.prod, zip(coarse.shape, settings.factors, strict=True))))}
        if settings.method in SPARSE["method"]:
            outputs["gamma"] = coarse
        if settings.residual:
            outputs["residual"] = coarse
        if settings.mark_lost:
            outputs["lost"] = coarse
        if _neighbors(settings):
            return series_layout(sizes, frame, outputs, settings.neighbors)
        return Layout(frame, outputs, is_local=True)

    def memory(self, shape: tuple[int, ...], settings: SuperresSettings, plan: SuperresPlan | None) -> int:
        scan = max(pairwise(shape), key=math.prod) if _neighbors(settings) else shape[:2]
        pixels, state = math.prod(scan), plan.state if plan else None
        fine = pixels * math.prod(settings.factors)
        planes = _INPUT_BYTES * math.prod(shape) + _COARSE_BYTES * pixels + _FINE_BYTES * fine
        if state is None:
            return planes
        if isinstance(state, Plan):
            return planes + Despeckling().memory(shape, state.settings, state)
        model = state.patches
        (size, atoms), rank = model.atoms.shape, len(model.operator)
        groups = pixels * state.basis.bytes_per_pixel if isinstance(state, AdaptiveModel) else 0
        if _neighbors(settings):
            finer = math.prod(settings.factors)
            planes += _REPEAT_BYTES * math.prod(shape) + _COARSE_BYTES * finer * pixels
            groups = max(groups * finer, _FUSED_BYTES * finer * pixels)
        per_patch = atoms + 2 * size + _MEASUREMENT_COPIES * rank
        workspace = rank * rank * (2 * atoms + BATCH * thread_count()) + _BATCH_COPIES * atoms * BATCH * thread_count()
        return planes + max(4 * (per_patch * math.prod(model.grid.counts(scan)) + workspace), groups)

    def prepare(self, frame: Frame, settings: SuperresSettings) -> SuperresPlan:
        settings, plane = settings.filled(weight=1.0, max_iter=30, tol=0.015), frame.axes[:2]
        if settings.method == "bicubic":
            return Plan(settings, None, halo=dict.fromkeys(plane, _SPLINE_REACH))
        if settings.method == "despeckle-bicubic":
            shared = settings.model_dump(include={"domain", "depth_axis", "neighbors", "weight", "mark_lost"})
            inner = Despeckling().prepare(frame, DespeckleSettings.parse(shared))
            return Plan(
                settings.filled(domain=inner.settings.domain), inner, inner.notes, {}, inner.halo, inner.warnings
            )
        scan, _ = split_frame(frame)
        model, factors = model_scan(scan, settings.domain), settings.factors
        noisy = SpeckledScan.of(scan, model)
        basis = choose_patch_basis(noisy.values, scan.valid, model.speckle, dense=factors != (1, 1))
        likely = settings.filled(a_scans="skipped" if factors[0] == 1 else "averaged").sampling
        pilot = Pilot.of(noisy, basis, likely.binning)
        skipped = looks_skipped(pilot.tissue_speckle(scan.valid), factors)
        solver = "nnc-bfgs" if settings.method == "cauchy-published" else "batched"
        settings = settings.filled(domain=model.domain, a_scans="skipped" if skipped else "averaged", solver=solver)
        settings = settings.filled(blur=optical_blur(model.speckle, factors, skipped=settings.a_scans == "skipped"))
        blur = note("blur σ {depth:.2g} and {lateral:.2g} pixels", depth=settings.blurs[0], lateral=settings.blurs[1])
        notes = (*model.notes, blur)
        if factors[1] > 1:
            notes += (f"A-scans taken as {settings.a_scans}",)

        atoms = as_atoms(frame.arrays["dictionary"]) if "dictionary" in frame.arrays else shipped_atoms()
        state: AdaptiveModel | PublishedModel
        if settings.method == "cauchy-published":
            state = PublishedModel.of(model, noisy, atoms, settings.sampling)
        else:
            if settings.sampling.binning != likely.binning:
                pilot = Pilot.of(noisy, basis, settings.sampling.binning)
            state = AdaptiveModel.of(model, basis, pilot, atoms, settings.sampling)
            if round(state.grain_kept, 1):
                notes += (note("the grain is faint, so {share:.0%} of it is kept", share=state.grain_kept),)
        reach = max(2 * KRIGING.length_pixels / factors[1], 3 * MEAN_REACH)
        halo = {axis: int(reach) + side for axis, side in zip(plane, state.patches.grid.coarse, strict=True)}
        return Plan(settings, state, notes, halo=None if _neighbors(settings) else halo, warnings=model.warnings)

    def iterate(self, frame: Frame, plan: SuperresPlan) -> Iterator[Step]:
        (scan, others), settings, state = split_frame(frame), plan.settings, plan.state
        if state is None:
            yield Step(0.0, lambda: _outputs(scan, interpolate(scan.values, settings.factors, 3), settings), final=True)
        elif isinstance(state, Plan):
            yield _despeckled_and_interpolated(frame, scan, state, settings)
        else:
            yield from _coding_steps(scan, list(map(read_scan, others)), state, settings)


def _neighbors(settings: SuperresSettings) -> int:
    """Return how many B-scans on each side the chosen method uses."""
    return settings.neighbors if settings.presentation("neighbors").applies(dict(settings)) else 0


def _despeckled_and_interpolated(frame: Frame, scan: BScan, plan: DespecklePlan, settings: SuperresSettings) -> Step:
    """Return the only step of the plain rival, which passes on what despeckling warns of."""
    plan = replace(plan, settings=plan.settings.model_copy(update={"strength": settings.strength}))
    *_, step = Despeckling().iterate(frame, plan)

    def outputs() -> dict[str, np.ndarray]:
        made = dict(step.outputs())
        # A margin's own values would ring into the scan.
        despeckled = np.where(scan.margin, scan.values, made["data"])
        return _outputs(scan, interpolate(despeckled, settings.factors, 3), settings) | {
            name: plane for name, plane in made.items() if name != "data"
        }

    return replace(step, outputs=outputs)


def _coding_steps(
    scan: BScan, neighbors: list[BScan], model: AdaptiveModel | PublishedModel, settings: SuperresSettings
) -> Iterator[Step]:
    """Yield the first estimate, and then one step for each round of the sparse coding."""
    problem, own = model.enlargement(scan, neighbors, settings), SpeckledScan.of(scan, model.scan)
    coding = problem.coding
    advice = note("Lower {@strength}, or use fewer {@neighbors}." if neighbors else "Lower {@strength} to keep it.")

    def step(change: float, estimate: Callable[[], np.ndarray] = problem.result, **kind: Any) -> Step:
        fine = cache(estimate)
        explained = cache(lambda: settings.sampling(fine()))
        lost = cache(lambda: lost_structure(SpeckleResidual(own, explained()), scan.valid))

        def outputs() -> dict[str, np.ndarray]:
            corrected = fine() + settings.sampling.enlarge(model.scan.scale.correction(explained(), scan.values))
            made = _outputs(scan, model.scan.scale.back(corrected), settings) | {"gamma": problem.gamma}
            return made | {"lost": lost().astype(np.float32)} if settings.mark_lost else made

        return Step(change, outputs, notes=problem.notes, warnings=lambda: loss_warnings(lost(), advice), **kind)

    yield step(1.0, lambda: problem.first, counts=False)
    by_bfgs = settings.solver != "batched" and settings.presentation("solver").applies(dict(settings))
    # The coding may add little, so its change is taken relative to all that the scan's patches show.
    size = float(np.linalg.norm(model.patches.measure @ model.patches.grid.cut(own.values))) or 1.0
    assert settings.tol is not None
    for iteration in count():
        before, at_once = coding.fit.copy(), 2 * thread_count()
        if iteration == 0 or not by_bfgs:
            coding.reweight(settings.tol)
        for first in range(0, len(coding.batches), at_once) if by_bfgs else ():
            yield step(1.0, counts=False)
            coding.minimise(coding.batches[first : first + at_once], cautious=settings.solver == "cautious-bfgs")
        change = float(np.linalg.norm(coding.fit - before)) / size
        yield step(change, objective=coding.objective, may_stop=by_bfgs or iteration >= _MIN_ROUNDS)


def _repeated(coarse: np.ndarray, factors: tuple[int, int]) -> np.ndarray:
    return coarse.repeat(factors[0], axis=0).repeat(factors[1], axis=1)


def _outputs(scan: BScan, fine: np.ndarray, settings: SuperresSettings) -> dict[str, np.ndarray]:
    """Return the outputs that every method has, with the scan's margins put back."""
    outputs = {"data": fine}
    if settings.residual:
        outputs["residual"] = (scan.values - settings.sampling(fine)) * scan.valid
    if settings.mark_lost:
        outputs["lost"] = np.zeros_like(scan.values)
    if scan.margin.any():
        margin, values = (_repeated(plane, settings.factors) for plane in (scan.margin, scan.margin_values))
        outputs["data"] = np.where(margin, values, fine)
    return outputs


METHODS = (SuperResolution(),)
