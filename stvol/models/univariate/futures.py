"""The days after the sample: expectations in closed form, and simulated scenarios."""

from collections.abc import Iterator

import numpy as np

from stvol.core.mixture import Mixture
from stvol.models.base import Record, Scenarios
from stvol.models.univariate.pipeline import Pipeline
from stvol.models.univariate.recursion import VARIANCE
from stvol.models.univariate.simulation import continue_paths, draw

_BATCH_CELLS = 1 << 18


def expected(filtered: Pipeline, theta: np.ndarray, tomorrow: Mixture, horizon: int) -> Record:
    """Tomorrow is known for every model; later days are where the variance is linear in news that all regimes share."""
    spec = filtered.spec
    shared_news = len(filtered.dynamics.resid) == 1 and (spec.table.regimes == 1 or not spec.recursion.feedback)
    if horizon == 1:
        return {"mean": np.full((1, 1), tomorrow.mean), "variance": np.full((1, 1), tomorrow.variance)}
    if spec.recursion.power != VARIANCE or not shared_news:
        return {}
    variance = _linear_variance(_extended(filtered, theta, horizon), theta, tomorrow.weight, horizon)
    return {"mean": np.full((horizon, 1), tomorrow.mean), "variance": variance[:, None]}


def _linear_variance(pipeline: Pipeline, theta: np.ndarray, probability: np.ndarray, horizon: int) -> np.ndarray:
    """Each regime's variance is its path without further news, plus its response to the news to come.

    The response is tracked jointly with the chain, as E[response of regime k; regime i in force], for each lag ahead.
    """
    o, regimes, transition = pipeline.opening, len(probability), pipeline.spec.table.transition(theta)
    each_regime = np.repeat(np.arange(regimes)[:, None], horizon, axis=1)
    quiet = continue_paths(pipeline, pipeline.objective.days, each_regime, np.zeros((regimes, horizon)))[2]
    expectation = o.weight * np.where(o.moment >= 0, o.moments[:, o.moment, 0], 1.0)
    reaction = np.einsum("klc,ic->lik", o.coefficients.shock[..., 0], expectation)
    beta = o.coefficients.beta[..., 0].T[:, None, :]
    due = np.zeros((max(pipeline.spec.order) + 1, regimes, regimes))
    variance = np.empty(horizon)
    for day in range(horizon):
        response, due = due[0], np.concatenate([due[1:], np.zeros_like(due[:1])])
        in_force = probability * quiet[:, day] + response.diagonal()
        variance[day] = in_force.sum()
        due[: len(reaction)] += reaction * in_force[:, None]
        due[: len(beta)] += beta * response
        due, probability = transition.T @ due, probability @ transition
    return variance


def scenarios(
    filtered: Pipeline, theta: np.ndarray, initial: np.ndarray, horizon: int, count: int, rng: np.random.Generator
) -> Iterator[Scenarios]:
    """Futures that continue the sample in `filtered`, with `initial` as the first day's regime probabilities."""
    pipeline, days = _extended(filtered, theta, horizon), filtered.objective.days
    batch = max(_BATCH_CELLS // horizon, 4)
    for done in range(0, count, batch):
        state, shock = draw(pipeline.spec, theta, initial, (min(batch, count - done), horizon), rng)
        yield Scenarios(*(values[..., None] for values in continue_paths(pipeline, days, state, shock)))


def _extended(filtered: Pipeline, theta: np.ndarray, horizon: int) -> Pipeline:
    """A pipeline that has run over the same sample, with room for `horizon` days more."""
    days = filtered.objective.days
    pipeline = Pipeline(filtered.spec, days + horizon)
    pipeline.objective.days, pipeline.returns[:days] = days, filtered.returns[:days]
    pipeline.opening.backcast[:], pipeline.opening.known[:] = filtered.opening.backcast, filtered.opening.known
    pipeline.objective.load(theta)
    pipeline.forward(0, days)
    return pipeline
