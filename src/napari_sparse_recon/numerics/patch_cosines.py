"""A few cosine terms of every overlapping patch of a plane, and the plane that such terms describe."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from .jit import kernel
from .parallel import in_parallel


def cosines(size: int) -> np.ndarray:
    """Return the orthonormal cosine transform as a matrix, with one frequency in each row."""
    return np.asarray(fft.dct(np.eye(size), axis=0, norm="ortho"), np.float32)


@dataclass(frozen=True, eq=False)
class PatchCosines:
    """Patches are centred on every `stride`-th pixel, and the plane's edges mirror."""

    patch: tuple[int, int]
    stride: tuple[int, int]
    terms: np.ndarray
    """Flat indices into a patch's two-dimensional transform."""

    def analyse(self, image: np.ndarray) -> np.ndarray:
        """Return the coefficients, with the shape (rows of patches, columns of patches, terms)."""
        padded = np.pad(image, [(size // 2, size - size // 2 - 1) for size in self.patch], "symmetric")
        out = np.empty((*image[:: self.stride[0], :: self.stride[1]].shape, len(self.terms)), np.float32)
        in_parallel(_analyse, len(out), np.ascontiguousarray(padded), *self._factors(), *self.stride, out)
        return out

    def synthesise(self, coefficients: np.ndarray, weights: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return the average of the patches, by their `weights` and by a sine window that hides their edges."""
        down, across = (
            np.sin(np.pi * (np.arange(size, dtype=np.float32)[:, None] + 0.5) / size) for size in self.patch
        )
        padded = [length + size - 1 for length, size in zip(shape, self.patch, strict=True)]

        def total(terms: np.ndarray, *factors: np.ndarray) -> np.ndarray:
            summed = np.sum(
                in_parallel(_synthesise, len(terms), terms, *factors, *self.stride, *padded, evenly=True), axis=0
            )
            return summed[self.patch[0] // 2 :, self.patch[1] // 2 :][: shape[0], : shape[1]]

        weights, factors = np.ascontiguousarray(weights[..., None], np.float32), self._factors()
        return total(coefficients * weights, factors[0] * down, factors[1] * across) / total(weights, down, across)

    def _factors(self) -> list[np.ndarray]:
        """Return each term's cosine down and across a patch, in columns."""
        frequencies = np.unravel_index(self.terms, self.patch)
        return [np.ascontiguousarray(cosines(size)[f].T) for size, f in zip(self.patch, frequencies, strict=True)]


@kernel
def _analyse(
    start: int, stop: int, image: np.ndarray, down: np.ndarray, across: np.ndarray, dy: int, dx: int, out: np.ndarray
) -> None:
    count = down.shape[1]
    columns = np.empty((image.shape[1], count), np.float32)
    for i in range(start, stop):
        for x in range(image.shape[1]):
            column = columns[x]
            column[:] = 0
            for y in range(len(down)):
                value, factor = image[i * dy + y, x], down[y]
                for term in range(count):
                    column[term] += value * factor[term]
        for j in range(out.shape[1]):
            patch = out[i, j]
            patch[:] = 0
            for x in range(len(across)):
                column, factor = columns[j * dx + x], across[x]
                for term in range(count):
                    patch[term] += column[term] * factor[term]


@kernel
def _synthesise(
    start: int,
    stop: int,
    coefficients: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    dy: int,
    dx: int,
    height: int,
    width: int,
) -> np.ndarray:
    count = down.shape[1]
    out, columns = np.zeros((height, width), np.float32), np.empty((width, count), np.float32)
    for i in range(start, stop):
        columns[:] = 0
        for j in range(coefficients.shape[1]):
            patch = coefficients[i, j]
            for x in range(len(across)):
                column, factor = columns[j * dx + x], across[x]
                for term in range(count):
                    column[term] += patch[term] * factor[term]
        for x in range(width):
            column = columns[x]
            for y in range(len(down)):
                value, factor = np.float32(0), down[y]
                for term in range(count):
                    value += column[term] * factor[term]
                out[i * dy + y, x] += value
    return out
