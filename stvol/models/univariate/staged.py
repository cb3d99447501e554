"""Estimating a univariate model: at once, in Hossain and Ismail's two steps, or in Zhang and Shi's two stages."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from stvol.core.parameters import ParameterTable
from stvol.errors import StvolError
from stvol.models.base import Estimate, Estimator, Problem, Record, Sample, Unfit, Warm
from stvol.models.univariate.nesting import Lattice, carry, narrowed, variant
from stvol.models.univariate.spec import Spec

if TYPE_CHECKING:
    from stvol.models.univariate.model import MSGARCH

MEMORY_TEST = ("memory_stat", "memory_pvalue")

_SHORT_MEMORY_STARTS = 2  # besides the estimates themselves, and the optima of special cases


def check(spec: Spec, method: str) -> None:
    if method == "two-step" and (not spec.mean.parameters() or spec.mean_switches):
        raise StvolError(
            'method="two-step" fits the mean first, so it needs a mean with parameters that do not switch.'
        )
    if method == "two-stage":
        if not spec.recursion.fractional or spec.table.regimes == 1:
            raise StvolError('method="two-stage" is for variance="fiegarch" with two regimes or more.')
        if "d" in spec.switched or spec.placement.stay:
            raise StvolError('method="two-stage" needs one d for all regimes, and constant transition probabilities.')


def has_memory_test(spec: Spec) -> bool:
    return (
        spec.recursion.fractional
        and "d" not in spec.switched
        and np.isnan(spec.table.fixed[spec.table.slots("d")]).all().item()
    )


def estimate(model: "MSGARCH", sample: Sample, estimator: Estimator, warm: Warm | None) -> Estimate:
    model.check_regressors(sample.design.regressors)
    if estimator.method == "gmm":
        return estimator.solve(estimator.problem(model, sample), warm)
    if estimator.method == "ml":
        return _at_once(model, Lattice(sample, estimator), warm)
    estimator.problem(model, sample).check_estimable()
    stages = (_two_step if estimator.method == "two-step" else _two_stage)(model, sample, estimator, warm)
    record = _combine(model, sample, estimator, stages)
    return Estimate(record, Warm(record["params"]))


def _at_once(model: "MSGARCH", lattice: Lattice, warm: Warm | None) -> Estimate:
    problem = lattice.seeded(model) if warm is None else lattice.bind(model)
    fit = lattice.estimator.solve(problem, warm)
    if has_memory_test(model.spec) and "param_cov" in fit.record:
        fit.record.update(_memory_test(model, lattice, problem, fit.record))
    return fit


def _memory_test(model: "MSGARCH", lattice: Lattice, problem: Problem, record: Record) -> Record:
    """The likelihood ratio for d = 0. A z test rejects far too often, since d trades off against phi and beta."""
    ratio = 0.0
    if record["params"][problem.table.slots("d")[0, 0]] > 0:
        starts = Warm(np.vstack([record["params"], problem.starts(_SHORT_MEMORY_STARTS, 0)]))
        try:
            short = lattice.bind(replace(model, fixed={**(model.fixed or {}), "d": 0.0}))
            ratio = 2 * max(record["loglik"] - lattice.estimator.locate(short, starts)["loglik"], 0.0)
        except Unfit:
            ratio = math.nan
    return dict(zip(MEMORY_TEST, (ratio, math.erfc(math.sqrt(ratio / 2))), strict=True))


def _warm_for(table: ParameterTable, model: "MSGARCH", warm: Warm | None) -> Warm | None:
    return warm and Warm(carry(model.spec.table, warm.theta, table, np.zeros(table.size)))


Stage = tuple[ParameterTable, Record, Sequence[str]]  # with the names of the parameters that it settles


def _two_step(model: "MSGARCH", sample: Sample, estimator: Estimator, warm: Warm | None) -> list[Stage]:
    """Least squares, as the likelihood of a constant normal variance; then the rest on its residuals."""
    names = [parameter.name for parameter in model.spec.mean.parameters()]
    fixed = {name: value for name, value in (model.fixed or {}).items() if name in names} | {"alpha": 0.0, "beta": 0.0}
    plain = type(model)(1, mean=model.mean, mean_order=model.mean_order, mean_exog=model.mean_exog)
    plain = replace(plain, burn=model.burn, fixed=fixed)
    first = _at_once(plain, Lattice(narrowed(sample, plain), estimator), None).record
    rest = variant(model, mean="zero", mean_order=None, mean_exog=None)
    residuals = narrowed(replace(sample, returns=sample.returns - first["mean"]), rest)
    second = _at_once(rest, Lattice(residuals, estimator), _warm_for(rest.spec.table, model, warm)).record
    others = ["p", *(parameter.name for parameter in rest.spec.table.parameters)]
    return [(plain.spec.table, first, names), (rest.spec.table, second, others)]


def _two_stage(model: "MSGARCH", sample: Sample, estimator: Estimator, warm: Warm | None) -> list[Stage]:
    """MS-EGARCH gives each day its likeliest regime; one FIEGARCH recursion then takes those regimes as known."""
    own = {parameter.name for parameter in model.spec.recursion.parameters(model.order)}
    fixed = {label: x for label, x in (model.fixed or {}).items() if label.partition("[")[0] not in own}
    short = variant(replace(model, fixed=fixed), switched=model.spec.switched | own, variance="egarch", centred=True)
    first = _at_once(short, Lattice(sample, estimator), None).record
    lattice, table = Lattice(sample, estimator, first["smoothed_prob"].argmax(axis=1)), model.given_spec.table
    second = _at_once(model, lattice, _warm_for(table, model, warm)).record
    return [(short.spec.table, first, ["p"]), (table, second, [parameter.name for parameter in table.parameters])]


def _combine(model: "MSGARCH", sample: Sample, estimator: Estimator, stages: Sequence[Stage]) -> Record:
    """The whole model's record at the stages' estimates, with each stage's own errors and notes."""
    table = model.spec.table
    theta, covariance = np.zeros(table.size), np.full((table.size, table.size), np.nan)
    found: Record = {}
    for own, record, names in stages:
        rows = [i for i, entry in enumerate(own.entries) if entry.parameter.name in names]
        slots = [table.names.index(own.names[i]) for i in rows]
        theta[slots] = record["params"][rows]
        if "param_cov" in record:
            covariance[np.ix_(slots, slots)] = record["param_cov"][np.ix_(rows, rows)]
        found |= {name: record[name] for name in MEMORY_TEST if name in record}
    whole = estimator.evaluate(model, sample, theta)
    if whole["status"] == "failed":
        raise Unfit(f"Both stages ended, but the whole model fails at their estimates. {whole['message']}")
    order = np.argsort(estimator.problem(model, sample).turbulence(whole), kind="stable").tolist()
    if order != sorted(order) and (index := table.reordering(order)) is not None:
        whole, covariance = estimator.evaluate(model, sample, theta[index]), covariance[np.ix_(index, index)]
    records = [record for _, record, _ in stages]
    notes = [f"Stage {n}: {record['message']}" for n, record in enumerate(records, 1) if record["message"]]
    status = "ok" if all(record["status"] == "ok" for record in records) else "not_converged"
    errors = {"param_cov": covariance, "std_error": np.sqrt(np.abs(covariance.diagonal()))}
    return whole | found | errors | {"status": status, "message": " ".join(notes)}
