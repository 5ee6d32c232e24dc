"""Despeckling as the engine sees it."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...core.axes import picture_axes
from ...core.method import Frame, Layout, Method, Output, Plan, Step
from ...numerics.reductions import relative_change
from ...numerics.smoothing import smooth
from ..oct.domain import ScanModel, model_scan
from ..oct.scan import Scan, read_scan, scan_axes
from .elrpsd import Decomposition, speckle_edge
from .filters import bilateral, median
from .grouped import Grouping, choose_grouping, grouped_low_rank
from .lesions import restore_lesions
from .motion import flattening_shifts, shift_columns
from .neighbors import fuse
from .settings import DespeckleSettings

_HALO = 72
# A tile forms groups of its own, which changes it by 1 to 3%. So that previews are exact, ordinary scans stay whole.
_LARGEST_UNTILED = 2**21

Shown = Callable[[np.ndarray], dict[str, np.ndarray]]
"""Makes the outputs from a logarithmic estimate."""


@dataclass(frozen=True, eq=False)
class State:
    model: ScanModel
    grouping: Grouping | None = None


@dataclass(frozen=True, eq=False)
class Noisy:
    """A logarithmic scan, and the factor by which its speckle differs from the measured one in each pixel."""

    values: np.ndarray
    share: np.ndarray


DespecklePlan = Plan[DespeckleSettings, State]


class Despeckling(Method[DespeckleSettings, State]):
    name = "despeckle"
    title = "OCT despeckling"
    settings = DespeckleSettings

    def guess_axes(self, shape: tuple[int, ...]) -> str:
        return picture_axes(shape)

    def layout(
        self, sizes: Mapping[str, int], settings: DespeckleSettings, arrays: Mapping[str, tuple[int, ...]]
    ) -> Layout:
        plane, frame = scan_axes(sizes, settings.depth_axis)
        output = Output(plane, (sizes[plane[0]], sizes[plane[1]]))
        outputs = {"data": output} | ({"residual": output} if settings.residual else {})
        series = [axis for axis, size in sizes.items() if axis not in frame + "C" and size > 1]
        if not settings.neighbors:
            return Layout(frame, outputs)
        if not series:
            return Layout(frame, outputs, notes=("there is only one B-scan, so it has no neighbours",))
        notes = (f"neighbours along {series[-1]}",)
        return Layout(frame, outputs, neighbors=(series[-1], settings.neighbors), notes=notes)

    def memory(self, shape: tuple[int, ...], settings: DespeckleSettings, plan: DespecklePlan | None) -> int:
        # The B-scan's two axes are the adjacent pair that holds the most; others are neighbours or colours.
        pixels = max(map(math.prod, pairwise(shape)))
        per_pixel = 260 if settings.method == "elrpsd" else 120
        if plan and plan.state.grouping:
            transform = plan.state.grouping.transform
            # A group, which may hold most of the patches, is copied several times over.
            per_pixel += 4 * 5 * len(transform.terms) // math.prod(transform.stride)
        return 8 * math.prod(shape) + per_pixel * pixels + 2**20

    def is_local(self, settings: DespeckleSettings) -> bool:
        return settings.method != "elrpsd" and not settings.neighbors

    def prepare(self, frame: Frame, settings: DespeckleSettings) -> DespecklePlan:
        scan, _ = split_frame(frame)
        model = model_scan(scan, settings.domain)
        settings = settings.filled(domain=model.domain, weight=1.0, max_iter=100, tol=1e-3)
        notes, speckle = model.notes, model.speckle
        halo = dict.fromkeys(frame.axes[:2], _HALO) if self.is_local(settings) else None
        if settings.method == "grouped-elrpsd":
            large = scan.values.size > _LARGEST_UNTILED
            grouping = choose_grouping(model.scale.forward(scan.values), scan.valid, speckle)
            return Plan(settings.filled(nonconvexity=0.3), State(model, grouping), notes, halo=halo if large else None)
        if settings.method == "elrpsd":
            settings = settings.filled(
                rank_threshold=speckle_edge(speckle, scan.values.shape) / model.span,
                sparse_threshold=2 * float(speckle.deviations.max()) / model.span,
                nonconvexity=0.6,
            )
            notes += (f"λ {settings.rank_threshold:.3g}, τ {settings.sparse_threshold:.3g}",)
        else:
            grain = speckle.shapes[speckle.tissue, :, 0].mean()
            settings = settings.filled(radius=round((1.5 + grain) * (2 if settings.method == "bilateral" else 1)))
        return Plan(settings, State(model), notes, halo=halo)

    def iterate(self, frame: Frame, plan: DespecklePlan) -> Iterator[Step]:
        scan, others = split_frame(frame)
        scale, speckle = plan.state.model.scale, plan.state.model.speckle

        def shown(estimate: np.ndarray) -> dict[str, np.ndarray]:
            result = scale.back(estimate + scale.correction(estimate, scan.values))
            result = np.where(scan.margin, scan.margin_values, result)
            if plan.settings.residual:
                return {"data": result, "residual": (scan.values - result) * scan.valid}
            return {"data": result}

        logarithmic = scale.forward(scan.values)
        noisy = own = Noisy(logarithmic, speckle.excess(logarithmic))
        if others:
            neighbors = ((scale.forward(other.values), other.valid) for other in map(read_scan, others))
            noisy = Noisy(*fuse(own.values, own.share, neighbors, speckle))
            yield Step(1.0, lambda: shown(noisy.values), counts=False)
        solver = {"grouped-elrpsd": _grouped, "elrpsd": _whole_scan}.get(plan.settings.method, _filtered)
        yield from solver(noisy, own, plan, shown)


def split_frame(frame: Frame) -> tuple[Scan, list[np.ndarray]]:
    """The B-scan to be solved, and the pixels of its neighbours."""
    if len(frame.axes.removesuffix("S")) == 2:
        return read_scan(frame.data), []
    others = list(frame.data)
    return read_scan(others.pop(frame.centre)), others


def _grouped(noisy: Noisy, own: Noisy, plan: DespecklePlan, shown: Shown) -> Iterator[Step]:
    speckle, grouping, weight = plan.state.model.speckle, plan.state.grouping, plan.settings.effective_weight
    assert grouping is not None
    # Thresholds far below the speckle's edge would leave ripples, so a small weight mostly gives speckle back instead.
    caution = weight ** (1 / 2 if weight > 1 else 1 / 8)
    estimate = grouped_low_rank(noisy.values, noisy.share, speckle, grouping, caution, plan.settings.nonconvexity or 0)
    # The low-rank part is never shown alone: Stop would keep an image from which lesions are missing.
    # One that is in this B-scan only shows best against the B-scan's own pixels, so those come last.
    # Two searches have twice the chances to be fooled, and are stricter for it.
    searched, strictness = ((own,), 1.0) if noisy is own else ((noisy, own), 1.15)
    for evidence in searched:
        estimate = restore_lesions(estimate, evidence.values, evidence.share, speckle, caution * strictness)
    if weight < 1:
        estimate += (1 - math.sqrt(weight)) * (noisy.values - estimate)
    yield Step(0.0, lambda: shown(estimate), final=True)


def _whole_scan(noisy: Noisy, own: Noisy, plan: DespecklePlan, shown: Shown) -> Iterator[Step]:
    settings, unit = plan.settings, plan.state.model.span * float(noisy.share.mean() / own.share.mean())
    assert settings.rank_threshold is not None
    assert settings.sparse_threshold is not None
    problem = Decomposition(
        settings.rank_threshold * settings.effective_weight * unit,
        settings.sparse_threshold * unit,
        settings.nonconvexity or 0,
    )
    shifts = flattening_shifts(noisy.values) if settings.flatten else np.zeros(1)
    room = math.ceil(np.abs(shifts).max())
    flat = shift_columns(np.pad(noisy.values, ((room, room), (0, 0)), "symmetric"), shifts) if room else noisy.values
    black = float(noisy.values.min())
    matrix = flat.astype(np.float64) - black

    def curved(low_rank: np.ndarray) -> np.ndarray:
        estimate = (low_rank + black).astype(np.float32)
        return shift_columns(estimate, -shifts)[room:-room] if room else estimate

    before = smooth(matrix, 2.0).astype(np.float64)
    iterates = (
        problem.admm(matrix, settings.admm_penalty) if settings.admm_penalty else problem.alternate(matrix, before)
    )
    for low_rank in iterates:
        # Measured against the scan's structure, which an offset in its values does not change.
        change = relative_change(*((part - low_rank.mean()).astype(np.float32) for part in (low_rank, before)))
        objective = None if settings.admm_penalty else lambda: problem.objective(matrix, low_rank)
        yield Step(change, lambda: shown(curved(low_rank)), objective)
        before = low_rank


def _filtered(noisy: Noisy, own: Noisy, plan: DespecklePlan, shown: Shown) -> Iterator[Step]:
    settings = plan.settings
    radius = max(1, round((settings.radius or 1) * math.sqrt(settings.effective_weight)))
    if settings.method == "median":
        estimate = median(noisy.values, radius)
    else:
        deviation = plan.state.model.speckle.deviation(smooth(noisy.values, 2.0)) * noisy.share
        estimate = bilateral(noisy.values, radius, 3 * math.sqrt(settings.effective_weight) * deviation)
    yield Step(0.0, lambda: shown(estimate), final=True)


METHODS = (Despeckling(),)
