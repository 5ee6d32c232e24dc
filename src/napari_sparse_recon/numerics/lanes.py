"""Steps of a Fourier transform on `LANES` lines at once, for kernels to call.

A *cell* is one complex sample of each line: all the real parts, then all the imaginary ones.

numba's cache does not watch this file: after a change here, touch `stockham.py`.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from .vectors import LANES, QUAD, Place, Vector, instruction

CELL = 2 * LANES
_INDEX = ir.IntType(32)


@dataclass(frozen=True)
class _Complex:
    real: Vector
    imag: Vector

    def __add__(self, other: "_Complex") -> "_Complex":
        return _Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "_Complex") -> "_Complex":
        return _Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "_Complex | complex") -> "_Complex":
        if isinstance(other, float):
            return _Complex(self.real * other, self.imag * other)
        return _Complex(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )

    def turned(self, turns: float) -> "_Complex":
        """Return this times exp(−2πi·turns)."""
        if turns == 0.25:
            return _Complex(self.imag, self.real * -1.0)
        return self * cmath.exp(-2j * math.pi * turns) if turns else self

    def less_and_plus_i_times(self, other: "_Complex") -> tuple["_Complex", "_Complex"]:
        return (
            _Complex(self.real + other.imag, self.imag - other.real),
            _Complex(self.real - other.imag, self.imag + other.real),
        )


def _cell(place: Place) -> _Complex:
    return _Complex(place.load(), place.at(LANES).load())


def _dft(values: list[_Complex]) -> list[_Complex]:
    """Emit a short transform: of a prime length directly, and of any other from two shorter ones."""
    count = len(values)
    rows = next((factor for factor in (4, 2) if count % factor == 0 and count > factor), 0)
    if not rows:
        return _prime_dft(values)
    columns = count // rows
    if math.gcd(rows, columns) == 1:  # Good and Thomas's order needs no twiddles
        inner = [_dft([values[(columns * j + rows * n) % count] for n in range(columns)]) for j in range(rows)]
        outer = [_dft(list(column)) for column in zip(*inner, strict=True)]
        return [outer[k % columns][k % rows] for k in range(count)]
    inner = [_dft(values[j::rows]) for j in range(rows)]
    outer = [_dft([inner[j][k].turned(j * k / count) for j in range(rows)]) for k in range(columns)]
    return [outer[k % columns][k // columns] for k in range(count)]


def _prime_dft(values: list[_Complex]) -> list[_Complex]:
    count, first = len(values), values[0]
    if count == 2:
        return [first + values[1], first - values[1]]
    spectrum = [first] * count
    half = range(1, count // 2 + 1)
    sums, differences = [values[j] + values[-j] for j in half], [values[j] - values[-j] for j in half]
    spectrum[0] = sum(sums, first)
    for k in half:
        angles = [2 * math.pi * j * k / count for j in half]
        cosines = sum((pair * math.cos(angle) for pair, angle in zip(sums, angles, strict=True)), first)
        sines = [pair * math.sin(angle) for pair, angle in zip(differences, angles, strict=True)]
        spectrum[k], spectrum[-k] = cosines.less_and_plus_i_times(sum(sines[1:], sines[0]))
    return spectrum


def stockham_pass(radix: int) -> Any:
    """Return one pass over a line of cells, which is so many `groups` of `radix` runs, each of `run` cells.

    A butterfly transforms one cell of each run, and turns each output but the first by one of its group's twiddles.
    """

    def emit(source: Place, out: Place, twiddles: Place, groups: ir.Value, run: ir.Value) -> None:
        code = source.code
        apart = code.mul(groups, run)
        with cgutils.for_range(code, groups) as group, cgutils.for_range(code, run) as cell:
            first, own = code.mul(group.index, run), twiddles.at(group.index, 2 * (radix - 1))
            read, write = source.at(first, CELL).at(cell.index, CELL), out.at(first, radix * CELL).at(cell.index, CELL)
            for k, value in enumerate(_dft([_cell(read.at(apart, k * CELL)) for k in range(radix)])):
                if k:
                    value *= _Complex(own.at(2 * k - 2).in_every_lane(), own.at(2 * k - 1).in_every_lane())
                write.at(run, k * CELL).store(value.real, value.imag)

    return instruction(emit)


@instruction
def transpose(source: Place, source_step: ir.Value, out: Place, out_step: ir.Value) -> None:
    """Transpose a square of vectors."""
    rows = [source.at(source_step, row).load() for row in range(LANES)]
    squares = [_transposed(rows[first : first + QUAD], Vector.zipped) for first in range(0, LANES, QUAD)]
    for within, quads in enumerate(zip(*squares, strict=True)):
        for index, row in enumerate(_transposed(list(quads), Vector.quads_zipped)):
            out.at(out_step, QUAD * index + within).store(row)


def _transposed(rows: list[Vector], zipped: Callable[[Vector, Vector], tuple[Vector, Vector]]) -> list[Vector]:
    middle = len(rows) // 2
    for _ in range(middle.bit_length()):
        rows = [half for a, b in zip(rows[:middle], rows[middle:], strict=True) for half in zipped(a, b)]
    return rows


@instruction
def take_apart(source: Place, pitch: ir.Value, real: Place, imag: Place, count: ir.Value) -> None:
    """Make cells of so many rows of complex numbers as NumPy stores them, and ask for the memory beside each meanwhile.

    The lanes come out of order, which makes no difference to lines that are transformed each by itself.
    """
    code, byte = source.code, ir.IntType(8).as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [byte, _INDEX, _INDEX, _INDEX])
    prefetch = code.module.declare_intrinsic("llvm.prefetch", [byte], signature)
    with cgutils.for_range(code, count) as loop:
        row = source.at(code.mul(loop.index, pitch))
        for ahead in (CELL + LANES, 2 * CELL):
            code.call(prefetch, [code.bitcast(row.at(ahead).pointer, byte), _INDEX(0), _INDEX(2), _INDEX(1)])
        for place, part in zip((real, imag), row.load().unzipped(row.at(LANES).load()), strict=True):
            place.at(loop.index, CELL).store(part)


@instruction
def put_together(real: Place, imag: Place, out: Place, pitch: ir.Value, count: ir.Value) -> None:
    """Undo `take_apart`."""
    with cgutils.for_range(out.code, count) as loop:
        parts = real.at(loop.index, CELL).load().zipped(imag.at(loop.index, CELL).load())
        out.at(out.code.mul(loop.index, pitch)).store(*parts)


@instruction
def separate(cell: Place, mirrored: Place, first: Place, second: Place) -> None:
    """Find the spectra of two real lines at a frequency, from that of first + i·second there and at its opposite."""
    here, there = _cell(cell) * 0.5, _cell(mirrored) * 0.5
    first.store(here.real + there.real, here.imag - there.imag)
    second.store(here.imag + there.imag, there.real - here.real)


@instruction
def combine(first: Place, second: Place, cell: Place, mirrored: Place, scale: Place) -> None:
    """Undo `separate`, scale the result, and swap its parts as an inverse transform needs them."""
    factor = scale.in_every_lane()
    a, b = (_Complex(value.real * factor, value.imag * factor) for value in (_cell(first), _cell(second)))
    less, plus = a.less_and_plus_i_times(b)
    mirrored.store(less.imag * -1.0, less.real)
    cell.store(plus.imag, plus.real)


@instruction
def multiply_and_swap(cell: Place, gain: Place, sign: Place) -> None:
    """Multiply a cell by the `gain`, or by its conjugate if the `sign` is −1, and swap its parts."""
    factor = _cell(gain)
    product = _cell(cell) * _Complex(factor.real, factor.imag * sign.in_every_lane())
    cell.store(product.imag, product.real)
