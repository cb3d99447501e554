"""Filtering and forecasting a multivariate model at given parameters."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, cast

import numpy as np

from stvol.core import markov
from stvol.core.autodiff.recurrence import Arrays, FilterOutput
from stvol.core.distributions import DISTRIBUTIONS
from stvol.core.mixture import Mixture
from stvol.core.parameters import ParameterTable
from stvol.core.records import FitRecord, ForecastMoments
from stvol.models.base import Problem, Sample, SimulatedPaths, regime_record
from stvol.models.multivariate.algebra import correlation, diagonal, mean_correlation, outer, packing, unvech
from stvol.models.multivariate.checks import check_distinct, check_finite, check_length
from stvol.models.multivariate.forecast import expected_path
from stvol.models.multivariate.moments import pooled
from stvol.models.multivariate.process import Process
from stvol.models.multivariate.simulation import draw_paths
from stvol.models.multivariate.spec import MultivariateSpec

MOST_ASSETS_WITH_MATRICES = 60  # beyond this a fit holds no matrix for each day
MATRIX_PATHS = ("covariance", "correlation", "regime_covariance", "regime_correlation")

_SCENARIO_CELLS = 1 << 20


def batch_sizes(count: int, horizon: int, assets: int) -> list[int]:
    batch = max(_SCENARIO_CELLS // (horizon * assets), 1)
    return [min(batch, count - done) for done in range(0, count, batch)]


class FilterRun(NamedTuple):
    """A filter that is ready to run over rows x, where the returns are center + deviation * x."""

    process: Process
    days: Iterator[FilterOutput]
    center: np.ndarray  # (day + 1, asset)
    deviation: np.ndarray


class FilterHistory(NamedTuple):
    """Arrays run over the days and the day after them, except `loglik`, which is that of the rows."""

    loglik: np.ndarray
    prior: np.ndarray  # (day, from, to): the probability of each change of regime, given the days before
    filtered: np.ndarray  # (day, regime): on the day before
    seen: list[np.ndarray]
    last: Arrays  # the state in which the day after the sample begins


def candidates(process: Process, states: Arrays) -> np.ndarray:
    """(day, from, to, entry): the covariance of the rows under each change of regime."""
    if "candidates" not in states:
        return np.broadcast_to(process.intercept, states["prob"].shape + process.intercept.shape)
    return correlation(states["candidates"]) if process.normalized else states["candidates"]


def run_filter(
    process: Process, days: Iterator[FilterOutput], observe: Callable[..., Iterable[np.ndarray]]
) -> FilterHistory:
    """Run a filter, and keep what `observe(days, prior, covariances (day, from, to, entry))` returns for each block."""
    logliks, probs, seen, done = [], [], [], 0
    for states, loglik in days:
        prob = states["prob"]
        matrices = candidates(process, states)
        seen.append(observe(slice(done, done + len(prob)), prob[..., None] * process.transition, matrices))
        logliks.append(loglik)
        probs.append(prob.copy())
        done += len(prob)
    prob, last = np.concatenate(probs), {name: values[-1] for name, values in states.items()}
    kept = [np.concatenate(blocks) for blocks in zip(*seen, strict=True)]
    return FilterHistory(np.concatenate(logliks), prob[..., None] * process.transition, prob, kept, last)


def by_regime(prior: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """(day, regime, entry): the mean over yesterday's regime."""
    prior = prior + 1e-300
    return np.einsum("tij,tijm->tjm", prior / np.einsum("tij->tj", prior)[:, None], matrices)


def _mixture(
    process: Process, prior: np.ndarray, center: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> Mixture:
    """Return the predictive distributions of some portfolios, with a component for each change of regime.

    `center` is (day, portfolio), `means` adds to it in each regime, and `variances` is (day, component, portfolio).
    """
    into = np.tile(np.arange(process.regimes), process.regimes)
    location = center[..., None] + means.T[:, into % len(means)]
    distribution, shape = ("normal", np.empty((len(into), 0))) if process.nu is None else ("t", process.nu[into, None])
    weight, scale = prior.reshape(-1, 1, len(into)), np.sqrt(variances).swapaxes(1, 2)
    return Mixture(weight, location, scale, DISTRIBUTIONS[distribution], shape)


class MultivariateProblem(Problem):
    """Filters and forecasts with all the parameters. Estimation methods are given its subclass
    `SecondStepLikelihood`.
    """

    def __init__(self, spec: MultivariateSpec, sample: Sample) -> None:
        self.spec, self.assets = spec, sample.data_spec.assets
        self.returns = np.ascontiguousarray(sample.returns, dtype=float)
        check_finite(self.returns, self.assets)
        self.known, self.nobs = np.ascontiguousarray(sample.estimation_returns, dtype=float), len(self.returns)
        self.scales = self.known.std(axis=0)

    @property
    def table(self) -> ParameterTable:
        return self.spec.table

    def check_estimable(self) -> None:
        check_length(len(self.known), len(self.assets), self.spec.searched.free_count)
        check_distinct(self.known, self.assets)

    def regime_order_key(self, record: FitRecord) -> np.ndarray:
        return record["regime_order_key"]

    @abstractmethod
    def run(self, theta: np.ndarray) -> FilterRun: ...

    def filter(self, theta: np.ndarray) -> FitRecord:
        process, days, center, deviation = self.run(theta)
        whole, newest = len(self.assets) <= MOST_ASSETS_WITH_MATRICES, FitRecord()

        def observe(days: slice, prior: np.ndarray, matrices: np.ndarray) -> list[np.ndarray]:
            within, units = by_regime(prior, matrices), outer(deviation[days])
            mean, total = pooled(np.einsum("tij->tj", prior), process.mean, within)
            ranks = self.spec.regime_order_key(within, self.scales)
            within, total = within * units[:, None], total * units
            if days.stop > self.nobs:
                newest["next_covariance"] = unvech(total[-1])
            components = diagonal(matrices).reshape(len(prior), process.regimes**2, -1) * deviation[days, None] ** 2
            summaries = [components, mean, diagonal(total), diagonal(within), mean_correlation(total), ranks]
            return summaries + ([total, within] if whole else [])

        track = run_filter(process, days, observe)
        components, mean, variance, regime_variance, average, ranks, *matrices = (values[:-1] for values in track.seen)
        mean = mean + center[:-1]
        record: FitRecord = {"mean": mean, "variance": variance, "regime_variance": regime_variance.swapaxes(1, 2)}
        record |= {"std_resid": (self.returns - mean) / np.sqrt(variance), "mean_correlation": average}
        record["predictive"] = _mixture(process, track.prior[:-1], center[:-1], process.mean, components)
        if whole:
            total, within = matrices
            paths = total, correlation(total), within, correlation(within)
            record |= cast(FitRecord, dict(zip(MATRIX_PATHS, map(unvech, paths), strict=True)))
        # Each regime's density, as the filter implies it, gives the smoother and the likeliest path.
        predicted = np.maximum(np.einsum("tij->tj", track.prior[:-1]), 1e-300)
        loglik = track.loglik - np.einsum("tn->t", np.log(deviation[:-1]))
        inference = markov.infer(loglik[:, None] + np.log(track.filtered[1:] / predicted), process.transition)
        return record | regime_record(inference, process.transition) | newest | {"regime_order_key": ranks.mean(axis=0)}

    def predictive(self, theta: np.ndarray, portfolios: np.ndarray) -> Mixture:
        process, days, center, deviation = self.run(theta)
        regimes, at = process.regimes, packing(len(self.assets))
        used = np.flatnonzero(outer(portfolios != 0).any(axis=0))
        row, column = at.row[used], at.column[used]
        products = (portfolios[:, row] * portfolios[:, column] * np.where(row == column, 1.0, 2.0)).T

        def observe(days: slice, prior: np.ndarray, matrices: np.ndarray) -> list[np.ndarray]:
            units = deviation[days, row] * deviation[days, column]
            return [(matrices[..., used] * units[:, None, None]).reshape(len(prior), regimes**2, -1) @ products]

        track = run_filter(process, days, observe)
        return _mixture(process, track.prior, center @ portfolios.T, process.mean @ portfolios.T, track.seen[0])

    def final_state(self, theta: np.ndarray) -> tuple[FilterRun, Arrays]:
        """Return the filter, and its state at the start of the day after the sample."""
        run = self.run(theta)
        return run, run_filter(run.process, run.days, lambda *block: ()).last

    def forecast_moments(self, theta: np.ndarray, horizon: int) -> ForecastMoments:
        (process, _, center, _), state = self.final_state(theta)
        if horizon > 1 and process.asymmetric:
            return {}
        mean, covariance = expected_path(process, state, horizon)
        return {"mean": center[-1] + mean, "variance": diagonal(covariance), "covariance": unvech(covariance)}

    def simulate_paths(
        self, theta: np.ndarray, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[SimulatedPaths]:
        (process, _, center, _), state = self.final_state(theta)
        for size in batch_sizes(count, horizon, len(self.assets)):
            regime, resid, variance = draw_paths(process, state, (size, horizon), rng, whole=False)
            mean = center[-1] + process.mean[regime % len(process.mean)]
            yield SimulatedPaths(mean + resid, mean, variance)
