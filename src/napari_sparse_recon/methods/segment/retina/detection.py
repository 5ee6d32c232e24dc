"""Layer detection starts here: this module takes a B-scan from its pixels to its boundaries and their warnings."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ....core.messages import Remark
from ...oct.domain import model_scan
from ...oct.scan import read_scan
from ...oct.settings import Domain
from .. import messages
from .anatomy import REPORTED
from .boundaries import DOUBTFUL, FIBRES, LINES, WHOLE, Boundaries
from .columns import unbinned
from .confidence import confidence_of
from .normalisation import NormalisedScan
from .tracing import trace_layers


@dataclass(frozen=True)
class RetinaChecks:
    """This decides whether a scan shows a retina, which way up, and what is warned of. All values are empirical."""

    min_gain_to_overrule: float = 0.2
    """A scan is turned over, or read on another scale than its speckle suggests, only if that gains this much in
    merit. Less also turns poor upright scans."""
    ample_merit: float = 0.7
    """No wrong reading of a scan fits this well, so the others are not tried."""
    ends_of_width: float = 0.1
    """The signal often fades within this share of the width at each end, so doubt that stays there is only noted."""
    thickness_range_um: tuple[float, float] = (80, 1000)
    """It reaches from an atrophic mouse's retina to a swollen human one."""


CHECKS = RetinaChecks()
_MIN_SIDE_PX = 8


@dataclass(frozen=True)
class RetinaAcquisition:
    """This holds what all B-scans of an input have in common."""

    linear: bool
    upside_down: bool
    level: int
    """A flattened scan has the epithelium on this row."""

    @classmethod
    def of(cls, pixels: np.ndarray, domain: Domain) -> "RetinaAcquisition":
        """Find it from one scan: of both scales and both ways up, the one under which a retina fits best."""
        if min(pixels.shape) < _MIN_SIDE_PX:
            return cls(domain == "linear", False, 0)
        likely = model_scan(read_scan(pixels), domain).scale.linear if domain == "auto" else domain == "linear"
        best, most = cls(likely, False, 0), -np.inf
        for linear, is_turned in product((likely, not likely) if domain == "auto" else (likely,), (False, True)):
            tracing = trace_layers(cls(linear, is_turned, 0).normalise(pixels).image)
            merit = tracing.merit - CHECKS.min_gain_to_overrule * (is_turned + (linear != likely))
            if merit > most:
                row = round(float(np.median(tracing.fit.lines[-1])))
                best, most = cls(linear, is_turned, len(pixels) - 1 - row if is_turned else row), merit
            if most > CHECKS.ample_merit:
                break
        return best

    def normalise(self, pixels: np.ndarray) -> NormalisedScan:
        """Return the scan normalised and upright."""
        scan = NormalisedScan.of(pixels, self.linear)
        return scan.upside_down() if self.upside_down else scan


def find_boundaries(pixels: np.ndarray, adjacent: Sequence[np.ndarray], acquisition: RetinaAcquisition) -> Boundaries:
    """Trace a B-scan together with any `adjacent` ones, and judge its lines."""
    depth, width = pixels.shape
    nowhere = np.full((len(LINES), width), np.nan, np.float32)
    no_retina = Boundaries.traced(nowhere, np.zeros_like(nowhere), acquisition.upside_down)
    if min(depth, width) < _MIN_SIDE_PX:
        return no_retina
    scan = acquisition.normalise(pixels)
    tracing = trace_layers(scan.image, [acquisition.normalise(other).laid_over(scan) for other in adjacent])
    if (confidence := confidence_of(tracing, scan.valid)) is None:
        return no_retina
    traced = np.vstack([tracing.fit.lines[[*REPORTED]], tracing.bruchs_membrane])
    lines = unbinned(traced, scan.binning, width).clip(-0.5, depth - 0.5)
    rows = depth - 1 - lines if acquisition.upside_down else lines
    return Boundaries.traced(rows, unbinned(confidence, scan.binning, width), acquisition.upside_down)


def remarks_on(boundaries: Boundaries, step: float | None) -> tuple[tuple[Remark, ...], tuple[Remark, ...]]:
    """Return the notes and the warnings on a scan. The `step` between rows is in µm, or None if it is unknown."""
    if np.isnan(boundaries.lines).all():
        return (), (messages.NO_RETINA(),)
    # A column that a person has erased needs no more checking.
    is_doubtful = dict(zip(LINES, (boundaries.confidence < DOUBTFUL) & ~np.isnan(boundaries.lines), strict=True))
    whole = is_doubtful["ilm"] | is_doubtful["rpe"]
    end = int(CHECKS.ends_of_width * len(whole))
    notes, warnings, middle = [], [], slice(end, len(whole) - end)

    def share(columns: np.ndarray) -> float:
        return max(float(columns.mean()), 0.01)  # one that is worth telling is never rounded to nothing

    if whole[middle].any():
        where = "surface" if is_doubtful["ilm"].sum() >= is_doubtful["rpe"].sum() else "pigment epithelium"
        warnings.append(messages.DOUBTFUL_BOUNDARIES(share=share(whole), fault=f"the {where} is unclear"))
    elif whole.any():
        notes.append(messages.DOUBTFUL_ENDS(share=share(whole)))
    if (fibres := is_doubtful[FIBRES.bottom] & ~whole)[middle].any():
        warnings.append(messages.DOUBTFUL_FIBRES(share=share(fibres)))
    for message, lines in (
        (messages.DOUBTFUL_LAYERS, ("ipl", "inl", "opl", "elm")),
        (messages.DOUBTFUL_BRUCHS, ("bruchs_membrane",)),
        (messages.DOUBTFUL_ZONE, ("ellipsoid_zone",)),
    ):
        if (columns := np.any([is_doubtful[line] for line in lines], 0) & ~whole).any():
            notes.append(message(share=share(columns)))
    if step and (is_sound := boundaries.is_sound(WHOLE)).any():
        thickness = float(np.median(boundaries.thickness(WHOLE, step)[is_sound]))
        if not CHECKS.thickness_range_um[0] < thickness < CHECKS.thickness_range_um[1]:
            warnings.append(messages.IMPLAUSIBLE_THICKNESS(thickness=thickness))
    return tuple(notes), tuple(warnings)
