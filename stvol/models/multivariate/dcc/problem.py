"""MS-CCC and MS-DCC at given parameters: on a sample, and simulated."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from stvol.core import markov
from stvol.core.autodiff.recurrence import Arrays
from stvol.core.distributions import GivenShocks
from stvol.core.records import FitRecord, ForecastMoments, SimulatedSamples
from stvol.models.base import DataSpec, EstimationError, Problem, Sample, SimulatedPaths
from stvol.models.multivariate.algebra import diagonal, outer, unvech
from stvol.models.multivariate.dcc.spec import CorrelationSpec
from stvol.models.multivariate.moments import long_run
from stvol.models.multivariate.problem import FilterRun, MultivariateProblem, batch_sizes, candidates
from stvol.models.multivariate.simulation import draw_paths


class CorrelationProblem(MultivariateProblem):
    spec: CorrelationSpec

    def marginal_sample(self, asset: int) -> Sample:
        returns, known = (np.ascontiguousarray(each[:, asset]) for each in (self.returns, self.known))
        return Sample(returns, known=len(known), known_returns=known)

    def run(self, theta: np.ndarray) -> FilterRun:
        (process, constants), (marginals, _, searched) = self.spec.checked_process(theta), self.spec.split(theta)
        center, deviation = np.empty((2, self.nobs + 1, len(self.assets)))
        for asset, problem in enumerate(self._marginal_problems()):
            if (distribution := problem.predictive(marginals[asset], np.ones((1, 1)))) is None:
                raise EstimationError(
                    f"{self.spec.marginal.label} has no predictive distribution, so it cannot be a marginal."
                )
            center[:, asset], deviation[:, asset] = distribution.mean[:, 0], np.sqrt(distribution.variance[:, 0])
        rows = (self.returns - center[:-1]) / deviation[:-1]
        return FilterRun(process, self.spec.run_filter(searched, constants, rows), center, deviation)

    def filter(self, theta: np.ndarray) -> FitRecord:
        record = super().filter(theta)
        if self.spec.dynamic:  # all entries have the same weights, so one of them tells
            process = self.spec.checked_process(theta)[0]
            first_entry = replace(process, intercept=process.intercept[:, :1], initial=process.initial[:, :1])
            record["stationarity_radius"] = long_run(first_entry).radius
        return record

    def forecast_moments(self, theta: np.ndarray, horizon: int) -> ForecastMoments:
        """Only tomorrow is known in closed form."""
        if horizon > 1:
            return {}
        (process, _, center, deviation), state = self.final_state(theta)
        matrix = np.einsum("i,ij,ijm->m", state["prob"], process.transition, candidates(process, state))
        covariance = matrix * outer(deviation[-1:])
        return {"mean": center[-1:], "variance": diagonal(covariance), "covariance": unvech(covariance)}

    def simulate_paths(
        self, theta: np.ndarray, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[SimulatedPaths]:
        (run, state), marginals = self.final_state(theta), self.spec.split(theta)[0]
        for size in batch_sizes(count, horizon, len(self.assets)):
            shocks = draw_paths(run.process, state, (size, horizon), rng, whole=False).resid
            columns = [
                _joined(
                    list(problem.simulate_paths(marginals[n], horizon, size, GivenShocks(rng, shocks[..., n]))), axis=0
                )
                for n, problem in enumerate(self._marginal_problems())
            ]
            yield _joined(columns, axis=2)

    def _marginal_problems(self) -> Iterator[Problem]:
        """Each takes over the buffers of the one before."""
        problem = None
        for asset in range(len(self.assets)):
            yield (problem := self.spec.marginal.problem(self.marginal_sample(asset), problem))


def _joined(parts: list[SimulatedPaths], axis: int) -> SimulatedPaths:
    fields = (None if each[0] is None else np.concatenate(each, axis) for each in zip(*parts, strict=True))
    return SimulatedPaths(*fields)  # type: ignore[arg-type]


def simulate(
    spec: CorrelationSpec, theta: np.ndarray, length: int, burn_in: int, rngs: Sequence[np.random.Generator]
) -> SimulatedSamples:
    """Correlated shocks of unit variance, which then drive each marginal model."""
    process, marginals = spec.checked_process(theta)[0], spec.split(theta)[0]
    state: Arrays = process.initial_state() | {"prob": markov.stationary(process.transition)}
    drawn = [draw_paths(process, state, (1, burn_in + length), rng, whole=True) for rng in rngs]
    regime, shocks, matrices = (np.concatenate(part) for part in zip(*drawn, strict=True))
    returns, variance = np.empty((2, len(rngs), length, spec.assets))
    message = np.full(len(rngs), "", dtype=object)
    for asset, own in enumerate(marginals):
        driven = [GivenShocks(rng, shocks[n : n + 1, :, asset]) for n, rng in enumerate(rngs)]
        paths = spec.marginal.simulate(own, DataSpec(), length, burn_in, driven)
        returns[..., asset], variance[..., asset] = paths["returns"], paths["variance"]
        for n, text in enumerate(paths.get("message", ())):
            message[n] = message[n] or (text and f"Asset {asset + 1}, and perhaps later ones: {text}")
    covariance = unvech(matrices[:, burn_in:] * outer(np.sqrt(variance)))
    return {"returns": returns, "state": regime[:, burn_in:] + 1, "covariance": covariance, "message": message}
