"""Cutting a mask into the hills of a landscape, and joining neighbours again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ....numerics.jit import kernel
from ....numerics.parallel import checkpoint, in_parallel
from ..geometry import as_volume, faces
from .filters import volume_steps


def hills(landscape: np.ndarray, mask: np.ndarray, spacing: Sequence[float]) -> tuple[np.ndarray, int]:
    """Label the pixels of `mask` by the peak that the steepest ascent from them reaches, and count the peaks."""
    volume = as_volume(landscape)
    uphill = np.empty(volume.size, np.int64)
    lines = volume.shape[0] * volume.shape[1]
    in_parallel(_point_uphill, lines, volume, as_volume(mask), volume_steps(spacing), uphill)
    labels = np.zeros(mask.shape, np.int32)
    return labels, _follow(uphill, labels.ravel())


@kernel
def _point_uphill(start: int, stop: int, land: np.ndarray, mask: np.ndarray, steps: tuple, uphill: np.ndarray) -> None:
    depth, height, width = land.shape
    per_length = np.zeros((3, 3), np.float32)
    for i in range(3):
        for j in range(3):
            per_length[i, j] = 1 / np.hypot((i - 1) * steps[1], (j - 1) * steps[2]) if i != 1 or j != 1 else 0
    for line in range(start, stop):
        z, y = line // height, line % height
        for x in range(width):
            if not mask[z, y, x]:
                uphill[line * width + x] = -1
                continue
            # On level ground the last neighbour wins, so that a plateau drains one way.
            here, steepest, target = land[z, y, x], np.float32(0), line * width + x
            for i in range(max(y - 1, 0), min(y + 2, height)):
                for j in range(max(x - 1, 0), min(x + 2, width)):
                    slope = (land[z, i, j] - here) * per_length[i - y + 1, j - x + 1]
                    index = (z * height + i) * width + j
                    if mask[z, i, j] and (slope > steepest or (slope == steepest and index > target)):
                        steepest, target = slope, index
            for k in (z - 1, z + 1):
                if 0 <= k < depth and mask[k, y, x]:
                    slope, index = (land[k, y, x] - here) / np.float32(steps[0]), (k * height + y) * width + x
                    if slope > steepest or (slope == steepest and index > target):
                        steepest, target = slope, index
            uphill[line * width + x] = target


@kernel
def _follow(uphill: np.ndarray, labels: np.ndarray) -> int:
    count = 0
    for first in range(len(uphill)):
        if uphill[first] < 0 or labels[first]:
            continue
        end = first
        while not labels[end] and uphill[end] != end:
            end = uphill[end]
        if not labels[end]:
            count += 1
            labels[end] = count
        at = first
        while at != end:
            labels[at], at = labels[end], uphill[at]
    return count


def peaks_of(labels: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """The largest value of each label from 0, or 0 if that is more."""
    peaks = np.zeros(count + 1, values.dtype)
    _raise_peaks(labels.ravel(), values.ravel(), peaks)
    return peaks


@kernel
def _raise_peaks(labels: np.ndarray, values: np.ndarray, peaks: np.ndarray) -> None:
    for index in range(len(labels)):
        if labels[index]:
            peaks[labels[index]] = max(peaks[labels[index]], values[index])


def heights_of(labels: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """The mean of the brighter part of each label from 0."""
    everything = np.full(count + 1, -np.inf)
    return _mean_above(labels.ravel(), values.ravel(), _mean_above(labels.ravel(), values.ravel(), everything))


@kernel
def _mean_above(labels: np.ndarray, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    sums, sizes = np.zeros(len(levels)), np.zeros(len(levels))
    for index in range(len(labels)):
        label = labels[index]
        if label and values[index] >= levels[label]:
            sums[label] += values[index]
            sizes[label] += 1
    return sums / np.maximum(sizes, 1)


def shared_faces(labels: np.ndarray) -> np.ndarray:
    """The `faces` between two labels."""
    sides = faces(labels)
    return sides[:, labels.ravel()[sides[1]] > 0]


@dataclass(frozen=True, eq=False)
class Figures:
    """A row for each region, or each border between two. Joined rows add their `sums` and keep the larger `peaks`."""

    sums: np.ndarray
    peaks: np.ndarray

    def joined(self, into: np.ndarray, count: int) -> "Figures":
        sums, peaks = np.zeros((count, *self.sums.shape[1:])), np.zeros((count, *self.peaks.shape[1:]), np.float32)
        np.add.at(sums, into, self.sums)
        np.maximum.at(peaks, into, self.peaks)
        return Figures(sums, peaks)

    def __getitem__(self, rows: np.ndarray) -> "Figures":
        return Figures(self.sums[rows], self.peaks[rows])


Likeness = Callable[[Figures, Figures, Figures], np.ndarray]
"""From the regions on the two sides of each border, and the border: above 0 if they are one."""


def join_regions(regions: Figures, sides: np.ndarray, borders: Figures, likeness: Likeness) -> np.ndarray:
    """The label that each region ends with. `sides` holds the two regions of each of the `borders`, which may repeat.

    In each round, two regions join if each is the other's likeliest partner.
    """
    count = len(regions.sums)
    final = np.arange(count)
    while True:
        checkpoint()
        apart = np.flatnonzero(sides[0] != sides[1])
        pairs, into = np.unique(sides.min(0)[apart].astype(np.int64) * count + sides.max(0)[apart], return_inverse=True)
        sides, borders = np.stack(np.divmod(pairs, count)), borders[apart].joined(into, len(pairs))
        scores = likeness(regions[sides[0]], regions[sides[1]], borders)
        ranks, best = np.argsort(np.argsort(scores, kind="stable")), np.full(count, -1)
        np.maximum.at(best, sides.ravel(), np.tile(ranks, 2))
        chosen = (scores > 0) & (best[sides] == ranks).all(0)
        if not chosen.any():
            return final
        renamed = np.arange(count)
        renamed[sides[1, chosen]] = sides[0, chosen]
        final, sides, regions = renamed[final], renamed[sides], regions.joined(renamed, count)


def renumbered(labels: np.ndarray, names: np.ndarray) -> tuple[np.ndarray, int]:
    """`labels` under the `names` of each, closed up to run from 1, and their count. Name 0 is no label."""
    present, closed = np.unique(np.append(0, names[1:]), return_inverse=True)
    return closed.astype(np.int32)[labels], len(present) - 1
