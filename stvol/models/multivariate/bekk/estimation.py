"""Fitting MS-BEKK: search on the assets in a standard form, then finish in the order that they were given."""

from dataclasses import replace
from functools import partial

import numpy as np

from stvol.core.traced.recurrence import Arrays
from stvol.errors import listing
from stvol.models.base import Estimate, Estimator, Model, Record, Sample, Unfit, Warm
from stvol.models.multivariate import steps
from stvol.models.multivariate.algebra import outer, packing
from stvol.models.multivariate.bekk import starts
from stvol.models.multivariate.bekk.mixing import mixed, parameter_map, standard_form, triangular_root
from stvol.models.multivariate.bekk.problem import BekkProblem
from stvol.models.multivariate.bekk.spec import BekkSpec
from stvol.models.multivariate.checks import coincidences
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
    mixing = standard_form(model, spec, problem.known)
    found = estimator.solve(_climb(spec, replace(sample, returns=problem.returns @ mixing.T))).record
    warm = Warm(spec.with_positive_signs(mixed(spec, found["params"], np.linalg.inv(mixing))))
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
    """Climb from the searched parameters in `warm`, with the assets in the order given."""
    spec, lead = problem.spec, problem.spec.first_count
    root, rows, onward = triangular_root(model, spec, problem.known), problem.returns, None
    if root is not None:
        inverse, onward = np.linalg.inv(root), parameter_map(spec, root)
        rows, warm = rows @ inverse.T, warm._replace(theta=warm.theta @ parameter_map(spec, inverse)[lead:, lead:].T)
    climb = _climb(spec, replace(sample, returns=rows), root)
    found, warm = estimator.solve(climb, warm)
    errors = _errors(spec, climb, spec.first_step(rows[: sample.known]), found) if "influence" in found else {}
    theta, first = found["params"], spec.first_step(problem.known)
    if onward is not None:
        theta, warm = onward[lead:, lead:] @ theta, warm._replace(theta=onward[lead:, lead:] @ warm.theta)
    signed = spec.with_positive_signs(theta)
    record = steps.conclude(model, sample, estimator, first, found | {"params": signed})
    if "param_cov" in errors:
        signs = np.append(np.ones(lead), np.where(signed == theta, 1.0, -1.0))
        onward = np.diag(signs) if onward is None else signs[:, None] * onward
        errors = _mapped(errors, onward)
        if not spec.targeting:
            by_hessian = np.einsum("ij,jk,ik->i", onward[:, lead:], found["bread"], onward[:, lead:], optimize=True)
            errors |= _vanished_roots(problem, record | errors, by_hessian)
    return Estimate(record | errors, warm._replace(theta=np.concatenate([first, warm.theta])))


def _climb(spec: BekkSpec, sample: Sample, unmixing: np.ndarray | None = None) -> Climb:
    first = spec.first_step(sample.returns[: sample.known])
    rows = sample.returns - spec.center(first)
    constants, everyone = spec.constants(first, rows[: sample.known]), np.arange(spec.assets)[None]
    search = partial(starts.starts, spec, constants), starts.default_count(spec, len(rows))
    slopes = "rows" if spec.demeaned else "parameters"
    return Climb(spec, replace(sample, returns=rows), [constants], everyone, *search, slopes, unmixing)


def _mapped(errors: Record, matrix: np.ndarray) -> Record:
    """The errors of `matrix @ theta`, undefined where those of any part are."""
    covariance = matrix @ np.nan_to_num(errors["param_cov"]) @ matrix.T
    undefined = matrix[:, np.isnan(errors["std_error"])].any(axis=1)
    covariance[undefined], covariance[:, undefined] = np.nan, np.nan
    std_error = np.sqrt(np.abs(covariance.diagonal()))
    return {"param_cov": covariance, "std_error": std_error, "influence": matrix @ errors["influence"]}


def _vanished_roots(problem: BekkProblem, record: Record, by_hessian: np.ndarray) -> Record:
    """Where the diagonal of C is zero so is each day's score, and the sandwich with it. The Hessian's error serves."""
    spec, covariance = problem.spec, record["param_cov"].copy()
    slots = spec.slots("C")[:, packing(spec.assets).diagonal] + spec.first_count
    zero = np.unique(slots[(record["params"][slots] < _VANISHED * problem.scales) & (record["std_error"][slots] >= 0)])
    if not len(zero):
        return {}
    covariance[zero, zero] = by_hessian[zero]
    note = f"C C' is singular, as {listing(np.array(spec.table.names)[zero])} reached zero."
    errors = {"param_cov": covariance, "std_error": np.sqrt(np.abs(covariance.diagonal()))}
    return errors | {"message": f"{record['message']} {note}".strip()}


def _errors(spec: BekkSpec, climb: Climb, first: np.ndarray, found: Record) -> Record:
    """Allowing for any first step. The opening covariance is left out: its effect fades."""
    if not spec.first_count:
        return {name: found[name] for name in ("std_error", "param_cov", "influence")}
    rows = climb.returns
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
