"""What a detector recorded is turned into line integrals, and freed of the stripes that become rings in the slice.

Sinograms here are (angles, bins), and stripes run along the angles. An object that is round about the axis makes
stripes too, but the same ones on both sides of it. A detector does not.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from ...measuring.fine_noise import SECOND_DIFFERENCE_VARIANCE, measure_fine_noise, robust_deviation
from ...measuring.hot_pixels import find_hot_pixels
from ...measuring.outliers import SpoiltData, outlier_limit
from ...measuring.seams import SeamDetection, leave_out_spoilt

_ORDER = 3
"""Differences of this order leave little of the object."""
_WHITE_GAIN = 70**0.5
"""Differences of one order more multiply the size of random stripes by this."""
_STIFFNESS = np.geomspace(1e-2, 1e5, 22)
"""The smooth profile has the best of these stiffnesses. The last passes stripes up to some 20 bins wide; stiffer ones
would take from the object. Empirical."""
_FREQUENCIES = 200
"""A smoother's gain is averaged at this many frequencies, for its degrees of freedom."""


@dataclass(frozen=True)
class AirDetection:
    """This sets how the air beside the object is recognised. All values are empirical."""

    end_share: float = 1 / 40
    """This share of the detector, at each end, should see only air. More would average the noise better, and meet the
    object sooner."""
    max_end_attenuation: float = 0.05
    """An end that attenuates more than this share of the peak cuts the object. Lower takes an uneven beam for
    truncation, and higher misses a faint object."""
    truncation_percentile: float = 90
    """The ends are judged at this percentile of the projections. Higher counts an object that only grazes one, and
    noise too."""
    usual_percentiles: tuple[float, float] = (5, 95)
    """The difference between the ends must be steady between these percentiles of the projections. A wider range is
    stricter, and more easily upset."""
    darkest_percentile: float = 1
    """This stands for the minimum, which a faulty bin would otherwise set. Higher misses a small, dense object."""
    brightest_percentile: float = 99
    """This stands for the maximum, for the same reason. Lower misses a narrow strip of air."""
    max_share_of_views_with_dense_faults: float = 0.25
    """Lone dense samples in more of the projections are a bead or a wire. Higher drops more rays through it."""
    min_gain: float = 0.05
    """A detector gives at least so many counts for a photon, so quieter values are no counts. Lower takes more
    simulated line integrals for counts, and higher takes averaged counts for line integrals."""
    min_transmission: float = 1e-4
    """A ray transmits at least this share. Lower is truer behind metal, and lets starved rays draw stronger streaks."""


AIR = AirDetection()


@dataclass(frozen=True)
class RingRemoval:
    """This tells a detector's stripes from the object. The values are empirical unless they say otherwise.

    A stricter test leaves more rings, and a looser one removes more of the object's own round structure.
    """

    neighbourhood_bins: int = 15
    """A bin is compared with this many around it. More are steadier, and follow the object less closely."""
    min_fault_ratio: float = 2
    """A faulty bin is off by this many times as much as the bins beside it and opposite it. A thin wire, where its
    trace turns, gives up to 1.8 by geometry."""
    min_share_of_faulty_views: float = 0.1
    """It is so in at least this share of the projections. Fewer would take a plate that is seen edge-on."""
    smoothing_views: int = 5
    """Noise is evened out over this many projections. More hides brief faults too."""
    min_stripe_ratio: float = 2
    """Stripes are evident at this many times what noise and the object leave in the mean of half the projections."""
    clip_in_median_distances: float = 2
    """A projection's distance from the usual one is clipped here. More lets in the object's edges, and less its
    noise."""
    max_air_change: float = 0.05
    """A bin that changes with the angle by less than this share of the most sees no object. Higher takes a round object
    for air."""
    chance_ratio: float = 1.3
    """Two estimates of the stripes' size, from a few dozen bins, may differ by this factor. Higher lets the second
    correct the first less often."""
    max_stripe_sigmas: float = 4
    """What stands out further from the profile is taken for the object's."""
    degrees_of_freedom_factor: float = 1.4
    """This multiplies the cost of a degree of freedom. Without it, stripes whose size is underestimated by chance are
    taken for the object; more smooths the object. From Kim and Gu, J. R. Stat. Soc. B 66 (2004)."""


RING_REMOVAL = RingRemoval()


def looks_like_counts(sinogram: np.ndarray) -> bool:
    """Return whether the object is dark among bright air, as in counts, rather than bright among zeros.

    With no air in view, a dense rim is as bright at the ends as counts are, and the noise has to decide.
    """
    levels = ends(sinogram)
    (darkest, brightest) = np.percentile(sinogram, (AIR.darkest_percentile, AIR.brightest_percentile))
    usual = np.median(levels, 0)
    if usual.min() <= AIR.max_end_attenuation / 2 * brightest or darkest < -AIR.max_end_attenuation * brightest:
        return False
    brighter = levels[:, np.argmax(usual)]
    is_air = brighter.std() < 2 * AIR.max_end_attenuation * (brightest - darkest)
    if (usual.max() if is_air else usual.mean()) <= sinogram.mean():
        return False
    width = _end_width(sinogram)
    further_in = ends(sinogram[:, width:-width]) if sinogram.shape[1] > 4 * width else levels
    is_level = np.mean(levels - further_in, 0).min() <= AIR.max_end_attenuation / 2 * (brightest - darkest)
    return bool(is_air and is_level) or not np.any(sinogram % 1 > 0) or _has_noise_of_counts(sinogram)


def _has_noise_of_counts(sinogram: np.ndarray) -> bool:
    """Return whether the finest detail of positive values y is better explained as the noise of counts.

    The variance of counts is a detector's gain times y. That of line integrals is even, or in proportion to exp(y).
    """
    detail = np.diff(np.diff(sinogram.astype(float), 2, 0), 2, 1) / SECOND_DIFFERENCE_VARIANCE
    values = ndimage.uniform_filter(sinogram, 3)[1:-1, 1:-1].astype(float)
    if not (is_noise := (np.abs(detail) < 4 * robust_deviation(detail)) & (values > 0)).any():
        return False
    power, values = detail[is_noise] ** 2, values[is_noise]
    if values.max() > -np.log(AIR.min_transmission):  # such line integrals are in arbitrary units
        return bool(np.mean(power / values) > AIR.min_gain)

    def cost(variance: np.ndarray) -> float:
        """Return minus the log-likelihood of each detail, up to constants, at the best factor on this variance."""
        return float(np.log(np.mean(power / variance)) + np.log(variance).mean())

    is_transmission = np.percentile(values, AIR.brightest_percentile) < 1 + AIR.max_end_attenuation
    return is_transmission and cost(values) < min(cost(np.ones_like(values)), cost(np.exp(values)))


def line_integrals(counts: np.ndarray, flat: np.ndarray | None, dark: np.ndarray | None) -> np.ndarray:
    """Return −log of the transmission. Without a `flat` field, the air beside the object stands for it.

    `flat` and `dark` have one value for each bin. A bin that the open beam does not light is NaN.
    """
    offset = np.float32(0) if dark is None else dark
    signal = counts - offset
    beam = _open_beam(fill_along_bins(signal)) if flat is None else flat - offset
    transmission = signal / np.where(beam > 0, beam, np.float32(np.nan))
    # A ray that nothing got through is as dense as the densest that was measured.
    least = max(float(np.min(transmission, initial=1, where=transmission > 0)), AIR.min_transmission)
    return -np.log(np.maximum(transmission, np.float32(least)))


def leave_out_spoilt_rays(lines: np.ndarray) -> SpoiltData:
    """Put NaN in place of spoilt projections, and of rays that the projections before and after contradict.

    With few projections, a small dense bead is a lone sample in each. So dense samples stay if many have one.
    """
    measured = lines.copy()
    lines[find_hot_pixels(lines)] = np.nan
    spoilt = leave_out_spoilt(lines, (-2,), streaks=True, rules=SeamDetection(min_streak_samples=1))
    rays = np.isnan(lines) & ~np.isnan(measured)
    rays[list(spoilt.slices[-2])] = False
    dense = rays & (measured > fill_along_bins(lines)) if rays.any() else rays
    if dense.any(1).mean() > AIR.max_share_of_views_with_dense_faults:
        lines[dense], rays = measured[dense], rays & ~dense
    return SpoiltData(spoilt.slices, int(rays.sum()))


def is_truncated(lines: np.ndarray) -> bool:
    """Return whether the object reaches past an end of the detector, in more than a few projections."""
    smooth = ndimage.uniform_filter1d(lines, 3, axis=0)
    at_ends = np.stack([smooth[:, :2].min(1), smooth[:, -2:].min(1)])  # of two bins, since one may be faulty
    outermost = np.percentile(at_ends, AIR.truncation_percentile, axis=1).max()
    return bool(
        outermost
        > AIR.max_end_attenuation * np.percentile(smooth, AIR.brightest_percentile)
        + 2 * measure_fine_noise(lines).level
    )


def has_air_at_both_ends(counts: np.ndarray) -> bool:
    """Return whether both ends are level and steady. An object grows darker inwards, and changes as it turns."""
    width, levels = _end_width(counts), ends(counts)
    further_in = ends(counts[:, width:-width]) if counts.shape[1] > 4 * width else levels
    depth = levels.max() - np.percentile(counts, AIR.darkest_percentile)
    slope = np.abs(np.mean(levels - further_in, 0)).min()
    difference = levels[:, 0] - levels[:, 1]
    return bool(
        slope <= AIR.max_end_attenuation / 4 * depth
        and np.ptp(np.percentile(difference, AIR.usual_percentiles)) <= 2 * AIR.max_end_attenuation * depth
    )


def ends(sinogram: np.ndarray) -> np.ndarray:
    """Return the level of each projection at its two ends."""
    width = _end_width(sinogram)
    return np.stack([np.median(sinogram[:, :width], 1), np.median(sinogram[:, -width:], 1)], 1)


def between_ends(sinogram: np.ndarray) -> np.ndarray:
    """Return what each projection would be without the object: a beam that is tilted always, and may flicker."""
    levels = ends(sinogram)
    tilt = np.linspace(-0.5, 0.5, sinogram.shape[1], dtype=np.float32) * np.median(levels[:, 1] - levels[:, 0])
    flicker = levels.mean(1, keepdims=True) - np.median(levels.mean(1))
    # What the two ends do not share is their own noise.
    own_noise, seen = np.var(levels[:, 1] - levels[:, 0]) / 4, np.var(flicker)
    return np.median(levels.mean(1)) + tilt + flicker * np.float32(max(0, 1 - own_noise / seen) if seen else 0)


def fill_along_bins(sinogram: np.ndarray) -> np.ndarray:
    """Interpolate each NaN within its projection, or from the nearest projection if all of that is missing."""
    missing = np.isnan(sinogram)
    if not missing.any() or missing.all():
        return np.nan_to_num(sinogram)
    filled, bins, lost = sinogram.copy(), np.arange(sinogram.shape[1]), missing.all(1)
    for row in np.flatnonzero(missing.any(1) & ~lost):
        gaps = missing[row]
        filled[row, gaps] = np.interp(bins[gaps], bins[~gaps], sinogram[row, ~gaps])
    return filled[ndimage.distance_transform_edt(lost, return_distances=False, return_indices=True)[0]]


def _open_beam(counts: np.ndarray) -> np.ndarray:
    """Return the counts without the object, from the air at the ends or else from the brightest rays."""
    return (
        between_ends(counts)
        if has_air_at_both_ends(counts)
        else np.percentile(counts, AIR.brightest_percentile, keepdims=True)
    )


def _end_width(sinogram: np.ndarray) -> int:
    return max(1, round(AIR.end_share * sinogram.shape[1]))


def has_rings(lines: np.ndarray, degrees: np.ndarray, centre: float) -> bool:
    """Return whether a bin is faulty, or both halves of the scan have the same stripes on one side of the axis only."""
    if min(lines.shape) < RING_REMOVAL.neighbourhood_bins:
        return False
    if _faulty_bins(lines, degrees, centre).any():
        return True
    if lines.shape[1] < 4 * RING_REMOVAL.neighbourhood_bins:  # too few for a statistic
        return False
    lines = lines[np.argsort(degrees)]
    first, second = (np.diff(half.mean(0), _ORDER + 1) for half in np.array_split(lines, 2))
    shared, unshared = robust_deviation(first + second), robust_deviation(first - second)
    sizes = np.abs(np.pad(first + second, 2))
    is_asymmetric = robust_deviation(sizes - _mirrored(sizes, centre)) > shared / 3
    return shared > RING_REMOVAL.min_stripe_ratio * unshared and is_asymmetric


def without_stripes(lines: np.ndarray, degrees: np.ndarray, centre: float) -> np.ndarray:
    """Return the sinogram with faulty bins interpolated, and the offset of every other bin removed.

    Left out instead, those rays would collect whatever the model cannot explain, and draw their own arcs.
    """
    if lines.shape[1] < RING_REMOVAL.neighbourhood_bins:
        return lines
    faulty = _faulty_bins(fill_along_bins(lines), degrees, centre)
    mended = fill_along_bins(np.where(faulty, np.float32(np.nan), lines))
    return np.where(faulty, mended, lines) - bin_offsets(mended, centre).astype(np.float32)


def _faulty_bins(lines: np.ndarray, degrees: np.ndarray, centre: float) -> np.ndarray:
    """Mark the bins that their neighbours contradict, unless those opposite them are as rough, as a tube's are."""
    return _lone_faulty_bins(lines, centre) | _bins_between_seams(lines, degrees, centre)


def _lone_faulty_bins(lines: np.ndarray, centre: float) -> np.ndarray:
    """Mark each bin that is far from the mean of its two neighbours, if the bins around are smooth without it.

    A detail of the object comes into a bin through the adjacent ones, or else is round and shows opposite it too.
    """
    errors = np.pad(-np.diff(lines, 2) / 2, ((0, 0), (1, 1)))
    sizes, bins = np.abs(errors).mean(0), np.arange(lines.shape[1])
    faulty = (sizes > outlier_limit(sizes)) & (sizes == ndimage.maximum_filter(sizes, 3))
    for index in np.flatnonzero(faulty):
        own = errors[:, [index]]
        around = bins[(bins != index) & ((abs(bins - index) <= 3) | (abs(bins - (2 * centre - index)) <= 2.5))]
        others = errors[:, around] + own / 2 * (abs(around - index) == 1)  # as they are once this bin is interpolated
        if abs(index - centre) < 1:  # it is its own opposite, and a wire on the axis adds the same to every projection
            own = own - np.median(own)
        both = np.abs(np.hstack([own, others]))
        usual = np.stack([both.mean(0), np.quantile(both, 1 - RING_REMOVAL.min_share_of_faulty_views, axis=0)])
        faulty[index] = (usual[:, :1] > RING_REMOVAL.min_fault_ratio * usual[:, 1:]).all()
    return faulty


def _bins_between_seams(lines: np.ndarray, degrees: np.ndarray, centre: float) -> np.ndarray:
    """Mark the runs of bins that begin and end abruptly in most projections, and are smooth opposite."""
    mended = lines[order := np.argsort(degrees)]
    if not leave_out_spoilt(mended, (-1,), rules=SeamDetection(is_cautious=True, judges_edges=False)):
        return np.zeros(lines.shape[1], bool)
    steps = np.abs(np.diff(lines, axis=1, prepend=lines[:, :1])).mean(0)
    errors = np.abs(lines[order] - fill_along_bins(mended)).mean(0)
    return errors > RING_REMOVAL.min_fault_ratio * _mirrored(ndimage.maximum_filter(steps, 5), centre)


def bin_offsets(lines: np.ndarray, centre: float) -> np.ndarray:
    """Return what the usual projection has beyond a smooth curve, whose stiffness minimises Stein's risk estimate."""
    # A stripe bends every projection alike, and an edge of the object bends a few of them sharply.
    each = np.diff(lines, _ORDER)
    usual = np.median(each, 0)
    # The median alone would leave white noise in the differences, which the smoother turns into broad rings.
    reach = RING_REMOVAL.clip_in_median_distances * np.median(np.abs(each - usual), 0)
    bends = usual + np.clip(each - usual, -reach, reach).mean(0, dtype=float)
    leftovers = [_beyond_smooth(bends, stiffness) for stiffness in _STIFFNESS]
    rough = np.pad(np.diff(bends) / _WHITE_GAIN, 2)
    level = min(
        robust_deviation(rough),
        robust_deviation(_antisymmetric(rough, centre)) * np.sqrt(2) * RING_REMOVAL.chance_ratio,
    )
    # Neighbouring bins may share their error. Only where the object never passes can that be measured.
    mean = lines.mean(0)
    change = ndimage.maximum_filter(
        ndimage.uniform_filter1d(lines, RING_REMOVAL.smoothing_views, axis=0).std(0),
        RING_REMOVAL.neighbourhood_bins,
    )
    in_air = (change < RING_REMOVAL.max_air_change * change.max()) & (mean - mean.min() < np.ptp(mean) / 2)
    if in_air.sum() >= 2 * RING_REMOVAL.neighbourhood_bins:
        broad = _antisymmetric(_beyond_smooth(np.diff(mean.astype(float), _ORDER), _STIFFNESS[-1]), centre)
        level = max(level, robust_deviation(broad[in_air]) * np.sqrt(2) / RING_REMOVAL.chance_ratio)
    strongest = RING_REMOVAL.max_stripe_sigmas * level
    gains = np.outer(_STIFFNESS, (2 * np.sin(np.linspace(0, np.pi / 2, _FREQUENCIES))) ** (2 * _ORDER))
    credit = RING_REMOVAL.degrees_of_freedom_factor * level**2 * np.mean(gains / (1 + gains), 1)
    risks = np.mean(np.clip(leftovers, -strongest, strongest) ** 2, 1) - 2 * credit
    left = leftovers[np.argmin(risks)]
    is_strong = ndimage.maximum_filter(np.abs(left) > strongest, 3)
    is_round = ndimage.maximum_filter(is_strong & _mirrored(is_strong, centre), 3)
    return np.clip(np.where(is_round, _antisymmetric(left, centre), left), -strongest, strongest)


def _beyond_smooth(bends: np.ndarray, stiffness: float) -> np.ndarray:
    """Return the residual of Whittaker's smoother, from the differences of a profile."""
    count = len(bends)
    differences = sparse.diags_array([-1.0, 3, -3, 1], offsets=range(_ORDER + 1), shape=(count, count + _ORDER))
    return differences.T @ spsolve((differences @ differences.T + sparse.eye_array(count) / stiffness).tocsc(), bends)


def _antisymmetric(values: np.ndarray, centre: float) -> np.ndarray:
    """Return the part that changes sign across the axis, and has half the variance of random stripes."""
    return (values - _mirrored(values, centre)) / 2


def _mirrored(values: np.ndarray, centre: float) -> np.ndarray:
    """Return the values mirrored about the axis, to the nearest bin, with zeros where that is off the detector."""
    opposite = round(2 * centre) - np.arange(len(values))
    return values.take(opposite, mode="clip") * ((opposite >= 0) & (opposite < len(values)))
