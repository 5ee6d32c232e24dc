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
from .arrays import Array, filled, is_numpy, namespace, portable
from .jit import lean_kernel
from .parallel import in_parallel
from .transforms import workers_for

_FEWEST_LINES = 32


def fast_length(least: int) -> int:
    """Return the first length from `least` on with no prime factor above 7 that, unless it is tiny, 4 divides."""
    step = 4 if least > 16 else 1
    return next(length for length in count(-(-least // step) * step, step) if stockham.has_plan(length))


@dataclass(frozen=True)
class Fourier:
    """Spectra are laid out as SciPy's. On the CPU, real images of fast lengths take our own transform.

    That puts its result into a `spare` array if it is given one, because fresh memory costs a third as much again.
    """

    shape: tuple[int, ...]
    is_complex: bool = False

    @cached_property
    def has_own_kernels(self) -> bool:
        fills_lanes = math.prod(self.shape[:-1]) >= _FEWEST_LINES and self.shape[-1] >= _FEWEST_LINES
        return not self.is_complex and fills_lanes and all(map(stockham.has_plan, self.shape))

    def forward(self, image: Array, spare: Array | None = None) -> Array:
        return _forward(image, self, spare)

    def inverse(self, spectrum: Array, spare: Array | None = None) -> Array:
        """Return the image of a `spectrum`, which is destroyed."""
        return _inverse(spectrum, self, spare)

    def filter(self, image: Array, gain: Array, *, adjoint: bool = False) -> Array:
        if is_numpy(image) and self.has_own_kernels and gain.dtype == np.complex64:
            spectrum = _own_forward(image, self.shape, first_axis=1)
            stockham.filter_along(spectrum, 0, gain, conjugate=adjoint)
            return _own_inverse(spectrum, self.shape, first_axis=1)
        spectrum = self.forward(image)
        return self.inverse(multiply(spectrum, gain, spectrum, conjugate=adjoint))

    def along_first_axis(self, spectrum: Array, *, inverse: bool = False) -> Array:
        """Return the transform along that axis alone, without any scale. The spectrum may be overwritten."""
        if is_numpy(spectrum) and self.has_own_kernels:
            stockham.transform(spectrum, 0, inverse=inverse)
            return spectrum
        xp = namespace(spectrum)
        return xp.fft.ifft(spectrum, axis=0, norm="forward") if inverse else xp.fft.fft(spectrum, axis=0)

    def frequencies(self) -> list[np.ndarray]:
        """Return the cycles per sample along each axis of a spectrum."""
        return [*map(fft.fftfreq, self.shape[:-1]), (fft.fftfreq if self.is_complex else fft.rfftfreq)(self.shape[-1])]

    def transfer(self, taps: Array) -> Array:
        """Return the gain of convolving with `taps`, whose origin is at ``shape // 2``. Any beyond the grid wrap."""
        spread = filled(self.shape, 0, taps)
        for pieces in product(*map(_wrapped_pieces, taps.shape, self.shape)):
            sources, targets = zip(*pieces, strict=True)
            spread[targets] += taps[sources]
        return self.forward(spread[None])


@portable
def _forward(image: Array, fourier: Fourier, spare: Array | None) -> Array:
    # With a leading axis, PyTorch gives all the others to one plan of cuFFT, and does not transpose between them.
    xp, axes = namespace(image), tuple(range(1, image.ndim))
    if fourier.is_complex:
        return xp.fft.fftn(join_parts(image)[None], axes=axes)[0]
    return xp.fft.rfftn(image, axes=axes)[0]


@_forward.on_cpu
def _(image: Array, fourier: Fourier, spare: Array | None) -> Array:
    if fourier.has_own_kernels:
        return _own_forward(image, fourier.shape, spare)
    if fourier.is_complex:
        return fft.fftn(join_parts(image), workers=workers_for(image), overwrite_x=True)
    return fft.rfftn(image[0], workers=workers_for(image))


@portable
def _inverse(spectrum: Array, fourier: Fourier, spare: Array | None) -> Array:
    xp, axes = namespace(spectrum), tuple(range(1, spectrum.ndim + 1))
    if fourier.is_complex:
        return split_parts(xp.fft.ifftn(spectrum[None], axes=axes)[0])
    return xp.fft.irfftn(spectrum[None], s=fourier.shape, axes=axes)


@_inverse.on_cpu
def _(spectrum: Array, fourier: Fourier, spare: Array | None) -> Array:
    if fourier.has_own_kernels:
        return _own_inverse(np.ascontiguousarray(spectrum, np.complex64), fourier.shape, spare)
    workers = workers_for(spectrum)
    if fourier.is_complex:
        return split_parts(fft.ifftn(spectrum, workers=workers, overwrite_x=True))
    # irfftn would copy the whole spectrum first.
    spectrum = fft.ifftn(spectrum, axes=range(spectrum.ndim - 1), workers=workers, overwrite_x=True)
    return fft.irfft(spectrum, fourier.shape[-1], workers=workers)[None]


def _own_forward(
    image: np.ndarray, shape: tuple[int, ...], spare: np.ndarray | None = None, first_axis: int = 0
) -> np.ndarray:
    assert image.shape[1:] == shape
    spectrum = stockham.real_forward(np.require(image[0], np.float32, ["C", "W"]), spare)
    for axis in reversed(range(first_axis, spectrum.ndim - 1)):
        stockham.transform(spectrum, axis)
    return spectrum


def _own_inverse(
    spectrum: np.ndarray, shape: tuple[int, ...], spare: np.ndarray | None = None, first_axis: int = 0
) -> np.ndarray:
    assert spectrum.shape == (*shape[:-1], shape[-1] // 2 + 1)
    for axis in range(first_axis, spectrum.ndim - 1):
        stockham.transform(spectrum, axis, inverse=True)
    return stockham.real_inverse(spectrum, shape[-1], 1 / math.prod(shape), spare).reshape(1, *shape)


def _wrapped_pieces(size: int, length: int) -> list[tuple[slice, slice]]:
    """Return the runs of so many centred taps that do not wrap around a grid of this `length`, and where each falls."""
    cuts = sorted({0, size, *range(size // 2 % length, size, length)})
    return [
        (slice(first, last), slice(place := (first - size // 2) % length, place + last - first))
        for first, last in pairwise(cuts)
    ]


def split_parts(image: Array) -> Array:
    return namespace(image).stack([image.real, image.imag])


@portable
def join_parts(parts: Array) -> Array:
    return parts[0] + 1j * parts[1]


@join_parts.on_cpu
def _(parts: Array) -> Array:
    image = np.empty(parts.shape[1:], np.complex64)
    image.real, image.imag = parts
    return image


@portable
def multiply(spectrum: Array, gain: Array, out: Array, *, conjugate: bool = False) -> Array:
    """Set `out` to `spectrum` × `gain`, or × its conjugate."""
    return namespace(spectrum).multiply(spectrum, gain.conj() if conjugate else gain, out=out)


@multiply.on_cpu
def _(spectrum: Array, gain: Array, out: Array, *, conjugate: bool = False) -> Array:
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
