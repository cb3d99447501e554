"""Stages, steps and chains.

A stage is a compiled function. Bound to a frame of arrays it is a step, and steps are chained at run time through
function pointers. Compile time therefore grows with the number of stages and not with their combinations, and a whole
optimisation runs without the GIL.
"""

import ctypes
import threading
from collections.abc import Callable, Iterable
from typing import Any, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from stvol.core.simd.frames import WORD, Frame, Ints2, frame_type
from stvol.core.simd.jit import compile_stage, inline, note_compiled
from stvol.core.simd.pipelines import LIGHT_STAGE, STAGE

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
_compiling = threading.Lock()


class Step(Frame):
    """A function bound to its frame. Python calls it as `step(start, stop)`, a kernel as `run(step, start, stop)`."""

    function: int
    frame: Frame

    def __call__(self, start: int = 0, stop: int = 0) -> None:
        _SIGNATURE(self.function)(self.frame.address, start, stop)

    def keeping(self, *owners: object) -> "Step":
        """Hold references to objects that the step reaches only by address, so that they are not freed."""
        self.__dict__["_owners"] = owners
        return self


class stage:
    """Decorates `f(frame, start, stop) -> None`; calling the result with a frame gives a `Step`.

    `start` and `stop` are a range of days, which stages that do not run over time ignore.
    """

    _pipeline = STAGE

    def __init__(self, function: Callable[[Any, int, int], None]) -> None:
        note_compiled(function)
        self._function = function
        self._compiled: Any = None
        self._frame_class = next(iter(get_type_hints(function).values()))
        self.__doc__ = function.__doc__

    def __call__(self, frame: Frame) -> Step:
        if type(frame) is not self._frame_class:
            raise TypeError(f"{self._function.__name__} takes a {self._frame_class.__name__}")
        return Step(self.compile(), frame)

    def compile(self) -> int:
        """Return the address of the machine code, which is compiled or loaded from the disk cache the first time."""
        if self._compiled is None:
            signature = types.void(frame_type(self._frame_class), types.int64, types.int64)
            with _compiling:
                self._compiled = self._compiled or compile_stage(self._function, signature, self._pipeline)
        return self._compiled.address


class light_stage(stage):
    """A stage that takes little of a fit's time, as one with no loop over the days does. It is optimised less."""

    _pipeline = LIGHT_STAGE


@intrinsic
def _call(typing_context: Any, function: Any, frame: Any, start: Any, stop: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = WORD.as_pointer()
        callee = builder.inttoptr(values[0], ir.FunctionType(ir.VoidType(), [pointer, WORD, WORD]).as_pointer())
        builder.call(
            callee, [builder.inttoptr(values[1], pointer) if values[1].type == WORD else values[1], *values[2:]]
        )
        return context.get_dummy_value()

    return types.void(types.int64, frame, types.int64, types.int64), emit


@inline
def run(step: Step, start: int, stop: int) -> None:
    _call(step.function, step.frame, start, stop)


class _Chain(Frame):
    steps: Ints2  # (step, 2): the addresses of its function and its frame
    stride: int  # days that each step covers before the next one runs; 0 for all


@stage
def _run_chain(chain: _Chain, start: int, stop: int) -> None:
    while True:
        end = min(start + chain.stride, stop) if chain.stride else stop
        for i in range(chain.steps.shape[0]):
            _call(chain.steps[i, 0], chain.steps[i, 1], start, end)
        start = end
        if start >= stop:
            return


def chain(steps: Iterable[Step], *, day_by_day: bool = False) -> Step:
    """One step that runs `steps` in order: each over the whole range, or all of them on one day after another."""
    members = list(steps)
    addresses = np.array([(step.function, step.frame.address) for step in members], dtype=np.int64).reshape(-1, 2)
    return _run_chain(_Chain(addresses, int(day_by_day))).keeping(members)
