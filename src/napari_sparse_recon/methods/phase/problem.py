"""The linear inverse problem of one stack is made of its spectra, its model, and the right-hand side they give."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ...measuring.excerpt import busiest_window
from ...measuring.noise import measure_noise
from ...numerics.arrays import Array, at_least, copy_of, namespace
from ...numerics.binning import box_mean, whole_blocks
from ...numerics.devices import CPU, Device
from ...numerics.transforms import Basis
from .boundary import edge_phase, missed_phase
from .fitting import OpticsFit
from .likelihood import RingSample, StackEvidence, StackVariances
from .linear import (
    PhaseDataTerm,
    absorption_filters,
    transfer_term,
    transport_term,
    transport_transfer,
    weigh_by_intensity,
    wiener_gain,
)
from .optics import PhaseMicroscope, RadialLookup, WeakObjectTransfer
from .preprocessing import ContrastPlanes
from .settings import PhaseSettings


@dataclass(frozen=True)
class StackAveraging:
    """Sets how the noise and the in-focus intensity are taken from the planes. All values are empirical."""

    noise_window_px: int = 160
    """The camera's noise is measured in a square of this side. A larger one is steadier, and slower."""
    in_focus_window_px: int = 5
    """Where it divides, the image in focus is averaged over this side. Wider passes on less of its noise, and blurs
    absorbing edges."""
    min_in_focus_intensity: float = 0.2
    """That image counts as at least this share of the light. Lower is truer in dark parts, and amplifies their
    noise."""


STACK_AVERAGING = StackAveraging()


@dataclass(frozen=True, eq=False)
class PhaseModel:
    """Holds a linear forward model of a stack, with its variances and the data term that follows from them."""

    microscope: PhaseMicroscope
    defocus: np.ndarray
    transfer: WeakObjectTransfer
    powers: StackVariances
    term: PhaseDataTerm
    focus: float = 0.0
    reach: float = math.inf
    """Only the planes within this distance of the focus give the phase."""

    @property
    def is_near(self) -> np.ndarray:
        return np.abs(self.defocus) <= self.reach

    @classmethod
    def of(cls, evidence: StackEvidence, fit: OpticsFit) -> "PhaseModel":
        """Return the model of wave optics, with the weak-object transfer functions."""
        defocus = evidence.z - fit.focus
        transfer, powers = fit.microscope.transfer(defocus), evidence.powers(fit.microscope, fit.focus)
        return cls(fit.microscope, defocus, transfer, powers, transfer_term(transfer, powers), fit.focus)

    def within(self, distance: float, evidence: StackEvidence) -> "PhaseModel":
        """Return the model in which only the planes within this `distance` of the focus give the phase."""
        near = np.abs(self.defocus) <= distance
        if near.all() or near.sum() < 2:
            return self
        powers = evidence.of_planes(np.flatnonzero(near)).powers(self.microscope, self.focus)
        term = transfer_term(WeakObjectTransfer(self.transfer.phase[near], self.transfer.absorption[near]), powers)
        filters = np.zeros_like(self.term.filters)
        filters[near] = term.filters
        return replace(self, powers=powers, term=replace(term, filters=filters), reach=distance)

    def by_transport(self, distance: float, settings: PhaseSettings) -> "PhaseModel":
        """Return the model of the transport of intensity between the planes at this `distance` from the focus."""
        term = transport_term(self.defocus, distance, settings, self.powers)
        return PhaseModel(
            self.microscope, self.defocus, transport_transfer(self.defocus, settings), self.powers, term, self.focus
        )

    def pilot(self, rhs: Array, lookup: RadialLookup) -> Array:
        """Return the spectrum of the Wiener estimate of the phase, from the data term's right-hand side."""
        return rhs * lookup(wiener_gain(self.term, self.powers))

    def pilot_of(self, spectra: Array, lookup: RadialLookup) -> Array:
        """Return the same from the planes' `spectra`."""
        return self.pilot(lookup.combine(self.term.filters, spectra), lookup)

    def absorption(self, phase: Array, spectra: Array, lookup: RadialLookup) -> Array:
        """Return the spectrum of the absorption that goes with the spectrum `phase`."""
        filters = absorption_filters(self.transfer, self.powers)
        return lookup.combine(filters, spectra) - lookup((filters * self.transfer.phase).sum(0)) * phase

    def residuals(self, phase: Array, spectra: Array, lookup: RadialLookup) -> Array:
        """Return the spectra less those that the model predicts for the spectrum `phase`."""
        specimen, residuals = namespace(phase).stack([phase, self.absorption(phase, spectra, lookup)]), copy_of(spectra)
        count, tables = len(spectra), -np.concatenate([self.transfer.phase, self.transfer.absorption])
        lookup.add_filtered(residuals, tables, specimen, [(j % count, j, j // count) for j in range(2 * count)])
        return residuals


class StackSpectra:
    """Holds the spectra of a stack's planes. They, and all that is derived from them, are on the `device`."""

    def __init__(self, planes: ContrastPlanes, settings: PhaseSettings, device: Device = CPU) -> None:
        self.planes, self.settings, self.device = planes, settings, device
        self.basis = Basis(planes.contrast.shape[1:], settings.boundary == "periodic")
        self.values = self.basis.forward(device.put(planes.contrast))
        self.lookup = RadialLookup(self.basis, like=self.values)
        self._stop_phases: dict[tuple[float, ...], Array] = {}

    def with_settings(self, settings: PhaseSettings, device: Device) -> "StackSpectra":
        """Return the same planes with their settings resolved. They are transformed again only on another device."""
        if device != self.device:
            return StackSpectra(self.planes, settings, device)
        resolved = copy(self)
        resolved.settings = settings
        return resolved

    def without(self, planes: Sequence[int]) -> "StackSpectra":
        """Return the spectra of the other planes."""
        return StackSpectra(self.planes.without(planes), self.settings, self.device)

    @cached_property
    def evidence(self) -> StackEvidence:
        """Return the statistics of the spectra, from which optics and variances are fitted."""
        # No image has detail beyond twice the pupil's radius.
        bands = RingSample(self.lookup, min(0.5, 2 * PhaseMicroscope.of(self.settings).pupil))
        covariances = bands.covariances(self.values) / (self.planes.coverage or 1)
        power = float(np.einsum("rjj,r", covariances, bands.counts) / bands.counts.sum())
        # Even a simulation without noise has rounding errors.
        white = max(_camera_noise(self.planes) ** 2, 1e-8 * power, 1e-14)
        peaks = peak_contrasts(self.planes, PhaseMicroscope.of(self.settings))
        return StackEvidence.of(bands, covariances, self.planes.z, white, peaks)

    def model(self, fit: OpticsFit, distance: float = math.inf) -> PhaseModel:
        """Return the wave optics of the planes within `distance` of the focus, with variances to suit the method."""
        model = PhaseModel.of(self.evidence, fit).within(distance, self.evidence)
        powers = model.powers
        if self.settings.method != "transfer-tv" and self.evidence.has_spare_planes:
            # A pair of planes suffers little from the errors of the model that grow with the defocus.
            powers = replace(powers, noise=np.minimum(powers.noise, self.evidence.unsteady_variance()))
        if (hidden := self._behind_stop(model)) is not None:
            bands = self.evidence.rings
            powers = replace(powers, phase=powers.phase + bands.table(bands.band_powers(hidden[None])))
        return replace(model, powers=powers)

    def _behind_stop(self, model: PhaseModel) -> Array | None:
        """Return the spectrum of the phase that only a field stop's edge shows, or None without a stop."""
        planes = self.planes
        if self.basis.periodic or planes.with_stop is None or planes.field is None:
            return None
        travel = tuple(model.microscope.ray_shift(model.defocus))
        if travel not in self._stop_phases:
            missed = missed_phase(planes.with_stop, planes.contrast, planes.field, np.array(travel))
            self._stop_phases[travel] = self.basis.forward(self.device.put(missed))
        return self._stop_phases[travel]

    def rhs(self, model: PhaseModel) -> tuple[Array, Array]:
        """Return the data term's right-hand side, and the spectrum of the phase that the boundary hid from the planes.

        The right-hand side has that phase put back.
        """
        rhs, curvature = self._measured_rhs(model), self.lookup(model.term.curvature)
        hidden = self._behind_stop(model)
        if hidden is None and not self.basis.periodic:
            hidden = edge_phase(rhs, model.term, model.powers, self.lookup, self.planes.field)
        if hidden is None:
            return rhs, namespace(rhs).zeros_like(rhs)
        return rhs + curvature * hidden, hidden

    def pilot(self, model: PhaseModel) -> Array:
        """Return a quick estimate of the phase, good enough for its slope and its sign."""
        rhs = self._measured_rhs(model) if self.planes.with_stop is None else self.rhs(model)[0]
        return self.basis.inverse(model.pilot(rhs, self.lookup))

    def _measured_rhs(self, model: PhaseModel) -> Array:
        """Return the right-hand side as the planes alone give it."""
        if self.settings.method == "transfer-tv":
            return self.lookup.combine(model.term.filters, self.values)
        # The transport of intensity gives ∇·(I∇φ), with I the in-focus image, which has noise of its own.
        in_focus = box_mean(
            self.device.put(self.planes.contrast[np.argmin(np.abs(model.defocus))]),
            STACK_AVERAGING.in_focus_window_px,
            "reflect",
        )
        gain = np.sqrt(model.term.curvature)
        divergence = self.lookup.combine(model.term.filters / np.where(gain > 0, gain, np.inf), self.values)
        return self.lookup(gain) * weigh_by_intensity(
            divergence, at_least(1 + in_focus, STACK_AVERAGING.min_in_focus_intensity), self.basis
        )


def peak_contrasts(planes: ContrastPlanes, microscope: PhaseMicroscope) -> np.ndarray:
    """Return each plane's highest mean contrast over a Fresnel zone, within which defocus alone keeps the light."""
    zone = min(microscope.fresnel_zone(np.ptp(planes.z)), min(planes.light.shape) / 4)
    block = max(2, round(zone / 3))
    return ndimage.uniform_filter(whole_blocks(planes.contrast, block), (1, 3, 3)).max((1, 2))


def _camera_noise(planes: ContrastPlanes) -> float:
    """Return the noise's σ in the plane with the least detail, at the coarser scales that carry the phase."""
    measured = np.ones(planes.light.shape, bool) if planes.measured is None else planes.measured
    # The window is sought on a coarse grid, after a blur that draws it away from any edge.
    stride, sizes = 8, (STACK_AVERAGING.noise_window_px,) * 2
    thinned = measured[::stride, ::stride].astype(np.float32)
    window = busiest_window(ndimage.gaussian_filter(thinned, 8, mode="constant"), sizes, stride, core=0.5)
    parts = planes.contrast[(slice(None), *window)]
    flattest = parts[np.argmin(np.abs(np.diff(parts[:, ::4], 2)).mean((1, 2)))]
    noise = measure_noise(np.where(measured[window], flattest, np.nan))
    return noise.level * noise.coarse_factor
