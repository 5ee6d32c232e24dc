"""Groups of values that lie next to each other once they are sorted."""

import numpy as np


def commonest(values: np.ndarray, parts: int) -> float:
    """The middle of the narrowest range that holds one in so many `parts` of the values."""
    ordered, span = np.sort(values), len(values) // parts
    first = int(np.argmin(ordered[span:] - ordered[: len(ordered) - span]))
    return float(ordered[first + span // 2])


def merge_small(starts: np.ndarray, length: int, fewest: int) -> np.ndarray:
    """The `starts` of groups, from 0 and without those that would leave one with too few members."""
    kept = [0]
    for start in starts:
        if min(start - kept[-1], length - start) >= fewest:
            kept.append(start)
    return np.array(kept)
