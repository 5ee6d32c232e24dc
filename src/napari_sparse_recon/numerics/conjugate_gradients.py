"""Preconditioned conjugate gradients for real arrays of any shape."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .jit import lean_kernel
from .parallel import in_parallel
from .reductions import dot

Operator = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Estimate:
    """The state after one iteration. Its arrays are overwritten by the next."""

    x: np.ndarray
    residual: np.ndarray
    """b − Ax."""
    error: float
    """‖b − Ax‖ / ‖b‖."""
    change: float
    """The length of the last step over ‖x‖."""


def conjugate_gradients(
    apply: Operator,
    target: np.ndarray,
    start: np.ndarray | None = None,
    precondition: Operator | None = None,
    *,
    applied: np.ndarray | None = None,
) -> Iterator[Estimate]:
    """Solve Ax = b for a symmetric, positive semi-definite A, yielding for ever.

    `apply` computes Ax and `precondition` approximates A⁻¹r; either may return a buffer that it reuses. `applied` is
    A·`start`, if that is known. No argument is modified. Once the residual is down to rounding, x stays as it is.
    """
    x = np.zeros(target.shape, target.dtype) if start is None else np.array(start, target.dtype, order="C")
    residual = np.array(target, order="C")
    if start is not None:
        residual -= apply(x) if applied is None else applied
    size, left = dot(target, target), dot(residual, residual)
    negligible = (float(np.finfo(x.dtype).eps) / 16) ** 2 * max(size, left)
    direction, previous, number = np.zeros_like(x), math.inf, x.dtype.type
    while not left <= negligible:  # so written that NaN goes on to the caller
        descent = precondition(residual) if precondition else residual
        slope = dot(residual, descent) if precondition else left
        in_parallel(_turn, x.size, direction.ravel(), descent.ravel(), number(slope / previous))
        image = apply(direction)
        curvature = dot(direction, image)
        if curvature <= 0 or slope <= 0:
            break
        flat = (array.ravel() for array in (x, residual, direction, image))
        moved, reach, left = map(float, np.sum(in_parallel(_advance, x.size, *flat, number(slope / curvature)), axis=0))
        previous = slope
        yield Estimate(x, residual, math.sqrt(left / (size or 1)), math.sqrt(moved / (reach or 1)))
    while True:
        yield Estimate(x, residual, math.sqrt(left / (size or 1)), 0.0)


def solve_linear(
    apply: Operator,
    target: np.ndarray,
    start: np.ndarray | None = None,
    precondition: Operator | None = None,
    *,
    tol: float,
    max_iter: int,
    applied: np.ndarray | None = None,
) -> Estimate:
    """`conjugate_gradients` until the relative residual is at most `tol`, or for `max_iter` iterations."""
    estimates = enumerate(conjugate_gradients(apply, target, start, precondition, applied=applied), 1)
    return next(estimate for count, estimate in estimates if estimate.error <= tol or count >= max_iter)


@lean_kernel
def _turn(start: int, stop: int, direction: np.ndarray, descent: np.ndarray, memory: float) -> None:
    old, new = direction[start:stop], descent[start:stop]
    for i in range(old.size):
        old[i] = new[i] + memory * old[i]


@lean_kernel
def _advance(
    start: int, stop: int, x: np.ndarray, residual: np.ndarray, direction: np.ndarray, image: np.ndarray, step: float
) -> tuple[float, float, float]:
    x, residual, direction, image = x[start:stop], residual[start:stop], direction[start:stop], image[start:stop]
    moved = reach = left = 0.0
    for i in range(x.size):
        x[i] += step * direction[i]
        residual[i] -= step * image[i]
        moved += np.float64(step * direction[i]) ** 2
        reach += np.float64(x[i]) ** 2
        left += np.float64(residual[i]) ** 2
    return moved, reach, left
