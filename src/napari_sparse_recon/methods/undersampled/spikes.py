"""Spikes and spoilt lines of k-space are found by how well the other samples predict them.

Neighbouring samples are no guide to each other, but an image is flat in most places, and a wrong sample ripples over all
of it. Under a Gaussian prior on the gradient Dx with a local variance v, the error with which the others predict each
sample is in proportion to F·Dᴴ(Dx / v). That takes a few transforms of the zero-filled image x, and no solve.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ...measuring.outliers import SpoiltData, outlier_limit
from ...numerics.parallel import checkpoint, thread_count


@dataclass(frozen=True)
class SpikeDetection:
    """Decides which samples and lines of k-space are spoilt. All values are empirical."""

    variance_window_px: int = 7
    """The gradient's variance is a mean of this side. Narrower fits between edges, and follows the ripple itself."""
    neighbours_between: tuple[int, int] = (3, 8)
    """An error is compared with those between these distances, since it spills over into the nearest."""
    min_ratio: float = 2.5
    """It exceeds all of them, and that at the opposite frequency, by this factor. Lower finds slighter faults, and
    takes the peaks and ridges of a regular object for them."""
    max_rounds: int = 6
    """A strong fault hides weaker ones, so the search is repeated up to so many times."""


SPIKES = SpikeDetection()


def leave_out_spikes(spectra: np.ndarray, sampled: np.ndarray) -> SpoiltData:
    """Take the spoilt samples and lines out of (coils, *space), whose zero frequency is first, and count them.

    A line runs along any axis. It is recorded by its index along the last other axis, with the zero in the middle.
    """
    space, samples = spectra.shape[1:], 0
    lines: dict[int, list[int]] = {-2: [], -1: []}
    for _ in range(SPIKES.max_rounds if min(space[-2:]) > 2 * SPIKES.neighbours_between[1] else 0):
        checkpoint()
        errors, known, spoilt = _prediction_errors(spectra), sampled.any(0), np.zeros(space, bool)
        errors *= known
        for place in _outliers(errors, known):
            spoilt[place], samples = True, samples + 1
        for axis in () if spoilt.any() else range(-len(space), 0):
            counts, across = known.sum(axis), -2 if axis == -1 else -1
            for place in _outliers(errors.sum(axis) / np.maximum(counts, 1), counts >= space[axis] / 8):
                np.moveaxis(spoilt, axis, -1)[place] = True
                lines[across].append((place[-1] + space[across] // 2) % space[across])
        if not spoilt.any():
            break
        spectra[:, spoilt], sampled[:, spoilt] = 0, False
    return SpoiltData(lines, samples)


def _prediction_errors(spectra: np.ndarray) -> np.ndarray:
    """Return the size of each sample's error over all coils, scaled so that white noise gives the same everywhere."""
    space, axes, tiny = spectra.shape[1:], range(1, spectra.ndim), np.float32(1e-12)
    differences = [1 - np.exp(-2j * np.pi * f).astype(np.complex64) for f in np.ix_(*map(fft.fftfreq, space))]
    scale = np.abs(spectra).max() or 1
    variance, power = np.zeros((2, *space), np.float32)

    def gradient(spectrum: np.ndarray) -> list[np.ndarray]:
        image = fft.ifftn(spectrum / scale, norm="ortho", workers=thread_count())
        return [image - np.roll(image, 1, axis - 1) for axis in axes]

    for spectrum in spectra:
        variance += sum(np.abs(component) ** 2 for component in gradient(spectrum))
    variance = ndimage.uniform_filter(variance, SPIKES.variance_window_px, mode="wrap")
    weights = 1 / np.maximum(variance, 1e-6 * variance.mean() + tiny)
    for spectrum in spectra:
        weighted = (weights * component for component in gradient(spectrum))
        divergence = sum(each - np.roll(each, -1, axis) for axis, each in enumerate(weighted))
        power += np.abs(fft.fftn(divergence, norm="ortho", workers=thread_count())) ** 2
    gain = sum(np.abs(difference) ** 2 for difference in differences)
    return np.sqrt(power / np.maximum(gain, np.float32(0.1)))


def _outliers(errors: np.ndarray, known: np.ndarray) -> list[tuple[int, ...]]:
    """Return the places of the errors that stand out from all, from their neighbours, and from the opposite frequency.

    A real object has the same strength at opposite frequencies. So the zero frequency is never an outlier.
    """
    near, far = SPIKES.neighbours_between
    if known.sum() < 2 * far:
        return []
    offsets = np.indices((2 * far + 1,) * errors.ndim).reshape(errors.ndim, -1) - far
    offsets, shape = offsets[:, np.argsort(np.abs(offsets).max(0), kind="stable")], np.array(errors.shape)[:, None]
    distances, found = np.abs(offsets).max(0), []
    suspects = np.argwhere(known & (errors > outlier_limit(errors[known])))
    for place in suspects[np.argsort(-errors[tuple(suspects.T)])[:64]]:
        around, opposite = (tuple((sign * place[:, None] + offsets) % shape) for sign in (1, -1))
        error, others = errors[tuple(place)], errors[around]
        rival = max(np.quantile(others[distances >= near], 1 - 1 / far**errors.ndim), errors[opposite][0])
        if error == others[distances < near].max() and error > SPIKES.min_ratio * rival > 0:
            found.append(tuple(place.tolist()))
    return found
