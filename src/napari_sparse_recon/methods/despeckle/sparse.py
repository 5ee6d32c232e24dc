"""This module finds the sparse term S of X = L + S + speckle: the spots, streaks and lines that are not of low rank.

In the published decomposition S is sparse pixel by pixel, and holds speckle. Here it is sparse in a dictionary of
smooth shapes hᵢ, each at every position, and holds anatomy. With R = X − L, it minimises

    ½‖R − Σaᵢhᵢ‖² + Σλᵢ·φ(aᵢ)

by coordinate descent, with the most significant shapes first. φ is the penalty of firm thresholding, as for the
singular values, and λᵢ is a response to hᵢ that the measured speckle hardly ever gives.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import signal

from ...numerics.jit import kernel
from ...numerics.parallel import checkpoint
from ...numerics.smoothing import LineFilter, gaussian_taps, line_filters, smooth
from ..oct.speckle import Speckle


@dataclass(frozen=True)
class SparseTerm:
    """These set which shapes the sparse term has, and how sure it must be of each. All values are empirical."""

    spot_sigmas_pixels: tuple[float, ...] = (0.5, 1.0, 1.6, 2.5)
    """Spots are round, and fall off like Gaussians with these σ. The low-rank part keeps larger ones."""
    spot_power: float = 3.0
    """They fall with this power of the radius. A Gaussian's 2 would overshoot in the middle of an even lesion."""
    line_sigmas_pixels: tuple[float, float] = (0.55, 8.0)
    """A piece of a thin line has these σ across it and along it."""
    line_directions: int = 20
    """It comes in so many directions."""
    shadow_sigmas_pixels: tuple[float, float] = (12.0, 2.2)
    """A piece of a vessel's shadow has these σ in depth and sideways, and is always dark."""
    pixel_sigmas: float = 6.3
    """A spot of one pixel must stand out by this many deviations of the speckle. Lower keeps fainter lesions, and
    draws more clumps of speckle."""
    discount_per_log_size: float = 4.0
    """A larger shape has fewer chances to be fooled, and a shorter tail. The square of its threshold falls by this
    times the logarithm of the number of pixels in it."""
    min_sigmas: float = 4.6
    """No threshold falls below this."""
    line_surcharge: float = 9.0
    """That of a line is higher by this, since its directions are as many chances."""
    nonconvexity: float = 0.7
    """A shape fades in from its threshold, and has its full height at the threshold over this."""
    max_pit_sigmas: float = 3.0
    """The logarithm of speckle has deep pits, so no grain counts as darker than its surroundings by more deviations."""


SPARSE_TERM = SparseTerm()
_LEAST_GAIN, _DESCENT, _SWEEPS = -8.0, 0.75, 3
"""A shape's gain is the square of its response minus that of its threshold, in deviations. It is tried from the first
figure. The gain that is taken next falls by the second, and at the end all shapes are fitted again this often."""


@dataclass(frozen=True, eq=False)
class SparseShape:
    """This is one shape of the dictionary: a spot, which a `stroke` may draw out along a line."""

    sigmas: tuple[float, float]
    stroke: LineFilter | None
    taps: np.ndarray
    spread: float
    """The deviation of its response to speckle, over that of one pixel."""
    threshold: float
    """The response that is significant, in those deviations."""
    max_height: float
    """This is 0 for a shape that is always dark."""


@lru_cache(maxsize=8)
def sparse_shapes(speckle: Speckle, tuning: SparseTerm, binning: float) -> tuple[SparseShape, ...]:
    """Return the dictionary. The optics that set the speckle's grain blur the anatomy too, so no shape is finer."""

    def shape(sigmas: tuple[float, float], stroke: LineFilter | None = None, max_height: float = 1e30) -> SparseShape:
        down, across = map(max, sigmas, speckle.psf_sigmas)
        taps = np.outer(gaussian_taps(down), gaussian_taps(across))
        if stroke:
            taps = signal.convolve2d(taps, stroke.as_plane())
        elif sigmas[0] == sigmas[1]:
            taps = np.exp(-(np.log(taps.max() / taps) ** (tuning.spot_power / 2)))
            taps /= taps.sum()
        discount = tuning.discount_per_log_size * math.log(1 / np.sum(taps**2))
        threshold = math.sqrt(tuning.pixel_sigmas**2 - discount + tuning.line_surcharge * bool(stroke))
        spread = float(speckle.spread(taps).max())
        return SparseShape((down, across), stroke, taps, spread, max(threshold, tuning.min_sigmas), max_height)

    deep, wide = (sigma / math.sqrt(binning) for sigma in tuning.shadow_sigmas_pixels)
    width, length = tuning.line_sigmas_pixels
    return (
        *(shape((sigma, sigma)) for sigma in tuning.spot_sigmas_pixels),
        *(shape((width, width), stroke) for stroke in line_filters(tuning.line_directions, length)),
        shape((deep, wide), max_height=0),
    )


def sparse_term(residual: np.ndarray, deviation: np.ndarray, speckle: Speckle, binning: float = 1) -> np.ndarray:
    """Return S, given the residual R and the speckle's `deviation` in each pixel.

    In a scan whose pixels are means of `binning` by `binning`, shadows cover fewer of them.
    """
    shapes = sparse_shapes(speckle, SPARSE_TERM, binning)
    depth, lateral = (max(1.0, 1.5 * sigma) for sigma in speckle.psf_sigmas)
    residual = np.maximum(residual, smooth(residual, (depth, lateral)) - SPARSE_TERM.max_pit_sigmas * deviation)
    gain, best = _screen(residual / deviation, shapes)
    rows, columns = np.nonzero(gain > _LEAST_GAIN)
    places = np.stack([rows, columns, best[rows, columns]], axis=1)[np.argsort(-gain[rows, columns], kind="stable")]
    gains, heights = gain[places[:, 0], places[:, 1]], np.zeros(len(places), np.float32)

    reaches = np.array([shape.taps.shape for shape in shapes]) // 2
    taps = np.zeros((len(shapes), *(2 * reaches.max(axis=0) + 1)), np.float32)
    for stored, shape in zip(taps, shapes, strict=True):
        stored[: shape.taps.shape[0], : shape.taps.shape[1]] = shape.taps
    thresholds = np.array([(shape.spread, shape.threshold, shape.max_height) for shape in shapes], np.float32)
    rest, variance = np.array(residual, np.float32, order="C"), np.ascontiguousarray(deviation**2, np.float32)
    steps = math.ceil(math.log(gains.max(initial=1)) / -math.log(_DESCENT))
    for level in [_DESCENT**-step for step in range(steps, 0, -1)] + [_LEAST_GAIN] * _SWEEPS:
        checkpoint()
        _sweep(rest, variance, taps, reaches, thresholds, places, gains, heights, level, SPARSE_TERM.nonconvexity)
    return residual - rest


def _screen(whitened: np.ndarray, shapes: tuple[SparseShape, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return, at each pixel, the largest gain of any shape, and that shape's index."""
    most, best = np.full(whitened.shape, -np.inf, np.float32), np.zeros(whitened.shape, np.uint8)
    sigmas, blurred = None, whitened
    for index, shape in enumerate(shapes):
        if shape.sigmas != sigmas:
            sigmas, blurred = shape.sigmas, smooth(whitened, shape.sigmas)
        gain = np.square(shape.stroke(blurred) if shape.stroke else np.minimum(blurred, shape.max_height))
        gain *= np.float32(shape.spread**-2)
        gain -= np.float32(shape.threshold**2)
        np.copyto(best, index, where=gain > most)
        np.maximum(most, gain, out=most)
    return most, best


@kernel
def _sweep(
    rest: np.ndarray,
    variance: np.ndarray,
    taps: np.ndarray,
    reaches: np.ndarray,
    thresholds: np.ndarray,
    places: np.ndarray,
    gains: np.ndarray,
    heights: np.ndarray,
    level: float,
    nonconvexity: float,
) -> None:
    """Fit the height of each shape that is in use or whose gain reaches `level`, and update `rest` = R − S.

    `places` has the row, the column and the shape of each candidate, and `gains` its gain when last seen.
    `thresholds` has each shape's spread, threshold and greatest height.
    """
    for n in range(len(places)):
        if gains[n] < level and heights[n] == 0:
            continue
        row, column, shape = places[n, 0], places[n, 1], places[n, 2]
        top, left = row - reaches[shape, 0], column - reaches[shape, 1]
        first, last = max(left, 0), min(column + reaches[shape, 1] + 1, rest.shape[1])
        covered = range(max(top, 0), min(row + reaches[shape, 0] + 1, rest.shape[0]))
        response = energy = noise = np.float32(0)
        for y in covered:
            h, values, variances = taps[shape, y - top, first - left :], rest[y, first:last], variance[y, first:last]
            for x in range(len(values)):
                response += h[x] * values[x]
                energy += h[x] * h[x]
                noise += h[x] * h[x] * variances[x]
        response += heights[n] * energy
        size, deviation = abs(response), thresholds[shape, 0] * math.sqrt(noise / energy)
        threshold = thresholds[shape, 1] * deviation
        gains[n] = (size * size - threshold * threshold) / (deviation * deviation)
        if gains[n] < level and heights[n] == 0:
            continue
        height = math.copysign(min(size, max(size - threshold, 0) / (1 - nonconvexity)), response) / energy
        height = min(height, thresholds[shape, 2])
        step, heights[n] = np.float32(height - heights[n]), height
        for y in covered:
            h, values = taps[shape, y - top, first - left :], rest[y, first:last]
            for x in range(len(values)):
                values[x] -= step * h[x]
