"""The Hessian and the daily scores at a point, from central differences of the exact gradient and daily values."""

from typing import NamedTuple

import numpy as np

from stvol.core.native.frames import Floats1, Floats2, Frame, Ints1
from stvol.core.native.lanes import WIDTH
from stvol.core.native.steps import Step, run, stage
from stvol.core.objective import Objective
from stvol.estimation.coordinates import Coordinates


class Local(NamedTuple):
    """The likelihood around a point, over its `free` coordinates: those that are not on a face of the box."""

    free: np.ndarray
    slope: np.ndarray
    information: np.ndarray  # minus the Hessian
    scores: np.ndarray  # (coordinate, day)


class _Probes(Frame):
    evaluate: Step
    trial: Floats2  # (coordinate, lane)
    trial_slope: Floats2
    trial_daily: Floats2
    center: Floats1
    probe: Floats1
    free: Ints1
    slope: Floats1
    information: Floats2
    scores: Floats2


@stage
def _probe(p: _Probes, count: int, days: int) -> None:
    """Lanes come in pairs, either side of the center along one of the first `count` free coordinates."""
    for first in range(0, count + 1, WIDTH // 2):
        for lane in range(WIDTH):
            for i in range(p.center.shape[0]):
                p.trial[i, lane] = p.center[i]
            if first + lane // 2 < count:
                i = p.free[first + lane // 2]
                p.trial[i, lane] += p.probe[i] * (1 - 2 * (lane % 2))
        run(p.evaluate, 0, days)
        for n in range(first, min(first + WIDTH // 2, count + 1)):
            up = 2 * (n - first)
            if n == count:  # the last pair stays at the center
                for j in range(count):
                    p.slope[j] = p.trial_slope[p.free[j], up]
            else:
                scale = 0.5 / p.probe[p.free[n]]
                for j in range(count):
                    p.information[n, j] = scale * (p.trial_slope[p.free[j], up + 1] - p.trial_slope[p.free[j], up])
                for t in range(days):
                    p.scores[n, t] = scale * (p.trial_daily[t, up] - p.trial_daily[t, up + 1])


class Curvature:
    def __init__(self, objective: Objective, box: Coordinates) -> None:
        size, self._score, self._box = len(box.lower), objective.score, box
        self._frame = _Probes(
            evaluate=box.evaluate,
            trial=box.point,
            trial_slope=box.slope,
            trial_daily=objective.score.daily,
            center=np.zeros(size),
            probe=np.zeros(size),
            free=np.zeros(size, dtype=np.int64),
            slope=np.zeros(size),
            information=np.zeros((size, size)),
            scores=np.zeros((size, len(objective.score.daily))),
        )
        self._step = _probe(self._frame)

    def at(self, point: np.ndarray, days: int, free: np.ndarray | None = None, widest: float = np.inf) -> Local:
        p = self._frame
        p.probe[:] = np.minimum(self._box.probe, widest)
        if free is None:
            free = np.flatnonzero((point > self._box.lower) & (point < self._box.upper))
        count = len(free)
        p.center[:], p.free[:count] = point, free
        self._score.wants_daily[0] = 1
        self._step(count, days)
        self._score.wants_daily[0] = 0
        information = p.information[:count, :count]
        return Local(free, p.slope[:count].copy(), 0.5 * (information + information.T), p.scores[:count, :days].copy())
