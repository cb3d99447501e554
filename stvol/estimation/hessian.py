"""The Hessian and the daily scores at a point, from central differences of the exact gradient and daily values."""

from typing import NamedTuple

import numpy as np

from stvol.core.objective import Objective
from stvol.core.simd.batches import Rows, for_each
from stvol.core.simd.frames import Floats1, Floats2, Frame, Ints1
from stvol.core.simd.lanes import WIDTH
from stvol.core.simd.steps import Step, light_stage, run
from stvol.estimation.transforms import ParameterTransform


class HessianAndScores(NamedTuple):
    """The derivatives of the log-likelihood with respect to the `free` coordinates, those that are not at a bound."""

    free: np.ndarray
    gradient: np.ndarray
    information: np.ndarray  # minus the Hessian
    scores: np.ndarray  # (coordinate, day)


class _Probes(Frame):
    evaluate: Step
    trial: Floats2  # (coordinate, lane)
    trial_gradient: Floats2
    trial_daily: Floats2
    center: Floats1
    probe: Floats1
    free: Ints1
    gradient: Floats1
    information: Floats2
    scores: Floats2


@light_stage
def _probe(p: _Probes, count: int, days: int) -> None:
    """Take central differences along the first `count` free coordinates. Each pair of lanes straddles the center."""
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
                    p.gradient[j] = p.trial_gradient[p.free[j], up]
            else:
                scale = 0.5 / p.probe[p.free[n]]
                for j in range(count):
                    p.information[n, j] = scale * (
                        p.trial_gradient[p.free[j], up + 1] - p.trial_gradient[p.free[j], up]
                    )
                for t in range(days):
                    p.scores[n, t] = scale * (p.trial_daily[t, up] - p.trial_daily[t, up + 1])


class NumericalHessian:
    def __init__(self, objective: Objective, transform: ParameterTransform) -> None:
        size, self._loglik, self._transform = len(transform.lower), objective.loglik, transform
        self._frame = _Probes(
            evaluate=transform.evaluate,
            trial=transform.point,
            trial_gradient=transform.point_gradient,
            trial_daily=objective.loglik.daily,
            center=np.zeros(size),
            probe=np.zeros(size),
            free=np.zeros(size, dtype=np.int64),
            gradient=np.zeros(size),
            information=np.zeros((size, size)),
            scores=np.zeros((size, len(objective.loglik.daily))),
        )
        self._step = _probe(self._frame)

    def at(
        self,
        point: np.ndarray,
        days: int,
        free: np.ndarray | None = None,
        widest: float = np.inf,
        narrowest: float = 0.0,
    ) -> HessianAndScores:
        p = self._frame
        p.probe[:] = np.clip(self._transform.probe, narrowest, widest)
        if free is None:
            free = np.flatnonzero((point > self._transform.lower) & (point < self._transform.upper))
        if narrowest:  # a wide step must not cross a bound
            room = np.minimum(point - self._transform.lower, self._transform.upper - point)
            p.probe[:] = np.maximum(np.minimum(p.probe, room), np.minimum(self._transform.probe, p.probe))
        count = len(free)
        p.center[:], p.free[:count] = point, free
        self._loglik.wants_daily[0] = 1
        self._step(count, days)
        self._loglik.wants_daily[0] = 0
        information = p.information[:count, :count]
        return HessianAndScores(
            free, p.gradient[:count].copy(), 0.5 * (information + information.T), p.scores[:count, :days].copy()
        )

    def at_each(self, samples: Rows, points: np.ndarray, days: int, free: np.ndarray) -> HessianAndScores:
        """Do the same for several samples with equally many `free` coordinates. Every array has an axis for them."""
        p, count = self._frame, free.shape[1]
        p.probe[:] = self._transform.probe
        arrays = p.gradient[:count], p.information[:count], p.scores[:count]
        gradient, information, scores = found = [np.empty((len(points), *array.shape)) for array in arrays]
        self._loglik.wants_daily[0] = 1
        inputs = [*samples, (p.center, points), (p.free[:count], free)]
        for_each(self._step, count, days, inputs, list(zip(arrays, found, strict=True)))
        self._loglik.wants_daily[0] = 0
        information = information[..., :count]
        return HessianAndScores(free, gradient, 0.5 * (information + information.swapaxes(1, 2)), scores[..., :days])
