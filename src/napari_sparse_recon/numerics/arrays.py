"""Arrays on any device: NumPy's on the CPU, and PyTorch's everywhere else.

The array decides where work runs, so a solver is written once. It computes with the operators and methods that both
libraries have, and with the array API functions of `namespace`. A hot operation is `portable`: its plain body runs on
any device and reads as the formula, and a tuned kernel takes its place for NumPy arrays. The few that dominate a GPU's
profile also have a Triton kernel.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import update_wrapper
from typing import Any, Generic, Literal, ParamSpec, TypeAlias, TypeVar

import numpy as np

from .parallel import checkpoint, in_parallel, map_parallel
from .triton_support import can_be_fused

Array: TypeAlias = Any
"""A NumPy array or a PyTorch tensor."""
Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Returned = TypeVar("Returned")

HOST = np.empty(0)
"""As the array that another is to be `like`, it stands for the CPU."""

_SINGLE_PRECISION = {"f": np.float32, "c": np.complex64}
_SINGLE_PRECISION_DEVICES = ("mps",)
_BLOCK = 2**16
"""Values whose temporaries stay in the cache, and still take far longer than the interpreter does to start on them."""
_GPU_BATCH = 2**24
"""Values that keep a GPU busy for longer than the interpreter takes to start the next step."""


class portable(Generic[Arguments, Returned]):
    """Decorates an operation whose first argument is an array. Each call is a `checkpoint`.

    The version for NumPy arrays is given with ``@operation.on_cpu``, and any for arrays that `can_be_fused` with
    ``@operation.on_gpu``. Each version may overwrite the same arguments, so callers use what is returned.
    """

    def __init__(self, plain: Callable[Arguments, Returned]) -> None:
        self.plain = self.tuned = self.fused = plain
        update_wrapper(self, plain)

    def on_cpu(self, tuned: Callable[Arguments, Returned]) -> None:
        self.tuned = tuned

    def on_gpu(self, fused: Callable[Arguments, Returned]) -> None:
        self.fused = fused

    def __call__(self, *arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        checkpoint()
        if is_numpy(arguments[0]):
            return self.tuned(*arguments, **options)
        is_fused = self.fused is not self.plain and can_be_fused(arguments[0])
        return (self.fused if is_fused else self.plain)(*arguments, **options)


class pointwise:
    """Decorates a formula of each element alone. Its other arguments are scalars, or broadcast against the first.

    Large NumPy arrays go through it in blocks on all cores, so it needs no kernel and makes no large temporaries.
    """

    def __init__(self, formula: Callable[..., Array]) -> None:
        self._formula = formula
        update_wrapper(self, formula)

    def __call__(self, first: Array, *others: Any, out: Array | None = None) -> Array:
        """Return a new array, unless there is an `out`, which may be one of the arguments."""
        checkpoint()
        if not is_numpy(first) or first.size <= 4 * _BLOCK:
            if out is None:
                return self._formula(first, *others)
            out[...] = self._formula(first, *others)
            return out
        spread = [np.broadcast_to(each, first.shape) if np.ndim(each) else each for each in (first, *others)]

        def of_block(block: tuple[Any, ...]) -> np.ndarray:
            return self._formula(*(each[block] if np.ndim(each) else each for each in spread))

        result = np.empty(first.shape, of_block((slice(1),) * first.ndim).dtype) if out is None else out
        map_parallel(lambda block: np.copyto(result[block], of_block(block)), blocks_of(first.shape))
        return result


class Constant:
    """A NumPy array that is copied to a device once, however often it is used there."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self._copies: dict[Any, Array] = {}

    def beside(self, like: Array) -> Array:
        if like.device not in self._copies:
            self._copies[like.device] = beside(self.array, like)
        return self._copies[like.device]


def blocks_of(shape: Sequence[int]) -> list[tuple[Any, ...]]:
    """Return indices that cut an array into blocks that fit the cache."""
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= _BLOCK)
    step = _BLOCK // math.prod(shape[axis + 1 :])
    starts = range(0, shape[axis], step)
    return [(*lead, slice(start, start + step)) for lead in np.ndindex(*shape[:axis]) for start in starts]


def batch_size(like: Array, item: int, on_cpu: int) -> int:
    """Return how many items of this size to work on at once: about `on_cpu` values, or far more on a GPU."""
    return max(1, (on_cpu if is_numpy(like) else _GPU_BATCH) // item)


def map_beside(like: Array, function: Callable[[Item], Returned], items: Iterable[Item]) -> list[Returned]:
    """Map a function that works on the device of `like`: on all cores, or in turn on a GPU, which has one queue."""
    return map_parallel(function, items) if is_numpy(like) else [function(item) for item in items]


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


def beside(array: np.ndarray, like: Array) -> Array:
    """Return a NumPy array on the device of another. On the CPU, that is the array itself."""
    return array if is_numpy(like) else to_torch(array, like.device)


def has_double_precision(array: Array) -> bool:
    return is_numpy(array) or array.device.type not in _SINGLE_PRECISION_DEVICES


def to_numpy(array: Array) -> np.ndarray:
    """Return an array in the computer's own memory, which makes a GPU finish its work first."""
    return array if is_numpy(array) else array.numpy(force=True)


def size_of(array: Array) -> int:
    return int(array.size if is_numpy(array) else array.numel())


def copy_of(array: Array) -> Array:
    return array.copy() if is_numpy(array) else array.clone()


@portable
def fill(array: Array, value: Array) -> Array:
    """Set a whole array to a value, or to another array, and return it."""
    array[...] = value
    return array


@fill.on_cpu
def _(array: Array, value: Array) -> Array:
    if np.isscalar(value) and array.flags.c_contiguous and array.size > 4 * _BLOCK:
        in_parallel(lambda start, stop: array.reshape(-1)[start:stop].fill(value), array.size)
        return array
    return pointwise(lambda _, own: own)(array, value, out=array)


def filled(shape: Sequence[int], value: float, like: Array) -> Array:
    """Return a float32 array of one value, on the device of another."""
    xp = namespace(like)
    return fill(xp.empty(tuple(shape), dtype=xp.float32, device=like.device), float(value))


def take(array: Array, indices: np.ndarray, axis: int) -> Array:
    """Return the entries at these NumPy indices along an axis."""
    if is_numpy(array):
        return array.take(indices, axis)  # unlike indexing, it keeps the rows contiguous
    return array[(slice(None),) * (axis % array.ndim) + (beside(indices.astype(np.int64), array),)]


def along(line: np.ndarray, axis: int, like: Array) -> Array:
    """Return a NumPy line on the device of another array, shaped to multiply it along an axis."""
    return beside(line, like).reshape(-1, *(1,) * (like.ndim - 1 - axis % like.ndim))


@pointwise
def at_least(array: Array, lowest: float) -> Array:
    return array.clip(lowest, None)


@pointwise
def affine(array: Array, factor: Array, offset: Array) -> Array:
    return array * factor + offset


@pointwise
def reciprocal(array: Array, negligible: Array = 0) -> Array:
    """Return 1/array where that is above what is `negligible`, and 0 elsewhere."""
    return 1 / namespace(array).where(array > negligible, array, math.inf)


@pointwise
def is_missing(array: Array) -> Array:
    return namespace(array).isnan(array)


@portable
def interpolated(values: Array, knots: np.ndarray, levels: np.ndarray) -> Array:
    """Return the polyline through rising `knots` and their `levels` at these values. It is flat beyond its ends."""
    xp, x, y = namespace(values), *(beside(line.astype(np.float32), values) for line in (knots, levels))
    after = xp.searchsorted(x, values.reshape(-1), side="right").clip(1, len(knots) - 1).reshape(values.shape)
    share = ((values - x[after - 1]) / (x[after] - x[after - 1]).clip(1e-30, None)).clip(0, 1)
    return y[after - 1] + share * (y[after] - y[after - 1])


@interpolated.on_cpu
def _(values: Array, knots: np.ndarray, levels: np.ndarray) -> Array:
    return pointwise(lambda block: np.interp(block, knots, levels).astype(np.float32))(values)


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
