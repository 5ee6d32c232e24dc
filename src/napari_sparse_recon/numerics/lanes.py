"""Steps of a Fourier transform on `LANES` lines at once, for kernels to call.

A *cell* is one complex sample of each line: all the real parts, then all the imaginary ones.

numba's cache does not watch this file: after a change here, touch `stockham.py`.
"""

import cmath
import math
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from .vectors import LANES, Place, Vector, instruction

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

    def less_and_plus_i_times(self, other: "_Complex") -> tuple["_Complex", "_Complex"]:
        return (
            _Complex(self.real + other.imag, self.imag - other.real),
            _Complex(self.real - other.imag, self.imag + other.real),
        )


def _cell(place: Place) -> _Complex:
    return _Complex(place.load(), place.at(LANES).load())


def _dft(values: list[_Complex]) -> list[_Complex]:
    count, first = len(values), values[0]
    if count == 1:
        return values
    spectrum = [first] * count
    if count % 2 == 0:
        for k, (even, odd) in enumerate(zip(_dft(values[::2]), _dft(values[1::2]), strict=True)):
            if 4 * k == count:
                spectrum[k], spectrum[k + count // 2] = even.less_and_plus_i_times(odd)
            else:
                turned = odd * cmath.exp(-2j * math.pi * k / count) if k else odd
                spectrum[k], spectrum[k + count // 2] = even + turned, even - turned
        return spectrum
    half = range(1, count // 2 + 1)
    sums, differences = [values[j] + values[-j] for j in half], [values[j] - values[-j] for j in half]
    spectrum[0] = sum(sums, first)
    for k in half:
        angles = [2 * math.pi * j * k / count for j in half]
        cosines = sum((pair * math.cos(angle) for pair, angle in zip(sums, angles, strict=True)), first)
        sines = [pair * math.sin(angle) for pair, angle in zip(differences, angles, strict=True)]
        spectrum[k], spectrum[-k] = cosines.less_and_plus_i_times(sum(sines[1:], sines[0]))
    return spectrum


def butterfly(radix: int) -> Any:
    """The transform of so many cells, each output but the first times the next of the twiddles."""

    def emit(source: Place, source_step: ir.Value, out: Place, out_step: ir.Value, twiddles: Place) -> None:
        factors = [_Complex(*(twiddles.at(2 * k + part).in_every_lane() for part in (0, 1))) for k in range(radix - 1)]
        for k, value in enumerate(_dft([_cell(source.at(source_step, k)) for k in range(radix)])):
            turned = value * factors[k - 1] if k else value
            out.at(out_step, k).store(turned.real, turned.imag)

    return instruction(emit)


@instruction
def transpose(source: Place, source_step: ir.Value, out: Place, out_step: ir.Value) -> None:
    """A square of vectors."""
    rows = [source.at(source_step, row).load() for row in range(LANES)]
    for _ in range(LANES.bit_length() - 1):
        rows = [half for a, b in zip(rows[: LANES // 2], rows[LANES // 2 :], strict=True) for half in a.zipped(b)]
    for index, row in enumerate(rows):
        out.at(out_step, index).store(row)


@instruction
def take_apart(source: Place, real: Place, imag: Place) -> None:
    """A cell of complex numbers as NumPy stores them. The next cell's memory is asked for meanwhile."""
    code, byte = source.code, ir.IntType(8).as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [byte, _INDEX, _INDEX, _INDEX])
    prefetch = code.module.declare_intrinsic("llvm.prefetch", [byte], signature)
    for ahead in (CELL + LANES, 2 * CELL):
        code.call(prefetch, [code.bitcast(source.at(ahead).pointer, byte), _INDEX(0), _INDEX(2), _INDEX(1)])
    for place, part in zip((real, imag), source.load().unzipped(source.at(LANES).load()), strict=True):
        place.store(part)


@instruction
def put_together(real: Place, imag: Place, out: Place) -> None:
    out.store(*real.load().zipped(imag.load()))


@instruction
def separate(cell: Place, mirrored: Place, first: Place, second: Place) -> None:
    """The spectra of two real lines at one frequency, from that of first + i·second there and at its opposite."""
    here, there = _cell(cell) * 0.5, _cell(mirrored) * 0.5
    first.store(here.real + there.real, here.imag - there.imag)
    second.store(here.imag + there.imag, there.real - here.real)


@instruction
def combine(first: Place, second: Place, cell: Place, mirrored: Place, scale: Place) -> None:
    """The reverse of `separate`, scaled, and with the parts swapped as an inverse transform needs them."""
    factor = scale.in_every_lane()
    a, b = (_Complex(value.real * factor, value.imag * factor) for value in (_cell(first), _cell(second)))
    less, plus = a.less_and_plus_i_times(b)
    mirrored.store(less.imag * -1.0, less.real)
    cell.store(plus.imag, plus.real)


@instruction
def multiply_and_swap(cell: Place, gain: Place, sign: Place) -> None:
    """By the `gain`, or by its conjugate if the `sign` is −1."""
    factor = _cell(gain)
    product = _cell(cell) * _Complex(factor.real, factor.imag * sign.in_every_lane())
    cell.store(product.imag, product.real)
