"""Whether to undo sideways drift between the planes, and undoing it."""

from dataclasses import replace

import numpy as np

from ...numerics.transforms import Basis
from .drift import measure_drift, undo_drift
from .evidence import Evidence
from .fitting import Fit, spread_over
from .optics import Rings
from .problem import Spectra
from .screening import busiest
from .thin_rings import ThinRings

_LEAST_DRIFT = 0.4
"""Pixels."""
_MOST_LEFT = 0.75
"""Of the misfit. Moving the planes of a thick specimen removes a little of it even if they never drifted."""
_WINDOW, _TRIAL_WINDOW, _TRIAL_PLANES = 512, 192, 11
"""The sides of the parts on which drift is measured and tried, and the planes of that trial."""


def suspected_drift(spectra: Spectra, fit: Fit) -> bool:
    """Whether the linear model fits a part of the stack clearly better once it is registered.

    Two planes cannot tell, because they fit wherever they are.
    """
    planes = spectra.planes
    if len(planes.z) < 3 or not spectra.evidence.count:
        return False
    chosen = spread_over(planes.z, _TRIAL_PLANES)
    part, z = _busiest_part(planes.contrast, _TRIAL_WINDOW)[chosen], planes.z[chosen]
    drift = measure_drift(part, z - fit.focus, fit.microscope.transfer(z - fit.focus))
    if np.hypot(*drift.T).max() < _LEAST_DRIFT:
        return False
    basis = Basis(part.shape[1:], periodic=False)
    rings = ThinRings(Rings(basis), spectra.evidence.rings.radius[-1])
    before = Evidence.of(rings, rings.covariances(basis.forward(part)), z, spectra.evidence.white)
    undo_drift(part, drift)
    after = replace(before, covariances=rings.covariances(basis.forward(part)))
    left_before, left_after = (each.unexplained(each.powers(fit.microscope, fit.focus)) for each in (before, after))
    return bool(left_after.sum() < _MOST_LEFT * left_before.sum())


def registered(spectra: Spectra, fit: Fit) -> tuple[Spectra, float]:
    """The stack without its drift, and the largest displacement in pixels."""
    planes, defocus = spectra.planes, spectra.planes.z - fit.focus
    drift = measure_drift(_busiest_part(planes.contrast, _WINDOW), defocus, fit.microscope.transfer(defocus))
    planes = replace(planes, contrast=planes.contrast.copy())
    undo_drift(planes.contrast, drift)
    if (largest := float(np.hypot(*drift.T).max())) > _LEAST_DRIFT:
        planes = replace(planes, with_stop=None)  # an edge that has drifted says nothing of the phase
    return Spectra(planes, spectra.settings, spectra.device), largest


def _busiest_part(contrast: np.ndarray, side: int) -> np.ndarray:
    return contrast[(slice(None), *busiest(contrast[:, ::4, ::4].var(0), side, 4))]
