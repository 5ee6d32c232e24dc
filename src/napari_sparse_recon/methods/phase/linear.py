"""The five methods' data terms. Each is a quadratic that is diagonal in frequency, so they share their solvers."""

from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Array
from ...numerics.diagonal_tv import gradient, gradient_adjoint
from ...numerics.transforms import Basis
from .evidence import Powers
from .optics import RADII, Transfer
from .settings import PhaseSettings

_CRITICAL_ANGLE = np.pi / 10
"""Where the thesis stops trusting the transport of intensity for the far planes."""


@dataclass(frozen=True, eq=False)
class DataTerm:
    """½·curvature·φ² − φ·Σ filtersⱼ·contrastⱼ at each frequency, as tables."""

    curvature: np.ndarray
    filters: np.ndarray
    noise: np.ndarray
    """The variance of that sum's noise, over the curvature."""


def transfer_term(transfer: Transfer, powers: Powers) -> DataTerm:
    """All planes at once, weighted by the noise at each frequency, with absorption and dust eliminated."""
    phase = _without_dust(transfer.phase, powers)
    filters = phase - (phase * transfer.absorption).sum(0) * absorption_filters(transfer, powers)
    filters *= powers.white / powers.noise
    return DataTerm(np.maximum((filters * transfer.phase).sum(0), 0), filters, np.full(len(RADII), powers.white))


def absorption_filters(transfer: Transfer, powers: Powers) -> np.ndarray:
    """The Wiener estimate of absorption from the contrast that phase leaves unexplained."""
    seen = _without_dust(transfer.absorption, powers)
    return seen / ((seen * transfer.absorption).sum(0) + powers.noise / powers.absorption)


def dust_share(planes: int, powers: Powers) -> np.ndarray:
    """Of what the planes leave unexplained on average, the share that is put down to dust on the camera."""
    return planes * powers.dust / (planes * powers.dust + powers.noise)


def _without_dust(pattern: np.ndarray, powers: Powers) -> np.ndarray:
    return pattern - dust_share(len(pattern), powers) * pattern.mean(0)


def transport_transfer(defocus: np.ndarray, settings: PhaseSettings) -> Transfer:
    """The transport-of-intensity equation: contrast grows in proportion to defocus, and absorption stays."""
    slope = 2 * np.pi * settings.wavelength / settings.medium_index * (RADII / settings.pixel_size) ** 2
    return Transfer(np.outer(defocus, slope), np.full((len(defocus), len(RADII)), 2.0))


def transport_term(defocus: np.ndarray, distance: float, settings: PhaseSettings, powers: Powers) -> DataTerm:
    """The difference of the planes `distance` from the focus; if composite, that of the far pair at low frequencies.

    Bostan, EPFL thesis 6974 (2016), equations 5.20 to 5.26.
    """
    near, far = pair_at(defocus, distance), (int(np.argmin(defocus)), int(np.argmax(defocus)))
    low_pass = np.zeros(len(RADII))
    if settings.method.startswith("composite"):
        cutoff = settings.pixel_size * np.sqrt(
            _CRITICAL_ANGLE * settings.medium_index / (np.pi * settings.wavelength * np.ptp(defocus) / 2)
        )
        low_pass = 0.5 * (1 + np.cos(np.pi * np.clip((RADII - cutoff) / cutoff + 0.5, 0, 1)))
    phase = transport_transfer(defocus, settings).phase
    filters = np.zeros_like(phase)
    for (before, after), share in ((near, 1 - low_pass), (far, low_pass)):
        gain = share * (phase[after] - phase[before])
        filters[after] += gain
        filters[before] -= gain
    return DataTerm((filters * phase).sum(0), filters, 2 * powers.noise)


def pair_at(defocus: np.ndarray, distance: float) -> tuple[int, int]:
    """The two planes nearest to this `distance` before and after the focus."""
    before, after = int(np.argmin(np.abs(defocus + distance))), int(np.argmin(np.abs(defocus - distance)))
    if defocus[before] == defocus[after]:
        others = np.flatnonzero(defocus != defocus[before])
        after = int(others[np.argmin(np.abs(np.abs(defocus[others]) - distance))])
    return (before, after) if defocus[before] < defocus[after] else (after, before)


def weigh_by_intensity(spectrum: Array, intensity: Array, basis: Basis) -> Array:
    """Turn ∇·(I∇φ) into ∇²φ, through Teague's auxiliary function ∇ψ = I∇φ (thesis equation 5.5)."""
    auxiliary = basis.inverse(basis.over_laplacian(spectrum))
    return basis.forward(gradient_adjoint(gradient(auxiliary, basis.periodic) / intensity))
