"""A univariate model bound to one series."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from stvol.core import markov
from stvol.core.distributions import GivenShocks
from stvol.core.mixture import Mixture
from stvol.core.records import FitRecord, ForecastMoments
from stvol.errors import listing
from stvol.models.base import (
    EstimationError,
    LikelihoodProblem,
    MomentConditions,
    Problem,
    Sample,
    SimulatedPaths,
    regime_record,
)
from stvol.models.univariate import forecast
from stvol.models.univariate.bounds import sample_bounds
from stvol.models.univariate.gmm_moments import PowerMomentConditions
from stvol.models.univariate.likelihood import UnivariateLikelihood
from stvol.models.univariate.presample import backcast
from stvol.models.univariate.regime_structure import ObservedRegimes
from stvol.models.univariate.spec import UnivariateSpec
from stvol.models.univariate.starts import Starts

_DAYS_PER_PARAMETER = 5
_FEWEST_DAYS = 30
_RESAMPLED_CELLS = 1 << 18
MANY_ZEROS = 0.1
_MOST_IN_THE_TAILS = 0.06
_WIDEST_SPREAD = 5.0  # the most standard deviations per median absolute return; daily returns have about 2
COLLAPSED_VARIANCE = 1e-4  # as a share of the sample variance


class UnivariateProblem(LikelihoodProblem):
    reusable = True

    def __init__(self, spec: UnivariateSpec, sample: Sample, reuse: Problem | None = None) -> None:
        self.spec, self.returns = spec, sample.returns
        days, known = len(self.returns), sample.estimation_returns
        self.nobs, self.may_be_noninvertible = days - spec.burn, bool(spec.logarithmic.any())
        self.has_cusps = any(x.distribution.base.has_cusp or x.recursion.power_parameter for x in spec.parts)
        self.prune_slow_starts = any(part.recursion.fractional for part in spec.parts)
        if self.nobs < 1:
            raise EstimationError(f"The series is too short: {days} returns, of which burn={spec.burn} are not scored.")
        if np.isinf(self.returns).any():
            raise EstimationError(
                f"The series has infinite values ({np.isinf(self.returns).sum()}); correct them or set them to NaN."
            )
        self._center = spec.mean.center(known)
        resid = known - self._center
        self._exog = (
            np.empty((days, 0)) if sample.exog is None else spec.select(sample.data_spec.regressors, sample.exog)
        )
        self._known = len(known)
        self.scales = np.sqrt(
            [(resid * resid).sum() / len(resid), *(self._exog[: len(known)] ** 2).sum(axis=0) / len(known)]
        )
        self._backcast = (
            backcast(resid) or self.scales[0] ** 2
        )  # the backcast is 0 if the series starts with constant returns
        self._location = self._center
        if spec.logarithmic.all():  # its returns may span many orders of magnitude
            middle = float(np.median(known)) if spec.mean.constant else 0.0
            if 0 < (usual := _usual_scale(known - middle)) < self.scales[0]:
                self._location, self.scales[0] = middle, usual
        self._constant = known.min() == known.max()
        self.seeds: list[np.ndarray] = []  # the optima of special cases, best first

        spare = reuse.likelihood if isinstance(reuse, UnivariateProblem) and reuse.spec is spec else None
        # One day more holds the forecast, and the slack lets a slightly longer series reuse the buffers.
        self.likelihood: UnivariateLikelihood = (
            spare if spare and spare.capacity > days else UnivariateLikelihood(spec, days + 1 + days // 16)
        )
        self.objective = self.likelihood.objective
        self._feed(self.likelihood, 1)

    def _feed(self, likelihood: UnivariateLikelihood, ahead: int) -> UnivariateLikelihood:
        likelihood.objective.days = days = len(self.returns)
        likelihood.returns[:days], likelihood.returns[days], likelihood.before[0] = (
            self.returns[:, None],
            0.0,
            self._center,
        )
        likelihood.variances.feed(self._backcast, self._known, days + ahead)
        if self.spec.logarithmic.any():
            bounds = sample_bounds(self.returns - self._center, self._known, self.scales[0], days + ahead)
            likelihood.dynamics.bounds[: days + ahead] = bounds
        if self._exog.size:
            likelihood.regressors.feed(self._exog, self._known, self.spec.burn)
        return likelihood

    def check_estimable(self) -> None:
        needed = max(_FEWEST_DAYS, _DAYS_PER_PARAMETER * self.table.free_count)
        if self.nobs < needed:
            raise EstimationError(
                f"The series is too short: {self.nobs} returns, and this model needs at least {needed}."
            )
        if self._constant or self.scales[0] < 1e-9 * abs(self._location):
            raise EstimationError("The series is constant, so it has no volatility to model.")
        if self._exog.size and (flat := np.ptp(self._exog[: self._known], axis=0) == 0).any():
            names = listing(np.array(self.spec.exog_spec.names)[flat])
            raise EstimationError(
                f"The regressor {names} is constant on this series' days, so its effect cannot be estimated."
            )

    @cached_property
    def _starts(self) -> Starts:
        return Starts(self.spec, self.returns[: self._known], self._exog[: self._known], self._location, self.scales)

    @property
    def default_starts(self) -> int:  # type: ignore[override]
        return self._starts.default_count(bool(self.seeds))

    def starts(self, count: int, seed: int) -> np.ndarray:
        return self._starts.draw(count, seed, self.seeds)

    def neutral(self) -> np.ndarray:
        """Return a vector of zeros, except for the parameters that a nested model leaves undetermined."""
        return np.where(
            [each.parameter.name in ("p", "scale") for each in self.table.entries], self._starts.draw(1, 0)[0], 0.0
        )

    def moment_conditions(self, lags: int, powers: int | None, signed: bool) -> MomentConditions:
        return PowerMomentConditions(
            self.spec, self.returns[self.spec.burn : self._known], self._starts, lags, powers, signed
        )

    @np.errstate(all="ignore")  # a regime that diverges has no weight, or shows in the likelihood
    def filter(self, theta: np.ndarray) -> FitRecord:
        inference, mixture, transition, share = self._filter(theta)
        days, regimes = inference.filtered.shape
        mixture = mixture[:days]
        mean, variance, within = mixture.mean, mixture.variance, mixture.scale**2
        if share is not None:
            within = np.einsum("tij->tj", (share[:days] * within).reshape(days, -1, regimes))
        paths: FitRecord = {
            "predictive": mixture,
            "mean": mean,
            "variance": variance,
            "std_resid": (self.returns - mean) / np.sqrt(variance),
        }
        paths |= {"daily_transition": transition[:days]} if self.spec.exog_spec.stay else {}
        record = regime_record(inference, transition[:days].mean(axis=0)) | paths | {"regime_variance": within}
        if self.spec.logarithmic.any():
            record["bounded_days"] = int(((self._at_bound()[:days] * inference.predicted).sum(axis=1) > 0.5).sum())
        return record

    def _at_bound(self) -> np.ndarray:
        """After a run, (day + 1, regime): whether ln h was held at a bound."""
        dynamics, days = self.likelihood.dynamics, slice(len(self.returns) + 1)
        level, bounds = dynamics.level[:, days, 0].T, dynamics.bounds[days]
        return ((level <= bounds[:, :1]) | (level >= bounds[:, 1:])) & self.spec.logarithmic

    def regime_order_key(self, record: FitRecord) -> np.ndarray:
        variance = record["regime_variance"]  # under a logarithm, one outlier can make a calm regime's mean the larger
        return np.einsum("tk->k", np.log(variance) if self.spec.logarithmic.any() else variance)

    def degeneracy(self, record: FitRecord) -> str:
        if record.get("bounded_days", 0) > self.nobs / 2:
            return "the recursion diverges on most days"
        if self._shrinks_onto_zeros(record["predictive"]):
            return "the density collapses onto the zero returns, and leaves the others far out in its tails"
        if self.table.regimes == 1:
            shrunk = record["variance"][1:] < COLLAPSED_VARIANCE**1.5 * self.scales[0] ** 2
            stale = shrunk.any() and np.isclose(self.returns[1:], self.returns[:-1], atol=0.0)[shrunk].any()
            return "the variance collapses onto a run of repeated returns" if stale else ""
        weight = record["smoothed_prob"]
        days = np.einsum("tk->k", weight)
        tiny = np.einsum("tk,tk->k", weight, record["regime_variance"] < COLLAPSED_VARIANCE * self.scales[0] ** 2)
        zeros = weight[self.returns == 0.0].sum(axis=0)
        if (np.maximum(tiny, zeros) > 0.5 * np.maximum(days, 1.0)).any():
            return "a regime collapses onto zero or repeated returns, a spike in the likelihood"
        return ""

    def _shrinks_onto_zeros(self, predictive: Mixture) -> bool:
        """Whether many returns are zero, and the two 1% tails hold far more days than they should."""
        if np.mean(self.returns == 0.0) < MANY_ZEROS:
            return False
        with np.errstate(all="ignore"):
            pit = predictive.cdf(self.returns)
        shaped = any(part.distribution.base.nu_domain for part in self.spec.parts)
        return bool(shaped and np.mean(np.abs(pit - 0.5) > 0.49) > _MOST_IN_THE_TAILS)

    def forecast_caution(self, theta: np.ndarray, horizon: int) -> str:
        if not self.spec.logarithmic.any():
            return ""
        self._filter(theta)
        notes = [
            f"Regime {k + 1}'s recursion has diverged, and is held at its bound."
            for k in np.flatnonzero(self._at_bound()[-1])
        ]
        if horizon > 1 and any(part.distribution.base.heavy_tailed for part in self.spec.parts):
            notes.append(
                "With t innovations, a logarithmic recursion has no finite variance or expected shortfall beyond one "
                "day. The figures given are those of the bounded recursion; rely on the value at risk."
            )
        return " ".join(notes)

    def predictive(self, theta: np.ndarray, portfolios: np.ndarray) -> Mixture:
        m = self._filter(theta)[1]
        return Mixture(m.weight[:, None], m.center[:, None], m.scale[:, None], m.distribution, m.shape)

    def forecast_moments(self, theta: np.ndarray, horizon: int) -> ForecastMoments:
        inference, mixture, *_ = self._filter(theta)
        if horizon > 1:
            return self._forecaster(theta, inference, horizon).forecast_moments()
        by_regime = mixture.weight[-1].reshape(-1, self.table.regimes).sum(axis=0, keepdims=True)
        return forecast.one_step_moments(mixture[-1]) | ({"regime_prob": by_regime} if self.spec.exog_spec.stay else {})

    def simulate_paths(
        self, theta: np.ndarray, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[SimulatedPaths]:
        return self._forecaster(theta, self._filter(theta)[0], horizon).simulate_paths(count, rng)

    def resample_paths(
        self, theta: np.ndarray, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[SimulatedPaths]:
        """Each return is its predictive mean plus its predictive deviation times a past standardised residual."""
        shocks = self.filter(theta)["std_resid"][self.spec.burn :]
        forecaster = self._forecaster(theta, self._filter(theta)[0], horizon)
        batch = max(_RESAMPLED_CELLS // horizon, 4)
        for done in range(0, count, batch):
            drawn = rng.choice(shocks, (min(batch, count - done), horizon))
            yield from forecaster.simulate_paths(len(drawn), GivenShocks(rng, drawn))

    def _forecaster(self, theta: np.ndarray, inference: markov.Inference, horizon: int) -> forecast.Forecaster:
        likelihood = self._feed(UnivariateLikelihood(self.spec, len(self.returns) + horizon), horizon)
        return forecast.Forecaster(likelihood, theta, inference.filtered[-1], horizon)

    @np.errstate(all="ignore")
    def _filter(self, theta: np.ndarray) -> tuple[markov.Inference, Mixture, np.ndarray, np.ndarray | None]:
        """Return the regime inference, then the predictive distributions, transition matrices and component shares.

        The last three include the day after the sample.
        """
        likelihood, days = self.likelihood, len(self.returns)
        self.objective.load(theta)
        likelihood.forward(0, days + 1)
        if not likelihood.variances.has_start:
            raise EstimationError(
                'init="unconditional" needs every regime to be stationary, and these parameters are not.'
            )
        transition = likelihood.transitions(theta, 0, days + 1)
        log_density, inv_sigma, share = likelihood.coupling.read(days)
        log_density[: self.spec.burn] = 0.0
        inference = markov.infer(log_density, transition[:days])
        weight = np.concatenate([inference.predicted, inference.filtered[-1:] @ transition[-1]])
        center = np.broadcast_to(likelihood.means(days + 1).copy(), weight.shape)
        distribution, shape = self.spec.innovations(theta)
        if share is not None:
            regime = np.arange(share.shape[1]) % self.table.regimes
            weight, center, shape = weight[:, regime] * share, center[:, regime], shape[regime]
        return inference, Mixture(weight, center, 1.0 / inv_sigma, distribution, shape), transition, share


def _usual_scale(resid: np.ndarray) -> float:
    """Return a robust scale, which exceeds the standard deviation unless a few outliers dominate that."""
    sizes = np.abs(resid[resid != 0.0])
    return _WIDEST_SPREAD * float(np.median(sizes)) if len(sizes) else 0.0


class ObservedRegimesProblem(UnivariateProblem):
    """The likelihood of the returns given each day's regime, counted from 0. It is used for estimation only."""

    def __init__(self, spec: UnivariateSpec, sample: Sample, regimes: np.ndarray) -> None:
        super().__init__(spec, sample)
        assert isinstance(self.likelihood.coupling, ObservedRegimes)
        self.likelihood.coupling.tell(regimes)

    def filter(self, theta: np.ndarray) -> FitRecord:
        return {"loglik": self.objective(theta)[0]}

    def regime_order_key(self, record: FitRecord) -> np.ndarray:
        return np.arange(self.table.regimes)

    def degeneracy(self, record: FitRecord) -> str:
        return ""
