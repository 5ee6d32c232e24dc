"""ADMM's proximal steps as Triton kernels, each of which passes through a GPU's memory once.

They do what the plain bodies in `admm`, `fidelities` and `shrinkage` do, in the same symbols. Loops over `static_range`
are unrolled, so a tuple of blocks stays in registers.
"""

from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl

from .arrays import Array, beside
from .derivatives import Derivatives, directional
from .shrinkage import LARGEST_HALF, Rule, Shrinkage
from .triton_launch import gpu_kernel, launch, launch_pointwise, own_pixels, read, write

_BLOCK = tl.constexpr(256)
"""The shrinkage holds dozens of values for each pixel, so its programs take few."""
_LARGEST_HALF = tl.constexpr(LARGEST_HALF)


@gpu_kernel
def project(
    size: tl.int32,
    state: tl.tuple,
    out: tl.tuple,
    x: tl.tuple,
    level: tl.tuple,
    penalty: tl.float32,
    relaxation: tl.float32,
) -> None:
    here = own_pixels(size)
    t = relaxation * read(x, here) + read(state, here)
    removed = tl.minimum(t - read(level, here), 0)
    write(state, here, t + relaxation * (removed - t))
    write(out, here, penalty * (t - 2 * removed))


@gpu_kernel
def prox_step(
    size: tl.int32,
    blurred: tl.tuple,
    state: tl.tuple,
    data: tl.tuple,
    clipped: tl.tuple,
    added: tl.tuple,
    snr: tl.float32,
    penalty: tl.float32,
    relaxation: tl.float32,
) -> None:
    here = own_pixels(size)
    y, known = read(data, here), read(added, here)
    t = relaxation * (read(blurred, here) + known) + read(state, here)
    if snr > 0:
        step = snr / penalty
        middle, light = (t + (snr + step)) / 2, tl.maximum(y + snr, 0)
        root = tl.sqrt((middle - step) * (middle - step) + step * light)
        removed = tl.where(middle > 0, step * (t + snr - light) / (middle + root), middle - root)
    else:
        removed = (t - y) / (1 + penalty)
    removed = tl.where((y != y) | (read(clipped, here) & (removed > 0)), 0, removed)  # only NaN differs from itself
    write(state, here, t + relaxation * (removed - t))
    write(blurred, here, penalty * (t - 2 * removed - known))


class TritonShrinkage:
    """It does what `Shrinkage` does in two passes: one leaves the field t − 2p, and the next applies Dᵀ to that."""

    def __init__(self, x: Array, derivatives: Derivatives, local: Array, multipliers: bool) -> None:
        offsets, taps = derivatives.taps()
        self._offsets = tuple(map(tuple, np.pad(offsets, ((0, 0), (3 - offsets.shape[1], 0))).tolist()))
        self._used = tuple(map(tuple, (np.abs(taps) > 1e-12).tolist()))
        self._taps, self._steering, self._directions = beside(taps, x), None, 0
        if derivatives.steering is not None and derivatives.weights is not None:
            self._steering = beside(np.column_stack([derivatives.steering, derivatives.weights]), x)
            self._directions = len(derivatives.weights)
        self._local, self._field_shape = local.expand(x.shape[1:]).contiguous(), (len(taps), *x.shape)
        self._multipliers = x.new_zeros(self._field_shape, dtype=torch.float16) if multipliers else None

    def __call__(self, x: Array, out: Array, rule: Rule) -> None:
        field, total = x.new_empty(self._field_shape), out.contiguous()
        grid, programs = (1, *x.shape[1:])[-3:], triton.cdiv(self._local.numel(), _BLOCK.value)
        stencils = (*grid, self._taps, self._offsets, self._used, len(x))
        shrinking = (self._local, self._multipliers, self._steering, self._directions, bool(rule.student))
        constants = (rule.threshold, rule.slope, rule.student, rule.relaxation, rule.storage_scale)
        launch(_shrink, programs, x, x.contiguous(), field, *stencils, *shrinking, *map(float, constants))
        launch(_add_adjoint, programs, x, field, total, *stencils, float(rule.gain))
        if total is not out:
            out[...] = total


def try_out(device: Any) -> None:
    """Raise whatever keeps Triton from working here: a missing C compiler, an old GPU, or a result that is wrong."""
    x, found = torch.arange(120.0, device=device).sin().reshape(1, 4, 5, 6), []
    for kind in (TritonShrinkage, Shrinkage):
        step, out = kind(x, directional(2, (1, 1, 1)), 1 + x[0] / 2, multipliers=True), torch.zeros_like(x)
        for _ in range(2):
            step(x, out, Rule(0.5, 0.5, 0, 1.5, 1))
        found.append(out)
    torch.testing.assert_close(*found, rtol=0, atol=0.02)
    state, out, level = torch.zeros_like(x), torch.zeros_like(x), x.new_full((), 0.5)
    launch_pointwise(project, (state, out), (x, level), 1.0, 1.0)
    torch.testing.assert_close(out, abs(x - level) + level)


@triton.jit(do_not_specialize=["depth", "height", "width"])
def _shrink(
    x: tl.tensor,
    field: tl.tensor,
    depth: tl.int32,
    height: tl.int32,
    width: tl.int32,
    taps: tl.tensor,
    offsets: tl.constexpr,
    used: tl.constexpr,
    parts: tl.constexpr,
    local: tl.tensor,
    multipliers: tl.tensor,
    steering: tl.tensor,
    directions: tl.constexpr,
    is_student: tl.constexpr,
    threshold: tl.float32,
    slope: tl.float32,
    student: tl.float32,
    relaxation: tl.float32,
    storage_scale: tl.float32,
) -> None:
    """Update the multipliers, and leave t − 2p in the `field`. Tuples hold each part of each component in turn."""
    i, size, exists = _own_voxels(depth, height, width)
    count: tl.constexpr = len(used) * parts
    factor = tl.load(local + i)
    stiffened = slope * tl.maximum(factor, 1) * tl.maximum(factor, 1)
    threshold, slope = threshold * factor, 1.0 if is_student else stiffened / (stiffened + (1 - slope))
    t: tl.tuple = ()
    for n in tl.static_range(count):
        value = tl.zeros_like(factor)
        for k in tl.static_range(len(offsets)):
            if used[n // parts][k]:
                there = _neighbours(i, depth, height, width, offsets[k][0], offsets[k][1], offsets[k][2])
                value += tl.load(taps + n // parts * len(offsets) + k) * tl.load(x + n % parts * size + there)
        if multipliers is not None:
            value = relaxation * value + tl.load(multipliers + n * size + i).to(tl.float32) / storage_scale
        t += (value,)
    scaled = _times(t, slope)
    if directions:
        p = _removed_along_directions(scaled, threshold, steering, directions, parts)
    else:
        p = _times(scaled, _share_removed(scaled, threshold, student, is_student))
    for n in tl.static_range(count):
        if multipliers is not None:
            s = (t[n] + relaxation * (p[n] - t[n])) * storage_scale
            tl.store(multipliers + n * size + i, tl.clamp(s, -_LARGEST_HALF, _LARGEST_HALF), exists)
        tl.store(field + n * size + i, t[n] - (p[n] if multipliers is None else 2 * p[n]), exists)


@triton.jit(do_not_specialize=["depth", "height", "width"])
def _add_adjoint(
    field: tl.tensor,
    out: tl.tensor,
    depth: tl.int32,
    height: tl.int32,
    width: tl.int32,
    taps: tl.tensor,
    offsets: tl.constexpr,
    used: tl.constexpr,
    parts: tl.constexpr,
    gain: tl.float32,
) -> None:
    """Add gain·Dᵀ of the `field` to `out`."""
    i, size, exists = _own_voxels(depth, height, width)
    for part in tl.static_range(parts):
        total = tl.zeros((_BLOCK,), tl.float32)
        for k in tl.static_range(len(offsets)):
            there = _neighbours(i, depth, height, width, -offsets[k][0], -offsets[k][1], -offsets[k][2])
            for c in tl.static_range(len(used)):
                if used[c][k]:
                    total += tl.load(taps + c * len(offsets) + k) * tl.load(field + (c * parts + part) * size + there)
        tl.store(out + part * size + i, tl.load(out + part * size + i) + gain * total, exists)


@gpu_kernel
def _own_voxels(depth: tl.int32, height: tl.int32, width: tl.int32) -> tl.tuple:
    """Return this program's voxels, how many the grid has, and which exist. The last voxel stands in for the others."""
    i, size = tl.program_id(0) * _BLOCK + tl.arange(0, _BLOCK), depth * height * width
    return tl.minimum(i, size - 1), size.to(tl.int64), i < size


@gpu_kernel
def _neighbours(
    i: tl.tensor,
    depth: tl.int32,
    height: tl.int32,
    width: tl.int32,
    dz: tl.constexpr,
    dy: tl.constexpr,
    dx: tl.constexpr,
) -> tl.tensor:
    """Return the voxels at an offset from these, on a grid that wraps around."""
    z, y, x = i // width // height, i // width % height, i % width
    return (_moved(z, dz, depth) * height + _moved(y, dy, height)) * width + _moved(x, dx, width)


@gpu_kernel
def _moved(place: tl.tensor, step: tl.constexpr, length: tl.int32) -> tl.tensor:
    if step != 0:
        place += (step + 2 * length) % length
        place = tl.where(place < length, place, place - length)
    return place


@gpu_kernel
def _removed_along_directions(
    t: tl.tuple, threshold: tl.tensor, steering: tl.tensor, directions: tl.constexpr, parts: tl.constexpr
) -> tl.tuple:
    """Return the mean of what is removed along each direction, whose row of `steering` ends in its weight."""
    components: tl.constexpr = len(t) // parts
    p = _times(t, 0.0)
    for direction in range(directions):
        row = steering + direction * (components + 1)
        along: tl.tuple = ()
        for part in tl.static_range(parts):
            value = tl.zeros_like(threshold)
            for c in tl.static_range(components):
                value += tl.load(row + c) * t[c * parts + part]
            along += (value,)
        if parts == 1:  # a real derivative is simply clipped
            removed = (tl.clamp(along[0], -threshold, threshold),)
        else:
            removed = _times(along, _share_removed(along, threshold, 0.0, False))
        removed = _times(removed, tl.load(row + components))
        added: tl.tuple = ()
        for n in tl.static_range(len(t)):
            added += (p[n] + tl.load(row + n // parts) * removed[n % parts],)
        p = added
    return p


@gpu_kernel
def _share_removed(t: tl.tuple, threshold: tl.tensor, student: tl.float32, is_student: tl.constexpr) -> tl.tensor:
    """Return p/t, where the magnitude is that of all of t."""
    squares = tl.zeros_like(threshold) + 1e-30
    for n in tl.static_range(len(t)):
        squares += t[n] * t[n]
    if is_student:
        z, a = tl.sqrt(squares) / student, 2 * threshold / student
        u = z / (1 + a / (1 + z * z))
        for _ in tl.static_range(4):
            u -= (u + a * u / (1 + u * u) - z) / (1 + a * (1 - u * u) / ((1 + u * u) * (1 + u * u)))
        share = a / (1 + u * u + a)
    else:
        share = tl.minimum(threshold / tl.sqrt(squares), 1)
    return share


@gpu_kernel
def _times(values: tl.tuple, factor: tl.tensor) -> tl.tuple:
    products: tl.tuple = ()
    for n in tl.static_range(len(values)):
        products += (values[n] * factor,)
    return products
