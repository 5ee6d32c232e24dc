"""Preconditioned conjugate gradients for real arrays of any shape."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .arrays import Array, copy_of, namespace, portable
from .jit import lean_kernel
from .parallel import in_parallel
from .reductions import dot, sums_of_squares

Operator = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class LinearIterate:
    """The state after one iteration. Its arrays are overwritten by the next."""

    x: Array
    residual: Array
    """b − Ax."""
    error: float
    """‖b − Ax‖ / ‖b‖."""
    change: float
    """The length of the last step over ‖x‖."""


def conjugate_gradients(
    apply: Operator,
    target: Array,
    start: Array | None = None,
    precondition: Operator | None = None,
    *,
    applied: Array | None = None,
) -> Iterator[LinearIterate]:
    """Solve Ax = b for a symmetric, positive semi-definite A, yielding for ever.

    `apply` computes Ax and `precondition` approximates A⁻¹r; either may return a buffer that it reuses. `applied` is
    A·`start`, if that is known. No argument is modified. Once the residual is down to rounding, x stays as it is.
    """
    xp, residual = namespace(target), copy_of(target)
    x = xp.zeros_like(residual) if start is None else copy_of(xp.astype(start, target.dtype, copy=False))
    if start is not None:
        residual -= apply(x) if applied is None else applied
    size, left = dot(target, target), dot(residual, residual)
    negligible = (float(xp.finfo(x.dtype).eps) / 16) ** 2 * max(size, left)
    direction, previous = xp.zeros_like(x), math.inf
    while not left <= negligible:  # so written that NaN goes on to the caller
        descent = precondition(residual) if precondition else residual
        slope = dot(residual, descent) if precondition else left
        _turn(direction, descent, slope / previous)
        image = apply(direction)
        curvature = dot(direction, image)
        if curvature <= 0 or slope <= 0:
            break
        moved, reach, left = _advance(x, residual, direction, image, slope / curvature)
        previous = slope
        yield LinearIterate(x, residual, math.sqrt(left / (size or 1)), math.sqrt(moved / (reach or 1)))
    while True:
        yield LinearIterate(x, residual, math.sqrt(left / (size or 1)), 0.0)


def solve_linear(
    apply: Operator,
    target: Array,
    start: Array | None = None,
    precondition: Operator | None = None,
    *,
    tol: float,
    max_iter: int,
    applied: Array | None = None,
) -> LinearIterate:
    """Run `conjugate_gradients` until the relative residual is at most `tol`, or for `max_iter` iterations."""
    estimates = enumerate(conjugate_gradients(apply, target, start, precondition, applied=applied), 1)
    return next(estimate for count, estimate in estimates if estimate.error <= tol or count >= max_iter)


@portable
def _turn(direction: Array, descent: Array, memory: float) -> None:
    """Set the direction to descent + memory·direction."""
    direction *= memory
    direction += descent


@_turn.on_cpu
def _(direction: Array, descent: Array, memory: float) -> None:
    in_parallel(_turn_kernel, direction.size, direction.ravel(), descent.ravel(), direction.dtype.type(memory))


@portable
def _advance(x: Array, residual: Array, direction: Array, image: Array, step: float) -> list[float]:
    """Move x and its residual along the direction. Return the squared lengths of the move, of x and of the residual."""
    move = step * direction
    x += move
    residual -= step * image
    return sums_of_squares(move, x, residual)


@_advance.on_cpu
def _(x: Array, residual: Array, direction: Array, image: Array, step: float) -> list[float]:
    flat = (array.ravel() for array in (x, residual, direction, image))
    return np.sum(in_parallel(_advance_kernel, x.size, *flat, x.dtype.type(step)), axis=0).tolist()


@lean_kernel
def _turn_kernel(start: int, stop: int, direction: np.ndarray, descent: np.ndarray, memory: float) -> None:
    old, new = direction[start:stop], descent[start:stop]
    for i in range(old.size):
        old[i] = new[i] + memory * old[i]


@lean_kernel
def _advance_kernel(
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
