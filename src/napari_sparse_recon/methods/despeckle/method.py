"""This module presents despeckling to the engine."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from ...core.axes import picture_axes
from ...core.messages import Remark, note
from ...core.method import Frame, Layout, Method, Output, Plan, Step
from ..oct.domain import ScanModel, model_scan
from ..oct.scan import read_scan, scan_axes, series_layout, split_frame
from .filters import fuse
from .low_rank import PatchBasis, choose_patch_basis, speckle_edge
from .restoration import SpeckledScan, SpeckleResidual, loss_warnings, lost_structure
from .settings import WHOLE_SCAN_METHODS, DespeckleSettings
from .solvers import TUNING, Decomposition, DespeckleEstimate, filtered, grouped_decomposition, whole_scan

_HALO = 72
# A tile forms groups of its own, which changes it by 1 to 3%. So that previews are exact, ordinary scans stay whole.
_LARGEST_UNTILED = 2**21
_WHOLE_SCAN_BYTES, _LOCAL_BYTES, _INPUT_BYTES, _OVERHEAD = 260, 120, 8, 2**20
"""The peak takes these bytes: for each pixel of the B-scan, by method; for each value of the frame; and besides."""


@dataclass(frozen=True)
class DespeckleDefaults:
    """These fill in the settings that were left automatic."""

    published_rank_threshold: float = 5.0
    """This is λ, for a log scan that spans 0 to 1. From Kopriva, Shi and Chen (2016)."""
    published_sparse_threshold: float = 0.1
    """This is τ, from the same paper."""
    published_admm_penalty: float = 1.0
    """This is β, from the same paper."""
    whole_scan_nonconvexity: float = 0.6
    """This a·λ sets how far large singular values are left whole. From the same paper."""
    published_tolerance: float = 0.05
    """With that β the iteration settles to a change of 2 to 5% and never converges, so it stops there. Empirical."""
    beyond_grain_pixels: float = 1.5
    """A median's window reaches this far past a grain. A bilateral filter's σ is as much, and its radius twice that.
    Empirical."""


_DEFAULTS = DespeckleDefaults()


@dataclass(frozen=True, eq=False)
class DespeckleState:
    """This is what is measured once, on a typical scan, and serves every other."""

    model: ScanModel
    basis: PatchBasis | None = None


DespecklePlan = Plan[DespeckleSettings, DespeckleState]


class Despeckling(Method[DespeckleSettings, DespeckleState]):
    """This method removes the speckle from OCT B-scans."""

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
        outputs = {"data": output}
        if settings.residual:
            outputs["residual"] = output
        if settings.mark_lost:
            outputs["lost"] = output
        if settings.restored:
            outputs["restored"] = output
        if settings.neighbors:
            return series_layout(sizes, frame, outputs, settings.neighbors)
        return Layout(frame, outputs, is_local=_is_local(settings))

    def memory(self, shape: tuple[int, ...], settings: DespeckleSettings, plan: DespecklePlan | None) -> int:
        # The B-scan's two axes are the adjacent pair that holds the most; others are neighbours or colours.
        pixels = max(map(math.prod, pairwise(shape)))
        per_pixel = _WHOLE_SCAN_BYTES if settings.method in WHOLE_SCAN_METHODS else _LOCAL_BYTES
        if plan and plan.state.basis:
            per_pixel += plan.state.basis.bytes_per_pixel
        return _INPUT_BYTES * math.prod(shape) + per_pixel * pixels + _OVERHEAD

    def prepare(self, frame: Frame, settings: DespeckleSettings) -> DespecklePlan:
        scan, _ = split_frame(frame)
        model = model_scan(scan, settings.domain)
        tol = _DEFAULTS.published_tolerance if settings.method == "elrpsd-published" else 1e-3
        settings = settings.filled(domain=model.domain, weight=1.0, max_iter=100, tol=tol)
        notes, speckle, basis = model.notes, model.speckle, None
        halo = dict.fromkeys(frame.axes[:2], _HALO) if _is_local(settings) else None
        if settings.method == "grouped-elrpsd":
            halo = halo if scan.values.size > _LARGEST_UNTILED else None
            basis = choose_patch_basis(model.scale.forward(scan.values), scan.valid, speckle)
            settings = settings.filled(nonconvexity=TUNING.grouped_nonconvexity)
        elif settings.method in WHOLE_SCAN_METHODS:
            if settings.method == "elrpsd-published":
                settings = settings.filled(
                    rank_threshold=_DEFAULTS.published_rank_threshold,
                    sparse_threshold=_DEFAULTS.published_sparse_threshold,
                    admm_penalty=_DEFAULTS.published_admm_penalty,
                )
            settings = settings.filled(
                rank_threshold=speckle_edge(speckle, scan.values.shape) / model.span,
                sparse_threshold=2 * float(speckle.deviations.max()) / model.span,
                nonconvexity=_DEFAULTS.whole_scan_nonconvexity,
            )
            notes += (
                note("λ {rank:.3g}, τ {sparse:.3g}", rank=settings.rank_threshold, sparse=settings.sparse_threshold),
            )
        else:
            grain = speckle.shapes[speckle.tissue, :, 0].mean()
            settings = settings.filled(
                radius=round((_DEFAULTS.beyond_grain_pixels + grain) * (2 if settings.method == "bilateral" else 1))
            )
        return Plan(settings, DespeckleState(model, basis), notes, halo=halo, warnings=model.warnings)

    def iterate(self, frame: Frame, plan: DespecklePlan) -> Iterator[Step]:
        scan, others = split_frame(frame)
        settings, model = plan.settings, plan.state.model
        scale = model.scale
        noisy = own = SpeckledScan.of(scan, model)

        def step(estimate: DespeckleEstimate, *, counts: bool = True) -> Step:
            parts = cache(estimate.parts)
            lost = cache(lambda: lost_structure(SpeckleResidual(own, parts().whole), scan.valid))

            def outputs() -> dict[str, np.ndarray]:
                whole = parts().whole
                # The published algorithm leaves the local means where its thresholds have moved them.
                correction = 0 if settings.method == "elrpsd-published" else scale.correction(whole, scan.values)
                result = scale.back(whole + correction)
                made = {"data": np.where(scan.margin, scan.margin_values, result)}
                if settings.residual:
                    made["residual"] = (scan.values - result) * scan.valid
                if settings.mark_lost:
                    made["lost"] = lost().astype(np.float32)
                if settings.restored:
                    made["restored"] = (result - scale.back(parts().low_rank + correction)) * ~scan.margin
                return made

            def warnings() -> list[Remark]:
                return loss_warnings(lost(), _advice(settings))

            return Step(estimate.change, outputs, estimate.objective, counts, final=estimate.final, warnings=warnings)

        if others:
            neighbors = ((scale.forward(other.values), other.valid) for other in map(read_scan, others))
            noisy = fuse(own, neighbors)
            yield step(DespeckleEstimate(lambda: Decomposition(noisy.values), 1.0, final=False), counts=False)
        if settings.method in WHOLE_SCAN_METHODS:
            yield from map(step, whole_scan(noisy, own, settings, model.span))
            return
        if basis := plan.state.basis:
            assert settings.nonconvexity is not None
            solved = grouped_decomposition(noisy, own, basis, settings.effective_weight, settings.nonconvexity)
        else:
            solved = Decomposition(filtered(noisy, settings))
        yield step(DespeckleEstimate(lambda: solved))


def _advice(settings: DespeckleSettings) -> str:
    """Return what to do about structure that was removed with these settings."""
    if settings.method != "grouped-elrpsd":
        return "The method grouped-elrpsd keeps more."
    return note(
        "Lower {@strength}, or use fewer {@neighbors}." if settings.neighbors else "Lower {@strength} to keep it."
    )


def _is_local(settings: DespeckleSettings) -> bool:
    return settings.method not in WHOLE_SCAN_METHODS and not settings.neighbors


METHODS = (Despeckling(),)
