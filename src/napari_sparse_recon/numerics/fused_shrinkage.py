"""The step of `shrinkage` as one pass over a NumPy array, for any `Derivatives`.

The image is taken a band of rows at a time. The planes of a band that a stencil spans are copied with their wrapped
margins into a ring of flat buffers, in which every tap is a constant offset, and go through all the stages in runs
short enough to stay in the first cache. So no field is ever stored per direction, and every inner loop has one fixed
length.

numba's cache does not watch `derivatives.py`: after a change to its directions, touch this file.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from .derivatives import AFTER, BEFORE, Derivatives, directional
from .jit import lean_kernel, subroutine
from .parallel import Scratch, in_parallel, map_parallel
from .shrinkage import Rule
from .vectors import LANES, Place, Vector, instruction

_RUN = 256
_MARGIN = BEFORE + AFTER
_BAND_SIZE, _FEWEST_ROWS = 4096, 15
_ZERO, _ONE, _TINY = np.float32(0), np.float32(1), np.float32(1e-30)


class _Sizes(NamedTuple):
    parts: int
    depth: int
    height: int
    width: int
    lead: int
    planes: int
    plane: int
    """The ring has so many `planes` of this size for each part. A stencil reaches back by `lead` of them."""
    length: int
    """The runs that cover one plane of a band hold so many values."""
    fields: int
    directions: int


class FusedShrinkage:
    """It does what `Shrinkage` does, for NumPy arrays."""

    def __init__(self, x: np.ndarray, derivatives: Derivatives, local: np.ndarray, multipliers: bool) -> None:
        shape: tuple[int, ...] = x.shape
        self._shape = parts, depth, height, width = (shape[0], *(1,) * (4 - len(shape)), *shape[1:])
        pitch = width + _MARGIN
        # Half of them are worked on at a time, and those should divide evenly between two cores.
        bands = height // max(_FEWEST_ROWS, _BAND_SIZE // (pitch * min(depth, 8)))
        bands = bands // 4 * 4 or bands // 2 * 2 or 1
        self._edges = np.arange(bands + 1) * height // bands
        rows = int(np.diff(self._edges).max())
        runs = -(-rows * pitch // _RUN)
        self._plane = runs * _RUN + _MARGIN * (pitch + 1)
        self._lead = BEFORE if depth > 1 else 0
        self._planes = 1 + _MARGIN * (depth > 1)

        # Margins and the unused end of a band's last run are marked by −1.
        self._local = np.empty((bands, depth, runs * _RUN), np.float32)
        spread = np.broadcast_to(local, shape[1:]).reshape(depth, height, width)

        def lay_out(band: int) -> None:
            top, bottom = self._edges[band : band + 2]
            self._local[band] = -1
            self._local[band, :, : (bottom - top) * pitch].reshape(depth, -1, pitch)[..., :width] = spread[
                :, top:bottom
            ]

        map_parallel(lay_out, range(bands))

        offsets, taps = derivatives.taps()
        offsets = np.pad(offsets, ((0, 0), (3 - offsets.shape[1], 0))) * (depth > 1, 1, 1)
        # For each turn of the ring.
        slots = (np.arange(self._planes)[:, None] + self._lead + offsets[:, 0]) % self._planes
        places = slots * self._plane + (offsets[:, 1:] + BEFORE) @ (pitch, 1)
        places = np.add.outer(places, np.arange(parts) * self._planes * self._plane).reshape(self._planes, -1)
        frame: np.ndarray
        if derivatives.steering is None or derivatives.weights is None:
            frame, limits = np.eye(len(taps)), np.ones(1)
        else:
            limits = np.sqrt(derivatives.weights)
            frame = limits[:, None] * derivatives.steering
        # Where real derivatives are steered, the commonest cases stay in registers from start to end.
        is_fused = derivatives.steering is not None and parts == 1 and len(taps) in (3, 6)
        self._steering = np.hstack([frame / limits[:, None], frame * limits[:, None]]).astype(np.float32)
        self._steering = self._steering.ravel() if is_fused else np.empty(0, np.float32)
        taps, frame = (np.kron(matrix, np.eye(parts)) for matrix in (taps, frame))
        fields, values = _RUN * np.arange(len(taps)), _RUN * np.arange(len(frame))
        self._limits, self._counts = limits.astype(np.float32), (len(taps), len(frame))
        self._tables = (
            _turns([_table(taps, fields, turn) for turn in places]),
            _table(frame, values, fields),
            _table(frame.T, fields, values),
            _turns([_table(taps.T, turn, fields, accumulate=True) for turn in places]),
        )
        self._state = np.zeros(self._local.size * len(taps) * multipliers, np.uint16)

    def __call__(self, x: np.ndarray, out: np.ndarray, rule: Rule) -> None:
        sizes = _Sizes._make((*self._shape, self._lead, self._planes, self._plane, self._local.shape[2], *self._counts))
        arrays = (x.reshape(-1), out.reshape(-1), self._state, self._local.reshape(-1), self._steering)
        work = Scratch((2, self._shape[0] * self._planes * self._plane)), Scratch((7, max(self._counts) * _RUN + LANES))
        constants = np.array([*rule, rule.storage_scale, 1 / rule.storage_scale], np.float32)
        # Neighbouring bands add to the same rows, so the even ones go first and then the odd ones.
        for parity in range(min(2, len(self._local))):
            count = (len(self._local) + 1 - parity) // 2
            in_parallel(
                _sweep, count, parity, self._edges, *arrays, self._limits, self._tables, sizes, constants, *work
            )


Table = tuple[np.ndarray, np.ndarray]
# Constants are passed as NumPy scalars, since numba would compile a kernel again for each literal.
Index = int | np.int64


def _table(matrix: np.ndarray, targets: np.ndarray, sources: np.ndarray, accumulate: bool = False) -> Table:
    """Return a sparse matrix as steps of six terms: (target, whether to add to it, six sources), and their factors."""
    places, factors = [], []
    for target, row in zip(targets, matrix, strict=True):
        used = np.flatnonzero(np.abs(row) > 1e-9)
        for first in range(0, max(1, used.size), 6):
            terms = used[first : first + 6]
            places.append([target, accumulate or first > 0, *np.resize(sources[terms], 6)])
            factors.append(np.pad(row[terms], (0, 6 - terms.size)))
    return np.array(places, np.uint64), np.array(factors, np.float32)


def _turns(tables: list[Table]) -> Table:
    """Stack tables that differ only in their places."""
    return np.stack([places for places, _ in tables]), tables[0][1]


@subroutine
def _at(base: Index, index: Index) -> np.uint64:
    # An unsigned index needs no test for wrapping around, which would keep the loop from vectorising.
    return np.uint64(base) + np.uint64(index)


def _weighted_sum(terms: int) -> Any:
    """Emit one step of a `_table`, of whose six terms only so many are used."""

    def emit(out: Place, source: Place, places: Place, factors: Place) -> None:
        code = out.code
        target, keep, *offsets = (code.load(places.at(entry).pointer) for entry in range(2 + terms))
        weights, keeps = [factors.at(term).in_every_lane() for term in range(terms)], code.trunc(keep, ir.IntType(1))
        with cgutils.for_range(code, target.type(_RUN // LANES)) as loop:
            run, result = source.at(loop.index, LANES), out.at(target).at(loop.index, LANES)
            products = [run.at(offset).load() * weight for offset, weight in zip(offsets, weights, strict=True)]
            result.store(sum(products, result.load().or_zero(keeps)))

    return instruction(emit)


_sum_of_one, _sum_of_three, _sum_of_four, _sum_of_six = map(_weighted_sum, (1, 3, 4, 6))


@subroutine
def _mix(out: np.ndarray, out_base: Index, source: np.ndarray, source_base: Index, table: Table) -> None:
    places, factors = table
    for step in range(len(places)):
        arguments = (out, out_base, source, source_base, places, 8 * step, factors, 6 * step)
        if factors[step, 4] != 0:
            _sum_of_six(arguments)
        elif factors[step, 3] != 0:
            _sum_of_four(arguments)
        elif factors[step, 1] != 0:
            _sum_of_three(arguments)
        else:
            _sum_of_one(arguments)


@subroutine
def _remove(
    values: np.ndarray,
    members: int,
    limits: np.ndarray,
    threshold: np.ndarray,
    slope: np.ndarray,
    share: np.ndarray,
    student: np.float32,
) -> None:
    """Replace each group of so many runs by the part of it that shrinkage removes."""
    for group in range(limits.size):
        base, limit = group * members * _RUN, limits[group]
        if members == 1 and student == 0:
            for n in range(_RUN):
                bound = limit * threshold[n]
                values[_at(base, n)] = max(-bound, min(bound, slope[n] * values[_at(base, n)]))
            continue
        for n in range(_RUN):
            share[n] = _TINY
        for member in range(members):
            for n in range(_RUN):
                share[n] += values[_at(base + member * _RUN, n)] ** 2
        if student == 0:
            for n in range(_RUN):
                share[n] = min(slope[n], limit * threshold[n] / np.sqrt(share[n]))
        else:
            for n in range(_RUN):
                share[n] = _student_share(np.sqrt(share[n]) / student, np.float32(2) * threshold[n] / student)
        for member in range(members):
            for n in range(_RUN):
                values[_at(base + member * _RUN, n)] *= share[n]


@instruction
def _steer_three(t: Place, p: Place, threshold: Place, slope: Place, steering: Place, directions: ir.Value) -> None:
    """Emit what shrinkage removes from one vector of each field. A direction has a row to steer, and one back."""
    code, highest = t.code, threshold.load()
    values, lowest = [t.at(_RUN, field).load() * slope.load() for field in range(3)], highest * -1.0
    sums = [Place.of_zeros(code) for _ in values]
    with cgutils.for_range(code, directions) as loop:
        row = [steering.at(loop.index, 6).at(entry).in_every_lane() for entry in range(6)]
        removed = _total(value * factor for value, factor in zip(values, row, strict=False)).clipped(lowest, highest)
        for total, factor in zip(sums, row[3:], strict=True):
            total.store(total.load() + removed * factor)
    for field, total in enumerate(sums):
        p.at(_RUN, field).store(total.load())


@instruction
def _steer_six(t: Place, p: Place, threshold: Place, slope: Place) -> None:
    """Emit the same for the second derivatives of a volume, with their directions compiled in.

    Mirror images differ only in the signs of their terms. Sharing the products leaves a third of the work.
    """
    highest, sums = threshold.load(), defaultdict(list)
    values, lowest = [t.at(_RUN, field).load() * slope.load() for field in range(6)], highest * -1.0
    for sizes, weight, mirrored in directional(2, (1, 1, 1)).mirror_images():
        # Fields whose sign is the same in all come first, so that the compiler adds them only once.
        fields = sorted(np.flatnonzero(sizes), key=lambda field: np.ptp(mirrored[:, field]))
        terms = [values[field] * float(sizes[field]) for field in fields]
        removed = [_signed_total(terms, signs[fields]).clipped(lowest, highest) for signs in mirrored]
        for field in fields:
            sums[field].append(_signed_total(removed, mirrored[:, field]) * float(weight * sizes[field]))
    for field, terms in sums.items():
        p.at(_RUN, int(field)).store(_total(terms))


def _total(terms: Iterable[Vector]) -> Vector:
    return reduce(Vector.__add__, terms)


def _signed_total(terms: list[Vector], signs: np.ndarray) -> Vector:
    return _total(term * float(sign) for term, sign in zip(terms, signs, strict=True))


@instruction
def _recall(t: Place, state: Place, relaxation: Place, scale: Place) -> None:
    """Emit t ← relaxation·t + s."""
    t.store(t.load() * relaxation.in_every_lane() + state.load_short() * scale.in_every_lane())


@instruction
def _remember(t: Place, p: Place, state: Place, gain: Place, relaxation: Place, scale: Place) -> None:
    """Emit s ← t + relaxation·(p − t), and t ← gain·(t − 2p)."""
    whole, removed = t.load(), p.load()
    state.store_short((whole + (removed - whole) * relaxation.in_every_lane()) * scale.in_every_lane())
    t.store((whole - removed * 2.0) * gain.load())


@subroutine
def _student_share(z: np.float32, a: np.float32) -> np.float32:
    """Return 1 − u/z for the root of u + a·u/(1 + u²) = z, by Newton's method. It is the only one while a < 8."""
    u = z / (_ONE + a / (_ONE + z * z))
    for _ in range(4):
        inverse = _ONE / (_ONE + u * u)
        u -= (u + a * u * inverse - z) / (_ONE + a * (_ONE - u * u) * inverse * inverse)
    return a / (_ONE + u * u + a)


@subroutine
def _exchange(
    image: np.ndarray, band: np.ndarray, index: int, top: int, bottom: int, sizes: _Sizes, store: np.bool_
) -> None:
    """Copy rows of a plane with their margins into the ring or, if `store`, add its slot to them and clear it.

    The plane's `index` counts from the first that the stencils reach.
    """
    depth, height, width, planes = sizes.depth, sizes.height, sizes.width, sizes.planes
    for part in range(sizes.parts):
        z, slot = part * depth + (index - sizes.lead) % depth, (part * planes + index % planes) * sizes.plane
        for row in range(bottom - top + _MARGIN):
            line = (z * height + (top + row - BEFORE) % height) * width
            base = slot + row * (width + _MARGIN) + BEFORE
            if store:
                for n in range(width):
                    image[_at(line, n)] += band[_at(base, n)]
            else:
                for n in range(width):
                    band[_at(base, n)] = image[_at(line, n)]
            for beyond in range(-BEFORE, AFTER):
                n = beyond if beyond < 0 else width + beyond
                if store:
                    image[line + n % width] += band[base + n]
                else:
                    band[base + n] = image[line + n % width]
        if store:
            for n in range(sizes.plane):
                band[_at(slot, n)] = 0


@lean_kernel
def _sweep(
    start: int,
    stop: int,
    parity: int,
    edges: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    state: np.ndarray,
    local: np.ndarray,
    steering: np.ndarray,
    limits: np.ndarray,
    tables: tuple[Table, Table, Table, Table],
    sizes: _Sizes,
    rule: np.ndarray,
    buffers: np.ndarray,
    runs: np.ndarray,
) -> None:
    differentiate, steer, unsteer, project = tables
    depth, length, fields, directions = sizes.depth, sizes.length, sizes.fields, sizes.directions
    source, sink = buffers[0], buffers[1]
    t, p, values, threshold, gain, share = runs[0], runs[1], runs[2], runs[3], runs[4], runs[5]
    slope, usual = runs[6], rule[1]
    for n in range(_RUN):
        slope[n] = usual
    level, strength, load, store = rule[0], rule[4], np.bool_(False), np.bool_(True)
    for band in range(2 * start + parity, 2 * stop + parity, 2):
        top, bottom = edges[band], edges[band + 1]
        for ahead in range(sizes.planes - 1):
            _exchange(x, source, ahead, top, bottom, sizes, load)
        for z in range(depth):
            _exchange(x, source, z + sizes.planes - 1, top, bottom, sizes, load)
            turn = z % sizes.planes
            for run in range(0, length, _RUN):
                first = (band * depth + z) * length + run
                for n in range(_RUN):
                    scale = local[_at(first, n)]
                    threshold[n], gain[n] = level * max(scale, _ZERO), strength if scale >= 0 else _ZERO
                if usual < 1:  # as in `local_slope`
                    for n in range(_RUN):
                        stiffened = usual * max(local[_at(first, n)], _ONE) ** 2
                        slope[n] = stiffened / (stiffened + (_ONE - usual))
                _mix(t, np.int64(0), source, run, (differentiate[0][turn], differentiate[1]))
                if state.size:
                    for n in range(0, fields * _RUN, LANES):
                        _recall((t, n, state, first * fields + n, rule, 3, rule, 6))
                if steering.size and rule[2] == 0:
                    for n in range(0, _RUN, LANES):
                        if fields == 3:
                            _steer_three((t, n, p, n, threshold, n, slope, n, steering, 0, directions))
                        else:
                            _steer_six((t, n, p, n, threshold, n, slope, n))
                else:
                    _mix(values, np.int64(0), t, np.int64(0), steer)
                    _remove(values, directions // limits.size, limits, threshold, slope, share, rule[2])
                    _mix(p, np.int64(0), values, np.int64(0), unsteer)
                if state.size:
                    for n in range(0, fields * _RUN, LANES):
                        _remember((t, n, p, n, state, first * fields + n, gain, n % _RUN, rule, 3, rule, 5))
                else:
                    for field in range(fields):
                        for n in range(_RUN):
                            t[_at(field * _RUN, n)] = gain[n] * (t[_at(field * _RUN, n)] - p[_at(field * _RUN, n)])
                _mix(sink, run, t, np.int64(0), (project[0][turn], project[1]))
            _exchange(out, sink, z, top, bottom, sizes, store)
        for behind in range(depth, depth + sizes.planes - 1):
            _exchange(out, sink, behind, top, bottom, sizes, store)
