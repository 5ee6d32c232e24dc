"""Smooth maps, kept on a grid that is coarser than the image's by whole factors."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import ndimage

from .arrays import Array, along, fill, namespace, portable, take
from .jit import lean_kernel
from .parallel import Scratch, in_parallel
from .smoothing import gaussian_taps, smooth

_WIDEST_GAUSSIAN = 3.0


@portable
def binned(image: Array, factors: Sequence[int], *, squared: bool = False) -> Array:
    """Return the mean of each block, or of its squares. Blocks at the far edges may be smaller."""
    xp = namespace(image)
    image = xp.astype(image, xp.float32, copy=False)
    image = image * image if squared else image
    for axis, (size, factor) in enumerate(zip(image.shape, factors, strict=True)):
        if factor == 1 and axis < image.ndim - 1:  # the last axis always makes a new array
            continue
        lead, whole = (slice(None),) * axis, size // factor * factor
        blocks = image[(*lead, slice(whole))].reshape(
            *image.shape[:axis], size // factor, factor, *image.shape[axis + 1 :]
        )
        means = [xp.mean(blocks, axis=axis + 1)] if whole else []
        means += [xp.mean(image[(*lead, slice(whole, None))], axis=axis, keepdims=True)] if whole < size else []
        image = xp.concat(means, axis=axis)
    return image


@binned.on_cpu
def _(image: Array, factors: Sequence[int], *, squared: bool = False) -> Array:
    if image.ndim > 3:
        return binned.plain(image, factors, squared=squared)
    volume, steps = _as_volume(image, factors)
    out = np.empty([-(-size // step) for size, step in zip(volume.shape, steps, strict=True)], np.float32)
    in_parallel(_bin, out.shape[0] * out.shape[1], volume, steps, squared, out, Scratch(volume.shape[2:]))
    return out.reshape(out.shape[-image.ndim :])


def whole_blocks(planes: np.ndarray, side: int) -> np.ndarray:
    """Bin by squares over the last two axes, and drop the rows and columns that are left over."""
    rows, columns = (size // side for size in planes.shape[-2:])
    return binned(planes, (1, side, side)[-planes.ndim :])[..., :rows, :columns]


def nearest_samples(plane: Array, shape: Sequence[int]) -> Array:
    """Return the pixels at the middles of a grid of this `shape` over the same area, for values that must not mix."""
    for axis, (old, new) in enumerate(zip(plane.shape, shape, strict=True)):
        plane = take(plane, ((np.arange(new) + 0.5) * old / new).astype(int), axis)
    return plane


@portable
def enlarged(coarse: Array, factors: Sequence[int], shape: Sequence[int]) -> Array:
    """Interpolate linearly between the middles of the blocks of an image of this `shape`."""
    for axis, (size, factor) in enumerate(zip(shape, factors, strict=True)):
        before, share = _between(size, factor, coarse.shape[axis])
        near, far = take(coarse, before, axis), take(coarse, before + (share > 0), axis)
        coarse = near + along(share, axis, near) * (far - near)
    return coarse


@enlarged.on_cpu
def _(coarse: Array, factors: Sequence[int], shape: Sequence[int]) -> Array:
    volume, steps = _as_volume(coarse, factors)
    out = np.empty((1,) * (3 - len(shape)) + tuple(shape), np.float32)
    befores, shares = zip(*map(_between, out.shape, steps, volume.shape), strict=True)
    in_parallel(_enlarge, out.shape[0] * out.shape[1], volume, befores, shares, out, Scratch((volume.shape[2] + 1,)))
    return out.reshape(shape)


@portable
def box_mean(image: Array, side: int, mode: Literal["reflect", "wrap"]) -> Array:
    """Return the mean over a box of this odd side around each pixel."""
    for axis in range(image.ndim):
        image = _windows(image, side, axis, mode).mean(-1)
    return image


@box_mean.on_cpu
def _(image: Array, side: int, mode: Literal["reflect", "wrap"]) -> Array:
    return ndimage.uniform_filter(image, side, mode=mode)


@portable
def smoothed(image: Array, sigmas: Sequence[float]) -> Array:
    """Smooth by a Gaussian or, if that is wide, by three boxes that come close to it. The edges mirror."""
    for axis, sigma in enumerate(sigmas):
        if sigma > _WIDEST_GAUSSIAN:
            for _ in range(3):
                image = _windows(image, _box_side(sigma), axis, "reflect").mean(-1)
        elif sigma > 0:
            taps = gaussian_taps(sigma).tolist()
            windows = _windows(image, len(taps), axis, "reflect")
            image = taps[0] * windows[..., 0]
            for shift in range(1, len(taps)):
                image.add_(windows[..., shift], alpha=taps[shift])
    return image


@smoothed.on_cpu
def _(image: Array, sigmas: Sequence[float]) -> Array:
    if image.ndim == 2 and image.dtype == np.float32 and 0 < max(sigmas) <= _WIDEST_GAUSSIAN:
        return smooth(image, (sigmas[0], sigmas[1]))
    for axis, sigma in enumerate(sigmas):
        if sigma > 0:
            out = np.empty_like(image)
            lines, results = (np.atleast_2d(np.moveaxis(array, axis, -1)) for array in (image, out))
            in_parallel(_smooth_lines, len(lines), lines, results, sigma)
            image = out
    return image


def _box_side(sigma: float) -> int:
    return 2 * round(sigma - 0.5) + 1


def _windows(image: Array, side: int, axis: int, mode: Literal["reflect", "wrap"]) -> Array:
    """Return a tensor's view of the odd number of pixels around each along an axis. The modes are `scipy.ndimage`'s."""
    places = np.pad(np.arange(image.shape[axis]), side // 2, "wrap" if mode == "wrap" else "symmetric")
    return take(image, places, axis).unfold(axis, side, 1)


def _smooth_lines(start: int, stop: int, lines: np.ndarray, out: np.ndarray, sigma: float) -> None:
    lines, out = lines[start:stop], out[start:stop]
    if sigma > _WIDEST_GAUSSIAN:
        for source in (lines, out, out):
            ndimage.uniform_filter1d(source, _box_side(sigma), output=out)
    else:
        ndimage.gaussian_filter1d(lines, sigma, output=out, truncate=3)


def _between(size: int, step: int, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for each pixel of a line the last block whose middle is not beyond it, and the share of the next one."""
    places = np.clip((np.arange(size) + 0.5) / step - 0.5, 0, blocks - 1)
    return places.astype(np.uint32), (places % 1).astype(np.float32)


def _as_volume(image: np.ndarray, factors: Sequence[int]) -> tuple[np.ndarray, tuple[int, ...]]:
    missing = (1,) * (3 - image.ndim)
    if not (image.dtype == np.float32 and image.flags.c_contiguous and image.flags.writeable):
        image = fill(np.empty(image.shape, np.float32), image)
    return image.reshape(missing + image.shape), (*missing, *map(int, factors))


@lean_kernel
def _bin(
    start: int, stop: int, image: np.ndarray, steps: tuple, squared: bool, out: np.ndarray, sums: np.ndarray
) -> None:
    depth, height, width = image.shape
    for line in range(start, stop):
        i, j, rows = line // out.shape[1], line % out.shape[1], 0
        for x in range(width):
            sums[x] = 0
        for z in range(i * steps[0], min(depth, (i + 1) * steps[0])):
            for y in range(j * steps[1], min(height, (j + 1) * steps[1])):
                row, rows = image[z, y], rows + 1
                for x in range(width):
                    sums[x] += row[x] * row[x] if squared else row[x]
        for k in range(out.shape[2]):
            total, first, last = np.float32(0), k * steps[2], min(width, (k + 1) * steps[2])
            for x in range(first, last):
                total += sums[x]
            out[i, j, k] = total / np.float32(rows * (last - first))


@lean_kernel
def _enlarge(
    start: int, stop: int, coarse: np.ndarray, befores: tuple, shares: tuple, out: np.ndarray, row: np.ndarray
) -> None:
    (fronts, tops, lefts), (deeps, downs, acrosses) = befores, shares
    for line in range(start, stop):
        z, y = line // out.shape[1], line % out.shape[1]
        front, top, deep, down = fronts[z], tops[y], deeps[z], downs[y]
        back, bottom = front + (deep > 0), top + (down > 0)
        a, b, c, d = coarse[front, top], coarse[front, bottom], coarse[back, top], coarse[back, bottom]
        for k in range(coarse.shape[2]):
            near, far = a[k] + down * (b[k] - a[k]), c[k] + down * (d[k] - c[k])
            row[k] = near + deep * (far - near)
        result = out[z, y]
        for x in range(result.size):
            left = row[lefts[x]]
            result[x] = left + acrosses[x] * (row[lefts[x] + np.uint32(1)] - left)
