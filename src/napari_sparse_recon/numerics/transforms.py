"""Fast transforms on the allowed cores, and the two bases in which a symmetric filter is diagonal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from .arrays import HOST, Array, Constant, beside, namespace, portable
from .parallel import checkpoint, thread_count


def workers_for(array: np.ndarray) -> int:
    """Return the ``workers=`` to give `scipy.fft` for this array. This is also a checkpoint."""
    checkpoint()
    return thread_count(array.size)


@portable
def fft_along(array: Array, axis: int, *, inverse: bool = False) -> Array:
    """Return the complex transform along one axis. The array may be overwritten."""
    xp = namespace(array)
    return (xp.fft.ifft if inverse else xp.fft.fft)(array, axis=axis).contiguous()


@fft_along.on_cpu
def _(array: Array, axis: int, *, inverse: bool = False) -> Array:
    return (fft.ifft if inverse else fft.fft)(array, axis=axis, overwrite_x=True, workers=workers_for(array))


@portable
def filter_rows(rows: Array, gain: Array, length: int) -> Array:
    """Return real rows, padded with zeros to this `length`, after a periodic filter."""
    xp = namespace(rows)
    return xp.fft.irfft(gain * xp.fft.rfft(rows, length), length)


@filter_rows.on_cpu
def _(rows: Array, gain: Array, length: int) -> Array:
    workers = workers_for(rows)
    return fft.irfft(gain * fft.rfft(rows, length, workers=workers), length, workers=workers)


@dataclass(frozen=True)
class Basis:
    """An orthonormal transform over the last ``len(shape)`` axes of real arrays.

    It is the real Fourier transform if `periodic`, and otherwise the cosine transform, whose edges mirror.
    """

    shape: tuple[int, ...]
    periodic: bool

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    def forward(self, image: Array) -> Array:
        return _analyse(image, self)

    def inverse(self, spectrum: Array) -> Array:
        return _synthesise(spectrum, self)

    def filter(self, image: Array, gain: Array) -> Array:
        return self.inverse(gain * self.forward(image))

    def frequencies(self) -> list[np.ndarray]:
        """Return the cycles per sample along each axis, shaped to broadcast against a spectrum."""
        if self.periodic:
            lines = [*map(fft.fftfreq, self.shape[:-1]), fft.rfftfreq(self.shape[-1])]
        else:
            lines = [np.arange(length) / (2 * length) for length in self.shape]
        return list(np.meshgrid(*(line.astype(np.float32) for line in lines), indexing="ij", sparse=True))

    def laplacian(self, spacing: Sequence[float] | None = None, like: Array = HOST) -> Array:
        """Return the eigenvalues of DᵀD, where D takes forward differences along each axis."""
        steps = spacing or (1.0,) * len(self.shape)
        terms = [(2 / step * np.sin(np.pi * f)) ** 2 for f, step in zip(self.frequencies(), steps, strict=True)]
        xp = namespace(like)
        return xp.astype(sum(beside(term, like) for term in terms), xp.float32, copy=False)

    def over_laplacian(self, spectrum: Array) -> Array:
        """Return the spectrum of the solution of DᵀDx = b that has no mean, from that of b."""
        laplacian = self.laplacian(like=spectrum)
        return spectrum / namespace(spectrum).where(laplacian > 0, laplacian, np.inf)


@portable
def _analyse(image: Array, basis: Basis) -> Array:
    xp = namespace(image)
    if basis.periodic:
        return xp.fft.rfftn(image, axes=basis.axes, norm="ortho")
    for _ in basis.axes:
        image = xp.moveaxis(_cosine_transform(image), -1, basis.axes[0])
    return image


@_analyse.on_cpu
def _(image: Array, basis: Basis) -> Array:
    transform = fft.rfftn if basis.periodic else fft.dctn
    return transform(image, axes=basis.axes, norm="ortho", workers=workers_for(image))


@portable
def _synthesise(spectrum: Array, basis: Basis) -> Array:
    xp = namespace(spectrum)
    if basis.periodic:
        return xp.fft.irfftn(spectrum, s=basis.shape, axes=basis.axes, norm="ortho")
    for _ in basis.axes:
        spectrum = _inverse_cosine_transform(xp.moveaxis(spectrum, basis.axes[0], -1))
    return spectrum


@_synthesise.on_cpu
def _(spectrum: Array, basis: Basis) -> Array:
    transform = fft.irfftn if basis.periodic else fft.idctn
    return transform(spectrum, s=basis.shape, axes=basis.axes, norm="ortho", workers=workers_for(spectrum))


def _cosine_transform(x: Array) -> Array:
    """Return the orthonormal DCT-II along the last axis, from one real Fourier transform of the same length.

    With the even samples followed by the odd ones in reverse, twiddle[k]·FFT[k] = X[k] − i·X[N − k].
    Makhoul, IEEE Trans. Acoust. Speech Signal Process. 28 (1980).
    """
    xp, length = namespace(x), x.shape[-1]
    order, _, twiddles = (table.beside(x) for table in _cosine_tables(length))
    turned = xp.fft.rfft(x[..., order]) * twiddles
    return xp.concat([turned.real, -xp.flip(turned.imag[..., 1 : (length + 1) // 2], axis=-1)], axis=-1)


def _inverse_cosine_transform(spectrum: Array) -> Array:
    xp, length = namespace(spectrum), spectrum.shape[-1]
    _, order, twiddles = (table.beside(spectrum) for table in _cosine_tables(length))
    mirrored = xp.concat(
        [xp.zeros_like(spectrum[..., :1]), xp.flip(spectrum[..., (length + 1) // 2 :], axis=-1)], axis=-1
    )
    return xp.fft.irfft((spectrum[..., : length // 2 + 1] - 1j * mirrored) / twiddles, length)[..., order]


@lru_cache(maxsize=32)
def _cosine_tables(length: int) -> tuple[Constant, Constant, Constant]:
    """Return the order of the samples, its inverse, and the twiddles."""
    order, k = np.r_[0:length:2, np.arange(1, length, 2)[::-1]], np.arange(length // 2 + 1)
    twiddles = np.exp(-0.5j * np.pi * k / length) * np.sqrt(np.where(k, 2, 1) / length)
    return Constant(order), Constant(np.argsort(order)), Constant(twiddles.astype(np.complex64))


def resize_spectrum(spectrum: Array, old: Basis, new: Basis) -> Array:
    """Return the spectrum of the same planes on another grid over the same area: cut off, or padded with zeros."""
    if old.shape == new.shape:
        return spectrum
    rows, columns = map(min, old.shape, new.shape)
    width = new.shape[1] // 2 + 1 if new.periodic else new.shape[1]
    shape = (*spectrum.shape[:-2], new.shape[0], width)
    resized = namespace(spectrum).zeros(shape, dtype=spectrum.dtype, device=spectrum.device)
    kept: Any = np.s_[..., :rows, :columns]
    if new.periodic:  # without the Nyquist frequencies, which have no sign
        kept = np.s_[..., beside(np.arange(-((rows - 1) // 2), (rows + 1) // 2), spectrum), : (columns + 1) // 2]
    resized[kept] = spectrum[kept] * np.float32(math.sqrt(math.prod(new.shape) / math.prod(old.shape)))
    return resized


def resample(planes: Array, shape: tuple[int, ...], *, periodic: bool) -> Array:
    """Interpolate the last two axes to `shape`, within their band of frequencies."""
    old, new = Basis(tuple(planes.shape[-2:]), periodic), Basis(tuple(shape), periodic)
    return planes if old == new else new.inverse(resize_spectrum(old.forward(planes), old, new))
