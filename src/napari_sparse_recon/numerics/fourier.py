"""Fourier transforms for solvers, which work in place wherever they can.

Images have a first axis of parts: one for a real image, or two for the real and imaginary parts of a complex one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from .jit import kernel
from .parallel import in_parallel
from .transforms import workers_for


@dataclass(frozen=True)
class Fourier:
    shape: tuple[int, ...]
    is_complex: bool = False

    def forward(self, image: np.ndarray) -> np.ndarray:
        if self.is_complex:
            return fft.fftn(join_parts(image), workers=workers_for(image), overwrite_x=True)
        return fft.rfftn(image[0], workers=workers_for(image))

    def inverse(self, spectrum: np.ndarray) -> np.ndarray:
        """The image of `spectrum`, which is destroyed."""
        workers = workers_for(spectrum)
        if self.is_complex:
            return split_parts(fft.ifftn(spectrum, workers=workers, overwrite_x=True))
        # irfftn would copy the whole spectrum first.
        spectrum = fft.ifftn(spectrum, axes=range(spectrum.ndim - 1), workers=workers, overwrite_x=True)
        return fft.irfft(spectrum, self.shape[-1], workers=workers)[None]

    def filter(self, image: np.ndarray, gain: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        spectrum = self.forward(image)
        return self.inverse(multiply(spectrum, gain, spectrum, conjugate=adjoint))

    def frequencies(self) -> list[np.ndarray]:
        """Cycles per sample along each axis of a spectrum."""
        return [*map(fft.fftfreq, self.shape[:-1]), (fft.fftfreq if self.is_complex else fft.rfftfreq)(self.shape[-1])]

    def transfer(self, taps: np.ndarray) -> np.ndarray:
        """The gain of convolving with `taps`, whose origin is at ``shape // 2``. Taps beyond the grid wrap around."""
        spread = np.zeros(self.shape, np.float32)
        places = [(np.arange(size) - size // 2) % length for size, length in zip(taps.shape, self.shape, strict=True)]
        np.add.at(spread, np.ix_(*places), taps)
        return self.forward(spread[None])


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


@kernel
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
