"""Pixels are sorted into classes of brightness, each by itself (k-means) or in smooth regions (Chan-Vese)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...numerics.holes import fill_holes
from ...numerics.jit import kernel
from ...numerics.parallel import checkpoint, in_parallel


@dataclass(frozen=True)
class IntensityClustering:
    """This holds the parameters of k-means and Chan-Vese. All values are empirical."""

    bins: int = 256
    """k-means cuts a histogram with this many bins. More place the cuts more finely, at a quadratic cost."""
    clipped_percent: float = 0.01
    """So much at each end shares the outermost bin, so that a hot pixel takes neither a class nor the resolution."""
    weight_per_variance: float = 3.0
    """The automatic weight is this times the variance within the classes, which is a Potts prior of 1.5 nats for
    each pixel of border. More gives smoother regions, and loses small ones."""
    min_weight: float = 1e-3
    """An image without noise gets this weight."""
    start_blur_px: float = 1.5
    """The phases start from the image blurred by this σ. More resists noise, and misses thin regions."""


CLUSTERING = IntensityClustering()


def kmeans_centres(image: np.ndarray, classes: int) -> np.ndarray:
    """Return the rising k-means centres of the brightness, fewer than `classes` if there are fewer values.

    They minimise Σ(value − nearest centre)². In one dimension the best clusters are intervals, so dynamic programming
    finds them.
    """
    values = image[~np.isnan(image)]
    values = values[:: (1 + values.size // 2**21) | 1].astype(float)  # two million samples are enough
    if not values.size or values.min() == values.max():
        return values[:1]
    low, high = np.percentile(values, (CLUSTERING.clipped_percent, 100 - CLUSTERING.clipped_percent), method="nearest")
    low, high = (low, high) if high > low else (values.min(), values.max())
    scaled = np.clip((values - low) / (high - low), 0, 1)
    bins = np.rint(scaled * (CLUSTERING.bins - 1)).astype(int)
    counts = np.bincount(bins)
    count, total = (np.append(0, np.cumsum(sums[counts > 0])) for sums in (counts, np.bincount(bins, scaled)))
    # The error of an interval is its sum of squares, which does not depend on the cuts, less this gain.
    sizes = count[None] - count[:, None]
    gain = np.where(sizes > 0, (total[None] - total[:, None]) ** 2 / np.maximum(sizes, 1), -np.inf)
    best, starts = gain[0], []
    for _ in range(min(classes, len(count) - 1) - 1):
        options = best[:, None] + gain
        starts.append(options.argmax(0))
        best = options.max(0)
    cuts = [len(count) - 1]
    for start in reversed(starts):
        cuts.insert(0, start[cuts[0]])
    return low + (high - low) * np.diff(total[[0, *cuts]]) / np.diff(count[[0, *cuts]])


def nearest_class(image: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Label each pixel by its nearest centre, from 1 for the darkest. Missing pixels and a blank image get 0."""
    labels = np.zeros(image.shape, np.int32)
    if len(centres) > 1:
        for border in (-np.inf, *(centres[1:] + centres[:-1]) / 2):
            labels += image > np.float32(border)
    return labels


_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
PHASES = 4


def starting_image(image: np.ndarray) -> np.ndarray:
    """Return the image that the phases start from. Started from the pixels themselves, they would settle on noise."""
    checkpoint()
    return ndimage.gaussian_filter(fill_holes(image), CLUSTERING.start_blur_px)


def automatic_weight(image: np.ndarray, start: np.ndarray, centres: np.ndarray) -> float:
    """Return the weight of a border, from the variance that is left within the classes of the `start` image."""
    left = deviation(image - centres[nearest_class(start, centres) - 1]) / (deviation(image) or 1)
    return max(CLUSTERING.weight_per_variance * left**2, CLUSTERING.min_weight)


def deviation(image: np.ndarray) -> float:
    """Return the standard deviation of the pixels that are not missing, or 0 if there are none."""
    values = image[~np.isnan(image)]
    return float(values.std(dtype=float)) if values.size else 0.0


class ChanVese:
    """This minimises Σ(f − c[phase])² + λ(TV(u₀) + TV(u₁)) over the four means c and two functions 0 ≤ u ≤ 1.

    The image is f, and the insides u > ½ of two contours code each pixel's phase. In place of level sets, each inside
    is relaxed to a function u and its length to the total variation, so no reinitialisation is needed. The phases have
    a Gray code, so that the border between neighbours in brightness is counted once. An iteration is one primal-dual
    step of size τ on both functions, followed by new means::

        p ← the projection of p + τ∇ū onto |p| ≤ 1
        u ← clip(u + τ div p − (τ/λ) r, 0, 1)
        ū ← 2u − the previous u

    Here r is the derivative of the squared error with respect to u.

    Vese and Chan, Int. J. Computer Vision 50 (2002).
    """

    def __init__(self, image: np.ndarray, centres: np.ndarray, spacing: Sequence[float]) -> None:
        """Start from the four means `centres`. The `image` is (Z, Y, X), with NaN where it is missing."""
        self._known, self.means = ~np.isnan(image), centres.astype(np.float32)
        self._image = np.where(self._known, image, _ZERO)
        start = nearest_class(starting_image(image), centres)
        self._u = np.stack([start > 2, (start == 2) | (start == 3)]).astype(np.float32)
        gains = [min(spacing) / step if size > 1 else 0 for size, step in zip(image.shape, spacing, strict=True)]
        self._gains = np.array(gains, np.float32)

    def solve(self, weight: float) -> Iterator[float]:
        """Improve the phases for ever with λ = `weight`, yielding the RMS change of u."""
        depth, height, width = self._image.shape
        tau = np.float32(1 / (2 * np.linalg.norm(self._gains) or 1))
        # A layer of zeros before each axis stands for the flux p through the edge.
        p, u_bar = np.zeros((2, 3, depth + 1, height + 1, width + 1), np.float32), self._u.copy()
        rows, gains, tau_over_weight = depth * height, tau * self._gains, tau / np.float32(weight)
        while True:
            in_parallel(_dual_step, rows, u_bar, p, gains)
            arrays = (self._image, self._known, self._u, u_bar, p)
            totals = np.sum(in_parallel(_primal_step, rows, *arrays, gains, tau_over_weight, self.means), 0)
            sums, sizes, moved = totals[:PHASES], totals[PHASES:-1], totals[-1]
            np.divide(sums, sizes, out=self.means, where=sizes > 0, casting="unsafe")
            yield math.sqrt(moved / self._image.size)

    def labels(self) -> np.ndarray:
        """Return the phase of each pixel, from 1 for the darkest, and 0 where it is missing."""
        first, second = self._u > 0.5
        ranks = 1 + np.argsort(np.argsort(self.means, kind="stable")).astype(np.int32)
        phases = 2 * first.view(np.uint8) + (first ^ second)  # undoes the Gray code
        return ranks[phases] * self._known


@kernel
def _dual_step(start: int, stop: int, u_bar: np.ndarray, p: np.ndarray, gains: np.ndarray) -> None:
    """Set p ← the projection of p + τ∇ū onto |p| ≤ 1 in these rows. The `gains` include τ."""
    _, depth, height, width = u_bar.shape
    right, gz, gy, gx = np.empty(width, np.float32), gains[0], gains[1], gains[2]
    for row in range(start, stop):
        z, y = divmod(row, height)
        for k in range(2):
            here, deeper, below = (
                u_bar[k, z, y],
                u_bar[k, min(z + 1, depth - 1), y],
                u_bar[k, z, min(y + 1, height - 1)],
            )
            for x in range(width - 1):
                right[x] = here[x + 1]
            right[-1] = here[-1]
            pz, py, px = p[k, 0, z + 1, y + 1, 1:], p[k, 1, z + 1, y + 1, 1:], p[k, 2, z + 1, y + 1, 1:]
            for x in range(width):
                a = pz[x] + gz * (deeper[x] - here[x])
                b = py[x] + gy * (below[x] - here[x])
                c = px[x] + gx * (right[x] - here[x])
                factor = _ONE / np.sqrt(max(a * a + b * b + c * c, _ONE))
                pz[x], py[x], px[x] = a * factor, b * factor, c * factor


@kernel
def _primal_step(
    start: int,
    stop: int,
    image: np.ndarray,
    known: np.ndarray,
    u: np.ndarray,
    u_bar: np.ndarray,
    p: np.ndarray,
    gains: np.ndarray,
    tau_over_weight: np.float32,
    means: np.ndarray,
) -> np.ndarray:
    """Update u and ū in these rows, and return each phase's sum, then its size, then the squared change of u."""
    _, height, width = image.shape
    totals, gz, gy, gx = np.zeros(2 * PHASES + 1), gains[0], gains[1], gains[2]
    for row in range(start, stop):
        z, y = divmod(row, height)
        values, valid = image[z, y], known[z, y]
        for k in range(2):
            # The means of the phases outside and inside this contour, for the other one's outside and then inside.
            a, b, c, d = (
                (means[0], means[3], means[1], means[2]) if k == 0 else (means[0], means[1], means[3], means[2])
            )
            own, other, out, moved = u[k, z, y], u[1 - k, z, y], u_bar[k, z, y], _ZERO
            pz, py, px = p[k, 0, z + 1, y + 1, 1:], p[k, 1, z + 1, y + 1, 1:], p[k, 2, z + 1, y + 1, 1:]
            bz, by, bx = p[k, 0, z, y + 1, 1:], p[k, 1, z + 1, y, 1:], p[k, 2, z + 1, y + 1, :-1]
            for x in range(width):
                twice = values[x] + values[x]
                r = (_ONE - other[x]) * (a - b) * (twice - a - b) + other[x] * (c - d) * (twice - c - d)
                divergence = gz * (pz[x] - bz[x]) + gy * (py[x] - by[x]) + gx * (px[x] - bx[x])
                new = min(max(own[x] + divergence - tau_over_weight * r * np.float32(valid[x]), _ZERO), _ONE)
                moved += (new - own[x]) * (new - own[x])
                out[x], own[x] = new + new - own[x], new
            totals[-1] += moved
        first, second = u[0, z, y], u[1, z, y]
        for phase in range(PHASES):
            total = size = _ZERO
            for x in range(width):
                member = np.float32(
                    valid[x] & ((first[x] > _HALF) == (phase > 1)) & ((second[x] > _HALF) == (0 < phase < 3))
                )
                total += member * values[x]
                size += member
            totals[phase] += total
            totals[PHASES + phase] += size
    return totals
