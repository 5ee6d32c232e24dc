"""Steps of a Fourier transform on sixteen lines at once, written as vector instructions for kernels to call.

The compiler does not vectorise butterflies by itself. LLVM fits these vectors to whatever registers the processor has.
A *cell* is one complex sample of each line: sixteen real parts, then sixteen imaginary ones. Every array is flat
float32, places are counted in floats, and nothing is checked against bounds.

numba's cache does not watch this file: after a change here, touch `stockham.py`.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 16
CELL = 2 * LANES
_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_FUSED = ("contract",)


@dataclass(frozen=True)
class _Real:
    code: ir.IRBuilder
    value: ir.Value

    def __add__(self, other: "_Real") -> "_Real":
        return _Real(self.code, self.code.fadd(self.value, other.value, flags=_FUSED))

    def __sub__(self, other: "_Real") -> "_Real":
        return _Real(self.code, self.code.fsub(self.value, other.value, flags=_FUSED))

    def __mul__(self, other: "_Real | float") -> "_Real":
        factor = other.value if isinstance(other, _Real) else ir.Constant(_VECTOR, [other] * LANES)
        return _Real(self.code, self.code.fmul(self.value, factor, flags=_FUSED))

    def picked(self, other: "_Real", lanes: Sequence[int]) -> "_Real":
        """These lanes of the two vectors laid end to end."""
        order = ir.Constant(ir.VectorType(_INDEX, LANES), list(lanes))
        return _Real(self.code, self.code.shuffle_vector(self.value, other.value, order))

    def zipped(self, other: "_Real") -> tuple["_Real", "_Real"]:
        order = [lane // 2 + lane % 2 * LANES for lane in range(CELL)]
        return self.picked(other, order[:LANES]), self.picked(other, order[LANES:])

    def unzipped(self, other: "_Real") -> tuple["_Real", "_Real"]:
        return self.picked(other, range(0, CELL, 2)), self.picked(other, range(1, CELL, 2))


@dataclass(frozen=True)
class _Complex:
    real: _Real
    imag: _Real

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


@dataclass(frozen=True)
class _Place:
    """A pointer into an array."""

    code: ir.IRBuilder
    pointer: ir.Value

    def at(self, offset: ir.Value | int, times: int = 1) -> "_Place":
        step = ir.Constant(ir.IntType(64), offset) if isinstance(offset, int) else offset
        return _Place(self.code, self.code.gep(self.pointer, [self.code.mul(step, step.type(times))]))

    def load(self) -> _Real:
        return _Real(self.code, self.code.load(self.code.bitcast(self.pointer, _VECTOR.as_pointer()), align=4))

    def store(self, *vectors: _Real) -> None:
        for index, vector in enumerate(vectors):
            self.code.store(vector.value, self.code.bitcast(self.at(LANES, index).pointer, _VECTOR.as_pointer()), 4)

    def cell(self) -> _Complex:
        return _Complex(self.load(), self.at(LANES).load())

    def in_every_lane(self) -> _Real:
        first = _Real(self.code, self.code.insert_element(_VECTOR(None), self.code.load(self.pointer), _INDEX(0)))
        return first.picked(first, [0] * LANES)


def _instruction(emit: Callable[..., None]) -> Any:
    """A function for kernels, which takes one tuple. In it, each array and the place after it become a `_Place`."""

    def typed(_: Any, bundle: Any) -> Any:
        def generate(context: Any, code: ir.IRBuilder, _: Any, packed: Any) -> None:
            arguments: list[Any] = []
            for index, kind in enumerate(bundle):
                value = code.extract_value(packed[0], index)
                if isinstance(kind, types.Array):
                    arguments.append(_Place(code, context.make_array(kind)(context, code, value).data))
                elif isinstance(bundle[index - 1], types.Array):
                    arguments[-1] = arguments[-1].at(value)
                else:
                    arguments.append(value)
            emit(*arguments)

        return types.void(bundle), generate

    return intrinsic(typed)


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
        even = sum((pair * math.cos(angle) for pair, angle in zip(sums, angles, strict=True)), first)
        odd = [pair * math.sin(angle) for pair, angle in zip(differences, angles, strict=True)]
        spectrum[k], spectrum[-k] = even.less_and_plus_i_times(sum(odd[1:], odd[0]))
    return spectrum


def butterfly(radix: int) -> Any:
    """The transform of so many cells, each output but the first times the next of the twiddles."""

    def emit(source: _Place, source_step: ir.Value, out: _Place, out_step: ir.Value, twiddles: _Place) -> None:
        factors = [_Complex(*(twiddles.at(2 * k + part).in_every_lane() for part in (0, 1))) for k in range(radix - 1)]
        for k, value in enumerate(_dft([source.at(source_step, k).cell() for k in range(radix)])):
            turned = value * factors[k - 1] if k else value
            out.at(out_step, k).store(turned.real, turned.imag)

    return _instruction(emit)


@_instruction
def transpose(source: _Place, source_step: ir.Value, out: _Place, out_step: ir.Value) -> None:
    """A square of sixteen vectors."""
    rows = [source.at(source_step, row).load() for row in range(LANES)]
    for _ in range(LANES.bit_length() - 1):
        rows = [half for a, b in zip(rows[: LANES // 2], rows[LANES // 2 :], strict=True) for half in a.zipped(b)]
    for index, row in enumerate(rows):
        out.at(out_step, index).store(row)


@_instruction
def take_apart(source: _Place, real: _Place, imag: _Place) -> None:
    """Sixteen complex numbers as NumPy stores them. The next cell's memory is asked for meanwhile."""
    code, byte = source.code, ir.IntType(8).as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [byte, _INDEX, _INDEX, _INDEX])
    prefetch = code.module.declare_intrinsic("llvm.prefetch", [byte], signature)
    for ahead in (CELL + LANES, 2 * CELL):
        code.call(prefetch, [code.bitcast(source.at(ahead).pointer, byte), _INDEX(0), _INDEX(2), _INDEX(1)])
    for place, part in zip((real, imag), source.load().unzipped(source.at(LANES).load()), strict=True):
        place.store(part)


@_instruction
def put_together(real: _Place, imag: _Place, out: _Place) -> None:
    out.store(*real.load().zipped(imag.load()))


@_instruction
def separate(cell: _Place, mirrored: _Place, first: _Place, second: _Place) -> None:
    """The spectra of two real lines at one frequency, from that of first + i·second there and at its opposite."""
    here, there = cell.cell() * 0.5, mirrored.cell() * 0.5
    first.store(here.real + there.real, here.imag - there.imag)
    second.store(here.imag + there.imag, there.real - here.real)


@_instruction
def combine(first: _Place, second: _Place, cell: _Place, mirrored: _Place, scale: _Place) -> None:
    """The reverse of `separate`, scaled, and with the parts swapped as an inverse transform needs them."""
    factor = scale.in_every_lane()
    a, b = (_Complex(value.real * factor, value.imag * factor) for value in (first.cell(), second.cell()))
    less, plus = a.less_and_plus_i_times(b)
    mirrored.store(less.imag * -1.0, less.real)
    cell.store(plus.imag, plus.real)


@_instruction
def multiply_and_swap(cell: _Place, gain: _Place, sign: _Place) -> None:
    """By the `gain`, or by its conjugate if the `sign` is −1."""
    factor = gain.cell()
    product = cell.cell() * _Complex(factor.real, factor.imag * sign.in_every_lane())
    cell.store(product.imag, product.real)
