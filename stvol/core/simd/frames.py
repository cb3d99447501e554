"""`Frame`: the arrays and numbers that a compiled stage works on, handed over as one pointer.

In Python a frame is a dataclass of NumPy arrays. In a kernel its arrays are bare views: C-contiguous, indexed by
non-negative integers alone, with `.shape`, and free of reference counts and bounds checks. An array of lanes has
one more axis in Python, the last, of length WIDTH.
"""

import math
import operator
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, TypeAlias, dataclass_transform, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from stvol.core.simd.lanes import LANES, PAIR, VECTOR, WIDTH

WORD = ir.IntType(64)


class ViewType(types.Type):
    def __init__(self, item: types.Type, ndim: int) -> None:
        self.item, self.ndim = item, ndim
        super().__init__(f"View({item}, {ndim})")


class FrameType(types.Type):
    """A pointer to words; `members` gives each member's first word and its type."""

    def __init__(self, name: str, members: dict[str, tuple[int, types.Type]]) -> None:
        self.members = members
        super().__init__(f"{name}({', '.join(f'{member}: {kind}' for member, (_, kind) in members.items())})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.name.partition("(")[0], ()


Lanes1: TypeAlias = Annotated[Any, ViewType(LANES, 1)]
Lanes2: TypeAlias = Annotated[Any, ViewType(LANES, 2)]
Lanes3: TypeAlias = Annotated[Any, ViewType(LANES, 3)]
Lanes4: TypeAlias = Annotated[Any, ViewType(LANES, 4)]
Floats1: TypeAlias = Annotated[Any, ViewType(types.float64, 1)]
Floats2: TypeAlias = Annotated[Any, ViewType(types.float64, 2)]
Floats3: TypeAlias = Annotated[Any, ViewType(types.float64, 3)]
Ints1: TypeAlias = Annotated[Any, ViewType(types.int64, 1)]
Ints2: TypeAlias = Annotated[Any, ViewType(types.int64, 2)]


def lanes(*shape: int, fill: float = 0.0) -> np.ndarray:
    """A new array of lanes, aligned so that no vector straddles a cache line."""
    size = math.prod(shape) * WIDTH
    memory = np.full(size + 8, fill) if fill else np.zeros(size + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + size].reshape(*shape, WIDTH)


@dataclass_transform(frozen_default=True)
class Frame:
    """Subclass it with members annotated as arrays (`Lanes2`, `Floats1`, ...), `int`, `float` or another frame.

    Members are fixed once the frame is built; the contents of its arrays are not.
    """

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, repr=False)(cls)

    def __post_init__(self) -> None:
        words: list[int] = []
        for name, (_, kind) in frame_type(type(self)).members.items():  # type: ignore[arg-type]
            words += _encode(name, getattr(self, name), kind)
        self.__dict__["_words"] = packed = np.array(words, dtype=np.int64)
        self.__dict__["_address"] = packed.ctypes.data

    @property
    def address(self) -> int:
        return self.__dict__["_address"]


@cache
def frame_type(cls: type) -> FrameType:
    members, offset = {}, 0
    for name, hint in get_type_hints(cls, include_extras=True).items():
        if hint in (int, float):
            kind = types.int64 if hint is int else types.float64
        else:
            kind = frame_type(hint) if isinstance(hint, type) else hint.__metadata__[0]
        members[name] = offset, kind
        offset += 1 + getattr(kind, "ndim", 0)
    return FrameType(cls.__name__, members)


def _encode(name: str, value: Any, kind: types.Type) -> list[int]:
    if isinstance(kind, FrameType):
        return [value.address]
    if not isinstance(kind, ViewType):
        return [int(value) if kind == types.int64 else int(np.float64(value).view(np.int64))]
    dtype = np.int64 if kind.item == types.int64 else np.float64
    trailing = (WIDTH,) if kind.item == LANES else ()
    if (
        value.dtype != dtype
        or value.ndim < kind.ndim
        or value.shape[kind.ndim :] != trailing
        or not value.flags.c_contiguous
    ):
        raise TypeError(f"{name} must be a contiguous {kind}, not {value.dtype} of shape {value.shape}")
    return [value.ctypes.data, *value.shape[: kind.ndim]]


register_model(FrameType)(lambda manager, kind: models.PrimitiveModel(manager, kind, WORD.as_pointer()))


@register_model(ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: ViewType) -> None:
        members = [("data", types.CPointer(kind.item)), ("shape", types.UniTuple(types.int64, kind.ndim))]
        super().__init__(manager, kind, members)


def _view(context: Any, builder: Any, kind: ViewType, data: Any, shape: list[Any]) -> Any:
    view = context.make_helper(builder, kind)
    view.data, view.shape = data, cgutils.pack_array(builder, shape)
    return view._getvalue()


@infer_getattr
class _FrameMembers(AttributeTemplate):
    key = FrameType

    def generic_resolve(self, frame: FrameType, name: str) -> types.Type | None:
        return frame.members[name][1] if name in frame.members else None


@infer_getattr
class _ViewMembers(AttributeTemplate):
    key = ViewType

    def resolve_shape(self, view: ViewType) -> types.Type:
        return types.UniTuple(types.int64, view.ndim)


@lower_getattr_generic(ViewType)
def _load_shape(context: Any, builder: Any, kind: ViewType, value: Any, name: str) -> Any:
    return context.make_helper(builder, kind, value).shape


@lower_getattr_generic(FrameType)
def _load_member(context: Any, builder: Any, frame: FrameType, words: Any, name: str) -> Any:
    offset, kind = frame.members[name]

    def load(position: int, as_type: Any) -> Any:
        word = builder.load(builder.bitcast(builder.gep(words, [WORD(offset + position)]), as_type.as_pointer()))
        word.set_metadata("invariant.load", builder.module.add_metadata([]))  # lets LLVM lift it out of loops
        return word

    if not isinstance(kind, ViewType):
        return load(0, context.get_value_type(kind))
    data = load(0, context.get_value_type(kind.item).as_pointer())
    return _view(context, builder, kind, data, [load(1 + axis, WORD) for axis in range(kind.ndim)])


def _indexed(view: types.Type, index: types.Type) -> types.Type | None:
    """The type of view[index]: an item, or a view of the remaining axes."""
    parts = list(index) if isinstance(index, types.BaseTuple) else [index]
    if not isinstance(view, ViewType) or len(parts) > view.ndim or not all(isinstance(p, types.Integer) for p in parts):
        return None
    return view.item if len(parts) == view.ndim else ViewType(view.item, view.ndim - len(parts))


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, list[Any]]:
    """The address of view[index], and the lengths of the axes that the index leaves."""
    view, index = context.make_helper(builder, signature.args[0], values[0]), signature.args[1]
    if isinstance(index, types.BaseTuple):
        parts = list(zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True))
    else:
        parts = [(values[1], index)]
    shape, offset = cgutils.unpack_tuple(builder, view.shape), WORD(0)
    for axis, length in enumerate(shape):
        offset = builder.mul(offset, length)
        if axis < len(parts):
            offset = builder.add(offset, context.cast(builder, *parts[axis], types.int64))
    return builder.gep(view.data, [offset]), shape[len(parts) :]


type_callable(operator.getitem)(lambda context: lambda view, index: _indexed(view, index))
type_callable(operator.setitem)(
    lambda context: (
        lambda view, index, value: (
            types.none if isinstance(view, ViewType) and _indexed(view, index) == view.item else None
        )
    )
)


@lower_builtin(operator.getitem, ViewType, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer, rest = _locate(context, builder, signature, values)
    return _view(context, builder, signature.return_type, pointer, rest) if rest else builder.load(pointer, align=8)


@lower_builtin(operator.setitem, ViewType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    item = context.cast(builder, values[2], signature.args[2], signature.args[0].item)
    builder.store(item, _locate(context, builder, signature, values)[0], align=8)
    return context.get_dummy_value()


@intrinsic(prefer_literal=True)
def registers(typing_context: Any, count: Any) -> Any:
    """`count` (a constant) lanes of zeros on the stack. Where loops over them unroll, they stay in registers."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block = ir.ArrayType(VECTOR, count.literal_value)
        memory = cgutils.alloca_once_value(builder, block(None))
        data = builder.bitcast(memory, VECTOR.as_pointer())
        return _view(context, builder, signature.return_type, data, [WORD(count.literal_value)])

    return ViewType(LANES, 1)(count), emit


@intrinsic
def in_pairs(typing_context: Any, row: Any) -> Any:
    """View a row of lanes as pairs: item n holds the items 2n and 2n + 1."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = context.make_helper(builder, row, values[0])
        length = builder.lshr(builder.extract_value(view.shape, 0), WORD(1))
        return _view(
            context, builder, signature.return_type, builder.bitcast(view.data, PAIR.vector.as_pointer()), [length]
        )

    return (ViewType(PAIR, 1)(row), emit) if row == ViewType(LANES, 1) else None


def _view_at(item: types.Type) -> Any:
    def view_at(typing_context: Any, address: Any) -> Any:
        """View the memory at an address as a row of items. Its `shape` means nothing."""

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            data = builder.inttoptr(values[0], context.get_value_type(item).as_pointer())
            return _view(context, builder, signature.return_type, data, [WORD(0)])

        return ViewType(item, 1)(types.int64), emit

    return intrinsic(view_at)


floats_at, lanes_at = _view_at(types.float64), _view_at(LANES)
