"""The published solvers minimise ½‖y − g·Ab‖² + λ·Σlog(1 + bᵢ²) one patch at a time.

NNC-BFGS normalises the direction of a patch whose γ is small, and cautious BFGS skips updates of little curvature
(Achim, Calatroni, Morigi and Scrivanti, equations 12 to 15). Both search for the strong Wolfe conditions. The inverse
Hessian is applied from all its updates by the two-loop recursion, which is exact and cheaper than the dense matrix.
"""

import numpy as np

from ...numerics.jit import kernel
from ...numerics.parallel import checkpoint

NONCONVEX_GAMMA = 0.1
"""Up to this γ, NNC-BFGS normalises a patch's directions."""
_ITERATIONS, _TRIALS = 300, 30
"""A patch takes at most so many iterations, and a line search so many trials."""
_DECREASE, _CURVATURE, _CAUTION, _FLAT = 1e-4, 0.9, 0.1, 1e-3
"""These are Wolfe's two constants; the factor on the least curvature that is accepted; and the gradient, over λ,
that counts as none."""
_NEAREST, _FARTHEST = 0.05, 0.6
"""The next trial lies between these shares of the bracket."""
_STEEP_POWER, _FLAT_POWER = 0.01, 3.0
"""The least curvature that cautious BFGS accepts has these powers of the gradient's length, above and below 1."""


def solve_by_bfgs(
    operator: np.ndarray,
    targets: np.ndarray,
    gains: np.ndarray,
    weight: float,
    start: np.ndarray,
    normalised: np.ndarray,
    cautious: bool,
) -> np.ndarray:
    """Return the coefficients b for each column y of `targets`, with A the `operator`, g its gain and λ the `weight`.

    `normalised` says for each whether to normalise its directions.
    """
    exact = operator.astype(np.float64)
    solved, rows = (np.array(columns.T, np.float64, order="C") for columns in (start, targets))
    steps, gradient_changes = np.empty((2, _ITERATIONS, exact.shape[1]))
    for patch, b in enumerate(solved):
        if patch % 4 == 0:
            checkpoint()
        _minimise(
            exact * float(gains[patch]),
            rows[patch],
            weight,
            b,
            bool(normalised[patch]),
            cautious,
            steps,
            gradient_changes,
        )
    return np.ascontiguousarray(solved.T, np.float32)


@kernel
def _minimise(
    operator: np.ndarray,
    target: np.ndarray,
    weight: float,
    b: np.ndarray,
    normalised: bool,
    cautious: bool,
    steps: np.ndarray,
    gradient_changes: np.ndarray,
) -> None:
    """Run BFGS on one patch, from `b` and in its place. The last two arrays are room for the pairs of updates."""
    gradient, new_gradient, direction = np.empty(b.size), np.empty(b.size), np.empty(b.size)
    trial, curvatures, updates = np.empty(b.size), np.empty(len(steps)), 0
    value = _evaluate(operator, target, weight, b, gradient)
    for _ in range(len(steps)):
        size = np.sqrt(_dot(gradient, gradient))
        if size < _FLAT * weight:
            return
        _two_loop(gradient, steps, gradient_changes, curvatures[:updates], 0.5 / weight, direction)
        if normalised:
            direction /= np.sqrt(_dot(direction, direction))
        slope = _dot(gradient, direction)
        length, short, long, reached = 1.0, 0.0, np.inf, value
        for _ in range(_TRIALS):
            for i in range(b.size):
                trial[i] = b[i] + length * direction[i]
            reached = _evaluate(operator, target, weight, trial, new_gradient)
            new_slope = _dot(new_gradient, direction)
            if reached > value + _DECREASE * length * slope or new_slope > -_CURVATURE * slope:
                long = length
            elif new_slope < _CURVATURE * slope:
                short = length
            else:
                break
            if long == np.inf:
                length *= 3
            else:  # where the slope would vanish if it were linear, kept well inside the bracket
                guess = length * slope / (slope - new_slope) if new_slope > slope else 0.0
                length = min(max(guess, short + _NEAREST * (long - short)), short + _FARTHEST * (long - short))
        if not reached < value:
            return
        step, gradient_change = steps[updates], gradient_changes[updates]
        for i in range(b.size):
            step[i], gradient_change[i] = trial[i] - b[i], new_gradient[i] - gradient[i]
            b[i], gradient[i] = trial[i], new_gradient[i]
        value, curvatures[updates] = reached, _dot(step, gradient_change)
        least = (
            _CAUTION * weight * size ** (_STEEP_POWER if size > 1 else _FLAT_POWER) * _dot(step, step)
            if cautious
            else 0.0
        )
        updates += int(curvatures[updates] > least)


@kernel
def _two_loop(
    gradient: np.ndarray,
    steps: np.ndarray,
    gradient_changes: np.ndarray,
    curvatures: np.ndarray,
    first: float,
    out: np.ndarray,
) -> None:
    """Set `out` to −H·gradient, where the inverse Hessian H starts as `first` times the identity."""
    alphas = np.empty(len(curvatures))
    out[:] = 0
    _add(out, -1.0, gradient)
    for k in range(len(curvatures) - 1, -1, -1):
        alphas[k] = _dot(steps[k], out) / curvatures[k]
        _add(out, -alphas[k], gradient_changes[k])
    out *= first
    for k in range(len(curvatures)):
        _add(out, alphas[k] - _dot(gradient_changes[k], out) / curvatures[k], steps[k])


@kernel
def _evaluate(operator: np.ndarray, target: np.ndarray, weight: float, b: np.ndarray, gradient: np.ndarray) -> float:
    """Return the objective at `b`, and write its `gradient`."""
    value = 0.0
    for i in range(b.size):
        value += weight * np.log1p(b[i] * b[i])
        gradient[i] = 2 * weight * b[i] / (1 + b[i] * b[i])
    for k in range(target.size):
        misfit = _dot(operator[k], b) - target[k]
        value += misfit * misfit / 2
        _add(gradient, misfit, operator[k])
    return value


@kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@kernel
def _add(out: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(out.size):
        out[i] += factor * values[i]
