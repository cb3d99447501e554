"""The days after the sample: expectations in closed form, and simulated scenarios."""

from collections.abc import Iterator

import numpy as np

from stvol.core.mixture import Mixture
from stvol.core.moments import MOMENTS
from stvol.models.base import Record, Scenarios, lag_names
from stvol.models.univariate.couplings import Collapsed
from stvol.models.univariate.pipeline import Pipeline
from stvol.models.univariate.recursion import VARIANCE
from stvol.models.univariate.simulation import continue_paths, draw

_BATCH_CELLS = 1 << 18


class Future:
    """A pipeline that has run over a sample, with room for `horizon` days more. `last` is the filtered probability."""

    def __init__(self, pipeline: Pipeline, theta: np.ndarray, last: np.ndarray, horizon: int) -> None:
        self._pipeline, self._theta, self._last, self._horizon = pipeline, theta, last, horizon
        self._spec, self._days = pipeline.spec, pipeline.objective.days
        pipeline.objective.load(theta)
        pipeline.forward(0, self._days)
        pipeline.inputs(self._days, self._days + horizon)
        self._transition = pipeline.transitions(theta, self._days, self._days + 1)[0]  # regressors are held

    def expected(self) -> Record:
        """Where the variance is linear in news that all regimes share, and the mean is linear and shared too."""
        spec, probabilities = self._spec, [self._last]
        for _ in range(self._horizon):
            probabilities.append(probabilities[-1] @ self._transition)
        found = {"regime_prob": np.array(probabilities[1:])} if spec.placement.stay else {}
        shared_news = spec.table.regimes == 1 or spec.coupling == "path" or not spec.recursion.feedback
        if spec.recursion.power != VARIANCE or not shared_news or spec.mean_switches or spec.mean.exponential:
            return found
        variance = self._path_variance() if spec.coupling == "path" else self._parallel_variance()
        mean = self._quiet()[1][0]
        if spec.mean.ar or spec.mean.ma:
            from scipy.signal import lfilter

            ar, ma = (self._theta[spec.table.slots(*lag_names(x, getattr(spec.mean, x)))[0]] for x in ("ar", "ma"))
            response = lfilter([1.0, *ma], [1.0, *-ar], np.arange(self._horizon) == 0)
            variance = np.convolve(response**2, variance)[: self._horizon]
        return found | {"mean": mean[:, None], "variance": variance[:, None]}

    def _quiet(self) -> tuple[np.ndarray, ...]:
        """Each regime's path without further news."""
        each_regime = np.repeat(np.arange(len(self._last))[:, None], self._horizon, axis=1)
        return continue_paths(self._pipeline, self._days, each_regime, np.zeros(each_regime.shape))

    def _reaction(self) -> np.ndarray:
        """(lag, i, k): what a unit of variance, with regime i in force, adds to regime k's through its news."""
        theta, table = self._pipeline.objective.theta[:, 0], self._spec.table
        moments = {None: np.ones(table.regimes)} | dict(zip(MOMENTS, theta[table.slots(*MOMENTS)].T, strict=True))
        expectation = np.array([term.weight * moments[term.moment] for term in self._spec.recursion.terms])
        return np.einsum("klc,ci->lik", self._pipeline.dynamics.coefficients.shock[..., 0], expectation)

    def _parallel_variance(self) -> np.ndarray:
        """Each regime's variance is its quiet path, plus its response to the news to come.

        The response is tracked jointly with the chain, as E[response of regime k; regime i in force], for each lag.
        """
        regimes, transition, quiet, reaction = len(self._last), self._transition, self._quiet()[2], self._reaction()
        beta = self._pipeline.dynamics.coefficients.beta[..., 0].T[:, None, :]
        due, probability = np.zeros((max(self._spec.order) + 1, regimes, regimes)), self._last @ transition
        variance = np.empty(self._horizon)
        for day in range(self._horizon):
            response, due = due[0], np.concatenate([due[1:], np.zeros_like(due[:1])])
            in_force = probability * quiet[:, day] + response.diagonal()
            variance[day] = in_force.sum()
            due[: len(reaction)] += reaction * in_force[:, None]
            due[: len(beta)] += beta * response
            due, probability = transition.T @ due, probability @ transition
        return variance

    def _path_variance(self) -> np.ndarray:
        """Tracks E[what the past would add to regime k's variance; regime i in force], for each lag ahead."""
        pipeline, transition, probability, days = self._pipeline, self._transition, self._last, self._days
        assert isinstance(pipeline.coupling, Collapsed)
        c, reach = pipeline.dynamics.coefficients, max(self._spec.order)
        weights = np.zeros((reach, *transition.shape))
        weights[: c.shock.shape[1]] += self._reaction()
        weights[: c.beta.shape[1]] += c.beta[..., 0].T[:, None, :]
        due = np.zeros((reach + 1, *transition.shape))
        for back, (e, h) in enumerate(pipeline.coupling.history(days).transpose(1, 2, 0)):
            news = np.array([term.value(e / np.sqrt(h)) * h for term in self._spec.recursion.terms])
            added = np.zeros((reach, *transition.shape))
            added[: c.shock.shape[1]] += np.einsum("klc,ci->lik", c.shock[..., 0], news)
            added[: c.beta.shape[1]] += c.beta[..., 0].T[:, None, :] * h[:, None]
            due[: reach - back] += added[back:] * probability[:, None]
        variance = np.empty(self._horizon)
        for day in range(self._horizon):
            due, probability = transition.T @ due, probability @ transition
            intercept = c.intercept[:, 0] + c.opening[:, days + day : days + day + 1, 0].sum(axis=1)
            in_force, due = probability * intercept + due[0].diagonal(), np.concatenate([due[1:], 0 * due[:1]])
            due[:reach] += weights * in_force[:, None]
            variance[day] = in_force.sum()
        return variance

    def scenarios(self, count: int, rng: np.random.Generator) -> Iterator[Scenarios]:
        batch = max(_BATCH_CELLS // self._horizon, 4)
        for done in range(0, count, batch):
            yield Scenarios(*(values[..., None] for values in self._batch(min(batch, count - done), rng)))

    def _batch(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        pipeline, inputs, size = (
            self._pipeline,
            (self._spec, self._theta, self._transition[None]),
            (count, self._horizon),
        )
        if not isinstance(pipeline.coupling, Collapsed):
            return continue_paths(pipeline, self._days, *draw(*inputs, self._last @ self._transition, size, rng))
        # One variance goes on from the history of the last day's regime, which is drawn given the first day's.
        state, shock = draw(*inputs, self._last @ self._transition, size, rng)
        moves = np.cumsum(self._last[:, None] * self._transition, axis=0)[:, state[:, 0]]
        origin, paths = (moves[:-1] < rng.random(count) * moves[-1]).sum(axis=0), np.empty((3, *size))
        for regime in np.unique(origin):
            pipeline.coupling.resume(self._days, regime)
            paths[:, origin == regime] = continue_paths(
                pipeline, self._days, state[origin == regime], shock[origin == regime]
            )
        return tuple(paths)


def tomorrow(law: Mixture) -> Record:
    return {"mean": np.full((1, 1), law.mean), "variance": np.full((1, 1), law.variance)}
