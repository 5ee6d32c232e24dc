"""Sideways drift between planes.

Plain cross-correlation fails here, because phase contrast reverses across the focus and again at every zero of the
transfer function. Each pair's cross-spectrum is therefore multiplied by the product of their transfer functions.
"""

from itertools import combinations

import numpy as np
from scipy import fft

from ...numerics.parallel import map_parallel
from ...numerics.peaks import peak_offset
from ...numerics.transforms import Basis
from .optics import Rings, Transfer

_FARTHEST_PAIR = 3
"""Planes that lie up to so many apart are matched."""
_FARTHEST_SHIFT = 0.2
"""Of the window."""
_MARGIN = 8
_SIGNIFICANT = 6
"""Standard deviations by which a correlation peak must stand out."""
_ABSORPTION_SHARE = 0.01
"""Of the power of the phase. It lets the in-focus plane, which shows only absorption, take part."""
_SMOOTHNESS = 0.01
"""The weight of keeping neighbours together, over that of the best match."""


def measure_drift(contrast: np.ndarray, defocus: np.ndarray, transfer: Transfer) -> np.ndarray:
    """Each plane's (y, x) displacement in pixels from the plane nearest the focus."""
    rings = Rings(Basis(contrast.shape[1:], periodic=True))
    spectra = rings.basis.forward(contrast * np.outer(*map(np.hanning, contrast.shape[1:])).astype(np.float32))
    order, identity = np.argsort(defocus), np.eye(len(defocus))
    equations, shifts = [], []
    near = np.outer(*(np.abs(fft.fftfreq(size)) <= _FARTHEST_SHIFT for size in contrast.shape[1:]))
    for (rank, i), (later, j) in combinations(enumerate(order), 2):
        if later - rank > _FARTHEST_PAIR:
            continue
        expected = (
            transfer.phase[i] * transfer.phase[j] + _ABSORPTION_SHARE * transfer.absorption[i] * transfer.absorption[j]
        )
        cross = spectra[j] * spectra[i].conj() * rings(expected) * rings.radius
        correlation = rings.basis.inverse(cross / np.sqrt(np.abs(cross) + 1e-20))
        # The window makes noise larger at small shifts, so a peak is compared with those alone.
        correlation *= near
        if correlation.max() > _SIGNIFICANT * correlation[near].std():
            trust = float(correlation.max())
            equations.append(trust * (identity[j] - identity[i]))
            shifts.append(trust * _peak(correlation))
    if not equations:
        return np.zeros((len(defocus), 2))
    # A plane that matched none of the others is put between its neighbours.
    smoothness = _SMOOTHNESS * np.abs(equations).max() * np.diff(identity[order], axis=0)
    drift = np.linalg.lstsq(np.vstack([equations, smoothness]), np.vstack([shifts, np.zeros((len(smoothness), 2))]))[0]
    return drift - drift[np.argmin(np.abs(defocus))]


def undo_drift(contrast: np.ndarray, drift: np.ndarray) -> None:
    def shift_back(j: int) -> None:
        # A shift by the Fourier transform leaves the noise as it is.
        margin = _MARGIN + int(np.abs(drift[j]).max())
        extra = [fft.next_fast_len(size + 2 * margin, real=True) - size for size in contrast.shape[1:]]
        wide = np.pad(contrast[j], [(margin, more - margin) for more in extra], "symmetric")
        basis = Basis(wide.shape, periodic=True)
        down, across = (
            np.exp(2j * np.pi * f * by) for f, by in zip(basis.frequencies(), drift[j].tolist(), strict=True)
        )
        contrast[j] = basis.filter(wide, down * across)[margin:, margin:][: contrast.shape[1], : contrast.shape[2]]

    map_parallel(shift_back, range(len(contrast)))


def _peak(correlation: np.ndarray) -> np.ndarray:
    """Where it is highest, to a fraction of a pixel, by a parabola along each axis."""
    row, column = np.unravel_index(np.argmax(correlation), correlation.shape)
    position = []
    for line, index in ((correlation[:, column], row), (correlation[row], column)):
        before, top, after = line.take([index - 1, index, index + 1], mode="wrap")
        position.append(fft.fftfreq(len(line), 1 / len(line))[index] + peak_offset(before, top, after))
    return np.array(position)
