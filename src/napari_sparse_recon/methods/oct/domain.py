"""Logarithmic and linear scans: telling them apart, and getting to and from the scale on which speckle adds."""

from dataclasses import dataclass

import numpy as np

from ...core.messages import Remark, joined, note
from ...numerics.smoothing import smooth
from . import messages
from .layering import lacks_layers
from .scan import Scan
from .settings import Domain
from .speckle import Speckle
from .variograms import measure_speckle, sample_blocks

MEAN_REACH = 12.0
"""The σ, in pixels, of the neighbourhood whose mean a result keeps."""
_BLOCK = 12
_LINEAR_SKEW = 0.27
"""Blocks of amplitude have a skew near 0.4, and of power more. Fourth roots, which some devices export, reach 0.2."""
_LINEAR_GROWTH = 0.75
"""The deviation of linear speckle grows with the first power of the mean, and that of a fourth root with about half."""
_LEAST_CONTRAST, _MOST_CONTRAST = 0.15, 2.0
"""Deviation over mean. It is about 1 for power, and far more only where all but the brightest grains were clipped."""
_AVERAGED_CONTRAST = 0.6
"""The most that a linear scan has once its frames are averaged."""
_WIDEST_LOG_RANGE = 20
"""Between the bright and the dark parts."""
_LEAST_RATIO = 1e-3
"""A floor under the logarithm."""
_DARKEST, _LEAST_FLOOR = 0.05, 1e-4
"""The floor is a quarter of this quantile of the blocks' means, and at least this share of the scan's mean."""
_LEAST_SPECKLE = 1e-3
"""Of the span, for a scan without noise."""
_LEAST_TOLD = 0.001
"""The smallest share that the notes can show."""
_ENOUGH_UNSATURATED = 0.2
"""With a smaller share of such blocks, the saturated ones are judged too."""
_DARK, _BRIGHT = 0.3, 0.8
"""The quantiles of the blocks' means that bound the two parts which are compared."""


@dataclass(frozen=True)
class LogScale:
    """Maps a scan to logarithmic values near 1, whatever its units."""

    linear: bool
    unit: float
    floor: float
    """Added to a linear scan, so that its zeros do not become outliers."""

    def forward(self, values: np.ndarray) -> np.ndarray:
        scaled = values / np.float32(self.unit)
        return np.log(np.maximum(scaled, 0) + np.float32(self.floor)) if self.linear else scaled

    def correction(self, estimate: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What to add to a logarithmic `estimate` so that, once `back`, it has the local means of `values`.

        Speckle is skewed, so medians, robust fits and means of logarithms all miss the mean.
        """
        scaled = values / np.float32(self.unit)
        if not self.linear:
            return smooth(scaled - estimate, 2 * MEAN_REACH)
        # Both are taken relative to the local level, so that a bright layer does not outweigh a dark one beside it.
        level = smooth(estimate, MEAN_REACH / 4)
        ratio = smooth((scaled + np.float32(self.floor)) * np.exp(-level), MEAN_REACH)
        ratio /= smooth(np.exp(estimate - level), MEAN_REACH)
        return np.log(np.maximum(ratio, np.float32(_LEAST_RATIO)))

    def back(self, estimate: np.ndarray) -> np.ndarray:
        return (np.exp(estimate) - np.float32(self.floor) if self.linear else estimate) * np.float32(self.unit)


@dataclass(frozen=True, eq=False)
class ScanModel:
    """What is measured once, on a typical scan."""

    scale: LogScale
    speckle: Speckle
    span: float
    """The range of the scan's logarithmic values."""
    notes: tuple[str, ...]
    warnings: tuple[Remark, ...]

    @property
    def domain(self) -> Domain:
        return "linear" if self.scale.linear else "log"


def model_scan(scan: Scan, domain: Domain) -> ScanModel:
    blocks = sample_blocks(scan.values, scan.valid, _BLOCK)
    linear = _looks_linear(blocks) if domain == "auto" else domain == "linear"
    # A power of two divides without rounding.
    unit = float(2 ** np.round(np.log2(np.abs(scan.values).mean(dtype=np.float64) or 1)))
    dark = float(np.quantile(blocks.mean((1, 2)), _DARKEST)) / unit if len(blocks) else 1.0
    scale = LogScale(linear, unit, max(dark / 4, _LEAST_FLOOR))
    logarithmic = scale.forward(scan.values)
    span = float(np.ptp(logarithmic)) or 1.0
    speckle = measure_speckle(logarithmic, scan.valid, least=_LEAST_SPECKLE * span)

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
        notes += (note("{share:.1%} of the scan is margin or missing", share=max(1 - scan.valid.mean(), _LEAST_TOLD)),)
    if scan.palette != "grey":
        notes += ("the colours were read as grey",)
    warnings = [messages.FALSE_COLOURS()] if scan.palette == "rainbow" else []
    if lacks_layers(logarithmic, scan.valid, speckle):
        warnings.append(messages.NO_LAYERS())
    return ScanModel(scale, speckle, span, notes, tuple(warnings))


def _looks_linear(blocks: np.ndarray) -> bool:
    """Linear speckle has a long bright tail and grows with the mean. Its logarithm has a dark tail and does not."""
    if len(blocks) == 0 or min(blocks.shape[1:]) < 4:
        return False
    unsaturated = blocks.max((1, 2)) < blocks.max()
    blocks = (blocks[unsaturated] if unsaturated.mean() > _ENOUGH_UNSATURATED else blocks).astype(np.float64)
    means = blocks.mean((1, 2))
    speckle = blocks - blocks.mean(2, keepdims=True)
    deviations = speckle.std((1, 2))
    usable = (means > 0) & (deviations > 0)
    if usable.mean() < 0.5:
        return False
    means, deviations, speckle = means[usable], deviations[usable], speckle[usable]
    # Clipping at black gives the dark parts of a logarithmic scan a bright tail too, so judge the brighter parts.
    dark, bright = means <= np.quantile(means, _DARK), means >= np.quantile(means, _BRIGHT)
    skew = np.median(np.mean(speckle[bright] ** 3, axis=(1, 2)) / deviations[bright] ** 3)
    rise, growth = (np.log(np.median(values[bright]) / np.median(values[dark])) for values in (means, deviations))
    contrast = np.median(deviations[bright] / means[bright])
    if contrast > _MOST_CONTRAST:
        return False
    if rise < np.log(2):
        return bool(skew > _LINEAR_SKEW and contrast > _LEAST_CONTRAST)
    # Averaging takes the tail away, but leaves a range that no logarithmic scan has.
    is_averaged = skew > 0 and rise > np.log(_WIDEST_LOG_RANGE) and contrast < _AVERAGED_CONTRAST
    return bool((skew > _LINEAR_SKEW or is_averaged) and growth > _LINEAR_GROWTH * rise)
