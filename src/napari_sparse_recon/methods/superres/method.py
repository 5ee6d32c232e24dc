"""This module presents super-resolution to the engine."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count

import numpy as np

from ...core.axes import picture_axes
from ...core.messages import note
from ...core.method import ArrayInput, Frame, Layout, Method, Output, Plan, Step
from ...core.settings import Presentation
from ...numerics.parallel import thread_count
from ...numerics.reductions import relative_change
from ..despeckle.low_rank import PatchBasis, choose_patch_basis
from ..oct.domain import MEAN_REACH, ScanModel, model_scan
from ..oct.scan import BScan, read_scan, scan_axes
from .coding import BATCH, SparseCoding
from .dictionary import as_atoms, shipped_atoms, stack_shape
from .forward import PatchModel, ScanSampling, interpolate, looks_skipped, model_patches, optical_blur
from .pilot import KRIGING, Pilot
from .priors import PRIORS, detail_unit, gamma_map, structure, structure_reach
from .settings import SPARSE, SuperresSettings

_SPLINE_REACH = 12
_INPUT_BYTES, _COARSE_BYTES, _FINE_BYTES = 8, 160, 80
"""The peak takes these bytes for each value of the frame, each pixel of the scan and each of the result."""
_MEASUREMENT_COPIES, _BATCH_COPIES = 6, 12
"""It holds so many copies of each patch's measurements, and of the coefficients of a batch that is being solved."""


@dataclass(frozen=True)
class CodingTuning:
    """These fit the sparse coding to a scan, and say when it may stop. All values are empirical."""

    min_power_fraction: float = 0.01
    """A patch keeps the measurements in which it shows with this share of the noise's power."""
    min_rank: int = 16
    """It keeps at least this many."""
    max_rank: int = 64
    """It keeps at most this many."""
    gamma_fraction: float = 0.4
    """γ is this share of the typical coefficient: the few large ones that make an edge lie far out in the prior's
    tail."""
    min_variance_fraction: float = 0.3
    """However little is left to explain, the prior's variance is this share of the noise's, so that a rare spot can
    show."""
    min_iterations: int = 4
    """Many atoms are alike and share an edge at first. The change dips for this many rounds, until one of them takes
    over."""


_TUNING = CodingTuning()


@dataclass(frozen=True, eq=False)
class SuperresState:
    """This is what is measured once, on a typical scan, and serves every other."""

    scan: ScanModel
    basis: PatchBasis
    patches: PatchModel
    detail_unit: float
    """The structure that the γ-map takes to 1."""
    scale: float
    """The size of a coefficient where γ is 1."""
    typical: Pilot
    """This is the pilot of the scan that all this was measured on, which is often the only one."""

    def pilot(self, logarithmic: np.ndarray, weight: float) -> Pilot:
        if weight == 1 and np.array_equal(logarithmic, self.typical.noisy.values):
            return self.typical
        return Pilot.of(logarithmic, self.scan.speckle, self.basis, weight)


SuperresPlan = Plan[SuperresSettings, SuperresState | None]


class SuperResolution(Method[SuperresSettings, SuperresState | None]):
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
        if settings.method != "bicubic":
            outputs["gamma"] = coarse
        if settings.residual:
            outputs["residual"] = coarse
        return Layout(frame, outputs, is_local=True)

    def memory(self, shape: tuple[int, ...], settings: SuperresSettings, plan: SuperresPlan | None) -> int:
        planes = _INPUT_BYTES * math.prod(shape) + shape[0] * shape[1] * (
            _COARSE_BYTES + _FINE_BYTES * math.prod(settings.factors)
        )
        if plan is None or plan.state is None:
            return planes
        model = plan.state.patches
        (pixels, atoms), rank = model.atoms.shape, len(model.operator)
        per_patch = atoms + pixels + _MEASUREMENT_COPIES * rank + 2 * math.prod(model.grid.coarse)
        workspace = rank * rank * (2 * atoms + BATCH * thread_count()) + _BATCH_COPIES * atoms * BATCH * thread_count()
        coding = 4 * (per_patch * math.prod(model.grid.counts(shape[:2])) + workspace)
        return planes + max(coding, shape[0] * shape[1] * plan.state.basis.bytes_per_pixel)

    def prepare(self, frame: Frame, settings: SuperresSettings) -> SuperresPlan:
        settings, plane = settings.filled(weight=1.0, max_iter=30, tol=0.015), frame.axes[:2]
        if settings.method == "bicubic":
            return Plan(settings, None, halo=dict.fromkeys(plane, _SPLINE_REACH))
        scan = read_scan(frame.data)
        model = model_scan(scan, settings.domain)
        atoms = as_atoms(frame.arrays["dictionary"]) if "dictionary" in frame.arrays else shipped_atoms()
        logarithmic, factors = model.scale.forward(scan.values), settings.factors
        basis = choose_patch_basis(logarithmic, scan.valid, model.speckle, dense=factors != (1, 1))
        pilot = Pilot.of(logarithmic, model.speckle, basis)
        skipped = looks_skipped(pilot.tissue_speckle(scan.valid), factors)
        settings = settings.filled(a_scans="skipped" if skipped else "averaged")
        blur = optical_blur(model.speckle, factors, skipped=settings.a_scans == "skipped")
        settings = settings.filled(domain=model.domain, blur=blur)
        patches = model_patches(atoms, _sampling(settings), model.speckle)

        unit = detail_unit(model.speckle, factors)
        gamma = gamma_map(structure(pilot.coarse, factors), unit)
        unexplained = pilot.unexplained(interpolate(pilot.coarse, factors, 3), _sampling(settings))
        scale, rank = _fit_scale(unexplained, pilot.deviation(), gamma, patches)
        blur_note = note(
            "blur σ {depth:.2g} and {lateral:.2g} pixels", depth=settings.blurs[0], lateral=settings.blurs[1]
        )
        notes = (*model.notes, blur_note)
        if factors[1] > 1:
            notes += (f"A-scans taken as {settings.a_scans}",)
        seen = (
            np.maximum(np.maximum(structure_reach(factors), 2 * KRIGING.length_pixels / factors[1]), 3 * MEAN_REACH)
            + patches.grid.coarse
        )
        return Plan(
            settings,
            SuperresState(model, basis, patches.reduced(rank), unit, scale, pilot),
            notes,
            halo=dict(zip(plane, map(int, seen), strict=True)),
            warnings=model.warnings,
        )

    def iterate(self, frame: Frame, plan: SuperresPlan) -> Iterator[Step]:
        scan, settings, state = read_scan(frame.data), plan.settings, plan.state
        factors, sampling = settings.factors, _sampling(settings)
        if state is None:
            yield Step(0.0, lambda: _outputs(scan, interpolate(scan.values, factors, 3), settings), final=True)
            return
        scale = state.scan.scale
        pilot = state.pilot(scale.forward(scan.values), settings.effective_weight)
        if settings.gamma is None:
            gamma = gamma_map(structure(pilot.coarse, factors), state.detail_unit)
        else:
            gamma = np.full_like(pilot.coarse, settings.gamma)
        enlarged = pilot.enlarged(gamma, sampling)
        unexplained = pilot.unexplained(enlarged, sampling)
        enlarged = enlarged + interpolate(scale.correction(pilot.coarse, scan.values), factors, 1)
        yield Step(1.0, lambda: _outputs(scan, scale.back(enlarged), settings, gamma), counts=False)

        prior = PRIORS[settings.method]
        weight = prior.weight * settings.effective_weight
        coding = SparseCoding(unexplained, pilot.deviation(), gamma, state.patches, state.scale, prior, weight)

        def shown() -> dict[str, np.ndarray]:
            return _outputs(scan, scale.back(enlarged + coding.image()), settings, gamma)

        # The coding adds little, so its change is taken relative to all that the patches show.
        detail = state.patches.measure @ state.patches.grid.cut(pilot.coarse)
        by_bfgs, at_once = settings.method == "cauchy" and settings.solver != "batched", 2 * thread_count()
        assert settings.tol is not None
        for iteration in count():
            before = coding.fit.copy()
            if iteration == 0 or not by_bfgs:
                coding.reweight(settings.tol)
            if by_bfgs:
                for first in range(0, len(coding.batches), at_once):
                    yield Step(1.0, shown, counts=False)
                    batches = coding.batches[first : first + at_once]
                    coding.minimise(batches, cautious=settings.solver == "cautious-bfgs")
            may_stop = by_bfgs or iteration >= _TUNING.min_iterations
            yield Step(
                relative_change(detail + coding.fit, detail + before), shown, coding.objective, may_stop=may_stop
            )


def _sampling(settings: SuperresSettings) -> ScanSampling:
    return ScanSampling(settings.factors, settings.blurs, settings.a_scans == "skipped")


def _fit_scale(
    unexplained: np.ndarray, deviation: np.ndarray, gamma: np.ndarray, model: PatchModel
) -> tuple[float, int]:
    """Return the size of a coefficient at which the prior explains what patches hold beyond speckle.

    With it comes the number of measurements in which a patch of that size shows.
    """
    leading = model.reduced(_TUNING.min_rank)
    measured, noise = leading.measure @ model.grid.cut(unexplained), model.grid.cut(deviation).mean(axis=0)
    beyond = np.mean(np.sum(measured**2, axis=0) - len(measured) * noise**2, dtype=np.float64)
    expected = np.mean(model.grid.cut(gamma).mean(axis=0) ** 2) * np.sum(leading.operator**2)
    if not expected > 0:
        raise ValueError("dictionary has no atom that shows in the input at this factor.")
    least = _TUNING.min_variance_fraction * len(measured) * np.mean(noise**2) / np.sum(leading.operator**2)
    scale = _TUNING.gamma_fraction * math.sqrt(max(beyond / expected, least))
    visible = np.sum(scale**2 * np.sum(model.operator**2, axis=1) > _TUNING.min_power_fraction * np.median(noise) ** 2)
    return scale, int(np.clip(visible, _TUNING.min_rank, _TUNING.max_rank))


def _repeated(coarse: np.ndarray, factors: tuple[int, int]) -> np.ndarray:
    return coarse.repeat(factors[0], axis=0).repeat(factors[1], axis=1)


def _outputs(
    scan: BScan, fine: np.ndarray, settings: SuperresSettings, gamma: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Return every output by name, with the scan's margins put back."""
    outputs = {"data": fine} if gamma is None else {"data": fine, "gamma": gamma}
    if settings.residual:
        outputs["residual"] = (scan.values - _sampling(settings)(fine)) * scan.valid
    if scan.margin.any():
        margin, values = (_repeated(plane, settings.factors) for plane in (scan.margin, scan.margin_values))
        outputs["data"] = np.where(margin, values, fine)
    return outputs


METHODS = (SuperResolution(),)
