"""Each column of a tracing gets a confidence in its lines, from signs that each score from 0 to 1."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ....numerics.smoothing import smooth
from .normalisation import NormalisedScan
from .paths import mean_between, resample_along
from .tracing import ANATOMY, LayerTracing

DOUBTFUL = 0.5
"""Below this confidence, a column's thickness is left out."""


@dataclass(frozen=True)
class LayerConfidence:
    """Judges whether a column shows a retina with its lines in the right places. All values are empirical.

    A ramp is a pair: the value that a fault gives, where the confidence is 0, and the least good one of sound scans,
    where it is 1. Moving it towards the sound value catches more faults, and leaves out more sound columns. Ramps are
    in brightness, or in shares of the retina's thickness, unless they say otherwise.
    """

    vessel_of_width: float = 0.03
    """The shadow of a vessel takes this share of the scan's width, and paths run true across it."""
    margin_of_width: float = 0.015
    """Doubt is widened by this much, since paths go astray a little before the evidence fails."""
    second_suppleness: float = 4
    """A second tracing is this much suppler, and should agree with the first."""
    surface_band_of_thickness: float = 1 / 8
    """Bands of this depth on either side of the surface are compared."""
    below_surface_of_thickness: float = 1 / 10
    """The band of the inner retina begins this far below the surface."""
    above_zone_of_thickness: float = 1 / 20
    """It ends this far above the ellipsoid zone."""
    nuclear_sigma_of_thickness: float = 1 / 20
    """The dark layer above the ellipsoid zone is sought after this blur."""
    nuclear_rows: int = 16
    """It is sought on this many rows."""
    regular_bonus: float = 0.1
    """Where the outer layers are regular, their last line needs this much less of a fall to the choroid."""
    signal_columns: int = 7
    """The signal is averaged over this many columns."""
    disagreement_columns: int = 5
    """The disagreement of the two tracings is a median over this many."""
    epithelium_band_of_thickness: float = 1 / 10
    """The brightness of the epithelium is read in a band of this depth."""
    choroid_band_of_thickness: float = 1 / 6
    """That of the choroid is read in a band of this depth."""
    curve_degree: int = 4
    """The curve of a whole scan is a polynomial of this degree. A higher one follows lesions too."""
    zone_width_ramp: tuple[float, float] = ANATOMY.thin_of_outer - 0.1, ANATOMY.thin_of_outer + 0.1
    """It judges the width of the outer layers over their usual width, for the ellipsoid zone alone."""
    snr_ramp: tuple[float, float] = 3, 5
    """It judges the brightness of the outer layers, in deviations of the noise."""
    in_view_ramp: tuple[float, float] = 0.8, 1
    """It judges the share of the retina's depth that has data."""
    surface_step_ramp: tuple[float, float] = 0.02, 0.14
    """It judges the rise across the surface."""
    vitreous_ramp: tuple[float, float] = 0.5, 0.3
    """It judges the brightness above the surface."""
    inner_brightness_ramp: tuple[float, float] = 0.02, 0.12
    """It judges the brightness of the inner retina."""
    over_nuclear_layer_ramp: tuple[float, float] = 0.15, 0.4
    """It judges how far the epithelium outshines the outer nuclear layer."""
    over_choroid_ramp: tuple[float, float] = 0.08, 0.2
    """It judges how far the epithelium outshines the choroid."""
    outer_share_ramp: tuple[float, float] = 0.55, 0.35
    """It judges the width of the outer layers."""
    disagreement_ramp: tuple[float, float] = 0.18, 0.08
    """It judges the distance between the two tracings."""
    thickness_ramp: tuple[float, float] = ANATOMY.min_local_of_thickness, ANATOMY.min_local_of_thickness + 0.2
    """It judges the column's own thickness."""


CONFIDENCE = LayerConfidence()


def combine_confidences(confidences: list[np.ndarray]) -> np.ndarray:
    """Return each column's least confidence. A sound stretch amid doubt counts only if it is wider than a vessel."""
    least = np.min(confidences, axis=0)
    spread = ndimage.minimum_filter1d(least, 2 * round(CONFIDENCE.margin_of_width * len(least)) + 1, mode="nearest")
    return ndimage.grey_opening(spread, vessel_columns(len(least)), mode="nearest")


def ramp(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    """Map the `values` linearly to a confidence that is 0 at the first of the `ends` and 1 at the second."""
    none, full = ends
    return np.clip((values - none) / (full - none), 0, 1)


def ramp_by_peaks(values: np.ndarray, extent: float, ends: tuple[float, float]) -> np.ndarray:
    """Return the `ramp` of each stretch that exceeds `extent`, judged as a whole by its peak, and 1 elsewhere."""
    stretches, count = ndimage.label(values > extent)
    peaks = np.asarray(ndimage.maximum(values, stretches, np.arange(1, count + 1)))
    return np.append(1, ramp(peaks, ends))[stretches]


def vessel_columns(width: int) -> int:
    """Return the odd number of columns that the shadow of a vessel takes."""
    return 2 * round(CONFIDENCE.vessel_of_width * width / 2) + 1


def layer_evidence(scan: NormalisedScan, tracing: LayerTracing, noise: float) -> dict[str, np.ndarray]:
    """Return for each kind of fault the confidence of each column that it is absent."""
    ilm, zone, rpe, thickness = tracing.ilm, tracing.ellipsoid_zone, tracing.rpe, tracing.thickness
    depth, width = scan.image.shape
    vitreous = tracing.brightness(ilm - CONFIDENCE.surface_band_of_thickness * thickness, ilm - 1)
    surface = tracing.brightness(ilm, ilm + CONFIDENCE.surface_band_of_thickness * thickness)
    epithelium, choroid = epithelium_and_choroid(tracing)
    choroid = choroid - CONFIDENCE.regular_bonus * is_regular(tracing)
    inner = tracing.brightness(
        ilm + CONFIDENCE.below_surface_of_thickness * thickness, zone - CONFIDENCE.above_zone_of_thickness * thickness
    )
    soft = smooth(tracing.image, (max(1, CONFIDENCE.nuclear_sigma_of_thickness * thickness), 3))
    above = resample_along(soft, zone, -np.linspace(0, thickness / 2, CONFIDENCE.nuclear_rows))
    second = LayerTracing(scan.image, CONFIDENCE.second_suppleness)
    disagreement = np.maximum(np.abs(second.ilm - ilm), np.abs(second.rpe - rpe)) / thickness
    signal = ndimage.uniform_filter1d(mean_between(scan.image, zone, rpe), CONFIDENCE.signal_columns) / max(noise, 1e-6)

    def bridged(values: np.ndarray) -> np.ndarray:
        return ndimage.grey_closing(values, vessel_columns(width), mode="nearest")

    in_view = mean_between(scan.valid.astype(np.float32), ilm + 1, rpe + 1) * (ilm > 0.5) * (rpe < depth - 1 - 0.5)
    return {
        "the signal is weak": ramp(bridged(signal), CONFIDENCE.snr_ramp),
        "the retina leaves the image": ramp(in_view, CONFIDENCE.in_view_ramp),
        "the surface is unclear": np.minimum(
            ramp(surface - vitreous, CONFIDENCE.surface_step_ramp), ramp(vitreous, CONFIDENCE.vitreous_ramp)
        ),
        "there is a hole or a cavity": ramp(inner, CONFIDENCE.inner_brightness_ramp),
        "the pigment epithelium is unclear": ramp(
            bridged(epithelium - above.min(0)), CONFIDENCE.over_nuclear_layer_ramp
        ),
        "the outer layers are disrupted": np.minimum(
            ramp(bridged(epithelium - choroid), CONFIDENCE.over_choroid_ramp),
            ramp((rpe - zone) / thickness, CONFIDENCE.outer_share_ramp),
        ),
        "the boundaries could lie elsewhere": ramp(
            ndimage.median_filter(disagreement, CONFIDENCE.disagreement_columns), CONFIDENCE.disagreement_ramp
        ),
        "the retina is implausibly thin": ramp((rpe - ilm) / thickness, CONFIDENCE.thickness_ramp),
    }


def uprightness(tracing: LayerTracing) -> float:
    """Return how much brighter it is beyond the last boundary than before the first: choroid against vitreous."""
    ilm, rpe, reach = tracing.ilm, tracing.rpe, tracing.thickness / 4
    return float(np.median(tracing.brightness(rpe + 1, rpe + reach) - tracing.brightness(ilm - reach, ilm - 1)))


def zone_confidence(tracing: LayerTracing) -> np.ndarray:
    """Return the confidence in the ellipsoid zone, whose line falls onto the epithelium where it is faint or lost."""
    return ramp(outer_widths(tracing, tracing.rpe), CONFIDENCE.zone_width_ramp)


def epithelium_and_choroid(tracing: LayerTracing) -> tuple[np.ndarray, np.ndarray]:
    """Return the brightness of the epithelium, and of what lies under it."""
    rpe, thickness = tracing.rpe, tracing.thickness
    epithelium = tracing.brightness(rpe - CONFIDENCE.epithelium_band_of_thickness * thickness, rpe)
    return epithelium, tracing.brightness(rpe, rpe + CONFIDENCE.choroid_band_of_thickness * thickness)


def outer_widths(tracing: LayerTracing, line: np.ndarray) -> np.ndarray:
    """Return the distance from the ellipsoid zone to a `line`, over the usual width of the outer layers."""
    return (line - tracing.ellipsoid_zone) / usual_width(tracing)


def usual_width(tracing: LayerTracing) -> float:
    """Return the usual number of rows from the ellipsoid zone through the epithelium."""
    return max(float(np.median(tracing.rpe - tracing.ellipsoid_zone)), ANATOMY.outer_of_thickness * tracing.thickness)


def is_regular(tracing: LayerTracing) -> np.ndarray:
    """Return whether the outer layers nearby have their usual width, and follow the curve of the whole scan."""
    strayed = np.maximum(zone_off_curve(tracing), np.abs(outer_widths(tracing, tracing.rpe) - 1))
    return ndimage.maximum_filter1d(strayed, vessel_columns(len(strayed))) < ANATOMY.wavering_of_outer


def zone_off_curve(tracing: LayerTracing) -> np.ndarray:
    """Return how many usual widths the ellipsoid zone lies from the curve of the whole scan."""
    return np.abs(tracing.ellipsoid_zone - curve_through(tracing.ellipsoid_zone)) / usual_width(tracing)


def curve_through(line: np.ndarray) -> np.ndarray:
    """Return the polynomial that fits the `line` by least squares, at each column."""
    columns = np.arange(len(line))
    return np.polynomial.Polynomial.fit(columns, line, CONFIDENCE.curve_degree)(columns)


@dataclass(frozen=True)
class FibreConfidence:
    """Judges the outer edge of the nerve fibres, with ramps like those of `LayerConfidence`. All are empirical."""

    thin_of_thickness: float = 0.18
    """A thinner layer cannot be far wrong, and is not judged."""
    edge_band_of_thickness: float = 0.1
    """Bands of this depth on either side of the edge are compared."""
    min_lead_sigmas: float = 30
    """Speckle can give one path this lead in score over another, in deviations of the noise."""
    brightness_ramp: tuple[float, float] = 0.6, 0.76
    """It judges the brightness of the layer's deeper half."""
    brightness_plus_fall_ramp: tuple[float, float] = 0.84, 1.0
    """It judges the sum of that brightness and the fall across the edge."""
    fall_ramp: tuple[float, float] = 0.18, 0.28
    """It judges that fall alone."""
    barely_thick_ramp: tuple[float, float] = 0.26, 0.22
    """It judges the layer's share of the thickness, where a sharp edge is to be enough."""
    swelling_ramp: tuple[float, float] = 1.45, 1.15
    """It judges the depth of the retina under the fibres over its median, which oedema raises."""


FIBRES = FibreConfidence()


def fibre_confidence(tracing: LayerTracing, rnfl: np.ndarray) -> np.ndarray:
    """Return the confidence in the edge `rnfl` of the nerve fibres. A thin layer of them cannot be far wrong.

    A thick one is bright throughout, ends the more sharply the dimmer it is, and lies on no oedema. If it is barely
    thick, a sharp end is enough.
    """
    ilm = tracing.ilm
    stretches, count = ndimage.label(rnfl - ilm > FIBRES.thin_of_thickness * tracing.thickness)
    each, beneath = np.arange(1, count + 1), tracing.rpe - rnfl
    brightness, under = (
        ndimage.mean(tracing.brightness(top, bottom), stretches, each)
        for top, bottom in (((ilm + rnfl) / 2, rnfl), (rnfl, rnfl + FIBRES.edge_band_of_thickness * tracing.thickness))
    )
    swelling = np.asarray(ndimage.maximum(beneath, stretches, each)) / max(np.median(beneath), 1)
    share = np.asarray(ndimage.maximum(rnfl - ilm, stretches, each)) / tracing.thickness
    fall = brightness - under
    bright = np.minimum(
        ramp(brightness, FIBRES.brightness_ramp), ramp(brightness + fall, FIBRES.brightness_plus_fall_ramp)
    )
    sharp = np.minimum(ramp(share, FIBRES.barely_thick_ramp), ramp(fall, FIBRES.fall_ramp))
    return np.append(1, np.minimum(np.maximum(bright, sharp), ramp(swelling, FIBRES.swelling_ramp)))[stretches]


def free_of_rivals(tracing: LayerTracing, rnfl: np.ndarray, detours: np.ndarray, noise: float) -> np.ndarray:
    """Return the confidence that the edge `rnfl` could not as well run elsewhere.

    A faint edge of thick fibres is doubtful where another course is nearly as good, for longer than at a vessel.
    """
    reach = FIBRES.edge_band_of_thickness * tracing.thickness
    fall = tracing.brightness(rnfl - reach, rnfl) - tracing.brightness(rnfl, rnfl + reach)
    is_thick = rnfl - tracing.ilm > FIBRES.thin_of_thickness * tracing.thickness
    has_rival = (detours < FIBRES.min_lead_sigmas * noise) & is_thick
    vessel = vessel_columns(len(rnfl))
    stretches, count = ndimage.label(ndimage.grey_opening(has_rival, 2 * vessel + 1, mode="nearest"))
    return np.append(1, ramp(ndimage.mean(fall, stretches, np.arange(1, count + 1)), FIBRES.fall_ramp))[stretches]
