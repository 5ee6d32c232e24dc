"""The low-rank part of a scan, taken over groups of similar patches.

A curved retina is not of low rank, but a stack of patches that show the same layers is. Each patch is reduced to the
cosine terms that hold more than speckle, and each term is divided by the speckle's deviation in it. That whitens
correlated speckle, whose singular values then end at a known edge, where the firm threshold is put.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...numerics.clustering import kmeans
from ...numerics.low_rank import shrink_singular_values
from ...numerics.parallel import map_parallel
from ...numerics.patch_cosines import PatchCosines, cosines
from ..oct.speckle import Speckle

# By patch, from the noisiest scans to the cleanest. Layers run sideways, so patches are wide.
_STRIDES = {(24, 32): (3, 4), (16, 24): (2, 3), (12, 16): (2, 3), (8, 12): (2, 2), (6, 8): (1, 1)}
# A scan with fewer pixels has too few of the largest patches to fill its groups.
_SMALL_SCAN = 100_000
_TERMS = 64
_TELLING_POWER, _TELLING_TERMS = 3.0, _TERMS // 2
"""A term above this many times the speckle's power holds structure. A patch with more such terms is too large."""
_FEATURES, _MOST_GROUPS, _PATCHES_PER_GROUP, _SAMPLED_PATCHES = 24, 80, 300, 1500
"""The leading terms by which patches are grouped; the groups' number and size; and the patches that choose the
terms."""
# Overlapping patches repeat their speckle, so this many count as one independent sample.
_PATCHES_PER_SAMPLE, _PATCHES_PER_MEAN_SAMPLE = 3, 12
_MEAN_WEIGHT, _LEAST_EVIDENCE = 0.5, 1.5
"""Of a patch's mean when it is grouped; and the power over speckle's up to which that is all it is grouped by."""
_GROUP_COPIES = 5
"""A group, which may hold most of the patches, is copied this many times over."""
_MOST_CYCLES_PER_STRIDE = 0.7
"""A wave as short as the stride would add up from patch to patch, into stripes. Terms that come near are left out."""
_RICHEST = 0.75
"""The quantile from which a patch counts."""


@dataclass(frozen=True, eq=False)
class Grouping:
    transform: PatchCosines
    noise: np.ndarray
    """The speckle's deviation for each `Speckle.index` and each term."""
    pilot_gain: np.ndarray
    """Turns the leading terms of a patch into a smoothed pilot, by which it is grouped."""

    @property
    def bytes_per_pixel(self) -> int:
        return 4 * _GROUP_COPIES * len(self.transform.terms) // math.prod(self.transform.stride)


def choose_grouping(scan: np.ndarray, valid: np.ndarray, speckle: Speckle, *, dense: bool = False) -> Grouping:
    """The largest patch whose structure fits in its cosine terms, and the terms that stand highest over speckle.

    `dense` patches overlap twice as much each way, which gains a tenth of a decibel for four times the work.
    """
    excess = speckle.excess(scan)
    largest_first = list(_STRIDES)
    for patch in largest_first[1:] if scan.size < _SMALL_SCAN else largest_first:
        noise = speckle.refined(speckle.response(*map(cosines, patch)).reshape(len(speckle.levels), -1))
        power = _power_over_speckle(scan, excess * valid, patch, speckle, noise)
        # Structure fades with frequency. Power that rises again is noise which the speckle's model lacks.
        power = np.minimum.accumulate(np.minimum.accumulate(power.reshape(patch), axis=0), axis=1).ravel()
        if np.sum(power > _TELLING_POWER) <= _TELLING_TERMS:
            break
    down_step, across_step = _STRIDES[patch]
    stride = (math.ceil(down_step / 2), math.ceil(across_step / 2)) if dense else (down_step, across_step)
    # Among terms that hold nothing but speckle, a lesion is likeliest to need the low ones.
    down, across = np.indices(patch).reshape(2, -1) / (2 * np.reshape(patch, (2, 1)))
    merit = power - np.hypot(down, across)
    merit[np.maximum(down * stride[0], across * stride[1]) > _MOST_CYCLES_PER_STRIDE] = -np.inf
    merit[0] = np.inf
    terms = np.argsort(-merit, kind="stable")[:_TERMS]
    gain = 1 - 1 / np.maximum(power[terms[:_FEATURES]], 1)
    gain[0] = _MEAN_WEIGHT
    return Grouping(PatchCosines(patch, stride, terms), noise[:, terms], gain.astype(np.float32))


def grouped_low_rank(
    scan: np.ndarray, share: np.ndarray, speckle: Speckle, grouping: Grouping, weight: float, nonconvexity: float
) -> np.ndarray:
    """`share` is the part of the speckle's deviation that each pixel still has."""
    transform = grouping.transform
    coefficients = transform.analyse(scan)
    patches = coefficients.reshape(-1, len(transform.terms))
    groups = int(np.clip(len(patches) // _PATCHES_PER_GROUP, 1, _MOST_GROUPS))
    bands = _bands(patches[:, 0], transform.patch, speckle)
    shares = share[:: transform.stride[0], :: transform.stride[1]].reshape(-1, 1)
    pilot, evidence = _pilot(patches, grouping.noise[:, :_FEATURES][bands] * shares, grouping.pilot_gain)
    labels = kmeans(pilot, groups)

    def shrink(members: np.ndarray) -> None:
        noise = grouping.noise[bands[members]] * shares[members]
        group = patches[members]
        mean = group.mean(axis=0)
        group -= mean
        group /= noise
        edge = math.sqrt(len(members)) + math.sqrt(_PATCHES_PER_SAMPLE * len(mean))
        # The mean of a small group is noisy too, and would be stamped on every one of its patches.
        doubt = np.square(noise[:, 1:]).mean(axis=0) * (_PATCHES_PER_MEAN_SAMPLE * weight / len(members))
        mean[1:] *= 1 - doubt / np.maximum(mean[1:] ** 2, doubt)
        patches[members] = shrink_singular_values(group, weight * edge, nonconvexity)[0] * noise + mean

    order = np.argsort(labels.astype(np.uint8), kind="stable")
    map_parallel(shrink, np.split(order, np.flatnonzero(np.diff(labels[order])) + 1))
    # A patch with a strong edge rings. Beside the edge, the patches that miss it know better.
    trust = 1 / np.sqrt(np.maximum(evidence, _LEAST_EVIDENCE))
    return transform.synthesise(coefficients, trust.reshape(coefficients.shape[:2]), scan.shape)


def _pilot(patches: np.ndarray, noise: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What patches are grouped by, and the power of each over that of speckle.

    One with no more than speckle keeps only its mean: a group chosen for its speckle would have that as its average.
    """
    leading = patches[:, : len(gain)]
    evidence = np.square(leading[:, 1:] / noise[:, 1:]) @ (gain[1:] / (gain[1:].sum() or 1))
    pilot = leading * gain
    pilot[:, 1:] *= (1 - _LEAST_EVIDENCE / np.maximum(evidence, _LEAST_EVIDENCE))[:, None]
    return pilot - pilot.mean(axis=0), evidence


def _power_over_speckle(
    scan: np.ndarray, share: np.ndarray, patch: tuple[int, int], speckle: Speckle, noise: np.ndarray
) -> np.ndarray:
    """Each term's mean square over that of speckle, in patches at whose centre `share` is not zero."""
    padding = [(0, max(size - length, 0)) for size, length in zip(patch, scan.shape, strict=True)]
    stride = max(2, round(math.sqrt(scan.size / _SAMPLED_PATCHES)))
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
    return np.mean(power[richness >= np.quantile(richness, _RICHEST)], axis=0)


def _bands(first_terms: np.ndarray, patch: tuple[int, int], speckle: Speckle) -> np.ndarray:
    """For each patch, the index of its mean."""
    return speckle.index(first_terms / np.float32(math.sqrt(math.prod(patch))))
