"""Fourier transforms for solvers, which work in place wherever they can.

Images have a first axis of parts: one for a real image, or two for the real and imaginary parts of a complex one.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import count, pairwise, product

import numpy as np
from scipy import fft

from . import stockham
from .jit import lean_kernel
from .parallel import in_parallel
from .transforms import workers_for

_FEWEST_LINES = 32


def fast_length(least: int) -> int:
    """The first length from `least` on that has no prime factor above 7, and is a multiple of 4 unless it is tiny."""
    step = 4 if least > 16 else 1
    return next(length for length in count(-(-least // step) * step, step) if stockham.has_plan(length))


@dataclass(frozen=True)
class Fourier:
    """Spectra are laid out as SciPy's. Real images of fast lengths take our own transform, and all else SciPy's."""

    shape: tuple[int, ...]
    is_complex: bool = False

    @cached_property
    def _is_own(self) -> bool:
        fills_lanes = math.prod(self.shape[:-1]) >= _FEWEST_LINES and self.shape[-1] >= _FEWEST_LINES
        return not self.is_complex and fills_lanes and all(map(stockham.has_plan, self.shape))

    def forward(self, image: np.ndarray) -> np.ndarray:
        if self._is_own:
            return self._forward_from(0, image)
        if self.is_complex:
            return fft.fftn(join_parts(image), workers=workers_for(image), overwrite_x=True)
        return fft.rfftn(image[0], workers=workers_for(image))

    def inverse(self, spectrum: np.ndarray) -> np.ndarray:
        """The image of `spectrum`, which is destroyed."""
        if self._is_own:
            return self._inverse_from(0, np.ascontiguousarray(spectrum, np.complex64))
        workers = workers_for(spectrum)
        if self.is_complex:
            return split_parts(fft.ifftn(spectrum, workers=workers, overwrite_x=True))
        # irfftn would copy the whole spectrum first.
        spectrum = fft.ifftn(spectrum, axes=range(spectrum.ndim - 1), workers=workers, overwrite_x=True)
        return fft.irfft(spectrum, self.shape[-1], workers=workers)[None]

    def filter(self, image: np.ndarray, gain: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        if self._is_own and gain.dtype == np.complex64:
            spectrum = self._forward_from(1, image)
            stockham.filter_along(spectrum, 0, gain, conjugate=adjoint)
            return self._inverse_from(1, spectrum)
        spectrum = self.forward(image)
        return self.inverse(multiply(spectrum, gain, spectrum, conjugate=adjoint))

    def _forward_from(self, first_axis: int, image: np.ndarray) -> np.ndarray:
        assert image.shape[1:] == self.shape
        spectrum = stockham.real_forward(np.require(image[0], np.float32, ["C", "W"]))
        for axis in reversed(range(first_axis, spectrum.ndim - 1)):
            stockham.transform(spectrum, axis)
        return spectrum

    def _inverse_from(self, first_axis: int, spectrum: np.ndarray) -> np.ndarray:
        assert spectrum.shape == (*self.shape[:-1], self.shape[-1] // 2 + 1)
        for axis in range(first_axis, spectrum.ndim - 1):
            stockham.transform(spectrum, axis, inverse=True)
        return stockham.real_inverse(spectrum, self.shape[-1], 1 / math.prod(self.shape))[None]

    def frequencies(self) -> list[np.ndarray]:
        """Cycles per sample along each axis of a spectrum."""
        return [*map(fft.fftfreq, self.shape[:-1]), (fft.fftfreq if self.is_complex else fft.rfftfreq)(self.shape[-1])]

    def transfer(self, taps: np.ndarray) -> np.ndarray:
        """The gain of convolving with `taps`, whose origin is at ``shape // 2``. Taps beyond the grid wrap around."""
        spread = np.zeros(self.shape, np.float32)
        for pieces in product(*map(_wrapped_pieces, taps.shape, self.shape)):
            sources, targets = zip(*pieces, strict=True)
            spread[targets] += taps[sources]
        return self.forward(spread[None])


def _wrapped_pieces(size: int, length: int) -> list[tuple[slice, slice]]:
    """The runs of so many centred taps that do not wrap around a grid of this `length`, and where each falls."""
    cuts = sorted({0, size, *range(size // 2 % length, size, length)})
    return [
        (slice(first, last), slice(place := (first - size // 2) % length, place + last - first))
        for first, last in pairwise(cuts)
    ]


def split_parts(image: np.ndarray) -> np.ndarray:
    return np.stack([image.real, image.imag])


def join_parts(parts: np.ndarray) -> np.ndarray:
    image = np.empty(parts.shape[1:], np.complex64)
    image.real, image.imag = parts
    return image


def multiply(spectrum: np.ndarray, gain: np.ndarray, out: np.ndarray, *, conjugate: bool = False) -> np.ndarray:
    """`out` ← `spectrum` × `gain`, or × its conjugate, on all cores."""
    if gain.dtype.kind != "c":
        return np.multiply(spectrum, gain, out=out)
    flat = (array.reshape(-1).view(np.float32) for array in (spectrum, gain, out))
    in_parallel(_multiply, spectrum.size, *flat, np.float32(-1 if conjugate else 1), spectrum is out)
    return out


@lean_kernel
def _multiply(
    start: int, stop: int, left: np.ndarray, right: np.ndarray, out: np.ndarray, sign: np.float32, in_place: bool
) -> None:
    left, right, out = left[2 * start : 2 * stop], right[2 * start : 2 * stop], out[2 * start : 2 * stop]
    # The compiler vectorises only if it can see that two arrays are either apart or one and the same.
    if in_place:
        for i in range(stop - start):
            a, b, c, d = out[2 * i], out[2 * i + 1], right[2 * i], sign * right[2 * i + 1]
            out[2 * i], out[2 * i + 1] = a * c - b * d, a * d + b * c
    else:
        for i in range(stop - start):
            a, b, c, d = left[2 * i], left[2 * i + 1], right[2 * i], sign * right[2 * i + 1]
            out[2 * i], out[2 * i + 1] = a * c - b * d, a * d + b * c
