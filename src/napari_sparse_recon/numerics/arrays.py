"""Arrays on any device: NumPy's on the CPU, and PyTorch's everywhere else.

The array decides where work runs, so a solver is written once. It computes with the operators and methods that both
libraries have, and with the array API functions of `namespace`. A hot operation is `portable`: its plain body runs on
any device and reads as the formula, and a tuned kernel takes its place for NumPy arrays.
"""

from collections.abc import Callable, Sequence
from functools import update_wrapper
from typing import Any, Generic, Literal, ParamSpec, TypeAlias, TypeVar

import numpy as np

from .parallel import checkpoint

Array: TypeAlias = Any
"""A NumPy array or a PyTorch tensor."""
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_SINGLE_PRECISION = {"f": np.float32, "c": np.complex64}


class portable(Generic[Arguments, Returned]):
    """Decorates an operation whose first argument is an array. Each call is a `checkpoint`.

    The version for NumPy arrays is given with ``@operation.on_cpu``. Either version may overwrite the same arguments,
    so callers use what is returned.
    """

    def __init__(self, plain: Callable[Arguments, Returned]) -> None:
        self.plain = self.tuned = plain
        update_wrapper(self, plain)

    def on_cpu(self, tuned: Callable[Arguments, Returned]) -> None:
        self.tuned = tuned

    def __call__(self, *arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        checkpoint()
        return (self.tuned if is_numpy(arguments[0]) else self.plain)(*arguments, **options)


def is_numpy(array: Array) -> bool:
    return isinstance(array, np.ndarray | np.generic)


def namespace(array: Array) -> Any:
    """Return the array API functions for this array, which by convention are called `xp`."""
    if is_numpy(array):
        return np
    from array_api_compat import torch

    return torch


def to_torch(array: np.ndarray, device: Any) -> Array:
    """Copy a NumPy array to a PyTorch device, in single precision, which is all that Apple's GPUs have."""
    import torch

    flat = np.ravel(array).astype(_SINGLE_PRECISION.get(array.dtype.kind, array.dtype), copy=False)
    return torch.tensor(flat, device=device).reshape(array.shape)


def beside(array: np.ndarray, other: Array) -> Array:
    """Return a NumPy array on the device of the `other`. On the CPU, that is the array itself."""
    return array if is_numpy(other) else to_torch(array, other.device)


def to_numpy(array: Array) -> np.ndarray:
    """Return an array in the computer's own memory, which makes a GPU finish its work first."""
    return array if is_numpy(array) else array.numpy(force=True)


def size_of(array: Array) -> int:
    return int(array.size if is_numpy(array) else array.numel())


def copy_of(array: Array) -> Array:
    return array.copy() if is_numpy(array) else array.clone()


def filled(shape: Sequence[int], value: float, other: Array) -> Array:
    """Return a float32 array of one value, on the device of the `other`."""
    xp = namespace(other)
    return xp.full(tuple(shape), float(value), dtype=xp.float32, device=other.device)


def take(array: Array, indices: np.ndarray, axis: int) -> Array:
    """Return the entries at these NumPy indices along an axis."""
    return array[(slice(None),) * (axis % array.ndim) + (beside(indices, array),)]


@portable
def padded(array: Array, widths: Sequence[tuple[int, int]], mode: Literal["constant", "edge"] = "constant") -> Array:
    """Return the array with so many zeros, or copies of its edge, before and after it along each axis."""
    xp = namespace(array)
    for axis, (before, after) in enumerate(widths):
        ends = []
        for width, edge in ((before, slice(0, 1)), (after, slice(-1, None))):
            end = xp.broadcast_to(
                array[(slice(None),) * axis + (edge,)], (*array.shape[:axis], width, *array.shape[axis + 1 :])
            )
            ends.append(end if mode == "edge" else xp.zeros_like(end))
        array = xp.concat([ends[0], array, ends[1]], axis=axis)
    return array


@padded.on_cpu
def _(array: Array, widths: Sequence[tuple[int, int]], mode: Literal["constant", "edge"] = "constant") -> Array:
    return np.pad(array, widths, mode)
