"""One stack, ready to be solved: its spectra, and its method's data term at each frequency."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ...measuring.noise import measure_noise
from ...numerics.arrays import Array, at_least, copy_of, namespace
from ...numerics.binning import box_mean
from ...numerics.devices import CPU, Device
from ...numerics.transforms import Basis
from .aperture import missed_phase
from .edges import edge_phase
from .evidence import Evidence, Powers
from .fitting import Fit
from .linear import DataTerm, absorption_filters, transfer_term, transport_term, transport_transfer, weigh_by_intensity
from .optics import Microscope, Rings, Transfer
from .planes import Planes
from .screening import busiest
from .settings import PhaseSettings
from .thin_rings import ThinRings
from .tuning import wiener_gain

_NOISE_WINDOW = 160
_ROUNDING = 1e-8
"""Even a simulation without noise has errors of this share of its power."""
_CALMING, _DARKEST = 5, 0.2
"""Where it divides, the image in focus is averaged over so many pixels, and counts as at least this share of the
light."""
_THINNING, _INWARDS = 8, 8
"""The noise's window is sought on every so many pixels, after a blur of this σ that draws it away from any edge."""


@dataclass(frozen=True, eq=False)
class Model:
    microscope: Microscope
    defocus: np.ndarray
    transfer: Transfer
    powers: Powers
    term: DataTerm

    @classmethod
    def of(cls, evidence: Evidence, fit: Fit) -> "Model":
        """By wave optics."""
        defocus = evidence.z - fit.focus
        transfer, powers = fit.microscope.transfer(defocus), evidence.powers(fit.microscope, fit.focus)
        return cls(fit.microscope, defocus, transfer, powers, transfer_term(transfer, powers))

    def by_transport(self, distance: float, settings: PhaseSettings) -> "Model":
        """By the transport of intensity between the planes at this `distance` from the focus."""
        term = transport_term(self.defocus, distance, settings, self.powers)
        return Model(self.microscope, self.defocus, transport_transfer(self.defocus, settings), self.powers, term)

    def pilot(self, target: Array, rings: Rings) -> Array:
        """The spectrum of the Wiener estimate of the phase, from the data term's sum."""
        return target * rings(wiener_gain(self.term, self.powers))

    def absorption(self, phase: Array, spectra: Array, rings: Rings) -> Array:
        """The spectrum of the absorption that goes with the spectrum `phase`."""
        filters = absorption_filters(self.transfer, self.powers)
        return rings.combine(filters, spectra) - rings((filters * self.transfer.phase).sum(0)) * phase

    def residuals(self, phase: Array, spectra: Array, rings: Rings) -> Array:
        """The spectra less those of the linear model, for the spectrum `phase`."""
        absorption, residuals = self.absorption(phase, spectra, rings), copy_of(spectra)
        for residual, of_phase, of_absorption in zip(
            residuals, self.transfer.phase, self.transfer.absorption, strict=True
        ):
            residual -= rings(of_phase) * phase + rings(of_absorption) * absorption
        return residuals


class Spectra:
    """The spectra of a stack's planes, and all that is derived from them, are on the `device`."""

    def __init__(self, planes: Planes, settings: PhaseSettings, device: Device = CPU) -> None:
        self.planes, self.settings, self.device = planes, settings, device
        self.basis = Basis(planes.contrast.shape[1:], settings.boundary == "periodic")
        self.values = self.basis.forward(device.put(planes.contrast))
        self.rings = Rings(self.basis, like=self.values)
        self._stop_phases: dict[tuple[float, ...], Array] = {}

    @cached_property
    def evidence(self) -> Evidence:
        # No image has detail beyond twice the pupil's radius.
        rings = ThinRings(self.rings, min(0.5, 2 * Microscope.of(self.settings).pupil))
        covariances = rings.covariances(self.values) / (self.planes.coverage or 1)
        power = float(np.einsum("rjj,r", covariances, rings.counts) / rings.counts.sum())
        return Evidence.of(
            rings, covariances, self.planes.z, max(_camera_noise(self.planes) ** 2, _ROUNDING * power, 1e-14)
        )

    def model(self, fit: Fit) -> Model:
        """By wave optics, with the variances that suit the method."""
        model = Model.of(self.evidence, fit)
        powers = model.powers
        if self.settings.method != "transfer-tv" and self.evidence.has_spare_planes:
            # A pair of planes suffers little from the errors of the model that grow with the defocus.
            powers = replace(powers, noise=np.minimum(powers.noise, self.evidence.unsteadiness()))
        if (hidden := self._behind_stop(model)) is not None:
            rings = self.evidence.rings
            powers = replace(powers, phase=powers.phase + rings.table(rings.band_powers(hidden[None])))
        return replace(model, powers=powers)

    def _behind_stop(self, model: Model) -> Array | None:
        """The spectrum of the phase that only a field stop's edge shows."""
        planes, microscope = self.planes, model.microscope
        if self.basis.periodic or planes.with_stop is None or planes.field is None:
            return None
        travel = tuple(model.defocus / (2 * np.pi * microscope.wavenumber * microscope.pixel_size))
        if travel not in self._stop_phases:
            missed = missed_phase(planes.with_stop, planes.contrast, planes.field, np.array(travel))
            self._stop_phases[travel] = self.basis.forward(self.device.put(missed))
        return self._stop_phases[travel]

    def target(self, model: Model) -> tuple[Array, Array]:
        """The data term's sum over the planes, and the spectrum of the phase that the boundary hid from them.

        The sum has that phase put back.
        """
        target, curvature = self._measured_target(model), self.rings(model.term.curvature)
        hidden = self._behind_stop(model)
        if hidden is None and not self.basis.periodic:
            hidden = edge_phase(target, model.term, model.powers, self.rings, self.planes.field)
        if hidden is None:
            return target, namespace(target).zeros_like(target)
        return target + curvature * hidden, hidden

    def pilot(self, model: Model) -> Array:
        """A quick estimate of the phase, good enough for its slope and its sign."""
        target = self._measured_target(model) if self.planes.with_stop is None else self.target(model)[0]
        return self.basis.inverse(model.pilot(target, self.rings))

    def _measured_target(self, model: Model) -> Array:
        if self.settings.method == "transfer-tv":
            return self.rings.combine(model.term.filters, self.values)
        # The transport of intensity gives ∇·(I∇φ), with I the in-focus image, which has noise of its own.
        in_focus = box_mean(
            self.device.put(self.planes.contrast[np.argmin(np.abs(model.defocus))]), _CALMING, "reflect"
        )
        gain = np.sqrt(model.term.curvature)
        divergence = self.rings.combine(model.term.filters / np.where(gain > 0, gain, np.inf), self.values)
        return self.rings(gain) * weigh_by_intensity(divergence, at_least(1 + in_focus, _DARKEST), self.basis)


def _camera_noise(planes: Planes) -> float:
    """As the plane with the least detail shows it, at the coarser scales that carry the phase."""
    measured = np.ones(planes.light.shape, bool) if planes.measured is None else planes.measured
    thinned = measured[::_THINNING, ::_THINNING].astype(np.float32)
    window = busiest(ndimage.gaussian_filter(thinned, _INWARDS, mode="constant"), _NOISE_WINDOW, _THINNING)
    parts = planes.contrast[(slice(None), *window)]
    flattest = parts[np.argmin(np.abs(np.diff(parts[:, ::4], 2)).mean((1, 2)))]
    noise = measure_noise(np.where(measured[window], flattest, np.nan))
    return noise.level * noise.coarse_factor
