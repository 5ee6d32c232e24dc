"""Statistics over rings of lateral frequency: the power of an image and of a PSF, and Fourier ring correlation (FRC).

The ratio of the two powers is the specimen's, which serves to check and to fit a PSF. FRC measures the resolution.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from scipy import fft, ndimage

from ...numerics.holes import fill_holes
from ...numerics.parallel import checkpoint
from ...numerics.transforms import Basis
from . import messages
from .camera import Camera, noise_variance

_FIRST_RING = 3
"""Nearer to frequency 0, the window mixes the rings too much."""
_FRC_THRESHOLD = 1 / 7
"""The resolution is where the correlation falls below this. From Nieuwenhuizen and others, Nat. Methods 10 (2013)."""
_FRC_RINGS = 32
"""More rings place the crossing more finely, and each is noisier."""


@dataclass(frozen=True)
class RingSpectrumEstimation:
    """These decide how an image's power is measured, and when it contradicts the PSF. All are empirical."""

    square_sides_px: tuple[int, ...] = (32, 64, 128, 256)
    """Squares of one of these sides are transformed. Larger ones give finer rings, but fewer squares to average."""
    min_side_px: int = 64
    """The square is at least so wide, if that fits in the image."""
    min_side_psf_widths: int = 14
    """It also spans so many widths of the PSF, if that fits, so that enough rings lie within the passband."""
    max_missing_fraction: float = 0.002
    """A square with more NaN is left out. Higher keeps more squares, whose filled holes distort the power."""
    min_relative_variance: float = 1e-3
    """The noise of a dark square counts as at least this, over that at the mean brightness."""
    min_power_over_noise: float = 4.0
    """A ring must hold so much to contradict the PSF. Lower warns on fainter images, and on noise."""
    max_specimen_power_rise: float = 30.0
    """No specimen's power rises by this factor towards fine detail in all directions. Lower catches smaller errors of
    the PSF, and warns falsely of fine patterns."""
    max_specimen_power_fall: float = 64.0
    """No specimen's power falls by this factor in the octave before it is lost in the noise. Sharp edges give 8, and
    solid spheres 16. Lower catches dimmer and less blurred images, and warns falsely of smooth specimens."""


RING_SPECTRUM = RingSpectrumEstimation()


@dataclass(frozen=True, eq=False)
class ImageRingSpectrum:
    """It holds an image's power spectrum, averaged over overlapping squares of one `side` and over rings."""

    side: int
    power: np.ndarray
    """Its axes are (frequencies along z, rings), and that of the noise is about 1."""
    count: np.ndarray
    """Each ring holds so many independent values, for one frequency along z."""

    @classmethod
    def measure(cls, image: np.ndarray, snr: float | None, width: float, *, through_z: bool) -> Self | None:
        """Measure an `image` in noise units, for a PSF of this `width`. Return None if it has no whole square.

        Unless it is transformed `through_z`, its planes are pooled, and each ring has its median over the directions,
        which the peaks of a pattern do not move.
        """
        stack = image.reshape(-1, *image.shape[-2:])
        fitting = [side for side in RING_SPECTRUM.square_sides_px if side <= min(stack.shape[1:])]
        if not fitting:
            return None
        side = next(
            (
                side
                for side in fitting
                if side >= max(RING_SPECTRUM.min_side_px, RING_SPECTRUM.min_side_psf_widths * width)
            ),
            fitting[-1],
        )
        starts = (np.linspace(0, size - side, max(1, 2 * size // side - 1)).astype(int) for size in stack.shape[1:])
        squares = [stack[:, top : top + side, left : left + side] for top, left in product(*starts)]
        squares = [square for square in squares if np.isnan(square).mean() <= RING_SPECTRUM.max_missing_fraction]
        squares = squares[:: math.ceil(len(squares) * len(stack) * side**2 / 2**21) or 1]
        if not squares:
            return None
        window = np.outer(taper(side), taper(side)) * (taper(len(stack))[:, None, None] if through_z else 1)
        window = (window / np.sqrt(np.mean(window**2))).astype(np.float32)
        total, noise = np.zeros((len(stack), side, side // 2 + 1)), 0.0
        for square in map(fill_holes, squares):
            checkpoint()
            flat = (square - square.mean((1, 2), keepdims=True)) * window
            total += np.abs(fft.rfftn(flat, axes=(0, 1, 2) if through_z else (1, 2), norm="ortho")) ** 2
            noise += float(noise_variance(float(np.mean(square * window**2)), snr, RING_SPECTRUM.min_relative_variance))
        power = (_by_ring(total, side) if through_z else _median_by_ring(total.mean(0), side)) / noise
        return cls(side, power, np.arange(_FIRST_RING, side // 2) * len(squares) / 2)

    @property
    def frequencies(self) -> np.ndarray:
        """Return the rings' frequencies, in cycles per pixel."""
        return np.arange(_FIRST_RING, self.side // 2) / self.side

    def passed(self, psf: np.ndarray, depth: int = 0) -> np.ndarray:
        """Return the power that a PSF passes at `depth` frequencies along z, or with 0 the sum over its planes."""
        planes = psf.reshape(-1, *psf.shape[-2:])
        for axis in (1, 2):
            extra = max(planes.shape[axis] - self.side + 1, 0) // 2
            planes = planes.take(range(extra, planes.shape[axis] - extra), axis) if extra else planes
        gains = fft.rfft2(planes, (self.side, self.side))
        power = np.abs(fft.fft(gains, depth, 0)) ** 2 if depth else (np.abs(gains) ** 2).sum(0, keepdims=True)
        return _by_ring(power, self.side)


def taper(size: int) -> np.ndarray:
    """Return a Hann window."""
    return np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2


def exceeds_passband(rings: ImageRingSpectrum, psf: np.ndarray) -> bool:
    """Tell whether these pooled `rings` hold finer detail than any specimen could give through this PSF."""
    power, passed = rings.power[0], rings.passed(psf)[0]
    # The window spreads each ring into its neighbours.
    passed = ndimage.maximum_filter1d(passed, 3)
    power = ndimage.minimum_filter1d(power, 3)
    specimen = power / (passed + 1e-12 * passed.max())
    coarser = np.maximum.accumulate(specimen)
    return any(
        power[ring] > RING_SPECTRUM.min_power_over_noise
        and specimen[ring] > RING_SPECTRUM.max_specimen_power_rise * coarser[ring // 3]
        for ring in range(len(power))
    )


def ends_within_passband(rings: ImageRingSpectrum, psf: np.ndarray) -> bool:
    """Tell whether the detail in these pooled `rings` ends abruptly, at a passband's edge that this PSF lacks."""
    power, frequencies = rings.power[0], rings.frequencies
    lost = np.flatnonzero(power < 2)  # the specimen has no more power than the noise
    if not lost.size:
        return False
    specimen = np.log(np.maximum(power, 2) / (rings.passed(psf)[0] + 1e-12))
    octave_below = np.interp(frequencies[lost[0]] / 2, frequencies, specimen)
    return bool(octave_below - specimen[lost[0]] > math.log(RING_SPECTRUM.max_specimen_power_fall))


def _ring_numbers(shape: Sequence[int], rings_per_cycle: int) -> np.ndarray:
    """Return the ring to which each frequency of a real plane of this `shape` belongs."""
    return np.rint(rings_per_cycle * np.hypot(*Basis(tuple(shape), periodic=True).frequencies())).astype(int)


def _ring_means(spectra: np.ndarray, rings: np.ndarray) -> np.ndarray:
    """Return the mean in each of these `rings`, for each plane of some `spectra`."""
    sums = [np.bincount(rings.ravel(), plane) for plane in spectra.reshape(-1, rings.size)]
    return np.array(sums) / np.bincount(rings.ravel()).clip(1)


def _median_by_ring(power: np.ndarray, side: int) -> np.ndarray:
    return np.array([ndimage.median(power, _ring_numbers((side, side), side), np.arange(_FIRST_RING, side // 2))])


def _by_ring(power: np.ndarray, side: int) -> np.ndarray:
    """Return the mean `power` of each square plane in those rings that count."""
    return _ring_means(power, _ring_numbers((side, side), side))[:, _FIRST_RING : side // 2]


def describe_resolution(
    image: np.ndarray, camera: Camera, solve: Callable[[np.ndarray], np.ndarray], pixel_size: float | None
) -> str:
    """Return a note of the lateral resolution before and after deconvolution, by FRC of two halves.

    Adding some noise to the image and subtracting the same gives two images whose noises are independent, as if each
    had half the light. They are deconvolved apart, so noise that is sharpened does not correlate. So `solve` must
    deconvolve an image with twice the noise's variance.
    """
    if min(image.shape[-2:]) < 32:
        return "too small to measure the resolution"
    halves = _halves(fill_holes(image), camera)
    before, after = (_finest_period(*pair) for pair in (halves, [solve(half.copy()) for half in halves]))
    step, unit = (pixel_size, "µm") if pixel_size else (1, "px")
    # White noise as harmful as correlated noise is stronger at fine scales, so the halves then correlate too little.
    limit = ", the limit of these pixels" if after <= 2 else ", or finer" if camera.correlation else ""
    return messages.RESOLUTION(before=before * step, after=after * step, unit=unit, limit=limit)


def _halves(image: np.ndarray, camera: Camera) -> list[np.ndarray]:
    """Return the image plus and minus noise as strong as its own."""
    # Each pixel's own value estimates its variance without bias.
    variance = noise_variance(camera.scaled(image), camera.snr, 0)
    noise = np.random.default_rng(0).standard_normal(image.shape, np.float32) * np.sqrt(variance) * camera.level
    return [image + noise, image - noise]


def _finest_period(first: np.ndarray, second: np.ndarray) -> float:
    """Return the period in pixels at which the ring correlation of two images falls below the threshold."""
    height, width = first.shape[-2:]
    window = np.outer(*(np.minimum(4 * taper(size), 1) for size in (height, width)))
    a, b = (fft.rfft2((half - half.mean((-2, -1), keepdims=True)) * window) for half in (first, second))
    rings = _ring_numbers((height, width), 2 * _FRC_RINGS)
    cross, own, other = (
        _ring_means((u * v.conj()).real, rings).sum(0)[1 : _FRC_RINGS + 1] for u, v in ((a, b), (a, a), (b, b))
    )
    correlation = ndimage.uniform_filter1d(cross / np.sqrt(own * other + 1e-30), 3, mode="nearest")
    below = np.flatnonzero(correlation < _FRC_THRESHOLD)
    if not below.size:
        return 2.0
    inner = correlation[below[0] - 1] if below[0] else 1.0
    return float(2 * _FRC_RINGS / (below[0] + (inner - _FRC_THRESHOLD) / (inner - correlation[below[0]])))
