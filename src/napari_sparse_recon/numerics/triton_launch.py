"""How Triton's kernels are started on a GPU. Only the `on_gpu` version of an operation imports this module."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
import triton
import triton.language as tl

from .arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])

BLOCK = tl.constexpr(1024)
"""One program of a kernel works on so many pixels."""
_compiling = threading.Lock()
"""Triton compiles on first use, and two threads share each GPU."""


def gpu_kernel(function: Function) -> Function:
    """Compile a kernel, or a function that kernels call, on first use. Triton caches it on disk."""
    return cast(Function, triton.jit(function))


def launch(kernel: Any, programs: int, like: Array, *arguments: Any) -> None:
    """Start so many programs of a kernel on the device of an array."""
    with _compiling, torch.cuda.device_of(like):
        kernel[(programs,)](*arguments)


def programs_for(image: Array) -> int:
    """Return how many programs `launch_pointwise` starts for this image."""
    return len(image) * triton.cdiv(image[0].numel(), BLOCK.value)


def launch_pointwise(kernel: Any, written: Sequence[Array], inputs: Sequence[Array], *constants: Any) -> None:
    """Start a kernel that uses `own_pixels`, `read` and `write`. The `inputs` broadcast against the `written` arrays.

    It is given the size of a plane, each array with its strides from plane to plane and within one, and the constants.
    """
    first = written[0]
    planes = [array.expand(first.shape).reshape(len(first), -1) for array in (*written, *inputs)]
    strided = [(array, *array.stride()) for array in planes]
    launch(kernel, programs_for(first), first, planes[0].shape[1], *strided, *constants)
    for array, result in zip(written, planes, strict=False):
        if result.data_ptr() != array.data_ptr():  # reshaping made a copy
            array[...] = result.reshape(array.shape)


@gpu_kernel
def own_pixels(plane_size: tl.int32) -> tl.tuple:
    """Return this program's plane, its places in that plane, and which of them exist."""
    blocks = tl.cdiv(plane_size, BLOCK)
    places = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    return tl.program_id(0) // blocks, places, places < plane_size


@gpu_kernel
def read(array: tl.tuple, pixels: tl.tuple) -> tl.tensor:
    return tl.load(array[0] + pixels[0] * array[1] + pixels[1] * array[2], pixels[2], other=0)


@gpu_kernel
def write(array: tl.tuple, pixels: tl.tuple, values: tl.tensor) -> None:
    tl.store(array[0] + pixels[0] * array[1] + pixels[1] * array[2], values, pixels[2])
