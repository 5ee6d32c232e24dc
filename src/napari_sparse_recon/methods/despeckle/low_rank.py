"""This module finds the low-rank part of a scan, either whole or over groups of similar patches.

The whole scan is split by the enhanced low-rank plus sparse decomposition (ELRpSD) of Kopriva, Shi and Chen, J. Biomed.
Opt. 21, 076008 (2016). Equation numbers are theirs.

A curved retina is not of low rank, but a stack of patches that show the same layers is. Each patch is reduced to the
cosine terms that hold more than speckle, and each term is divided by the speckle's deviation in it. That whitens
correlated speckle, whose singular values then end at a known edge, where the firm threshold is put.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...numerics.clustering import kmeans
from ...numerics.low_rank import firm, firm_penalty, shrink_singular_values
from ...numerics.parallel import map_parallel
from ...numerics.patch_cosines import PatchCosines, cosines
from ...numerics.smoothing import gaussian_taps, smooth
from ..oct.speckle import Speckle

# By patch, from the noisiest scans to the cleanest. Layers run sideways, so patches are wide.
_STRIDES = {(24, 32): (3, 4), (16, 24): (2, 3), (12, 16): (2, 3), (8, 12): (2, 2), (6, 8): (1, 1)}


@dataclass(frozen=True)
class StreakRemoval:
    """These set how the singular vectors of a whole scan are denoised. All values are empirical."""

    octave_sigmas_pixels: tuple[float, ...] = (1.0, 2.0, 4.0, 8.0)
    """Gaussians of these σ split a singular vector into octaves."""
    min_power_ratio: float = 2.0
    """Detail in a singular vector is kept from this many times the power of its speckle."""
    correlation_lags: int = 16
    """The speckle's correlation is summed over this many lags either way."""


_STREAKS = StreakRemoval()


@dataclass(frozen=True)
class PatchGrouping:
    """These set how patches are chosen, grouped and shrunk. All values are empirical."""

    max_patch_per_side: float = 2.43
    """A patch has at most this many pixels for each along the side of a square scan of the same size. A small scan has
    too few unlike large patches to fill its groups."""
    terms: int = 64
    """A patch keeps this many cosine terms. One with structure in more than half as many is too large."""
    structure_power_ratio: float = 3.0
    """A term above this many times the speckle's power holds structure."""
    sampled_patches: int = 1500
    """About this many patches choose the terms."""
    rich_quantile: float = 0.75
    """Only those above this quantile of structure count."""
    max_cycles_per_stride: float = 0.7
    """A wave as short as the stride would add up from patch to patch, into stripes. Terms that come near are left
    out."""
    feature_terms: int = 24
    """Patches are grouped by this many leading terms."""
    mean_weight: float = 0.5
    """A patch's mean has this weight among them."""
    min_power_ratio: float = 1.5
    """Up to this many times the speckle's power, a patch is grouped by its mean alone."""
    max_groups: int = 80
    """There are at most this many groups."""
    patches_per_group: int = 300
    """Below that, there is one for every so many patches."""
    patches_per_sample: int = 3
    """Overlapping patches repeat their speckle, so this many count as one independent sample."""
    patches_per_mean_sample: int = 12
    """For the mean of a group, this many do."""


_GROUPING = PatchGrouping()


@dataclass(frozen=True)
class LowRankSparse:
    """This problem is to minimise ½‖X − L − S‖² + λ·Σφ(σᵢ(L)) + τ‖S‖₁ (equation 14).

    X is the scan, φ the penalty of firm thresholding, λ the `rank_threshold` and τ the `sparse_threshold`.
    """

    rank_threshold: float
    sparse_threshold: float
    nonconvexity: float

    def alternate(self, scan: np.ndarray, start: np.ndarray) -> Iterator[np.ndarray]:
        """Yield L while minimising exactly over S and over L in turn, so that the objective never rises."""
        low_rank = start
        while True:
            without_sparse = low_rank + np.clip(scan - low_rank, -self.sparse_threshold, self.sparse_threshold)
            low_rank = shrink_singular_values(without_sparse, self.rank_threshold, self.nonconvexity)[0]
            yield low_rank

    def admm(self, scan: np.ndarray, penalty: float) -> Iterator[np.ndarray]:
        """Yield L from the paper's algorithm 1, which drops the first term and enforces L + S = X (equations 16–19)."""
        sparse, dual = np.zeros_like(scan), np.zeros_like(scan)
        while True:
            low_rank, _ = shrink_singular_values(
                scan - sparse - dual, self.rank_threshold / penalty, self.nonconvexity / penalty
            )
            sparse = firm(scan - low_rank - dual, self.sparse_threshold / penalty, 0)
            dual += low_rank + sparse - scan
            yield low_rank

    def objective(self, scan: np.ndarray, low_rank: np.ndarray) -> float:
        """Return equation 14 at the best S for this L."""
        sparse = firm(scan - low_rank, self.sparse_threshold, 0)
        rank = firm_penalty(np.linalg.svd(low_rank, compute_uv=False), self.rank_threshold, self.nonconvexity)
        return float(np.sum((scan - low_rank - sparse) ** 2) / 2 + rank + self.sparse_threshold * np.abs(sparse).sum())


def without_streaks(low_rank: np.ndarray, speckle: Speckle, share: float) -> np.ndarray:
    """Return a matrix of the same rank, with less speckle in its singular vectors.

    Each of them repeats its own speckle all across the scan.

    Down the scan that draws false layers, and across it streaks.
    """
    squares, vectors = np.linalg.eigh(low_rank @ low_rank.T)
    kept = squares > 1e-12 * squares.max()
    singular, down = np.sqrt(squares[kept]), vectors[:, kept]
    if not kept.any():
        return low_rank
    across = low_rank.T @ down
    down, across = (_denoised(part, speckle, share, axis) for axis, part in enumerate((down * singular, across)))
    return down / singular @ across.T


def _denoised(profiles: np.ndarray, speckle: Speckle, share: float, axis: int) -> np.ndarray:
    """Apply a local Wiener filter to each octave of each column, a weighted mean of the scan's lines along `axis`."""
    variance = (share * speckle.deviations[speckle.tissue]) ** 2 * _spectral_peak(speckle, 1 - axis, speckle.tissue)
    finer, finer_taps = profiles.astype(np.float32), np.ones(1)
    result = np.zeros_like(finer)
    for sigma in _STREAKS.octave_sigmas_pixels:
        coarser, taps = smooth(profiles, (sigma, 0.0)), gaussian_taps(sigma)
        octave = np.pad(finer_taps, (len(taps) - len(finer_taps)) // 2) - taps
        noise = (
            _STREAKS.min_power_ratio
            * variance
            * (octave @ speckle.correlation(axis, len(octave), speckle.tissue) @ octave)
        )
        detail = finer - coarser
        result += detail * (1 - noise / np.maximum(smooth(detail * detail, (3 * sigma, 0.0)), noise))
        finer, finer_taps = coarser, taps
    return result + finer


def _spectral_peak(speckle: Speckle, axis: int, band: int) -> float:
    """Return the speckle's power spectrum at zero frequency along `axis`, over that of white noise."""
    return float(speckle.correlation(axis, 2 * _STREAKS.correlation_lags + 1, band)[_STREAKS.correlation_lags].sum())


def speckle_edge(speckle: Speckle, shape: tuple[int, ...]) -> float:
    """Return about the largest singular value of a scan that holds nothing but speckle.

    For white noise it is σ(√rows + √columns). Correlation along one axis raises the other axis's term by the root of
    its spectrum's peak.
    """
    edges = []
    for band, deviation in enumerate(speckle.deviations):
        down, across = (_spectral_peak(speckle, axis, band) for axis in (0, 1))
        edges.append(deviation * (math.sqrt(shape[1] * down) + math.sqrt(shape[0] * across)))
    return float(np.median(edges))


@dataclass(frozen=True, eq=False)
class PatchBasis:
    """This is the size of a scan's patches, the cosine terms that they keep, and the speckle in each term."""

    transform: PatchCosines
    noise: np.ndarray
    """The speckle's deviation for each `Speckle.index` and each term."""
    pilot_gain: np.ndarray
    """It turns the leading terms of a patch into a smoothed pilot, by which that is grouped."""

    @property
    def bytes_per_pixel(self) -> int:
        """Return the peak memory: a group, which may hold most of the patches, is copied five times in float32."""
        return 4 * 5 * len(self.transform.terms) // math.prod(self.transform.stride)


def choose_patch_basis(scan: np.ndarray, valid: np.ndarray, speckle: Speckle, *, dense: bool = False) -> PatchBasis:
    """Return the largest patch whose structure fits in its cosine terms, and the terms that stand highest over speckle.

    `dense` patches overlap twice as much each way, which gains a tenth of a decibel for four times the work.
    """
    excess = speckle.excess(scan)
    (*larger, smallest), most = _STRIDES, _GROUPING.max_patch_per_side * math.sqrt(scan.size)
    for patch in *(size for size in larger if math.prod(size) <= most), smallest:
        noise = speckle.refined(speckle.response(*map(cosines, patch)).reshape(len(speckle.levels), -1))
        power = _power_over_speckle(scan, excess * valid, patch, speckle, noise)
        # Structure fades with frequency. Power that rises again is noise which the speckle's model lacks.
        power = np.minimum.accumulate(np.minimum.accumulate(power.reshape(patch), axis=0), axis=1).ravel()
        if np.sum(power > _GROUPING.structure_power_ratio) <= _GROUPING.terms // 2:
            break
    down_step, across_step = _STRIDES[patch]
    stride = (math.ceil(down_step / 2), math.ceil(across_step / 2)) if dense else (down_step, across_step)
    # Among terms that hold nothing but speckle, a lesion is likeliest to need the low ones.
    down, across = np.indices(patch).reshape(2, -1) / (2 * np.reshape(patch, (2, 1)))
    merit = power - np.hypot(down, across)
    merit[np.maximum(down * stride[0], across * stride[1]) > _GROUPING.max_cycles_per_stride] = -np.inf
    merit[0] = np.inf
    terms = np.argsort(-merit, kind="stable")[: _GROUPING.terms]
    gain = 1 - 1 / np.maximum(power[terms[: _GROUPING.feature_terms]], 1)
    gain[0] = _GROUPING.mean_weight
    return PatchBasis(PatchCosines(patch, stride, terms), noise[:, terms], gain.astype(np.float32))


def grouped_low_rank(
    scan: np.ndarray, share: np.ndarray, speckle: Speckle, basis: PatchBasis, weight: float, nonconvexity: float
) -> np.ndarray:
    """Return the scan with the singular values of each whitened group of patches firmly thresholded.

    `share` is the part of the speckle's deviation that each pixel still has.
    """
    transform = basis.transform
    coefficients = transform.analyse(scan)
    patches = coefficients.reshape(-1, len(transform.terms))
    groups = int(np.clip(len(patches) // _GROUPING.patches_per_group, 1, _GROUPING.max_groups))
    bands = _bands(patches[:, 0], transform.patch, speckle)
    shares = share[:: transform.stride[0], :: transform.stride[1]].reshape(-1, 1)
    pilot, power_ratio = _pilot(patches, basis.noise[:, : _GROUPING.feature_terms][bands] * shares, basis.pilot_gain)
    labels = kmeans(pilot, groups)

    def shrink(members: np.ndarray) -> None:
        noise = basis.noise[bands[members]] * shares[members]
        group = patches[members]
        mean = group.mean(axis=0)
        group -= mean
        group /= noise
        edge = math.sqrt(len(members)) + math.sqrt(_GROUPING.patches_per_sample * len(mean))
        # The mean of a small group is noisy too, and would be stamped on every one of its patches.
        mean_variance = np.square(noise[:, 1:]).mean(axis=0) * (
            _GROUPING.patches_per_mean_sample * weight / len(members)
        )
        mean[1:] *= 1 - mean_variance / np.maximum(mean[1:] ** 2, mean_variance)
        patches[members] = shrink_singular_values(group, weight * edge, nonconvexity)[0] * noise + mean

    order = np.argsort(labels.astype(np.uint8), kind="stable")
    map_parallel(shrink, np.split(order, np.flatnonzero(np.diff(labels[order])) + 1))
    # A patch with a strong edge rings. Beside the edge, the patches that miss it know better.
    patch_weights = 1 / np.sqrt(np.maximum(power_ratio, _GROUPING.min_power_ratio))
    return transform.synthesise(coefficients, patch_weights.reshape(coefficients.shape[:2]), scan.shape)


def _pilot(patches: np.ndarray, noise: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what patches are grouped by, and the power of each over that of speckle.

    One with no more than speckle keeps only its mean: a group chosen for its speckle would have that as its average.
    """
    leading = patches[:, : len(gain)]
    power_ratio = np.square(leading[:, 1:] / noise[:, 1:]) @ (gain[1:] / (gain[1:].sum() or 1))
    pilot = leading * gain
    pilot[:, 1:] *= (1 - _GROUPING.min_power_ratio / np.maximum(power_ratio, _GROUPING.min_power_ratio))[:, None]
    return pilot - pilot.mean(axis=0), power_ratio


def _power_over_speckle(
    scan: np.ndarray, share: np.ndarray, patch: tuple[int, int], speckle: Speckle, noise: np.ndarray
) -> np.ndarray:
    """Return each term's mean square over that of speckle, in patches at whose centre `share` is not zero."""
    padding = [(0, max(size - length, 0)) for size, length in zip(patch, scan.shape, strict=True)]
    stride = max(2, round(math.sqrt(scan.size / _GROUPING.sampled_patches)))
    patches, shares = (
        sliding_window_view(np.pad(plane, padding, "symmetric"), patch)[::stride, ::stride] for plane in (scan, share)
    )
    shares = shares[..., patch[0] // 2, patch[1] // 2]
    if not shares.any():
        return np.ones(math.prod(patch))
    sample, shares = patches[shares > 0], shares[shares > 0][:, None]
    terms = (cosines(patch[0]) @ sample @ cosines(patch[1]).T).reshape(len(sample), -1)
    power = np.square(terms / (noise[_bands(terms[:, 0], patch, speckle)] * shares))
    # Only the richest patches count, so that it does not matter how much of the scan is empty.
    richness = np.log1p(power.reshape(-1, *patch)[:, : patch[0] // 4, : patch[1] // 4]).sum((1, 2))
    return np.mean(power[richness >= np.quantile(richness, _GROUPING.rich_quantile)], axis=0)


def _bands(first_terms: np.ndarray, patch: tuple[int, int], speckle: Speckle) -> np.ndarray:
    """Return the `Speckle.index` of each patch's mean."""
    return speckle.index(first_terms / np.float32(math.sqrt(math.prod(patch))))
