"""Why the phase of one frame may be wrong."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...core.messages import Remark
from ...numerics.diagonal_tv import steepness
from . import messages
from .evidence import Evidence
from .fitting import best_fit, cost_of, usual_step
from .optics import Microscope
from .problem import Model, Spectra

_POOR_FIT, _DOUBTFUL_FIT = 0.45, 0.2
"""Shares of the contrast left unexplained where the model does best. Thick cells leave a tenth, and a laser's
speckle up to a third."""
_USUAL_ZONES = (0.5, 25)
"""Pixels. Outside this range of the Fresnel zone between planes, the units are checked even if the fit is good."""
_WIDEST_ZONE = 50
"""Pixels. No one spaces planes so far apart that each blurs an edge by more."""
_SLIPS = (1e-6, 1e-3, 1 / 30, 30, 1e3)
"""Factors on the defocus, or on the inverse square of the pixel size, that a wrong unit or magnification makes."""
_FAR_BETTER = 0.5
"""Nats per coefficient."""
_WIDE_OPEN = 0.88
"""Of the objective's NA. A condenser as wide as the objective gives broad phase no contrast at all."""
_MOST_SATURATED = 0.002
_BEST_BANDS, _STEEPEST = 0.25, 0.99
"""Quantiles: of what the bands leave unexplained, and of the phase's slopes."""


def check_frame(spectra: Spectra, model: Model, phase: np.ndarray, *, refined: bool) -> Iterator[Remark]:
    evidence, planes = spectra.evidence, spectra.planes
    if planes.saturated > _MOST_SATURATED:
        yield messages.SATURATED(share=planes.saturated)
    if planes.too_few:
        yield messages.TOO_FEW_PLANES()
        return
    if not evidence.count:
        yield messages.NO_SPECIMEN()
        return
    focus = float(planes.z[0] - model.defocus[0])
    # Strong or thick specimens spoil the fit of fine detail only. Wrong optics spoil it everywhere.
    unexplained = float(np.quantile(evidence.unexplained(model.powers), _BEST_BANDS))
    slip = _unit_slip(evidence, model.microscope, focus, unexplained) or _binning(evidence, model.microscope, focus)
    if slip:
        yield messages.WRONG_UNITS(
            z_times=_times(slip), pixel_times=_times(slip**-0.5), z_way=_way(slip), pixel_way=_way(1 / slip)
        )
        return
    if (zone := _zone(planes.z, model.microscope)) > _WIDEST_ZONE:
        yield messages.PLANES_FAR_APART(pixels=zone)
        return
    steep = steepness(phase, spectra.basis.periodic)[::2, ::2]
    if np.quantile(steep, _STEEPEST) > model.microscope.radians_per_pixel:
        yield messages.TOO_STEEP()
    elif unexplained > _POOR_FIT and not refined:
        yield messages.POOR_FIT(share=unexplained)
    yield from _check_reach(planes.z, focus, model.microscope, listed=focus == 0 and spectra.settings.z is not None)
    if model.microscope.source > _WIDE_OPEN * model.microscope.pupil:
        yield messages.CONDENSER_WIDE_OPEN()


def _check_reach(z: np.ndarray, focus: float, microscope: Microscope, *, listed: bool) -> Iterator[Remark]:
    """A known focus may lie outside the stack while the light is coherent, for then no detail is lost."""
    gap, step = max(z.min() - focus, focus - z.max()), usual_step(z)
    if gap > 0 and (microscope.blur_radius(gap) > 2 or (gap > step and not listed)):
        side, end = ("below", z.min()) if focus < z.min() else ("above", z.max())
        yield messages.FOCUS_NOT_REACHED(focus=focus, side=side, end=end, gap=gap)


def _unit_slip(evidence: Evidence, microscope: Microscope, focus: float, unexplained: float) -> float | None:
    """The factor on the defocus that the planes call for, if it is far from 1."""
    zone = _zone(evidence.z, microscope)
    if unexplained < _DOUBTFUL_FIT and _USUAL_ZONES[0] < zone < _USUAL_ZONES[1]:
        return None
    costs = {
        slip: best_fit(replace(evidence, z=slip * evidence.z), microscope, fit_source=True, focus=None, zooms=2).cost
        for slip in _SLIPS
        if _USUAL_ZONES[0] < zone * math.sqrt(slip) < _WIDEST_ZONE
    }
    own = min(
        cost_of(evidence, microscope, focus), best_fit(evidence, microscope, fit_source=True, focus=None, zooms=2).cost
    )
    return min(costs, key=costs.__getitem__) if costs and min(costs.values()) < own - _FAR_BETTER else None


def _binning(evidence: Evidence, microscope: Microscope, focus: float) -> float | None:
    """As `_unit_slip`, for a pixel size that is wrong by a factor of two. The fit then looks good, but is not best."""
    if not evidence.has_spare_planes:
        return None

    def least_cost(factor: float) -> float:
        return best_fit(evidence, microscope.with_pixels(factor), fit_source=True, focus=focus, zooms=3).cost

    cost, factor = min((least_cost(factor), factor) for factor in (0.5, 2.0))
    # The optics in use usually settle it, without a search for the best condenser at their pixel size.
    to_beat = cost + _FAR_BETTER
    return factor**-2 if cost_of(evidence, microscope, focus) > to_beat and least_cost(1.0) > to_beat else None


def _zone(z: np.ndarray, microscope: Microscope) -> float:
    return microscope.fresnel_zone(usual_step(z))


def _times(factor: float) -> float:
    """Return how many times larger or smaller a factor makes something, to one digit."""
    return float(f"{max(factor, 1 / factor):.1g}")


def _way(factor: float) -> str:
    return "larger" if factor > 1 else "smaller"
