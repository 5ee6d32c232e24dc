"""A small field that stands for a large one, on which weights can be tried cheaply."""

import itertools

import numpy as np

_FRAMES = 8
"""In a tile."""
_SIDES = {1: 4096, 2: 48, 3: 24}
"""Of a tile, by the number of space axes."""
WORTH_CUTTING = 1.5
"""A field up to this many times the budget is tried whole."""
_CALMEST = 10
"""One tile in this many is taken to hold only noise."""


def _spans(length: int, count: int) -> list[slice]:
    return [slice(start, start + length) for start in range(0, count * length, length)]


def mosaic(field: np.ndarray, known: np.ndarray, levels: np.ndarray, budget: int) -> tuple[np.ndarray, ...]:
    """Tiles of about `budget` points with walls between them: of the field, of how many points of the whole each point
    stands for, and of the noise `levels`.

    A few busy tiles often hold most of what smoothing can spoil, so those are likelier to be taken and count less.
    """
    side = _SIDES.get(sum(size > 1 for size in known.shape[1:]), 1)
    counts = [max(1, round(size / most)) for size, most in zip(known.shape, (_FRAMES, side, side, side), strict=True)]
    shape = [size // count for size, count in zip(known.shape, counts, strict=True)]
    spans = map(_spans, shape, counts)
    tiles = [tile for tile in itertools.product(*spans) if known[tile].any()]
    if known.sum() <= WORTH_CUTTING * budget or not tiles:
        return field, known.astype(np.float32), levels
    fluid = np.array([known[tile].sum() for tile in tiles])
    variance = np.array([field[:, *tile][:, known[tile]].var(1).sum() for tile in tiles], float)
    order = np.argsort(variance, kind="stable")
    activity = fluid * np.maximum(variance - variance[order[len(order) // _CALMEST]], 0)
    chance = fluid / fluid.sum() + activity / (activity.sum() or 1)
    chance /= chance.sum()
    draws = max(3, round(budget / (chance @ fluid)))
    drawn = order[np.searchsorted(np.cumsum(chance[order]), (np.arange(draws) + 0.5) / draws)]
    picks, repeats = np.unique(drawn, return_counts=True)
    axis = next(axis for axis in (-3, -2, -1) if known.shape[axis] > 1 or axis == -1)

    def joined(parts: list[np.ndarray]) -> np.ndarray:
        wall = np.zeros_like(np.take(parts[0], [0], axis))
        return np.concatenate([piece for part in parts for piece in (wall, part)][1:], axis)

    taken = [tiles[pick] for pick in picks]
    stands_for = (repeats / (draws * chance[picks])).astype(np.float32)
    shares = [known[tile] * factor for tile, factor in zip(taken, stands_for, strict=True)]
    return joined([field[:, *tile] for tile in taken]), joined(shares), joined([levels[tile] for tile in taken])
