"""Fast transforms on the allowed cores, and the two bases in which a symmetric filter is diagonal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from .parallel import checkpoint, thread_count


def workers_for(array: np.ndarray) -> int:
    """The ``workers=`` to give `scipy.fft` for this array. Also a checkpoint."""
    checkpoint()
    return thread_count(array.size)


@dataclass(frozen=True)
class Basis:
    """An orthonormal transform over the last ``len(shape)`` axes of real arrays.

    It is the real Fourier transform if `periodic`, and otherwise the cosine transform, whose edges mirror.
    """

    shape: tuple[int, ...]
    periodic: bool

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    def forward(self, image: np.ndarray) -> np.ndarray:
        transform = fft.rfftn if self.periodic else fft.dctn
        return transform(image, axes=self._axes, norm="ortho", workers=workers_for(image))

    def inverse(self, spectrum: np.ndarray) -> np.ndarray:
        transform = fft.irfftn if self.periodic else fft.idctn
        return transform(spectrum, s=self.shape, axes=self._axes, norm="ortho", workers=workers_for(spectrum))

    def filter(self, image: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return self.inverse(gain * self.forward(image))

    def frequencies(self) -> list[np.ndarray]:
        """Cycles per sample along each axis, shaped to broadcast against a spectrum."""
        if self.periodic:
            lines = [*map(fft.fftfreq, self.shape[:-1]), fft.rfftfreq(self.shape[-1])]
        else:
            lines = [np.arange(length) / (2 * length) for length in self.shape]
        return list(np.meshgrid(*(line.astype(np.float32) for line in lines), indexing="ij", sparse=True))

    def laplacian(self, spacing: Sequence[float] | None = None) -> np.ndarray:
        """Eigenvalues of DᵀD, where D takes forward differences along each axis."""
        steps = spacing or (1.0,) * len(self.shape)
        terms = [(2 / step * np.sin(np.pi * f)) ** 2 for f, step in zip(self.frequencies(), steps, strict=True)]
        return np.asarray(sum(terms), np.float32)

    def over_laplacian(self, spectrum: np.ndarray) -> np.ndarray:
        """The spectrum of the solution of DᵀDx = b that has no mean, from that of b."""
        laplacian = self.laplacian()
        return spectrum / np.where(laplacian > 0, laplacian, np.inf)


def resize_spectrum(spectrum: np.ndarray, old: Basis, new: Basis) -> np.ndarray:
    """The spectrum of the same planes on another grid over the same area: cut off, or padded with zeros."""
    if old.shape == new.shape:
        return spectrum
    rows, columns = map(min, old.shape, new.shape)
    width = new.shape[1] // 2 + 1 if new.periodic else new.shape[1]
    resized = np.zeros((*spectrum.shape[:-2], new.shape[0], width), spectrum.dtype)
    kept: Any = np.s_[..., :rows, :columns]
    if new.periodic:  # without the Nyquist frequencies, which have no sign
        kept = np.s_[..., np.arange(-((rows - 1) // 2), (rows + 1) // 2), : (columns + 1) // 2]
    resized[kept] = spectrum[kept] * np.float32(math.sqrt(math.prod(new.shape) / math.prod(old.shape)))
    return resized


def resample(planes: np.ndarray, shape: tuple[int, ...], *, periodic: bool) -> np.ndarray:
    """Band-limited interpolation of the last two axes to `shape`."""
    old, new = Basis(planes.shape[-2:], periodic), Basis(shape, periodic)
    return planes if old == new else new.inverse(resize_spectrum(old.forward(planes), old, new))
