"""Each line gets a confidence in each column, from how clearly it beats its rivals.

One rival is the best line that runs elsewhere. The other is that there is no such line here at all, as in a hole, in
the optic nerve head, or in a picture of something else. A clearness is the evidence against a rival over the least that
will do, so a line is doubtful where any of its clearnesses is below 1.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ....measuring.fine_noise import robust_deviation
from .anatomy import ELM, ILM, IPL, LAYERS, OPL, REPORTED, RNFL, RPE, ZONE, usual_brightness
from .boundaries import DOUBTFUL
from .columns import mean_between, odd_columns
from .fitting import SEARCH, averaged, bridged
from .tracing import Tracing


@dataclass(frozen=True)
class LayerConfidence:
    """This says how much evidence a line needs. All values are empirical.

    Tighter limits catch more wrong lines, and leave out more sound columns. A contrast is a share of the usual one.
    """

    min_lead: float = 0.03
    """The best line that runs elsewhere must cost this much more in each column."""
    min_contrast: float = 0.185
    """The surface and the outer bands must show this contrast."""
    min_fibre_contrast: float = 0.25
    """Nerve fibres of over twice their usual thickness must show this contrast with the layer beneath."""
    min_merits: tuple[float, float] = (-0.25, 0.0)
    """The inner layers together, and the outer bands together, must have these merits, or something else lies there."""
    max_widening: float = 1.45
    """The outer bands may be wider or narrower by this factor than they mostly are."""
    margin_of_width: float = 0.02
    """Doubt is widened by this much, since lines go astray a little before the evidence fails."""
    min_scan_merit: float = -0.4
    """A scan with less shows no retina."""
    min_sound_share: float = 0.25
    """Nor does one with a smaller share of sound columns. More also gives up on badly diseased eyes."""
    min_sound_contrast: float = 0.5
    """In those columns the outer bands must show this contrast, which the back of a cornea does not."""


CONFIDENCE = LayerConfidence()


def confidence_of(tracing: Tracing, valid: np.ndarray) -> np.ndarray | None:
    """Return the confidence in each of the `LINES` in each column, from 0 to 1, or None if this is no retina.

    `valid` is where the scan has data.
    """
    (depth, width), (ilm, rpe) = valid.shape, tracing.fit.lines[[ILM, RPE]]
    in_view = (mean_between(valid.astype(np.float32), ilm + 1, rpe + 1) > 0.9) & (ilm > 0.5) & (rpe < depth - 1.5)
    margins, vessel = (odd_columns(share, width) for share in (2 * CONFIDENCE.margin_of_width, SEARCH.vessel_of_width))
    widened = ndimage.minimum_filter1d(_clearness(tracing) * in_view, margins, mode="nearest")
    # A sound stretch amid doubt counts only if it is wider than a vessel.
    clearness = ndimage.grey_opening(widened, (1, vessel), mode="nearest")
    is_sound = (clearness[[ILM, RPE]].min(0) >= 1) & (_contrast(tracing, RPE - 1, OPL) >= CONFIDENCE.min_sound_contrast)
    if tracing.merit < CONFIDENCE.min_scan_merit or is_sound.mean() < CONFIDENCE.min_sound_share:
        return None
    # Under a druse, Bruch's membrane is as sure as the epithelium at the druse's feet, from which it was found.
    is_lifted = tracing.bruchs_membrane > rpe
    drusen, count = ndimage.label(ndimage.binary_dilation(is_lifted, np.ones(vessel)))
    feet = ndimage.minimum(np.where(is_lifted, np.inf, clearness[RPE]), drusen, np.arange(1, count + 1))
    membrane = np.where(is_lifted, np.append(0, feet)[drusen], clearness[RPE])
    return np.clip(DOUBTFUL * np.vstack([clearness[[*REPORTED]], membrane]), 0, 1)


def _clearness(tracing: Tracing) -> np.ndarray:
    """Return the least clearness of each of the `EDGES` in each column."""
    fit = tracing.fit
    clear = bridged(fit.lead()) / CONFIDENCE.min_lead
    inner, outer = (
        bridged(averaged(fit.edges[lines].sum(0) - fit.misfit[1:-1][lines].sum(0))) - least + 1
        for lines, least in zip((np.s_[:ELM], np.s_[ELM:]), CONFIDENCE.min_merits, strict=True)
    )
    # The outer bands are about equally wide all along a scan, so where they are not, one of their lines has strayed.
    bands = np.maximum(averaged(fit.lines[RPE] - fit.lines[ZONE]) / (1 + tracing.pit / 4), 0.1)
    widening = np.log(bands / np.median(bands)) / np.log(CONFIDENCE.max_widening)

    def shown(layer: int, beside: int, least: float = CONFIDENCE.min_contrast) -> np.ndarray:
        return bridged(_contrast(tracing, layer, beside)) / least

    def at_most(lines: int | slice, *limits: np.ndarray) -> None:
        clear[lines] = np.minimum(clear[lines], np.min(limits, 0))

    # A line through a hole finds the brightest speckle, so the surface must clear the vitreous by its scatter too.
    vitreous = averaged(tracing.brightness[0])
    scatter = robust_deviation(vitreous - ndimage.median_filter(vitreous, len(vitreous) // 4 | 1))
    surface = (tracing.under_surface - vitreous - 2 * scatter) / LAYERS[RNFL].brightness
    at_most(np.s_[ILM:ELM], surface / CONFIDENCE.min_contrast)
    at_most(RPE, outer, shown(RPE - 1, OPL), shown(RPE - 1, RPE), 2 - widening)
    # No shadow makes the choroid outshine the epithelium, so a dip below zero is not bridged.
    at_most(RPE, 2 + _contrast(tracing, RPE - 1, RPE) / CONFIDENCE.min_contrast)
    at_most(np.s_[ELM:RPE], clear[RPE], shown(ZONE, OPL), 2 + widening)
    at_most(np.s_[IPL:ELM], inner)
    # Thick nerve fibres may have swallowed the layers beneath, unless all of those were found as well.
    fibres, whole = fit.lines[[RNFL, RPE]] - fit.lines[ILM]
    distinct = np.minimum(clear[IPL:ELM].min(0), shown(ILM, RNFL, CONFIDENCE.min_fibre_contrast))
    at_most(RNFL, np.where(fibres > 2 * LAYERS[ILM].thickness * np.median(whole), distinct, np.inf))
    at_most(np.s_[IPL:ELM], clear[RPE])
    return clear


def _contrast(tracing: Tracing, layer: int, beside: int) -> np.ndarray:
    """Return how far one layer outshines another, as a share of what is usual. Each is named by the line above it."""
    found, usual = averaged(tracing.brightness[1:]), usual_brightness()[1:]
    return (found[layer] - found[beside]) / (usual[layer] - usual[beside])
