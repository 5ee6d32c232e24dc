"""The five methods' data terms. Each is a quadratic that is diagonal in frequency, so they share their solvers."""

from dataclasses import dataclass

import numpy as np

from ...numerics.diagonal_tv import gradient, gradient_adjoint
from ...numerics.transforms import Basis
from .optics import RADII, Transfer
from .settings import PhaseSettings
from .statistics import Powers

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
    """All planes at once, weighted by the noise at each frequency, with absorption solved for and eliminated."""
    filters = transfer.phase - (transfer.phase * transfer.absorption).sum(0) * absorption_filters(transfer, powers)
    filters *= powers.white / powers.noise
    return DataTerm(np.maximum((filters * transfer.phase).sum(0), 0), filters, np.full(len(RADII), powers.white))


def absorption_filters(transfer: Transfer, powers: Powers) -> np.ndarray:
    """The Wiener estimate of absorption from the contrast that phase leaves unexplained."""
    return transfer.absorption / ((transfer.absorption**2).sum(0) + powers.noise / powers.absorption)


def transport_transfer(defocus: np.ndarray, settings: PhaseSettings) -> Transfer:
    """The transport-of-intensity equation: contrast grows in proportion to defocus, and absorption stays."""
    slope = 2 * np.pi * settings.wavelength / settings.medium_index * (RADII / settings.pixel_size) ** 2
    return Transfer(np.outer(defocus, slope), np.full((len(defocus), len(RADII)), 2.0))


def transport_term(defocus: np.ndarray, settings: PhaseSettings, powers: Powers) -> DataTerm:
    """The difference of the near pair of planes; for the composite methods, that of the far pair at low frequencies.

    Bostan, EPFL thesis 6974 (2016), equations 5.20 to 5.26.
    """
    near, far = near_pair(defocus), (int(np.argmin(defocus)), int(np.argmax(defocus)))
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


def near_pair(defocus: np.ndarray) -> tuple[int, int]:
    """The closest planes on either side of the focus, passing over one that is itself in focus."""
    levels, first = np.unique(defocus, return_index=True)
    nearest = int(np.argmin(np.abs(levels)))
    if 0 < nearest < len(levels) - 1 and abs(levels[nearest]) < np.diff(levels[nearest - 1 : nearest + 2]).min() / 4:
        return int(first[nearest - 1]), int(first[nearest + 1])
    after = int(np.clip(np.searchsorted(levels, 0), 1, len(levels) - 1))
    return int(first[after - 1]), int(first[after])


def weigh_by_intensity(spectrum: np.ndarray, intensity: np.ndarray, basis: Basis) -> np.ndarray:
    """Turn ∇·(I∇φ) into ∇²φ, through Teague's auxiliary function ∇ψ = I∇φ (thesis equation 5.5)."""
    laplacian = basis.laplacian()
    auxiliary = basis.inverse(spectrum / np.where(laplacian > 0, laplacian, np.inf))
    return basis.forward(gradient_adjoint(gradient(auxiliary, basis.periodic) / intensity))
