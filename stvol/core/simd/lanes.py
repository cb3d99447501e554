"""`Lanes`: four doubles that a kernel treats as one number.

Each day of a recursion must wait for the day before, so evaluating four parameter vectors at once costs about as much
as one. The type is an LLVM vector: code that reads like the scalar equation uses SIMD instructions on any processor.
Lanes never mix, so no result depends on what the other lanes hold.

A `Pair` holds the lanes of two regimes, or of two days that do not depend on each other, and has the same operations.
It halves the instructions under AVX-512, and elsewhere lets the processor overlap the two.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

WIDTH = 4

Lanes: TypeAlias = Any

_FUSE = ("contract",)


class LanesType(types.Type):
    def __init__(self, name: str, width: int) -> None:
        self.width, self.vector = width, ir.VectorType(ir.DoubleType(), width)
        super().__init__(name)

    def can_convert_from(self, context: Any, other: types.Type) -> Any:
        from numba.core.typeconv import Conversion

        narrower = isinstance(other, LanesType) and other.width < self.width
        return Conversion.safe if narrower or isinstance(other, types.Float | types.Integer) else None


class MaskType(types.Type):
    """The outcome of comparing lanes."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Mask{width}")


LANES, PAIR = LanesType("Lanes", WIDTH), LanesType("Pair", 2 * WIDTH)
VECTOR = LANES.vector
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))
register_model(MaskType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.IntType(1), kind.width))
)


def _shuffled(builder: Any, first: Any, second: Any, positions: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(positions))(list(positions)))


def _repeated(builder: Any, value: Any, period: int, width: int) -> Any:
    return _shuffled(builder, value, value, [n % period for n in range(width)])


@lower_cast(types.Float, LanesType)
@lower_cast(types.Integer, LanesType)
def _broadcast(context: Any, builder: Any, source: types.Type, target: LanesType, value: Any) -> Any:
    number = context.cast(builder, value, source, types.float64)
    return _repeated(builder, builder.insert_element(VECTOR(ir.Undefined), number, ir.IntType(32)(0)), 1, target.width)


@lower_cast(LanesType, LanesType)
def _in_both_halves(context: Any, builder: Any, source: LanesType, target: LanesType, value: Any) -> Any:
    return _repeated(builder, value, source.width, target.width)


def _common(operands: Sequence[types.Type]) -> LanesType:
    """The type to which all the operands of an operation are broadcast."""
    return PAIR if any(getattr(each, "width", 0) == PAIR.width for each in operands) else LANES


def _define(function: Any, arity: int, emit: Callable[..., Any], compares: bool = False) -> None:
    """Define a built-in operation on lanes for numba. Plain numbers among the operands are broadcast."""

    def accept(*operands: types.Type) -> types.Type | None:
        numeric = all(isinstance(each, LanesType | types.Float | types.Integer) for each in operands)
        if not (numeric and {LANES, PAIR} & set(operands)):
            return None
        return MaskType(_common(operands).width) if compares else _common(operands)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands, common = zip(values, signature.args, strict=True), _common(signature.args)
        return emit(builder, *(context.cast(builder, value, kind, common) for value, kind in operands))

    type_callable(function)(lambda context: (lambda a: accept(a)) if arity == 1 else (lambda a, b: accept(a, b)))
    mixed = [(LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)]
    for operands in [(LanesType,)] if arity == 1 else mixed:
        lower_builtin(function, *operands)(lower)


def _llvm(builder: Any, name: str, value: Any) -> Any:
    kind, symbol = ir.FunctionType(value.type, [value.type]), f"llvm.{name}.v{value.type.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), [value])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_operator, 2, lambda b, x, y, instruction=_instruction: getattr(b, instruction)(x, y, flags=_FUSE))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), 2, lambda b, x, y, symbol=_symbol: b.fcmp_ordered(symbol, x, y), compares=True)
_define(operator.neg, 1, lambda b, x: b.fneg(x))
_define(abs, 1, lambda b, x: _llvm(b, "fabs", x))


def _primitive(emit: Callable[..., Any]) -> Any:
    """Turn `emit(builder, *llvm_values)` into a function of lanes that kernels can call."""

    def typed(*operands: types.Type) -> Any:
        common = _common(operands)
        wanted = [each if isinstance(each, MaskType) else common for each in operands]
        return common(*wanted), lambda context, builder, signature, values: emit(builder, *values)

    typers = [lambda context, a: typed(a), lambda context, a, b: typed(a, b), lambda context, a, b, c: typed(a, b, c)]
    typer = typers[emit.__code__.co_argcount - 2]
    typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
    return intrinsic(typer)


@_primitive
def splat(builder: Any, value: Any) -> Any:
    """A number in every lane."""
    return value


@_primitive
def where(builder: Any, mask: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(mask, then, otherwise)


@_primitive
def maximum(builder: Any, value: Any, floor: Any) -> Any:
    """The larger one; a NaN in `value` stays."""
    return builder.select(builder.fcmp_ordered(">", floor, value), floor, value)


@_primitive
def minimum(builder: Any, value: Any, ceiling: Any) -> Any:
    """The smaller one; a NaN in `value` stays."""
    return builder.select(builder.fcmp_ordered("<", ceiling, value), ceiling, value)


@_primitive
def sqrt(builder: Any, value: Any) -> Any:
    return _llvm(builder, "sqrt", value)


@_primitive
def nearest_integer(builder: Any, value: Any) -> Any:
    return _llvm(builder, "rint", value)


def _bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, ir.VectorType(ir.IntType(64), value.type.count))


def _filled(like: Any, number: float) -> Any:
    return like.type([number] * like.type.count)


@_primitive
def exponent(builder: Any, value: Any) -> Any:
    """floor(log2 x) of a positive x."""
    # Placed in the mantissa of 2^52, the exponent's bits become a double without a conversion.
    bits = _bits(builder, value)
    biased = builder.or_(builder.lshr(bits, _filled(bits, 52)), _filled(bits, 0x433 << 52))
    return builder.fsub(builder.bitcast(biased, value.type), _filled(value, 2.0**52 + 1023))


@_primitive
def normalizer(builder: Any, value: Any) -> Any:
    """2^-exponent(x): the exact factor that brings a positive x into [1, 2)."""
    bits = _bits(builder, value)
    biased = builder.and_(bits, _filled(bits, 0x7FF << 52))
    return builder.bitcast(builder.sub(_filled(bits, 0x7FE << 52), biased), value.type)


@_primitive
def power_of_two(builder: Any, value: Any) -> Any:
    """2^n for a whole n from -1022 to 1023; 0 for -1023 and infinity for 1024."""
    biased = _bits(builder, builder.fadd(value, _filled(value, 2.0**52 + 1023)))
    return builder.bitcast(builder.shl(biased, _filled(biased, 52)), value.type)


@intrinsic
def inverse_sqrt(typing_context: Any, value: Any) -> Any:
    """1 / sqrt(x) of a positive finite x, to about a unit in the last place.

    Square root and division are slow, so where AVX-512 offers a 14-bit estimate y, that is refined instead: with
    e = 1 - x y^2, the result is y (1 + e/2 + 3 e^2/8 + 5 e^3/16).
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x = values[0]
        if "+avx512vl" not in context.codegen().magic_tuple()[2].split(","):
            return builder.fdiv(_filled(x, 1.0), _llvm(builder, "sqrt", x))

        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=_FUSE), c, flags=_FUSE)

        name, every_lane = f"llvm.x86.avx512.rsqrt14.pd.{64 * value.width}", ir.IntType(8)(-1)
        kind = ir.FunctionType(x.type, [x.type, x.type, every_lane.type])
        y = builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x, x, every_lane])
        e = multiply_add(builder.fneg(builder.fmul(x, y)), y, _filled(x, 1.0))
        series = multiply_add(multiply_add(e, _filled(x, 5 / 16), _filled(x, 3 / 8)), e, _filled(x, 1 / 2))
        return multiply_add(builder.fmul(y, e), series, y)

    return (value(value), emit) if isinstance(value, LanesType) else None


@intrinsic
def pair(typing_context: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffled(builder, values[0], values[1], range(PAIR.width))

    return PAIR(LANES, LANES), emit


@intrinsic
def halves(typing_context: Any, both: Any) -> Any:
    """The inverse of `pair`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [_shuffled(builder, values[0], values[0], range(first, first + WIDTH)) for first in (0, WIDTH)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(LANES, 2)(PAIR), emit


@_primitive
def swapped(builder: Any, both: Any) -> Any:
    """A pair with its halves exchanged."""
    return _shuffled(builder, both, both, [*range(WIDTH, PAIR.width), *range(WIDTH)])


@intrinsic
def widened(typing_context: Any, values: Any, like: Any) -> Any:
    """Broadcast each item of a tuple to the type of `like`. Only a tuple of one type can be indexed in a loop."""
    kind = types.UniTuple(like, len(values))
    return kind(kind, like), lambda context, builder, signature, arguments: arguments[0]
