"""Maximum likelihood for any problem: BFGS from many starts, a final Newton step, and standard errors."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stvol.core.domains import LOCATION
from stvol.core.objective import Objective
from stvol.core.records import FitRecord, criteria, with_notes
from stvol.errors import listing
from stvol.estimation.covariance import Inverse, invert, masked_errors, parameter_covariance
from stvol.estimation.hessian import HessianAndScores, NumericalHessian
from stvol.estimation.methods.base import Method
from stvol.estimation.multistart_bfgs import CONVERGED, UNDEFINED, MultistartBFGS, OptimizeResults, merit
from stvol.estimation.settings import Settings
from stvol.estimation.transforms import ParameterTransform
from stvol.models.base import Estimate, EstimationError, LikelihoodProblem, Problem, WarmStart

_INFORMATION_PER_DAY = 0.005  # the first guess at the curvature along each coordinate
_POLISH_ROUNDS = 3
_MOST_RIVALS = 3
_DISTINCT = 4.0  # the squared distance between two optima, in standard errors
_FRESH_SHARE = 0.25  # of the default starting values, in each refit
_CUSP_PROBE = 0.02  # a difference step that spans many cusps
_CUSP_ROUNDS = 20
_CUSP_GAIN = 1e-3
_NONINVERTIBLE_GRADIENT = 20.0  # a gradient this large at a final point; a kink or a long ridge leaves about 1
_PROBES = (math.inf, 5e-3, 1e-4, 1e-6)
_NEWTON_REACH = 1e-4  # a predicted gain above this means that BFGS stopped early


@dataclass(frozen=True)
class MaximumLikelihood(Method):
    """Maximum likelihood by BFGS from many starting values."""

    name = "ml"

    def solve(self, problem: LikelihoodProblem, settings: Settings, warm: WarmStart | None) -> Estimate:
        return estimate(problem, settings, warm)


class _Optimum(NamedTuple):
    point: np.ndarray
    curvature: np.ndarray
    converged: bool
    value: float


class _Tools(NamedTuple):
    search: MultistartBFGS
    curvature: NumericalHessian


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
    optima = _ranked(_search(problem, settings, warm))
    optimum = _best_invertible(problem, optima) if problem.may_be_noninvertible else optima[0]
    polishing = not rough and (warm is None or warm.curvature is None or settings.errors != "none")
    fit = _conclude(problem, optimum, settings.errors if polishing else "none", polishing)
    if optimum is not optima[0]:
        fit = _with_rejection(fit, "the filter is not invertible, and the optimiser cannot converge")
    if degeneracy := problem.degeneracy(fit.record):
        fit = _best_nondegenerate(problem, settings, degeneracy) or fit._replace(
            record=_flagged(fit.record, degeneracy)
        )
    rivals = tuple((transform.parameters(x.point)[0], x.curvature) for x in _rivals(problem, optima, optimum))
    fit = fit._replace(warm=fit.warm._replace(rivals=rivals, refits=0 if warm is None else warm.refits + 1))
    return fit if rough else fit._replace(record=sort_regimes(problem, fit.record))


def evaluate(problem: Problem, theta: np.ndarray) -> FitRecord:
    """A fit's record at given parameters, with no standard errors."""
    with np.errstate(all="ignore"):
        record = problem.filter(theta)
    if not math.isfinite(record["loglik"]):
        raise EstimationError("The likelihood is not finite at these parameters: the recursion diverges.")
    record |= criteria(record["loglik"], problem.table.free_count + problem.profiled, problem.nobs)
    return record | {"params": theta, "std_error": np.full(len(theta), np.nan), "status": "ok", "message": ""}


def tools_of(objective: Objective) -> _Tools:
    if "likelihood" not in objective.scratch:
        search = MultistartBFGS(objective)
        objective.scratch["likelihood"] = _Tools(search, NumericalHessian(objective, search.coordinates))
    return objective.scratch["likelihood"]


def in_coordinates(problem: LikelihoodProblem, coordinates: ParameterTransform) -> LikelihoodProblem:
    """Return a view of the problem on which `estimate` maximises what these coordinates evaluate: a posterior."""
    scratch, view = problem.objective.scratch, copy(problem)
    if (key := type(coordinates).__name__) not in scratch:
        search = MultistartBFGS(problem.objective, coordinates)
        scratch[key] = _Tools(search, NumericalHessian(problem.objective, coordinates))
    view.objective, view.loglik_lower_bound = copy(problem.objective), -math.inf
    view.objective.scratch = {"likelihood": scratch[key]}
    return view


def first_guess(problem: LikelihoodProblem) -> np.ndarray:
    return np.diag(
        _INFORMATION_PER_DAY * problem.effective_nobs[tools_of(problem.objective).search.coordinates.entries]
    )


def _search(problem: LikelihoodProblem, settings: Settings, warm: WarmStart | None) -> OptimizeResults:
    """Run BFGS from the default starting values, or from those of `warm`.

    The best optimum of a switching model changes as a window moves. A refit therefore also starts from the last fit's
    rival optima, and from a few of the default starting values, which successive refits take in turn.
    """
    transform, count = tools_of(problem.objective).search.coordinates, settings.starts or problem.default_starts
    curvature, own = first_guess(problem), []
    if warm is None:
        thetas = problem.starts(count, settings.seed)
    elif warm.curvature is None or problem.table.regimes == 1:
        thetas, curvature = np.atleast_2d(warm.theta), curvature if warm.curvature is None else warm.curvature
    else:
        defaults, fresh = problem.starts(count, settings.seed)[-count:], math.ceil(_FRESH_SHARE * count)
        turn = (warm.refits * fresh + np.arange(fresh)) % max(len(defaults), 1)
        thetas = np.vstack([warm.theta, *(theta for theta, _ in warm.rivals), defaults[turn]])
        own = [warm.curvature, *(matrix for _, matrix in warm.rivals)]
    points = transform.points(thetas)
    if problem.daily_scores and (warm is None or warm.curvature is None):
        own = [_outer_product(problem.daily_scores, *transform.parameters(point)) for point in points]
    return _maximize(problem.objective, points, curvature, True, problem.prune_slow_starts, own)


def _outer_product(scores: Callable[[np.ndarray], np.ndarray], theta: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Return that of the coordinates' daily scores, plus the identity, which bounds a step where they vanish."""
    by_coordinate = jacobian.T @ np.nan_to_num(scores(theta), posinf=0.0, neginf=0.0)
    return by_coordinate @ by_coordinate.T + np.eye(len(by_coordinate))


def _rivals(problem: LikelihoodProblem, optima: list[_Optimum], best: _Optimum) -> list[_Optimum]:
    """Return the next best local optima that are distinct from `best` and from each other."""
    kept = [best]
    for optimum in optima:
        if optimum is not best and len(kept) <= _MOST_RIVALS and optimum.value > best.value - problem.rival_reach:
            gaps = ((optimum.point - other.point, other.curvature) for other in kept)
            if all(gap @ curvature @ gap > _DISTINCT for gap, curvature in gaps):
                kept.append(optimum)
    return kept[1:]


def _maximize(
    objective: Objective,
    starts: np.ndarray,
    curvature: np.ndarray,
    prune_starts: bool = True,
    prune_slow_starts: bool = False,
    own_curvatures: Sequence[np.ndarray] = (),
) -> OptimizeResults:
    results = tools_of(objective).search.maximize(
        starts, objective.days, curvature, prune_starts, prune_slow_starts, own_curvatures
    )
    if (results.outcomes == UNDEFINED).all():
        raise EstimationError("The likelihood is not finite at any start: the recursion diverges on these returns.")
    return results


def _ranked(results: OptimizeResults) -> list[_Optimum]:
    """Sort the local maxima, best first."""
    order = [i for i in np.argsort(-merit(results), kind="stable") if results.outcomes[i] != UNDEFINED]
    return [
        _Optimum(results.points[i], results.curvatures[i], results.outcomes[i] == CONVERGED, results.values[i])
        for i in order
    ]


def _best_invertible(problem: LikelihoodProblem, optima: list[_Optimum]) -> _Optimum:
    """Return the best local maximum at which the EGARCH filter is invertible.

    Where it is not, the likelihood has many spurious peaks.
    """
    transform = tools_of(problem.objective).search.coordinates
    for optimum in optima:
        if optimum.value < problem.loglik_lower_bound - 1e-4:
            break
        if optimum.converged:
            return optimum
        transform.point[:] = optimum.point[:, None]
        transform.evaluate(0, problem.objective.days)
        inside = (optimum.point > transform.lower) & (optimum.point < transform.upper)
        if np.abs(transform.point_gradient[inside, 0]).max(initial=0.0) < _NONINVERTIBLE_GRADIENT:
            return optimum
    return optima[0]


def _conclude(problem: LikelihoodProblem, optimum: _Optimum, errors: str, polishing: bool) -> Estimate:
    transform = tools_of(problem.objective).search.coordinates
    if polishing:
        optimum, local, inverse = _polish(problem, optimum)
    theta, jacobian = transform.parameters(optimum.point)
    record = evaluate(problem, theta)
    if errors != "none":
        if problem.has_cusps:
            local, inverse, note = _information_among_cusps(problem, optimum.point, local, inverse)
            record = with_notes(record, note if errors != "opg" else "")
        covariance, influence, undetermined, bread = parameter_covariance(local, inverse, jacobian, errors)
        at_bound = np.delete(transform.entries, local.free)
        record |= masked_errors(problem.table, covariance, jacobian[:, local.free], at_bound, undetermined)
        record |= {"influence": influence, "bread": bread}
    if not optimum.converged:
        record = with_notes(record, "The search stopped short of an optimum; try more starts.")
        record["status"] = "not_converged"
    return Estimate(record, WarmStart(theta, optimum.curvature))


def _polish(problem: LikelihoodProblem, optimum: _Optimum) -> tuple[_Optimum, HessianAndScores, Inverse]:
    """Check the optimum with the numerical Hessian. Resume BFGS if that predicts a gain, and else take one Newton
    step.
    """
    objective = problem.objective
    for attempt in range(_POLISH_ROUNDS + 1):
        local = _local(problem, optimum.point)
        inverse = invert(local.information)
        point, arrived = newton_step(problem, optimum.point, local, inverse)
        if arrived and optimum.converged:
            return optimum._replace(point=point), local, inverse
        if attempt == _POLISH_ROUNDS or not np.isfinite(local.information).all():
            break
        further = _ranked(_maximize(objective, optimum.point[None], _bfgs_matrix(local, optimum.curvature)))[0]
        if np.array_equal(further.point, optimum.point):
            optimum = further
            break
        optimum = further
    if not optimum.converged and problem.has_cusps:
        optimum = _among_cusps(problem, optimum)
        local = _local(problem, optimum.point)
        inverse = invert(local.information)
    if not optimum.converged and (held := _on_cusp(problem, optimum)).converged:
        local = _local(problem, held.point)
        return held, local, invert(local.information)
    return optimum, local, inverse


def newton_step(
    problem: LikelihoodProblem, point: np.ndarray, local: HessianAndScores, inverse: Inverse
) -> tuple[np.ndarray, np.ndarray]:
    """Return the point (..., coordinate) after a Newton step, and whether the gain that it predicts is negligible.

    A step that is long, or that crosses a bound, is not taken.
    """
    transform, moved = tools_of(problem.objective).search.coordinates, point.copy()
    step = (inverse.matrix * local.gradient[..., None, :]).sum(axis=-1)
    moved[..., local.free] += step
    safe = ((moved >= transform.lower) & (moved <= transform.upper)).all(axis=-1) & (np.abs(step) < 0.05).all(axis=-1)
    gain = np.abs((step * local.gradient).sum(axis=-1))
    return np.where(safe[..., None], moved, point), gain < _NEWTON_REACH * problem.tolerance_factor


def _bfgs_matrix(local: HessianAndScores, earlier: np.ndarray) -> np.ndarray:
    """Return minus the Hessian, made positive definite. Coordinates at a bound keep their `earlier` curvature."""
    if not np.isfinite(local.information).all():
        return earlier
    values, vectors = np.linalg.eigh(local.information)
    matrix = np.diag(earlier.diagonal())
    matrix[np.ix_(local.free, local.free)] = (vectors * np.maximum(np.abs(values), 1e-3)) @ vectors.T
    return matrix


def with_hessians(problem: LikelihoodProblem, warm: WarmStart) -> WarmStart:
    """Replace the BFGS matrices of a fit's optima by their Hessians, from which a search needs far fewer steps."""
    transform = tools_of(problem.objective).search.coordinates
    transform.set_scales(problem.scales)

    def hessian(theta: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        return _bfgs_matrix(_local(problem, transform.points(theta[None])[0]), earlier)

    assert warm.curvature is not None
    rivals = tuple((theta, hessian(theta, matrix)) for theta, matrix in warm.rivals)
    return warm._replace(curvature=hessian(warm.theta, warm.curvature), rivals=rivals)


def _among_cusps(problem: LikelihoodProblem, optimum: _Optimum) -> _Optimum:
    """Maximise a likelihood whose gradient jumps, where BFGS stalls before its test of convergence is met.

    Each round takes BHHH steps of several lengths, from differences wide enough to average over the cusps, and runs
    BFGS from each. The optimum has converged when a whole round gains nothing.
    """
    tools = tools_of(problem.objective)
    transform = tools.search.coordinates
    for _ in range(_CUSP_ROUNDS):
        wide = tools.curvature.at(optimum.point, problem.objective.days, narrowest=_CUSP_PROBE)
        if not np.isfinite(wide.scores).all():
            break
        step = np.zeros(len(optimum.point))
        step[wide.free] = invert(wide.scores @ wide.scores.T).matrix @ wide.scores.sum(axis=1)
        step /= max(np.abs(step).max(), 1.0)
        trials = np.clip(optimum.point + np.outer([0.0, 1.0, 0.3, 0.05], step), transform.lower, transform.upper)
        best = max(_ranked(_maximize(problem.objective, trials, first_guess(problem), False)), key=lambda x: x.value)
        gain, optimum = best.value - optimum.value, best if best.value > optimum.value else optimum
        if gain < _CUSP_GAIN:
            return optimum._replace(converged=True)
    return optimum


def _on_cusp(problem: LikelihoodProblem, optimum: _Optimum) -> _Optimum:
    """Hold the mean fixed and maximise over the other parameters.

    With a GED shape below 1 the likelihood has a cusp wherever the mean equals a return, and BFGS stalls there.
    """
    transform = tools_of(problem.objective).search.coordinates
    kinked, bounds = transform.probe >= LOCATION.probe, (transform.lower.copy(), transform.upper.copy())
    if not kinked.any():
        return optimum
    transform.lower[kinked] = transform.upper[kinked] = optimum.point[kinked]
    try:
        held = _ranked(_maximize(problem.objective, optimum.point[None], first_guess(problem)))[0]
    finally:
        transform.lower[:], transform.upper[:] = bounds
    beside = [problem.objective(transform.parameters(held.point + side * kinked)[0])[0] for side in (-1e-6, 1e-6)]
    return held if max(beside) <= held.value + 1e-6 else optimum


def _local(problem: LikelihoodProblem, point: np.ndarray) -> HessianAndScores:
    """Compute the Hessian. Near a non-invertible region, shorten the difference step until it is negative definite."""
    for widest in _PROBES if problem.may_be_noninvertible else _PROBES[:1]:
        local = tools_of(problem.objective).curvature.at(point, problem.objective.days, widest=widest)
        if not problem.may_be_noninvertible or (
            np.isfinite(local.information).all() and not invert(local.information).flat.size
        ):
            break
    return local


def _information_among_cusps(
    problem: LikelihoodProblem, point: np.ndarray, local: HessianAndScores, inverse: Inverse
) -> tuple[HessianAndScores, Inverse, str]:
    """At a cusp, narrow differences give a meaningless Hessian. Try wide ones, then the outer product of scores."""
    if _agrees_with_scores(local):
        return local, inverse, ""
    wide, note = tools_of(problem.objective).curvature.at(point, problem.objective.days, narrowest=_CUSP_PROBE), ""
    if not _agrees_with_scores(wide):
        wide = wide._replace(information=wide.scores @ wide.scores.T)
        note = "The likelihood has cusps, so the standard errors come from the outer product of the scores."
    return wide, invert(wide.information), note


def _agrees_with_scores(local: HessianAndScores) -> bool:
    """Whether the Hessian is within a factor of 10 of the outer product of the scores, in every direction they span."""
    if not (np.isfinite(local.information).all() and np.isfinite(local.scores).all()):
        return False
    values, vectors = np.linalg.eigh(local.scores @ local.scores.T)
    whitening = vectors[:, values > 1e-3] / np.sqrt(values[values > 1e-3])
    ratios = np.linalg.eigvalsh(whitening.T @ local.information @ whitening)
    return bool(((ratios > 0.1) & (ratios < 10)).all())


def _best_nondegenerate(problem: LikelihoodProblem, settings: Settings, degeneracy: str) -> Estimate | None:
    """Search from twice as many starts, pruning none, for the best optimum that is not degenerate."""
    transform = tools_of(problem.objective).search.coordinates
    starts = transform.points(problem.starts(2 * (settings.starts or problem.default_starts or 2), settings.seed))
    for optimum in _ranked(_maximize(problem.objective, starts, first_guess(problem), prune_starts=False)):
        if optimum.converged and not problem.degeneracy(problem.filter(transform.parameters(optimum.point)[0])):
            fit = _conclude(problem, optimum, settings.errors, polishing=True)
            if not problem.degeneracy(fit.record):
                return _with_rejection(fit, degeneracy)
    return None


def _with_rejection(fit: Estimate, reason: str) -> Estimate:
    note = f"A higher likelihood was found but rejected, because there {reason}."
    return fit._replace(record=with_notes(fit.record, note) | {"rejected_optimum": True})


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
