"""A simple model bound to many series of one length, as `UnivariateProblem` binds it to one."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, cast

import numpy as np

from stvol.core import markov
from stvol.core.mixture import Mixture
from stvol.core.records import FitRecord
from stvol.core.simd.batches import Rows, for_each, selected
from stvol.core.simd.steps import chain
from stvol.models.base import (
    BatchOutput,
    DataSpec,
    EstimationError,
    EstimatorProtocol,
    LikelihoodProblem,
    ProblemBatch,
    Sample,
    regime_record,
)
from stvol.models.univariate import fused_kernels
from stvol.models.univariate.nested_starts import CLEARLY_HEAVY_TAILS, nested_distributions, special_cases
from stvol.models.univariate.options import UnivariateOptions
from stvol.models.univariate.presample import backcast
from stvol.models.univariate.problem import COLLAPSED_VARIANCE, MANY_ZEROS, UnivariateProblem
from stvol.models.univariate.regime_structure import Parallel
from stvol.models.univariate.starts import unit_starts


@lru_cache(maxsize=64)
def suits_batches(model: UnivariateOptions) -> bool:
    """Whether a fit is one search from the default starting values, with at most the normal distribution to check."""
    spec = model.spec
    simple = model.dist in ("normal", "t") and not (spec.mean.moves or spec.mean_switches or spec.exog_spec.names)
    return simple and fused_kernels.applies_to(spec) and spec.table.free_count > 0 and not special_cases(model)


class SeriesBatch:
    @staticmethod
    def of(model: UnivariateOptions, samples: Sequence[Sample], estimator: EstimatorProtocol) -> "SeriesBatch | None":
        """Return None unless every one of the series can be estimated."""
        returns = np.array([sample.returns for sample in samples])
        if not np.isfinite(returns).all() or any(sample.known or sample.exog is not None for sample in samples):
            return None
        try:
            batch = SeriesBatch(model, returns, estimator)
            batch.problem.check_estimable()
        except EstimationError:
            return None
        varies = (np.ptp(returns, axis=1) > 0) & (batch.scales[:, 0] >= 1e-9 * np.abs(batch._centers))
        return batch if varies.all() else None

    def __init__(self, model: UnivariateOptions, returns: np.ndarray, estimator: EstimatorProtocol) -> None:
        self._model, self._returns, self._estimator, days = model, returns, estimator, returns.shape[1]
        self.problem: LikelihoodProblem = cast(
            UnivariateProblem, estimator.problem(model, Sample(returns[0], DataSpec()))
        )
        self._likelihood = likelihood = self.problem.likelihood
        self._centers = returns.mean(axis=1) if model.spec.mean.constant else np.zeros(len(returns))
        resid = returns - self._centers[:, None]
        self.scales = np.sqrt((resid * resid).sum(axis=1, keepdims=True) / days)
        presample = backcast(resid)[:, None]
        presample = np.where(presample > 0, presample, self.scales**2)
        self.samples: Rows = [(likelihood.returns[:days], returns), (likelihood.variances.backcast, presample)]

    def starts(self, seed: int) -> np.ndarray:
        spec = self._model.spec
        thetas = spec.table.rescale(unit_starts(spec, self.problem.default_starts, seed), self.scales[:, None])
        if spec.mean.constant:
            thetas[..., spec.table.slots("mu")[0, 0]] = self._centers[:, None]
        return thetas

    def nested(self, thetas: np.ndarray, logliks: np.ndarray) -> Iterator[tuple[np.ndarray, ProblemBatch]]:
        """The test is that of `NestedModelCache`: whether the tails are clearly heavy."""
        ours = self._model.spec.table.names
        for model, _ in nested_distributions(self._model):
            if model.spec.table.free_count:
                same = thetas[:, [ours.index(name) for name in model.spec.table.names]]
                normal = SeriesBatch(model, self._returns, self._estimator)._logliks(same)
                if len(rivalled := np.flatnonzero(~(normal < logliks - CLEARLY_HEAVY_TAILS))):
                    yield rivalled, SeriesBatch(model, self._returns[rivalled], self._estimator)

    def _logliks(self, thetas: np.ndarray) -> np.ndarray:
        objective, found = self.problem.objective, np.empty((len(thetas), 1))
        inputs = [*self.samples, (objective.theta[: thetas.shape[1]], thetas)]
        steps = chain([objective.derive, objective.evaluate])
        for_each(steps, 0, objective.days, inputs, [(objective.loglik.total, found)])
        return found[:, 0]

    @np.errstate(all="ignore")
    def filter(self, chosen: np.ndarray, thetas: np.ndarray, wants_paths: bool) -> BatchOutput:
        table, returns = self.problem.table, self._returns[chosen]
        log_density, sigma = self._densities(chosen, thetas)
        reordering = np.tile(np.arange(table.size), (len(thetas), 1))
        if table.regimes == 2 and (exchange := table.reordering([1, 0])) is not None:
            first, second = np.einsum("nkt,nkt->kn", sigma, sigma)
            for n in np.flatnonzero(first > second):
                reordering[n], log_density[n], sigma[n] = exchange, log_density[n, ::-1], sigma[n, ::-1]
            thetas = np.take_along_axis(thetas, reordering, 1)
        if table.regimes == 1:
            record = _one_regime(log_density[:, 0])
        else:
            record = _inferred(log_density, np.array([table.transition(theta) for theta in thetas]))
        proper = np.isfinite(record["loglik"]) & _is_proper(
            returns, self.scales[chosen], sigma, record["smoothed_prob"]
        )
        if not wants_paths:
            return BatchOutput({"loglik": record["loglik"]}, reordering, proper)
        paths = self._paths(thetas, returns, record["predicted_prob"], sigma.swapaxes(1, 2))
        return BatchOutput(record | paths, reordering, proper)

    def _densities(self, chosen: np.ndarray, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log densities and the standard deviations, as (sample, regime, day)."""
        likelihood, objective = self._likelihood, self.problem.objective
        assert isinstance(likelihood.coupling, Parallel)
        regimes, days = objective.table.regimes, objective.days
        inv_sigma, log_density = np.empty((2, regimes, len(thetas), days))
        inputs = [*selected(self.samples, chosen), (objective.theta[: thetas.shape[1]], thetas)]
        outputs = [*zip(likelihood.dynamics.inv_sigma[:, :days], inv_sigma, strict=True)]
        outputs += zip(likelihood.coupling.log_kernel[:, :days], log_density, strict=True)
        for_each(chain([objective.derive, objective.gather, likelihood.forward]), 0, days, inputs, outputs)
        log_density += np.log(inv_sigma)
        log_density[..., : self._model.spec.burn] = 0.0
        return log_density.swapaxes(0, 1), np.reciprocal(inv_sigma, out=inv_sigma).swapaxes(0, 1)

    def _paths(self, thetas: np.ndarray, returns: np.ndarray, weight: np.ndarray, sigma: np.ndarray) -> FitRecord:
        spec = self._model.spec
        mu = thetas[:, spec.table.slots("mu")[0], None] if spec.mean.constant else 0.0
        center, within = np.broadcast_to(mu, sigma.shape), sigma**2
        shapes = thetas[:, spec.table.slots(*spec.distribution.shape_names)]
        each = [Mixture(weight[n], center[n], sigma[n], spec.distribution, shape) for n, shape in enumerate(shapes)]
        mean, variance = center[..., 0], within[..., 0]
        if spec.table.regimes > 1:
            whole = Mixture(weight, center, sigma, spec.distribution, shapes[:, None])
            mean, variance = whole.mean, whole.variance
        return {
            "predictive": cast(Mixture, each),
            "mean": mean,
            "variance": variance,
            "regime_variance": within,
            "std_resid": (returns - mean) / np.sqrt(variance),
        }


def _is_proper(returns: np.ndarray, scales: np.ndarray, sigma: np.ndarray, smoothed: np.ndarray) -> np.ndarray:
    """The limits are stricter than those of `UnivariateProblem.degeneracy`, which decides the doubtful cases."""
    zero = returns == 0.0
    few_zeros = zero.mean(axis=1) < MANY_ZEROS
    if sigma.shape[1] == 1:
        return np.asarray(few_zeros & (sigma.min(axis=(1, 2)) ** 2 >= 2 * COLLAPSED_VARIANCE**1.5 * scales[:, 0] ** 2))
    suspect = (sigma < np.sqrt(2 * COLLAPSED_VARIANCE) * scales[..., None]) | zero[:, None]
    days, suspect_days = np.einsum("ntk->nk", smoothed), np.einsum("ntk,nkt->nk", smoothed, suspect)
    return np.asarray(few_zeros & (suspect_days < 0.49 * np.maximum(days, 1.0)).all(axis=1))


def _one_regime(log_density: np.ndarray) -> FitRecord:
    ones = np.broadcast_to(1.0, (*log_density.shape, 1))
    certain: FitRecord = {"predicted_prob": ones, "filtered_prob": ones, "smoothed_prob": ones, "state": ones[..., 0]}
    return certain | {"loglik": log_density.sum(axis=1), "transition": ones[:, :1]}


def _inferred(log_density: np.ndarray, transitions: np.ndarray) -> FitRecord:
    """Return `regime_record` for every sample. In memory the days come last, along which NumPy then works."""
    pairs = zip(log_density, transitions, strict=True)
    records: list[Any] = [regime_record(markov.infer(each.T, transition), transition) for each, transition in pairs]
    stacked = {name: np.array([np.transpose(record[name]) for record in records]) for name in records[0]}
    return cast(FitRecord, {name: x.swapaxes(1, 2) if x.ndim == 3 else x for name, x in stacked.items()})
