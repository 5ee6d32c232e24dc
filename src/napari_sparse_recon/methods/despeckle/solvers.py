"""Each method's way from a logarithmic scan to its estimate."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...numerics.reductions import relative_change
from ...numerics.smoothing import smooth
from ..oct.motion import flattening_shifts, shift_columns
from .elrpsd import Decomposition, without_streaks
from .filters import bilateral, median
from .grouped import Grouping, grouped_low_rank
from .lesions import restore_lesions
from .lines import restore_dense, restore_lines, restore_membranes
from .removed import Noisy, Removed
from .settings import DespeckleSettings

NONCONVEXITY = 0.3
_SECOND_SEARCH = 1.15
"""Two searches have twice the chances to be fooled, and are stricter for it."""
_FINE_SIZES, _COARSE_SIZES = (0.0, 1.0), (8.0, 4.0, 2.0, 2.0)
"""The σ at which `restore_dense` looks, in turn."""
_COARSE_CAUTION = 0.4
"""Whole layers can be misplaced by a low rank, so at coarse sizes the scan is believed sooner than the fit."""
_GENTLE_POWER = 1 / 8
"""Of a weight below 1."""


@dataclass(frozen=True, eq=False)
class Estimate:
    values: Callable[[], np.ndarray]
    change: float = 0.0
    objective: Callable[[], float] | None = None
    final: bool = True


def grouped_estimate(
    noisy: Noisy, own: Noisy, grouping: Grouping, weight: float = 1.0, nonconvexity: float = NONCONVEXITY
) -> np.ndarray:
    """`noisy` is the scan's `own` pixels, or their average with its neighbours'."""
    caution = _caution(weight)
    estimate = grouped_low_rank(noisy.values, noisy.share, noisy.speckle, grouping, caution, nonconvexity)
    # The low-rank part is never shown alone: Stop would keep an image from which lesions are missing.
    estimate = _with_anatomy(estimate, noisy, own, caution)
    if weight < 1:
        estimate += (1 - math.sqrt(weight)) * (noisy.values - estimate)
    return estimate


def whole_scan(noisy: Noisy, own: Noisy, settings: DespeckleSettings, span: float) -> Iterator[Estimate]:
    assert settings.rank_threshold is not None
    assert settings.sparse_threshold is not None
    unit = span * float(noisy.share.mean() / own.share.mean())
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

    def held_to_scan(low_rank: np.ndarray) -> np.ndarray:
        caution = _caution(settings.effective_weight)
        removed = Removed(noisy, curved(without_streaks(low_rank, noisy.speckle, caution * float(noisy.share.mean()))))
        restore_dense(removed, _COARSE_CAUTION * caution, _COARSE_SIZES)
        return _with_anatomy(removed.estimate(), noisy, own, caution)

    before = smooth(matrix, 2.0).astype(np.float64)
    published = settings.admm_penalty
    for low_rank in problem.admm(matrix, published) if published else problem.alternate(matrix, before):
        # Measured against the scan's structure, which an offset in its values does not change.
        change = relative_change(*((part - low_rank.mean()).astype(np.float32) for part in (low_rank, before)))
        objective = None if published else partial(problem.objective, matrix, low_rank)
        yield Estimate(partial(curved if published else held_to_scan, low_rank), change, objective, final=False)
        before = low_rank


def filtered(noisy: Noisy, settings: DespeckleSettings) -> np.ndarray:
    radius = max(1, round((settings.radius or 1) * math.sqrt(settings.effective_weight)))
    if settings.method == "median":
        return median(noisy.values, radius)
    deviation = noisy.speckle.deviation(smooth(noisy.values, 2.0)) * noisy.share
    return bilateral(noisy.values, radius, 3 * math.sqrt(settings.effective_weight) * deviation)


def _caution(weight: float) -> float:
    """Thresholds far below the speckle's edge would leave ripples, so a small weight hardly lowers them."""
    return float(weight ** (1 / 2 if weight > 1 else _GENTLE_POWER))


def _with_anatomy(estimate: np.ndarray, noisy: Noisy, own: Noisy, caution: float) -> np.ndarray:
    # A lesion that is in this B-scan only shows best against the B-scan's own pixels, so those come last.
    searched, strictness = ((own,), 1.0) if noisy is own else ((noisy, own), _SECOND_SEARCH)
    for evidence in searched:
        estimate = restore_lesions(estimate, evidence, caution * strictness)
    removed = Removed(noisy, estimate)
    restore_lines(removed, caution)
    restore_membranes(removed, caution)
    restore_dense(removed, caution, _FINE_SIZES)
    return removed.estimate()
