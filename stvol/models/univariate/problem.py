"""A univariate model bound to one series."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from stvol.core import markov
from stvol.core.mixture import Mixture
from stvol.errors import listing
from stvol.models.base import Conditions, Problem, Record, Sample, Scenarios, Unfit, regime_record
from stvol.models.univariate import futures
from stvol.models.univariate.conditions import PowerConditions
from stvol.models.univariate.couplings import Given
from stvol.models.univariate.opening import backcast
from stvol.models.univariate.pipeline import Pipeline
from stvol.models.univariate.recursion import LOGARITHM
from stvol.models.univariate.spec import Spec
from stvol.models.univariate.starts import Starts

_DAYS_PER_PARAMETER = 5
_FEWEST_DAYS = 30
_WIDEST_SPREAD = 5.0  # a standard deviation in median sizes; daily returns have about 2
_COLLAPSED_VARIANCE = 1e-4  # of the sample's


class SeriesProblem(Problem):
    reusable = True

    def __init__(self, spec: Spec, sample: Sample, reuse: Problem | None = None) -> None:
        self.spec, self.returns = spec, sample.returns
        days, known = len(self.returns), self.returns[: sample.known]
        self.nobs, self.erratic = days - spec.burn, spec.recursion.power == LOGARITHM
        self.rugged = spec.recursion.fractional
        if self.nobs < 1:
            raise Unfit(f"The series is too short: {days} returns, of which burn={spec.burn} are not scored.")
        if np.isinf(self.returns).any():
            raise Unfit(f"The series has infinite values ({np.isinf(self.returns).sum()}); mend them or make them NaN.")
        self._center = spec.mean.center(known)
        resid = known - self._center
        self._exog = np.empty((days, 0)) if sample.exog is None else spec.select(sample.design.regressors, sample.exog)
        self._known = len(known)
        self.scales = np.sqrt([resid @ resid / len(resid), *np.mean(self._exog[: len(known)] ** 2, axis=0)])
        self._backcast = backcast(resid) or self.scales[0] ** 2  # 0 after a stale opening
        self._location = self._center
        if spec.recursion.power == LOGARITHM:  # its returns may span many orders of magnitude
            middle = float(np.median(known)) if spec.mean.constant else 0.0
            if 0 < (usual := _usual_scale(known - middle)) < self.scales[0]:
                self._location, self.scales[0] = middle, usual
        self._constant = known.min() == known.max()
        self.seeds: list[np.ndarray] = []  # the optima of special cases, best first

        spare = reuse.pipeline if isinstance(reuse, SeriesProblem) and reuse.spec is spec else None
        # One day more holds the forecast, and the slack lets a slightly longer series reuse the buffers.
        self.pipeline: Pipeline = spare if spare and spare.capacity > days else Pipeline(spec, days + 1 + days // 16)
        self.objective = self.pipeline.objective
        self._feed(self.pipeline, 1)

    def _feed(self, pipeline: Pipeline, ahead: int) -> Pipeline:
        pipeline.objective.days = days = len(self.returns)
        pipeline.returns[:days], pipeline.returns[days], pipeline.before[0] = self.returns[:, None], 0.0, self._center
        pipeline.variances.feed(self._backcast, self._known, days + ahead)
        if self._exog.size:
            pipeline.regressors.feed(self._exog, self._known, self.spec.burn)
        return pipeline

    def check_estimable(self) -> None:
        needed = max(_FEWEST_DAYS, _DAYS_PER_PARAMETER * self.table.free_count)
        if self.nobs < needed:
            raise Unfit(f"The series is too short: {self.nobs} returns, and this model needs at least {needed}.")
        if self._constant or self.scales[0] < 1e-9 * abs(self._location):
            raise Unfit("The series is constant, so it has no volatility to model.")
        if self._exog.size and (flat := np.ptp(self._exog[: self._known], axis=0) == 0).any():
            names = listing(np.array(self.spec.placement.names)[flat])
            raise Unfit(f"The regressor {names} is constant on this series' days, so its effect cannot be estimated.")

    @cached_property
    def _starts(self) -> Starts:
        return Starts(self.spec, self.returns[: self._known], self._exog[: self._known], self._location, self.scales)

    @property
    def default_starts(self) -> int:  # type: ignore[override]
        return self._starts.default_count(bool(self.seeds))

    def starts(self, count: int, seed: int) -> np.ndarray:
        return self._starts.draw(count, seed, self.seeds)

    def neutral(self) -> np.ndarray:
        """Zeros, but for the parameters that a special case leaves open."""
        return np.where(
            [each.parameter.name in ("p", "scale") for each in self.table.entries], self._starts.draw(1, 0)[0], 0.0
        )

    def conditions(self, lags: int, powers: int | None, signed: bool) -> Conditions:
        return PowerConditions(
            self.spec, self.returns[self.spec.burn : self._known], self._starts, lags, powers, signed
        )

    @np.errstate(all="ignore")  # a regime that diverges has no weight, or shows in the likelihood
    def describe(self, theta: np.ndarray) -> Record:
        inference, mixture, transition, share = self._filter(theta)
        days, regimes = inference.filtered.shape
        mixture = mixture[:days]
        mean, variance, within = mixture.mean, mixture.variance, mixture.scale**2
        if share is not None:
            within = np.einsum("tij->tj", (share[:days] * within).reshape(days, -1, regimes))
        paths = {"mean": mean, "variance": variance, "std_resid": (self.returns - mean) / np.sqrt(variance)}
        paths |= {"daily_transition": transition[:days]} if self.spec.placement.stay else {}
        return regime_record(inference, transition[:days].mean(axis=0)) | paths | {"regime_variance": within}

    def turbulence(self, record: Record) -> np.ndarray:
        variance = record["regime_variance"]  # under a logarithm, one outlier can make a calm regime's mean the larger
        return np.einsum("tk->k", np.log(variance) if self.spec.recursion.power == LOGARITHM else variance)

    def flaw(self, record: Record) -> str:
        if self.table.regimes == 1:
            shrunk = record["variance"][1:] < _COLLAPSED_VARIANCE**1.5 * self.scales[0] ** 2
            stale = shrunk.any() and np.isclose(self.returns[1:], self.returns[:-1], atol=0.0)[shrunk].any()
            return "the variance collapses onto a run of repeated returns" if stale else ""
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
        inference, mixture, *_ = self._filter(theta)
        if horizon > 1:
            return self._future(theta, inference, horizon).expected()
        by_regime = mixture.weight[-1].reshape(-1, self.table.regimes).sum(axis=0, keepdims=True)
        return futures.tomorrow(mixture[-1]) | ({"regime_prob": by_regime} if self.spec.placement.stay else {})

    def scenarios(self, theta: np.ndarray, horizon: int, count: int, rng: np.random.Generator) -> Iterator[Scenarios]:
        return self._future(theta, self._filter(theta)[0], horizon).scenarios(count, rng)

    def _future(self, theta: np.ndarray, inference: markov.Inference, horizon: int) -> futures.Future:
        pipeline = self._feed(Pipeline(self.spec, len(self.returns) + horizon), horizon)
        return futures.Future(pipeline, theta, inference.filtered[-1], horizon)

    @np.errstate(all="ignore")
    def _filter(self, theta: np.ndarray) -> tuple[markov.Inference, Mixture, np.ndarray, np.ndarray | None]:
        """The regimes over the sample; then, with the day after it, the predictive laws, transitions and shares."""
        pipeline, days = self.pipeline, len(self.returns)
        self.objective.load(theta)
        pipeline.forward(0, days + 1)
        if not pipeline.variances.has_start:
            raise Unfit('init="unconditional" needs every regime to be stationary, and these parameters are not.')
        transition = pipeline.transitions(theta, 0, days + 1)
        log_density, precision, share = pipeline.coupling.read(days)
        log_density[: self.spec.burn] = 0.0
        inference = markov.infer(log_density, transition[:days])
        weight = np.concatenate([inference.predicted, inference.filtered[-1:] @ transition[-1]])
        center = np.broadcast_to(pipeline.means(days + 1).copy(), weight.shape)
        shape = theta[self.table.slots(*self.spec.distribution.shape_names)]
        if share is not None:
            regime = np.arange(share.shape[1]) % self.table.regimes
            weight, center, shape = weight[:, regime] * share, center[:, regime], shape[regime]
        return inference, Mixture(weight, center, 1.0 / precision, self.spec.distribution, shape), transition, share


def _usual_scale(resid: np.ndarray) -> float:
    """More than the standard deviation, unless a few outliers make up most of that."""
    sizes = np.abs(resid[resid != 0.0])
    return _WIDEST_SPREAD * float(np.median(sizes)) if len(sizes) else 0.0


class GivenRegimes(SeriesProblem):
    """The likelihood of the returns given each day's regime, from 0. It serves estimation alone."""

    def __init__(self, spec: Spec, sample: Sample, regimes: np.ndarray) -> None:
        super().__init__(spec, sample)
        assert isinstance(self.pipeline.coupling, Given)
        self.pipeline.coupling.tell(regimes)

    def describe(self, theta: np.ndarray) -> Record:
        return {"loglik": self.objective(theta)[0]}

    def turbulence(self, record: Record) -> np.ndarray:
        return np.arange(self.table.regimes)

    def flaw(self, record: Record) -> str:
        return ""
