"""The likelihoods that are maximised to fit a univariate model, jointly or in steps."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from stvol.core.parameters import ParameterTable
from stvol.core.records import FitRecord
from stvol.errors import StvolError
from stvol.models.base import (
    Estimate,
    EstimationError,
    EstimationStep,
    EstimatorProtocol,
    LikelihoodProblem,
    Sample,
    WarmStart,
)
from stvol.models.univariate.nested_starts import NestedModelCache, copy_params, select_exog, variant
from stvol.models.univariate.options import UnivariateOptions
from stvol.models.univariate.spec import UnivariateSpec

_SHORT_MEMORY_STARTS = 2  # besides the estimates themselves, and the optima of special cases


def has_memory_test(spec: UnivariateSpec) -> bool:
    return (
        spec.recursion.fractional
        and not spec.mixed
        and "d" not in spec.switched
        and np.isnan(spec.table.fixed[spec.table.slots("d")]).all().item()
    )


def estimate(
    model: UnivariateOptions, sample: Sample, estimator: EstimatorProtocol, warm: WarmStart | None
) -> Estimate:
    model.check_regressors(sample.data_spec.regressors)
    _check_has_gradient(model)
    return _at_once(model, NestedModelCache(sample, estimator), warm)


def best_fit(model: UnivariateOptions, sample: Sample, estimator: EstimatorProtocol) -> FitRecord:
    """Return the optimum that `estimate` finds, with no standard errors and with the regimes in any order."""
    _check_has_gradient(model)
    return NestedModelCache(sample, estimator).maximize(model, rough=True).record


def _check_has_gradient(model: UnivariateOptions) -> None:
    if model.spec.coupling == "path" and model.spec.recursion.fractional:
        raise StvolError('FIEGARCH with coupling="path" is estimated by method="two-stage".')


def _at_once(model: UnivariateOptions, nested: NestedModelCache, warm: WarmStart | None) -> Estimate:
    fit = nested.maximize(model) if warm is None else nested.estimator.solve(nested.bind(model), warm)
    if has_memory_test(model.spec) and "param_cov" in fit.record and not nested.estimator.bayesian:
        fit.record.update(
            _memory_test(model, nested, nested.seeded(model) if warm is None else nested.bind(model), fit.record)
        )
    return fit


def one_regime_bic(model: UnivariateOptions, sample: Sample, estimator: EstimatorProtocol) -> float:
    """If the regimes are of different kinds, return the least among those kinds."""
    found = []
    for kind in dict.fromkeys(model.regime_kinds):
        with suppress(StvolError):
            problem = NestedModelCache(sample, estimator).seeded(_with_one_regime(model, *kind))
            found.append(estimator.argmax(problem).record["bic"])
    return min(found, default=math.nan)


def one_regime_bics(model: UnivariateOptions, samples: Sequence[Sample], estimator: EstimatorProtocol) -> list[float]:
    bics = np.full(len(samples), np.nan)
    if not model.spec.mixed:
        with suppress(StvolError):
            bics = estimator.batched_bics(_with_one_regime(model, *model.regime_kinds[0]), samples)
    pairs = zip(bics.tolist(), samples, strict=True)
    return [one_regime_bic(model, sample, estimator) if math.isnan(bic) else bic for bic, sample in pairs]


@lru_cache(maxsize=64)
def _with_one_regime(model: UnivariateOptions, variance: str, dist: str) -> UnivariateOptions:
    return variant(model, regimes=1, variance=variance, dist=dist, transition_exog=None, coupling="parallel")


def _memory_test(
    model: UnivariateOptions, nested: NestedModelCache, problem: LikelihoodProblem, record: FitRecord
) -> FitRecord:
    """Test d = 0 by the likelihood ratio. A z test rejects far too often, because d trades off against phi and beta."""
    ratio = 0.0
    if record["params"][problem.table.slots("d")[0, 0]] > 0:
        starts = WarmStart(np.vstack([record["params"], problem.starts(_SHORT_MEMORY_STARTS, 0)]))
        try:
            short = nested.bind(replace(model, fixed={**(model.fixed or {}), "d": 0.0}))
            ratio = 2 * max(record["loglik"] - nested.estimator.argmax(short, starts).record["loglik"], 0.0)
        except EstimationError:
            ratio = math.nan
    return {"memory_stat": ratio, "memory_pvalue": math.erfc(math.sqrt(ratio / 2))}


def _warm_for(table: ParameterTable, model: UnivariateOptions, warm: WarmStart | None) -> WarmStart | None:
    return warm and WarmStart(copy_params(model.spec.table, warm.theta, table, np.zeros(table.size)))


def mean_first(
    model: UnivariateOptions, sample: Sample, estimator: EstimatorProtocol, warm: WarmStart | None
) -> list[EstimationStep]:
    """Fit the mean by least squares, as a normal likelihood with constant variance; then the rest on its residuals."""
    names = [parameter.name for parameter in model.spec.mean.parameters()]
    fixed = {name: value for name, value in (model.fixed or {}).items() if name in names} | {"alpha": 0.0, "beta": 0.0}
    plain = type(model)(1, mean=model.mean, mean_order=model.mean_order, mean_exog=model.mean_exog)
    plain = replace(plain, burn=model.burn, fixed=fixed)
    first = _at_once(plain, NestedModelCache(select_exog(sample, plain), estimator), None).record
    rest = variant(model, mean="zero", mean_order=None, mean_exog=None)
    residuals = select_exog(replace(sample, returns=sample.returns - first["mean"]), rest)
    second = _at_once(rest, NestedModelCache(residuals, estimator), _warm_for(rest.spec.table, model, warm)).record
    others = ["p", *(parameter.name for parameter in rest.spec.table.parameters)]
    return [EstimationStep(plain.spec.table, first, names), EstimationStep(rest.spec.table, second, others)]


def regimes_first(
    model: UnivariateOptions, sample: Sample, estimator: EstimatorProtocol, warm: WarmStart | None
) -> list[EstimationStep]:
    """Assign each day its most likely regime under MS-EGARCH, then fit one FIEGARCH recursion given those regimes."""
    model = replace(model, coupling="parallel")  # the first stage's; the second is told its regimes
    own = {parameter.name for parameter in model.spec.recursion.parameters(model.order)}
    fixed = {label: x for label, x in (model.fixed or {}).items() if label.partition("[")[0] not in own}
    short = variant(replace(model, fixed=fixed), switched=model.spec.switched | own, variance="egarch", centred=True)
    first = _at_once(short, NestedModelCache(sample, estimator), None).record
    nested, table = (
        NestedModelCache(sample, estimator, first["smoothed_prob"].argmax(axis=1)),
        model.observed_regimes_spec.table,
    )
    second = _at_once(model, nested, _warm_for(table, model, warm)).record
    return [
        EstimationStep(short.spec.table, first, ["p"]),
        EstimationStep(table, second, [parameter.name for parameter in table.parameters]),
    ]
