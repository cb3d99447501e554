"""Multi-start BFGS in compiled code. Four starts climb in lock-step; a lane that finishes takes the next start."""

import math
from typing import NamedTuple

import numpy as np

from stvol.core.native.frames import Floats1, Floats2, Floats3, Frame, Ints1
from stvol.core.native.jit import inline
from stvol.core.native.lanes import WIDTH
from stvol.core.native.steps import Step, run, stage
from stvol.core.objective import Objective
from stvol.estimation.coordinates import Coordinates
from stvol.estimation.quasi_newton import Scratch, ascent_direction, update_curvature

CLIMBING, CONVERGED, OUTDONE, STALLED, UNDEFINED = range(5)

_LONGEST_MOVE = 1.5  # in any coordinate
_SUFFICIENT_RISE = 1e-4
_TOLERANCE = 1e-6  # on the rise in log-likelihood that the quadratic model still promises
_FLAT_SLOPE = 0.02
_NEARLY_DONE = 0.02  # a promise this small, twice running, means that a start cannot make up a large deficit
_LARGE_DEFICIT = 0.5
_SAME_HILL = 1.5  # in log-likelihood, both as measured and as the quadratic model has it
_LAP = 40  # evaluations between two looks at a start's pace
_LAPS_BEHIND = 10.0  # a start that would need this many more, at its pace, is given up
_STALLED_PROMISE = 0.05  # at a kink the model keeps promising a little that no step delivers


class Climbs(NamedTuple):
    """Where each start ended."""

    points: np.ndarray
    values: np.ndarray
    outcomes: np.ndarray
    curvatures: np.ndarray
    evaluations: np.ndarray


class _Lanes(Frame):
    """The state of the start in each lane. Its point, value and curvature are kept with the start."""

    start: Ints1  # -1 while idle
    slope: Floats2
    direction: Floats2
    length: Floats1  # of the step on trial, as a fraction of the direction
    promise: Floats1  # slope * direction
    quiet: Ints1  # consecutive small promises
    restarted_at: Floats1  # the value when the curvature was last reset
    lap_began_at: Floats1  # the value then


class _Search(Frame):
    evaluate: Step
    trial: Floats2  # (coordinate, lane), as are the next two
    trial_slope: Floats2
    trial_value: Floats1
    lower: Floats1
    upper: Floats1
    points: Floats2  # (start, coordinate)
    values: Floats1
    outcomes: Ints1
    curvatures: Floats3
    evaluations: Ints1
    initial: Floats2
    rules: Floats1  # the number of starts, the most evaluations for each, whether to drop any, and whether laggards too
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
    """Whether a higher start is so near, by its own curvature, that both are on one hill."""
    for other in range(int(s.rules[0])):
        if 0.0 < s.values[other] - s.values[start] < _SAME_HILL and s.outcomes[other] <= CONVERGED:
            drop = 0.0
            for i in range(s.lower.shape[0]):
                s.step[i] = s.points[start, i] - s.points[other, i]
                total = 0.5 * s.curvatures[other, i, i] * s.step[i]
                for j in range(i):
                    total += s.curvatures[other, i, j] * s.step[j]
                drop += total * s.step[i]
            if drop < _SAME_HILL:
                return True
    return False


@inline
def _aim(s: _Search, lane: int, best: float) -> int:
    """Choose the next direction from an accepted point, or the reason to stop."""
    state, start = s.lanes, s.lanes.start[lane]
    point, slope, direction = s.points[start], state.slope[lane], state.direction[lane]
    while not ascent_direction(s.curvatures[start], point, slope, s.lower, s.upper, direction, s.scratch):
        if state.restarted_at[lane] == s.values[start]:
            return STALLED
        state.restarted_at[lane] = s.values[start]
        _reset_curvature(s, start)
    promise, longest, steepest = 0.0, _LONGEST_MOVE, 0.0
    for i in range(point.shape[0]):
        promise += slope[i] * direction[i]
        longest = max(longest, abs(direction[i]))
        steepest = max(steepest, min(abs(slope[i]), s.upper[i] - point[i] if slope[i] > 0 else point[i] - s.lower[i]))
    state.promise[lane], state.length[lane] = promise, _LONGEST_MOVE / longest
    state.quiet[lane] = state.quiet[lane] + 1 if promise < _NEARLY_DONE else 0
    if promise < _TOLERANCE and (steepest < _FLAT_SLOPE or promise < 1e-4 * _TOLERANCE):
        return CONVERGED
    hopeless = state.quiet[lane] >= 2 and s.values[start] < best - _LARGE_DEFICIT
    return OUTDONE if s.rules[2] and (hopeless or _has_merged(s, start)) else CLIMBING


@inline
def _advance(s: _Search, lane: int, best: float) -> int:
    """Accept or shorten the step just tried in one lane."""
    state, start, size = s.lanes, s.lanes.start[lane], s.lower.shape[0]
    value, slope = s.trial_value[lane], state.slope[lane]
    for i in range(size):
        if not math.isfinite(s.trial_slope[i, lane]):
            value = math.nan
    s.evaluations[start] += 1
    first = s.evaluations[start] == 1
    rise, hoped = value - s.values[start], state.length[lane] * state.promise[lane]
    if math.isfinite(value) and (first or rise >= _SUFFICIENT_RISE * hoped):
        for i in range(size):
            s.step[i], s.scratch.other[i] = s.trial[i, lane] - s.points[start, i], slope[i] - s.trial_slope[i, lane]
            s.points[start, i], slope[i] = s.trial[i, lane], s.trial_slope[i, lane]
        s.values[start] = value
        if not first:
            update_curvature(s.curvatures[start], s.step, s.scratch.other, s.scratch.vector)
    elif first:
        return UNDEFINED
    elif hoped > 0.01 * _TOLERANCE:
        state.length[lane] *= max(0.5 * hoped / (hoped - rise), 0.1) if math.isfinite(rise) else 0.25
        return CLIMBING
    elif state.promise[lane] < _TOLERANCE:
        return CONVERGED
    elif s.values[start] < state.restarted_at[lane] + 100 * _TOLERANCE:
        return CONVERGED if state.promise[lane] < _STALLED_PROMISE else STALLED
    else:
        state.restarted_at[lane] = s.values[start]
        _reset_curvature(s, start)
    return _aim(s, lane, best)


@inline
def _lags_behind(s: _Search, lane: int, best: float) -> bool:
    """Where the likelihood is rugged, a start's promise stays large while it gains next to nothing."""
    start = s.lanes.start[lane]
    if s.evaluations[start] % _LAP != 1:
        return False
    pace, s.lanes.lap_began_at[lane] = s.values[start] - s.lanes.lap_began_at[lane], s.values[start]
    return s.evaluations[start] > 1 and best - s.values[start] > _SAME_HILL + _LAPS_BEHIND * pace


@stage
def _climb(s: _Search, first_day: int, days: int) -> None:
    state, waiting, best = s.lanes, 0, -math.inf
    for lane in range(WIDTH):
        state.start[lane] = -1
    while True:
        busy = False
        for lane in range(WIDTH):
            if state.start[lane] < 0 and waiting < s.rules[0]:
                state.start[lane], state.length[lane], state.quiet[lane] = waiting, 0.0, 0
                state.restarted_at[lane], s.values[waiting], s.evaluations[waiting] = -math.inf, -math.inf, 0
                _reset_curvature(s, waiting)
                waiting += 1
            start = state.start[lane]
            busy |= start >= 0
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
                if outcome == CLIMBING and s.evaluations[start] >= s.rules[1]:
                    outcome = STALLED
                if outcome == CLIMBING and s.rules[3] and _lags_behind(s, lane, best):
                    outcome = OUTDONE
                if outcome == CONVERGED:
                    best = max(best, s.values[start])
                if outcome != CLIMBING:
                    s.outcomes[start], state.start[lane] = outcome, -1


class Search:
    """The search over one objective. Its buffers serve any number of samples, one after another."""

    def __init__(self, objective: Objective) -> None:
        self._score = objective.score
        self.coordinates = Coordinates(objective)
        self._frame = self._allocate(WIDTH)

    def climb(
        self, starts: np.ndarray, days: int, curvature: np.ndarray, dropping: bool = True, rugged: bool = False
    ) -> Climbs:
        """Climb from each of `starts`. With `dropping`, those that have merged or cannot win end early."""
        count, size = starts.shape
        if count > len(self._frame.points):
            self._frame = self._allocate(count)
        s = self._frame
        s.points[:count], s.initial[:], s.rules[:] = starts, curvature, (count, 300 + 30 * size, dropping, rugged)
        s.values[:], s.outcomes[:] = -np.inf, CLIMBING
        self._step(0, days)
        ends = s.points, s.values, s.outcomes, s.curvatures, s.evaluations
        return Climbs(*(array[:count].copy() for array in ends))

    def _allocate(self, count: int) -> _Search:
        box = self.coordinates
        size = len(box.lower)

        def integers(length: int) -> np.ndarray:
            return np.zeros(length, dtype=np.int64)

        vectors, numbers = np.zeros((2, WIDTH, size)), np.zeros((4, WIDTH))
        frame = _Search(
            evaluate=box.evaluate,
            trial=box.point,
            trial_slope=box.slope,
            trial_value=self._score.total[0],
            lower=box.lower,
            upper=box.upper,
            points=np.zeros((count, size)),
            values=np.zeros(count),
            outcomes=integers(count),
            curvatures=np.zeros((count, size, size)),
            evaluations=integers(count),
            initial=np.zeros((size, size)),
            rules=np.zeros(4),
            lanes=_Lanes(
                integers(WIDTH), vectors[0], vectors[1], numbers[0], numbers[1], integers(WIDTH), *numbers[2:]
            ),
            step=np.zeros(size),
            scratch=Scratch(np.zeros((size, size)), np.zeros(size), np.zeros(size), integers(size)),
        )
        self._step = _climb(frame)
        return frame
