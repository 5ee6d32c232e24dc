"""A grid search finds the focus and the condenser that have the greatest likelihood under the linear model."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .likelihood import StackEvidence
from .optics import PhaseMicroscope
from .settings import PhaseSettings


@dataclass(frozen=True)
class OpticsSearch:
    """Sets where the focus and the source are sought. All values are empirical.

    A wider or denser grid is less likely to miss the best fit, and takes longer.
    """

    clear_nats: float = 0.05
    """A difference in cost per coefficient counts from this size, since no real specimen follows the model closely
    enough for a smaller one to mean much. Lower follows the fit more readily, and higher keeps the simpler choice."""
    max_planes: int = 24
    """A longer stack is thinned to this many planes, which saves time and loses some evidence."""
    outside_cost_nats: float = 0.1
    """People put the focus within their stack, so one outside costs this much more. It is waived for a stack
    that shows no mark of a focus. Higher hides a narrow miss."""
    source_ratio: float = 1.6
    """The source's radii on the first grid differ by this factor."""
    max_sources: int = 12
    """The first grid has at most this many radii, besides 0."""
    min_source_blur_px: float = 0.5
    """A source that blurs the farthest plane by less counts as coherent, and is not tried."""
    max_source_blur_px: float = 40
    """A source that blurs the nearest plane by more leaves nothing, and is not tried."""
    sources_per_zoom: int = 3
    """Each finer grid has this many radii between the neighbours of the best."""
    foci_per_zoom: int = 5
    """Each finer grid has this many foci between the neighbours of the best."""


OPTICS_SEARCH = OpticsSearch()


@dataclass(frozen=True)
class OpticsFit:
    """Holds a condenser and a focus in µm, with their cost in nats per coefficient."""

    microscope: PhaseMicroscope
    focus: float
    cost: float = 0.0

    @classmethod
    def of(cls, settings: PhaseSettings) -> "OpticsFit":
        """Return the optics that resolved settings state."""
        return cls(PhaseMicroscope.of(settings), settings.focus or 0.0)

    def with_source(self, source: float) -> "OpticsFit":
        """Return the same focus under a source of another radius."""
        return replace(self, microscope=replace(self.microscope, source=source))


def best_fit(
    evidence: StackEvidence, microscope: PhaseMicroscope, foci: np.ndarray, *, fit_source: bool, zooms: int = 5
) -> OpticsFit:
    """Search a grid of these `foci` and of sources, and then ever closer around its best point."""
    evidence = thinned(evidence)
    sources = _sources(evidence.z, microscope) if fit_source else np.array([microscope.source])
    is_open = fit_source or len(foci) > 1

    @cache  # at a given focus, each finer grid shares three points with the last
    def costs_at(source: float, *foci: float) -> np.ndarray:
        return costs_of(evidence, replace(microscope, source=source), np.array(foci))

    for _ in range(1 + zooms if is_open else 1):
        costs = np.array([costs_at(source, *foci) for source in sources])
        row, column = np.unravel_index(np.argmin(costs), costs.shape)
        best = OpticsFit(
            replace(microscope, source=float(sources[row])), float(foci[column]), float(costs[row, column])
        )
        sources = _around(sources, row, OPTICS_SEARCH.sources_per_zoom)
        foci = _around(foci, column, OPTICS_SEARCH.foci_per_zoom)
    return best


def cost_of(evidence: StackEvidence, microscope: PhaseMicroscope, focus: float) -> float:
    """Return the cost of these optics, comparable with `OpticsFit.cost`."""
    return float(costs_of(evidence, microscope, np.array([focus]))[0])


def median_step(z: np.ndarray) -> float:
    """Return the median distance between neighbouring planes."""
    return float(np.median(np.diff(np.unique(z))))


def evenly_spread_planes(z: np.ndarray, most: int) -> np.ndarray:
    """Return the indices of at most this many planes, evenly from first to last."""
    return evenly_spread(np.argsort(z, kind="stable"), most)


def evenly_spread(values: np.ndarray, most: int) -> np.ndarray:
    """Return at most this many of the `values`, evenly from first to last."""
    return values[np.linspace(0, len(values) - 1, min(len(values), most)).round().astype(int)]


def thinned(evidence: StackEvidence) -> StackEvidence:
    """Return the evidence of no more planes than a search needs."""
    return (
        evidence.of_planes(evenly_spread_planes(evidence.z, OPTICS_SEARCH.max_planes))
        if len(evidence.z) > OPTICS_SEARCH.max_planes
        else evidence
    )


def costs_of(evidence: StackEvidence, microscope: PhaseMicroscope, foci: np.ndarray) -> np.ndarray:
    """Return the likelihood's cost for each focus, plus that of lying outside the stack."""
    z = evidence.z
    costs, outside = thinned(evidence).costs(microscope, foci), np.maximum(z.min() - foci, foci - z.max()).clip(0)
    if outside.any():
        costs += OPTICS_SEARCH.outside_cost_nats * np.minimum(outside / median_step(z), 1)
    return costs


def _sources(z: np.ndarray, microscope: PhaseMicroscope) -> np.ndarray:
    """Return the source's radii for the first grid: 0, and a geometric series over those that the stack can show."""
    blur_per_source = replace(microscope, source=1.0).blur_radius(
        np.array([np.ptp(z), np.diff(np.unique(z)).min() / 2])
    )
    most = min(microscope.pupil, OPTICS_SEARCH.max_source_blur_px / blur_per_source[1])
    least = min(OPTICS_SEARCH.min_source_blur_px / blur_per_source[0], most / OPTICS_SEARCH.source_ratio**2)
    count = min(1 + math.ceil(math.log(most / least, OPTICS_SEARCH.source_ratio)), OPTICS_SEARCH.max_sources)
    return np.append(0, np.geomspace(least, most, count))


def _around(grid: np.ndarray, index: np.intp, count: int) -> np.ndarray:
    """Return a finer grid about one of its points, which stays in it."""
    before, best, after = grid.take([index - 1, index, index + 1], mode="clip")
    shares = np.arange(1, count // 2 + 1) / (count // 2 + 1)
    return np.unique([before, after, best, *(best + shares * (before - best)), *(best + shares * (after - best))])
