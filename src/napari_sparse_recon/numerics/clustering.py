"""Groups of like values: runs of sorted ones, and seeded k-means."""

import numpy as np

from .parallel import checkpoint

_POINTS_PER_CENTRE, _ROUNDS, _CHUNK = 60, 5, 4096


def commonest(values: np.ndarray, parts: int) -> float:
    """Return the middle of the narrowest range that holds one in so many `parts` of the values."""
    ordered, span = np.sort(values), len(values) // parts
    first = int(np.argmin(ordered[span:] - ordered[: len(ordered) - span]))
    return float(ordered[first + span // 2])


def merge_small(starts: np.ndarray, length: int, fewest: int) -> np.ndarray:
    """Return the `starts` of groups, from 0 and without those that would leave one with too few members."""
    kept = [0]
    for start in starts:
        if min(start - kept[-1], length - start) >= fewest:
            kept.append(start)
    return np.array(kept)


def kmeans(points: np.ndarray, count: int) -> np.ndarray:
    """Return a label below `count` for each row. Equal input gives equal labels."""
    rng = np.random.default_rng(0)
    sample = points[rng.choice(len(points), min(len(points), _POINTS_PER_CENTRE * count), replace=False)]
    centres = _spread_out(sample, count, rng)
    for _ in range(_ROUNDS):
        members = (_nearest(sample, centres) == np.arange(len(centres))[:, None]).astype(points.dtype)
        members = members[members.any(axis=1)]
        centres = members @ sample / members.sum(axis=1, keepdims=True)
    return _nearest(points, centres)


def _spread_out(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Seed by k-means++, which draws each new centre in proportion to its squared distance from the others."""
    chosen, distances = [0], np.full(len(points), np.inf)
    for _ in range(count - 1):
        offsets = points - points[chosen[-1]]
        distances = np.minimum(distances, np.einsum("ij,ij->i", offsets, offsets))
        cumulative = np.cumsum(distances)
        chosen.append(int(np.searchsorted(cumulative, rng.random() * cumulative[-1])))
    return points[chosen]


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    half_squares, labels = np.sum(centres**2, axis=1) / 2, []
    for start in range(0, len(points), _CHUNK):
        checkpoint()
        labels.append(np.argmax(points[start : start + _CHUNK] @ centres.T - half_squares, axis=1))
    return np.concatenate(labels)
