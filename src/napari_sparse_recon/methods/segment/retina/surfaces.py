"""This module finds ordered surfaces of least cost, and how much each rival would cost more.

Surface k has a row r(s, x, k) in column x of scan s. The rows minimise

    Σ cost[s, x, k, r] + Σ gap[x, k, r(k + 1) − r(k)] + Σ bend(r(x + 1) − r(x) − slope[x, k]) + Σ tie(r(s + 1) − r(s)),

which is a Markov random field on a grid. It is solved by sequential tree-reweighted message passing (Kolmogorov, IEEE
Trans. Pattern Anal. Mach. Intell., 2006), whose beliefs approximate the min-marginals: the least total with one
surface held on one row in one column.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ....numerics.jit import inline, lean_kernel, subroutine
from ....numerics.parallel import checkpoint

_STEP_ROWS = 5
"""A longer step between adjacent columns or scans is a break, which costs the same however long it is."""
_BREAK_ROWS = 20
"""A break between columns costs as much as a step of this many rows would. Empirical."""
_SOFTNESS = np.float32(0.1)
"""A line is placed between the pixels by weights that fall e-fold with this rise in cost. Empirical."""
_NEVER = np.float32(100)
"""A row that cannot be reached costs this much, which is not so much that rounding would swallow the other terms."""


@dataclass(frozen=True, eq=False)
class SurfaceCosts:
    """Holds the terms of the sum that the surfaces minimise."""

    cost: np.ndarray
    """It is indexed by scan, column, surface and row."""
    gap: np.ndarray
    """For each column and each surface but the last, it holds the cost of each distance to the next, from 0."""
    slope: np.ndarray
    """For each column but the last, it holds the step that each surface is expected to take."""
    bend: np.ndarray
    """For each surface, it is the cost of departing from that step by one row. It grows as √(1 + 3d²) − 1."""
    tie: float
    """It is the cost of each row by which a surface differs between adjacent scans."""


def min_marginals(costs: SurfaceCosts, scan: int, sweeps: int) -> np.ndarray:
    """Return for each column, surface and row of one `scan` how much the total rises if the surface must pass there.

    Messages spread slowly along a scan. So each surface is at last solved exactly by itself, from its own costs and
    the messages of the other surfaces and scans.
    """
    evidence, _ = _propagate(costs, sweeps)
    alone = (
        replace(costs, cost=evidence[[scan]][:, :, [k]], slope=costs.slope[:, [k]], bend=costs.bend[[k]])
        for k in range(len(costs.bend))
    )
    beliefs = np.concatenate([_propagate(each, 2)[1][0] for each in alone], 1)
    return beliefs - beliefs.min(-1, keepdims=True)


def _propagate(costs: SurfaceCosts, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the beliefs without the messages from the adjacent columns, and with them."""
    cost, gap, slope, bend = (
        np.ascontiguousarray(term, np.float32) for term in (costs.cost, costs.gap, costs.slope, costs.bend)
    )
    # An edge of the grid holds one message, which is the one for whichever of its two ends comes next.
    messages, beliefs = np.zeros((2 + (len(cost) > 1), *cost.shape), np.float32), np.empty((2, *cost.shape), np.float32)
    # A message is made in the middle of a row of costs that no step can reach beyond.
    margin = max(gap.shape[-1], int(np.abs(slope).max(initial=0)) + _STEP_ROWS + 1)
    scratch = np.full(cost.shape[-1] + 2 * margin, _NEVER), np.empty(2 * _STEP_ROWS + 1, np.float32)
    if cost.shape[2] > 1:
        # A cost may be large and cancel against the next surface's, so each column is first solved by itself.
        _sweep(cost, gap, slope, 0 * bend, np.float32(0), -1, messages, beliefs, *scratch)
    for sweep in range(sweeps):
        checkpoint()
        _sweep(cost, gap, slope, bend, np.float32(costs.tie), -1 if sweep % 2 else 1, messages, beliefs, *scratch)
    return beliefs[0], beliefs[1]


def best_rows(marginals: np.ndarray) -> np.ndarray:
    """Return the row of least cost along the last axis, between the pixels: a mean over the rows next to it."""
    near = np.clip(marginals.argmin(-1)[..., None] + np.arange(-2, 3), 0, marginals.shape[-1] - 1)
    weights = np.exp(-np.take_along_axis(marginals, near, -1) / _SOFTNESS)
    return ((weights * near).sum(-1) / weights.sum(-1)).astype(np.float32)


def lead_over_rivals(costs: SurfaceCosts, scan: int, rows: np.ndarray, distance: float, window: int) -> np.ndarray:
    """Return for each column and surface how much better it is near its `rows` than further than `distance` from them.

    The costs are averaged along the surfaces over a `window` of columns, and a rival may move all the other surfaces
    too. It pays nothing for leaving its course, since a surface that is wrong throughout is as smooth as a right one.
    """
    whole, depth = np.rint(rows).astype(np.intp)[..., None], costs.cost.shape[-1]
    around = np.clip(whole + np.arange(-depth, depth), 0, depth - 1)
    along = ndimage.uniform_filter1d(np.take_along_axis(costs.cost[scan], around, -1), window, 0, mode="reflect")
    offsets = np.arange(depth) - whole
    averaged = np.take_along_axis(along, offsets + depth, -1)
    _, marginals = _propagate(replace(costs, cost=averaged[None], bend=0 * costs.bend), 1)
    near, far = (
        marginals[0].min(-1, where=side, initial=_NEVER) for side in (abs(offsets) <= distance, abs(offsets) > distance)
    )
    return far - near


@lean_kernel
def _sweep(
    cost: np.ndarray,
    gap: np.ndarray,
    slope: np.ndarray,
    bend: np.ndarray,
    tie: np.float32,
    way: int,
    messages: np.ndarray,
    beliefs: np.ndarray,
    padded: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Visit every node, forwards or backwards by `way`, and send its belief to the neighbours that come later."""
    scans, columns, surfaces, _ = cost.shape
    chains = max(int(bend[0] > 0) + (scans > 1 and tie > 0) + (surfaces > 1), 1)
    share, behind = np.float32(1 / chains), int(way < 0)
    for s in range(behind * (scans - 1), scans - behind * (scans + 1), way):
        for x in range(behind * (columns - 1), columns - behind * (columns + 1), way):
            for k in range(behind * (surfaces - 1), surfaces - behind * (surfaces + 1), way):
                evidence, belief = beliefs[0, s, x, k], beliefs[1, s, x, k]
                _copy(cost[s, x, k], evidence)
                for back in range(2):
                    if 0 <= k - back < surfaces - 1:
                        _add(messages[0, s, x, k - back], evidence)
                    if 0 <= s - back < scans - 1:
                        _add(messages[2, s - back, x, k], evidence)
                _copy(evidence, belief)
                for back in range(2):
                    if 0 <= x - back < columns - 1:
                        _add(messages[1, s, x - back, k], belief)
                if 0 <= k + way < surfaces:
                    edge = k - behind
                    _send(belief, share, gap[x, edge], 0, way, _NEVER, padded, messages[0, s, x, edge])
                if bend[k] and 0 <= x + way < columns:
                    expected = slope[x - behind, k]
                    first = round(expected) - _STEP_ROWS
                    for i in range(len(steps)):
                        steps[i] = bend[k] * (np.sqrt(1 + 3 * (first + i - expected) ** 2) - 1)
                    most = bend[k] * (np.sqrt(1 + 3 * _BREAK_ROWS**2) - 1)
                    _send(belief, share, steps, first, way, np.float32(most), padded, messages[1, s, x - behind, k])
                if tie and 0 <= s + way < scans:
                    for i in range(len(steps)):
                        steps[i] = tie * abs(i - _STEP_ROWS)
                    _send(belief, share, steps, -_STEP_ROWS, way, steps[0], padded, messages[2, s - behind, x, k])


@inline
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for row in range(len(target)):
        target[row] = source[row]


@inline
def _add(source: np.ndarray, target: np.ndarray) -> None:
    for row in range(len(target)):
        target[row] += source[row]


@subroutine
def _send(
    belief: np.ndarray,
    share: np.float32,
    steps: np.ndarray,
    first: int,
    way: int,
    most: np.float32,
    padded: np.ndarray,
    message: np.ndarray,
) -> None:
    """Replace the `message` that came in by the answer to it. Moving on by `first` + i rows costs `steps[i]`."""
    rows, last = len(belief), len(steps) - 1
    margin = (len(padded) - rows) // 2
    sent, least = padded[margin:], _NEVER
    for row in range(rows):
        sent[row] = share * belief[row] - message[row]
        message[row] = most
    for row in range(rows):
        least = sent[row] if sent[row] < least else least
    for row in range(rows):
        sent[row] -= least
    while last and steps[last] > most:
        last -= 1
    # Four steps are taken at a time, because storing the minimum costs more than finding it.
    for i in range(0, last + 1, 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a, b = padded[margin - way * (first + i) :], padded[margin - way * (first + j) :]
        c, d = padded[margin - way * (first + k) :], padded[margin - way * (first + m) :]
        p, q, r, s = steps[i], steps[j], steps[k], steps[m]
        for row in range(rows):
            one, other = _lesser(a[row] + p, b[row] + q), _lesser(c[row] + r, d[row] + s)
            message[row] = _lesser(message[row], _lesser(one, other))


@inline
def _lesser(one: np.float32, other: np.float32) -> np.float32:
    """Return the minimum. The built-in one looks for NaN, which keeps a loop from being vectorised."""
    return one if one < other else other
