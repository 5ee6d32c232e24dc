"""This module takes a logarithmic scan to its estimate, by each of the methods."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...numerics.reductions import relative_change
from ...numerics.smoothing import smooth
from ..oct.motion import flattening_shifts, shift_columns
from .filters import bilateral, median
from .low_rank import LowRankSparse, PatchBasis, grouped_low_rank, without_streaks
from .restoration import BandFilter, SpeckledScan, SpeckleResidual, restore_dense, within
from .settings import DespeckleSettings
from .sparse import sparse_term


@dataclass(frozen=True)
class DespeckleTuning:
    """These set how the low-rank fit and the restoration work together. All values are empirical."""

    grouped_nonconvexity: float = 0.3
    """This is the default for groups. 0 shrinks all singular values alike; towards 1, large ones are left whole."""
    coarse_sigmas_pixels: tuple[float, ...] = (8.0, 4.0, 2.0, 2.0)
    """After a fit to the whole scan, `restore_dense` looks at these σ in turn."""
    coarse_threshold_scale: float = 0.4
    """Whole layers can be misplaced by a low rank, so at coarse sizes the scan is believed sooner than the fit."""
    low_weight_exponent: float = 1 / 8
    """The thresholds follow this power of a weight below 1."""


TUNING = DespeckleTuning()


@dataclass(frozen=True, eq=False)
class Decomposition:
    """This is a logarithmic scan without its speckle, in three parts."""

    low_rank: np.ndarray
    bands: np.ndarray | float = 0.0
    """Thin bands along the layers."""
    detail: np.ndarray | float = 0.0
    """The sparse term, and dense anatomy."""

    @property
    def whole(self) -> np.ndarray:
        return self.low_rank + self.bands + self.detail


@dataclass(frozen=True, eq=False)
class DespeckleEstimate:
    """This is one iterate, whose parts and objective are computed only if they are asked for."""

    parts: Callable[[], Decomposition]
    change: float = 0.0
    objective: Callable[[], float] | None = None
    final: bool = True


def grouped_decomposition(
    noisy: SpeckledScan,
    own: SpeckledScan,
    basis: PatchBasis,
    weight: float = 1.0,
    nonconvexity: float = TUNING.grouped_nonconvexity,
    binning: float = 1,
) -> Decomposition:
    """Return the parts of `noisy`, which is the scan's `own` pixels or their average with its neighbours'.

    The low-rank part is that of groups of patches. `binning` is as for `BandFilter`.
    """
    scale = threshold_scale(weight)

    def fit(values: np.ndarray) -> np.ndarray:
        return grouped_low_rank(values, noisy.share, noisy.speckle, basis, scale, nonconvexity)

    # The low-rank part is never shown alone: Stop would keep an image from which lesions are missing.
    parts = _decompose(fit(noisy.values), fit, noisy, own, scale, binning)
    if weight >= 1:
        return parts
    return replace(parts, low_rank=parts.low_rank + (1 - math.sqrt(weight)) * (noisy.values - parts.whole))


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
    shifts = flattening_shifts(noisy.values) if settings.flatten and settings.method == "elrpsd" else np.zeros(1)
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

    def bare(low_rank: np.ndarray) -> Decomposition:
        return Decomposition(curved(low_rank))

    def held_to_scan(low_rank: np.ndarray) -> Decomposition:
        scale = threshold_scale(settings.effective_weight)
        residual = SpeckleResidual(
            noisy, curved(without_streaks(low_rank, noisy.speckle, scale * float(noisy.share.mean())))
        )
        restore_dense(residual, TUNING.coarse_threshold_scale * scale, TUNING.coarse_sigmas_pixels)
        return _decompose(residual.estimate(), None, noisy, own, scale)

    before = smooth(matrix, 2.0).astype(np.float64)
    published = settings.admm_penalty
    for low_rank in problem.admm(matrix, published) if published else problem.alternate(matrix, before):
        # Measured against the scan's structure, which an offset in its values does not change.
        change = relative_change(*((part - low_rank.mean()).astype(np.float32) for part in (low_rank, before)))
        objective = None if published else partial(problem.objective, matrix, low_rank)
        yield DespeckleEstimate(partial(bare if published else held_to_scan, low_rank), change, objective, final=False)
        before = low_rank


def filtered(noisy: SpeckledScan, settings: DespeckleSettings) -> np.ndarray:
    """Return the scan after the median or the bilateral filter."""
    assert settings.radius is not None
    radius = max(1, round(settings.radius * math.sqrt(settings.effective_weight)))
    if settings.method == "median":
        return median(noisy.values, radius)
    deviation = noisy.speckle.deviation(smooth(noisy.values, 2.0)) * noisy.share
    return bilateral(noisy.values, radius, 3 * math.sqrt(settings.effective_weight) * deviation)


def threshold_scale(weight: float) -> float:
    """Return the factor on every threshold for this weight.

    Thresholds far below the speckle's edge would leave ripples, so a small weight hardly lowers them.
    """
    return float(weight ** (1 / 2 if weight > 1 else TUNING.low_weight_exponent))


def _decompose(
    low_rank: np.ndarray,
    refit: Callable[[np.ndarray], np.ndarray] | None,
    noisy: SpeckledScan,
    own: SpeckledScan,
    scale: float,
    binning: float = 1,
) -> Decomposition:
    """Return X = L + bands + S, fitting each in turn to what the others leave, from a first `low_rank` part.

    That part has kept a blurred share of each lesion, so lesions are sought in the residual together with that share.
    If there is a way to `refit` L, it is then fitted again to X − S. `scale` multiplies every threshold.
    """
    scan, residual = noisy.values, SpeckleResidual(noisy, low_rank)
    band_filter, deviation = BandFilter(residual, low_rank, binning), residual.deviation * np.float32(scale)
    fit_sparse = partial(sparse_term, deviation=deviation, speckle=noisy.speckle, binning=binning)
    rest = scan - low_rank
    kept = band_filter.bumps(low_rank, rest)
    sparse = fit_sparse(rest - band_filter(rest) + kept)
    if refit:
        low_rank = refit(scan - sparse)
        rest = scan - low_rank
        sparse = fit_sparse(rest - band_filter(rest - sparse))
    else:
        sparse -= within(kept, sparse)
    bands = band_filter(rest - sparse)
    estimate = low_rank + bands + sparse
    if own is not noisy:
        # A lesion that is in this B-scan only shows best against the B-scan's own pixels.
        kept = sparse + band_filter.bumps(low_rank, own.values - estimate)
        deviation = SpeckleResidual(own, estimate).deviation * np.float32(scale)
        lesions = sparse_term(own.values - estimate + kept, deviation, own.speckle)
        estimate += lesions - within(kept, lesions)
    residual = SpeckleResidual(noisy, estimate)
    restore_dense(residual, scale)
    return Decomposition(low_rank, bands, residual.estimate() - low_rank - bands)
