"""Forecasts of a univariate model: moments in closed form, and simulated paths."""

from collections.abc import Iterator

import numpy as np

from stvol.core.distributions import GivenShocks
from stvol.core.mixture import Mixture
from stvol.core.records import ForecastMoments
from stvol.models.base import SimulatedPaths, lag_names
from stvol.models.univariate.likelihood import UnivariateLikelihood
from stvol.models.univariate.recursions.base import VARIANCE
from stvol.models.univariate.regime_structure import Collapsed
from stvol.models.univariate.simulation import continue_filtered, continue_paths, draw

_BATCH_CELLS = 1 << 18


class Forecaster:
    """Continues a filtered sample for `horizon` days. `last` holds the last day's filtered regime probabilities."""

    def __init__(self, likelihood: UnivariateLikelihood, theta: np.ndarray, last: np.ndarray, horizon: int) -> None:
        self._likelihood, self._theta, self._last, self._horizon = likelihood, theta, last, horizon
        self._spec, self._days = likelihood.spec, likelihood.objective.days
        likelihood.objective.load(theta)
        likelihood.forward(0, self._days)
        likelihood.inputs(self._days, self._days + horizon)
        self._transition = likelihood.transitions(theta, self._days, self._days + 1)[0]  # regressors are held

    def forecast_moments(self) -> ForecastMoments:
        """Return exact moments if the variance is linear in news that all regimes share, and the mean is linear and
        shared.
        """
        spec, probabilities = self._spec, [self._last]
        for _ in range(self._horizon):
            probabilities.append(probabilities[-1] @ self._transition)
        found: ForecastMoments = {"regime_prob": np.array(probabilities[1:])} if spec.exog_spec.stay else {}
        shared_news = spec.table.regimes == 1 or spec.coupling == "path" or not spec.recursion.feedback
        if (
            spec.recursion.power != VARIANCE
            or spec.recursion.kernels != "short"
            or spec.mixed
            or spec.mean.in_mean
            or spec.recursion.power_parameter
            or not shared_news
            or spec.mean_switches
            or spec.mean.exponential
        ):
            return found
        variance = self._path_variance() if spec.coupling == "path" else self._parallel_variance()
        mean = self._zero_shock_path()[1][0]
        if spec.mean.ar or spec.mean.ma:
            from scipy.signal import lfilter

            ar, ma = (self._theta[spec.table.slots(*lag_names(x, getattr(spec.mean, x)))[0]] for x in ("ar", "ma"))
            response = lfilter([1.0, *ma], [1.0, *-ar], np.arange(self._horizon) == 0)
            variance = np.convolve(response**2, variance)[: self._horizon]
        return found | {"mean": mean[:, None], "variance": variance[:, None]}

    def _zero_shock_path(self) -> tuple[np.ndarray, ...]:
        """Return each regime's returns, means and variances when all future shocks are zero."""
        each_regime = np.repeat(np.arange(len(self._last))[:, None], self._horizon, axis=1)
        return continue_paths(self._likelihood, self._days, each_regime, np.zeros(each_regime.shape))

    def _reaction(self) -> np.ndarray:
        """Return (lag, i, k): the expected news in regime k's variance, for each unit of variance of the active
        regime i.
        """
        theta, table = self._likelihood.objective.theta[:, 0], self._spec.table
        names = self._spec.recursion.moment_names
        moments = {None: np.ones(table.regimes)} | dict(zip(names, theta[table.slots(*names)].T, strict=True))
        expectation = np.array([term.weight * moments[term.moment_name] for term in self._spec.recursion.terms])
        return np.einsum("klc,ci->lik", self._likelihood.dynamics.coefficients.shock[..., 0], expectation)

    def _parallel_variance(self) -> np.ndarray:
        """Each regime's variance is its zero-shock path plus its response to future news.

        The response is tracked jointly with the chain, as E[response of regime k; regime i is active], for each lag.
        """
        regimes, transition, quiet, reaction = (
            len(self._last),
            self._transition,
            self._zero_shock_path()[2],
            self._reaction(),
        )
        c = self._likelihood.dynamics.coefficients
        beta = c.beta[..., 0].T[:, None, :]
        # A shifted term is not 0 at a zero shock. The zero-shock path holds that part, so its news is the rest.
        at_zero = [[term.value(np.zeros(()), *own) for term in self._spec.recursion.terms] for own in c.own[..., 0]]
        carried = np.einsum("klc,kc->lk", c.shock[..., 0], at_zero)[:, None, :]
        due, probability = np.zeros((max(self._spec.order) + 1, regimes, regimes)), self._last @ transition
        variance = np.empty(self._horizon)
        for day in range(self._horizon):
            response, due = due[0], np.concatenate([due[1:], np.zeros_like(due[:1])])
            in_force = probability * quiet[:, day] + response.diagonal()
            variance[day] = in_force.sum()
            due[: len(reaction)] += (reaction - carried) * in_force[:, None] + carried * response
            due[: len(beta)] += beta * response
            due, probability = transition.T @ due, probability @ transition
        return variance

    def _path_variance(self) -> np.ndarray:
        """Tracks E[what the past would add to regime k's variance; regime i active], for each lag ahead."""
        likelihood, transition, probability, days = self._likelihood, self._transition, self._last, self._days
        assert isinstance(likelihood.coupling, Collapsed)
        c, reach = likelihood.dynamics.coefficients, max(self._spec.order)
        weights = np.zeros((reach, *transition.shape))
        weights[: c.shock.shape[1]] += self._reaction()
        weights[: c.beta.shape[1]] += c.beta[..., 0].T[:, None, :]
        due = np.zeros((reach + 1, *transition.shape))
        for back, (e, h) in enumerate(likelihood.coupling.history(days).transpose(1, 2, 0)):
            news = np.array([term.value(e / np.sqrt(h)) * h for term in self._spec.recursion.terms])
            added = np.zeros((reach, *transition.shape))
            added[: c.shock.shape[1]] += np.einsum("klc,ci->lik", c.shock[..., 0], news)
            added[: c.beta.shape[1]] += c.beta[..., 0].T[:, None, :] * h[:, None]
            due[: reach - back] += added[back:] * probability[:, None]
        variance = np.empty(self._horizon)
        for day in range(self._horizon):
            due, probability = transition.T @ due, probability @ transition
            intercept = c.intercept[:, 0] + c.presample[:, days + day : days + day + 1, 0].sum(axis=1)
            in_force, due = probability * intercept + due[0].diagonal(), np.concatenate([due[1:], 0 * due[:1]])
            due[:reach] += weights * in_force[:, None]
            variance[day] = in_force.sum()
        return variance

    def simulate_paths(self, count: int, rng: np.random.Generator) -> Iterator[SimulatedPaths]:
        batch = max(_BATCH_CELLS // self._horizon, 4)
        for done in range(0, count, batch):
            yield SimulatedPaths(*(values[..., None] for values in self._batch(min(batch, count - done), rng)))

    def _batch(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        likelihood, size = self._likelihood, (count, self._horizon)
        inputs = self._spec, self._spec.innovations(self._theta)[1], self._transition[None]
        if isinstance(rng, GivenShocks) and len(self._last) > 1:
            if isinstance(likelihood.coupling, Collapsed):
                likelihood.coupling.resume(self._days, int(self._last.argmax()))
            first = self._last @ self._transition
            return continue_filtered(likelihood, self._days, self._transition, first, rng.take(size))
        if not isinstance(likelihood.coupling, Collapsed):
            return continue_paths(likelihood, self._days, *draw(*inputs, self._last @ self._transition, size, rng))
        # One variance goes on from the history of the last day's regime, which is drawn given the first day's.
        state, shock = draw(*inputs, self._last @ self._transition, size, rng)
        moves = np.cumsum(self._last[:, None] * self._transition, axis=0)[:, state[:, 0]]
        origin, paths = (moves[:-1] < rng.random(count) * moves[-1]).sum(axis=0), np.empty((3, *size))
        for regime in np.unique(origin):
            likelihood.coupling.resume(self._days, regime)
            paths[:, origin == regime] = continue_paths(
                likelihood, self._days, state[origin == regime], shock[origin == regime]
            )
        return tuple(paths)


def one_step_moments(distribution: Mixture) -> ForecastMoments:
    return {"mean": np.full((1, 1), distribution.mean), "variance": np.full((1, 1), distribution.variance)}
