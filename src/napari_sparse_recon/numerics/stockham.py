"""Fast Fourier transforms along one axis of an array, a vector of lines at a time.

Lines are gathered into a buffer that stays in the cache, where Stockham's passes alternate between its halves. An
inverse transform is a forward one with the real and imaginary parts swapped before and after.
"""

import math
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .jit import inline, lean_kernel, subroutine
from .lanes import CELL, LANES, combine, multiply_and_swap, put_together, separate, stockham_pass, take_apart, transpose
from .parallel import Scratch, in_parallel
from .vectors import keep_small

_RADICES = (2, 3, 4, 5, 6, 7, 8)
_BY_2, _BY_3, _BY_4, _BY_5, _BY_6, _BY_7, _BY_8 = map(stockham_pass, _RADICES)
_LARGEST_RADIX = 8 if LANES == 16 else 7
"""Without AVX-512 there are too few registers for eight cells."""
_FORWARD, _INVERSE, _FILTER = range(3)


class _Plan(NamedTuple):
    length: int
    radices: np.ndarray
    twiddles: np.ndarray


def has_plan(length: int) -> bool:
    return math.prod(_radices(length)) == length


def real_forward(image: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Transform along the last axis."""
    spectrum = np.empty((*image.shape[:-1], image.shape[-1] // 2 + 1), np.complex64) if out is None else out
    _along_rows(image, spectrum, _FORWARD, 1)
    return spectrum


def real_inverse(spectrum: np.ndarray, length: int, scale: float, out: np.ndarray | None = None) -> np.ndarray:
    """Transform back along the last axis, and multiply by the `scale`."""
    image = np.empty((*spectrum.shape[:-1], length), np.float32) if out is None else out
    _along_rows(image, spectrum, _INVERSE, scale)
    return image


def transform(spectrum: np.ndarray, axis: int, *, inverse: bool = False) -> None:
    """Transform in place and unscaled, along any axis but the last."""
    _along(spectrum, axis, _INVERSE if inverse else _FORWARD, spectrum, 1)


def filter_along(spectrum: np.ndarray, axis: int, gain: np.ndarray, *, conjugate: bool) -> None:
    """Transform, multiply by a complex `gain` and transform back, while the lines are in the cache."""
    assert gain.shape == spectrum.shape
    _along(spectrum, axis, _FILTER, gain, -1 if conjugate else 1)


def _along_rows(image: np.ndarray, spectrum: np.ndarray, mode: int, scale: float) -> None:
    plan, factor = _plan(image.shape[-1]), np.array([scale], np.float32)
    bundles = -(-image.size // (plan.length * CELL))
    in_parallel(_rows, bundles, _flat(image), _flat(spectrum), plan, mode, factor, _workspace(plan))


def _along(spectrum: np.ndarray, axis: int, mode: int, gain: np.ndarray, sign: int) -> None:
    width = math.prod(spectrum.shape[axis + 1 :])
    bundles = math.prod(spectrum.shape[:axis]) * -(-width // LANES)
    plan, signs = _plan(spectrum.shape[axis]), np.array([sign], np.float32)
    in_parallel(_columns, bundles, _flat(spectrum), width, plan, mode, _flat(gain), signs, _workspace(plan))


def _flat(array: np.ndarray) -> np.ndarray:
    assert array.flags.c_contiguous
    assert array.dtype in (np.float32, np.complex64)
    return array.reshape(-1).view(np.float32)


@cache
def _radices(length: int) -> tuple[int, ...]:
    """Return the fewest and most even factors, since a pass costs its loads and stores whatever its radix."""
    options = [(radix, *_radices(length // radix)) for radix in range(2, _LARGEST_RADIX + 1) if length % radix == 0]
    return min(options, key=lambda radices: (len(radices), sum(radices)), default=())


@lru_cache(maxsize=64)
def _plan(length: int) -> _Plan:
    twiddles, left = [np.empty(0)], length
    for radix in _radices(length):
        twiddles.append(np.exp(-2j * np.pi / left * np.outer(np.arange(left // radix), np.arange(1, radix))).ravel())
        left //= radix
    return _Plan(length, np.array(_radices(length), np.int64), _flat(np.concatenate(twiddles).astype(np.complex64)))


def _workspace(plan: _Plan) -> Scratch:
    """Return two halves, each with room for a set of cells and some to spare."""
    return Scratch((2 * (plan.length + 3) * CELL,))


@inline
def _halves(work: np.ndarray) -> tuple[Any, Any]:
    return np.int64(0), work.size // 2


@subroutine
def _passes(work: np.ndarray, source: int, out: int, plan: _Plan) -> tuple[int, int]:
    """Transform the cells at `source`. Returns where the result is, and where the free half is."""
    keep_small()
    groups, run, twiddle = plan.length, 1, 0
    for stage in range(len(plan.radices)):
        radix = plan.radices[stage]
        groups //= radix
        places = (work, source, work, out, plan.twiddles, twiddle, groups, run)
        if radix == 2:
            _BY_2(places)
        elif radix == 3:
            _BY_3(places)
        elif radix == 4:
            _BY_4(places)
        elif radix == 5:
            _BY_5(places)
        elif radix == 6:
            _BY_6(places)
        elif _LARGEST_RADIX == 8 and radix == 8:
            _BY_8(places)
        else:
            _BY_7(places)
        source, out, run, twiddle = out, source, run * radix, twiddle + 2 * (radix - 1) * groups
    return source, out


@subroutine
def _gather(data: np.ndarray, first: int, pitch: int, lanes: int, work: np.ndarray, places: tuple) -> None:
    """Make cells of neighbouring columns. The `places` are of the first real and imaginary parts, and the length."""
    keep_small()
    real, imag, length = places
    if lanes == LANES:
        take_apart((data, first, pitch, work, real, work, imag, length))
        return
    for row in range(length):
        for lane in range(lanes):
            read, write = first + row * pitch + 2 * lane, row * CELL + lane
            work[real + write], work[imag + write] = data[read], data[read + 1]


@lean_kernel
def _columns(
    start: int,
    stop: int,
    data: np.ndarray,
    width: int,
    plan: _Plan,
    mode: int,
    gain: np.ndarray,
    sign: np.ndarray,
    work: np.ndarray,
) -> None:
    keep_small()
    length, per_slab, pitch = plan.length, -(-width // LANES), 2 * width
    one, other = _halves(work)
    swap_in, swap_out = LANES * (mode == _INVERSE), LANES * (mode != _FORWARD)
    for bundle in range(start, stop):
        column = bundle % per_slab * LANES
        first, lanes = bundle // per_slab * length * pitch + 2 * column, min(LANES, width - column)
        _gather(data, first, pitch, lanes, work, (one + swap_in, one + LANES - swap_in, length))
        done, free = _passes(work, one, other, plan)
        if mode == _FILTER:
            _gather(gain, first, pitch, lanes, work, (free, free + LANES, length))
            for cell in range(0, length * CELL, CELL):
                multiply_and_swap((work, done + cell, work, free + cell, sign, 0))
            done, free = _passes(work, done, free, plan)
        real, imag = done + swap_out, done + LANES - swap_out
        if lanes == LANES:
            put_together((work, real, work, imag, data, first, pitch, length))
            continue
        for row in range(length):
            for lane in range(lanes):
                read, write = row * CELL + lane, first + row * pitch + 2 * lane
                data[write], data[write + 1] = work[real + read], work[imag + read]


@subroutine
def _exchange(
    rows: np.ndarray, line: int, width: int, work: np.ndarray, place: int, step: np.int64, store: np.bool_
) -> None:
    """Turn `LANES` `rows` from this `line` on into vectors that are `step` apart or, if `store`, the reverse."""
    keep_small()
    first, lanes = line * width, min(LANES, rows.size // width - line)
    if lanes == LANES and width >= LANES:
        for square in range(0, width, LANES):
            column = min(square, width - LANES)  # the last square overlaps the one before
            if store:
                transpose((work, place + column * step, step, rows, first + column, width))
            else:
                transpose((rows, first + column, width, work, place + column * step, step))
        return
    for lane in range(LANES):
        for column in range(width):
            if not store:
                work[place + column * step + lane] = rows[first + lane * width + column] if lane < lanes else 0
            elif lane < lanes:
                rows[first + lane * width + column] = work[place + column * step + lane]


@lean_kernel
def _rows(
    start: int,
    stop: int,
    image: np.ndarray,
    spectrum: np.ndarray,
    plan: _Plan,
    mode: int,
    scale: np.ndarray,
    work: np.ndarray,
) -> None:
    """Transform real rows, with `LANES` of them in the real parts and as many more in the imaginary ones."""
    keep_small()
    length, half, (one, other) = plan.length, plan.length // 2 + 1, _halves(work)
    # Not literals, for each of which numba would compile `_exchange` again.
    load, store, cells, vectors = np.bool_(False), np.bool_(True), np.int64(CELL), np.int64(LANES)
    for line in range(start * CELL, stop * CELL, CELL):
        if mode == _FORWARD:
            for part in range(2):
                _exchange(image, line + part * LANES, length, work, one + part * LANES, cells, load)
            done, free = _passes(work, one, other, plan)
            for k in range(half):
                mirrored = done + (length - k if k else 0) * CELL
                separate((work, done + k * CELL, work, mirrored, work, free + k * CELL, work, free + (half + k) * CELL))
            for part in range(2):
                _exchange(spectrum, line + part * LANES, 2 * half, work, free + part * half * CELL, vectors, store)
            continue
        for part in range(2):
            place = other + part * half * CELL
            _exchange(spectrum, line + part * LANES, 2 * half, work, place, vectors, load)
            # A frequency that is its own opposite has no imaginary part; one that is given must not reach another row.
            for lane in range(LANES, CELL):
                work[place + lane] = 0
                if length % 2 == 0:
                    work[place + (half - 1) * CELL + lane] = 0
        for k in range(half):
            first, second = other + k * CELL, other + (half + k) * CELL
            combine((work, first, work, second, work, one + k * CELL, work, one + (length - k) * CELL, scale, 0))
        done, _ = _passes(work, one, other, plan)
        for part in range(2):
            _exchange(image, line + part * LANES, length, work, done + (1 - part) * LANES, cells, store)
