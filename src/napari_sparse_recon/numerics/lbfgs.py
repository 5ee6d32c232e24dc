"""Limited-memory BFGS for large smooth problems, one step at a time."""

import math
from collections import deque
from collections.abc import Callable, Iterator

from .arrays import Array
from .reductions import dot

_SUFFICIENT_DECREASE = 1e-4
_TRIALS = 6


def lbfgs(
    evaluate: Callable[[Array], tuple[float, Array]], start: Array, memory: int = 6
) -> Iterator[tuple[Array, float]]:
    """Minimise a function given with its gradient, yielding each iterate and its value.

    The variables should be scaled so that the Hessian is near the identity. Once no step lowers the value any more,
    the same iterate is yielded for ever. Nocedal and Wright, Numerical Optimization, algorithm 7.5, with a
    backtracking line search.
    """
    x, (value, slope) = start, evaluate(start)
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=memory)
    while True:
        direction = _direction(slope, pairs)
        descent, length = dot(slope, direction), 1.0
        for _ in range(_TRIALS):
            step = length * direction
            new_value, new_slope = evaluate(moved := x + step)
            if new_value <= value + _SUFFICIENT_DECREASE * length * descent:
                break
            # The minimum of the parabola through what is known, within safe bounds.
            excess = new_value - value - length * descent
            length *= max(0.05, min(0.5, -0.5 * length * descent / excess)) if 0 < excess < math.inf else 0.05
        else:
            if not pairs:
                break
            pairs.clear()
            continue
        turn = new_slope - slope
        if (curvature := dot(step, turn)) > 0:
            pairs.append((step, turn, curvature))
        x, value, slope = moved, new_value, new_slope
        yield x, value
    while True:
        yield x, value


def _direction(slope: Array, pairs: deque[tuple[Array, Array, float]]) -> Array:
    direction, shares = -slope, []
    for step, turn, curvature in reversed(pairs):
        shares.append(dot(step, direction) / curvature)
        direction -= shares[-1] * turn
    if pairs:
        direction *= pairs[-1][2] / dot(pairs[-1][1], pairs[-1][1])
    for step, turn, curvature in pairs:
        direction += (shares.pop() - dot(turn, direction) / curvature) * step
    return direction
