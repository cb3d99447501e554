"""Fitting MS-BEKK: search on whitened returns, then refine the best optimum on the assets as they were given."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stvol.core.autodiff.recurrence import Arrays
from stvol.core.posterior import with_leading_constants
from stvol.core.records import FitRecord, standard_errors, verdict, with_notes
from stvol.errors import listing
from stvol.models.base import Estimate, EstimationError, EstimatorProtocol, Model, Sample, WarmStart
from stvol.models.multivariate import two_step_covariance
from stvol.models.multivariate.algebra import outer, packing
from stvol.models.multivariate.bekk import starts
from stvol.models.multivariate.bekk.problem import BekkProblem
from stvol.models.multivariate.bekk.spec import BekkSpec
from stvol.models.multivariate.bekk.whitening import (
    mixed,
    names_entries,
    parameter_map,
    standard_form,
    triangular_root,
)
from stvol.models.multivariate.checks import coincidences
from stvol.models.multivariate.likelihood import SecondStepLikelihood
from stvol.models.multivariate.moments import negative_share

_REJECTED = "A higher likelihood was found but rejected, because there a regime's covariance collapses."
_NO_OPTIMUM = "No proper optimum: from every start, a regime's covariance collapses onto returns that line up."
_NESTED_STARTS = (
    "With so many assets, the search began only from the scalar model's optima, and a higher maximum may exist. "
    "Give starts=4 to try the usual starting values too, which takes several times as long."
)
_VANISHED = 1e-4  # of the asset's standard deviation
_MOST_ASSETS_FROM_GUESSES = 40  # beyond this, a switching diagonal model starts from the scalar model's optima alone
_REACH_PER_ASSET = 10.0  # a scalar optimum this far below the best can still lead to the best diagonal one


def estimate(
    model: Model, problem: BekkProblem, sample: Sample, estimator: EstimatorProtocol, warm: WarmStart | None
) -> Estimate:
    problem.check_estimable()
    spec = problem.spec
    if estimator.bayesian:
        return _posterior(model, problem, sample, estimator, warm)
    if warm is not None:
        return _finish(model, problem, sample, estimator, warm.mapped(lambda x: x[..., spec.first_count :]))
    mixing = standard_form(model, spec, problem.known)
    found, note = _search(model, spec, replace(sample, returns=problem.returns @ mixing.T), estimator)
    warm = WarmStart(spec.with_positive_signs(mixed(spec, found["params"], np.linalg.inv(mixing))))
    try:
        record, warm = _finish(model, problem, sample, estimator, warm)
    except EstimationError as cause:
        if not found["collapsed"]:
            raise
        raise EstimationError(f"{_NO_OPTIMUM} {coincidences(problem.known, problem.assets)}".strip()) from cause
    notes = [_REJECTED if found.get("rejected_optimum") else "", record["message"], note]
    notes += [coincidences(problem.known, problem.assets)] if found["collapsed"] else []
    return Estimate(record | {"message": " ".join(filter(None, notes))}, warm)


def _search(model: Model, spec: BekkSpec, sample: Sample, estimator: EstimatorProtocol) -> tuple[FitRecord, str]:
    """Return the best optimum, and any note on the search. A wide model's costly Hessian is left to `_finish`."""
    if not spec.closed_form:
        return estimator.solve(_second_step(spec, sample)).record, ""
    if spec.regimes == 1 or spec.structure == "scalar" or names_entries(model, spec):
        return estimator.argmax(_second_step(spec, sample)).record, ""
    nested = WarmStart(_scalar_optima(model, spec, sample, estimator))
    problem = _near_optimum(_second_step(spec, sample))
    problem.prune_slow_starts = True
    found = estimator.argmax(problem, nested).record
    if spec.assets > _MOST_ASSETS_FROM_GUESSES and estimator.starts is None:
        return found, _NESTED_STARTS
    usual = estimator.argmax(_second_step(spec, sample)).record
    return max(found, usual, key=lambda record: (not record["collapsed"], record["loglik"])), ""


def _scalar_optima(model: Any, spec: BekkSpec, sample: Sample, estimator: EstimatorProtocol) -> np.ndarray:
    """Fit the scalar model that a diagonal one nests, and return its optima as vectors of the diagonal one.

    From the usual starting values, the search would take thousands of steps to learn so many parameters' curvature.
    """
    scalar = BekkSpec(replace(model, structure="scalar", targeting=spec.targeting), spec.assets)
    problem = _second_step(scalar, sample)
    problem.rival_reach = _REACH_PER_ASSET * spec.assets
    best = estimator.argmax(problem).warm
    return np.array([starts.from_scalar(spec, scalar, theta) for theta in (best.theta, *(x for x, _ in best.rivals))])


def _posterior(
    model: Model, problem: BekkProblem, sample: Sample, estimator: EstimatorProtocol, warm: WarmStart | None
) -> Estimate:
    """The priors are on the parameters of the assets as they were given, so the returns are not whitened."""
    spec, first = problem.spec, problem.spec.first_step(problem.known)
    second_step = _second_step(spec, replace(sample, returns=problem.returns))
    found, warm = estimator.solve(second_step, warm and warm.mapped(lambda x: x[..., spec.first_count :]))
    found = with_leading_constants(found | {"params": spec.with_positive_signs(found["params"])}, first)
    record = found | estimator.join_steps(model, sample, found["params"]) | verdict(found)
    record["std_error"] = found["std_error"]
    if len(first):
        names = listing(spec.table.names[: len(first)])
        record = with_notes(record, f"{names}: taken from the sample's moments, without a posterior.")
    return Estimate(record, warm.mapped(lambda x: np.concatenate([first, x])))


def _finish(
    model: Model, problem: BekkProblem, sample: Sample, estimator: EstimatorProtocol, warm: WarmStart
) -> Estimate:
    """Maximise from the parameters in `warm`, with the assets in the order given, and compute standard errors."""
    spec, lead = problem.spec, problem.spec.first_count
    root, rows, onward = triangular_root(model, spec, problem.known), problem.returns, None
    if root is not None:
        inverse, onward = np.linalg.inv(root), parameter_map(spec, root)
        backward = parameter_map(spec, inverse)[lead:, lead:]
        rows, warm = rows @ inverse.T, warm.mapped(lambda x: x @ backward.T)
    second_step = _second_step(spec, replace(sample, returns=rows), root)
    found, warm = estimator.solve(_near_optimum(second_step), warm)
    errors = (
        _errors(spec, second_step, spec.first_step(rows[: sample.known]), found, estimator.hac)
        if "influence" in found
        else {}
    )
    theta, first = found["params"], spec.first_step(problem.known)
    if onward is not None:
        forward = onward[lead:, lead:]
        theta, warm = forward @ theta, warm.mapped(lambda x: forward @ x)
    signed = spec.with_positive_signs(theta)
    record = estimator.join_steps(model, sample, np.concatenate([first, signed]))
    record |= verdict(found)
    if "param_cov" in errors:
        signs = np.append(np.ones(lead), np.where(signed == theta, 1.0, -1.0))
        onward = np.diag(signs) if onward is None else signs[:, None] * onward
        errors = _mapped(errors, onward)
        if not spec.targeting:
            by_hessian = np.einsum("ij,jk,ik->i", onward[:, lead:], found["bread"], onward[:, lead:], optimize=True)
            errors |= _vanished_roots(problem, record | errors, by_hessian)
    return Estimate(record | errors, warm.mapped(lambda x: np.concatenate([first, x])))


def _second_step(spec: BekkSpec, sample: Sample, unmixing: np.ndarray | None = None) -> SecondStepLikelihood:
    first = spec.first_step(sample.returns[: sample.known])
    rows = sample.returns - spec.center(first)
    constants, everyone = spec.constants(first, rows[: sample.known]), np.arange(spec.assets)[None]
    search = partial(starts.starts, spec, constants), starts.default_count(spec, len(rows))
    gradients = "rows" if spec.demeaned else "parameters"
    return SecondStepLikelihood(
        spec, replace(sample, returns=rows), [constants], everyone, *search, gradients, unmixing
    )


def _near_optimum(problem: SecondStepLikelihood) -> SecondStepLikelihood:
    """Let a wide switching model's BFGS begin with the outer product of the scores. Far from an optimum it misleads."""
    if problem.spec.closed_form and problem.spec.regimes > 1:
        problem.daily_scores = problem.likelihood.daily_scores
    return problem


def _mapped(errors: FitRecord, matrix: np.ndarray) -> FitRecord:
    """Return the standard errors of `matrix @ theta`. They are undefined where those of any term are."""
    covariance = matrix @ np.nan_to_num(errors["param_cov"]) @ matrix.T
    undefined = np.count_nonzero(matrix[:, np.isnan(errors["std_error"])], axis=1) > 0
    return standard_errors(covariance, undefined) | {"influence": matrix @ errors["influence"]}


def _vanished_roots(problem: BekkProblem, record: FitRecord, by_hessian: np.ndarray) -> FitRecord:
    """Use the Hessian's standard error for a diagonal entry of C that is zero, where every score is zero too."""
    spec, covariance = problem.spec, record["param_cov"].copy()
    slots = spec.slots("C")[:, packing(spec.assets).diagonal] + spec.first_count
    zero = np.unique(slots[(record["params"][slots] < _VANISHED * problem.scales) & (record["std_error"][slots] >= 0)])
    if not len(zero):
        return {}
    covariance[zero, zero] = by_hessian[zero]
    note = f"C C' is singular, as {listing(np.array(spec.table.names)[zero])} reached zero."
    return standard_errors(covariance) | {"message": with_notes(record, note)["message"]}


def _errors(
    spec: BekkSpec, second_step: SecondStepLikelihood, first: np.ndarray, found: FitRecord, hac: bool
) -> FitRecord:
    """Return standard errors that allow for any first step. The effect of the initial covariance fades, so it is
    ignored.
    """
    if not spec.first_count:
        return standard_errors(found["param_cov"]) | {"influence": found["influence"]}
    rows = second_step.returns
    on_mean = rows / len(rows) if spec.demeaned else rows[:, :0]
    on_target = rows[:, :0]
    if spec.targeting:
        constants = spec.constants(first, rows)
        on_target = two_step_covariance.mean_influence(
            outer(rows) - constants["target"], spec.process(found["params"], constants)
        )
        share = negative_share(constants["target"]) if spec.asymmetric else None

    def adjoint(by_constants: Arrays, by_rows: np.ndarray) -> np.ndarray:
        effect = -on_mean @ by_rows[0].sum(axis=0)
        if spec.targeting:
            gradient = by_constants["target"][0] + (0.0 if share is None else by_constants["negative"][0] @ share)
            effect += on_target @ gradient
        return effect

    influences = on_mean.T, on_target.T, two_step_covariance.corrected_influence(found, second_step.likelihood, adjoint)
    return two_step_covariance.errors(
        influences, np.append(np.zeros(len(first), dtype=bool), np.isnan(found["std_error"])), hac
    )
