"""Stripes along the angles of a sinogram (angles, bins), which become rings in the slice.

An object that is round about the axis makes stripes too, but the same ones on both sides of it. A detector does not.
"""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from ...measuring.fine_noise import robust_deviation
from .detector import fill_along_bins

_FAULTY = 3
"""A bin is faulty if it strays from its neighbours this many times as far as those around it do."""
_NEGLIGIBLE = 2e-3
"""Of the sinogram's range: the least that is taken to be usual, so that clean data have no faulty bins."""
_AROUND = 15
"""Bins with which one is compared."""
_WIDEST_FAULT = 2
_FEWEST_VIEWS, _MOSTLY = 8, 0.9
"""A fault shows in this share of at least so many projections in a row."""
_ORDER, _WHITE_GAIN = 3, 70**0.5
"""Of the differences that leave little of the object; and what one more does to the size of random stripes."""
_BY_CHANCE = 1.3
"""Two estimates of the stripes' size, from a few dozen bins, may differ by this factor."""
_STIFFNESS = np.geomspace(1e-2, 1e5, 22)
"""Of the smooth profile. The last passes stripes up to some 20 bins wide; stiffer ones would take from the object."""
_WARINESS = 1.4
"""On the cost of a degree of freedom (Kim and Gu, J. R. Stat. Soc. B 66, 2004). Without it, stripes whose size is
underestimated by chance are taken for the object."""
_STEADY = 0.05
"""A bin that changes with the angle by less than this share of the most sees no object."""
_OUTLYING = 2
"""Times the median distance from the usual projection. More lets in the object's edges, and less its noise."""
_STRONGEST = 4
"""Deviations. What stands out further from the profile is taken for the object's."""
_EVIDENT = 2
"""Stripes are evident at this many times what noise and the object leave in the mean of half the projections."""
_CALMING = 5
"""Projections over which the noise is evened out."""
_USUAL = 75
"""The percentile of the bins around that says how far a sound one strays."""
_LONGER = 1.5
"""A fault lasts this many times as long as a detail of the object could."""
_FREQUENCIES = 200
"""At which a smoother's gain is averaged, for its degrees of freedom."""


def has_rings(lines: np.ndarray, degrees: np.ndarray, centre: float) -> bool:
    """Whether a bin is faulty, or the two halves of the scan have the same stripes on one side of the axis only."""
    if min(lines.shape) < _AROUND:
        return False
    if _faulty_bins(lines, degrees, centre).any():
        return True
    if lines.shape[1] < 4 * _AROUND:  # too few for a statistic
        return False
    lines = lines[np.argsort(degrees)]
    first, second = (np.diff(half.mean(0), _ORDER + 1) for half in np.array_split(lines, 2))
    shared, unshared = robust_deviation(first + second), robust_deviation(first - second)
    sizes = np.abs(np.pad(first + second, 2))
    is_lopsided = robust_deviation(sizes - _mirrored(sizes, centre)) > shared / 3
    return shared > _EVIDENT * unshared and is_lopsided


def without_stripes(lines: np.ndarray, degrees: np.ndarray, centre: float) -> np.ndarray:
    """With faulty bins interpolated, and the offset of every other bin removed.

    Left out instead, those rays would collect whatever the model cannot explain, and draw their own arcs.
    """
    if lines.shape[1] < _AROUND:
        return lines
    faulty = _faulty_bins(fill_along_bins(lines), degrees, centre)
    mended = fill_along_bins(np.where(faulty, np.float32(np.nan), lines))
    return np.where(faulty, mended, lines) - bin_offsets(mended, centre).astype(np.float32)


def _faulty_bins(lines: np.ndarray, degrees: np.ndarray, centre: float) -> np.ndarray:
    """Those that are dead, stuck or far from linear, if only at some intensities."""
    lines, step = lines[np.argsort(degrees)], np.radians(np.ptp(degrees)) / len(degrees) or np.pi
    median = ndimage.median_filter(lines, (1, 2 * _WIDEST_FAULT + 1), mode="nearest")
    strays = ndimage.median_filter(np.abs(lines - median), (_CALMING, 1))
    stray = np.sqrt(np.mean(strays**2, 0))
    usual = np.maximum(ndimage.percentile_filter(stray, _USUAL, _AROUND), _NEGLIGIBLE * np.ptp(median))
    faulty = stray > _FAULTY * np.maximum(usual, _mirrored(ndimage.maximum_filter(stray, 3), centre))
    for place in np.flatnonzero(faulty):
        # A fine detail of the object lingers on the bin at which it turns round, for an angle set by its radius.
        lingering = 2 * np.arccos(1 - min(1, 2 * _WIDEST_FAULT / (abs(place - centre) or 1)))
        views = int(min(len(lines), max(_FEWEST_VIEWS, _LONGER * lingering / step)))
        showing = np.convolve(strays[:, place] > usual[place], np.ones(views), "valid")
        faulty[place] = showing.max() >= _MOSTLY * views
    return faulty


def bin_offsets(lines: np.ndarray, centre: float) -> np.ndarray:
    """What the usual projection has beyond a smooth curve, whose stiffness minimises Stein's estimate of the error."""
    # A stripe bends every projection alike, and an edge of the object bends a few of them sharply.
    each = np.diff(lines, _ORDER)
    usual = np.median(each, 0)
    # The median alone would leave white noise in the differences, which the smoother turns into broad rings.
    reach = _OUTLYING * np.median(np.abs(each - usual), 0)
    bends = usual + np.clip(each - usual, -reach, reach).mean(0, dtype=float)
    leftovers = [_beyond_smooth(bends, stiffness) for stiffness in _STIFFNESS]
    rough = np.pad(np.diff(bends) / _WHITE_GAIN, 2)
    level = min(robust_deviation(rough), robust_deviation(_lopsided(rough, centre)) * np.sqrt(2) * _BY_CHANCE)
    # Neighbouring bins may share their error. Only where the object never passes can that be measured.
    mean, change = (
        lines.mean(0),
        ndimage.maximum_filter(ndimage.uniform_filter1d(lines, _CALMING, axis=0).std(0), _AROUND),
    )
    in_air = (change < _STEADY * change.max()) & (mean - mean.min() < np.ptp(mean) / 2)
    if in_air.sum() >= 2 * _AROUND:
        broad = _lopsided(_beyond_smooth(np.diff(mean.astype(float), _ORDER), _STIFFNESS[-1]), centre)
        level = max(level, robust_deviation(broad[in_air]) * np.sqrt(2) / _BY_CHANCE)
    strongest = _STRONGEST * level
    gains = np.outer(_STIFFNESS, (2 * np.sin(np.linspace(0, np.pi / 2, _FREQUENCIES))) ** (2 * _ORDER))
    credit = _WARINESS * level**2 * np.mean(gains / (1 + gains), 1)
    risks = np.mean(np.clip(leftovers, -strongest, strongest) ** 2, 1) - 2 * credit
    left = leftovers[np.argmin(risks)]
    is_strong = ndimage.maximum_filter(np.abs(left) > strongest, 3)
    is_round = ndimage.maximum_filter(is_strong & _mirrored(is_strong, centre), 3)
    return np.clip(np.where(is_round, _lopsided(left, centre), left), -strongest, strongest)


def _beyond_smooth(bends: np.ndarray, stiffness: float) -> np.ndarray:
    """The residual of Whittaker's smoother, from the differences of a profile."""
    count = len(bends)
    differences = sparse.diags_array([-1.0, 3, -3, 1], offsets=range(_ORDER + 1), shape=(count, count + _ORDER))
    return differences.T @ spsolve((differences @ differences.T + sparse.eye_array(count) / stiffness).tocsc(), bends)


def _lopsided(values: np.ndarray, centre: float) -> np.ndarray:
    """The part that changes sign across the axis, and has half the variance of random stripes."""
    return (values - _mirrored(values, centre)) / 2


def _mirrored(values: np.ndarray, centre: float) -> np.ndarray:
    """About the axis, to the nearest bin. It is zero where the other side is off the detector."""
    opposite = round(2 * centre) - np.arange(len(values))
    return values.take(opposite, mode="clip") * ((opposite >= 0) & (opposite < len(values)))
