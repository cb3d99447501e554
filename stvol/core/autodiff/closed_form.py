"""A recurrence whose days are hand-written stages. Only the map from the parameters to its coefficients is traced."""

import math
from collections.abc import Callable
from typing import Protocol

from stvol.core.autodiff.recurrence import Arrays, FilterStart, Recurrence, Shapes, Trace, join
from stvol.core.autodiff.routines import Memory, Routine
from stvol.core.simd.lanes import WIDTH
from stvol.core.simd.steps import Step


class ClosedFormFilter(FilterStart, Protocol):
    coefficients: Arrays  # all that the days need of the parameters and constants

    @staticmethod
    def steps(
        memory: Memory, total: int, coefficients: Arrays, d_coefficients: Arrays, d_state: Arrays
    ) -> tuple[Step, Step, Arrays]:
        """Return the forward step, the backward step, and views of any states that they keep outside `memory`.

        The views are (day, ...), for the first lane. The arrays given are lanes, and the gradients start at zero.
        Forward fills each day's state and log density, and adds the latter to `memory.fixed[total]`. Backward adds
        up `d_coefficients`, fills any gradients for the rows, and leaves that for the first state in `d_state`.
        """


class ClosedFormRecurrence(Recurrence):
    """`equations` must give a `ClosedFormFilter`."""

    def _record_days(self, trace: Trace, columns: int, gradients: str) -> None:
        model: ClosedFormFilter = trace.model
        self._shapes = {name: values.shape for name, values in model.coefficients.items()}
        self._steps: Callable[..., tuple[Step, Step, Arrays]] = model.steps
        coefficients = trace.zero + join(model.coefficients, self._shapes)
        stored, sums, d_state = (trace.slots(len(each)) for each in (coefficients, coefficients, trace.initial))
        self._total, self._starts = trace.total.value[1], [each[0].value[1] for each in (stored, sums, d_state)]
        first = [(slot.value, value) for slot, value in zip(stored, coefficients, strict=True)]
        first += [(slot.value, trace.zero) for slot in (*sums, *d_state)]
        self.initial = Routine(trace.first_day() + first, {}, backward=False)
        self.final = trace.final([*zip(trace.initial, d_state, strict=True), *zip(coefficients, sums, strict=True)])

    def steps(self, memory: Memory) -> tuple[Step, Step, Step, Step, Arrays]:
        layouts = zip(self._starts, (self._shapes, self._shapes, self.state), strict=True)
        forward, backward, states = self._steps(memory, self._total, *(_views(memory, *each) for each in layouts))
        return self.initial.step(memory), forward, backward, self.final.step(memory), states


def _views(memory: Memory, start: int, shapes: Shapes) -> Arrays:
    views = {}
    for name, shape in shapes.items():
        stop = start + math.prod(shape)
        views[name], start = memory.fixed[start:stop].reshape(*shape, WIDTH), stop
    return views
