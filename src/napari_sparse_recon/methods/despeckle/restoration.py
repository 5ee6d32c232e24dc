"""This module gives back what a low-rank fit drops or smears although it is no speckle, and finds what is still lost.

That is small lesions, cysts and shadows; thin lines at any angle; and fine anatomy that is too dense to be found piece
by piece. All is taken from the scan itself, at most smoothed, so it cannot ring or draw what is not there.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...core.messages import Remark
from ...numerics.slope_fields import AlongSlopes, local_slopes
from ...numerics.smoothing import LineFilter, gaussian_taps, line_filters, smooth
from ..oct.messages import STRUCTURE_REMOVED
from ..oct.speckle import Speckle

Size = tuple[float, float]


@dataclass(frozen=True)
class LesionDetection:
    """These decide which spots and streaks are given back. All values are empirical."""

    matched_filters: tuple[tuple[Size, float], ...] = (
        ((3.0, 3.0), 3.7),
        ((12.0, 2.0), 3.7),
        ((1.8, 1.8), 4.4),
        ((1.0, 1.0), 6.0),
    )
    """Each has its σ in depth and sideways in pixels, and the deviations by which a residual must stand out. A small
    filter has more chances to be fooled, and averages too little to tame the long tail of speckle."""
    spot_sigma_pixels: float = 3.0
    """Round spots are sought in the scan itself at this σ."""
    min_spot_sigmas: float = 3.1
    """They must stand out by this many deviations."""
    max_curvature_ratio: float = 2.5
    """Beyond this ratio of its two curvatures, a spot fades."""
    ramp_fraction: float = 0.3
    """What is found fades in over this share of its threshold."""
    mask_gain: float = 5
    """This factor on its blurred mask widens it."""
    detail_fraction: float = 0.38
    """It is given back blurred by this share of the filter's size. Less keeps more of its contrast, and of its
    speckle."""


_LESIONS = LesionDetection()


@dataclass(frozen=True)
class LineDetection:
    """These decide which lines, membranes and dense anatomy are given back.

    All values are empirical, and powers are ratios to that of speckle.
    """

    length_sigma_pixels: float = 5.0
    """The filters have this σ along a line."""
    directions: int = 16
    """Between two of so many directions, a line strays by half a pixel over that length."""
    clip_sigmas: float = 2.0
    """No grain counts for more deviations, so that a line is found only where many agree."""
    pooling_sigma_pixels: float = 0.7
    """Evidence is gathered over this σ across a line. Along it, that is the filter again."""
    min_line_power: float = 8.5
    """A line needs this power, so that no chance line is drawn. It would look like a scratch."""
    line_mask_gain: float = 10
    """With this factor, the blurred mask of a line covers its width and fades out beyond its ends."""
    line_mask_sigma_pixels: float = 1.5
    """This is the blur of that mask."""
    membrane_length_pixels: int = 20
    """A membrane is followed along the layers over this length."""
    min_membrane_power: float = 2.5
    """Only one direction is tried for a membrane, and over far more pixels, so chance does not come as high."""
    min_dense_power: tuple[float, float] = (1.1, 3.0)
    """Dense anatomy needs this power, pixel by pixel, in a clean scan and in a raw one."""
    min_blurred_dense_power: float = 6.0
    """It needs this in a raw scan after a blur, when the same reach holds fewer independent samples."""
    dense_sigma_pixels: float = 2.0
    """Its power is gathered over at least this σ."""
    dense_mask_gain: float = 2
    """This factor widens the blurred mask of dense anatomy and of membranes."""


_LINES = LineDetection()


@dataclass(frozen=True)
class LossDetection:
    """These decide where the removed speckle still holds structure. All values are empirical."""

    line_sigma_pixels: float = 4.0
    """The lines that are sought have this σ along them."""
    directions: int = 6
    """They are sought in this many directions."""
    blob_sigma_pixels: float = 2.0
    """The blobs that are sought have this σ."""
    stride_pixels: int = 2
    """Power is sampled at every so many pixels."""
    pooling_sigma_pixels: float = 6.0
    """It is gathered over this σ."""
    min_power_ratio: float = 5.0
    """Structure has this many times the speckle's power. Chance, and the errors of the speckle's model, reach about
    4."""
    min_warned_fraction: float = 0.005
    """A smaller share of the scan is marked, but is not worth a warning."""
    min_warned_pixels: int = 200
    """Nor are fewer pixels than this."""


_LOSS = LossDetection()


@dataclass(frozen=True, eq=False)
class SpeckledScan:
    """This is a logarithmic scan, with the factor by which its speckle differs from the measured one in each pixel."""

    values: np.ndarray
    share: np.ndarray
    speckle: Speckle


class SpeckleResidual:
    """This is what an estimate has removed from a scan, in deviations of the speckle.

    `rest` is the scan minus the estimate, over the deviation. What is taken out of it goes back to the estimate.
    """

    def __init__(self, noisy: SpeckledScan, estimate: np.ndarray) -> None:
        self._scan, self._speckle = noisy.values, noisy.speckle
        self._index = noisy.speckle.index(estimate)
        self.deviation = noisy.speckle.local_deviation(estimate, noisy.values) * noisy.share
        self.rest = (noisy.values - estimate) / self.deviation
        self.purity = self._at_each_pixel(noisy.speckle.purity)

    def estimate(self) -> np.ndarray:
        return self._scan - self.rest * self.deviation

    def blurred(self, sigma: float) -> tuple[np.ndarray, np.ndarray]:
        """Return `rest` after a Gaussian, and its square over what speckle would leave."""
        taps = gaussian_taps(sigma)
        spread = self._speckle.separable_spread(taps, taps)
        part = smooth(self.rest, sigma)
        return part, np.square(part / self._at_each_pixel(spread))

    def power_of(self, response: np.ndarray, line: LineFilter) -> np.ndarray:
        """Return the square of a filter's response to `rest`, over what speckle would leave."""
        return np.square(response / self._at_each_pixel(self._speckle.spread(line.offsets, line.taps)))

    def _at_each_pixel(self, table: np.ndarray) -> np.ndarray:
        return self._speckle.refined(table).take(self._index)


def restore_lesions(estimate: np.ndarray, noisy: SpeckledScan, threshold_scale: float) -> np.ndarray:
    """Return `estimate`, with the spots and streaks of the scan that speckle would not make by chance.

    Each filter's response is compared with the deviation that the measured speckle has after the same filter.
    `threshold_scale` multiplies the significance that is needed.
    """
    scan, speckle = noisy.values, noisy.speckle
    rest = scan - estimate
    variance = np.square(speckle.local_deviation(estimate, scan) * noisy.share * np.float32(threshold_scale))

    def deviation(size: Size) -> np.ndarray:
        return (
            np.sqrt(smooth(variance, size))
            * _mirror_gain(len(scan), size[0])[:, None]
            * _mirror_gain(scan.shape[1], size[1])
        )

    def passed(*taps: np.ndarray) -> np.float32:
        return np.float32(np.max(speckle.separable_spread(*taps)))

    def give_back(over_threshold: np.ndarray, size: Size) -> None:
        if over_threshold.max() > 1:
            found = np.clip((over_threshold - 1) / np.float32(_LESIONS.ramp_fraction), 0, 1)
            detail = (_LESIONS.detail_fraction * size[0], _LESIONS.detail_fraction * size[1])
            shape = smooth(rest, detail)
            shape += smooth(rest - shape, detail)  # what the first pass blurred away
            rest[:] -= np.minimum(_LESIONS.mask_gain * smooth(found, size), 1) * shape

    # A spot that the fit has smeared along its layer leaves too little residual to be noticed, so look at the scan.
    taps, spot = gaussian_taps(_LESIONS.spot_sigma_pixels), (_LESIONS.spot_sigma_pixels, _LESIONS.spot_sigma_pixels)
    threshold = _LESIONS.min_spot_sigmas * passed(np.convolve(taps, [1, -2, 1]), taps) * deviation(spot)
    give_back(_roundness(scan) / threshold, spot)
    for size, significance in _LESIONS.matched_filters:
        threshold = significance * passed(*map(gaussian_taps, size)) * deviation(size)
        give_back(np.abs(smooth(rest, size)) / threshold, size)
    return scan - rest


def _roundness(scan: np.ndarray) -> np.ndarray:
    """Return the weaker curvature of the smoothed scan, where both have the same sign. A layer has none, at any
    tilt."""
    padded = np.pad(smooth(scan, _LESIONS.spot_sigma_pixels), 1, "edge")
    down, across = np.diff(padded[:, 1:-1], 2, axis=0), np.diff(padded[1:-1], 2, axis=1)
    twist = padded[2:, 2:] - padded[2:, :-2] - padded[:-2, 2:] + padded[:-2, :-2]
    mean, spread = np.abs(down + across) / 2, np.sqrt(np.square(down - across) + np.square(twist / 2)) / 2
    weaker = np.maximum(mean - spread, 0)
    # Along a strong layer, speckle alone would supply the weaker one, and string the layer with beads.
    return weaker * np.minimum(_LESIONS.max_curvature_ratio * weaker / (mean + spread + np.float32(1e-30)), 1)


def _mirror_gain(length: int, sigma: float) -> np.ndarray:
    """Return the factor on a filter's deviation near an edge, where it meets the same speckle twice."""
    distance = np.minimum(np.arange(length), np.arange(length)[::-1])
    return np.sqrt(1 + np.exp(-((distance / sigma) ** 2))).astype(np.float32)


def restore_lines(residual: SpeckleResidual, threshold_scale: float) -> None:
    """Move thin lines at any angle from the residual back to the estimate."""
    clipped = np.clip(residual.rest, -_LINES.clip_sigmas, _LINES.clip_sigmas)
    needed = threshold_scale * _LINES.min_line_power
    total, weights = np.zeros_like(clipped), np.zeros_like(clipped)
    for line in line_filters(_LINES.directions, _LINES.length_sigma_pixels):
        power = line(smooth(residual.power_of(line(clipped), line), _LINES.pooling_sigma_pixels))
        if power.max() > needed:
            found = line(
                smooth(_LINES.line_mask_gain * np.maximum(power / needed - 1, 0), _LINES.line_mask_sigma_pixels)
            )
            total += found * line(residual.rest)
            weights += found
    residual.rest -= total / np.maximum(weights, 1)


def restore_membranes(residual: SpeckleResidual, threshold_scale: float) -> None:
    """Give back bands that are too thin for the fit and too faint for `restore_lines`, but run along its layers."""
    slopes, alignment = local_slopes(residual.estimate())
    covariance = AlongSlopes(slopes, _LINES.membrane_length_pixels)
    # Where curves spread apart or end, a mean would rest on too few pixels. It is left too small there.
    total = np.maximum(covariance(np.ones_like(residual.rest)), np.float32(2 * _LINES.membrane_length_pixels))
    band = covariance(np.clip(residual.rest, -_LINES.clip_sigmas, _LINES.clip_sigmas)) / total
    power = smooth(covariance(residual.power_of(band, _fading_line())) / total, _LINES.pooling_sigma_pixels)
    found = np.clip(alignment * power / (threshold_scale * _LINES.min_membrane_power) - 1, 0, 1)
    residual.rest -= np.minimum(_LINES.dense_mask_gain * smooth(found, 1.0), 1) * smooth(
        covariance(residual.rest) / total, 0.5
    )


def _fading_line() -> LineFilter:
    """Return what `AlongSlopes` comes to where the layers are level."""
    steps = np.arange(-4 * _LINES.membrane_length_pixels, 4 * _LINES.membrane_length_pixels + 1)
    taps = np.exp(-np.abs(steps) / _LINES.membrane_length_pixels)
    return LineFilter(np.stack([0 * steps, steps], axis=1), taps / taps.sum())


def restore_dense(residual: SpeckleResidual, threshold_scale: float, sizes: Iterable[float]) -> None:
    """Apply, at each σ in turn, a Wiener filter wherever the residual has more power than speckle has."""
    for size in sizes:
        part, power = residual.blurred(size)
        reach = _LINES.dense_sigma_pixels + size
        raw = _LINES.min_blurred_dense_power if size else _LINES.min_dense_power[1]
        needed = threshold_scale * _between((_LINES.min_dense_power[0], raw), residual.purity)
        typical = smooth(np.minimum(power, _LINES.clip_sigmas * raw * threshold_scale), reach)
        if (typical > needed).any():
            found = np.minimum(smooth(_LINES.dense_mask_gain * np.clip(typical / needed - 1, 0, 1), reach), 1)
            residual.rest -= part * found * (1 - 1 / np.maximum(smooth(power, reach), 1))


def _between(clean_and_raw: tuple[float, float], purity: np.ndarray) -> np.ndarray:
    clean, raw = clean_and_raw
    return clean + (raw - clean) * purity


def lost_structure(residual: SpeckleResidual, valid: np.ndarray) -> np.ndarray:
    """Return where the removed part holds lines or blobs."""
    residual.rest *= valid
    most = _gathered(residual.blurred(_LOSS.blob_sigma_pixels)[1])
    for line in line_filters(_LOSS.directions, _LOSS.line_sigma_pixels):
        np.maximum(most, _gathered(residual.power_of(line(residual.rest), line)), out=most)
    lost = (most > _LOSS.min_power_ratio).repeat(_LOSS.stride_pixels, axis=0).repeat(_LOSS.stride_pixels, axis=1)
    return lost[: len(valid), : valid.shape[1]] & valid


def loss_warnings(lost: np.ndarray, advice: str) -> list[Remark]:
    if lost.sum() < max(_LOSS.min_warned_fraction * lost.size, _LOSS.min_warned_pixels):
        return []
    return [STRUCTURE_REMOVED(advice=advice)]


def _gathered(power: np.ndarray) -> np.ndarray:
    return smooth(
        power[:: _LOSS.stride_pixels, :: _LOSS.stride_pixels], _LOSS.pooling_sigma_pixels / _LOSS.stride_pixels
    )
