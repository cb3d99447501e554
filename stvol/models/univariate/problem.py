"""A univariate model bound to one series."""

from collections.abc import Iterator

import numpy as np

from stvol.core import markov
from stvol.core.mixture import Mixture
from stvol.models.base import Problem, Record, Sample, Scenarios, Unfit, regime_record
from stvol.models.univariate import futures
from stvol.models.univariate.opening import backcast
from stvol.models.univariate.pipeline import Pipeline
from stvol.models.univariate.spec import Spec
from stvol.models.univariate.starts import default_count, unit_starts

_DAYS_PER_PARAMETER = 5
_FEWEST_DAYS = 30
_COLLAPSED_VARIANCE = 1e-4  # of the sample's


class SeriesProblem(Problem):
    reusable = True

    def __init__(self, spec: Spec, sample: Sample, reuse: Problem | None = None) -> None:
        self.spec, self.returns = spec, sample.returns
        days, known = len(self.returns), self.returns[: sample.known]
        self.nobs = days - spec.burn
        if self.nobs < 1:
            raise Unfit(f"The series is too short: {days} returns, of which burn={spec.burn} are not scored.")
        if np.isinf(self.returns).any():
            raise Unfit(f"The series has infinite values ({np.isinf(self.returns).sum()}); mend them or make them NaN.")
        self._center = spec.mean.center(known)
        resid = known - self._center
        self.scales = np.sqrt([resid @ resid / len(resid)])
        self._constant = known.min() == known.max()
        self.default_starts = default_count(spec)

        spare = reuse.pipeline if isinstance(reuse, SeriesProblem) and reuse.spec is spec else None
        # One day more holds the forecast, and the slack lets a slightly longer series reuse the buffers.
        self.pipeline: Pipeline = spare if spare and spare.capacity > days else Pipeline(spec, days + 1 + days // 16)
        self.objective = self.pipeline.objective
        self.objective.days = days
        self.pipeline.returns[:days], self.pipeline.returns[days] = self.returns[:, None], 0.0
        self.pipeline.opening.backcast[0] = backcast(resid) or self.scales[0] ** 2  # 0 after a stale opening
        self.pipeline.opening.known[0] = len(known)

    def check_estimable(self) -> None:
        needed = max(_FEWEST_DAYS, _DAYS_PER_PARAMETER * self.table.free_count)
        if self.nobs < needed:
            raise Unfit(f"The series is too short: {self.nobs} returns, and this model needs at least {needed}.")
        if self._constant or self.scales[0] < 1e-9 * abs(self._center):
            raise Unfit("The series is constant, so it has no volatility to model.")

    def starts(self, count: int, seed: int) -> np.ndarray:
        thetas = self.table.rescale(unit_starts(self.spec, count, seed), self.scales)
        if self._center:
            thetas[:, self.table.slots("mu")[:, 0]] = self._center
        return thetas

    def describe(self, theta: np.ndarray) -> Record:
        inference, mixture = self._filter(theta)
        days = len(self.returns)
        mixture = mixture[:days]
        mean, variance = mixture.mean, mixture.variance
        paths = {"mean": mean, "variance": variance, "std_resid": (self.returns - mean) / np.sqrt(variance)}
        return regime_record(inference, self.table.transition(theta)) | paths | {"regime_variance": mixture.scale**2}

    def turbulence(self, record: Record) -> np.ndarray:
        return np.einsum("tk->k", record["regime_variance"])

    def flaw(self, record: Record) -> str:
        if self.table.regimes == 1:
            shrunk = record["variance"].min() < _COLLAPSED_VARIANCE**1.5 * self.scales[0] ** 2
            return "the variance collapses onto a run of repeated returns" if shrunk else ""
        weight = record["smoothed_prob"]
        days = np.einsum("tk->k", weight)
        tiny = np.einsum("tk,tk->k", weight, record["regime_variance"] < _COLLAPSED_VARIANCE * self.scales[0] ** 2)
        zeros = weight[self.returns == 0.0].sum(axis=0)
        if (np.maximum(tiny, zeros) > 0.5 * np.maximum(days, 1.0)).any():
            return "a regime collapses onto zero or repeated returns, a spike in the likelihood"
        return ""

    def predictive(self, theta: np.ndarray, portfolios: np.ndarray) -> Mixture:
        m = self._filter(theta)[1]
        return Mixture(m.weight[:, None], m.center[:, None], m.scale[:, None], m.distribution, m.shape)

    def expected(self, theta: np.ndarray, horizon: int) -> Record:
        tomorrow = self._filter(theta)[1][-1]
        return futures.expected(self.pipeline, theta, tomorrow, horizon)

    def scenarios(self, theta: np.ndarray, horizon: int, count: int, rng: np.random.Generator) -> Iterator[Scenarios]:
        tomorrow = self._filter(theta)[1][-1]
        return futures.scenarios(self.pipeline, theta, tomorrow.weight, horizon, count, rng)

    def _filter(self, theta: np.ndarray) -> tuple[markov.Inference, Mixture]:
        """The regimes over the sample, and each day's predictive law, the day after the sample included."""
        pipeline, days, transition = self.pipeline, len(self.returns), self.table.transition(theta)
        self.objective.load(theta)
        pipeline.forward(0, days + 1)
        if self.spec.init == "unconditional" and np.isnan(pipeline.opening.level).any():
            raise Unfit('init="unconditional" needs every regime to be stationary, and these parameters are not.')
        precision = np.ascontiguousarray(pipeline.dynamics.precision[:, : days + 1, 0].T)
        log_density = pipeline.density.log_kernel[:, :days, 0].T + np.log(precision[:days])
        log_density[: self.spec.burn] = 0.0
        inference = markov.infer(log_density, transition)
        weight = np.concatenate([inference.predicted, inference.filtered[-1:] @ transition])
        center = (pipeline.returns[: days + 1, 0] - pipeline.dynamics.resid[:, : days + 1, 0]).T
        shape = theta[self.table.slots(*self.spec.distribution.shape_names)]
        center = np.broadcast_to(center, precision.shape)
        return inference, Mixture(weight, center, 1.0 / precision, self.spec.distribution, shape)
