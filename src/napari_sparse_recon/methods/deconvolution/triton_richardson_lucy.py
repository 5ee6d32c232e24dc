"""The two pointwise steps of `richardson_lucy` as Triton kernels, in the symbols of their plain bodies."""

import triton.language as tl

from ...numerics.triton_launch import gpu_kernel, own_pixels, read, write


@gpu_kernel
def relative_error(
    size: tl.int32,
    blurred: tl.tuple,
    data: tl.tuple,
    clipped: tl.tuple,
    dark: tl.float32,
    background: tl.float32,
    faint: tl.float32,
) -> None:
    here = own_pixels(size)
    y = read(data, here)
    error = tl.maximum(y - dark + background, 0) / tl.maximum(read(blurred, here) + background, faint) - 1
    is_ignored = (y != y) | (read(clipped, here) & (error < 0))  # only NaN differs from itself
    write(blurred, here, tl.where(is_ignored, 0, error))


@gpu_kernel
def advance(
    size: tl.int32,
    x: tl.tuple,
    z: tl.tuple,
    error: tl.tuple,
    sensitivity: tl.tuple,
    gains: tl.tuple,
    stops: tl.tuple,
    least: tl.tuple,
    count: tl.float32,
    min_sensitivity: tl.float32,
    sums: tl.tensor,
) -> None:
    """Update x and z, and leave in this program's row of `sums` the squared sizes of its step and its x."""
    here = own_pixels(size)
    seen, old = tl.maximum(read(gains, here) * read(sensitivity, here), min_sensitivity), read(x, here)
    new = tl.maximum(read(z, here) * (1 + read(error, here) / seen), read(least, here), tl.PropagateNan.ALL)
    share = tl.clamp(read(stops, here) - count, 0, 1)
    step, new = share * (new - old), share * new + (1 - share) * old
    write(x, here, new)
    write(z, here, tl.maximum(new + count / (count + 3) * step, new / 2))
    tl.store(sums + 2 * tl.program_id(0), tl.sum(step * step))
    tl.store(sums + 2 * tl.program_id(0) + 1, tl.sum(new * new))
