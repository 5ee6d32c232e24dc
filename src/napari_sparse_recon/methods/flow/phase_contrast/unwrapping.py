"""Undoing the wraps of one component (T, Z, Y, X). Velocities here are in encoding limits, so that a turn is 2."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ....numerics.parallel import checkpoint
from .phases import BEYOND_LIMIT, COHERENT, coherence
from .spanning_tree import turns_along_tree

_TURNS = np.arange(-2, 3)
_FAR_FROM_STILL = 0.7
"""A wall that moves faster than this says nothing: the mask may lie inside the vessel."""
_CONTINUITY = 2.0
"""The cost of a change of one limit between frames, where that of a moving wall is 1."""
_RELUCTANCE = 0.1
"""The cost of taking every voxel as wrapped. It decides where nothing else does."""
_DECISIVE = 0.3
"""The cost by which the best choice of turns must beat the next, or it is ambiguous."""
_STILL = 0.25
"""Tissue outside the mask that is faster is no wall."""
_FEWEST = 20
"""Voxels in a vessel whose doubt is worth a warning, and jumps that are no accident."""
_NEARLY_A_TURN = 1.5
_HALF_A_TURN, _MANY, _SEVERAL = 0.9, 0.1, 8
"""A step of about one limit may as well be one the other way. Some are noise; this share of a vessel's voxels, and
more than so many, are not. A smaller share would warn of more flows that came out right."""
_FAST = 65
"""The percentile of the speeds that those at a wrap exceed."""
_TIME, _SPACE = (0,), (1, 2, 3)


class Wraps(NamedTuple):
    turns: np.ndarray
    """How many to add to each sample."""
    is_ambiguous: bool


def count_wraps(velocity: np.ndarray, inside: np.ndarray) -> Wraps:
    """Make the flow continuous `inside`, and then choose the one turn that this leaves free in each vessel and frame.

    It is the one with which the flow comes to rest at the wall, and changes least from frame to frame. `velocity` is
    NaN where it is missing, and is read next to the vessels too, to see whether the tissue there is still.
    """
    known, coherent = inside & ~np.isnan(velocity), coherence(velocity, 1) > COHERENT
    values = np.where(known, velocity, np.float32(0))
    turns, is_ambiguous = _continuous(values, known), False
    if not turns.any() and np.abs(values).max() > BEYOND_LIMIT:  # it has been unwrapped already
        return Wraps(turns, False)
    moving = coherent & (np.abs(velocity) > _STILL)
    walls = _wall_velocities(np.where(known, values + 2 * turns, np.float32(np.nan)), ~inside & ~moving)
    labels, _ = ndimage.label(known.any(0))
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        checkpoint()
        where = (slice(None), *box)
        vessel = known[where] & (labels[box] == label)
        found = turns[where]
        if len(values) > 2:
            other = _continuous_in_time(values[where], vessel)
            by_space, by_time = (np.where(vessel, values[where] + 2 * each, np.nan) for each in (found, other))
            if _roughness(by_time) < _roughness(by_space):
                found[vessel] = other[vessel]
        added, margin = _anchor(values[where], found, vessel, np.where(vessel, walls[where], np.nan))
        found += vessel * added[:, None, None, None]
        is_ambiguous |= bool(margin < _DECISIVE and np.count_nonzero(found[vessel]) >= _FEWEST)
    if turns.any():
        turns = _agree_with_neighbours(values, turns, known, known | (~inside & coherent & ~moving))
        flow = np.where(known, values + 2 * turns, np.float32(np.nan))
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            is_ambiguous |= _outruns_sampling(np.where(labels[box] == label, flow[:, *box], np.nan))
    return Wraps(np.clip(turns, _TURNS[0], _TURNS[-1]), is_ambiguous)


def apparent_limit(velocity: np.ndarray, known: np.ndarray) -> float | None:
    """The encoding limit at which a component in any unit seems to wrap, if it does.

    A wrap is a jump from one extreme to the other, in a flow that is smooth but for whole turns.
    """
    limit = float(np.abs(velocity[known]).max(initial=0))
    if not limit:
        return None
    values = np.where(known, velocity / np.float32(limit), np.float32(np.nan))
    jumps = np.zeros(values.shape, bool)
    for axis in range(1, values.ndim):
        jumps |= np.abs(np.diff(values, axis=axis, append=np.float32(np.nan))) > _NEARLY_A_TURN
    if jumps.sum() < _FEWEST:
        return None
    jumps &= coherence(values, 1) > COHERENT
    # Two streams that pass each other jump too, but are no faster there than elsewhere.
    is_extreme = jumps.sum() >= _FEWEST and np.median(np.abs(values[jumps])) > np.nanpercentile(np.abs(values), _FAST)
    return limit if is_extreme else None


def _continuous(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the turns that join the most alike neighbours first. A plane's frames count as neighbours."""
    turns, gapped = np.zeros(values.shape, np.int16), np.where(known, values, np.float32(np.nan))
    for block in [slice(None)] if 1 in values.shape else [slice(t, t + 1) for t in range(len(values))]:
        checkpoint()
        if not any((np.abs(np.diff(gapped[block], axis=axis)) > 1).any() for axis in range(values.ndim)):
            continue
        turns[block] = turns_along_tree(gapped[block].squeeze()).reshape(turns[block].shape)
    return turns


def _continuous_in_time(values: np.ndarray, vessel: np.ndarray) -> np.ndarray:
    """Each voxel by itself, from the slowest frame. It holds where the flow is too steep to be followed in space."""
    turns = np.cumsum(-np.rint(np.diff(values, axis=0, prepend=values[:1]) / 2), 0).astype(np.int16)
    return turns - turns[np.argmin(np.sum(np.abs(values) * vessel, (1, 2, 3)))]


def _roughness(flow: np.ndarray) -> float:
    """Of a vessel, NaN outside it. A turn that a whole frame is off by is left to `_anchor`."""
    steps = [np.diff(flow, axis=axis) for axis in range(flow.ndim)]
    counts = np.maximum(np.count_nonzero(~np.isnan(steps[0]), axis=(1, 2, 3), keepdims=True), 1)
    steps[0] -= 2 * np.rint(np.nansum(steps[0], (1, 2, 3), keepdims=True) / counts / 2)
    return float(sum(np.nansum(step**2) for step in steps))


def _outruns_sampling(flow: np.ndarray) -> bool:
    """Whether some frame of a vessel, NaN outside it, changes too fast to be followed both in space and in time.

    Fewer than three frames cannot be followed in time at all.
    """
    is_sudden = _has_many_leaps(flow, _TIME) if len(flow) > 2 else True
    return bool(np.any(_has_many_leaps(flow, _SPACE) & is_sudden))


def _has_many_leaps(flow: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """For each frame of a vessel, NaN outside it: whether many voxels are half a turn from a neighbour."""
    beside_one = np.zeros(flow.shape, bool)
    for axis in axes:
        leaps = np.abs(np.diff(flow, axis=axis, prepend=np.nan, append=np.nan)) > _HALF_A_TURN
        beside_one |= np.delete(leaps, 0, axis) | np.delete(leaps, -1, axis)
    return beside_one.sum(_SPACE) > np.maximum(_SEVERAL, _MANY * np.count_nonzero(~np.isnan(flow), axis=_SPACE))


def _wall_velocities(flow: np.ndarray, wall: np.ndarray) -> np.ndarray:
    """At each voxel next to a `wall`, the flow carried on in a straight line to there. Elsewhere it is NaN."""
    total, count = np.zeros((2, *flow.shape), np.float32)
    for axis in range(1, flow.ndim):
        for way in (1, -1):
            lines, walls, sums, counts = (np.moveaxis(a, axis, 0)[::way] for a in (flow, wall, total, count))
            beyond = 2 * lines[1:-1] - lines[:-2]
            usable = walls[2:] & ~np.isnan(beyond)
            sums[1:-1] += np.where(usable, beyond, 0)
            counts[1:-1] += usable
    return total / np.where(count > 0, count, np.float32(np.nan))


def _anchor(values: np.ndarray, turns: np.ndarray, vessel: np.ndarray, walls: np.ndarray) -> tuple[np.ndarray, float]:
    """The turns to add to each frame of one vessel, by dynamic programming, and the least cost of any other choice."""
    costs, usual = np.zeros((len(values), len(_TURNS))), np.zeros(len(values), int)
    for t in map(int, np.flatnonzero(vessel.any((1, 2, 3)))):
        found, at_wall = turns[t][vessel[t]], walls[t][~np.isnan(walls[t])]
        usual[t] = -np.rint(np.median(found))
        choices = usual[t] + _TURNS
        costs[t] = _RELUCTANCE * np.array([np.abs(found + choice).mean() for choice in choices])
        # With no wall in view, the still tissue is inside the mask, and is most of it.
        resting = np.median(at_wall) if at_wall.size else np.median(values[t][vessel[t]] + 2 * found)
        costs[t] += np.minimum(np.abs(resting + 2 * choices) / _FAR_FROM_STILL, 1) ** 2
    flow = values + 2 * (turns + usual[:, None, None, None])
    both = vessel[1:] & vessel[:-1]
    changes = np.sum((flow[1:] - flow[:-1]) * both, (1, 2, 3)) / np.maximum(both.sum((1, 2, 3)), 1)
    links = _CONTINUITY * (changes[:, None, None] + 2 * (_TURNS - _TURNS[:, None])) ** 2
    before, after = np.zeros((2, *costs.shape))
    for t in range(1, len(costs)):
        before[t] = np.min((before[t - 1] + costs[t - 1])[:, None] + links[t - 1], 0)
        after[-t - 1] = np.min(after[-t] + costs[-t] + links[-t], 1)
    totals = before + costs + after
    return (usual + _TURNS[totals.argmin(1)]).astype(turns.dtype), float(np.diff(np.sort(totals)[:, :2]).min())


def _agree_with_neighbours(values: np.ndarray, turns: np.ndarray, known: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Mend single voxels, as at a steep wall. Those that are `counted` but not `known` stand still."""
    window = (1, 3, 3, 3)
    own = np.float32(1 / np.prod([min(3, 2 * size - 1) for size in values.shape[1:]]))
    weights = ndimage.uniform_filter(counted.astype(np.float32), window) - own
    for _ in range(3):
        checkpoint()
        flow = (values + 2 * turns) * known
        around = (ndimage.uniform_filter(flow, window) - own * flow) / np.maximum(weights, own)
        if len(flow) > 2:
            around[1:-1] = np.where(known[2:] & known[:-2], (around[1:-1] + flow[2:] + flow[:-2]) / 3, around[1:-1])
        turns = np.where(known & (weights > own), np.rint((around - values) / 2), turns).astype(turns.dtype)
    return turns
