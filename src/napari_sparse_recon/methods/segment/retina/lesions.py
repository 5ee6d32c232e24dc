"""Lesions lead a line astray, but leave no doubt that this is a retina, however wide they are."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ....numerics.smoothing import smooth
from .confidence import (
    curve_through,
    epithelium_and_choroid,
    outer_widths,
    ramp,
    ramp_by_peaks,
    usual_width,
    vessel_columns,
    zone_off_curve,
)
from .paths import resample_along
from .tracing import ANATOMY, LayerTracing, is_dented_from_below


@dataclass(frozen=True)
class RetinalLesionSigns:
    """Finds lesions that lead a line astray, with ramps like those of `LayerConfidence`. All values are empirical.

    Tighter ones catch more lesions, and leave out more sound columns.
    """

    inner_segments_of_thickness: tuple[float, float] = (0.04, 0.16)
    """A dark band lies between these heights above the ellipsoid zone."""
    deposit_brightness: float = 0.5
    """A deposit extends as far as that band is this bright."""
    deposit_ramp: tuple[float, float] = 0.72, 0.62
    """It judges the peak brightness of a deposit."""
    gap_of_thickness: tuple[float, float] = (0.03, 0.2)
    """A gap under a membrane is sought between these depths."""
    behind_gap_of_thickness: float = 0.4
    """The tissue behind it is sought down to this depth."""
    gap_rows: int = 32
    """Both are sought on this many rows."""
    gap_darkness_ratio: float = 3
    """A gap is this many times darker than tissue."""
    under_gap_ramp: tuple[float, float] = 0.45, 0.15
    """It judges how far the tissue behind a gap exceeds that ratio, in brightness."""
    pit_of_thickness: float = 0.85
    """At a fovea, at most this much of the retina is left."""
    foveal_widening: float = 1.15
    """The outer layers may be this many times wider there."""
    widened_of_outer: float = 1.2
    """A swelling of the outer layers extends as far as they have this many times their usual width."""
    widening_ramp: tuple[float, float] = 1.5, ANATOMY.thick_of_outer
    """It judges the peak of that ratio."""
    druse_reach_of_width: float = 0.15
    """A druse dents the layers too, but within this share of the scan's width it also lifts the ellipsoid zone."""
    dent_ramp: tuple[float, float] = 0.35, 0.25
    """It judges the depth of a dent, as a share of the outer layers' usual width."""
    floor_fits: int = 10
    """The floor under the epithelium is a curve, fitted this many times to what lies on or below it."""
    roughness_of_thickness: float = 0.01
    """The epithelium wavers this far about its floor."""
    raised_of_thickness: float = 0.08
    """A lifted stretch extends as far as it is this high above the floor."""
    lift_ramp: tuple[float, float] = 0.28, 0.18
    """It judges the peak of that height."""
    over_druse_ramp: tuple[float, float] = 0.12, 0.3
    """It judges how far a lifted epithelium outshines what lies under it."""


LESIONS = RetinalLesionSigns()


def lesion_evidence(tracing: LayerTracing) -> dict[str, np.ndarray]:
    """Return for each kind of lesion the confidence of each column that it is absent."""
    return {
        "a deposit lies among the outer layers": _free_of_deposits(tracing),
        "a membrane stands off the surface": _free_of_membranes(tracing),
        "the outer layers are unusually thick": _free_of_widening(tracing),
        "the outer layers are unusually thin": _free_of_dents(tracing),
        "bright matter lifts the epithelium": _free_of_detachment(tracing),
    }


def _free_of_deposits(tracing: LayerTracing) -> np.ndarray:
    """Doubt bright matter from one end of it to the other, since a line may run along either side of it."""
    near, far = (tracing.ellipsoid_zone - share * tracing.thickness for share in LESIONS.inner_segments_of_thickness)
    band = ndimage.median_filter(tracing.brightness(far, near), vessel_columns(len(near)))
    # Without this, a scan that was brightened would be one deposit.
    band -= max(np.quantile(band, 0.25) - LESIONS.deposit_brightness, 0)
    return ramp_by_peaks(band, LESIONS.deposit_brightness, LESIONS.deposit_ramp)


def _free_of_membranes(tracing: LayerTracing) -> np.ndarray:
    """Doubt a surface that has a gap as dark as the vitreous under it, with inner layers behind that."""
    thickness, ilm = tracing.thickness, tracing.ilm
    depths = np.linspace(LESIONS.gap_of_thickness[0], LESIONS.behind_gap_of_thickness, LESIONS.gap_rows) * thickness
    soft = smooth(tracing.image, (max(1, LESIONS.gap_of_thickness[0] * thickness / 2), 3))
    under = np.maximum(resample_along(soft, ilm, depths), 0)
    gap = np.minimum.accumulate(np.where(depths[:, None] < LESIONS.gap_of_thickness[1] * thickness, under, np.inf), 0)
    is_inner = ilm + depths[:, None] < tracing.ellipsoid_zone - LESIONS.inner_segments_of_thickness[1] * thickness
    behind = (under - LESIONS.gap_darkness_ratio * gap).max(0, where=is_inner, initial=0)
    return ramp(ndimage.median_filter(behind, vessel_columns(len(ilm))), LESIONS.under_gap_ramp)


def _free_of_widening(tracing: LayerTracing) -> np.ndarray:
    """Doubt a last line that has strayed into the choroid, or runs under a druse that outshines the epithelium."""
    is_pit = tracing.rpe - tracing.ilm < LESIONS.pit_of_thickness * tracing.thickness
    traced, widest = (
        outer_widths(tracing, line) / np.where(is_pit, LESIONS.foveal_widening, 1)
        for line in (tracing.rpe, np.maximum(tracing.rpe, tracing.strongest_fall))
    )
    # A line that is still wide after it was held back has found no edge of its own.
    return ramp_by_peaks(
        np.where(traced > LESIONS.widened_of_outer, widest, traced), LESIONS.widened_of_outer, LESIONS.widening_ramp
    )


def _free_of_dents(tracing: LayerTracing) -> np.ndarray:
    """Doubt a last line that closes in on a straight ellipsoid zone, since it is the one that has strayed."""
    is_dented = is_dented_from_below(tracing.ellipsoid_zone, tracing.rpe, usual_width(tracing))
    reach = int(LESIONS.druse_reach_of_width * len(is_dented)) + 1
    is_dented &= ndimage.maximum_filter1d(zone_off_curve(tracing), reach) < ANATOMY.wavering_of_outer
    return ramp_by_peaks(np.where(is_dented, 1 - outer_widths(tracing, tracing.rpe), 0), 0, LESIONS.dent_ramp)


def _free_of_detachment(tracing: LayerTracing) -> np.ndarray:
    """Doubt an epithelium that is lifted far by something nearly as bright, which leaves no sure edge."""
    floor = tracing.rpe
    for _ in range(LESIONS.floor_fits):
        fitted = curve_through(floor)
        floor = np.maximum(tracing.rpe, fitted - LESIONS.roughness_of_thickness * tracing.thickness)
    lift, fall = (fitted - tracing.rpe) / tracing.thickness, np.subtract(*epithelium_and_choroid(tracing))
    stretches, count = ndimage.label(lift > LESIONS.raised_of_thickness)
    edges = ramp(
        np.array([1, *(np.median(fall[stretches == each]) for each in range(1, count + 1))]), LESIONS.over_druse_ramp
    )
    return np.maximum(ramp_by_peaks(lift, LESIONS.raised_of_thickness, LESIONS.lift_ramp), edges[stretches])
