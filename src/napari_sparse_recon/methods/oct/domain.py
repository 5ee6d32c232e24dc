"""This module models a scan: whether it is logarithmic or linear, and how to reach the scale on which speckle adds.

It also tells a cross-section from an en-face picture, whose fine vessels would pass for speckle.
"""

from dataclasses import dataclass

import numpy as np

from ...core.messages import Remark, joined, note
from ...numerics.smoothing import gaussian_taps, smooth
from . import messages
from .scan import BScan
from .settings import Domain
from .speckle import Speckle, measure_speckle, sample_blocks

MEAN_REACH = 12.0
"""A result keeps the mean of a neighbourhood with this σ in pixels. Empirical."""


@dataclass(frozen=True)
class DomainDetection:
    """These tell a linear scan from a logarithmic one, and bound its model. All values are empirical."""

    block_pixels: int = 12
    """The scan is judged in blocks of this side."""
    min_unsaturated_fraction: float = 0.2
    """With a smaller share of unsaturated blocks, the saturated ones are judged too."""
    dark_quantile: float = 0.3
    """The dark part, which is compared with the bright one, lies below this quantile of the blocks' means."""
    bright_quantile: float = 0.8
    """The bright part lies above this one."""
    min_linear_skew: float = 0.27
    """Blocks of amplitude have a skew near 0.4, and of power more. Fourth roots, which some devices export, reach
    0.2."""
    min_linear_exponent: float = 0.75
    """The deviation of linear speckle grows with the first power of the mean, and that of a fourth root with about
    half."""
    min_contrast: float = 0.15
    """A linear scan of even brightness has at least this deviation over its mean."""
    max_contrast: float = 2.0
    """That contrast is about 1 for power, and far more only where all but the brightest grains were clipped."""
    max_averaged_contrast: float = 0.6
    """A linear scan has no more once its frames are averaged."""
    max_log_brightness_ratio: float = 20
    """The bright and the dark parts of a logarithmic scan differ by no larger factor."""
    floor_quantile: float = 0.05
    """The floor under a linear scan is a quarter of this quantile of the blocks' means."""
    min_floor_fraction: float = 1e-4
    """It is at least this share of the scan's mean."""
    min_speckle_fraction: float = 1e-3
    """A scan without noise is given speckle of this share of its span."""


_DOMAIN = DomainDetection()


@dataclass(frozen=True)
class EnFaceDetection:
    """These decide when a picture has no layers. All values are empirical."""

    blur_sigma_pixels: float = 5.0
    """Layers survive this blur, and speckle does not."""
    min_side_pixels: int = 96
    """A smaller picture is not judged."""
    min_power_ratio: float = 1.7
    """There is structure if the slopes have this many times the power of speckle's."""
    max_alignment: float = 0.35
    """Alignment is 0 if slopes face every way alike, and 1 if they all face one way."""
    max_empty_fraction: float = 0.25
    """A round cross-section, as of an artery, has no direction either, but more than this share of it is in the
    darkest quarter."""
    range_quantiles: tuple[float, float] = (0.02, 0.98)
    """These stand for the darkest and the brightest."""


_EN_FACE = EnFaceDetection()


@dataclass(frozen=True)
class LogScale:
    """This maps a scan to logarithmic values near 1, whatever its units."""

    linear: bool
    unit: float
    floor: float
    """Added to a linear scan, so that its zeros do not become outliers."""

    def forward(self, values: np.ndarray) -> np.ndarray:
        scaled = values / np.float32(self.unit)
        return np.log(np.maximum(scaled, 0) + np.float32(self.floor)) if self.linear else scaled

    def correction(self, estimate: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return what to add to a logarithmic `estimate` so that, once `back`, it has the local means of `values`.

        Speckle is skewed, so medians, robust fits and means of logarithms all miss the mean.
        """
        scaled = values / np.float32(self.unit)
        if not self.linear:
            return smooth(scaled - estimate, 2 * MEAN_REACH)
        # Both are taken relative to the local level, so that a bright layer does not outweigh a dark one beside it.
        level = smooth(estimate, MEAN_REACH / 4)
        ratio = smooth((scaled + np.float32(self.floor)) * np.exp(-level), MEAN_REACH)
        ratio /= smooth(np.exp(estimate - level), MEAN_REACH)
        return np.log(np.maximum(ratio, np.float32(1e-3)))

    def back(self, estimate: np.ndarray) -> np.ndarray:
        return (np.exp(estimate) - np.float32(self.floor) if self.linear else estimate) * np.float32(self.unit)


@dataclass(frozen=True, eq=False)
class ScanModel:
    """This is what is measured once, on a typical scan."""

    scale: LogScale
    speckle: Speckle
    span: float
    """The range of the scan's logarithmic values."""
    notes: tuple[str, ...]
    warnings: tuple[Remark, ...]

    @property
    def domain(self) -> Domain:
        return "linear" if self.scale.linear else "log"


def model_scan(scan: BScan, domain: Domain) -> ScanModel:
    """Return the scale and the speckle of a scan, with the notes and warnings on them."""
    blocks = sample_blocks(scan.values, scan.valid, _DOMAIN.block_pixels)
    linear = _looks_linear(blocks) if domain == "auto" else domain == "linear"
    # A power of two divides without rounding.
    unit = float(2 ** np.round(np.log2(np.abs(scan.values).mean(dtype=np.float64) or 1)))
    dark = float(np.quantile(blocks.mean((1, 2)), _DOMAIN.floor_quantile)) / unit if len(blocks) else 1.0
    scale = LogScale(linear, unit, max(dark / 4, _DOMAIN.min_floor_fraction))
    logarithmic = scale.forward(scan.values)
    span = float(np.ptp(logarithmic)) or 1.0
    speckle = measure_speckle(logarithmic, scan.valid, least=_DOMAIN.min_speckle_fraction * span)

    deviation, (depth, lateral) = speckle.deviations[speckle.tissue], speckle.neighbor_correlation
    kind = "linear" if linear else "log"
    strength = (
        note("speckle {share:.0%}", share=deviation)
        if linear
        else note("speckle σ {sigma:.3g}", sigma=deviation * unit)
    )
    grain = note("correlation {depth:.2f} in depth and {lateral:.2f} sideways", depth=depth, lateral=lateral)
    notes: tuple[str, ...] = (
        f"{kind} scale recognised" if domain == "auto" else f"{kind} scale",
        joined([strength, grain]),
    )
    if not scan.valid.all():
        # The note can show no share below 0.1%.
        notes += (note("{share:.1%} of the scan is margin or missing", share=max(1 - scan.valid.mean(), 0.001)),)
    if scan.far_outliers:
        notes += (note("{count} values lay far outside the rest, and were replaced", count=scan.far_outliers),)
    if scan.palette != "grey":
        notes += ("the colours were read as grey",)
    warnings = [messages.FALSE_COLOURS()] if scan.palette == "rainbow" else []
    if lacks_layers(logarithmic, scan.valid, speckle):
        warnings.append(messages.NO_LAYERS())
    return ScanModel(scale, speckle, span, notes, tuple(warnings))


def _looks_linear(blocks: np.ndarray) -> bool:
    """Return whether the blocks are those of a linear scan.

    Linear speckle has a long bright tail and grows with the mean. Its logarithm has a dark tail and does not.
    """
    if len(blocks) == 0 or min(blocks.shape[1:]) < 4:
        return False
    unsaturated = blocks.max((1, 2)) < blocks.max()
    blocks = (blocks[unsaturated] if unsaturated.mean() > _DOMAIN.min_unsaturated_fraction else blocks).astype(
        np.float64
    )
    means = blocks.mean((1, 2))
    speckle = blocks - blocks.mean(2, keepdims=True)
    deviations = speckle.std((1, 2))
    usable = (means > 0) & (deviations > 0)
    if usable.mean() < 0.5:
        return False
    means, deviations, speckle = means[usable], deviations[usable], speckle[usable]
    # Clipping at black gives the dark parts of a logarithmic scan a bright tail too, so judge the brighter parts.
    dark = means <= np.quantile(means, _DOMAIN.dark_quantile)
    bright = means >= np.quantile(means, _DOMAIN.bright_quantile)
    skew = np.median(np.mean(speckle[bright] ** 3, axis=(1, 2)) / deviations[bright] ** 3)
    rise, growth = (np.log(np.median(values[bright]) / np.median(values[dark])) for values in (means, deviations))
    contrast = np.median(deviations[bright] / means[bright])
    if contrast > _DOMAIN.max_contrast:
        return False
    if rise < np.log(2):
        return bool(skew > _DOMAIN.min_linear_skew and contrast > _DOMAIN.min_contrast)
    # Averaging takes the tail away, but leaves a range that no logarithmic scan has.
    is_averaged = (
        skew > 0 and rise > np.log(_DOMAIN.max_log_brightness_ratio) and contrast < _DOMAIN.max_averaged_contrast
    )
    return bool((skew > _DOMAIN.min_linear_skew or is_averaged) and growth > _DOMAIN.min_linear_exponent * rise)


def lacks_layers(scan: np.ndarray, valid: np.ndarray, speckle: Speckle) -> bool:
    """Return whether there is structure, it fills the picture, and it runs every way."""
    inside = valid[::2, ::2]
    if min(scan.shape) < _EN_FACE.min_side_pixels or not inside.any():
        return False
    soft = smooth(scan, _EN_FACE.blur_sigma_pixels)[::2, ::2]
    down, across = (slope[inside] for slope in np.gradient(soft, 2))
    deep, wide, oblique = np.mean(down**2), np.mean(across**2), np.mean(down * across)
    taps = gaussian_taps(_EN_FACE.blur_sigma_pixels)
    plain, slope = np.pad(taps, 1)[None], np.convolve(taps, [0.5, 0, -0.5])[None]
    chance = np.hypot(speckle.response(slope, plain), speckle.response(plain, slope)).max()
    dark, bright = np.quantile(soft[inside], _EN_FACE.range_quantiles)
    empty = np.mean(soft[inside] < dark + (bright - dark) / 4)
    is_aligned = np.hypot(deep - wide, 2 * oblique) > _EN_FACE.max_alignment * (deep + wide)
    return bool(
        deep + wide > _EN_FACE.min_power_ratio * chance**2 and empty < _EN_FACE.max_empty_fraction and not is_aligned
    )
