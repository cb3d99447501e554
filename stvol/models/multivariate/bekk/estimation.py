"""Fitting MS-BEKK: search on the assets in a standard form, then finish on them as they were given."""

from dataclasses import replace
from functools import partial

import numpy as np

from stvol.core.traced.recurrence import Arrays
from stvol.errors import listing
from stvol.models.base import Estimate, Estimator, Model, Record, Sample, Unfit, Warm
from stvol.models.multivariate import steps
from stvol.models.multivariate.algebra import outer, packing, vech
from stvol.models.multivariate.bekk import starts
from stvol.models.multivariate.bekk.problem import BekkProblem
from stvol.models.multivariate.bekk.spec import BekkSpec
from stvol.models.multivariate.checks import coincidences, natural_order
from stvol.models.multivariate.climb import Climb
from stvol.models.multivariate.moments import negative_share

_SET_ASIDE = "A higher likelihood was set aside as no estimate: there a regime's covariance collapses."
_NO_OPTIMUM = "No proper optimum: from every start, a regime's covariance collapses onto returns that line up."
_VANISHED = 1e-4  # of the asset's standard deviation


def estimate(model: Model, problem: BekkProblem, sample: Sample, estimator: Estimator, warm: Warm | None) -> Estimate:
    problem.check_estimable()
    spec = problem.spec
    if warm is not None:
        return _finish(model, problem, sample, estimator, Warm(warm.theta[..., spec.first_count :], warm.curvature))
    mixing = _standard_form(model, spec, problem.known)
    found = estimator.solve(_climb(spec, replace(sample, returns=problem.returns @ mixing.T))).record
    warm = Warm(spec.with_positive_signs(_mixed(spec, found["params"], np.linalg.inv(mixing))))
    try:
        record, warm = _finish(model, problem, sample, estimator, warm)
    except Unfit as cause:
        if not found["collapsed"]:
            raise
        raise Unfit(f"{_NO_OPTIMUM} {coincidences(problem.known, problem.assets)}".strip()) from cause
    notes = [_SET_ASIDE * ("set aside" in found["message"]), record["message"]]
    notes += [coincidences(problem.known, problem.assets)] if found["collapsed"] else []
    return Estimate(record | {"message": " ".join(filter(None, notes))}, warm)


def _finish(model: Model, problem: BekkProblem, sample: Sample, estimator: Estimator, warm: Warm) -> Estimate:
    """Climb from the searched parameters in `warm`, on the returns as they were given."""
    spec, first = problem.spec, problem.spec.first_step(problem.known)
    climb = _climb(spec, sample)
    found, warm = estimator.solve(climb, warm)
    if not np.array_equal(signed := spec.with_positive_signs(found["params"]), found["params"]):
        found = _resigned(found, signed)
    record = steps.conclude(model, sample, estimator, first, found)
    if "influence" in found:
        kept = {name: found[name] for name in ("std_error", "param_cov", "influence")}
        record |= _two_step_errors(problem, climb, first, found) if spec.first_count else kept
        record |= {} if spec.targeting else _vanished_roots(problem, record, found["bread"])
    return Estimate(record, warm._replace(theta=np.concatenate([first, warm.theta])))


def _climb(spec: BekkSpec, sample: Sample) -> Climb:
    first = spec.first_step(sample.returns[: sample.known])
    rows = sample.returns - spec.center(first)
    constants, everyone = spec.constants(first, rows[: sample.known]), np.arange(spec.assets)[None]
    search = partial(starts.starts, spec, constants), starts.default_count(spec, len(rows))
    return Climb(
        spec, replace(sample, returns=rows), [constants], everyone, *search, "rows" if spec.demeaned else "parameters"
    )


def _standard_form(model: Model, spec: BekkSpec, known: np.ndarray) -> np.ndarray:
    """A matrix that makes the returns the same whatever their order and units, and maps the model onto itself.

    The likelihood has many optima, so the one that is found would otherwise depend on both. A full model also takes
    uncorrelated mixtures of the assets, on which the search is much better conditioned.
    """
    particular = {entry for entries in spec.names.values() for entry in entries} - {*spec.terms}
    held = [name.partition("[")[0] for name in model.fixed or ()]
    if particular & {*held, *(model.switching or ())}:
        return np.eye(spec.assets)
    mixing = np.diag(1 / known.std(axis=0))[natural_order(known)]
    if spec.structure == "full" and not spec.asymmetric:
        return np.linalg.solve(np.linalg.cholesky(np.corrcoef(mixing @ known.T)), mixing)
    return mixing


def _mixed(spec: BekkSpec, theta: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """The searched parameters of `mixing @ x`, from those of x."""
    if np.array_equal(mixing, np.eye(spec.assets)):
        return theta
    mixed, inverse = theta.copy(), np.linalg.inv(mixing)
    if spec.searches_mean:
        mixed[spec.slots("mu")] = theta[spec.slots("mu")] @ mixing.T
    if not spec.targeting:  # QR stays accurate where C C' is singular, as it often is at the optimum
        upper = np.linalg.qr((mixing @ spec.roots(theta)).swapaxes(1, 2)).R
        mixed[spec.slots("C")] = vech(upper.swapaxes(1, 2))
    for name in spec.terms * (spec.structure != "scalar"):
        matrices = np.zeros((spec.regimes, spec.assets, spec.assets))
        matrices[:, *spec.cells] = theta[spec.slots(name)]
        mixed[spec.slots(name)] = (mixing @ matrices @ inverse)[:, *spec.cells]
    return mixed


def _resigned(record: Record, theta: np.ndarray) -> Record:
    """The record of the same optimum with some signs turned."""
    signs = np.where(theta == record["params"], 1.0, -1.0)
    factors = {"influence": signs[:, None], "param_cov": np.outer(signs, signs), "bread": np.outer(signs, signs)}
    return record | {"params": theta} | {name: record[name] * factors[name] for name in factors if name in record}


def _vanished_roots(problem: BekkProblem, record: Record, bread: np.ndarray) -> Record:
    """Where the diagonal of C is zero so is each day's score, and the sandwich with it. The Hessian's error serves."""
    spec, covariance = problem.spec, record["param_cov"].copy()
    slots = spec.slots("C")[:, packing(spec.assets).diagonal] + spec.first_count
    zero = np.unique(slots[(record["params"][slots] < _VANISHED * problem.scales) & (record["std_error"][slots] >= 0)])
    if not len(zero):
        return {}
    covariance[zero, zero] = bread.diagonal()[zero - spec.first_count]
    note = f"C C' is singular, as {listing(np.array(spec.table.names)[zero])} reached zero."
    errors = {"param_cov": covariance, "std_error": np.sqrt(np.abs(covariance.diagonal()))}
    return errors | {"message": f"{record['message']} {note}".strip()}


def _two_step_errors(problem: BekkProblem, climb: Climb, first: np.ndarray, found: Record) -> Record:
    """The opening covariance is left out: its effect fades."""
    spec, rows = problem.spec, climb.returns
    on_mean = rows / len(rows) if spec.demeaned else rows[:, :0]
    on_target = rows[:, :0]
    if spec.targeting:
        constants = spec.constants(first, rows)
        on_target = steps.mean_influence(outer(rows) - constants["target"], spec.process(found["params"], constants))
        share = negative_share(constants["target"]) if spec.asymmetric else None

    def pull(by_constants: Arrays, by_rows: np.ndarray) -> np.ndarray:
        effect = -on_mean @ by_rows[0].sum(axis=0)
        if spec.targeting:
            slope = by_constants["target"][0] + (0.0 if share is None else by_constants["negative"][0] @ share)
            effect += on_target @ slope
        return effect

    influences = on_mean.T, on_target.T, steps.corrected_influence(found, climb.likelihood, pull)
    return steps.errors(influences, np.append(np.zeros(len(first), dtype=bool), np.isnan(found["std_error"])))
