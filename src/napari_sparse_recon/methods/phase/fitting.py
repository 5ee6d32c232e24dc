"""A grid search finds the focus and the condenser that have the greatest likelihood under the linear model."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .likelihood import StackEvidence
from .optics import PhaseMicroscope
from .settings import PhaseSettings

_OUTSIDE_FOCI = np.array([0.1, 0.25, 0.45, 0.7, 1])
"""Outside the stack, foci are tried at these shares of the search's reach. More are slower, and miss fewer."""
_FEWEST_BROAD_RINGS = 3
"""So many rings count as broad, however far apart the planes are."""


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
    foci_inside: int = 16
    """A stack with fewer planes gets about this many foci within it."""
    reach_in_stack_lengths: float = 0.8
    """A focus is sought this far outside the stack."""
    outside_cost_nats: float = 0.1
    """People put the focus within their stack, so one outside costs this much more. Higher hides a stack that misses
    it."""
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
    agreement_steps: float = 0.125
    """If the most likely focus of a strong specimen is within this share of a z step of the flattest, the specimen is
    clear, and the flattest is the more exact. Higher lets absorption shift the focus."""
    max_transport_lag_rad: float = 1.0
    """The least contrast is sought at the frequencies that lag by less through the stack. Higher takes in fringes,
    which a condenser blurs away in the farthest planes, and lower leans on the illumination."""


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
    evidence: StackEvidence, microscope: PhaseMicroscope, *, fit_source: bool, focus: float | None, zooms: int = 5
) -> OpticsFit:
    """Search a grid, and then ever closer around its best point. A `focus` that is given stays.

    The linear model takes a strong specimen for an absorber at some other focus. So that is sought at most halfway from
    the `flattest_focus` to where the light is gathered, and a lens gets the flattest itself.
    """
    foci, flattest, step = _foci(evidence.z) if focus is None else np.array([focus]), math.inf, median_step(evidence.z)
    if focus is None and evidence.is_strong:
        flattest = flattest_focus(evidence, microscope)
        reach = 0 if evidence.is_lens else abs(evidence.z[evidence.peaks.argmax()] - flattest) / 2
        foci = np.unique(foci.clip(flattest - reach, flattest + reach))
    evidence = _thinned(evidence)
    sources = _sources(evidence.z, microscope) if fit_source else np.array([microscope.source])
    is_open = fit_source or len(foci) > 1

    @cache  # at a given focus, each finer grid shares three points with the last
    def costs_at(source: float, *foci: float) -> np.ndarray:
        return _costs(evidence, replace(microscope, source=source), np.array(foci))

    for _ in range(1 + zooms if is_open else 1):
        costs = np.array([costs_at(source, *foci) for source in sources])
        row, column = np.unravel_index(np.argmin(costs), costs.shape)
        best = OpticsFit(
            replace(microscope, source=float(sources[row])), float(foci[column]), float(costs[row, column])
        )
        sources = _around(sources, row, OPTICS_SEARCH.sources_per_zoom)
        foci = _around(foci, column, OPTICS_SEARCH.foci_per_zoom)
    return replace(best, focus=flattest) if abs(best.focus - flattest) < OPTICS_SEARCH.agreement_steps * step else best


def cost_of(evidence: StackEvidence, microscope: PhaseMicroscope, focus: float) -> float:
    """Return the cost of these optics, comparable with `OpticsFit.cost`."""
    return float(_costs(_thinned(evidence), microscope, np.array([focus]))[0])


def plausible_foci(evidence: StackEvidence, fit: OpticsFit) -> np.ndarray:
    """Return the foci that explain the stack nearly as well as the `fit` does."""
    foci = np.append(_foci(evidence.z), fit.focus)
    costs = _costs(_thinned(evidence), fit.microscope, foci)
    return foci[costs <= costs[-1] + OPTICS_SEARCH.clear_nats]


def flattest_focus(evidence: StackEvidence, microscope: PhaseMicroscope) -> float:
    """Return the z of least broad contrast, which is the focus of a transparent specimen of any strength.

    Broad contrast follows the transport of intensity, so it is linear between the planes, and a little beyond them.
    """
    z, radius = evidence.z, evidence.rings.radius
    broad = np.ptp(z) * microscope.lag(radius) < OPTICS_SEARCH.max_transport_lag_rad
    broad[:_FEWEST_BROAD_RINGS] = True
    gram = np.tensordot(broad * radius * np.gradient(radius), evidence.covariances, 1)
    order = np.argsort(z)
    # Mixing two planes always cancels some noise, so look only beside the flattest plane.
    rank = int(np.argmin(np.diag(gram)[order]))
    own, beside = order[rank], [order[each] for each in (rank - 1, rank + 1) if 0 <= each < len(z)]
    slopes = gram[own, own] - gram[own, beside]
    shares = slopes / np.maximum(slopes + gram[beside, beside] - gram[own, beside], 1e-300)
    shares = shares.clip(0 if len(beside) == 2 else -len(z), 1)
    best = np.argmax(shares * slopes)
    return float(z[own] + shares[best] * (z[beside[best]] - z[own]))


def median_step(z: np.ndarray) -> float:
    """Return the median distance between neighbouring planes."""
    return float(np.median(np.diff(np.unique(z))))


def evenly_spread_planes(z: np.ndarray, most: int) -> np.ndarray:
    """Return the indices of at most this many planes, evenly from first to last."""
    return evenly_spread(np.argsort(z, kind="stable"), most)


def evenly_spread(values: np.ndarray, most: int) -> np.ndarray:
    """Return at most this many of the `values`, evenly from first to last."""
    return values[np.linspace(0, len(values) - 1, min(len(values), most)).round().astype(int)]


def _thinned(evidence: StackEvidence) -> StackEvidence:
    return (
        evidence.of_planes(evenly_spread_planes(evidence.z, OPTICS_SEARCH.max_planes))
        if len(evidence.z) > OPTICS_SEARCH.max_planes
        else evidence
    )


def _costs(evidence: StackEvidence, microscope: PhaseMicroscope, foci: np.ndarray) -> np.ndarray:
    """Return the likelihood's cost for each focus, plus that of lying outside the stack."""
    z = evidence.z
    costs, outside = evidence.costs(microscope, foci), np.maximum(z.min() - foci, foci - z.max()).clip(0)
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


def _foci(z: np.ndarray) -> np.ndarray:
    """Return the first grid's foci. It has the planes, for the cost dips narrowly where a plane shows no contrast."""
    levels, beyond = np.unique(z), OPTICS_SEARCH.reach_in_stack_lengths * np.ptp(z) * _OUTSIDE_FOCI
    count = (len(levels) - 1) * max(1, OPTICS_SEARCH.foci_inside // len(levels)) + 1
    between = np.interp(np.linspace(0, len(levels) - 1, count), range(len(levels)), levels)
    return np.concatenate([levels[0] - beyond[::-1], between, levels[-1] + beyond])


def _around(grid: np.ndarray, index: np.intp, count: int) -> np.ndarray:
    """Return a finer grid about one of its points, which stays in it."""
    before, best, after = grid.take([index - 1, index, index + 1], mode="clip")
    shares = np.arange(1, count // 2 + 1) / (count // 2 + 1)
    return np.unique([before, after, best, *(best + shares * (before - best)), *(best + shares * (after - best))])
