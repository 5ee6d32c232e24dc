"""One stack, ready to be solved: its spectra, and its method's data term at each frequency."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...numerics.transforms import Basis
from .drift import measure_drift, undo_drift
from .linear import DataTerm, absorption_filters, weigh_by_intensity
from .optics import Rings, Transfer
from .planes import Planes
from .settings import PhaseSettings
from .statistics import Powers
from .tuning import wiener_gain


@dataclass(frozen=True, eq=False)
class Model:
    """What is the same for every stack of a series."""

    defocus: np.ndarray
    transfer: Transfer
    powers: Powers
    term: DataTerm


class Spectra:
    def __init__(self, planes: Planes, settings: PhaseSettings) -> None:
        self.planes, self.settings = planes, settings
        self.basis = Basis(planes.contrast.shape[1:], settings.boundary == "periodic")
        self.rings = Rings(self.basis)
        self.values = self.basis.forward(planes.contrast)

    def correct_drift(self, defocus: np.ndarray, transfer: Transfer) -> float:
        """Returns the largest displacement, in pixels."""
        drift = measure_drift(self.planes.contrast, defocus, transfer)
        undo_drift(self.planes.contrast, drift)
        self.values = self.basis.forward(self.planes.contrast)
        return float(np.hypot(*drift.T).max())

    def target(self, model: Model) -> np.ndarray:
        """The data term's sum over the planes."""
        if self.settings.method == "transfer-tv":
            return self.rings.combine(model.term.filters, self.values)
        # The transport of intensity gives ∇·(I∇φ), with I the in-focus image, which has noise of its own.
        in_focus = ndimage.uniform_filter(self.planes.contrast[np.argmin(np.abs(model.defocus))], 5)
        gain = np.sqrt(model.term.curvature)
        divergence = self.rings.combine(model.term.filters / np.where(gain > 0, gain, np.inf), self.values)
        return self.rings(gain) * weigh_by_intensity(divergence, np.maximum(1 + in_focus, 0.2), self.basis)

    def pilot(self, target: np.ndarray, model: Model) -> np.ndarray:
        """The Wiener estimate of the phase."""
        return self.basis.inverse(target * self.rings(wiener_gain(model.term, model.powers)))

    def absorption(self, phase: np.ndarray, model: Model) -> np.ndarray:
        """The spectrum of the absorption that goes with the spectrum `phase` in the linear model."""
        filters = absorption_filters(model.transfer, model.powers)
        return self.rings.combine(filters, self.values) - self.rings((filters * model.transfer.phase).sum(0)) * phase

    def residuals(self, phase: np.ndarray, model: Model) -> np.ndarray:
        """Measured contrast less that of the linear model."""
        spectrum = self.basis.forward(phase)
        absorption, tables = (
            self.absorption(spectrum, model),
            zip(model.transfer.phase, model.transfer.absorption, strict=True),
        )
        modelled = np.array(
            [self.rings(of_phase) * spectrum + self.rings(of_a) * absorption for of_phase, of_a in tables]
        )
        measured = self.planes.measured
        return self.basis.inverse(self.values - modelled) * (True if measured is None else measured)
