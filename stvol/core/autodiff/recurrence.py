"""Repeats one day of a filter over a sample: forward for the states and likelihood, and backward for the gradient."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import count, islice
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from stvol.core.autodiff.routines import DAILY, FIXED, ROW, Memory, Routine
from stvol.core.autodiff.symbols import Graph, Place, Symbol, ancestors, backpropagate
from stvol.core.objective import LoglikBuffer, Objective
from stvol.core.parameters import ParameterTable
from stvol.core.simd.frames import Floats2, Frame, Lanes1, lanes
from stvol.core.simd.lanes import WIDTH, splat, where
from stvol.core.simd.steps import Step, run, stage

Arrays: TypeAlias = dict[str, np.ndarray]  # of floats, or of symbols
Shapes: TypeAlias = Mapping[str, tuple[int, ...]]

_BLOCK_CELLS = 1 << 19
_SCORE_STEP, _SMALL_PARAMETER = 1e-7, 1e-2  # a difference step is this share of a parameter, or of a small one


class FilterStart(Protocol):
    initial: Arrays  # the state before the first day
    penalty: Any  # added to the log-likelihood during estimation; NaN where the parameters are not allowed


class Filter(FilterStart, Protocol):
    def day(self, state: Arrays, row: np.ndarray) -> tuple[Arrays, Any]:
        """The next state, and the log density of the row."""


class FilterOutput(NamedTuple):
    """The filter's state before each of some consecutive days, and their log densities.

    The day after the sample has a state but no log density.
    """

    states: Arrays
    loglik: np.ndarray


class Trace:
    """The symbols of a filter before its first day, and the places in the fixed memory that they take.

    That memory starts with theta and the constants, then their gradients, then the log-likelihood.
    """

    def __init__(self, equations: Callable[[np.ndarray, Arrays], FilterStart], size: int, constants: Shapes) -> None:
        self.graph, self.fixed = Graph(), count()
        self.zero, self.one = self.graph.constant(0.0), self.graph.constant(1.0)
        self.given = self.inputs(FIXED, self.fixed, size + _length(constants), daily=False)
        self.d_given, (self.total,) = self.slots(len(self.given)), self.slots(1)
        self.model: Any = equations(self.given[:size], split(self.given[size:], constants))
        self.state = {name: values.shape for name, values in self.model.initial.items()}
        self.initial, self.penalty = self.zero + join(self.model.initial, self.state), self.zero + self.model.penalty

    def inputs(self, bank: int, indices: Iterable[int], length: int, daily: bool = True) -> np.ndarray:
        return np.array([self.graph.input((bank, i), daily) for i in islice(indices, length)], dtype=object)

    def slots(self, length: int) -> np.ndarray:
        """Take the next places in the fixed memory, for values that change as the days are run."""
        return self.inputs(FIXED, self.fixed, length)

    def first_day(self) -> list[tuple[Place, Symbol]]:
        return [((DAILY, i), value) for i, value in enumerate(self.initial)] + [(self.total.value, self.penalty)]

    def final(self, seeds: list[tuple[Symbol, Symbol]]) -> Routine:
        """Return the routine that carries the gradients in `seeds` back to theta and the constants."""
        whole = backpropagate([(self.penalty, self.one), *seeds], lambda node: False)
        pairs = zip(self.d_given, self.given, strict=True)
        return Routine([(slot.value, whole.get(node, self.zero)) for slot, node in pairs], {}, backward=True)


class Recurrence:
    """The traced form of `equations(theta, constants) -> Filter`, for data rows of `columns` numbers.

    `gradients` says what to differentiate by: "none", the "parameters" and constants, or the "rows" as well.
    """

    def __init__(
        self,
        equations: Callable[[np.ndarray, Arrays], FilterStart],
        size: int,
        constants: Shapes,
        columns: int,
        gradients: str,
    ) -> None:
        trace, self.size, self.constants = Trace(equations, size, constants), size, constants
        self.given_count, self.state, self.state_count = len(trace.given), trace.state, len(trace.initial)
        # Each day's memory holds its state, its log density, and the gradient with respect to its row of data.
        self.width = self.state_count + 1 + columns * (gradients == "rows")
        self._record_days(trace, columns, gradients)
        self.fixed_count = next(trace.fixed)

    def _record_days(self, trace: Trace, columns: int, gradients: str) -> None:
        length, zero, total = self.state_count, trace.zero, trace.total
        state, row = trace.inputs(DAILY, count(), length), trace.inputs(ROW, count(), columns)
        after, loglik = trace.model.day(split(state, self.state), row)
        moved = zero + join(after, self.state)
        forward = [((DAILY, self.width + i), value) for i, value in enumerate(moved)]
        forward += [((DAILY, length), loglik), (total.value, total + loglik)]
        first = trace.first_day()

        backward: list[tuple[Place, Symbol]] = []
        if gradients != "none":
            d_state = trace.slots(length)
            daily = backpropagate([(loglik, trace.one), *zip(moved, d_state, strict=True)], _steady)
            steady = _hoisted(daily)
            sums = trace.slots(len(steady))
            backward += [(slot.value, daily.get(node, zero)) for slot, node in zip(d_state, state, strict=True)]
            backward += [(slot.value, slot + daily[node]) for slot, node in zip(sums, steady, strict=True)]
            backward += [((DAILY, length + 1 + i), daily[row[i]]) for i in range(self.width - length - 1)]
            first += [(slot.value, zero) for slot in (*d_state, *sums)]
            self.final = trace.final([*zip(trace.initial, d_state, strict=True), *zip(steady, sums, strict=True)])

        hoisted = _hoisted(ancestors([value for _, value in forward + backward], _steady))
        stored = {node: (FIXED, next(trace.fixed)) for node in hoisted}
        self.initial = Routine(first + [(place, node) for node, place in stored.items()], {}, backward=False)
        self.forward = Routine(forward, stored, backward=False)
        if backward:
            self.backward = Routine(backward, stored, backward=True)

    def steps(self, m: Memory) -> tuple[Step, Step, Step, Step, Arrays]:
        """Return the likelihood's initial, forward, backward and final step, and any states kept outside `m`."""
        return self.initial.step(m), self.forward.step(m, True), self.backward.step(m, True), self.final.step(m), {}

    def memory(self, rows: np.ndarray) -> Memory:
        buffers = lanes(self.fixed_count), lanes(rows.shape[1] + 1, self.width)
        return Memory(*buffers, np.ascontiguousarray(rows), np.zeros(1, dtype=np.int64))

    def run_filter(self, theta: np.ndarray, constants: Arrays, rows: np.ndarray) -> Iterator[FilterOutput]:
        """Run the filter at one parameter vector, in blocks of bounded size. This needs no compilation."""
        block = max(min(_BLOCK_CELLS // self.width, len(rows)), 1)
        m = self.memory(np.zeros((1, block, rows.shape[1])))
        m.fixed[: self.given_count] = np.concatenate([theta, join(constants, self.constants)])[:, None]
        self.initial.step(m)(0, 1)
        forward, length = self.forward.step(m), self.state_count
        for first in range(0, len(rows), block):
            days = min(block, len(rows) - first)
            m.rows[0, :days] = rows[first : first + days]
            forward(0, days)
            kept = m.daily[: days + (first + days == len(rows)), :, 0].copy()
            yield FilterOutput(split(kept[:, :length], self.state), kept[:days, length])
            m.daily[0] = m.daily[days]


def run_filter_directly(model: Filter, rows: np.ndarray) -> Iterator[FilterOutput]:
    """Do the same as `Recurrence.run_filter` in plain NumPy, which is faster when each day's matrices are large."""
    state = model.initial
    for row in rows:
        after, loglik = model.day(state, row)
        yield FilterOutput({name: values[None] for name, values in state.items()}, np.array([loglik]))
        state = after
    yield FilterOutput({name: values[None] for name, values in state.items()}, np.empty(0))


def join(arrays: Mapping[str, np.ndarray], shapes: Shapes) -> np.ndarray:
    return np.concatenate([np.empty(0), *(np.broadcast_to(arrays[name], shapes[name]).ravel() for name in shapes)])


def split(values: np.ndarray, shapes: Shapes) -> Arrays:
    """The inverse of `join`, along the last axis."""
    parts = np.split(values, np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int), axis=-1)
    return {name: part.reshape(values.shape[:-1] + shapes[name]) for name, part in zip(shapes, parts, strict=False)}


def _length(shapes: Shapes) -> int:
    return sum(math.prod(shape) for shape in shapes.values())


def _steady(node: Symbol) -> bool:
    return not node.daily


def _hoisted(nodes: Iterable[Symbol]) -> list[Symbol]:
    return [node for node in nodes if not node.daily and node.op != "constant"]


class _Groups(Frame):
    memory: Memory
    initial: Step
    forward: Step
    backward: Step
    final: Step
    loglik_index: int
    theta: Lanes1
    d_theta: Lanes1
    constants: Floats2  # (group, constant)
    loglik: LoglikBuffer


@stage
def _average_groups(f: _Groups, start: int, stop: int) -> None:
    m, size, groups = f.memory, f.theta.shape[0], f.constants.shape[0]
    given, total = size + f.constants.shape[1], splat(0.0)
    for group in range(groups):
        m.group[0] = group
        for i in range(given):
            m.fixed[i] = f.theta[i] if i < size else splat(f.constants[group, i - size])
        run(f.initial, 0, 1)
        run(f.forward, start, stop)
        total += m.fixed[2 * given]
        if groups == 1:  # a backward step may skip a lane whose total is NaN
            m.fixed[2 * given] = where(total < f.loglik.rejected_below[0], math.nan, total)
        run(f.backward, start, stop)
        run(f.final, 0, 1)
        for i in range(size):
            f.d_theta[i] += m.fixed[given + i] / groups
        for t in range(start, stop if f.loglik.wants_daily[0] else start):
            f.loglik.daily[t] = m.daily[t, f.loglik_index] / groups + (f.loglik.daily[t] if group else splat(0.0))
    f.loglik.total[0] = total / groups


class FilterLikelihood:
    """The log-likelihood of a recurrence, averaged over groups of data (group, day, column).

    Each group has its own constants. Several groups make a composite likelihood.
    """

    def __init__(
        self, recurrence: Recurrence, table: ParameterTable, constants: list[Arrays], rows: np.ndarray
    ) -> None:
        r, self._days = recurrence, rows.shape[1]
        self._recurrence, self.objective, m = r, Objective(table, self._days), r.memory(rows)
        theta, d_theta = self.objective.block(np.arange(table.size))
        flat = np.array([join(each, r.constants) for each in constants])
        initial, forward, backward, final, self._other_states = r.steps(m)
        steps = initial, forward, backward, final
        self._frame = _Groups(m, *steps, r.state_count, theta, d_theta, flat, self.objective.loglik)
        self.objective.assemble([_average_groups(self._frame)])

    def days(self, theta: np.ndarray) -> Iterator[FilterOutput]:
        """The filter on each group in turn. Its arrays are views that the next group overwrites."""
        f, r, m = self._frame, self._recurrence, self._frame.memory
        m.fixed[: r.size] = theta[:, None]
        for _ in self._each_group((f.initial, 1), (f.forward, self._days)):
            states = split(m.daily[:-1, : r.state_count, 0], r.state) | self._other_states
            yield FilterOutput(states, m.daily[:-1, r.state_count, 0])

    def daily_scores(self, theta: np.ndarray) -> np.ndarray:
        """Return the scores (parameter, day) roughly, by forward differences, which need no backward step."""
        f, r, m = self._frame, self._recurrence, self._frame.memory
        steps = _SCORE_STEP * np.maximum(np.abs(theta), _SMALL_PARAMETER)
        thetas = np.vstack([theta, theta + np.diag(steps)])
        daily = np.zeros((len(thetas), self._days))
        for first in range(0, len(thetas), WIDTH):
            batch = thetas[first : first + WIDTH]
            m.fixed[: r.size, : len(batch)] = batch.T
            for _ in self._each_group((f.initial, 1), (f.forward, self._days)):
                daily[first : first + WIDTH] += m.daily[:-1, r.state_count, : len(batch)].T
        return (daily[1:] - daily[0]) / steps[:, None] / len(f.constants)

    def data_gradients(self, thetas: np.ndarray) -> Iterator[tuple[Arrays, np.ndarray]]:
        """Yield, for each vector, the gradients for the constants (group, ...) and the rows (group, day, column)."""
        f, r, m = self._frame, self._recurrence, self._frame.memory
        by_constants = np.empty((*f.constants.shape, WIDTH))
        by_rows = np.empty((len(f.constants), self._days, r.width - r.state_count - 1, WIDTH))
        steps = (f.initial, 1), (f.forward, self._days), (f.backward, self._days), (f.final, 1)
        for first in range(0, len(thetas), WIDTH):
            batch = thetas[first : first + WIDTH]
            m.fixed[: r.size, : len(batch)] = batch.T
            for group in self._each_group(*steps):
                by_constants[group] = m.fixed[r.given_count + r.size : 2 * r.given_count]
                by_rows[group] = m.daily[:-1, r.state_count + 1 :]
            for lane in range(len(batch)):
                yield split(by_constants[..., lane] / len(by_rows), r.constants), by_rows[..., lane] / len(by_rows)

    def _each_group(self, *steps: tuple[Step, int]) -> Iterator[int]:
        r, m = self._recurrence, self._frame.memory
        for group, constants in enumerate(self._frame.constants):
            m.group[0], m.fixed[r.size : r.given_count] = group, constants[:, None]
            for step, stop in steps:
                step(0, stop)
            yield group
