"""This module gives back the anatomy that is neither of low rank nor sparse, and finds what is still lost.

That is thin bands along the layers, and texture that is too dense to be found piece by piece. Both are Wiener filters
of what the low-rank part leaves, so they only ever return a share of what the scan holds.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ...core.messages import Remark
from ...numerics.slope_fields import AlongSlopes, local_slopes
from ...numerics.smoothing import LineFilter, gaussian_taps, line_filters, smooth
from ..oct.domain import ScanModel
from ..oct.messages import STRUCTURE_REMOVED
from ..oct.scan import BScan
from ..oct.speckle import Speckle


@dataclass(frozen=True)
class BandPrior:
    """These describe the thin bands that are expected along the layers. All values are empirical."""

    length_pixels: float = 16.0
    """A band is averaged along the layers over this length. Longer is quieter, and bridges longer true gaps."""
    depth_sigma_pixels: float = 0.8
    """It is averaged over this σ in depth."""
    pooling_lengths: float = 2.5
    """Its power is gathered over so many of those lengths, so that a faint stretch shares the rest's evidence."""
    layer_sigmas_pixels: tuple[float, float] = (4.0, 12.0)
    """Bands are expected where the low-rank part has layers thinner than the first σ, within the second."""
    max_power_ratio: float = 2.0
    """Without evidence, they are expected to have at most this many times the power of the speckle that is left."""
    min_tissue_sigmas: float = 0.5
    """Tissue is brighter than the darkest place above it by this many deviations. The vitreous gets no bands."""
    bump_sigma_pixels: float = 6.0
    """A departure from the layers that is broader than this is no small lesion."""
    strong_layer_sigmas: float = 0.5
    """On a layer with an RMS of so many deviations, such a departure counts half."""


BANDS = BandPrior()


@dataclass(frozen=True)
class DenseDetection:
    """These decide where dense anatomy is given back.

    All values are empirical, and powers are ratios to that of speckle.
    """

    min_power: tuple[float, float] = (1.1, 3.0)
    """It needs this power, pixel by pixel, in a clean scan and in a raw one."""
    min_blurred_power: float = 6.0
    """It needs this in a raw scan after a blur, when the same reach holds fewer independent samples."""
    sigma_pixels: float = 2.0
    """Its power is gathered over at least this σ."""


_DENSE = DenseDetection()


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

    @classmethod
    def of(cls, scan: BScan, model: ScanModel) -> "SpeckledScan":
        logarithmic = model.scale.forward(scan.values)
        return cls(logarithmic, model.speckle.excess(logarithmic), model.speckle)


class SpeckleResidual:
    """This is what an estimate has removed from a scan, in deviations of the speckle.

    `rest` is the scan minus the estimate, over the deviation. What is taken out of it goes back to the estimate.
    """

    def __init__(self, noisy: SpeckledScan, estimate: np.ndarray) -> None:
        self._scan, self.speckle = noisy.values, noisy.speckle
        self._index = noisy.speckle.index(estimate)
        self.deviation = noisy.speckle.local_deviation(estimate, noisy.values) * noisy.share
        self.rest = (noisy.values - estimate) / self.deviation
        self.purity = self._at_each_pixel(noisy.speckle.purity)

    def estimate(self) -> np.ndarray:
        return self._scan - self.rest * self.deviation

    def blurred(self, sigma: float) -> tuple[np.ndarray, np.ndarray]:
        """Return `rest` after a Gaussian, and its square over what speckle would leave."""
        taps, part = gaussian_taps(sigma), smooth(self.rest, sigma)
        return part, np.square(part / self._at_each_pixel(self.speckle.separable_spread(taps, taps)))

    def power_of(self, response: np.ndarray, line: LineFilter) -> np.ndarray:
        """Return the square of a filter's response to `rest`, over what speckle would leave."""
        return np.square(response / self._at_each_pixel(self.speckle.spread(line.as_plane())))

    def noise_after(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Return the speckle's deviation in each pixel after a separable filter with these taps."""
        return self.deviation * self._at_each_pixel(self.speckle.separable_spread(down, across))

    def _at_each_pixel(self, table: np.ndarray) -> np.ndarray:
        return self.speckle.refined(table).take(self._index)


class BandFilter:
    """This Wiener filter takes from a residual the bands that run along the layers but are too thin for a low rank.

    It has no threshold, which would cut a faint membrane into pieces. `residual` is that of the `low_rank` part.
    A scan whose pixels are means of `binning` by `binning` has less speckle, and is averaged over a shorter length.
    """

    def __init__(self, residual: SpeckleResidual, low_rank: np.ndarray, binning: float = 1) -> None:
        length, (thin, near) = BANDS.length_pixels / binning, BANDS.layer_sigmas_pixels
        slopes, alignment = local_slopes(low_rank)
        self._along, self._deviation = _mean_along(slopes, length), residual.deviation
        self._sigma = max(BANDS.depth_sigma_pixels, residual.speckle.psf_sigmas[0])
        fading = np.exp(-np.abs(np.arange(-round(4 * length), round(4 * length) + 1)) / length)
        noise = np.square(residual.noise_after(gaussian_taps(self._sigma), fading / fading.sum()))

        layers = smooth(np.square(low_rank - smooth(low_rank, (thin, 0.0))), near)
        above = np.minimum.accumulate(smooth(low_rank, (thin, near)), axis=0)
        tissue = np.clip((low_rank - above) / (BANDS.min_tissue_sigmas * residual.deviation), 0, 1)
        power = np.square(self._averaged(residual.rest * residual.deviation)) / noise
        evidence = smooth(_mean_along(slopes, BANDS.pooling_lengths * length)(power), (self._sigma, 0.0))
        ratio = np.minimum(layers / noise, BANDS.max_power_ratio) * tissue * np.maximum(evidence, 0)
        self._gain = alignment * ratio / (ratio + 1)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        return self._gain * self._averaged(residual)

    def bumps(self, estimate: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Return the small departures of an estimate from its layers. They are what it has kept of each lesion.

        It keeps at most about half of one, so a departure counts only as far as the `residual` holds the other half.
        """
        layers = self._along(estimate) / np.maximum(self._along(np.ones_like(estimate)), 1e-3)
        # A strong layer is never followed exactly, and what is left of it would string it with beads.
        strength = smooth(
            np.square((layers - smooth(layers, (BANDS.layer_sigmas_pixels[0], 0.0))) / self._deviation), 3.0
        )
        bumps = (estimate - layers) / (1 + strength / np.float32(BANDS.strong_layer_sigmas**2))
        return within(bumps - smooth(bumps, BANDS.bump_sigma_pixels), 1.2 * smooth(residual, 1.5))

    def _averaged(self, plane: np.ndarray) -> np.ndarray:
        return smooth(self._along(plane), (self._sigma, 0.0))


def within(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return each value as far as it lies between 0 and its limit, which may have either sign."""
    return np.clip(values, np.minimum(limits, 0), np.maximum(limits, 0))


def _mean_along(slopes: np.ndarray, length: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the mean along the curves that have these slopes, with weights that fade by 1/e over `length` columns."""
    covariance = AlongSlopes(slopes, length)
    # Where curves spread apart or end, a mean would rest on too few pixels. It is left too small there.
    total = np.maximum(covariance(np.ones_like(slopes)), np.float32(2 * length))
    return lambda plane: covariance(plane) / total


def restore_dense(residual: SpeckleResidual, threshold_scale: float, sizes: Iterable[float] = (0.0, 1.0)) -> None:
    """Apply, at each σ in turn, a Wiener filter wherever the residual has more power than speckle has."""
    for size in sizes:
        part, power = residual.blurred(size)
        reach = _DENSE.sigma_pixels + size
        raw = _DENSE.min_blurred_power if size else _DENSE.min_power[1]
        needed = threshold_scale * _between((_DENSE.min_power[0], raw), residual.purity)
        # No single grain counts for more than twice what is needed, so that many must agree.
        typical = smooth(np.minimum(power, 2 * raw * threshold_scale), reach)
        if (typical > needed).any():
            found = np.minimum(smooth(2 * np.clip(typical / needed - 1, 0, 1), reach), 1)
            residual.rest -= part * found * (1 - 1 / np.maximum(smooth(power, reach), 1))


def _between(clean_and_raw: tuple[float, float], purity: np.ndarray) -> np.ndarray:
    clean, raw = clean_and_raw
    return clean + (raw - clean) * purity


def lost_structure(residual: SpeckleResidual, valid: np.ndarray) -> np.ndarray:
    """Return where the removed part holds lines or blobs."""
    residual.rest *= valid
    down, across = (_mirror_gain(length, _LOSS.blob_sigma_pixels) for length in valid.shape)
    most = _gathered(residual.blurred(_LOSS.blob_sigma_pixels)[1] / down[:, None] / across)
    for line in line_filters(_LOSS.directions, _LOSS.line_sigma_pixels):
        np.maximum(most, _gathered(residual.power_of(line(residual.rest), line)), out=most)
    lost = (most > _LOSS.min_power_ratio).repeat(_LOSS.stride_pixels, axis=0).repeat(_LOSS.stride_pixels, axis=1)
    return lost[: len(valid), : valid.shape[1]] & valid


def loss_warnings(lost: np.ndarray, advice: str) -> list[Remark]:
    if lost.sum() < max(_LOSS.min_warned_fraction * lost.size, _LOSS.min_warned_pixels):
        return []
    return [STRUCTURE_REMOVED(advice=advice)]


def _mirror_gain(length: int, sigma: float) -> np.ndarray:
    """Return the factor on the speckle's power after a blur near an edge, where that meets the same grains twice."""
    distance = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return 1 + np.exp(-((distance / sigma) ** 2), dtype=np.float32)


def _gathered(power: np.ndarray) -> np.ndarray:
    return smooth(
        power[:: _LOSS.stride_pixels, :: _LOSS.stride_pixels], _LOSS.pooling_sigma_pixels / _LOSS.stride_pixels
    )
