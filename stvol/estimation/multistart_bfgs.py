"""Compiled BFGS from many starting values. Each SIMD lane runs one start, and takes the next when it finishes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stvol.core.objective import Objective
from stvol.core.simd.batches import Rows, for_each
from stvol.core.simd.frames import Floats1, Floats2, Floats3, Frame, Ints1
from stvol.core.simd.jit import inline
from stvol.core.simd.lanes import WIDTH
from stvol.core.simd.steps import Step, light_stage, run
from stvol.estimation.quasi_newton import Scratch, ascent_direction, update_curvature
from stvol.estimation.transforms import ParameterTransform

RUNNING, CONVERGED, PRUNED, STALLED, UNDEFINED = range(5)

_LONGEST_MOVE = 1.5  # in any coordinate
_SUFFICIENT_RISE = 1e-4
_TOLERANCE = 1e-6  # on the gain in log-likelihood that the quadratic model predicts
_FLAT_GRADIENT = 0.02
_NEARLY_DONE = 0.02  # after two predicted gains this small, a start cannot make up a large deficit
_LARGE_DEFICIT = 0.5
_SAME_OPTIMUM = 1.5  # in log-likelihood, both as measured and as the quadratic model has it
_PROGRESS_INTERVAL = 40  # evaluations between two checks of a start's progress
_INTERVALS_BEHIND = 10.0  # a start that would need this many more intervals to catch up is abandoned
_STALLED_GAIN = 0.05  # at a kink the model keeps predicting a small gain that no step achieves


class OptimizeResults(NamedTuple):
    """The final point of each start, with its log-likelihood, outcome, BFGS matrix and number of evaluations."""

    points: np.ndarray
    values: np.ndarray
    outcomes: np.ndarray
    curvatures: np.ndarray
    evaluations: np.ndarray


def merit(results: OptimizeResults) -> np.ndarray:
    """Return what the optima are ranked by. One that stalled ranks below a converged one of nearly equal likelihood."""
    return results.values - 0.01 * (results.outcomes == STALLED)


class _Lanes(Frame):
    """The state of the start in each lane. Its point, value and curvature are kept with the start."""

    start: Ints1  # -1 while idle
    gradient: Floats2
    direction: Floats2
    length: Floats1  # of the step on trial, as a fraction of the direction
    predicted_gain: Floats1  # gradient * direction
    quiet: Ints1  # the number of consecutive small predicted gains
    restarted_at: Floats1  # the value when the curvature was last reset
    value_at_last_check: Floats1  # the log-likelihood at the last check of progress


class _Options(Frame):
    """Each has one element, which is set before a run."""

    start_count: Ints1
    warm_count: Ints1  # the first starts, whose own BFGS matrices are already in place
    max_evaluations: Ints1  # for each start
    prune_starts: Ints1  # whether to abandon a start that has merged with a better one, or has levelled off below it
    prune_slow_starts: Ints1  # whether also to abandon one that is far behind and improving slowly
    tolerance_factor: Floats1  # multiplies the tolerances of convergence


class _Search(Frame):
    evaluate: Step
    trial: Floats2  # (coordinate, lane), as are the next two
    trial_gradient: Floats2
    trial_value: Floats1
    rejected_below: Floats1  # see `LoglikBuffer`
    lower: Floats1
    upper: Floats1
    points: Floats2  # (start, coordinate)
    values: Floats1
    outcomes: Ints1
    curvatures: Floats3
    evaluations: Ints1
    initial: Floats2
    options: _Options
    lanes: _Lanes
    step: Floats1
    scratch: Scratch


@inline
def _reset_curvature(s: _Search, start: int) -> None:
    for i in range(s.lower.shape[0]):
        for j in range(s.lower.shape[0]):
            s.curvatures[start, i, j] = s.initial[i, j]


@inline
def _has_merged(s: _Search, start: int) -> bool:
    """Whether a better start is so close, in the metric of its BFGS matrix, that both will reach the same maximum."""
    for other in range(s.options.start_count[0]):
        if 0.0 < s.values[other] - s.values[start] < _SAME_OPTIMUM and s.outcomes[other] <= CONVERGED:
            drop = 0.0
            for i in range(s.lower.shape[0]):
                s.step[i] = s.points[start, i] - s.points[other, i]
                total = 0.5 * s.curvatures[other, i, i] * s.step[i]
                for j in range(i):
                    total += s.curvatures[other, i, j] * s.step[j]
                drop += total * s.step[i]
            if drop < _SAME_OPTIMUM:
                return True
    return False


@inline
def _aim(s: _Search, lane: int, best: float) -> int:
    """Choose the next search direction from an accepted point, or return the reason to stop."""
    state, start = s.lanes, s.lanes.start[lane]
    point, gradient, direction = s.points[start], state.gradient[lane], state.direction[lane]
    while not ascent_direction(s.curvatures[start], point, gradient, s.lower, s.upper, direction, s.scratch):
        if state.restarted_at[lane] == s.values[start]:
            return STALLED
        state.restarted_at[lane] = s.values[start]
        _reset_curvature(s, start)
    predicted_gain, longest, steepest = 0.0, _LONGEST_MOVE, 0.0
    for i in range(point.shape[0]):
        predicted_gain += gradient[i] * direction[i]
        longest = max(longest, abs(direction[i]))
        steepest = max(
            steepest, min(abs(gradient[i]), s.upper[i] - point[i] if gradient[i] > 0 else point[i] - s.lower[i])
        )
    state.predicted_gain[lane], state.length[lane] = predicted_gain, _LONGEST_MOVE / longest
    state.quiet[lane] = state.quiet[lane] + 1 if predicted_gain < _NEARLY_DONE else 0
    tolerance, flat = _TOLERANCE * s.options.tolerance_factor[0], _FLAT_GRADIENT * s.options.tolerance_factor[0]
    if predicted_gain < tolerance and (steepest < flat or predicted_gain < 1e-4 * tolerance):
        return CONVERGED
    hopeless = state.quiet[lane] >= 2 and s.values[start] < best - _LARGE_DEFICIT
    return PRUNED if s.options.prune_starts[0] and (hopeless or _has_merged(s, start)) else RUNNING


@inline
def _advance(s: _Search, lane: int, best: float) -> int:
    """Accept or shorten the step just tried in one lane."""
    state, start, size = s.lanes, s.lanes.start[lane], s.lower.shape[0]
    value, gradient, tolerance = s.trial_value[lane], state.gradient[lane], _TOLERANCE * s.options.tolerance_factor[0]
    for i in range(size):
        if value >= s.values[start] and not math.isfinite(s.trial_gradient[i, lane]):
            value = math.nan
    s.evaluations[start] += 1
    first = s.evaluations[start] == 1
    rise, hoped = value - s.values[start], state.length[lane] * state.predicted_gain[lane]
    if math.isfinite(value) and (first or rise >= _SUFFICIENT_RISE * hoped):
        for i in range(size):
            s.step[i], s.scratch.other[i] = (
                s.trial[i, lane] - s.points[start, i],
                gradient[i] - s.trial_gradient[i, lane],
            )
            s.points[start, i], gradient[i] = s.trial[i, lane], s.trial_gradient[i, lane]
        s.values[start] = value
        if not first:
            update_curvature(s.curvatures[start], s.step, s.scratch.other, s.scratch.vector)
    elif first:
        return UNDEFINED
    elif hoped > 0.01 * tolerance:
        state.length[lane] *= max(0.5 * hoped / (hoped - rise), 0.1) if math.isfinite(rise) else 0.25
        return RUNNING
    elif state.predicted_gain[lane] < tolerance:
        return CONVERGED
    elif s.values[start] < state.restarted_at[lane] + 100 * tolerance:
        return CONVERGED if state.predicted_gain[lane] < _STALLED_GAIN else STALLED
    else:
        state.restarted_at[lane] = s.values[start]
        _reset_curvature(s, start)
    return _aim(s, lane, best)


@inline
def _lags_behind(s: _Search, lane: int, best: float) -> bool:
    """Whether a start improves too slowly to catch up with the best.

    On a rough likelihood the predicted gain can stay large while the actual gain is negligible.
    """
    start = s.lanes.start[lane]
    if s.evaluations[start] % _PROGRESS_INTERVAL != 1:
        return False
    pace, s.lanes.value_at_last_check[lane] = s.values[start] - s.lanes.value_at_last_check[lane], s.values[start]
    return s.evaluations[start] > 1 and best - s.values[start] > _SAME_OPTIMUM + _INTERVALS_BEHIND * pace


@light_stage
def _maximize(s: _Search, first_day: int, days: int) -> None:
    state, waiting, best = s.lanes, 0, -math.inf
    for lane in range(WIDTH):
        state.start[lane] = -1
    for start in range(s.options.start_count[0]):
        s.values[start], s.outcomes[start] = -math.inf, RUNNING
    while True:
        busy = False
        for lane in range(WIDTH):
            if state.start[lane] < 0 and waiting < s.options.start_count[0]:
                state.start[lane], state.length[lane], state.quiet[lane] = waiting, 0.0, 0
                state.restarted_at[lane], s.evaluations[waiting] = -math.inf, 0
                if waiting >= s.options.warm_count[0]:
                    _reset_curvature(s, waiting)
                waiting += 1
            start = state.start[lane]
            busy |= start >= 0
            s.rejected_below[lane] = -math.inf if start < 0 else s.values[start]
            for i in range(s.lower.shape[0]):
                x = math.nan if start < 0 else s.points[start, i]
                if state.length[lane] > 0.0:
                    x += state.length[lane] * state.direction[lane, i]
                s.trial[i, lane] = s.lower[i] if x < s.lower[i] + 1e-12 else s.upper[i] if x > s.upper[i] - 1e-12 else x
        if not busy:
            return
        run(s.evaluate, first_day, days)
        for lane in range(WIDTH):
            start = state.start[lane]
            if start >= 0:
                outcome = _advance(s, lane, best)
                if outcome == RUNNING and s.evaluations[start] >= s.options.max_evaluations[0]:
                    outcome = STALLED
                if outcome == RUNNING and s.options.prune_slow_starts[0] and _lags_behind(s, lane, best):
                    outcome = PRUNED
                if outcome == CONVERGED:
                    best = max(best, s.values[start])
                if outcome != RUNNING:
                    s.outcomes[start], state.start[lane] = outcome, -1


class MultistartBFGS:
    """The optimiser for one objective. Its buffers serve any number of samples, one after another."""

    def __init__(self, objective: Objective, coordinates: ParameterTransform | None = None) -> None:
        self._loglik = objective.loglik
        # Other coordinates may add a prior to the log-likelihood, which alone then does not decide on a step.
        self._rejected_below = np.empty(WIDTH) if coordinates else objective.loglik.rejected_below[0]
        self.coordinates = coordinates or ParameterTransform(objective)
        self.tolerance_factor = np.ones(1)  # see `LikelihoodProblem.tolerance_factor`
        self._frame = self._allocate(WIDTH)

    def maximize(
        self,
        starts: np.ndarray,
        days: int,
        curvature: np.ndarray,
        prune_starts: bool = True,
        prune_slow_starts: bool = False,
        own_curvatures: Sequence[np.ndarray] = (),
    ) -> OptimizeResults:
        """Run BFGS from each of `starts`. The two `prune` options abandon starts that cannot win; see `_Options`."""
        s = self._prepared(len(starts), prune_starts, prune_slow_starts, len(own_curvatures))
        s.points[: len(starts)], s.initial[:] = starts, curvature
        for n, own in enumerate(own_curvatures):
            s.curvatures[n] = own
        self._step(0, days)
        return OptimizeResults(*(array.copy() for array in self._ends(len(starts))))

    def maximize_each(self, samples: Rows, starts: np.ndarray, days: int, curvature: np.ndarray) -> OptimizeResults:
        """Do the same for several samples. `starts` and every result have one more axis in front, for the sample."""
        count = starts.shape[1]
        s = self._prepared(count, True, False, 0)
        s.initial[:] = curvature
        results = OptimizeResults(*(np.empty((len(starts), *x.shape), x.dtype) for x in self._ends(count)))
        for_each(
            self._step,
            0,
            days,
            [*samples, (s.points[:count], starts)],
            list(zip(self._ends(count), results, strict=True)),
        )
        return results

    def _prepared(self, count: int, prune_starts: bool, prune_slow_starts: bool, warm_count: int) -> _Search:
        if count > len(self._frame.points):
            self._frame = self._allocate(count)
        options = self._frame.options
        options.start_count[0], options.warm_count[0] = count, warm_count
        options.prune_starts[0], options.prune_slow_starts[0] = prune_starts, prune_slow_starts
        options.max_evaluations[0] = 300 + 30 * len(self._frame.lower)
        return self._frame

    def _ends(self, count: int) -> list[np.ndarray]:
        s = self._frame
        return [array[:count] for array in (s.points, s.values, s.outcomes, s.curvatures, s.evaluations)]

    def _allocate(self, count: int) -> _Search:
        transform = self.coordinates
        size = len(transform.lower)

        def integers(length: int) -> np.ndarray:
            return np.zeros(length, dtype=np.int64)

        vectors, numbers = np.zeros((2, WIDTH, size)), np.zeros((4, WIDTH))
        frame = _Search(
            evaluate=transform.evaluate,
            trial=transform.point,
            trial_gradient=transform.point_gradient,
            trial_value=self._loglik.total[0],
            rejected_below=self._rejected_below,
            lower=transform.lower,
            upper=transform.upper,
            points=np.zeros((count, size)),
            values=np.zeros(count),
            outcomes=integers(count),
            curvatures=np.zeros((count, size, size)),
            evaluations=integers(count),
            initial=np.zeros((size, size)),
            options=_Options(integers(1), integers(1), integers(1), integers(1), integers(1), self.tolerance_factor),
            lanes=_Lanes(
                integers(WIDTH), vectors[0], vectors[1], numbers[0], numbers[1], integers(WIDTH), *numbers[2:]
            ),
            step=np.zeros(size),
            scratch=Scratch(np.zeros((size, size)), np.zeros(size), np.zeros(size), integers(size)),
        )
        self._step = _maximize(frame)
        return frame
