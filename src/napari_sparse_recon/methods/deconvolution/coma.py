"""Coma, which a tilted coverslip or a place far from the axis gives, and which bends a widefield PSF like a banana.

The OTF at a frequency K sums the interference of all pairs of rays whose wave vectors differ by K. Their midpoints lie
on an arc at right angles to K, which ends where one ray leaves the pupil (Frieden, J. Opt. Soc. Am. 57, 1967). So an
aberration W multiplies the OTF by the mean along that arc of exp(2πi·(W at one ray − W at the other)).

Zernike's coma is W = √8·(3|ρ|² − 2)·(c·ρ) in waves, where ρ is the place in the unit pupil and |c| the root mean
square. All frequencies here are in radii of that pupil.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from ...numerics.parallel import map_parallel

_NODES, _WEIGHTS = (each[2:].tolist() for each in np.polynomial.legendre.leggauss(4))
"""They integrate one half of the arc. The other is its mirror image."""


def with_coma(psf: np.ndarray, coma: Sequence[float], voxel: Sequence[float], sine: float) -> np.ndarray:
    """Return a widefield `psf` with this `coma` along y and x.

    The sides of a `voxel` are in wavelengths over the NA, and the steepest ray's angle has this `sine`.
    """
    shape = (len(psf), *(fft.next_fast_len(side, real=True) for side in psf.shape[1:]))
    spectrum = fft.rfftn(psf, shape)
    ky, kx = np.ix_(
        fft.fftfreq(shape[1], voxel[1]).astype(np.float32), fft.rfftfreq(shape[2], voxel[2]).astype(np.float32)
    )

    def aberrate(plane: int) -> None:  # the factor is the same for the opposite frequency along z
        factor = _mean_interference(plane / (shape[0] * voxel[0]), ky, kx, coma, 1 / sine)
        spectrum[list({plane, -plane % shape[0]})] *= factor

    map_parallel(aberrate, range(shape[0] // 2 + 1))
    return fft.irfftn(spectrum, shape)[:, : psf.shape[1], : psf.shape[2]]


def _mean_interference(kz: float, ky: np.ndarray, kx: np.ndarray, coma: Sequence[float], sphere: float) -> np.ndarray:
    """Return the factor on the OTF, for wave vectors that end on a `sphere` of this radius."""
    sideways = np.sqrt(ky**2 + kx**2 + 1e-12)
    length = np.sqrt(sideways**2 + kz**2)
    radius = np.sqrt((sphere**2 - length**2 / 4).clip(1e-12))
    half_arc = np.arccos(((math.sqrt(sphere**2 - 1) + kz / 2) * length / (radius * sideways)).clip(0, 1))
    y, x = (2 * math.pi * 3 * math.sqrt(8) * float(waves) for waves in coma)
    along, across = y * ky + x * kx, y * kx - x * ky
    factor = np.zeros(length.shape, np.complex64)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        # In the pupil, the midpoint lies so far along the frequency's direction, and so far to its side.
        ahead, aside = (radius * np.cos(node * half_arc) * kz / length).clip(0, 1), radius * np.sin(node * half_arc)
        phase = along * (3 * ahead**2 + aside**2 + sideways**2 / 4 - 2 / 3)
        modulus = weight * np.cos(2 * across * ahead * aside)
        factor.real += modulus * np.cos(phase)
        factor.imag += modulus * np.sin(phase)
    return factor
