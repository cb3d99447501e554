"""Runs a model's own forward stages on simulated shocks, four independent paths at a time."""

from collections.abc import Sequence

import numpy as np

from stvol.core import markov
from stvol.core.native.frames import Floats2, Floats3, Frame, Ints2
from stvol.core.native.lanes import WIDTH
from stvol.core.native.steps import Step, run, stage
from stvol.errors import StvolError
from stvol.models.base import Record
from stvol.models.univariate.pipeline import Pipeline
from stvol.models.univariate.spec import Spec


class _Paths(Frame):
    mean_forward: Step
    variance_forward: Step
    returns: Floats2  # the pipeline's, (day, lane)
    resid: Floats3
    precision: Floats3
    state: Ints2  # (path, day)
    shock: Floats2  # replaced by the return
    mean: Floats2
    variance: Floats2


@stage
def _continue(p: _Paths, start: int, stop: int) -> None:
    """Every path takes over from the days before `start`, which the pipeline has already run."""
    for first in range(0, p.state.shape[0], WIDTH):
        for t in range(start, stop):
            for lane in range(WIDTH):
                p.returns[t, lane] = 0.0
            run(p.mean_forward, t, t + 1)  # the residual of a zero return is minus the mean
            run(p.variance_forward, t, t + 1)
            for lane in range(min(WIDTH, p.state.shape[0] - first)):
                path, day = first + lane, t - start
                k = p.state[path, day]
                mean, deviation = -p.resid[min(k, p.resid.shape[0] - 1), t, lane], 1.0 / p.precision[k, t, lane]
                p.returns[t, lane] = p.shock[path, day] = mean + deviation * p.shock[path, day]
                p.mean[path, day], p.variance[path, day] = mean, deviation * deviation
            run(p.mean_forward, t, t + 1)


def draw(
    spec: Spec, theta: np.ndarray, initial: np.ndarray, size: tuple[int, int], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Regimes and their shocks, (path, day)."""
    table = spec.table
    shape = theta[table.slots(*spec.distribution.shape_names)]
    if table.regimes == 1:
        return np.zeros(size, dtype=np.int64), spec.distribution.draw(rng, size, shape[0])
    state = markov.sample_paths(rng.random(size), table.transition(theta)[None], initial)
    return state, spec.distribution.draw(rng, size, shape[state])


def continue_paths(pipeline: Pipeline, start: int, state: np.ndarray, shock: np.ndarray) -> tuple[np.ndarray, ...]:
    """Returns, with their means and variances given the regime, each (path, day). `shock` is overwritten."""
    dynamics = pipeline.dynamics
    steps = pipeline.mean_forward, pipeline.variance_forward
    mean, variance = np.empty_like(shock), np.empty_like(shock)
    frame = _Paths(*steps, pipeline.returns, dynamics.resid, dynamics.precision, state, shock, mean, variance)
    _continue(frame)(start, start + state.shape[1])
    return shock, mean, variance


def simulate(spec: Spec, theta: np.ndarray, length: int, burn_in: int, rngs: Sequence[np.random.Generator]) -> Record:
    """Each regime starts at its unconditional level, or at omega where it has none."""
    days = burn_in + length
    pipeline = Pipeline(spec, days, init="unconditional")
    pipeline.objective.load(theta)
    pipeline.forward(0, 0)
    coefficients = pipeline.dynamics.coefficients
    coefficients.opening[np.isnan(coefficients.opening)] = 0.0
    initial = markov.stationary(spec.table.transition(theta))
    state, shock = np.empty((len(rngs), days), dtype=np.int64), np.empty((len(rngs), days))
    for n, rng in enumerate(rngs):
        state[n], shock[n] = draw(spec, theta, initial, (1, days), rng)
    returns, _, variance = continue_paths(pipeline, 0, state, shock)
    if not np.isfinite(returns).all():
        raise StvolError("The simulated variance diverges: these parameters are explosive.")
    return {"returns": returns[:, burn_in:], "state": state[:, burn_in:] + 1, "variance": variance[:, burn_in:]}
