"""Explicit vector instructions for kernels, where the compiler would not find them by itself.

LLVM fits these vectors to whatever registers the processor has. Every array is flat and, unless said otherwise,
float32. Places are counted in elements, and nothing is checked against bounds.

numba's cache watches only a kernel's own file: after a change here, touch the files that use it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
"""Those for which numba compiles, and by which it tells cached kernels apart."""
LANES = 16 if "+avx512f" in _FEATURES.split(",") else 8
"""In narrower registers a square of sixteen does not fit, and rows take twice as long to transform."""
QUAD = 4
"""Moving values within so many neighbouring lanes is far cheaper than moving them farther."""
_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_BITS, _SHORTS = ir.VectorType(_INDEX, LANES), ir.VectorType(ir.IntType(16), LANES)
_FUSED = ("contract",)
_SMALLEST, _LARGEST, _EXPONENT = 2.0**-14, 2.0**17, (127 - 14) << 23


def _floats(value: float) -> ir.Constant:
    return ir.Constant(_VECTOR, [value] * LANES)


def _bits(value: int) -> ir.Constant:
    return ir.Constant(_BITS, [value] * LANES)


@dataclass(frozen=True)
class Vector:
    code: ir.IRBuilder
    value: ir.Value

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self.code, self.code.fadd(self.value, other.value, flags=_FUSED))

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.code, self.code.fsub(self.value, other.value, flags=_FUSED))

    def __mul__(self, other: "Vector | float") -> "Vector":
        factor = other.value if isinstance(other, Vector) else _floats(other)
        return Vector(self.code, self.code.fmul(self.value, factor, flags=_FUSED))

    def clipped(self, lowest: "Vector", highest: "Vector") -> "Vector":
        code = self.code
        value = code.select(code.fcmp_ordered("<", self.value, highest.value), self.value, highest.value)
        return Vector(code, code.select(code.fcmp_ordered(">", value, lowest.value), value, lowest.value))

    def or_zero(self, is_kept: ir.Value) -> "Vector":
        return Vector(self.code, self.code.select(is_kept, self.value, _floats(0)))

    def picked(self, other: "Vector", lanes: Sequence[int]) -> "Vector":
        """Return these lanes of the two vectors laid end to end."""
        order = ir.Constant(ir.VectorType(_INDEX, LANES), list(lanes))
        return Vector(self.code, self.code.shuffle_vector(self.value, other.value, order))

    def zipped(self, other: "Vector") -> tuple["Vector", "Vector"]:
        """Interleave the first halves, and the second halves, of each `QUAD` of two vectors."""
        order = [lane // QUAD * QUAD + lane % QUAD // 2 + lane % 2 * LANES for lane in range(LANES)]
        return self.picked(other, order), self.picked(other, [lane + QUAD // 2 for lane in order])

    def unzipped(self, other: "Vector") -> tuple["Vector", "Vector"]:
        """Undo `zipped`."""
        order = [lane // QUAD * QUAD + lane % 2 * 2 + lane % QUAD // 2 * LANES for lane in range(LANES)]
        return self.picked(other, order), self.picked(other, [lane + 1 for lane in order])

    def quads_zipped(self, other: "Vector") -> tuple["Vector", "Vector"]:
        """Interleave the whole quads of the first halves, and of the second halves, of two vectors."""
        order = [lane // (2 * QUAD) * QUAD + lane % QUAD + lane // QUAD % 2 * LANES for lane in range(LANES)]
        return self.picked(other, order), self.picked(other, [lane + LANES // 2 for lane in order])


@dataclass(frozen=True)
class Place:
    """A pointer into an array."""

    code: ir.IRBuilder
    pointer: ir.Value

    @classmethod
    def of_zeros(cls, code: ir.IRBuilder) -> "Place":
        """Return one vector for a running sum, which the compiler keeps in registers."""
        return cls(code, cgutils.alloca_once_value(code, _floats(0)))

    def at(self, offset: ir.Value | int, times: int = 1) -> "Place":
        step = ir.Constant(ir.IntType(64), offset) if isinstance(offset, int) else offset
        return Place(self.code, self.code.gep(self.pointer, [self.code.mul(step, step.type(times))]))

    def load(self) -> Vector:
        return Vector(self.code, self.code.load(self.code.bitcast(self.pointer, _VECTOR.as_pointer()), align=4))

    def store(self, *vectors: Vector) -> None:
        for index, vector in enumerate(vectors):
            self.code.store(vector.value, self.code.bitcast(self.at(LANES, index).pointer, _VECTOR.as_pointer()), 4)

    def load_short(self) -> Vector:
        """Load from an array of uint16 that `store_short` wrote, or of zeros."""
        code = self.code
        bits = code.zext(code.load(code.bitcast(self.pointer, _SHORTS.as_pointer()), align=2), _BITS)
        size = code.add(code.shl(code.and_(bits, _bits(0x7FFF)), _bits(13)), _bits(_EXPONENT))
        size = code.bitcast(code.fsub(code.bitcast(size, _VECTOR), _floats(_SMALLEST)), _BITS)
        sign = code.shl(code.and_(bits, _bits(0x8000)), _bits(16))
        return Vector(code, code.bitcast(code.or_(size, sign), _VECTOR))

    def store_short(self, vector: Vector) -> None:
        """Store three digits of each value from 2⁻¹⁴ to 2¹⁷ in 16 bits. Not every processor has half floats."""
        code = self.code
        bits = code.bitcast(vector.value, _BITS)
        size = code.fadd(code.bitcast(code.and_(bits, _bits(0x7FFFFFFF)), _VECTOR), _floats(_SMALLEST))
        size = code.select(code.fcmp_ordered("<", size, _floats(_LARGEST)), size, _floats(_LARGEST))
        size = code.lshr(code.sub(code.bitcast(size, _BITS), _bits(_EXPONENT - 0x1000)), _bits(13))
        short = code.trunc(code.or_(size, code.and_(code.lshr(bits, _bits(16)), _bits(0x8000))), _SHORTS)
        code.store(short, code.bitcast(self.pointer, _SHORTS.as_pointer()), 2)

    def in_every_lane(self) -> Vector:
        first = Vector(self.code, self.code.insert_element(_VECTOR(None), self.code.load(self.pointer), _INDEX(0)))
        return first.picked(first, [0] * LANES)


def instruction(emit: Callable[..., None]) -> Any:
    """Make a function for kernels, which takes one tuple. In it, each array and the place after it are a `Place`."""

    def typed(_: Any, bundle: Any) -> Any:
        def generate(context: Any, code: ir.IRBuilder, _: Any, packed: Any) -> None:
            arguments: list[Any] = []
            for index, kind in enumerate(bundle):
                value = code.extract_value(packed[0], index)
                if isinstance(kind, types.Array):
                    arguments.append(Place(code, context.make_array(kind)(context, code, value).data))
                elif isinstance(bundle[index - 1], types.Array):
                    arguments[-1] = arguments[-1].at(value)
                else:
                    arguments.append(value)
            emit(*arguments)

        return types.void(bundle), generate

    return intrinsic(typed)


@intrinsic
def keep_small(_: Any) -> Any:
    """Called in a kernel whose hot loops are all instructions, it spares the compiler unrolling and copying it."""

    def generate(_: Any, code: ir.IRBuilder, *__: Any) -> None:
        code.function.attributes.add("optsize")
        code.function.attributes.add("noinline")

    return types.void(), generate
