"""This module takes a logarithmic scan to its estimate, by each of the methods."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...numerics.reductions import relative_change
from ...numerics.smoothing import smooth
from ..oct.motion import flattening_shifts, shift_columns
from .filters import bilateral, median
from .low_rank import LowRankSparse, PatchBasis, grouped_low_rank, without_streaks
from .restoration import SpeckledScan, SpeckleResidual, restore_dense, restore_lesions, restore_lines, restore_membranes
from .settings import DespeckleSettings


@dataclass(frozen=True)
class DespeckleTuning:
    """These set how the low-rank fit and the restoration work together. All values are empirical."""

    grouped_nonconvexity: float = 0.3
    """This is the default for groups. 0 shrinks all singular values alike; towards 1, large ones are left whole."""
    two_search_threshold_scale: float = 1.15
    """Two searches for lesions have twice the chances to be fooled, and are stricter for it."""
    fine_sigmas_pixels: tuple[float, float] = (0.0, 1.0)
    """`restore_dense` looks at these σ in turn."""
    coarse_sigmas_pixels: tuple[float, ...] = (8.0, 4.0, 2.0, 2.0)
    """After a fit to the whole scan, it first looks at these."""
    coarse_threshold_scale: float = 0.4
    """Whole layers can be misplaced by a low rank, so at coarse sizes the scan is believed sooner than the fit."""
    low_weight_exponent: float = 1 / 8
    """The thresholds follow this power of a weight below 1."""


TUNING = DespeckleTuning()


@dataclass(frozen=True, eq=False)
class DespeckleEstimate:
    """This is one iterate, whose values and objective are computed only if they are asked for."""

    values: Callable[[], np.ndarray]
    change: float = 0.0
    objective: Callable[[], float] | None = None
    final: bool = True


def grouped_estimate(
    noisy: SpeckledScan,
    own: SpeckledScan,
    basis: PatchBasis,
    weight: float = 1.0,
    nonconvexity: float = TUNING.grouped_nonconvexity,
) -> np.ndarray:
    """Return the grouped low-rank part of `noisy`, with its anatomy restored.

    `noisy` is the scan's `own` pixels, or their average with its neighbours'.
    """
    threshold_scale = _threshold_scale(weight)
    estimate = grouped_low_rank(noisy.values, noisy.share, noisy.speckle, basis, threshold_scale, nonconvexity)
    # The low-rank part is never shown alone: Stop would keep an image from which lesions are missing.
    estimate = _with_anatomy(estimate, noisy, own, threshold_scale)
    if weight < 1:
        estimate += (1 - math.sqrt(weight)) * (noisy.values - estimate)
    return estimate


def whole_scan(
    noisy: SpeckledScan, own: SpeckledScan, settings: DespeckleSettings, span: float
) -> Iterator[DespeckleEstimate]:
    """Yield the iterates of ELRpSD on the whole, flattened scan, whose logarithmic values have this `span`."""
    assert settings.rank_threshold is not None
    assert settings.sparse_threshold is not None
    assert settings.nonconvexity is not None
    unit = span * float(noisy.share.mean() / own.share.mean())
    problem = LowRankSparse(
        settings.rank_threshold * settings.effective_weight * unit,
        settings.sparse_threshold * unit,
        settings.nonconvexity,
    )
    shifts = flattening_shifts(noisy.values) if settings.flatten else np.zeros(1)
    padding = math.ceil(np.abs(shifts).max())
    flat = (
        shift_columns(np.pad(noisy.values, ((padding, padding), (0, 0)), "symmetric"), shifts)
        if padding
        else noisy.values
    )
    black = float(noisy.values.min())
    matrix = flat.astype(np.float64) - black

    def curved(low_rank: np.ndarray) -> np.ndarray:
        estimate = (low_rank + black).astype(np.float32)
        return shift_columns(estimate, -shifts)[padding:-padding] if padding else estimate

    def held_to_scan(low_rank: np.ndarray) -> np.ndarray:
        threshold_scale = _threshold_scale(settings.effective_weight)
        residual = SpeckleResidual(
            noisy, curved(without_streaks(low_rank, noisy.speckle, threshold_scale * float(noisy.share.mean())))
        )
        restore_dense(residual, TUNING.coarse_threshold_scale * threshold_scale, TUNING.coarse_sigmas_pixels)
        return _with_anatomy(residual.estimate(), noisy, own, threshold_scale)

    before = smooth(matrix, 2.0).astype(np.float64)
    published = settings.admm_penalty
    for low_rank in problem.admm(matrix, published) if published else problem.alternate(matrix, before):
        # Measured against the scan's structure, which an offset in its values does not change.
        change = relative_change(*((part - low_rank.mean()).astype(np.float32) for part in (low_rank, before)))
        objective = None if published else partial(problem.objective, matrix, low_rank)
        yield DespeckleEstimate(
            partial(curved if published else held_to_scan, low_rank), change, objective, final=False
        )
        before = low_rank


def filtered(noisy: SpeckledScan, settings: DespeckleSettings) -> np.ndarray:
    """Return the scan after the median or the bilateral filter."""
    assert settings.radius is not None
    radius = max(1, round(settings.radius * math.sqrt(settings.effective_weight)))
    if settings.method == "median":
        return median(noisy.values, radius)
    deviation = noisy.speckle.deviation(smooth(noisy.values, 2.0)) * noisy.share
    return bilateral(noisy.values, radius, 3 * math.sqrt(settings.effective_weight) * deviation)


def _threshold_scale(weight: float) -> float:
    """Return the factor on every threshold for this weight.

    Thresholds far below the speckle's edge would leave ripples, so a small weight hardly lowers them.
    """
    return float(weight ** (1 / 2 if weight > 1 else TUNING.low_weight_exponent))


def _with_anatomy(estimate: np.ndarray, noisy: SpeckledScan, own: SpeckledScan, threshold_scale: float) -> np.ndarray:
    """Return the estimate with its lesions, lines, membranes and dense anatomy given back."""
    # A lesion that is in this B-scan only shows best against the B-scan's own pixels, so those come last.
    searched, strictness = ((own,), 1.0) if noisy is own else ((noisy, own), TUNING.two_search_threshold_scale)
    for evidence in searched:
        estimate = restore_lesions(estimate, evidence, threshold_scale * strictness)
    residual = SpeckleResidual(noisy, estimate)
    restore_lines(residual, threshold_scale)
    restore_membranes(residual, threshold_scale)
    restore_dense(residual, threshold_scale, TUNING.fine_sigmas_pixels)
    return residual.estimate()
