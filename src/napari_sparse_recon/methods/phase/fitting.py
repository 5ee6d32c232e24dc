"""The focus and the condenser with which the linear model best explains a stack."""

import math
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np

from .evidence import Evidence
from .optics import Microscope

_MOST_PLANES = 24
_BEYOND = 0.8
"""How far outside the stack a focus is sought, in lengths of the stack."""
_OUTSIDE_COST = 0.1
"""Nats. People put the focus within their stack, so one outside needs clear evidence."""
_SOURCE_STEP, _MOST_SOURCES = 1.6, 12
_LEAST_BLUR, _MOST_BLUR = 0.5, 40
"""Pixels. A source that blurs the farthest plane less is coherent; one that blurs the nearest more leaves nothing."""
CLEAR = 0.05
"""Nats per coefficient. No real specimen follows the model closely enough for a smaller difference to mean much."""
_CLOSER_SOURCES, _CLOSER_FOCI = 3, 5
"""The points of each finer grid between the neighbours of the best."""
_LOWEST_PARTS = 10
"""One ring in so many counts as linear in any case."""
_AGAINST_ILLUMINATION = 5
"""The power of the frequency by which rings are weighted, because the very lowest are the illumination."""
_BETWEEN_PLANES = 21
"""Places from one plane to the next at which the least contrast is sought."""
_OUTSIDE_FOCI = np.array([0.1, 0.25, 0.45, 0.7, 1])
"""Shares of `_BEYOND`."""
_INSIDE_FOCI = 16
"""A stack with fewer planes gets about so many foci within it."""


@dataclass(frozen=True)
class Fit:
    microscope: Microscope
    focus: float
    cost: float = 0.0


def best_fit(
    evidence: Evidence, microscope: Microscope, *, fit_source: bool, focus: float | None, zooms: int = 5
) -> Fit:
    """Search a grid, and then ever closer around its best point. A `focus` that is given stays."""
    evidence = _thinned(evidence)
    sources = _sources(evidence.z, microscope) if fit_source else np.array([microscope.source])
    foci = _foci(evidence.z) if focus is None else np.array([focus])
    is_open = fit_source or focus is None

    @cache  # at a given focus, each finer grid shares three points with the last
    def costs_at(source: float, *foci: float) -> np.ndarray:
        return _costs(evidence, replace(microscope, source=source), np.array(foci))

    for _ in range(1 + zooms if is_open else 1):
        costs = np.array([costs_at(source, *foci) for source in sources])
        row, column = np.unravel_index(np.argmin(costs), costs.shape)
        best = Fit(replace(microscope, source=float(sources[row])), float(foci[column]), float(costs[row, column]))
        sources, foci = _around(sources, row, _CLOSER_SOURCES), _around(foci, column, _CLOSER_FOCI)
    return best


def cost_of(evidence: Evidence, microscope: Microscope, focus: float) -> float:
    """Comparable with `Fit.cost`."""
    return float(_costs(_thinned(evidence), microscope, np.array([focus]))[0])


def plausible_foci(evidence: Evidence, fit: Fit) -> np.ndarray:
    """Those that explain the stack nearly as well."""
    foci = np.append(_foci(evidence.z), fit.focus)
    costs = _costs(_thinned(evidence), fit.microscope, foci)
    return foci[costs <= costs[-1] + CLEAR]


def flattest_focus(evidence: Evidence, microscope: Microscope) -> float:
    """The z of least contrast, between planes if need be: in coherent light, the focus of a transparent specimen."""
    z, rings = evidence.z, evidence.rings
    # Contrast changes linearly from plane to plane only at low frequencies.
    linear = usual_step(z) * microscope.lag(rings.radius) < np.pi / 2
    linear[: len(linear) // _LOWEST_PARTS + 1] = True
    gram = np.tensordot(linear * rings.radius**_AGAINST_ILLUMINATION, evidence.covariances, 1)
    order, share = np.argsort(z), np.linspace(0, 1, _BETWEEN_PLANES)
    # Mixing two planes always cancels some noise, so look only beside the flattest plane.
    flattest = int(np.argmin(np.diag(gram)[order]))
    pairs = list(pairwise(order[max(0, flattest - 1) : flattest + 2]))
    positions = np.concatenate([z[near] + share * (z[far] - z[near]) for near, far in pairs])
    energies = [
        (1 - share) ** 2 * gram[near, near] + 2 * share * (1 - share) * gram[near, far] + share**2 * gram[far, far]
        for near, far in pairs
    ]
    return float(positions[np.argmin(np.concatenate(energies))])


def usual_step(z: np.ndarray) -> float:
    return float(np.median(np.diff(np.unique(z))))


def spread_over(z: np.ndarray, most: int) -> np.ndarray:
    """The indices of at most this many planes, evenly from first to last."""
    return np.argsort(z, kind="stable")[np.linspace(0, len(z) - 1, min(len(z), most)).round().astype(int)]


def _thinned(evidence: Evidence) -> Evidence:
    return evidence.of_planes(spread_over(evidence.z, _MOST_PLANES)) if len(evidence.z) > _MOST_PLANES else evidence


def _costs(evidence: Evidence, microscope: Microscope, foci: np.ndarray) -> np.ndarray:
    z = evidence.z
    outside = np.maximum(np.maximum(z.min() - foci, foci - z.max()), 0) / usual_step(z)
    return evidence.costs(microscope, foci) + _OUTSIDE_COST * np.minimum(outside, 1)


def _sources(z: np.ndarray, microscope: Microscope) -> np.ndarray:
    blur_per_source = replace(microscope, source=1.0).blur_radius(
        np.array([np.ptp(z), np.diff(np.unique(z)).min() / 2])
    )
    most = min(microscope.pupil, _MOST_BLUR / blur_per_source[1])
    least = min(_LEAST_BLUR / blur_per_source[0], most / _SOURCE_STEP**2)
    count = min(1 + math.ceil(math.log(most / least, _SOURCE_STEP)), _MOST_SOURCES)
    return np.append(0, np.geomspace(least, most, count))


def _foci(z: np.ndarray) -> np.ndarray:
    """The planes themselves are among them, because the cost has a narrow dip where a plane shows no contrast."""
    levels, beyond = np.unique(z), _BEYOND * np.ptp(z) * _OUTSIDE_FOCI
    count = (len(levels) - 1) * max(1, _INSIDE_FOCI // len(levels)) + 1
    between = np.interp(np.linspace(0, len(levels) - 1, count), range(len(levels)), levels)
    return np.concatenate([levels[0] - beyond[::-1], between, levels[-1] + beyond])


def _around(grid: np.ndarray, index: np.intp, count: int) -> np.ndarray:
    """A finer grid about one of its points, which stays in it."""
    before, best, after = grid.take([index - 1, index, index + 1], mode="clip")
    shares = np.arange(1, count // 2 + 1) / (count // 2 + 1)
    return np.unique([before, after, best, *(best + shares * (before - best)), *(best + shares * (after - best))])
