"""Spikes and spoilt lines of k-space are found by how well the other samples predict them.

Neighbouring samples are no guide to each other, but an image is flat in most places, and a wrong sample ripples over
all of it. The prior resists that ripple, so the sample's residual stands out. A gross fault can draw edges of its own,
which the prior accepts, so the samples are first judged by their size alone.

A regular object has true peaks and ridges too. But it is about as strong at the opposite frequency, and its image rings
without them, whereas an image is simpler without a fault.

The solver absorbs most of a fault near the middle of k-space. So the data that fit worst are also left out for a
trial: without a fault the flattest parts of the image get flatter, and without sound data they ring.
"""

import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from ...core.messages import Message, Remark
from ...measuring.outliers import SpoiltData, outlier_limit
from ...numerics.parallel import checkpoint, thread_count
from . import messages


@dataclass(frozen=True)
class SpikeDetection:
    """This decides which samples and lines of k-space are spoilt. All values are empirical.

    Lower limits find slighter faults, and take the peaks and ridges of a regular object for them.
    """

    trial_weight: float = 0.15
    """The samples are predicted by total variation at this weight, in noise levels. More leaves more of sound ones."""
    trial_tolerance: float = 1e-3
    """That solve ends at this relative change."""
    max_trial_iterations: int = 100
    """It ends after so many iterations at the latest."""
    min_ratio_to_opposite: float = 1.5
    """A suspect is so many times as large as anything around the opposite frequency."""
    opposite_reach_share: float = 0.1
    """That reaches this share of each axis, because an echo may be off the middle. Within half of it from the middle,
    nothing is suspected."""
    variance_window_px: int = 5
    """An image costs Σ log v, where v is the mean square of its gradient over this side."""
    min_variance_share: float = 0.003
    """v is at least this share of its mean, so that ripples which no one would see do not count."""
    min_nats_per_sample: float = 3
    """Leaving suspects out must lower the cost by this much for each sample. Leaving out noise lowers it by 1."""
    min_nats_per_pixel: float = 0.02
    """It must also lower it by this much for each pixel of the image."""
    max_line_residual: float = 1.7
    """A line that stays is warned of if its residual is so many times that of the lines around it, and of the opposite
    one. Sound lines reach 1.6."""
    min_residual_share: float = 0.07
    """Nor does a residual count below this share of the typical sample. Without noise, all are slight and uneven."""
    neighbourhood_lines: int = 15
    """So many sampled lines are around it. Fewer miss a band, and more take the middle of k-space for a fault."""
    min_ratio_to_mirror: float = 2.5
    """A line is spoilt if it is so many times the size of those around it, and of its mirror image about the echo."""
    max_band_lines: int = 6
    """Up to so many neighbouring lines are left out for a trial."""
    min_band_excess: float = 0.3
    """They are tried if the logs of their residuals over those around them sum to this, over the root of their
    number."""
    flat_share: float = 0.4
    """This share of the image, the flattest, judges them."""
    least_variance: float = 0.1
    """There the gradient's mean square counts as at least this share of the noise's variance."""
    min_flattening: float = 0.05
    """Its logarithm must fall by this, and by twice the lines' share of the noise. Sound lines reach half as much."""
    max_solves: int = 6
    """The search ends after so many trial solves."""
    max_rounds: int = 12
    """A strong fault hides weaker ones, so the search is repeated up to so many times."""


SPIKES = SpikeDetection()
_FEWEST_PEERS = 16
"""Among fewer samples or lines, none is judged."""
_UNITS = {-2: "row", -1: "column"}


class TrialImages(NamedTuple):
    """This holds each coil's complex image in noise levels, and what it leaves of the samples."""

    images: np.ndarray
    residuals: np.ndarray


TrialSolver = Callable[["ScreenedKSpace"], TrialImages]


class Screening(NamedTuple):
    """This holds what trial solves found in the samples with this `digest`, so that they need not be made again."""

    digest: bytes
    spoilt: np.ndarray
    warnings: tuple[Remark, ...]


class _Band(NamedTuple):
    """This holds some rows or columns, by their indices with the zero frequency in the middle, and as a mask."""

    axis: int
    lines: np.ndarray
    samples: np.ndarray

    @property
    def is_in_the_middle(self) -> bool:
        length = self.samples.shape[self.axis]
        return bool(np.abs(self.lines - length // 2).min() <= SPIKES.opposite_reach_share * length / 2)

    def told_by(self, message: Message) -> Remark:
        return message(unit=_UNITS[self.axis], index=self.lines[len(self.lines) // 2])


class ScreenedKSpace:
    """This holds the zero-filled spectra (coils, *space), with the zero frequency first, and where they are sampled."""

    def __init__(self, spectra: np.ndarray, sampled: np.ndarray) -> None:
        self.spectra, self.sampled = spectra, sampled
        self._spoilt = np.zeros(spectra.shape[1:], bool)
        self.warnings: list[Remark] = []

    def leave_out_gross_faults(self) -> None:
        """Leave out the samples and lines that are far too large for their frequency."""
        self._leave_out_unmirrored_lines()
        for _ in range(SPIKES.max_rounds):
            suspects = self._suspects(self._sizes(self.spectra) * self._frequency)
            spoilt = next((each for each, is_line in suspects if self._is_simpler_without(each, is_line)), None)
            if spoilt is None:
                break
            self._leave_out(spoilt)

    def _leave_out_unmirrored_lines(self) -> None:
        """Leave out lines that are far larger than their mirror images. Such a fault draws a thin line in the image,
        which no prior resists."""
        for axis, lines, profile in self._line_profiles(self._sizes(self.spectra) * self._frequency):
            mirrored = np.any([np.abs(lines[:, None] + lines - 2 * centre) <= 1 for centre in self._centres[axis]], 0)
            opposite = np.where(mirrored.any(1), (mirrored * profile).max(1), np.inf)
            around = _median_nearby(profile)
            if len(spoilt := lines[profile > SPIKES.min_ratio_to_mirror * np.maximum(around, opposite)]):
                band = self._band(axis, spoilt)
                self._leave_out(band.samples)
                if band.is_in_the_middle:
                    self.warnings.append(band.told_by(messages.DOUBTFUL_LINES))

    def leave_out_by_trials(self, solved: TrialSolver) -> TrialImages:
        """Leave out what trial solves do not explain, and return the last of them."""
        trial = solved(self)
        for _ in range(SPIKES.max_solves - 1):
            suspects = list(self._suspects(self._errors(trial.residuals)))
            spoilt = next((each for each, is_line in suspects if is_line or self._is_simpler_without(each)), None)
            if spoilt is not None:
                self._leave_out(spoilt)
                trial = solved(self)
                continue
            if suspects and (without := self._flatter_without(suspects[-1][0], trial, solved)):
                self._leave_out(suspects[-1][0])
                trial = without
                continue
            band = self._worst_band(trial.residuals)
            if band is None or not (without := self._flatter_without(band.samples, trial, solved)):
                break
            # The residual peaks at the rim of a spoilt band, so these lines may not be all of it.
            message = messages.UNEXPLAINED_LINE if band.is_in_the_middle else messages.DOUBTFUL_LINES
            self.warnings = self.warnings or [band.told_by(message)]
            if band.is_in_the_middle:
                break
            self._leave_out(band.samples)
            trial = without
        return trial

    def _flatter_without(self, suspects: np.ndarray, trial: TrialImages, solved: TrialSolver) -> TrialImages | None:
        """Return the trial solve without the `suspects`, if its flattest parts are clearly flatter."""
        without = solved(ScreenedKSpace(self.spectra * ~suspects, self.sampled & ~suspects))
        noise, all_noise = (np.sum(self._frequency[each] ** 2) for each in (suspects, self.sampled.any(0)))
        is_flatter = _flattening(trial.images, without.images) > SPIKES.min_flattening + 2 * noise / all_noise
        return without if is_flatter else None

    def check_lines(self, residuals: np.ndarray) -> Iterator[Remark]:
        """Warn of a row or column that was kept, although its `residuals` are far above those of its neighbours.

        They are in the units of the spectra.
        """
        if not self.sampled.any():
            return
        errors = self._errors(residuals)
        least = SPIKES.min_residual_share * np.median(self._errors(self.spectra)[self.sampled.any(0)]) + 1e-30
        for axis, lines, sizes in self._line_profiles(errors):
            around = _median_nearby(sizes)
            opposite = np.interp(2 * self._centres[axis, :, None] - lines, lines, sizes).max(0)
            ratios = sizes / np.maximum(np.maximum(around, opposite), least)
            if ratios.max() > SPIKES.max_line_residual:
                yield messages.UNEXPLAINED_LINE(unit=_UNITS[axis], index=lines[ratios.argmax()])
                return

    def _line_profiles(self, errors: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield the axis of rows and that of columns, each with the indices of its sampled lines, and their errors."""
        for axis in _UNITS:
            sizes, peers = self._along_lines(errors, -3 - axis)
            # In a volume a row or column runs through all planes.
            sizes, peers = (fft.fftshift(each.reshape(-1, errors.shape[axis]).mean(0)) for each in (sizes, peers))
            if len(lines := np.flatnonzero(peers)) >= _FEWEST_PEERS:
                yield axis, lines, sizes[lines] / peers[lines]

    def _worst_band(self, residuals: np.ndarray) -> _Band | None:
        """Return the neighbouring lines that fit worst, if any fit badly."""
        worst, most = None, SPIKES.min_band_excess
        for axis, lines, sizes in self._line_profiles(self._errors(residuals) + 1e-30):
            excess = np.log(sizes / _median_nearby(sizes))
            excess[np.isin(lines, self._centres[axis])] = -np.inf  # nothing predicts those
            for width in range(1, SPIKES.max_band_lines + 1):
                sums = sliding_window_view(excess, width).sum(1) / math.sqrt(width)
                if sums.max() > most:
                    most, worst = sums.max(), self._band(axis, lines[sums.argmax() :][:width])
        return worst

    @cached_property
    def _centres(self) -> np.ndarray:
        """Return for each axis the index of its middle, and that of the echo, which one spoilt line hardly moves."""
        level = ndimage.uniform_filter(fft.fftshift(self._sizes(self.spectra)) ** 0.25, 3)
        return np.column_stack([np.floor_divide(level.shape, 2), np.unravel_index(level.argmax(), level.shape)])

    def _band(self, axis: int, lines: np.ndarray) -> _Band:
        chosen = fft.ifftshift(np.isin(np.arange(self._spoilt.shape[axis]), lines))
        return _Band(axis, lines, self.sampled.any(0) & np.expand_dims(chosen, -3 - axis))

    @property
    def left_out(self) -> SpoiltData:
        """Return what was left out. A line is told by its index along Y or X, with the zero frequency in the middle."""
        lines, spoilt, known = {}, self._spoilt, np.asarray(self.sampled.any(0))
        for across, along in ((-2, -1), (-1, -2)) if spoilt.any() else ():
            is_lost = spoilt.any(along) & ~known.any(along)
            lines[across] = np.unique(np.nonzero(fft.fftshift(is_lost, -1))[-1]).tolist()
            spoilt = spoilt & ~np.expand_dims(is_lost, along)
        return SpoiltData(lines, int(spoilt.sum()))

    @property
    def digest(self) -> bytes:
        return hashlib.sha256(np.ascontiguousarray(self.spectra).data).digest()

    def finding(self, digest: bytes) -> Screening:
        """Return what has been found, in samples that had this `digest` before."""
        return Screening(digest, self._spoilt, tuple(self.warnings))

    def adopt(self, screening: Screening) -> None:
        """Leave out what was found earlier in the same samples, and take over its warnings."""
        self._leave_out(screening.spoilt)
        self.warnings = list(screening.warnings)

    def _leave_out(self, samples: np.ndarray) -> None:
        self._spoilt |= samples
        self.spectra[:, samples], self.sampled[:, samples] = 0, False

    @cached_property
    def _frequency(self) -> np.ndarray:
        """Return the gain of the gradient at each frequency."""
        lines = np.ix_(*map(fft.fftfreq, self._spoilt.shape))
        return np.sqrt(sum(4 * np.sin(np.pi * f, dtype=np.float32) ** 2 for f in lines))

    @staticmethod
    def _sizes(spectra: np.ndarray) -> np.ndarray:
        return np.abs(spectra).sum(0)

    def _errors(self, residuals: np.ndarray) -> np.ndarray:
        """Return the size of each residual, evened out: a prior on the gradient leaves more at higher frequencies."""
        return self._sizes(residuals) / np.maximum(self._frequency, np.float32(0.15))

    def _along_lines(self, errors: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a mean along each line, which one spike hardly raises, and whether it has enough samples for that."""
        counts = self.sampled.any(0).sum(axis, keepdims=True)
        peers = counts >= errors.shape[axis] / 8
        return peers * (np.sqrt(errors).sum(axis, keepdims=True) / np.maximum(counts, 1)) ** 2, peers

    def _suspects(self, errors: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
        """Yield masks of samples that may be spoilt, and whether they are lines: all of one kind, then the worst."""
        known = self.sampled.any(0)
        for axis in (-1, -2, None):
            sizes, peers = self._along_lines(errors, axis) if axis else (errors, known)
            if len(known_sizes := sizes[peers]) < _FEWEST_PEERS:
                continue
            if not (outliers := peers & (sizes > outlier_limit(known_sizes[:: 1 + len(known_sizes) // 2**13]))).any():
                continue
            window = [2 * math.ceil(SPIKES.opposite_reach_share * size) + 1 for size in sizes.shape]
            opposite = np.flip(ndimage.maximum_filter(fft.fftshift(sizes * peers), window))
            outliers &= sizes > SPIKES.min_ratio_to_opposite * fft.ifftshift(opposite)
            if outliers.any():
                yield known & outliers, bool(axis)
            if outliers.sum() > 1:
                yield known & (sizes == sizes[outliers].max()), bool(axis)

    def _is_simpler_without(self, suspects: np.ndarray, is_line: bool = False) -> bool:
        """Return whether the zero-filled image costs clearly less when the `suspects` are left out."""
        before, after = (self._gradient_variance(kept) for kept in (np.True_, ~suspects))
        least = SPIKES.min_variance_share * min(before.mean(), after.mean()) + np.float32(1e-20)
        gain = np.log((before + least) / (after + least)).sum(dtype=float)
        # Strong samples lower the cost just by dimming the image. A spike, which ripples evenly, lowers it by more.
        dimming = 0 if is_line else suspects.size * math.log((before.mean() + least) / (after.mean() + least))
        return gain > dimming + max(
            SPIKES.min_nats_per_sample * suspects.sum(), SPIKES.min_nats_per_pixel * suspects.size
        )

    def _gradient_variance(self, kept: np.ndarray | np.bool_) -> np.ndarray:
        """Return the local mean square of the gradient, over all coils, of the image of the `kept` samples."""
        scale, power = np.abs(self.spectra).max(), np.zeros(self._spoilt.shape, np.float32)
        for spectrum in self.spectra:
            checkpoint()
            power += _gradient_power(fft.ifftn(spectrum * kept / scale, norm="ortho", workers=thread_count()))
        return ndimage.uniform_filter(power, SPIKES.variance_window_px, mode="wrap").clip(0)


def _median_nearby(profile: np.ndarray) -> np.ndarray:
    """Return for each sampled line the median of the lines around it."""
    return np.asarray(ndimage.median_filter(profile, SPIKES.neighbourhood_lines, mode="mirror"))


def _gradient_power(image: np.ndarray) -> np.ndarray:
    return np.asarray(sum(np.abs(image - np.roll(image, 1, axis)) ** 2 for axis in range(image.ndim)))


def _flattening(before: np.ndarray, after: np.ndarray) -> float:
    """Return how far the log of the gradient's mean square falls, in the flattest parts of the coils' images."""
    first, second = (
        ndimage.uniform_filter(sum(map(_gradient_power, images)) / len(images), 3, mode="wrap") + SPIKES.least_variance
        for images in (before, after)
    )
    is_flat = first * second <= np.quantile(first * second, SPIKES.flat_share)
    return float(np.log(first / second)[is_flat].mean())
