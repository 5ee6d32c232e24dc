"""This module undoes the wraps of one component (T, Z, Y, X). Velocities are in encoding limits, so a turn is 2."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from ....numerics.parallel import checkpoint
from .phases import PHASE_READING, coherence

_TURNS = np.arange(-2, 3)
_TIME, _SPACE = (0,), (1, 2, 3)


@dataclass(frozen=True)
class VelocityUnwrapping:
    """These choose the turns of each vessel, and decide when that is ambiguous. All values are empirical."""

    max_wall_venc: float = 0.7
    """A wall that moves faster than this says nothing: the mask may lie inside the vessel."""
    frame_change_cost: float = 2.0
    """This is the cost of a change of one limit between frames, where that of a moving wall is 1."""
    wrap_cost: float = 0.1
    """This is the cost of taking every voxel as wrapped. It decides where nothing else does."""
    min_cost_margin: float = 0.3
    """The best choice of turns must beat the next by this, or it is ambiguous."""
    max_still_venc: float = 0.25
    """Tissue outside the mask that is faster is no wall."""
    min_voxels: int = 20
    """So many voxels of a vessel are worth a warning, and so many jumps are no accident."""
    min_wrap_jump_venc: float = 1.5
    """A jump between neighbours above this is nearly a turn, and may be a wrap."""
    min_leap_venc: float = 0.9
    """A step of about one limit may as well be one the other way."""
    max_leap_fraction: float = 0.1
    """Some such leaps are noise, but not in this share of a vessel's voxels. A smaller share would warn of more
    flows that came out right."""
    max_leap_voxels: int = 8
    """Up to so many voxels with a leap are noise in a vessel of any size."""
    wrap_speed_percentile: int = 65
    """The speeds at a wrap exceed this percentile of all."""


_UNWRAPPING = VelocityUnwrapping()


class Wraps(NamedTuple):
    """This is the result of unwrapping one component."""

    turns: np.ndarray
    """So many are to be added to each sample."""
    is_ambiguous: bool


def count_wraps(velocity: np.ndarray, inside: np.ndarray) -> Wraps:
    """Make the flow continuous `inside`, and then choose the one turn that this leaves free in each vessel and frame.

    It is the one with which the flow comes to rest at the wall, and changes least from frame to frame. `velocity` is
    NaN where it is missing, and is read next to the vessels too, to see whether the tissue there is still.
    """
    known, coherent = inside & ~np.isnan(velocity), coherence(velocity, 1) > PHASE_READING.min_coherence
    values = np.where(known, velocity, np.float32(0))
    turns, is_ambiguous = _continuous(values, known), False
    if not turns.any() and np.abs(values).max() > PHASE_READING.max_wrapped_venc:  # it has been unwrapped already
        return Wraps(turns, False)
    moving = coherent & (np.abs(velocity) > _UNWRAPPING.max_still_venc)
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
        is_ambiguous |= bool(
            margin < _UNWRAPPING.min_cost_margin and np.count_nonzero(found[vessel]) >= _UNWRAPPING.min_voxels
        )
    if turns.any():
        turns = _agree_with_neighbours(values, turns, known, known | (~inside & coherent & ~moving))
        flow = np.where(known, values + 2 * turns, np.float32(np.nan))
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            is_ambiguous |= _outruns_sampling(np.where(labels[box] == label, flow[:, *box], np.nan))
    return Wraps(np.clip(turns, _TURNS[0], _TURNS[-1]), is_ambiguous)


def apparent_limit(velocity: np.ndarray, known: np.ndarray) -> float | None:
    """Return the encoding limit at which a component in any unit seems to wrap, if it does.

    A wrap is a jump from one extreme to the other, in a flow that is smooth but for whole turns.
    """
    limit = float(np.abs(velocity[known]).max(initial=0))
    if not limit:
        return None
    values = np.where(known, velocity / np.float32(limit), np.float32(np.nan))
    jumps = np.zeros(values.shape, bool)
    for axis in range(1, values.ndim):
        jumps |= np.abs(np.diff(values, axis=axis, append=np.float32(np.nan))) > _UNWRAPPING.min_wrap_jump_venc
    if jumps.sum() < _UNWRAPPING.min_voxels:
        return None
    jumps &= coherence(values, 1) > PHASE_READING.min_coherence
    # Two streams that pass each other jump too, but are no faster there than elsewhere.
    is_extreme = jumps.sum() >= _UNWRAPPING.min_voxels and np.median(np.abs(values[jumps])) > np.nanpercentile(
        np.abs(values), _UNWRAPPING.wrap_speed_percentile
    )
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
    """Return the turns that make each voxel continuous in time, from the slowest frame.

    That holds where the flow is too steep to be followed in space.
    """
    turns = np.cumsum(-np.rint(np.diff(values, axis=0, prepend=values[:1]) / 2), 0).astype(np.int16)
    return turns - turns[np.argmin(np.sum(np.abs(values) * vessel, (1, 2, 3)))]


def _roughness(flow: np.ndarray) -> float:
    """Return the sum of squared steps in a vessel, which is NaN outside.

    A turn that a whole frame is off by is left to `_anchor`.
    """
    steps = [np.diff(flow, axis=axis) for axis in range(flow.ndim)]
    counts = np.maximum(np.count_nonzero(~np.isnan(steps[0]), axis=(1, 2, 3), keepdims=True), 1)
    steps[0] -= 2 * np.rint(np.nansum(steps[0], (1, 2, 3), keepdims=True) / counts / 2)
    return float(sum(np.nansum(step**2) for step in steps))


def _outruns_sampling(flow: np.ndarray) -> bool:
    """Return whether some frame of a vessel, NaN outside it, changes too fast to be followed both in space and in time.

    Fewer than three frames cannot be followed in time at all.
    """
    is_sudden = _has_many_leaps(flow, _TIME) if len(flow) > 2 else True
    return bool(np.any(_has_many_leaps(flow, _SPACE) & is_sudden))


def _has_many_leaps(flow: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Return, for each frame of a vessel (NaN outside it), whether many voxels are half a turn from a neighbour."""
    beside_one = np.zeros(flow.shape, bool)
    for axis in axes:
        leaps = np.abs(np.diff(flow, axis=axis, prepend=np.nan, append=np.nan)) > _UNWRAPPING.min_leap_venc
        beside_one |= np.delete(leaps, 0, axis) | np.delete(leaps, -1, axis)
    return beside_one.sum(_SPACE) > np.maximum(
        _UNWRAPPING.max_leap_voxels, _UNWRAPPING.max_leap_fraction * np.count_nonzero(~np.isnan(flow), axis=_SPACE)
    )


def _wall_velocities(flow: np.ndarray, wall: np.ndarray) -> np.ndarray:
    """Return, at each voxel next to a `wall`, the flow extrapolated linearly to there. Elsewhere it is NaN."""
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
    """Return the turns to add to each frame of one vessel, by dynamic programming, and the least cost of any other
    choice."""
    costs, usual = np.zeros((len(values), len(_TURNS))), np.zeros(len(values), int)
    for t in map(int, np.flatnonzero(vessel.any((1, 2, 3)))):
        found, at_wall = turns[t][vessel[t]], walls[t][~np.isnan(walls[t])]
        usual[t] = -np.rint(np.median(found))
        choices = usual[t] + _TURNS
        costs[t] = _UNWRAPPING.wrap_cost * np.array([np.abs(found + choice).mean() for choice in choices])
        # With no wall in view, the still tissue is inside the mask, and is most of it.
        resting = np.median(at_wall) if at_wall.size else np.median(values[t][vessel[t]] + 2 * found)
        costs[t] += np.minimum(np.abs(resting + 2 * choices) / _UNWRAPPING.max_wall_venc, 1) ** 2
    flow = values + 2 * (turns + usual[:, None, None, None])
    both = vessel[1:] & vessel[:-1]
    changes = np.sum((flow[1:] - flow[:-1]) * both, (1, 2, 3)) / np.maximum(both.sum((1, 2, 3)), 1)
    links = _UNWRAPPING.frame_change_cost * (changes[:, None, None] + 2 * (_TURNS - _TURNS[:, None])) ** 2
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


def turns_along_tree(values: np.ndarray) -> np.ndarray:
    """Return the turns that make `values` continuous. NaN marks a gap, and each connected part is turned least.

    It follows a minimum spanning tree, which crosses the smallest steps first and so the doubtful ones never.
    scikit-image's unwrapping is of this kind too, but gives different results for the same call.
    """
    known = ~np.isnan(values)
    samples, root = values[known], int(known.sum())
    tree = _smoothest_tree(known, samples)
    count, parts = csgraph.connected_components(tree, directed=False)
    # One more node, joined to a sample of each part, makes the forest a single tree.
    firsts = np.unique(parts, return_index=True)[1]
    ends = np.append(tree.row, np.full(count, root)), np.append(tree.col, firsts)
    rooted = sparse.csr_array((np.ones(len(ends[0])), ends), (root + 1, root + 1))
    parents = csgraph.breadth_first_order(rooted, root, directed=False)[1][:root]
    parents[firsts] = firsts
    turns = -np.rint((samples - samples[parents]) / 2)
    while np.any(parents != (grandparents := parents[parents])):  # each pass doubles the length of path that is summed
        turns, parents = turns + turns[parents], grandparents
    turns -= np.rint(np.bincount(parts, turns) / np.bincount(parts))[parts]
    found = np.zeros(values.shape, np.int16)
    found[known] = turns
    return found


def _smoothest_tree(known: np.ndarray, samples: np.ndarray) -> sparse.coo_array:
    """Return the minimum spanning forest of the `known` samples, where a link costs its wrapped step."""
    numbers = np.full(known.shape, -1, np.int32)
    numbers[known] = np.arange(len(samples))
    lines = [np.moveaxis(numbers, axis, 0) for axis in range(known.ndim)]
    links = np.concatenate([np.stack([line[:-1].ravel(), line[1:].ravel()]) for line in lines], 1)
    first, second = links[:, (links >= 0).all(0)]
    steps = np.abs((samples[first] - samples[second] + 1) % 2 - 1)
    costs = sparse.csr_array((1.0 + steps, (first, second)), (len(samples),) * 2)  # SciPy takes 0 for no link
    return sparse.coo_array(csgraph.minimum_spanning_tree(costs, overwrite=True))
