"""From the pixels of a B-scan to its boundaries, with what is doubtful about them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....core.messages import Remark
from ...oct.domain import model_scan
from ...oct.scan import read_scan
from ...oct.settings import Domain
from .. import messages
from .appearance import Look
from .boundaries import CONFIDENCES, LINES, Boundaries
from .confidence import DOUBTFUL, combined
from .evidence import evidence, uprightness
from .fibres import fibre_confidence, free_of_rivals
from .lesions import lesions
from .neighbors import with_neighbors
from .outer_layers import zone_confidence
from .tracing import Tracing

_SMALLEST = 8
"""Rows and columns of a scan."""
_LEAST_FOUND = 0.25
"""With a smaller share of sound columns, those are chance."""
_CLEARLY_BETTER = 0.15
"""In mean confidence: what it takes to turn a scan over."""
_ENDS = 0.1
"""Of the width, at each end, where the signal often fades. Doubt that stays within them is only noted."""
_USUAL_THICKNESS = (80, 1000)
"""µm, from an atrophic mouse's retina to a swollen human one."""


@dataclass(frozen=True)
class Acquisition:
    """What all scans of an input have in common."""

    linear: bool
    upside_down: bool
    level: int
    """The row of the epithelium in a flattened scan."""

    @classmethod
    def of(cls, pixels: np.ndarray, domain: Domain) -> "Acquisition":
        if min(pixels.shape) < _SMALLEST:
            return cls(domain == "linear", False, 0)
        linear = model_scan(read_scan(pixels), domain).scale.linear if domain == "auto" else domain == "linear"
        look, merits, levels = Look.of(pixels, linear), [], []
        for view in (look, look.upside_down()):
            tracing, (_, noise) = Tracing(view.image), view.softened()
            merits.append((combined([*evidence(view, tracing, noise).values()]).mean(), uprightness(tracing)))
            levels.append(round(float(np.median(tracing.rpe))))
        upright, turned = (confidence + choroid / 2 for confidence, choroid in merits)
        upside_down = bool(turned > upright + _CLEARLY_BETTER and merits[1][0] > DOUBTFUL)
        return cls(linear, upside_down, len(pixels) - 1 - levels[1] if upside_down else levels[0])

    def look(self, pixels: np.ndarray) -> Look:
        look = Look.of(pixels, self.linear)
        return look.upside_down() if self.upside_down else look


@dataclass(frozen=True, eq=False)
class Finding:
    boundaries: Boundaries
    notes: tuple[str, ...] = ()
    warnings: tuple[Remark, ...] = ()


def find_boundaries(
    pixels: np.ndarray, neighbors: Sequence[np.ndarray], acquisition: Acquisition, step: float | None
) -> Finding:
    """`step` is between rows in µm, if that is known."""
    depth, width = pixels.shape
    if min(depth, width) < _SMALLEST:
        return _no_retina(width, acquisition)
    look = with_neighbors(acquisition.look(pixels), [acquisition.look(other) for other in neighbors])
    tracing, (_, noise) = Tracing(look.image), look.softened()
    faults = evidence(look, tracing, noise)
    if np.mean(combined([*faults.values()]) >= DOUBTFUL) < _LEAST_FOUND:
        return _no_retina(width, acquisition)
    faults |= lesions(tracing)
    whole = combined([*faults.values()])
    rnfl, detours = tracing.nerve_fibres()
    rnfl = np.clip(rnfl, tracing.ilm, tracing.ellipsoid_zone)
    fibres = np.minimum(
        whole, combined([fibre_confidence(tracing, rnfl), free_of_rivals(tracing, rnfl, detours, noise)])
    )
    zone = np.minimum(whole, combined([zone_confidence(tracing)]))
    traced = np.maximum.accumulate([tracing.ilm, rnfl, tracing.ellipsoid_zone, tracing.rpe])
    lines = np.stack([look.unbinned(line, width) for line in traced]).clip(-0.5, depth - 0.5)
    confidence = np.stack([look.unbinned(profile, width) for profile in (whole, fibres, zone)])
    rows = depth - 1 - lines if acquisition.upside_down else lines
    commonest = max(faults, key=lambda fault: np.sum(faults[fault] < DOUBTFUL))
    return _with_remarks(Boundaries(rows, confidence, acquisition.upside_down), commonest, step)


def _no_retina(width: int, acquisition: Acquisition) -> Finding:
    nowhere = np.full((len(LINES), width), np.nan, np.float32)
    no_confidence = np.zeros((len(CONFIDENCES), width), np.float32)
    return Finding(Boundaries(nowhere, no_confidence, acquisition.upside_down), warnings=(messages.NO_RETINA(),))


def _visible(share: float) -> float:
    """A share that is worth telling is never rounded to nothing."""
    return max(share, 0.01)


def _with_remarks(boundaries: Boundaries, fault: str, step: float | None) -> Finding:
    sound, sound_fibres, sound_zone = boundaries.confidence >= DOUBTFUL
    notes, warnings, share = [], [], 1 - sound.mean()
    end = int(_ENDS * len(sound))
    middle = slice(end, len(sound) - end)
    if not sound[middle].all():
        warnings.append(messages.DOUBTFUL_BOUNDARIES(share=_visible(share), fault=fault))
    elif share:
        notes.append(messages.DOUBTFUL_ENDS(share=_visible(share)))
    if (sound & ~sound_fibres)[middle].any():
        fibre_share = np.mean(sound & ~sound_fibres)
        warnings.append(messages.DOUBTFUL_FIBRES(share=_visible(fibre_share)))
    if (sound & ~sound_zone).any():  # it bounds no thickness, so this is no warning
        notes.append(messages.DOUBTFUL_ZONE(share=_visible(np.mean(sound & ~sound_zone))))
    if step:
        thickness = float(np.nanmedian(boundaries.profiles(step)["thickness"]))
        if not _USUAL_THICKNESS[0] < thickness < _USUAL_THICKNESS[1]:
            warnings.append(messages.IMPLAUSIBLE_THICKNESS(thickness=thickness))
    return Finding(boundaries, tuple(notes), tuple(warnings))
