"""This module models the strength and the correlation of speckle, and measures them without knowing where tissue is.

Both depend on brightness: dark parts hold detector noise or are clipped, and bright parts hold true speckle.

A difference along one axis removes most structure. How the mean square of a second difference, along the other axis,
grows with its lag is a variogram, which gives the correlation. Blocks of like brightness are pooled by their median.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, signal

from ...numerics.clustering import merge_small
from ...numerics.smoothing import smooth

WHITE = (0.2, 2.0)
"""These are the length and the power of no correlation."""
_MAX_LAG = 24
"""`FilteredSpeckle` tabulates its correlation this far."""
_TABLE_SIZE = 256
"""`Speckle.index` tells this many levels apart."""
# Any power up to 2 gives a positive definite correlation.
_LENGTHS, _POWERS = (grid.ravel() for grid in np.meshgrid(np.geomspace(0.2, 10, 100), (1.3, 1.6, 2.0)))
# These slopes are tried for the part of a variogram that is not speckle.
_RISES = np.r_[0, np.geomspace(0.005, 3, 24)]
_MEDIAN_STEP = 0.954
"""The median size of a difference of two Gaussian values, in their deviations: 0.6745·√2."""


@dataclass(frozen=True)
class LocalSpeckle:
    """These set how the speckle's deviation is judged pixel by pixel. All values are empirical."""

    grain_sigma_pixels: float = 1.0
    """This blur leaves a bright grain standing."""
    level_sigma_pixels: float = 3.0
    """This one gives the level around it."""
    anatomy_sigma_pixels: float = 1.2
    """What lies between this blur and the level's counts as anatomy."""
    anatomy_pooling_pixels: float = 2.0
    """The power of anatomy is gathered over this σ."""
    max_anatomy_power: float = 0.6
    """Where that exceeds this share of the speckle's power, a place tells nothing of the speckle."""
    prior_fraction: float = 0.1
    """Where fewer places than this share are even, the tabulated speckle stands."""
    excess_sigma_pixels: float = 10.0
    """`Speckle.excess` is gathered over this σ."""
    min_excess: float = 0.9
    """It is never less than this."""


_LOCAL = LocalSpeckle()


@dataclass(frozen=True)
class VariogramFit:
    """These set how speckle is measured on blocks of a scan. All values are empirical."""

    block_pixels: int = 16
    """A block has this side."""
    max_blocks: int = 1500
    """About this many blocks are taken from a large scan."""
    band_quantiles: tuple[float, float] = (0.01, 0.99)
    """The bands of brightness span these quantiles of the blocks' means."""
    bands_per_sigma: float = 1.5
    """So many bands go to one deviation of a step."""
    max_bands: int = 6
    """There are at most this many."""
    min_blocks_per_band: int = 12
    """A band with fewer blocks takes in the next."""
    lags_pixels: tuple[int, ...] = (1, 2, 3, 4, 6, 9)
    """A variogram is taken at these lags."""
    slope_cost: float = 5e-3
    """With this cost, of two equally good fits the one with less of a part that keeps rising wins."""
    pit_quantile: float = 0.8
    """Pits are sought in the blocks above this quantile of brightness."""
    max_pitted_ratio: float = 0.765
    """The mean size of a difference over its RMS is 0.80 for the Gaussian noise of averaged scans, and less than
    this for pits."""
    min_smooth_rise: float = 3.0
    """From lag 1 to lag 2 a variogram rises by 4 if the scan is quite smooth. Above this, it is oversampled."""
    min_pitted_rise: float = 1.9
    """It rises by 2 for the pits of oversampled speckle. Any speckle that is not oversampled keeps it well below
    that, however long the layers are."""
    max_plateau_rise: float = 1.3
    """A variogram that rises by less between the last two lags has levelled off."""
    max_elongation: float = 3.0
    """Unless the scan is oversampled, a grain is at most this many times as wide as it is deep."""
    max_grain_ratio: float = 1.15
    """No band's grain exceeds this many times the typical one. The optics set its size, so where the brightest bands
    seem coarser, that is the tissue's own texture."""
    fine_anatomy_fraction: float = 0.1
    """This share of anatomy's variance is as fine as speckle, and cannot be told from it."""
    min_raw_purity: float = 0.9
    """From this purity a scan is believed."""
    max_ratio_to_quietest: float = 2
    """Otherwise no band is taken to be more than so many times as noisy as the quietest."""
    shrink_factor: float = 0.9
    """To get there, a grain is shortened by this factor at a time."""


_FIT = VariogramFit()


@dataclass(frozen=True, eq=False)
class Speckle:
    """This is noise as a function of the local mean, which is tabulated at `levels`."""

    levels: np.ndarray
    deviations: np.ndarray
    shapes: np.ndarray
    """For each level and each axis, a length and a power: the correlation at lag k is exp(−(k/length)^power)."""
    roughness: np.ndarray
    """The RMS of `mixed_difference`, which structure hardly raises."""
    purity: np.ndarray
    """How much of the finest detail is speckle: 1 in a raw scan, and down to 0 in the tissue of a clean one."""

    def deviation(self, level: np.ndarray) -> np.ndarray:
        return self.lookup(self.deviations, level)

    def local_deviation(self, estimate: np.ndarray, scan: np.ndarray) -> np.ndarray:
        """Return the deviation against which a departure from `estimate` is judged.

        Where black is clipped, bright parts are far noisier than dark ones. A grain that stands out of the dark is
        judged as the bright part that it would be.
        """
        level = np.maximum(smooth(scan, _LOCAL.grain_sigma_pixels), estimate)
        variance = np.square(np.maximum(self.deviation(estimate), self.deviation(level)))
        variance += self._growth * np.maximum(level - np.float32(self.levels[-1]), 0)
        return np.sqrt(np.maximum(variance, smooth(variance, _LOCAL.level_sigma_pixels)))

    @property
    def _growth(self) -> np.float32:
        """Return the slope of the variance with the level. Thin layers are brighter than any block that was
        measured."""
        if len(self.levels) < 3:
            return np.float32(0)
        slopes = np.diff(np.square(self.deviations[-3:])) / np.maximum(np.diff(self.levels[-3:]), 1e-6)
        return np.float32(max(slopes.min(), 0) * self.purity[-1])

    def lookup(self, table: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Return the deviation at each `level`, from a `table` with an entry for each of the `levels`."""
        return self.refined(table)[self.index(level)]

    def refined(self, table: np.ndarray) -> np.ndarray:
        """Return a `table` of deviations with a row for each `index`. Between two levels, their variances mix."""
        return np.sqrt(self._mixing @ np.square(table)).astype(np.float32)

    @cached_property
    def _mixing(self) -> np.ndarray:
        grid = np.linspace(self.levels[0], self.levels[-1], _TABLE_SIZE)
        return np.stack([np.interp(grid, self.levels, unit) for unit in np.eye(len(self.levels))], axis=1)

    def index(self, level: np.ndarray) -> np.ndarray:
        """Return the row of a `refined` table for each level."""
        index = (level - np.float32(self.levels[0])) * np.float32((_TABLE_SIZE - 1) / (np.ptp(self.levels) + 1e-6))
        return np.clip(index, 0, _TABLE_SIZE - 1, out=index).astype(np.uint8)

    def correlation(self, axis: int, size: int, band: int) -> np.ndarray:
        """Return the correlation matrix of `size` consecutive pixels at the level ``levels[band]``."""
        length, power = self.shapes[band, axis]
        return np.exp(-((np.abs(np.subtract.outer(np.arange(size), np.arange(size))) / length) ** power))

    def response(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Return each level's deviation after each separable filter of a row of `down` and a row of `across`."""
        bands = []
        for band, deviation in enumerate(self.deviations):
            gains = [
                np.sum(taps @ self.correlation(axis, taps.shape[1], band) * taps, axis=1)
                for axis, taps in enumerate((down, across))
            ]
            bands.append(deviation * np.sqrt(np.outer(*gains)))
        return np.array(bands, np.float32)

    def separable_spread(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Return the `spread` of a filter with these taps along each axis."""
        return self.response(down[None], across[None]).ravel() / self.deviations

    def spread(self, taps: np.ndarray) -> np.ndarray:
        """Return each level's deviation after a filter with this plane of `taps`, over that before it."""
        rows, columns = taps.shape
        variances = [
            np.vdot(self.correlation(0, rows, band) @ taps @ self.correlation(1, columns, band), taps)
            for band in range(len(self.levels))
        ]
        return np.sqrt(variances)

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Return Gaussian noise of unit variance that is correlated like the speckle of tissue."""
        noise = rng.standard_normal(shape, np.float32)
        for axis, (length, power) in enumerate(self.shapes[self.tissue]):
            lags = np.abs(fft.fftfreq(shape[axis], 1 / shape[axis]))
            gain = np.sqrt(np.maximum(fft.rfft(np.exp(-((lags / length) ** power))).real, 0), dtype=np.float32)
            noise = fft.irfft(fft.rfft(noise, axis=axis) * np.expand_dims(gain, 1 - axis), shape[axis], axis=axis)
        return noise

    def excess(self, scan: np.ndarray) -> np.ndarray:
        """Return the deviation around each pixel over the tabulated one: equally bright parts may differ in noise."""
        mixed = mixed_difference(np.pad(scan, (0, 1), "reflect"))
        level = smooth(scan, _LOCAL.level_sigma_pixels)
        rough = np.square(mixed / self.lookup(self.roughness, level))
        # Cysts and wavy layers are rough too, and must not be erased for it. So the even places around them decide.
        anatomy = smooth(
            np.square((smooth(scan, _LOCAL.anatomy_sigma_pixels) - level) / self.deviation(level)),
            _LOCAL.anatomy_pooling_pixels,
        )
        even = 1 / (1 + np.square(np.square(anatomy / np.float32(_LOCAL.max_anatomy_power))))
        ratio = (smooth(even * rough, _LOCAL.excess_sigma_pixels) + _LOCAL.prior_fraction) / (
            smooth(even, _LOCAL.excess_sigma_pixels) + _LOCAL.prior_fraction
        )
        return np.sqrt(np.maximum(ratio, np.float32(_LOCAL.min_excess**2)))

    @property
    def tissue(self) -> int:
        """Return the band that stands for tissue: bright, but below the thin layers whose edges pass for noise."""
        return 2 * len(self.levels) // 3

    @property
    def neighbor_correlation(self) -> tuple[float, float]:
        """Return the correlation of adjacent pixels of tissue, in depth and sideways."""
        depth, lateral = (float(self.correlation(axis, 2, self.tissue)[0, 1]) for axis in (0, 1))
        return depth, lateral

    @property
    def psf_sigmas(self) -> tuple[float, float]:
        """Return the σ in pixels of the intensity PSF, under which adjacent pixels correlate by exp(−1/(4σ²))."""
        depth, lateral = (0.5 / math.sqrt(-math.log(max(each, 1e-9))) for each in self.neighbor_correlation)
        return depth, lateral


@dataclass(frozen=True, eq=False)
class FilteredSpeckle(Speckle):
    """This is speckle after a linear filter. Its correlation need not be separable, and so is tabulated."""

    autocorrelation: np.ndarray
    """It is the same at every level. Lag 0 is in the middle, and beyond the table it is 0."""

    @classmethod
    def of(cls, speckle: Speckle, filtered: np.ndarray) -> "FilteredSpeckle":
        """Return what becomes of `speckle`, given what became of its `sample`."""
        padded, lags = [size + _MAX_LAG + 1 for size in filtered.shape], np.arange(-_MAX_LAG, _MAX_LAG + 1)
        table = fft.irfft2(np.abs(fft.rfft2(filtered, padded)) ** 2, padded)[np.ix_(lags, lags)]
        # Long lags hold only chance. A Gaussian taper removes them, and leaves the correlation positive definite.
        taper = np.exp(-0.5 * (4 * lags / _MAX_LAG) ** 2)
        table = np.outer(taper, taper) * table / table.max()
        deviation, roughness = (speckle.deviations * part.std() for part in (filtered, mixed_difference(filtered)))
        return cls(speckle.levels, deviation, speckle.shapes, roughness, np.ones_like(speckle.purity), table)

    def correlation(self, axis: int, size: int, band: int) -> np.ndarray:
        along = self.autocorrelation.take(_MAX_LAG, axis=1 - axis)[_MAX_LAG:]
        return linalg.toeplitz(np.pad(along, (0, size))[:size])

    def response(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        deep, wide = (np.array([_own_correlation(row) for row in taps]) for taps in (down, across))
        gains = np.sqrt(np.maximum(deep @ self.autocorrelation @ wide.T, 1e-12))
        return np.multiply.outer(self.deviations, gains).astype(np.float32)

    def spread(self, taps: np.ndarray) -> np.ndarray:
        return np.full(len(self.levels), np.sqrt(max(np.vdot(_own_correlation(taps), self.autocorrelation), 1e-12)))


def _own_correlation(taps: np.ndarray) -> np.ndarray:
    """Return the autocorrelation of a filter up to `_MAX_LAG` either way."""
    whole = np.pad(signal.correlate(taps, taps, method="fft" if taps.ndim > 1 else "direct"), _MAX_LAG)
    return whole[tuple(slice(size // 2 - _MAX_LAG, size // 2 + _MAX_LAG + 1) for size in whole.shape)]


def white_speckle(deviation: float) -> Speckle:
    """Return uncorrelated noise that is the same at every level."""
    return Speckle(np.zeros(1), np.array([deviation]), np.tile(WHITE, (1, 2, 1)), np.array([2 * deviation]), np.ones(1))


def mixed_difference(planes: np.ndarray) -> np.ndarray:
    """Return the difference along both axes. Layers are level and shadows upright, so it leaves little but speckle."""
    return np.diff(np.diff(planes, axis=-2), axis=-1)


def measure_speckle(scan: np.ndarray, valid: np.ndarray, least: float) -> Speckle:
    """Return the speckle of a logarithmic scan. No deviation is reported below `least`."""
    blocks = sample_blocks(scan, valid)
    if not len(blocks) or min(blocks.shape[1:]) < 4:
        differences = np.abs(np.diff(scan[valid]))
        return white_speckle(max(float(np.median(differences)) / _MEDIAN_STEP if differences.size else 0.0, least))
    bands = _bands(blocks)
    deviations, shapes = _fit_bands(blocks, bands)
    deviations = np.maximum(deviations, least)
    roughness = np.maximum(np.sqrt(_pooled(np.square(mixed_difference(blocks)), bands)), 2 * least)

    variances = _pooled(np.square(blocks - blocks.mean((1, 2), keepdims=True)), bands)
    speckle = Speckle(_pooled(blocks, bands), deviations, shapes, roughness, _purity(variances, deviations))
    _discount_anatomy(speckle, variances)
    return speckle


def _purity(variances: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    return np.clip(1 - _FIT.fine_anatomy_fraction * (variances / deviations**2 - 1), 0, 1)


def _discount_anatomy(speckle: Speckle, variances: np.ndarray) -> None:
    """Take the tissue's texture out of the measured speckle, in place.

    Speckle is everywhere, so in an averaged scan what seems far stronger than in the emptiest part is tissue.

    A raw scan is believed as it is: its emptiest part may have been clipped to black.
    """
    deviations, shapes, purity = speckle.deviations, speckle.shapes, speckle.purity
    quietest = int(np.argmin(deviations))
    believed = (purity[quietest:].mean() / _FIT.min_raw_purity) ** 4
    for band in range(quietest + 1, len(deviations)):
        ceiling = max(_FIT.max_ratio_to_quietest * deviations[quietest], believed * deviations[band])
        # Tissue adds to the coarse part, so the grain is made finer and the finest detail keeps its power.
        while deviations[band] > ceiling and shapes[band, :, 0].max() > WHITE[0]:
            before = _unshared(shapes[band], 1)
            shapes[band, :, 0] *= _FIT.shrink_factor
            deviations[band] *= math.sqrt(before / _unshared(shapes[band], 1))
    purity[:] = _purity(variances, deviations)
    for band in range(1, len(deviations)):
        if deviations[band] > deviations[band - 1]:
            for table in (deviations, speckle.roughness, shapes):
                table[band] = table[band - 1] + purity[band] * (table[band] - table[band - 1])


def sample_blocks(scan: np.ndarray, valid: np.ndarray, size: int = _FIT.block_pixels) -> np.ndarray:
    """Return square blocks from all over the scan that hold valid data only, and are not constant."""
    shape = (min(size, scan.shape[0]), min(size, scan.shape[1]))
    stride = max(size // 4, round(math.sqrt(scan.size / _FIT.max_blocks)))
    whole = sliding_window_view(valid, shape)[::stride, ::stride].all((2, 3))
    blocks = sliding_window_view(scan, shape)[::stride, ::stride][whole]
    return blocks[np.ptp(blocks, axis=(1, 2)) > 0]


def _pooled(blocks: np.ndarray, bands: list[np.ndarray]) -> np.ndarray:
    """Return, for each band, the median of its blocks' means."""
    means = blocks.reshape(len(blocks), -1).mean(axis=1)
    return np.array([np.median(means[members]) for members in bands])


def _bands(blocks: np.ndarray) -> list[np.ndarray]:
    """Return the indices of the blocks in each band of brightness.

    A band is wide enough that noise does not decide who is in it, and one with few blocks takes in the next.
    """
    means, noise = blocks.mean((1, 2)), np.median(np.diff(blocks).std((1, 2)))
    low, high = np.quantile(means, _FIT.band_quantiles)
    count = int(np.clip(_FIT.bands_per_sigma * (high - low) / (noise or 1), 1, _FIT.max_bands))
    order = np.argsort(means, kind="stable")
    starts = np.searchsorted(means[order], np.linspace(low, high, count + 1)[1:-1])
    return np.split(order, merge_small(starts, len(means), _FIT.min_blocks_per_band)[1:])


def _fit_bands(blocks: np.ndarray, bands: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return each band's deviation, and the shape of its correlation along each axis.

    Layers are long and thin, so a correlation more than `_FIT.max_elongation` times as wide as it is deep is considered
    only where the scan is plainly oversampled sideways.
    """
    # The logarithm of raw speckle has sharp pits, and a difference much shorter than a grain sees little else.
    # Longer ones let more structure through, so they are used only where the pits show, as heavy tails.
    means = blocks.mean((1, 2))
    mixed = np.abs(mixed_difference(blocks[means >= np.quantile(means, _FIT.pit_quantile)]))
    pitted = np.median(mixed.mean((1, 2)) / np.sqrt(np.square(mixed).mean((1, 2)) + 1e-30)) < _FIT.max_pitted_ratio
    longest = min(4, min(blocks.shape[1:]) // 4) if pitted else 1
    steps = np.ones(2, int)
    shapes = np.empty((len(bands), 2, 2))
    while True:
        down, across = _variogram(blocks, steps[1]), _variogram(blocks.transpose(0, 2, 1), steps[0])
        for shape, members in zip(shapes, bands, strict=True):
            shape[0] = _fit(down[members], np.inf)
            widest = np.inf if _is_oversampled(across[members]) else _FIT.max_elongation * max(shape[0, 0], 0.5)
            shape[1] = _fit(across[members], widest)
        typical = np.median(shapes[..., 0], axis=0)
        longer = np.clip(np.round(2 * typical), steps, longest).astype(int)
        if (longer == steps).all():
            break
        steps = longer
    shapes[..., 0] = np.minimum(shapes[..., 0], _FIT.max_grain_ratio * typical)
    return np.sqrt(_pooled(down[:, _FIT.lags_pixels.index(steps[0])], bands) / (4 * _unshared(shapes, steps))), shapes


def _is_oversampled(variograms: np.ndarray) -> bool:
    """Return whether the variogram starts steeply and levels off, as with wide grains. Sloping layers keep it
    rising."""
    typical = np.median(variograms, axis=0)
    levels_off = len(typical) == len(_FIT.lags_pixels) and typical[-1] < _FIT.max_plateau_rise * typical[-2]
    return bool(typical[1] > (_FIT.min_pitted_rise if levels_off else _FIT.min_smooth_rise) * typical[0])


def _unshared(shapes: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
    """Return the variance of a mixed difference over these steps, as a share of what it is for white noise."""
    return np.prod(1 - np.exp(-((steps / shapes[..., 0]) ** shapes[..., 1])), axis=-1)


def _variogram(blocks: np.ndarray, step: int) -> np.ndarray:
    """Return, for each block and lag, the mean square of the difference down that lag, of differences `step` across."""
    across = blocks[..., step:] - blocks[..., :-step]
    lags = [lag for lag in _FIT.lags_pixels if lag < blocks.shape[1]]
    return np.stack([np.square(across[:, lag:] - across[:, :-lag]).mean((1, 2)) for lag in lags], axis=1)


def _fit(variograms: np.ndarray, longest: float) -> tuple[float, float]:
    """Return the length and the power of the correlation that best explains the typical variogram.

    Speckle's part levels off within a few pixels. Sloping layers and texture add a part that keeps rising.
    """
    noisy = variograms[(variograms > 0).all(axis=1)]
    if not len(noisy):
        return WHITE
    lags = np.array(_FIT.lags_pixels[: variograms.shape[1]])
    measured = np.median(np.log(noisy / noisy[:, :1]), axis=0)
    levelling = 1 - np.exp(-((lags / _LENGTHS[:, None]) ** _POWERS[:, None]))
    misfit = np.log(levelling + _RISES[:, None, None] * lags) - measured
    misfit -= misfit.mean(axis=2, keepdims=True)
    costs = (np.sum(misfit**2, axis=2) + _FIT.slope_cost * np.sqrt(_RISES)[:, None]).min(axis=0)
    best = np.argmin(np.where(longest >= _LENGTHS, costs, np.inf))
    return _LENGTHS[best], _POWERS[best]
