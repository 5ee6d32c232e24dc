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
from ..oct.scan import BScan, read_scan, scan_axes
from .filters import fuse
from .low_rank import PatchBasis, choose_patch_basis, speckle_edge
from .restoration import SpeckledScan, SpeckleResidual, loss_warnings, lost_structure
from .settings import DespeckleSettings
from .solvers import TUNING, DespeckleEstimate, filtered, grouped_estimate, whole_scan

_HALO = 72
# A tile forms groups of its own, which changes it by 1 to 3%. So that previews are exact, ordinary scans stay whole.
_LARGEST_UNTILED = 2**21
_WHOLE_SCAN_BYTES, _LOCAL_BYTES, _INPUT_BYTES, _OVERHEAD = 260, 120, 8, 2**20
"""The peak takes these bytes: for each pixel of the B-scan, by method; for each value of the frame; and besides."""


@dataclass(frozen=True)
class DespeckleDefaults:
    """These fill in the settings that were left automatic."""

    whole_scan_nonconvexity: float = 0.6
    """This a·λ sets how far large singular values are left whole. From Kopriva, Shi and Chen (2016)."""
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
        series = [axis for axis, size in sizes.items() if axis not in frame + "C" and size > 1]
        if not settings.neighbors:
            return Layout(frame, outputs, is_local=_is_local(settings))
        if not series:
            return Layout(frame, outputs, notes=("there is only one B-scan, so it has no neighbours",))
        notes = (f"neighbours along {series[-1]}",)
        return Layout(frame, outputs, neighbors=(series[-1], settings.neighbors), notes=notes)

    def memory(self, shape: tuple[int, ...], settings: DespeckleSettings, plan: DespecklePlan | None) -> int:
        # The B-scan's two axes are the adjacent pair that holds the most; others are neighbours or colours.
        pixels = max(map(math.prod, pairwise(shape)))
        per_pixel = _WHOLE_SCAN_BYTES if settings.method == "elrpsd" else _LOCAL_BYTES
        if plan and plan.state.basis:
            per_pixel += plan.state.basis.bytes_per_pixel
        return _INPUT_BYTES * math.prod(shape) + per_pixel * pixels + _OVERHEAD

    def prepare(self, frame: Frame, settings: DespeckleSettings) -> DespecklePlan:
        scan, _ = split_frame(frame)
        model = model_scan(scan, settings.domain)
        settings = settings.filled(domain=model.domain, weight=1.0, max_iter=100, tol=1e-3)
        notes, speckle, basis = model.notes, model.speckle, None
        halo = dict.fromkeys(frame.axes[:2], _HALO) if _is_local(settings) else None
        if settings.method == "grouped-elrpsd":
            halo = halo if scan.values.size > _LARGEST_UNTILED else None
            basis = choose_patch_basis(model.scale.forward(scan.values), scan.valid, speckle)
            settings = settings.filled(nonconvexity=TUNING.grouped_nonconvexity)
        elif settings.method == "elrpsd":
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
        scale, speckle = model.scale, model.speckle
        logarithmic = scale.forward(scan.values)
        noisy = own = SpeckledScan(logarithmic, speckle.excess(logarithmic), speckle)

        def step(estimate: DespeckleEstimate, *, counts: bool = True) -> Step:
            values = cache(estimate.values)
            lost = cache(lambda: lost_structure(SpeckleResidual(own, values()), scan.valid))

            def outputs() -> dict[str, np.ndarray]:
                result = scale.back(values() + scale.correction(values(), scan.values))
                made = {"data": np.where(scan.margin, scan.margin_values, result)}
                if settings.residual:
                    made["residual"] = (scan.values - result) * scan.valid
                if settings.mark_lost:
                    made["lost"] = lost().astype(np.float32)
                return made

            def warnings() -> list[Remark]:
                return loss_warnings(lost(), _advice(settings))

            return Step(estimate.change, outputs, estimate.objective, counts, final=estimate.final, warnings=warnings)

        if others:
            neighbors = ((scale.forward(other.values), other.valid) for other in map(read_scan, others))
            noisy = SpeckledScan(*fuse(own.values, own.share, neighbors, speckle), speckle)
            yield step(DespeckleEstimate(lambda: noisy.values, 1.0, final=False), counts=False)
        if settings.method == "elrpsd":
            yield from map(step, whole_scan(noisy, own, settings, model.span))
            return
        if basis := plan.state.basis:
            assert settings.nonconvexity is not None
            solved = grouped_estimate(noisy, own, basis, settings.effective_weight, settings.nonconvexity)
        else:
            solved = filtered(noisy, settings)
        yield step(DespeckleEstimate(lambda: solved))


def _advice(settings: DespeckleSettings) -> str:
    """Return what to do about structure that was removed with these settings."""
    if settings.method != "grouped-elrpsd":
        return "The method grouped-elrpsd keeps more."
    return note(
        "Lower {@strength}, or use fewer neighbours." if settings.neighbors else "Lower {@strength} to keep it."
    )


def split_frame(frame: Frame) -> tuple[BScan, list[np.ndarray]]:
    """Return the B-scan to be solved, and the pixels of its neighbours."""
    if len(frame.axes.removesuffix("S")) == 2:
        return read_scan(frame.data), []
    others = list(frame.data)
    return read_scan(others.pop(frame.centre)), others


def _is_local(settings: DespeckleSettings) -> bool:
    return settings.method != "elrpsd" and not settings.neighbors


METHODS = (Despeckling(),)
