"""Each line gets a confidence in each column, from how clearly it beats its rivals.

One rival is the best line that runs elsewhere. The other is that there is no such line here at all, as in a hole, in
the optic nerve head, or in a picture of something else.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .anatomy import EDGES, ELM, ILM, IPL, LAYERS, OPL, RNFL, RPE, ZONE, usual_brightness
from .boundaries import DOUBTFUL, LINES
from .columns import mean_between, odd_columns
from .tracing import SEARCH, Tracing


@dataclass(frozen=True)
class LayerConfidence:
    """Says at which lead over a rival a line becomes doubtful. All values are empirical.

    Higher limits catch more wrong lines, and leave out more sound columns.
    """

    min_lead: float = 0.03
    """The best line that runs elsewhere must cost this much more in each column."""
    min_contrast: float = 0.2
    """The surface and the outer bands must show this share of their usual contrast."""
    min_merits: tuple[float, float] = (-0.25, 0.0)
    """The inner layers together, and the outer bands together, must have these merits, or something else lies there."""
    min_scan_merit: float = -0.4
    """A scan with less shows no retina."""
    min_scan_contrast: float = 0.5
    """Nor does one whose outer bands nowhere show this share of their contrast for long, as with a cornea."""
    min_sound_share: float = 0.25
    """With a smaller share of sound columns, those are chance. More also gives up on badly diseased eyes."""
    margin_of_width: float = 0.01
    """Doubt is widened by this much, since lines go astray a little before the evidence fails."""


CONFIDENCE = LayerConfidence()


def confidence_of(tracing: Tracing, valid: np.ndarray) -> np.ndarray | None:
    """Return the confidence in each of the `LINES` in each column, from 0 to 1, or None if this is no retina.

    `valid` is where the scan has data.
    """
    fit, (depth, width), usual = tracing.fit, valid.shape, usual_brightness()
    vessel = odd_columns(SEARCH.vessel_of_width, width)

    def bridged(values: np.ndarray) -> np.ndarray:
        return ndimage.grey_closing(values, (*(1,) * (values.ndim - 1), vessel), mode="nearest")

    def averaged(values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter1d(values, SEARCH.guide_sigma_columns, mode="nearest")

    def contrast(layer: int, *beside: int) -> np.ndarray:
        """Return how clearly a layer outshines those beside it. The vitreous is number 0."""
        shares = [(bright[layer] - bright[other]) / (usual[layer] - usual[other]) for other in beside]
        return np.min(shares, 0) / CONFIDENCE.min_contrast

    # Each of these is 1 where the line and its rival are level.
    bright = averaged(tracing.brightness)
    leads = bridged(fit.lead()) / CONFIDENCE.min_lead
    surface = np.minimum(leads[ILM], np.maximum(contrast(1 + ILM, 0), contrast(1 + RNFL, 0)))
    inner, outer = (
        bridged(averaged(fit.edges[lines].sum(0) - fit.misfit[1:-1][lines].sum(0))) - least + 1
        for lines, least in zip((np.s_[:ELM], np.s_[ELM:]), CONFIDENCE.min_merits, strict=True)
    )
    epithelium = np.minimum(outer, bridged(contrast(RPE, 1 + OPL)))
    in_view = mean_between(valid.astype(np.float32), fit.lines[ILM] + 1, fit.lines[RPE] + 1) > 0.9
    in_view &= (fit.lines[ILM] > 0.5) & (fit.lines[RPE] < depth - 1.5)

    leads[ILM] = surface
    leads[IPL:ELM] = np.minimum(leads[IPL:ELM], np.minimum(surface, inner))
    # Thick nerve fibres may have swallowed the layers beneath, unless all of those were found as well.
    thickness = fit.lines[[RNFL, RPE]] - fit.lines[ILM]
    is_thick = thickness[0] > 2 * LAYERS[ILM].thickness * np.median(thickness[1])
    leads[RNFL] = np.where(is_thick, leads[RNFL:ELM].min(0), np.minimum(leads[RNFL], surface))
    leads[ELM:RPE] = np.minimum(leads[ELM:RPE], np.minimum(epithelium, bridged(contrast(1 + ZONE, 1 + OPL))))
    leads[RPE] = np.min([leads[RPE], epithelium, bridged(contrast(RPE, -1))], 0)
    leads *= in_view
    # Under a druse, Bruch's membrane is as sure as the epithelium that it was found from.
    lifts, count = ndimage.label(ndimage.binary_dilation(tracing.bruchs_membrane > fit.lines[RPE]))
    floor = np.minimum(leads[RPE], np.append(np.inf, ndimage.minimum(leads[RPE], lifts, np.arange(1, count + 1)))[lifts])
    wanted = np.vstack([leads[[*map(EDGES.index, LINES[:-1])]], floor])
    widened = ndimage.minimum_filter1d(wanted, odd_columns(2 * CONFIDENCE.margin_of_width, width), mode="nearest")
    # A sound stretch amid doubt counts only if it is wider than a vessel.
    clearness = ndimage.grey_opening(widened, (1, vessel), mode="nearest")
    is_sound = clearness[[0, LINES.index("rpe")]].min(0) >= 1
    is_sound &= contrast(RPE, 1 + OPL) * CONFIDENCE.min_contrast >= CONFIDENCE.min_scan_contrast
    if tracing.merit < CONFIDENCE.min_scan_merit or is_sound.mean() < CONFIDENCE.min_sound_share:
        return None
    return np.clip(DOUBTFUL * clearness, 0, 1)
