"""The five methods' linear data terms are built here, with the regularization weights that suit them.

Each term is a quadratic that is diagonal in frequency, so they share their solvers. The weights come from the estimated
power spectra of the specimen and of the noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Array, at_least
from ...numerics.binning import box_mean
from ...numerics.diagonal_tv import gradient, gradient_adjoint, steepness
from ...numerics.transforms import Basis
from .likelihood import StackVariances
from .optics import RADII, RadialLookup, WeakObjectTransfer
from .settings import PhaseSettings

_TIKHONOV_WEIGHTS = np.logspace(-10, 4, 71)
"""Tikhonov's weight is the best of these."""


@dataclass(frozen=True)
class PhaseRegularization:
    """Sets the automatic weights and the choice of planes. The values are empirical unless they say otherwise."""

    max_transport_lag_rad: float = np.pi / 10
    """The composite methods trust the far planes up to this phase lag. More lowers broad noise, and blurs detail. From
    Bostan, EPFL thesis 6974 (2016)."""
    adaptive_share_of_evidence: float = 0.45
    """The weight is this share of what the evidence suggests, because total variation also shrinks the lowest
    frequencies, which the data hold only weakly. More removes noise, and lowers the cells."""
    uniform_share_of_evidence: float = 0.3
    """This takes its place where the weight cannot ease off over the specimen, and is lower for that reason."""
    min_relative_slope: float = 0.05
    """This share of the mean slope bounds how much harder the background is held than the average pixel. Less flattens
    the background more, and faint structures with it."""
    local_window_px: int = 9
    """A pixel's weight comes from the slope in a square of this side. A smaller one follows edges, and noise too."""
    max_pairs_tried: int = 24
    """At most this many pairs of planes are compared. More may find a better one, and take longer."""


REGULARIZATION = PhaseRegularization()


@dataclass(frozen=True, eq=False)
class PhaseDataTerm:
    """Holds the tables of ½·curvature·φ² − φ·rhs at each frequency, where rhs = Σⱼ filtersⱼ·contrastⱼ."""

    curvature: np.ndarray
    filters: np.ndarray
    noise: np.ndarray
    """This is the variance of the right-hand side's noise, over the curvature."""


def transfer_term(transfer: WeakObjectTransfer, powers: StackVariances) -> PhaseDataTerm:
    """Return the term for all planes at once, weighted by the noise, with absorption and dust eliminated."""
    phase = _without_dust(transfer.phase, powers)
    filters = phase - (phase * transfer.absorption).sum(0) * absorption_filters(transfer, powers)
    filters *= powers.white / powers.noise
    return PhaseDataTerm(np.maximum((filters * transfer.phase).sum(0), 0), filters, np.full(len(RADII), powers.white))


def absorption_filters(transfer: WeakObjectTransfer, powers: StackVariances) -> np.ndarray:
    """Return the Wiener filters that estimate absorption from the contrast that phase leaves unexplained."""
    seen = _without_dust(transfer.absorption, powers)
    return seen / ((seen * transfer.absorption).sum(0) + powers.noise / powers.absorption)


def dust_share(planes: int, powers: StackVariances) -> np.ndarray:
    """Return the share of the planes' mean residual that is put down to dust on the camera."""
    return planes * powers.dust / (planes * powers.dust + powers.noise)


def _without_dust(pattern: np.ndarray, powers: StackVariances) -> np.ndarray:
    """Return a pattern along z, less the part of its mean that dust would explain."""
    return pattern - dust_share(len(pattern), powers) * pattern.mean(0)


def transport_transfer(defocus: np.ndarray, settings: PhaseSettings) -> WeakObjectTransfer:
    """Return the transfer of the transport-of-intensity equation: phase contrast grows as z, and absorption stays."""
    slope = 2 * np.pi * settings.wavelength / settings.medium_index * (RADII / settings.pixel_size) ** 2
    return WeakObjectTransfer(np.outer(defocus, slope), np.full((len(defocus), len(RADII)), 2.0))


def transport_term(
    defocus: np.ndarray, distance: float, settings: PhaseSettings, powers: StackVariances
) -> PhaseDataTerm:
    """Return the term for the difference of the two planes at this `distance` from the focus.

    A composite method uses the farthest pair at low frequencies. See Bostan, EPFL thesis 6974 (2016), equations 5.20 to
    5.26.
    """
    near, far = pair_at(defocus, distance), (int(np.argmin(defocus)), int(np.argmax(defocus)))
    low_pass = np.zeros(len(RADII))
    if settings.method.startswith("composite"):
        cutoff = settings.pixel_size * np.sqrt(
            REGULARIZATION.max_transport_lag_rad
            * settings.medium_index
            / (np.pi * settings.wavelength * np.ptp(defocus) / 2)
        )
        low_pass = 0.5 * (1 + np.cos(np.pi * np.clip((RADII - cutoff) / cutoff + 0.5, 0, 1)))
    phase = transport_transfer(defocus, settings).phase
    filters = np.zeros_like(phase)
    for (before, after), share in ((near, 1 - low_pass), (far, low_pass)):
        gain = share * (phase[after] - phase[before])
        filters[after] += gain
        filters[before] -= gain
    return PhaseDataTerm((filters * phase).sum(0), filters, 2 * powers.noise)


def pair_at(defocus: np.ndarray, distance: float) -> tuple[int, int]:
    """Return the two planes nearest to this `distance` before and after the focus."""
    before, after = int(np.argmin(np.abs(defocus + distance))), int(np.argmin(np.abs(defocus - distance)))
    if defocus[before] == defocus[after]:
        others = np.flatnonzero(defocus != defocus[before])
        after = int(others[np.argmin(np.abs(np.abs(defocus[others]) - distance))])
    return (before, after) if defocus[before] < defocus[after] else (after, before)


def weigh_by_intensity(spectrum: Array, intensity: Array, basis: Basis) -> Array:
    """Turn ∇·(I∇φ) into ∇²φ, through Teague's auxiliary function ∇ψ = I∇φ (thesis equation 5.5)."""
    auxiliary = basis.inverse(basis.over_laplacian(spectrum))
    return basis.forward(gradient_adjoint(gradient(auxiliary, basis.periodic) / intensity))


def wiener_gain(term: PhaseDataTerm, powers: StackVariances) -> np.ndarray:
    """Return the table that turns the data term's right-hand side into the best linear estimate of the phase."""
    return 1 / (term.curvature + term.noise / powers.phase)


def tv_weight(
    term: PhaseDataTerm, powers: StackVariances, lookup: RadialLookup, slope: float, *, adaptive: bool
) -> float:
    """Return MacKay's evidence weight for a Laplace prior: noise × effective degrees of freedom / total variation."""
    noise_times_dof = float(lookup(term.noise * term.curvature * wiener_gain(term, powers)).mean())
    if adaptive:
        return REGULARIZATION.adaptive_share_of_evidence * noise_times_dof / slope
    # A uniform weight flattens smooth cells. So take the geometric mean of the evidence weight and of the one that
    # matches the best Tikhonov prior at the mean slope, which cancels out.
    return math.sqrt(
        REGULARIZATION.uniform_share_of_evidence
        * noise_times_dof
        * 2
        * tikhonov_weight(term, powers, lookup.basis.shape)
    )


def local_weights(phase: Array, slope: float, periodic: bool) -> Array:
    """Return each pixel's factor on the weight, about the mean slope over the local one: high on the background."""
    local = box_mean(steepness(phase, periodic), REGULARIZATION.local_window_px, "wrap" if periodic else "reflect")
    return np.float32(1 + REGULARIZATION.min_relative_slope) / (
        at_least(local, 0) / np.float32(slope) + np.float32(REGULARIZATION.min_relative_slope)
    )


def tikhonov_weight(term: PhaseDataTerm, powers: StackVariances, shape: tuple[int, ...]) -> float:
    """Return the weight with the least expected squared error."""
    return float(
        _TIKHONOV_WEIGHTS[np.argmin(_expected_errors(term, term.curvature, 0 * term.curvature, powers, shape))]
    )


def pair_distance(
    defocus: np.ndarray,
    transfer: WeakObjectTransfer,
    powers: StackVariances,
    settings: PhaseSettings,
    shape: tuple[int, ...],
) -> float:
    """Return how far from the focus to take the pair of planes for the transport of intensity.

    Near planes are noisy, and far ones no longer follow the equation. The true `transfer` gives the error of each.
    """

    def least_error(distance: float) -> float:
        term = transport_term(defocus, distance, settings, powers)
        of_phase, of_absorption = ((term.filters * pattern).sum(0) for pattern in (transfer.phase, transfer.absorption))
        return float(_expected_errors(term, of_phase, of_absorption, powers, shape).min())

    distances = np.unique(np.abs(defocus))
    ranks = np.unique(np.geomspace(1, len(distances), REGULARIZATION.max_pairs_tried).round().astype(int)) - 1
    return float(min(distances[ranks], key=least_error))


def _expected_errors(
    term: PhaseDataTerm,
    phase_gain: np.ndarray,
    absorption_gain: np.ndarray,
    powers: StackVariances,
    shape: tuple[int, ...],
) -> np.ndarray:
    """Return the squared error of Tikhonov's estimate at each weight, if the right-hand side has these gains."""
    present = np.flatnonzero((0.5 / max(shape) <= RADII) & (RADII <= 0.5))[::8]  # every eighth is enough
    regularized = term.curvature[present] + 2 * np.outer(_TIKHONOV_WEIGHTS, (2 * np.sin(np.pi * RADII[present])) ** 2)
    disturbance = (term.curvature * term.noise + absorption_gain**2 * powers.absorption)[present]
    error = ((regularized - phase_gain[present]) ** 2 * powers.phase[present] + disturbance) / regularized**2
    return error @ (RADII * np.gradient(RADII))[present]
