"""These checks warn of what may make the phase of one frame wrong. They never change it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.messages import Remark
from ...numerics.diagonal_tv import steepness
from . import messages
from .background import level
from .fitting import cost_of, median_step
from .focus import fit_optics, side_of
from .likelihood import StackEvidence
from .optics import PhaseMicroscope
from .preprocessing import ContrastPlanes
from .problem import PhaseModel, StackSpectra
from .strength import steepest_dome


@dataclass(frozen=True)
class PhaseWarningLimits:
    """Sets when a frame is warned of. All values are empirical.

    A tighter limit catches more wrong results, and warns of more sound ones.
    """

    max_saturated_share: float = 0.002
    """Up to this share of a plane may be saturated."""
    max_unexplained_share: float = 0.45
    """The model may leave this share of the contrast unexplained where it does best. Thick cells leave a tenth, and a
    laser's speckle up to a third."""
    best_bands_quantile: float = 0.25
    """This quantile of the bands stands for where the model does best. Higher blames the optics for a thick specimen's
    detail."""
    unit_check_unexplained_share: float = 0.2
    """From this unexplained share on, other units are tried, which takes time."""
    usual_fresnel_zone_px: tuple[float, float] = (0.5, 25)
    """Outside this range of the Fresnel zone between planes, other units are tried even if the fit is good."""
    unit_error_factors: tuple[float, ...] = (1e-6, 1e-3, 1 / 30, 30, 1e3)
    """A wrong unit or magnification puts such a factor on the defocus, or on the inverse square of the pixel size. Each
    costs a search."""
    min_unit_gain_nats: float = 0.5
    """Other units must fit better by this much per coefficient."""
    max_fresnel_zone_px: float = 50
    """No one spaces planes so far apart that each blurs an edge by more than this."""
    steepest_quantile: float = 0.99
    """This quantile of the phase's slopes must let light into the objective."""
    max_steady_peak: float = 0.6
    """A part may have this much contrast in every plane. Dust and DIC at a quarter wave give up to 0.4."""
    max_rad_per_zone: float = 3
    """The linear model holds while the phase changes little across a Fresnel zone of the three nearest planes (Guigay,
    Optik 49, 1977). Beyond this change, a rounded cell loses a fifth of its mass unless it is refined."""
    max_unchecked_rad_per_zone: float = 0.7
    """This takes its place if there is no spare plane. A real cell kept a third of its mass at 1."""
    max_dome_slope_share: float = 0.3
    """A cell's height over its half-width may be this share of the steepest slope that the objective passes. Beyond it,
    the rim hides a fifth of the mass or so."""
    min_rim_gain: float = 0.03
    """A refinement that raises the specimen by this share has found that rim."""
    max_loss_to_refinement: float = 0.06
    """One that lowers it by more, and does not explain the planes, is losing a whole turn of phase at a steep edge."""
    max_refined_residual: float = 0.2
    """A refinement has explained the planes if its residual is at most this share of the contrast. A wrong minimum or a
    wrong pixel size leaves a quarter or more."""
    max_coherence_ratio: float = 0.88
    """The condenser's NA may be this share of the objective's. One as wide as the objective gives broad phase no
    contrast at all."""


LIMITS = PhaseWarningLimits()


class RefinedFit(NamedTuple):
    """Holds the share by which refinement has raised the specimen, and the size of its residual over the contrast's."""

    height_gain: float
    residual_share: float

    @property
    def explains_planes(self) -> bool:
        return self.residual_share < LIMITS.max_refined_residual

    @property
    def has_slipped(self) -> bool:
        return self.height_gain < -LIMITS.max_loss_to_refinement and not self.explains_planes

    @property
    def confirms_height(self) -> bool:
        return self.height_gain > LIMITS.min_rim_gain or self.explains_planes


def check_frame(
    spectra: StackSpectra, model: PhaseModel, phase: np.ndarray, refined: RefinedFit | None
) -> Iterator[Remark]:
    """Yield the warnings about a frame and its `phase`. A fault that explains the later ones ends the list."""
    evidence, planes = spectra.evidence, spectra.planes
    yield from check_exposure(planes)
    if planes.too_few:
        return
    if not evidence.count:
        yield messages.NO_SPECIMEN()
        return
    focus = float(planes.z[0] - model.defocus[0])
    # Strong or thick specimens spoil the fit of fine detail only. Wrong optics spoil it everywhere.
    used = evidence.of_planes(np.flatnonzero(model.is_near))
    unexplained = float(np.quantile(used.unexplained(model.powers), LIMITS.best_bands_quantile))
    # The likelihood is the linear model's, so it cannot fault optics with which full propagation has explained it all.
    is_explained = bool(refined and refined.explains_planes)
    optics = (evidence, model.microscope, focus)
    if not is_explained and (factor := _unit_error(*optics, unexplained) or _binning_error(*optics)):
        yield messages.WRONG_UNITS(
            z_times=_times(factor), pixel_times=_times(factor**-0.5), z_way=_way(factor), pixel_way=_way(1 / factor)
        )
        return
    if (zone := _zone(planes.z, model.microscope)) > LIMITS.max_fresnel_zone_px:
        yield messages.PLANES_FAR_APART(pixels=zone)
        return
    steep = steepness(phase, spectra.basis.periodic)
    if np.quantile(steep[::2, ::2], LIMITS.steepest_quantile) > model.microscope.radians_per_pixel:
        yield messages.TOO_THICK() if evidence.is_lens else messages.TOO_STEEP()
    elif unexplained > LIMITS.max_unexplained_share and not is_explained:
        yield messages.POOR_FIT(share=unexplained)
    elif evidence.peaks.min() > LIMITS.max_steady_peak:
        yield messages.STRONG_RELIEF(times=1 + evidence.peaks.min())
    else:
        yield from _check_height(spectra, model, phase, steep, refined)
    yield from _check_reach(planes.z, focus, model.microscope, listed=focus == 0 and spectra.settings.z is not None)
    yield from check_condenser(model.microscope)


def check_exposure(planes: ContrastPlanes) -> Iterator[Remark]:
    """Warn of planes that are saturated, or nearly all dark."""
    if planes.saturated > LIMITS.max_saturated_share:
        yield messages.SATURATED(share=planes.saturated)
    if planes.too_few:
        yield messages.TOO_FEW_PLANES()


def check_condenser(microscope: PhaseMicroscope) -> Iterator[Remark]:
    """Warn of a condenser that is about as wide as the objective."""
    if microscope.source > LIMITS.max_coherence_ratio * microscope.pupil:
        yield messages.CONDENSER_WIDE_OPEN()


def _check_height(
    spectra: StackSpectra, model: PhaseModel, phase: np.ndarray, steep: np.ndarray, refined: RefinedFit | None
) -> Iterator[Remark]:
    """Warn of a specimen that is too high for its planes or its objective, unless refinement has found that height."""
    has_spare_planes, microscope = spectra.evidence.has_spare_planes, model.microscope
    if np.ptp(phase) < np.pi or (has_spare_planes and refined and refined.confirms_height):
        return
    upright = level(-phase if spectra.settings.sign == "flip" else phase, spectra.planes.field, remove_tilt=True)
    zone = microscope.fresnel_zone(np.sort(np.abs(model.defocus))[:3].max())
    change = zone * np.average(steep, weights=upright**2 + 1e-12)
    passed = 2 * np.pi * max(microscope.pupil - microscope.source, microscope.pupil / 2)  # by the whole source
    most = LIMITS.max_rad_per_zone if has_spare_planes else LIMITS.max_unchecked_rad_per_zone
    if change > most or (refined and refined.has_slipped):
        yield messages.TOO_THICK()
    elif steepest_dome(upright) > LIMITS.max_dome_slope_share * passed:
        yield messages.STEEP_RIM()


def _check_reach(z: np.ndarray, focus: float, microscope: PhaseMicroscope, *, listed: bool) -> Iterator[Remark]:
    """Warn if the focus lies outside the stack. A known one may, in coherent light, for then no detail is lost."""
    gap = max(z.min() - focus, focus - z.max())
    if gap > 0 and (microscope.blur_radius(gap) > 2 or (side_of(focus, z) and not listed)):
        side, end = ("below", z.min()) if focus < z.min() else ("above", z.max())
        yield messages.FOCUS_NOT_REACHED(focus=focus, side=side, end=end, gap=gap)


def _unit_error(evidence: StackEvidence, microscope: PhaseMicroscope, focus: float, unexplained: float) -> float | None:
    """Return the factor on the defocus that the planes call for, if it is far from 1."""
    zone = _zone(evidence.z, microscope)
    if (
        unexplained < LIMITS.unit_check_unexplained_share
        and LIMITS.usual_fresnel_zone_px[0] < zone < LIMITS.usual_fresnel_zone_px[1]
    ):
        return None
    costs = {
        factor: fit_optics(replace(evidence, z=factor * evidence.z), microscope, fit_source=True, zooms=2).cost
        for factor in LIMITS.unit_error_factors
        if LIMITS.usual_fresnel_zone_px[0] < zone * math.sqrt(factor) < LIMITS.max_fresnel_zone_px
    }
    own = min(cost_of(evidence, microscope, focus), fit_optics(evidence, microscope, fit_source=True, zooms=2).cost)
    return (
        min(costs, key=costs.__getitem__) if costs and min(costs.values()) < own - LIMITS.min_unit_gain_nats else None
    )


def _binning_error(evidence: StackEvidence, microscope: PhaseMicroscope, focus: float) -> float | None:
    """Return that factor for a pixel size that is wrong by two. The fit then looks good, but is not the best."""
    if not evidence.has_spare_planes:
        return None

    def least_cost(factor: float) -> float:
        return fit_optics(evidence, microscope.with_pixels(factor), fit_source=True, focus=focus, zooms=3).cost

    cost, factor = min((least_cost(factor), factor) for factor in (0.5, 2.0))
    # The optics in use usually settle it, without a search for the best condenser at their pixel size.
    to_beat = cost + LIMITS.min_unit_gain_nats
    return factor**-2 if cost_of(evidence, microscope, focus) > to_beat and least_cost(1.0) > to_beat else None


def _zone(z: np.ndarray, microscope: PhaseMicroscope) -> float:
    """Return the width in pixels of the Fresnel zone from one plane to the next."""
    return microscope.fresnel_zone(median_step(z))


def _times(factor: float) -> float:
    """Return how many times larger or smaller a factor makes something, to one digit."""
    return float(f"{max(factor, 1 / factor):.1g}")


def _way(factor: float) -> str:
    return "larger" if factor > 1 else "smaller"
