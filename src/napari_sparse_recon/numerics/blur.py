"""Convolution on a periodic grid, for a kernel that may be deeper than the grid has room for.

The cone of a widefield PSF reaches through the whole stack, and would wrap around along z. But far from the focus it is
smooth, so only the lowest lateral frequencies wrap. Each of those is a column of the spectrum, and gets a matrix along
z that does not wrap in place of its gains.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import fft

from .fourier import Fourier, multiply
from .jit import lean_kernel
from .parallel import checkpoint, in_parallel, map_parallel
from .separable import Box, Separable

COLUMN_MEMORY = 0.75
"""The matrices take the memory of this many images."""
_BATCH = 2**18
"""Entries of matrices that are worked on at once in double precision."""


@dataclass(frozen=True, eq=False)
class Columns:
    """A matrix for each of some columns of a volume's spectrum."""

    places: np.ndarray
    """Their flat indices in a plane."""
    matrices: np.ndarray

    def take(self, spectrum: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(spectrum.reshape(len(spectrum), -1)[:, self.places].T)

    def put_product(self, taken: np.ndarray, spectrum: np.ndarray, *, adjoint: bool = False) -> None:
        product = np.zeros_like(taken)
        arrays = (array.view(np.float32) for array in (self.matrices, taken, product))
        in_parallel(_products, len(taken), *arrays, adjoint)
        spectrum.reshape(len(spectrum), -1)[:, self.places] = product.T

    def normal_inverse(self, scale: float, diagonal: np.ndarray) -> Self:
        """Of scale·MᴴM + `diagonal`, which is given for the whole spectrum."""
        added, inverses, depth = self.take(diagonal), np.empty_like(self.matrices), self.matrices.shape[1]

        def invert(batch: slice) -> None:
            matrices = self.matrices[batch].astype(complex)
            normal = scale * matrices.conj().swapaxes(1, 2) @ matrices
            # Single precision cannot apply the inverse of anything more nearly singular.
            normal[:, range(depth), range(depth)] += np.maximum(added[batch], 1e-7 * scale)
            inverses[batch] = np.linalg.inv(normal)

        map_parallel(invert, _batches(self.matrices))
        return type(self)(self.places, inverses)


@dataclass(frozen=True, eq=False)
class Blur:
    fourier: Fourier
    gains: np.ndarray | Callable[[], np.ndarray]
    """The `transfer`, or what makes it, since a separable blur may never need it."""
    columns: Columns | None = None
    separable: Separable | None = None
    """A faster way to apply it to an image."""

    @classmethod
    def of(cls, fourier: Fourier, taps: np.ndarray) -> Self:
        return cls(fourier, partial(fourier.transfer, taps), separable=Separable.of(taps, fourier.shape[-1]))

    @classmethod
    def deep(cls, fourier: Fourier, taps: np.ndarray, seen: range) -> Self:
        """With the origin of the `taps` in their middle. The result holds only for the planes that are `seen`."""
        depth, middle, plane = fourier.shape[0], len(taps) // 2, Fourier(fourier.shape[1:])
        radius = np.hypot(*np.ix_(*plane.frequencies())).ravel()
        count = max(1, int(COLUMN_MEMORY * radius.size / depth))
        # Whole rings, so that a frequency and its opposite are treated alike.
        places = np.flatnonzero(radius <= np.partition(radius, count - 1)[count - 1] + 1e-9)
        near = np.zeros((depth, *map(len, plane.frequencies())), np.complex64)
        lines = np.zeros((len(places), 2 * depth - 1), np.complex64)
        for offset in range(max(-middle, 1 - depth), min(len(taps) - middle, depth)):
            checkpoint()
            gains = plane.transfer(taps[middle + offset])
            lines[:, offset] = gains.ravel()[places]
            if -depth <= 2 * offset < depth:
                near[offset] = gains
        offsets, matrices = np.subtract.outer(range(depth), range(depth)), np.empty((len(places), depth, depth), "c8")
        is_seen = np.isin(range(depth), seen)[:, None]
        for batch in _batches(matrices):
            checkpoint()
            matrices[batch] = fft.ifft(fft.fft(lines[batch][:, offsets] * is_seen, axis=1), axis=2)
        return cls(fourier, fft.fft(near, axis=0, overwrite_x=True), Columns(places, matrices))

    @cached_property
    def transfer(self) -> np.ndarray:
        return self.gains() if callable(self.gains) else self.gains

    def coarser(self, factor: int) -> Self:
        """For a volume that is binned along its last two axes, whose sides this `factor` divides."""
        depth, height, width = self.fourier.shape
        fourier = Fourier((depth, height // factor, width // factor))
        rows, half = np.rint(fourier.frequencies()[1] * fourier.shape[1]).astype(int), fourier.shape[2] // 2 + 1
        columns = self.columns
        if columns:
            row, column = np.divmod(columns.places, self.transfer.shape[2])
            row = (row + height // 2) % height - height // 2
            kept = (2 * np.abs(row) < fourier.shape[1]) & (2 * column < fourier.shape[2])
            places = row % fourier.shape[1] * half + column
            columns = Columns(places[kept], columns.matrices if kept.all() else columns.matrices[kept])
        return type(self)(fourier, np.ascontiguousarray(self.transfer[:, rows, :half]), columns)

    def multiply(self, spectrum: np.ndarray, out: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        taken = self.columns.take(spectrum) if self.columns else None
        multiply(spectrum, self.transfer, out, conjugate=adjoint)
        if self.columns and taken is not None:
            self.columns.put_product(taken, out, adjoint=adjoint)
        return out

    def __call__(
        self, image: np.ndarray, *, adjoint: bool = False, box: Box = (), out: np.ndarray | None = None
    ) -> np.ndarray:
        """If only a `box` of the result is wanted, the rest may be anything. For `out`, see `spare`."""
        if self.separable:
            return self.separable(image, adjoint=adjoint, box=box, out=out)
        if not self.columns:
            return self.fourier.filter(image, self.transfer, adjoint=adjoint)
        spectrum = self.fourier.forward(image)
        return self.fourier.inverse(self.multiply(spectrum, spectrum, adjoint=adjoint))

    def spare(self) -> np.ndarray | None:
        """An array for one result after another, if it can use one: fresh memory slows a direct blur by a third."""
        return np.zeros((1, *self.fourier.shape), np.float32) if self.separable else None

    def predict(self, scene: np.ndarray, added: np.ndarray | None) -> np.ndarray:
        """The blurred `scene`, without its axis of parts, plus an image or a constant for each plane.

        It goes through the spectrum, as the iterations do, so that a direct blur is not compiled for a few calls.
        """
        spectrum = self.fourier.forward(scene)
        blurred = self.fourier.inverse(self.multiply(spectrum, spectrum))[0]
        if added is not None:
            blurred.reshape(len(blurred), -1)[...] += added.reshape(len(blurred), -1)
        return blurred

    def plane_gains(self) -> np.ndarray:
        """What each plane shows of a scene that is 1 everywhere on the grid."""
        if not self.columns:
            return np.full(self.fourier.shape[0], self.transfer.flat[0].real)
        return fft.ifft(self.columns.matrices[0, :, 0], norm="forward").real


def _batches(matrices: np.ndarray) -> list[slice]:
    size = max(1, _BATCH // matrices[0].size)
    return [slice(start, start + size) for start in range(0, len(matrices), size)]


@lean_kernel
def _products(start: int, stop: int, matrices: np.ndarray, vectors: np.ndarray, out: np.ndarray, adjoint: bool) -> None:
    """Of complex arrays, seen as real ones."""
    for column in range(start, stop):
        vector, result = vectors[column], out[column]
        for i in range(matrices.shape[1]):
            row, real, imag = matrices[column, i], np.float32(0), np.float32(0)
            if adjoint:
                real, imag = vector[2 * i], vector[2 * i + 1]
                for j in range(matrices.shape[1]):
                    result[2 * j] += row[2 * j] * real + row[2 * j + 1] * imag
                    result[2 * j + 1] += row[2 * j] * imag - row[2 * j + 1] * real
            else:
                for j in range(matrices.shape[1]):
                    real += row[2 * j] * vector[2 * j] - row[2 * j + 1] * vector[2 * j + 1]
                    imag += row[2 * j] * vector[2 * j + 1] + row[2 * j + 1] * vector[2 * j]
                result[2 * i], result[2 * i + 1] = real, imag
