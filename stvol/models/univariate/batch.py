"""A simple one-regime model bound to many series of one length, as `UnivariateProblem` binds it to one."""

from collections.abc import Sequence
from functools import lru_cache
from typing import cast

import numpy as np

from stvol.core.mixture import Mixture
from stvol.core.records import FitRecord
from stvol.core.simd.batches import Rows, for_each, selected
from stvol.core.simd.lanes import WIDTH
from stvol.core.simd.steps import chain
from stvol.models.base import DataSpec, EstimationError, EstimatorProtocol, LikelihoodProblem, ProblemBatch, Sample
from stvol.models.univariate import fused_kernels
from stvol.models.univariate.nested_starts import nested_distributions, special_cases
from stvol.models.univariate.options import UnivariateOptions
from stvol.models.univariate.presample import backcast
from stvol.models.univariate.problem import COLLAPSED_VARIANCE, MANY_ZEROS, UnivariateProblem
from stvol.models.univariate.regime_structure import Parallel
from stvol.models.univariate.starts import unit_starts


@lru_cache(maxsize=64)
def suits_batches(model: UnivariateOptions) -> bool:
    """Whether a fit is one search from the default starting values, with at most the normal distribution to check."""
    spec = model.spec
    simple = model.regimes == 1 and model.dist in ("normal", "t") and not (spec.mean.moves or spec.exog_spec.names)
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
        thetas = spec.table.rescale(unit_starts(spec, WIDTH, seed), self.scales[:, None])
        if spec.mean.constant:
            thetas[..., spec.table.slots("mu")[0, 0]] = self._centers[:, None]
        return thetas

    def nested(self) -> list[ProblemBatch]:
        cases = [case.model for case in nested_distributions(self._model) if case.model.spec.table.free_count]
        return [SeriesBatch(model, self._returns, self._estimator) for model in cases]

    @np.errstate(all="ignore")
    def filter(self, chosen: np.ndarray, thetas: np.ndarray, wants_paths: bool) -> tuple[FitRecord, np.ndarray]:
        spec, likelihood, returns = self._model.spec, self._likelihood, self._returns[chosen]
        objective, days = likelihood.objective, returns.shape[1]
        assert isinstance(likelihood.coupling, Parallel)
        inv_sigma, log_kernel = np.empty((2, *returns.shape))
        inputs = [*selected(self.samples, chosen), (objective.theta[: spec.table.size], thetas)]
        outputs = [
            (likelihood.dynamics.inv_sigma[0, :days], inv_sigma),
            (likelihood.coupling.log_kernel[0, :days], log_kernel),
        ]
        for_each(chain([objective.derive, objective.gather, likelihood.forward]), 0, days, inputs, outputs)
        log_density, sigma = log_kernel + np.log(inv_sigma), 1.0 / inv_sigma
        log_density[:, : spec.burn] = 0.0
        record: FitRecord = {"loglik": log_density.sum(axis=1)}
        collapsed = sigma.min(axis=1) ** 2 < 2 * COLLAPSED_VARIANCE**1.5 * self.scales[chosen, 0] ** 2
        proper = np.isfinite(record["loglik"]) & ~collapsed & ((returns == 0.0).mean(axis=1) < MANY_ZEROS)
        return record | (self._paths(thetas, returns, sigma) if wants_paths else {}), proper

    def _paths(self, thetas: np.ndarray, returns: np.ndarray, sigma: np.ndarray) -> FitRecord:
        spec, ones, variance = self._model.spec, np.broadcast_to(1.0, (*returns.shape, 1)), sigma**2
        mean = np.broadcast_to(thetas[:, spec.table.slots("mu")[0]] if spec.mean.constant else 0.0, returns.shape)
        predictive = [
            Mixture(ones[n], mean[n, :, None], sigma[n, :, None], *spec.innovations(theta))
            for n, theta in enumerate(thetas)
        ]
        return {
            "transition": ones[:, :1],
            "predicted_prob": ones,
            "filtered_prob": ones,
            "smoothed_prob": ones,
            "state": ones[..., 0],
            "predictive": cast(Mixture, predictive),
            "mean": mean,
            "variance": variance,
            "regime_variance": variance[..., None],
            "std_resid": (returns - mean) / np.sqrt(variance),
        }
