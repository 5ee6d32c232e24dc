"""Layer detection starts here: this module takes a B-scan from its pixels to its boundaries and their warnings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....core.messages import Remark
from ...oct.domain import model_scan
from ...oct.scan import read_scan
from ...oct.settings import Domain
from .. import messages
from .boundaries import CONFIDENCES, LINES, Boundaries
from .confidence import (
    DOUBTFUL,
    combine_confidences,
    fibre_confidence,
    free_of_rivals,
    layer_evidence,
    uprightness,
    zone_confidence,
)
from .lesions import lesion_evidence
from .normalisation import NormalisedScan, with_neighbors
from .tracing import LayerTracing


@dataclass(frozen=True)
class RetinaChecks:
    """Decides whether a scan shows a retina, which way up, and what is warned of. All values are empirical."""

    min_side_px: int = 8
    """A scan with fewer rows or columns shows no retina."""
    min_sound_share: float = 0.25
    """With a smaller share of sound columns, those are chance. More also gives up on badly diseased eyes."""
    min_gain_to_turn: float = 0.15
    """A scan is turned over only if that gains this much in mean confidence. Less also turns poor upright scans."""
    ends_of_width: float = 0.1
    """The signal often fades within this share of the width at each end, so doubt that stays there is only noted."""
    thickness_range_um: tuple[float, float] = (80, 1000)
    """It reaches from an atrophic mouse's retina to a swollen human one."""


CHECKS = RetinaChecks()


@dataclass(frozen=True)
class RetinaAcquisition:
    """Holds what all B-scans of an input have in common."""

    linear: bool
    upside_down: bool
    level: int
    """A flattened scan has the epithelium on this row."""

    @classmethod
    def of(cls, pixels: np.ndarray, domain: Domain) -> "RetinaAcquisition":
        """Find it from one scan, by tracing that both ways up."""
        if min(pixels.shape) < CHECKS.min_side_px:
            return cls(domain == "linear", False, 0)
        linear = model_scan(read_scan(pixels), domain).scale.linear if domain == "auto" else domain == "linear"
        scan, merits, levels = NormalisedScan.of(pixels, linear), [], []
        for view in (scan, scan.upside_down()):
            tracing, (_, noise) = LayerTracing(view.image), view.softened()
            merits.append(
                (combine_confidences([*layer_evidence(view, tracing, noise).values()]).mean(), uprightness(tracing))
            )
            levels.append(round(float(np.median(tracing.rpe))))
        upright, turned = (confidence + choroid / 2 for confidence, choroid in merits)
        upside_down = bool(turned > upright + CHECKS.min_gain_to_turn and merits[1][0] > DOUBTFUL)
        return cls(linear, upside_down, len(pixels) - 1 - levels[1] if upside_down else levels[0])

    def normalise(self, pixels: np.ndarray) -> NormalisedScan:
        """Return the scan normalised and upright."""
        scan = NormalisedScan.of(pixels, self.linear)
        return scan.upside_down() if self.upside_down else scan


@dataclass(frozen=True, eq=False)
class FoundBoundaries:
    """Holds the boundaries of one B-scan, and what is to be said of them."""

    boundaries: Boundaries
    notes: tuple[str, ...] = ()
    warnings: tuple[Remark, ...] = ()


def find_boundaries(
    pixels: np.ndarray, neighbors: Sequence[np.ndarray], acquisition: RetinaAcquisition, step: float | None
) -> FoundBoundaries:
    """Trace a B-scan and judge each column. The `step` between rows is in µm, or None if it is unknown."""
    depth, width = pixels.shape
    if min(depth, width) < CHECKS.min_side_px:
        return _no_retina(width, acquisition)
    scan = with_neighbors(acquisition.normalise(pixels), [acquisition.normalise(other) for other in neighbors])
    tracing, (_, noise) = LayerTracing(scan.image), scan.softened()
    faults = layer_evidence(scan, tracing, noise)
    if np.mean(combine_confidences([*faults.values()]) >= DOUBTFUL) < CHECKS.min_sound_share:
        return _no_retina(width, acquisition)
    faults |= lesion_evidence(tracing)
    whole = combine_confidences([*faults.values()])
    rnfl, detours = tracing.nerve_fibres()
    rnfl = np.clip(rnfl, tracing.ilm, tracing.ellipsoid_zone)
    fibres = np.minimum(
        whole, combine_confidences([fibre_confidence(tracing, rnfl), free_of_rivals(tracing, rnfl, detours, noise)])
    )
    zone = np.minimum(whole, combine_confidences([zone_confidence(tracing)]))
    traced = np.maximum.accumulate([tracing.ilm, rnfl, tracing.ellipsoid_zone, tracing.rpe])
    lines = np.stack([scan.unbinned(line, width) for line in traced]).clip(-0.5, depth - 0.5)
    confidence = np.stack([scan.unbinned(profile, width) for profile in (whole, fibres, zone)])
    rows = depth - 1 - lines if acquisition.upside_down else lines
    commonest = max(faults, key=lambda fault: np.sum(faults[fault] < DOUBTFUL))
    return _with_remarks(Boundaries(rows, confidence, acquisition.upside_down), commonest, step)


def _no_retina(width: int, acquisition: RetinaAcquisition) -> FoundBoundaries:
    nowhere = np.full((len(LINES), width), np.nan, np.float32)
    no_confidence = np.zeros((len(CONFIDENCES), width), np.float32)
    return FoundBoundaries(
        Boundaries(nowhere, no_confidence, acquisition.upside_down), warnings=(messages.NO_RETINA(),)
    )


def _visible(share: float) -> float:
    """Return the share, but at least 1%, so that one that is worth telling is never rounded to nothing."""
    return max(share, 0.01)


def _with_remarks(boundaries: Boundaries, fault: str, step: float | None) -> FoundBoundaries:
    """Add the notes and warnings that the confidence calls for. `fault` is the commonest reason for doubt."""
    sound, sound_fibres, sound_zone = boundaries.confidence >= DOUBTFUL
    notes, warnings, share = [], [], 1 - sound.mean()
    end = int(CHECKS.ends_of_width * len(sound))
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
        if not CHECKS.thickness_range_um[0] < thickness < CHECKS.thickness_range_um[1]:
            warnings.append(messages.IMPLAUSIBLE_THICKNESS(thickness=thickness))
    return FoundBoundaries(boundaries, tuple(notes), tuple(warnings))
