"""This module measures the drift and the bleaching of a time series, in one pass before any frame is solved.

Each frame is matched to the running mean of those before it, so that the specimen may change slowly, and errors add up
far less than they would from pair to pair. All channels get the drift of the clearest one, so they stay in register.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from ...core.method import PartReader
from ...measuring.excerpt import busiest_box
from ...measuring.fills import find_fills
from ...measuring.fine_noise import robust_deviation
from ...measuring.hot_pixels import find_hot_pixels
from ...numerics.binning import smoothed
from ...numerics.holes import fill_holes
from ...numerics.parallel import checkpoint
from ...numerics.resampling import overlap, shifted
from .spectra import taper


@dataclass(frozen=True)
class DriftMeasurement:
    """These decide how frames are matched. All are empirical."""

    max_planes: int = 32
    """So many planes from the middle of a stack are read. More are surer, and slower."""
    max_plane_pixels: int = 512**2
    max_voxels: int = 2**20
    """The part that is read has at most so many pixels in a plane, and so many voxels in all."""
    fine_sigmas_px: tuple[float, float, float] = (1.0, 1.5, 1.5)
    """Frames are smoothed by this along z, y and x. More suits dimmer ones, and places sharp detail less exactly."""
    coarse_sigma_px: float = 8.0
    """What is broader is not matched, because shading stays where it is while the specimen moves."""
    soft_limit_sigmas: float = 3.0
    """Contrast is limited to so many times its typical size, so that area decides and not one bright thing that moves.
    Higher is more exact if nothing does."""
    remembered_frames: int = 4
    """The running mean holds about so many. More add up fewer errors, and follow a changing specimen less well."""
    min_match_sigmas: float = 6.0
    """A match must be so far beyond chance. Lower follows fainter frames, and noise too."""
    min_curvature_share: float = 0.05
    """No direction counts as better known than this share of the best, or straight lines would slide along
    themselves."""
    max_steps: int = 6
    tolerance_px: float = 0.02
    """Newton's method refines a match for at most so many steps, or until it moves less than this."""


@dataclass(frozen=True)
class BleachingFit:
    """These shape the curve that is fitted to the light of the frames. All are empirical."""

    decays_over_series: tuple[float, ...] = (0.0, *np.geomspace(0.1, 30, 16).tolist())
    """It is a sum of exponentials with these rates, and so can only fall, ever more slowly. Faster ones would take a
    flash in the first frame for bleaching."""
    rounds: int = 12
    """So many reweightings lead to the least absolute error, which ignores a flash or a dark frame."""
    min_error_share: float = 0.005
    """Errors below this share of the brightest frame count by their square, so that no weight is infinite."""
    min_light_share: float = 0.02
    """No frame is taken to have less of the first one's light, or its noise would be all that is left."""


DRIFT = DriftMeasurement()
BLEACHING = BleachingFit()


@dataclass(frozen=True, eq=False)
class SeriesCourse:
    """It holds each frame's drift, as a `Timeline` does, and the share of the first frame's light that it has."""

    drift: np.ndarray
    light: np.ndarray


@dataclass(frozen=True, eq=False)
class Timeline:
    """It holds what was measured through time, at one position of the stage and in one channel."""

    drift: np.ndarray
    """For each frame, it is how far the specimen has moved since the first, in voxels along z, y and x."""
    levels: np.ndarray
    """They are the frames' mean readings, as if nothing had drifted in or out, or NaN for a frame that has none."""
    unmatched: int
    """So many frames matched nothing before them, and keep the drift of the last that did."""

    def course(self, black: float) -> SeriesCourse:
        return SeriesCourse(self.drift, self._light(black))

    def _light(self, black: float) -> np.ndarray:
        """Return the share of the first frame's light that bleaching has left in each, above a `black` level."""
        from scipy import optimize  # slow to import

        is_known, unbleached = ~np.isnan(self.levels), np.ones(len(self.levels))
        light = self.levels[is_known] - black
        if not (scale := light.max(initial=0)) > 0:
            return unbleached
        light, weights = light / scale, np.ones(len(light))
        terms = np.exp(-np.outer(np.linspace(0, 1, len(is_known)), BLEACHING.decays_over_series))
        terms = np.minimum(terms, terms[is_known.argmax()])  # nothing tells how it fell before the first known frame
        for _ in range(BLEACHING.rounds):
            curve = terms @ optimize.nnls(terms[is_known] * weights[:, None], light * weights, maxiter=1000)[0]
            weights = np.hypot(light - curve[is_known], BLEACHING.min_error_share) ** -0.5
        return np.maximum(curve / curve[0], BLEACHING.min_light_share) if curve[0] > 0 else unbleached


def stage_position(position: Mapping[str, int]) -> tuple[int, ...]:
    """Return the key of a frame's `Timeline`, from its index along each frame-by-frame axis."""
    return tuple(index for axis, index in position.items() if axis not in "TCSZYX")


def survey(sizes: Mapping[str, int], read: PartReader, channel: int) -> dict[tuple[int, ...], Timeline]:
    """Return a channel's `Timeline` at each `stage_position` of an input with these `sizes`."""
    others = [axis for axis in sizes if axis not in "TCSZYX"]
    return {
        index: _timeline(sizes, read, dict(zip(others, index, strict=True)), channel)
        for index in product(*(range(sizes[axis]) for axis in others))
    }


def _timeline(sizes: Mapping[str, int], read: PartReader, position: Mapping[str, int], channel: int) -> Timeline:
    """Return a channel's `Timeline` at one `position`, from the busiest part of the field."""
    colours, depth = next((axis for axis in "CS" if axis in sizes), "C"), sizes.get("Z", 1)
    planes = range(depth)[max(depth - DRIFT.max_planes, 0) // 2 :][: DRIFT.max_planes]

    def volume(time: int, colour: int, spans: Mapping[str, range]) -> np.ndarray:
        checkpoint()
        block = read({"S": 0, **position, "T": time, colours: colour, **spans}, "ZYX")
        block = block.reshape(-1, *block.shape[-2:])
        block[find_fills(block) | find_hot_pixels(block)] = np.nan
        return block

    whole = {"Z": range(depth // 2, depth // 2 + 1), "Y": range(sizes["Y"]), "X": range(sizes["X"])}
    middles = [volume(sizes["T"] // 2, colour, whole) for colour in range(sizes.get(colours, 1))]
    guide = int(np.argmax([_detail_to_noise(middle) for middle in middles]))
    rows, columns = busiest_box(middles[guide][0], min(DRIFT.max_plane_pixels, DRIFT.max_voxels // len(planes)))
    window = {"Z": planes, "Y": whole["Y"][rows], "X": whole["X"][columns]}

    drift, levels, unmatched = np.zeros((sizes["T"], 3)), np.full(sizes["T"], np.nan), 0
    last, before = 0, volume(0, channel, window)  # the last frame that had any readings
    levels[0], template = _mean(before), _features(before if guide == channel else volume(0, guide, window))
    for time in range(1, sizes["T"]):
        now = volume(time, channel, window)
        features = _features(now if guide == channel else volume(time, guide, window))
        step = _match(template, features)
        unmatched += step is None
        step = np.zeros(3) if step is None else step
        drift[time] = drift[time - 1] + step
        template, seen = shifted(template, step.tolist()), overlap(now.shape, step.tolist())
        mixed = template[seen] + (features[seen] - template[seen]) / min(time + 1, DRIFT.remembered_frames)
        template = features
        template[seen] = mixed
        moved = (drift[time].round() - drift[last].round()).tolist()
        level = levels[last] + _mean((now - shifted(before, moved))[overlap(now.shape, moved)])
        levels[time] = _mean(now) if math.isnan(level) else level
        if not math.isnan(levels[time]):
            last, before = time, now
    return Timeline(drift, levels, unmatched)


def _mean(values: np.ndarray) -> float:
    """Return the mean of the known values, or NaN if there are none."""
    count = np.count_nonzero(~np.isnan(values))
    return float(np.nansum(values, dtype=float) / count) if count else math.nan


def _band_pass(volume: np.ndarray) -> np.ndarray:
    """Return the detail of a volume that is matched, and 0 where it is unknown."""
    fine = smoothed(fill_holes(volume), DRIFT.fine_sigmas_px)
    return np.where(np.isnan(volume), 0, fine - smoothed(fine, (0, DRIFT.coarse_sigma_px, DRIFT.coarse_sigma_px)))


def _detail_to_noise(volume: np.ndarray) -> float:
    """Return the size of a volume's detail over that of its noise."""
    noise = np.nan_to_num(_mean(np.abs(np.diff(volume))))
    return float(np.abs(_band_pass(volume)).mean() / (noise + 1e-30))


def _features(volume: np.ndarray) -> np.ndarray:
    """Return the detail of a volume, with its contrast softly limited to ±1."""
    band = _band_pass(volume)
    limit = DRIFT.soft_limit_sigmas * max(robust_deviation(band), float(np.abs(band).mean()), 1e-30)
    return band / np.hypot(band, np.float32(limit))


def _match(template: np.ndarray, features: np.ndarray) -> np.ndarray | None:
    """Return how far a `template` must be moved to lie over the `features`, or None if the two are unrelated.

    Their correlation gives whole voxels. Its window would pull the peak towards zero, so Newton's method on the plain
    overlap gives the fraction.
    """
    shape = features.shape
    axes = [axis for axis, size in enumerate(shape) if size > 3]
    if not axes:
        return None
    window = np.sqrt(math.prod(np.ix_(*map(taper, shape)))).astype(np.float32)
    correlation = fft.irfftn(fft.rfftn(features * window) * fft.rfftn(template * window).conj(), shape)
    peak, sides = np.array(np.unravel_index(correlation.argmax(), shape)), np.array(shape)
    step = np.where(sides > 3, (peak + sides // 2) % sides - sides // 2, 0.0)
    # The smoothing mirrors the edges, which is the same in every frame wherever the specimen is.
    margin = [min(round(2 * sigma), (size - 1) // 4) for sigma, size in zip(DRIFT.fine_sigmas_px, shape, strict=True)]
    for _ in range(DRIFT.max_steps):
        box = overlap(shape, step.tolist(), margin)
        moved, fixed = shifted(template, step.tolist())[box], features[box]
        if min(moved.shape[axis] for axis in axes) < 2:
            return None
        slopes = [np.reshape(np.gradient(each, axis=axes), (len(axes), -1)) for each in (moved, fixed)]
        # The product of two frames' slopes holds none of their noise.
        curvatures, directions = np.linalg.eigh(slopes[0] @ slopes[1].T + slopes[1] @ slopes[0].T)
        if not curvatures[-1] > 0:
            return None
        gradient = directions.T @ ((slopes[0] + slopes[1]) @ (moved - fixed).ravel())
        change = directions @ (gradient / np.maximum(curvatures, DRIFT.min_curvature_share * curvatures[-1]))
        step[axes] += change.clip(-1, 1)
        if np.abs(change).max() < DRIFT.tolerance_px:
            break
    # By chance, a correlation coefficient has a deviation of one over the root of the number of independent samples.
    independent = moved.size / math.prod(math.sqrt(2 * math.pi) * DRIFT.fine_sigmas_px[axis] for axis in axes)
    coefficient = np.vdot(moved, fixed) / (np.linalg.norm(moved) * np.linalg.norm(fixed))
    return step if coefficient * math.sqrt(independent) > DRIFT.min_match_sigmas else None
