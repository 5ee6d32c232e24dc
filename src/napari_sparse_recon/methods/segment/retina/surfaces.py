"""This module finds ordered surfaces of least cost, and how much each rival would cost more.

Surface k has a row r(x, k) in column x of a scan. The rows minimise

    Σ cost[x, k, r] + Σ gap[x, k, r(x, k + 1) − r(x, k)] + Σ bend[k] · ρ(r(x + 1, k) − r(x, k) − slope[x, k]),

which is a Markov random field on a grid. It is solved by sequential tree-reweighted message passing (Kolmogorov, IEEE
Trans. Pattern Anal. Mach. Intell., 2006), whose beliefs approximate the min-marginals: the least total with one
surface held on one row in one column. In a volume, the adjacent scans add their messages to the cost.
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
    """This holds the terms of the sum that the surfaces minimise."""

    cost: np.ndarray
    """It is indexed by column, surface and row."""
    gap: np.ndarray
    """For each column and each surface but the last, it holds the cost of each distance to the next, from 0."""
    slope: np.ndarray
    """For each column but the last, it holds the step that each surface is expected to take."""
    bend: np.ndarray
    """It is each surface's cost of departing from that step by one row. It grows as ρ(d) = √(1 + 3d²) − 1."""


def min_marginals(costs: SurfaceCosts, sweeps: int) -> np.ndarray:
    """Return for each column, surface and row how much the total rises if the surface must pass there.

    Messages spread slowly along a scan. So each surface is at last solved exactly by itself, from its own costs and
    the messages of the other surfaces.
    """
    evidence, _ = _propagate(costs, sweeps)
    alone = (
        SurfaceCosts(evidence[:, [k]], costs.gap[:, :0], costs.slope[:, [k]], costs.bend[[k]])
        for k in range(len(costs.bend))
    )
    beliefs = np.concatenate([_propagate(each, 2)[1] for each in alone], 1)
    return beliefs - beliefs.min(-1, keepdims=True)


def message_to_next_scan(marginals: np.ndarray, tie: np.ndarray) -> np.ndarray:
    """Return what each row costs an adjacent scan, if in each column a difference of one row costs `tie`."""
    per_row, rows = tie.astype(np.float32)[:, None, None], marginals.shape[-1]
    message = np.minimum(marginals, _STEP_ROWS * per_row)
    for _ in range(_STEP_ROWS - 1):
        padded = np.pad(message, ((0, 0), (0, 0), (1, 1)), "edge")
        message = np.minimum(message, np.minimum(padded[..., :rows], padded[..., 2:]) + per_row)
    return message


def _propagate(costs: SurfaceCosts, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the beliefs without the messages from the adjacent columns, and with them."""
    cost, gap, slope, bend = (
        np.array(term, np.float32, order="C") for term in (costs.cost, costs.gap, costs.slope, costs.bend)
    )
    # An edge of the grid holds one message, which is the one for whichever of its two ends comes next.
    messages, beliefs = np.zeros((2, 2, *cost.shape), np.float32)
    # A message is made in the middle of a row of costs that no step can reach beyond.
    margin = max(gap.shape[-1], int(np.abs(slope).max(initial=0)) + _STEP_ROWS + 1)
    scratch = np.full(cost.shape[-1] + 2 * margin, _NEVER), np.empty(2 * _STEP_ROWS + 1, np.float32)
    # A cost may be large and cancel against the next surface's, so each column is first solved by itself.
    _sweep(cost, gap, slope, 0 * bend, -1, messages, beliefs, *scratch)
    for sweep in range(sweeps):
        checkpoint()
        _sweep(cost, gap, slope, bend, -1 if sweep % 2 else 1, messages, beliefs, *scratch)
    return beliefs[0], beliefs[1]


def best_rows(marginals: np.ndarray) -> np.ndarray:
    """Return the row of least cost along the last axis, between the pixels: a mean over the rows next to it."""
    near = np.clip(marginals.argmin(-1)[..., None] + np.arange(-2, 3), 0, marginals.shape[-1] - 1)
    weights = np.exp(-np.take_along_axis(marginals, near, -1) / _SOFTNESS)
    return ((weights * near).sum(-1) / weights.sum(-1)).astype(np.float32)


def lead_over_rivals(costs: SurfaceCosts, rows: np.ndarray, distance: float, window: int) -> np.ndarray:
    """Return for each column and surface how much better it is near its `rows` than further than `distance` from them.

    The costs are averaged along the surfaces over a `window` of columns, and a rival may move all the other surfaces
    too. It pays nothing for leaving its course, since a surface that is wrong throughout is as smooth as a right one.
    """
    whole, depth = np.rint(rows).astype(np.intp)[..., None], costs.cost.shape[-1]
    around = np.clip(whole + np.arange(-depth, depth), 0, depth - 1)
    along = ndimage.uniform_filter1d(np.take_along_axis(costs.cost, around, -1), window, 0, mode="reflect")
    offsets = np.arange(depth) - whole
    averaged = np.take_along_axis(along, offsets + depth, -1)
    _, marginals = _propagate(replace(costs, cost=averaged, bend=0 * costs.bend), 1)
    near, far = (
        marginals.min(-1, where=side, initial=_NEVER) for side in (abs(offsets) <= distance, abs(offsets) > distance)
    )
    return far - near


@lean_kernel
def _sweep(
    cost: np.ndarray,
    gap: np.ndarray,
    slope: np.ndarray,
    bend: np.ndarray,
    way: int,
    messages: np.ndarray,
    beliefs: np.ndarray,
    padded: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Visit every node, forwards or backwards by `way`, and send its belief to the neighbours that come later."""
    columns, surfaces, _ = cost.shape
    # Each node shares its belief between the chains that pass through it: one down its column, and one along the scan.
    share, behind = np.float32(0.5 if bend[0] and surfaces > 1 else 1), int(way < 0)
    for x in range(behind * (columns - 1), columns - behind * (columns + 1), way):
        for k in range(behind * (surfaces - 1), surfaces - behind * (surfaces + 1), way):
            evidence, belief = beliefs[0, x, k], beliefs[1, x, k]
            _copy(cost[x, k], evidence)
            for edge in range(max(k - 1, 0), min(k + 1, surfaces - 1)):
                _add(messages[0, x, edge], evidence)
            _copy(evidence, belief)
            for edge in range(max(x - 1, 0), min(x + 1, columns - 1)):
                _add(messages[1, edge, k], belief)
            if 0 <= k + way < surfaces:
                _send(belief, share, gap[x, k - behind], 0, way, _NEVER, padded, messages[0, x, k - behind])
            if bend[k] and 0 <= x + way < columns:
                expected = slope[x - behind, k]
                first = round(expected) - _STEP_ROWS
                for i in range(len(steps)):
                    steps[i] = bend[k] * (np.sqrt(1 + 3 * (first + i - expected) ** 2) - 1)
                most = np.float32(bend[k] * (np.sqrt(1 + 3 * _BREAK_ROWS**2) - 1))
                _send(belief, share, steps, first, way, most, padded, messages[1, x - behind, k])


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
