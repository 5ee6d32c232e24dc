"""Smooth maps, kept on a grid that is coarser than the image's by whole factors."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .jit import lean_kernel
from .parallel import Scratch, in_parallel

_WIDEST_GAUSSIAN = 3.0


def binned(image: np.ndarray, factors: Sequence[int], *, squared: bool = False) -> np.ndarray:
    """The mean of each block, or of its squares. Blocks at the far edges may be smaller."""
    volume, steps = _as_volume(image, factors)
    out = np.empty([-(-size // step) for size, step in zip(volume.shape, steps, strict=True)], np.float32)
    in_parallel(_bin, out.shape[0] * out.shape[1], volume, steps, squared, out, Scratch(volume.shape[2:]))
    return out.reshape(out.shape[-image.ndim :])


def whole_blocks(planes: np.ndarray, side: int) -> np.ndarray:
    """`binned` by squares over the last two axes, without the rows and columns that are left over."""
    rows, columns = (size // side for size in planes.shape[-2:])
    return binned(planes, (1, side, side)[-planes.ndim :])[..., :rows, :columns]


def nearest_samples(plane: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The pixels at the middles of a grid of this `shape` over the same area, for values that must not mix."""
    lines = ((np.arange(new) + 0.5) * old / new for old, new in zip(plane.shape, shape, strict=True))
    return plane[np.ix_(*(line.astype(int) for line in lines))]


def enlarged(coarse: np.ndarray, factors: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """Interpolated linearly between the middles of the blocks of an image of this `shape`."""
    volume, steps = _as_volume(coarse, factors)
    out = np.empty((1,) * (3 - len(shape)) + tuple(shape), np.float32)
    befores, shares = zip(*map(_between, out.shape, steps, volume.shape), strict=True)
    in_parallel(_enlarge, out.shape[0] * out.shape[1], volume, befores, shares, out, Scratch((volume.shape[2] + 1,)))
    return out.reshape(shape)


def smoothed(image: np.ndarray, sigmas: Sequence[float]) -> np.ndarray:
    """By a Gaussian or, at a cost that does not grow with its width, by three boxes that come close to it."""
    for axis, sigma in enumerate(sigmas):
        if sigma > 0:
            out = np.empty_like(image)
            lines, results = (np.atleast_2d(np.moveaxis(array, axis, -1)) for array in (image, out))
            in_parallel(_smooth_lines, len(lines), lines, results, sigma)
            image = out
    return image


def _smooth_lines(start: int, stop: int, lines: np.ndarray, out: np.ndarray, sigma: float) -> None:
    lines, out = lines[start:stop], out[start:stop]
    if sigma > _WIDEST_GAUSSIAN:
        for source in (lines, out, out):
            ndimage.uniform_filter1d(source, 2 * round(sigma - 0.5) + 1, output=out)
    else:
        ndimage.gaussian_filter1d(lines, sigma, output=out, truncate=3)


def _between(size: int, step: int, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel along an axis, the last block whose middle is not beyond it, and the share of the next one."""
    places = np.clip((np.arange(size) + 0.5) / step - 0.5, 0, blocks - 1)
    return places.astype(np.uint32), (places % 1).astype(np.float32)


def _as_volume(image: np.ndarray, factors: Sequence[int]) -> tuple[np.ndarray, tuple[int, ...]]:
    missing = (1,) * (3 - image.ndim)
    return np.require(image, np.float32, ["C", "W"]).reshape(missing + image.shape), (*missing, *map(int, factors))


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
