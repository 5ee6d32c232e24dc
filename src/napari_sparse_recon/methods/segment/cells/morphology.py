"""These are the filters, the watershed and the region merging, for images whose pixels need not be square."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ....numerics.binning import smoothed
from ....numerics.jit import kernel
from ....numerics.parallel import checkpoint, in_parallel
from ....numerics.smoothing import smooth
from ..geometry import as_volume, faces


def volume_steps(spacing: Sequence[float]) -> tuple[float, float, float]:
    """Return three steps for the kernels, which take a plane as a volume."""
    return float(spacing[0]), float(spacing[-2]), float(spacing[-1])


def blurred(image: np.ndarray, spacing: Sequence[float], sigma: float) -> np.ndarray:
    """Return the image after a Gaussian blur whose `sigma` is in the unit of `spacing`."""
    sigmas = (sigma / spacing[-2], sigma / spacing[-1])
    if image.ndim == 2:
        return smooth(image, sigmas)
    return smoothed(np.stack([smooth(plane, sigmas) for plane in image]), [sigma / spacing[0]])


def distance_transform(mask: np.ndarray, spacing: Sequence[float]) -> np.ndarray:
    """Return the exact Euclidean distance to the nearest pixel outside `mask`, found one axis after the other."""
    beyond = math.hypot(*(size * step for size, step in zip(mask.shape, spacing, strict=True)))
    squares = mask * np.float32(beyond**2)
    for axis, step in enumerate(spacing):
        lines = squares.reshape(math.prod(mask.shape[:axis]), mask.shape[axis], -1)
        in_parallel(_lower_envelope, lines.shape[0] * lines.shape[2], lines, float(step))
    return np.sqrt(squares, out=squares)


@kernel
def _lower_envelope(start: int, stop: int, lines: np.ndarray, step: float) -> None:
    """Run Felzenszwalb and Huttenlocher's pass along the middle axis, over each stretch that is not zero."""
    length = lines.shape[1]
    heights, apexes, takes_over = np.empty(length), np.empty(length, np.int64), np.empty(length)
    for index in range(start, stop):
        line, first = lines[index // lines.shape[2], :, index % lines.shape[2]], 0
        while first < length:
            if line[first] == 0:
                first += 1
                continue
            last = first
            while last < length and line[last] > 0:
                last += 1
            count = 0
            for at in range(max(first - 1, 0), min(last + 1, length)):
                height, crossing = line[at] / step**2 + at * at, -1.0
                while count:
                    crossing = (height - heights[count - 1]) / (2 * (at - apexes[count - 1]))
                    if crossing > takes_over[count - 1]:
                        break
                    count -= 1
                heights[count], apexes[count], takes_over[count] = height, at, crossing if count else -1.0
                count += 1
            lowest = 0
            for at in range(first, last):
                while lowest + 1 < count and takes_over[lowest + 1] < at:
                    lowest += 1
                line[at] = (heights[lowest] + at * (at - 2 * apexes[lowest])) * step**2
            first = last


def upward_curvature(image: np.ndarray, mask: np.ndarray, spacing: Sequence[float]) -> np.ndarray:
    """Return the largest eigenvalue of the Hessian in any coordinate plane, where it is positive and in `mask`."""
    curvature = np.zeros(image.shape, np.float32)
    volume = as_volume(image)
    lines = volume.shape[0] * volume.shape[1]
    in_parallel(_largest_curvature, lines, volume, as_volume(mask), volume_steps(spacing), as_volume(curvature))
    return curvature


@kernel
def _larger_eigenvalue(first: float, second: float, mixed: float) -> float:
    """Return the larger eigenvalue of the symmetric matrix [[first, mixed], [mixed, second]]."""
    return (first + second) / 2 + math.sqrt((first - second) ** 2 / 4 + mixed**2)


@kernel
def _largest_curvature(
    start: int, stop: int, image: np.ndarray, mask: np.ndarray, steps: tuple, out: np.ndarray
) -> None:
    (depth, height, width), (dz, dy, dx) = image.shape, steps
    for line in range(start, stop):
        z, y = line // height, line % height
        front, here, back = image[max(z - 1, 0)], image[z], image[min(z + 1, depth - 1)]
        up, down = max(y - 1, 0), min(y + 1, height - 1)
        for x in range(width):
            if not mask[z, y, x]:
                continue
            left, right, twice = max(x - 1, 0), min(x + 1, width - 1), 2.0 * here[y, x]
            yy, xx = (here[up, x] + here[down, x] - twice) / dy**2, (here[y, left] + here[y, right] - twice) / dx**2
            yx = (here[down, right] - here[down, left] - here[up, right] + here[up, left]) / (4 * dy * dx)
            most = _larger_eigenvalue(yy, xx, yx)
            if depth > 1:
                zz = (front[y, x] + back[y, x] - twice) / dz**2
                zy = (back[down, x] - back[up, x] - front[down, x] + front[up, x]) / (4 * dz * dy)
                zx = (back[y, right] - back[y, left] - front[y, right] + front[y, left]) / (4 * dz * dx)
                most = max(most, _larger_eigenvalue(zz, yy, zy), _larger_eigenvalue(zz, xx, zx))
            out[z, y, x] = max(most, 0.0)


def watershed_by_ascent(landscape: np.ndarray, mask: np.ndarray, spacing: Sequence[float]) -> tuple[np.ndarray, int]:
    """Label the pixels of `mask` by the peak that the steepest ascent from them reaches, and count the peaks."""
    volume = as_volume(landscape)
    uphill = np.empty(volume.size, np.int64)
    lines = volume.shape[0] * volume.shape[1]
    in_parallel(_point_uphill, lines, volume, as_volume(mask), volume_steps(spacing), uphill)
    labels = np.zeros(mask.shape, np.int32)
    return labels, _follow(uphill, labels.ravel())


@kernel
def _point_uphill(start: int, stop: int, land: np.ndarray, mask: np.ndarray, steps: tuple, uphill: np.ndarray) -> None:
    """Set `uphill` to the flat index of each pixel's steepest ascent: its own at a peak, and -1 outside the mask."""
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
    """Give each pixel the label of the peak to which `uphill` leads, and return the number of peaks."""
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


def max_by_label(labels: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """Return the largest value of each label from 0, or 0 if that is more."""
    peaks = np.zeros(count + 1, values.dtype)
    _raise_peaks(labels.ravel(), values.ravel(), peaks)
    return peaks


@kernel
def _raise_peaks(labels: np.ndarray, values: np.ndarray, peaks: np.ndarray) -> None:
    for index in range(len(labels)):
        if labels[index]:
            peaks[labels[index]] = max(peaks[labels[index]], values[index])


def heights_by_label(labels: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """Return the height of each label from 0, which is the mean of its values that are at least their own mean."""
    everything = np.full(count + 1, -np.inf)
    return _mean_above(labels.ravel(), values.ravel(), _mean_above(labels.ravel(), values.ravel(), everything))


@kernel
def _mean_above(labels: np.ndarray, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return for each label the mean of its values that reach its level."""
    sums, sizes = np.zeros(len(levels)), np.zeros(len(levels))
    for index in range(len(labels)):
        label = labels[index]
        if label and values[index] >= levels[label]:
            sums[label] += values[index]
            sizes[label] += 1
    return sums / np.maximum(sizes, 1)


def shared_faces(labels: np.ndarray) -> np.ndarray:
    """Return the `faces` that lie between two labels, rather than on the background."""
    sides = faces(labels)
    return sides[:, labels.ravel()[sides[1]] > 0]


@dataclass(frozen=True, eq=False)
class RegionStatistics:
    """This has a row for each region, or border between two. Merged rows add `sums` and keep the larger `peaks`."""

    sums: np.ndarray
    peaks: np.ndarray

    def merged(self, into: np.ndarray, count: int) -> "RegionStatistics":
        """Return `count` rows, with each present row merged into the one that `into` names."""
        sums, peaks = np.zeros((count, *self.sums.shape[1:])), np.zeros((count, *self.peaks.shape[1:]), np.float32)
        np.add.at(sums, into, self.sums)
        np.maximum.at(peaks, into, self.peaks)
        return RegionStatistics(sums, peaks)

    def __getitem__(self, rows: np.ndarray) -> "RegionStatistics":
        return RegionStatistics(self.sums[rows], self.peaks[rows])


MergeScore = Callable[[RegionStatistics, RegionStatistics, RegionStatistics], np.ndarray]
"""It takes the regions on the two sides of each border, and the border, and is above 0 if they are one."""


def merge_regions(
    regions: RegionStatistics, sides: np.ndarray, borders: RegionStatistics, merge_score: MergeScore
) -> np.ndarray:
    """Merge adjacent regions greedily, and return the label that each ends with.

    `sides` holds the two regions of each of the `borders`, which may repeat. In each round, two regions merge if their
    score is positive and each is the other's best partner.
    """
    count = len(regions.sums)
    final = np.arange(count)
    while True:
        checkpoint()
        apart = np.flatnonzero(sides[0] != sides[1])
        pairs, into = np.unique(sides.min(0)[apart].astype(np.int64) * count + sides.max(0)[apart], return_inverse=True)
        sides, borders = np.stack(np.divmod(pairs, count)), borders[apart].merged(into, len(pairs))
        scores = merge_score(regions[sides[0]], regions[sides[1]], borders)
        ranks, best = np.argsort(np.argsort(scores, kind="stable")), np.full(count, -1)
        np.maximum.at(best, sides.ravel(), np.tile(ranks, 2))
        chosen = (scores > 0) & (best[sides] == ranks).all(0)
        if not chosen.any():
            return final
        renamed = np.arange(count)
        renamed[sides[1, chosen]] = sides[0, chosen]
        final, sides, regions = renamed[final], renamed[sides], regions.merged(renamed, count)


def relabelled(labels: np.ndarray, names: np.ndarray) -> tuple[np.ndarray, int]:
    """Return `labels` under the `names` of each, closed up to run from 1, and their count. Name 0 is no label."""
    present, closed = np.unique(np.append(0, names[1:]), return_inverse=True)
    return closed.astype(np.int32)[labels], len(present) - 1
