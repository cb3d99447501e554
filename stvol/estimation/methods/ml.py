"""Maximum likelihood for any problem: BFGS from many starts, a final Newton step, and standard errors."""

import math
from dataclasses import dataclass

import numpy as np

from stvol.core.records import NONINVERTIBLE, FitRecord, criteria, with_notes, with_rejection
from stvol.errors import listing
from stvol.estimation.covariance import free_columns, masked_errors, parameter_covariance
from stvol.estimation.methods.base import Method
from stvol.estimation.polishing import information_among_cusps, polish
from stvol.estimation.search import (
    Optimum,
    best_invertible,
    first_guess,
    is_spurious,
    maximize,
    ranked,
    rivals_of,
    search_optima,
    tools_of,
)
from stvol.estimation.settings import Settings
from stvol.models.base import Estimate, EstimationError, LikelihoodProblem, Problem, WarmStart


@dataclass(frozen=True)
class MaximumLikelihood(Method):
    """Maximum likelihood by BFGS from many starting values."""

    name = "ml"

    def solve(self, problem: LikelihoodProblem, settings: Settings, warm: WarmStart | None) -> Estimate:
        return estimate(problem, settings, warm)


def estimate(
    problem: LikelihoodProblem, settings: Settings, warm: WarmStart | None = None, rough: bool = False
) -> Estimate:
    """Maximise the likelihood, or raise EstimationError.

    A `rough` fit skips the Newton step and the standard errors, and leaves its regimes unsorted.
    """
    table, objective = problem.table, problem.objective
    if table.free_count == 0:
        return Estimate(evaluate(problem, table.fixed), WarmStart(table.fixed))
    problem.check_estimable()
    transform = tools_of(objective).search.coordinates
    transform.set_scales(problem.scales)
    tools_of(objective).search.tolerance_factor[0] = problem.tolerance_factor
    optima = ranked(search_optima(problem, settings, warm))
    optimum = best_invertible(problem, optima) if problem.may_be_noninvertible else optima[0]
    polishing = not rough and (warm is None or warm.curvature is None or settings.errors != "none")
    fit = _conclude(problem, optimum, settings.errors if polishing else "none", polishing)
    if optimum is not optima[0]:
        fit = fit._replace(record=with_rejection(fit.record, NONINVERTIBLE))
    elif fit.record["status"] != "ok" and is_spurious(problem, optimum):
        fit.record["noninvertible"] = True
    if degeneracy := problem.degeneracy(fit.record):
        fit = _best_nondegenerate(problem, settings, degeneracy) or fit._replace(
            record=_flagged(fit.record, degeneracy)
        )
    rivals = tuple((transform.parameters(x.point)[0], x.curvature) for x in rivals_of(problem, optima, optimum))
    fit = fit._replace(warm=fit.warm._replace(rivals=rivals, refits=0 if warm is None else warm.refits + 1))
    return fit if rough else fit._replace(record=sort_regimes(problem, fit.record))


def evaluate(problem: Problem, theta: np.ndarray) -> FitRecord:
    """A fit's record at given parameters, with no standard errors."""
    with np.errstate(all="ignore"):
        record = problem.filter(theta)
    if not math.isfinite(record["loglik"]):
        raise EstimationError("The likelihood is not finite at these parameters: the recursion diverges.")
    record |= _criteria(problem, record["loglik"])
    return record | {"params": theta, "std_error": np.full(len(theta), np.nan), "status": "ok", "message": ""}


def _criteria(problem: Problem, loglik: float) -> FitRecord:
    return criteria(loglik, problem.table.free_count + problem.profiled, problem.nobs)


def _conclude(problem: LikelihoodProblem, optimum: Optimum, errors: str, polishing: bool) -> Estimate:
    transform = tools_of(problem.objective).search.coordinates
    if polishing:
        optimum, local, inverse = polish(problem, optimum)
    theta, jacobian = transform.parameters(optimum.point)
    record = evaluate(problem, theta)
    if errors != "none":
        if problem.has_cusps:
            local, inverse, note = information_among_cusps(problem, optimum.point, local, inverse)
            record = with_notes(record, note if errors != "opg" else "")
        jacobian = free_columns(jacobian, local)
        covariance, influence, undetermined, bread = parameter_covariance(local, inverse, jacobian, errors)
        at_bound = np.delete(transform.entries, local.free)
        record |= masked_errors(problem.table, covariance, jacobian, at_bound, undetermined)
        record |= {"influence": influence, "bread": bread}
    if not optimum.converged:
        record = with_notes(record, "The search stopped short of an optimum; try more starts.")
        record["status"] = "not_converged"
    return Estimate(record, WarmStart(theta, optimum.curvature))


def _best_nondegenerate(problem: LikelihoodProblem, settings: Settings, degeneracy: str) -> Estimate | None:
    """Search from twice as many starts, pruning none, for the best optimum that is not degenerate."""
    transform = tools_of(problem.objective).search.coordinates
    starts = transform.points(problem.starts(2 * (settings.starts or problem.default_starts or 2), settings.seed))
    for optimum in ranked(maximize(problem.objective, starts, first_guess(problem), prune_starts=False)):
        if optimum.converged and not problem.degeneracy(problem.filter(transform.parameters(optimum.point)[0])):
            fit = _conclude(problem, optimum, settings.errors, polishing=True)
            if not problem.degeneracy(fit.record):
                return fit._replace(record=with_rejection(fit.record, degeneracy))
    return None


def _flagged(record: FitRecord, degeneracy: str) -> FitRecord:
    note = f"No proper optimum: {degeneracy}. Only the bounds on the parameters keep the likelihood finite."
    return record | {"status": "not_converged", "message": note, "degenerate": True, "caution": note}


def sort_regimes(problem: Problem, record: FitRecord) -> FitRecord:
    """Number the regimes from the calmest, then note, by their final labels, which standard errors are undefined."""
    order = np.argsort(problem.regime_order_key(record), kind="stable").tolist()
    index = None if order == sorted(order) else problem.table.reordering(order)
    record = record.copy()
    if index is not None:
        for vector in ("params", "std_error", "influence", "on_bound", "undetermined"):
            if vector in record:
                record[vector] = record[vector][index]
        for matrix in ("param_cov", "bread"):
            if matrix in record:
                record[matrix] = record[matrix][np.ix_(index, index)]
        record |= problem.filter(record["params"])
        if "aic" in record:
            record |= _criteria(problem, record["loglik"])
    return with_missing_errors_explained(problem, record)


def with_missing_errors_explained(problem: Problem, record: FitRecord) -> FitRecord:
    reasons = {
        "on a bound": record.pop("on_bound", None),
        "not identified, as the Hessian is singular": record.pop("undetermined", None),
    }
    for reason, flagged in reasons.items():
        if flagged is not None and flagged.any():
            labels = listing(np.array(problem.table.names)[flagged], most=12)
            record = with_notes(record, f"No standard error for {labels}: {reason}.")
    return record
