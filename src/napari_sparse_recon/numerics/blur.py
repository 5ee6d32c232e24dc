"""Convolution on a periodic grid, for a kernel that may be deeper than the grid has room for.

The cone of a widefield PSF reaches through the whole stack, and would wrap around along z. But far from the focus it is
smooth, so only the lowest lateral frequencies wrap. Each of those is a column of the spectrum, and gets a matrix along
z that does not wrap in place of its gains.
"""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import fft

from .arrays import (
    Array,
    Constant,
    affine,
    batch_size,
    beside,
    has_double_precision,
    is_numpy,
    map_beside,
    namespace,
    pointwise,
    portable,
    take,
    to_numpy,
)
from .fourier import Fourier, multiply
from .jit import lean_kernel
from .parallel import Scratch, in_parallel
from .separable import Box, Separable
from .transforms import fft_along

COLUMN_MEMORY = 0.75
"""The matrices take the memory of this many images."""
_BATCH = 2**18
"""Entries of matrices that are worked on at once in double precision."""
_inverting = threading.Lock()
"""PyTorch loads its GPU solvers on first use, which fails if two threads ask at once."""


@dataclass(frozen=True, eq=False)
class Columns:
    """A matrix for each of some columns of a volume's spectrum."""

    places: Constant
    """Their rows and their columns in a plane."""
    matrices: Array

    def take(self, spectrum: Array) -> Array:
        return _take_columns(spectrum, self.places.beside(spectrum))

    def put_product(self, taken: Array, spectrum: Array, *, adjoint: bool = False) -> None:
        _put_products(spectrum, self.places.beside(spectrum), self.matrices, taken, adjoint)

    def normal_inverse(self, scale: float, diagonal: Array) -> Self:
        """Return the inverses of scale·MᴴM + `diagonal`, which is given for the whole spectrum."""
        # Single precision cannot apply the inverse of anything more nearly singular.
        added = self.take(diagonal).clip(1e-7 * scale, None)
        inverses = namespace(added).empty_like(self.matrices)

        def invert(batch: slice) -> None:
            if has_double_precision(added):
                inverses[batch] = _normal_inverses(self.matrices[batch], scale, added[batch])
            else:
                found = _normal_inverses(to_numpy(self.matrices[batch]), scale, to_numpy(added[batch]))
                inverses[batch] = beside(found, added)

        map_beside(added, invert, _batches(self.matrices))
        return type(self)(self.places, inverses)


@dataclass(frozen=True, eq=False)
class Blur:
    """It acts on arrays on the device of the taps that it was made from."""

    fourier: Fourier
    gains: Array | Callable[[], Array]
    """The `transfer`, or what makes it, since a separable blur may never need it."""
    columns: Columns | None = None
    separable: Separable | None = None
    """A faster way to apply it to a NumPy array."""

    @classmethod
    def of(cls, fourier: Fourier, taps: Array) -> Self:
        separable = Separable.of(taps, fourier.shape[-1]) if is_numpy(taps) else None
        return cls(fourier, partial(fourier.transfer, taps), separable=separable)

    @classmethod
    def deep(cls, fourier: Fourier, taps: Array, seen: range) -> Self:
        """Return the blur by a deep kernel, centred in its `taps`. It holds only for the planes that are `seen`."""
        xp, depth, middle, plane = namespace(taps), fourier.shape[0], len(taps) // 2, Fourier(fourier.shape[1:])
        radius = np.hypot(*np.ix_(*plane.frequencies()))
        count = max(1, int(COLUMN_MEMORY * radius.size / depth))
        # Whole rings, so that a frequency and its opposite are treated alike.
        places = Constant(np.array(np.nonzero(radius <= np.partition(radius, count - 1, None)[count - 1] + 1e-9)))
        count, complex_array = places.array.shape[1], partial(xp.zeros, dtype=xp.complex64, device=taps.device)
        near, lines = complex_array((depth, *radius.shape)), complex_array((count, 2 * depth - 1))

        def add_plane(offset: int) -> None:
            gains = plane.transfer(taps[middle + offset])
            lines[:, offset] = gains[*places.beside(taps)]
            if -depth <= 2 * offset < depth:
                near[offset] = gains

        map_beside(taps, add_plane, range(max(-middle, 1 - depth), min(len(taps) - middle, depth)))
        offsets, matrices = (
            beside(np.subtract.outer(range(depth), range(depth)), taps),
            complex_array((count, depth, depth)),
        )
        is_seen = beside(np.isin(range(depth), seen)[:, None], taps)

        def add_matrices(batch: slice) -> None:
            matrices[batch] = fft_along(fft_along(lines[batch][:, offsets] * is_seen, 1), 2, inverse=True)

        map_beside(taps, add_matrices, _batches(matrices))
        return cls(fourier, fft_along(near, 0), Columns(places, matrices))

    @cached_property
    def transfer(self) -> Array:
        return self.gains() if callable(self.gains) else self.gains

    def coarser(self, factor: int) -> Self:
        """Return the blur for a volume that is binned along its last two axes, whose sides this `factor` divides."""
        depth, height, width = self.fourier.shape
        fourier = Fourier((depth, height // factor, width // factor))
        rows, half = np.rint(fourier.frequencies()[1] * fourier.shape[1]).astype(int), fourier.shape[2] // 2 + 1
        columns = self.columns
        if columns:
            row, column = columns.places.array
            row = (row + height // 2) % height - height // 2
            kept = (2 * np.abs(row) < fourier.shape[1]) & (2 * column < fourier.shape[2])
            matrices = columns.matrices if kept.all() else take(columns.matrices, np.flatnonzero(kept), 0)
            columns = Columns(Constant(np.array([row[kept] % fourier.shape[1], column[kept]])), matrices)
        return replace(self, fourier=fourier, gains=take(self.transfer[..., :half], rows, 1), columns=columns)

    def multiply(self, spectrum: Array, out: Array, *, adjoint: bool = False) -> Array:
        taken = self.columns.take(spectrum) if self.columns else None
        self._convolve(spectrum, out, adjoint=adjoint)
        if self.columns and taken is not None:
            self.columns.put_product(taken, out, adjoint=adjoint)
        return out

    def _convolve(self, spectrum: Array, out: Array, *, adjoint: bool) -> None:
        multiply(spectrum, self.transfer, out, conjugate=adjoint)

    def power(self, factor: float) -> Array:
        """Return a `factor` times the eigenvalues of HᵀH or, if that is no convolution, of one that bounds it."""
        return pointwise(lambda transfer: factor * abs(transfer) ** 2)(self.transfer)

    def __call__(self, image: Array, *, adjoint: bool = False, box: Box = (), out: Array | None = None) -> Array:
        """Blur an image. If only a `box` of it is wanted, the rest may be anything. For `out`, see `spare`."""
        if self.separable:
            return self.separable(image, adjoint=adjoint, box=box, out=out)
        if type(self) is Blur and not self.columns:
            return self.fourier.filter(image, self.transfer, adjoint=adjoint)
        spectrum = self.fourier.forward(image)
        return self.fourier.inverse(self.multiply(spectrum, spectrum, adjoint=adjoint))

    def spare(self) -> Array | None:
        """Return an array for one result after another, if that helps: fresh memory slows a direct blur by a third."""
        return np.zeros((1, *self.fourier.shape), np.float32) if self.separable else None

    def predict(self, scene: Array, added: Array | None, spare: Array | None = None) -> Array:
        """Return the blurred `scene`, without its axis of parts, plus what is `added`.

        It goes through the spectrum, as the iterations do, so that a direct blur is not compiled for a few calls.
        """
        spectrum = self.fourier.forward(scene)
        blurred = self.fourier.inverse(self.multiply(spectrum, spectrum), spare)[0]
        return blurred if added is None else affine(blurred, 1, added, out=blurred)

    def plane_gains(self) -> np.ndarray:
        """Return what each plane shows of a scene that is 1 everywhere on the grid."""
        if not self.columns:
            return np.full(self.fourier.shape[0], self.mean_gain)
        return fft.ifft(to_numpy(self.columns.matrices[0, :, 0]), norm="forward").real

    @property
    def mean_gain(self) -> np.float32:
        """The gain at the zero frequency."""
        return np.float32(float(self.transfer[(0,) * self.transfer.ndim].real))


def _batches(matrices: Array) -> list[slice]:
    # In double precision, and with their products and inverses, a quarter of them take more memory than all do.
    size = min(batch_size(matrices, matrices.shape[1] ** 2, _BATCH), -(-len(matrices) // 4))
    return [slice(start, start + size) for start in range(0, len(matrices), size)]


def _normal_inverses(matrices: Array, scale: float, diagonals: Array) -> Array:
    xp = namespace(matrices)
    matrices, diagonal = xp.astype(matrices, xp.complex128), xp.arange(matrices.shape[1], device=matrices.device)
    normal = scale * matrices.conj().swapaxes(1, 2) @ matrices
    normal[:, diagonal, diagonal] += diagonals
    with nullcontext() if is_numpy(normal) else _inverting:
        return xp.linalg.inv(normal)


@portable
def _take_columns(spectrum: Array, places: Array) -> Array:
    return spectrum[:, places[0], places[1]].T


@_take_columns.on_cpu
def _(spectrum: Array, places: Array) -> Array:
    taken = np.empty((places.shape[1], len(spectrum)), spectrum.dtype)
    in_parallel(_gather, len(taken), spectrum, places, taken, evenly=True)
    return taken


@portable
def _put_products(spectrum: Array, places: Array, matrices: Array, vectors: Array, adjoint: bool) -> None:
    """Set each of these columns of a spectrum to its matrix, or the adjoint of that, times its vector."""
    # Mᴴv = (vᴴM)ᴴ, which needs no copy of M.
    products = (vectors.conj()[:, None] @ matrices)[:, 0].conj() if adjoint else (matrices @ vectors[..., None])[..., 0]
    spectrum[:, places[0], places[1]] = products.T


@_put_products.on_cpu
def _(spectrum: Array, places: Array, matrices: Array, vectors: Array, adjoint: bool) -> None:
    arrays = (array.view(np.float32) for array in (spectrum, matrices, vectors))
    in_parallel(_products, len(vectors), places, *arrays, adjoint, Scratch((2 * len(spectrum),)))


@lean_kernel
def _gather(start: int, stop: int, spectrum: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    for z in range(len(spectrum)):
        for column in range(start, stop):
            out[column, z] = spectrum[z, places[0, column], places[1, column]]


@lean_kernel
def _products(
    start: int,
    stop: int,
    places: np.ndarray,
    spectrum: np.ndarray,
    matrices: np.ndarray,
    vectors: np.ndarray,
    adjoint: bool,
    result: np.ndarray,
) -> None:
    """Do what `_put_products` does, on complex arrays that are seen as real ones."""
    depth = matrices.shape[1]
    for column in range(start, stop):
        vector, y, x = vectors[column], places[0, column], 2 * places[1, column]
        result[:] = 0
        for i in range(depth):
            row, real, imag = matrices[column, i], np.float32(0), np.float32(0)
            if adjoint:
                real, imag = vector[2 * i], vector[2 * i + 1]
                for j in range(depth):
                    result[2 * j] += row[2 * j] * real + row[2 * j + 1] * imag
                    result[2 * j + 1] += row[2 * j] * imag - row[2 * j + 1] * real
            else:
                for j in range(depth):
                    real += row[2 * j] * vector[2 * j] - row[2 * j + 1] * vector[2 * j + 1]
                    imag += row[2 * j] * vector[2 * j + 1] + row[2 * j + 1] * vector[2 * j]
                result[2 * i], result[2 * i + 1] = real, imag
        for z in range(depth):
            spectrum[z, y, x], spectrum[z, y, x + 1] = result[2 * z], result[2 * z + 1]
