"""Runs a model's own forward stages on simulated shocks, four independent paths at a time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stvol.core import markov
from stvol.core.densities import Density
from stvol.core.distributions import GivenShocks
from stvol.core.hamilton import MAX_REGIMES, update_probabilities
from stvol.core.records import SimulatedSamples
from stvol.core.simd.frames import Floats1, Floats2, Floats3, Frame, Ints2, Lanes1, Lanes2, lanes, registers
from stvol.core.simd.lanes import WIDTH, splat, sqrt
from stvol.core.simd.steps import Step, run, stage
from stvol.errors import StvolError
from stvol.models.base import lag_names
from stvol.models.univariate.bounds import simulation_bounds, simulation_message
from stvol.models.univariate.likelihood import UnivariateLikelihood
from stvol.models.univariate.recursions.base import LOGARITHM
from stvol.models.univariate.regime_structure import Collapsed, FractionalPath, regime_densities
from stvol.models.univariate.spec import UnivariateSpec


class _Paths(Frame):
    mean_forward: Step
    variance_forward: Step
    returns: Floats2  # the pipeline's, (day, lane)
    resid: Floats3
    level: Floats3
    inv_sigma: Floats3
    one_path: int  # whether every regime goes on from the residual and the variance of the one active
    weight: Floats3  # (regime, day, lane): where a recursion is told the active regime; else empty
    state: Ints2  # (path, day)
    shock: Floats2  # replaced by the return
    mean: Floats2
    variance: Floats2


@stage
def _continue(p: _Paths, start: int, stop: int) -> None:
    """Simulate every path from day `start`. The likelihood's stages have already run over the earlier days."""
    for first in range(0, p.state.shape[0], WIDTH):
        for t in range(start, stop):
            for lane in range(WIDTH):
                p.returns[t, lane] = 0.0
            run(p.mean_forward, t, t + 1)  # the residual of a zero return is minus the mean
            run(p.variance_forward, t, t + 1)
            for lane in range(min(WIDTH, p.state.shape[0] - first)):
                path, day = first + lane, t - start
                k = p.state[path, day]
                mean, deviation = -p.resid[min(k, p.resid.shape[0] - 1), t, lane], 1.0 / p.inv_sigma[k, t, lane]
                p.returns[t, lane] = p.shock[path, day] = mean + deviation * p.shock[path, day]
                p.mean[path, day], p.variance[path, day] = mean, deviation * deviation
                for j in range(p.weight.shape[0]):
                    p.weight[j, t, lane] = 1.0 if j == k else 0.0
            run(p.mean_forward, t, t + 1)
            for lane in range(min(WIDTH, p.state.shape[0] - first) if p.one_path else 0):
                k = p.state[first + lane, t - start]
                for j in range(p.level.shape[0]):
                    p.level[j, t, lane], p.inv_sigma[j, t, lane] = p.level[k, t, lane], p.inv_sigma[k, t, lane]
                for j in range(p.resid.shape[0]):
                    p.resid[j, t, lane] = p.resid[min(k, p.resid.shape[0] - 1), t, lane]


class _FilteredPaths(Frame):
    mean_forward: Step
    variance_forward: Step
    log_density: Step
    density: Density
    returns: Lanes1
    level: Lanes2
    one_path: int
    weight: Lanes2
    transition: Floats2
    initial: Floats1
    shock: Lanes2  # (group of paths, day); replaced by the return
    mean: Lanes2
    variance: Lanes2


@stage
def _continue_filtered(p: _FilteredPaths, start: int, stop: int) -> None:
    """return = predictive mean + predictive deviation * shock, and the Hamilton filter then sees that return."""
    d, regimes = p.density, p.initial.shape[0]
    predicted, joint = registers(MAX_REGIMES), registers(MAX_REGIMES)
    for group in range(p.shock.shape[0]):
        for k in range(regimes):
            predicted[k] = p.initial[k]
        for t in range(start, stop):
            p.returns[t] = 0.0
            run(p.mean_forward, t, t + 1)  # the residual of a zero return is minus the mean
            run(p.variance_forward, t, t + 1)
            mean, variance = splat(0.0), splat(0.0)
            for k in range(regimes):
                mean -= predicted[k] * d.resid[min(k, d.resid.shape[0] - 1), t]
            for k in range(regimes):
                gap = mean + d.resid[min(k, d.resid.shape[0] - 1), t]
                variance += predicted[k] * (gap * gap + 1.0 / (d.inv_sigma[k, t] * d.inv_sigma[k, t]))
            p.returns[t] = p.shock[group, t - start] = mean + sqrt(variance) * p.shock[group, t - start]
            p.mean[group, t - start], p.variance[group, t - start] = mean, variance
            run(p.mean_forward, t, t + 1)
            run(p.log_density, t, t + 1)
            update_probabilities(d, t, p.transition, predicted, joint)
            for k in range(p.weight.shape[0]):
                p.weight[k, t] = joint[k]
            if p.one_path:
                level = splat(0.0)
                for k in range(regimes):
                    level += joint[k] * p.level[k, t]
                for k in range(regimes):
                    p.level[k, t], d.inv_sigma[k, t] = level, 1.0 / sqrt(level)


def _one_path(likelihood: UnivariateLikelihood) -> tuple[bool, np.ndarray]:
    """Return `one_path` and `weight`, the two ways in which regimes come to share their past."""
    coupling = likelihood.coupling
    return isinstance(coupling, Collapsed), coupling.weight if isinstance(coupling, FractionalPath) else lanes(0, 0)


def continue_filtered(
    likelihood: UnivariateLikelihood, start: int, transition: np.ndarray, initial: np.ndarray, shock: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return paths whose standardised residuals are `shock` (path, day), with their predictive means and variances.

    This is the process that a joint model estimates when it standardises each asset by a switching model of its own.
    Under coupling="path" the variances are collapsed to their filtered mean each day (Gray 1996).
    """
    dynamics, (count, days) = likelihood.dynamics, shock.shape
    by_z = lanes(*dynamics.level.shape[:2])
    density, log_density, _ = regime_densities(likelihood.spec, likelihood.coupling.constants, dynamics, by_z)
    padded = np.pad(shock, ((0, -count % WIDTH), (0, 0))).reshape(-1, WIDTH, days)
    outputs = np.ascontiguousarray(padded.swapaxes(1, 2)), lanes(len(padded), days), lanes(len(padded), days)
    steps = likelihood.mean_forward, likelihood.variances.forward, log_density
    (one_path, weight), matrix = _one_path(likelihood), np.ascontiguousarray(transition)
    arrays = likelihood.returns, dynamics.level
    frame = _FilteredPaths(*steps, density, *arrays, one_path, weight, matrix, initial, *outputs)
    _continue_filtered(frame)(start, start + days)
    return tuple(each.swapaxes(1, 2).reshape(-1, days)[:count] for each in outputs)


def draw(
    spec: UnivariateSpec,
    shape: np.ndarray,
    transition: np.ndarray,
    initial: np.ndarray,
    size: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return regimes and their shocks, (path, day). `shape` is that of `spec.innovations`."""
    if spec.table.regimes == 1:
        return np.zeros(size, dtype=np.int64), spec.distribution.draw(rng, size, shape[0])
    state = markov.sample_paths(rng.random(size), transition, initial)
    if not spec.mixed or isinstance(rng, GivenShocks):
        return state, spec.distribution.draw(rng, size, shape[state])
    shock = np.empty(size)
    for k, own in enumerate(part.distribution for part in spec.parts):
        shock[state == k] = own.draw(rng, int((state == k).sum()), shape[k, : len(own.shape_names)])
    return state, shock


def continue_paths(
    likelihood: UnivariateLikelihood, start: int, state: np.ndarray, shock: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Returns, with their means and variances given the regime, each (path, day). `shock` is overwritten."""
    dynamics = likelihood.dynamics
    steps = likelihood.mean_forward, likelihood.variances.forward
    mean, variance = np.empty_like(shock), np.empty_like(shock)
    arrays = likelihood.returns, dynamics.resid, dynamics.level, dynamics.inv_sigma
    frame = _Paths(*steps, *arrays, *_one_path(likelihood), state, shock, mean, variance)
    _continue(frame)(start, start + state.shape[1])
    return shock, mean, variance


def simulate(
    spec: UnivariateSpec,
    theta: np.ndarray,
    exog: np.ndarray | None,
    length: int,
    burn_in: int,
    rngs: Sequence[np.random.Generator],
) -> SimulatedSamples:
    """Each regime starts at its unconditional level, or at omega where it has none. EWMA starts at a variance of 1.

    `exog` is (length, regressor); the days of the burn-in take its average.
    """
    days = burn_in + length
    likelihood = UnivariateLikelihood(replace(spec, init="unconditional"), days)
    likelihood.variances.feed(1.0, 1, days)
    if exog is not None:
        likelihood.regressors.feed(np.vstack([np.tile(exog.mean(axis=0), (burn_in, 1)), exog]), None, 0)
    likelihood.objective.load(theta)
    likelihood.forward(0, 0)
    likelihood.variances.fill_missing_presample()
    likelihood.inputs(0, days)
    transition = likelihood.transitions(theta, 0, days)
    initial = markov.stationary(transition[0])
    if spec.logarithmic.any():
        long_run = np.concatenate([_long_run_log_variance(part, theta) for part in spec.parts])
        likelihood.dynamics.bounds[:] = simulation_bounds(long_run, initial)
    state, shock = np.empty((len(rngs), days), dtype=np.int64), np.empty((len(rngs), days))
    shape = spec.innovations(theta)[1]
    for n, rng in enumerate(rngs):
        state[n], shock[n] = draw(spec, shape, transition, initial, (1, days), rng)
    returns, variance = np.empty_like(shock), np.empty_like(shock)
    message = np.full(len(rngs), "", dtype=object)
    bounded = np.isfinite(likelihood.dynamics.bounds[0]).any()
    step = WIDTH if bounded else len(rngs)  # the likelihood keeps the variances of the last group of paths only
    for group in (slice(first, first + step) for first in range(0, len(rngs), step)):
        if isinstance(rngs[0], GivenShocks) and spec.table.regimes > 1:
            paths = continue_filtered(likelihood, 0, transition[0], initial, shock[group])
        else:
            paths = continue_paths(likelihood, 0, state[group], shock[group])
        returns[group], _, variance[group] = paths
        if bounded:
            counts = _days_on_a_bound(likelihood, days)[: len(message[group])]
            message[group] = [simulation_message(count, days) for count in counts]
    if not (np.isfinite(returns).all() and np.isfinite(variance).all() and variance.min() > 0):
        raise StvolError("The simulated variance diverges: these parameters are explosive.")
    kept = np.s_[:, burn_in:]
    return {"returns": returns[kept], "state": state[kept] + 1, "variance": variance[kept], "message": message}


def _days_on_a_bound(likelihood: UnivariateLikelihood, days: int) -> np.ndarray:
    """Count, for each lane, the days on which some regime's ln h lay on a bound, whether it was active or not."""
    level, (least, greatest) = likelihood.dynamics.level[:, :days], likelihood.dynamics.bounds[0]
    beyond = ((level <= least) | (level >= greatest)) & likelihood.spec.logarithmic.reshape(-1, 1, 1)
    return beyond.any(axis=0).sum(axis=0)


def _long_run_log_variance(spec: UnivariateSpec, theta: np.ndarray) -> np.ndarray:
    if spec.recursion.power != LOGARITHM:
        return np.full(spec.table.regimes, np.nan)
    omega = theta[spec.table.slots("omega")[:, 0]]
    if spec.recursion.fractional:
        return omega
    decay = 1 - theta[spec.table.slots(*lag_names("beta", spec.order[1]))].sum(axis=1)
    return omega / np.where(decay > 0, decay, np.nan)
