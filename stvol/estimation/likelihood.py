"""Maximum likelihood for any problem: many starts, a Newton polish, standard errors, regimes in order."""

import math
from typing import NamedTuple

import numpy as np

from stvol.core.domains import LOCATION
from stvol.core.objective import Objective
from stvol.errors import listing
from stvol.estimation.covariance import Inverse, invert, parameter_covariance
from stvol.estimation.curvature import Curvature, Local
from stvol.estimation.search import CONVERGED, STALLED, UNDEFINED, Climbs, Search
from stvol.estimation.settings import Settings
from stvol.models.base import Estimate, Problem, Record, Unfit, Warm

_INFORMATION_PER_DAY = 0.005  # the first guess at the curvature along each coordinate
_POLISH_ROUNDS = 3
_CHAOTIC_SLOPE = 20.0  # at the end of a climb; a kink or a long ridge leaves about 1
_PROBES = (math.inf, 5e-3, 1e-4, 1e-6)
_NEWTON_REACH = 1e-4  # a promised rise above this means that the search stopped early


class _Optimum(NamedTuple):
    point: np.ndarray
    curvature: np.ndarray
    converged: bool
    value: float


class _Tools(NamedTuple):
    search: Search
    curvature: Curvature


def estimate(problem: Problem, settings: Settings, warm: Warm | None = None, rough: bool = False) -> Estimate:
    """Fit a problem, or raise Unfit. A `rough` fit is unpolished, has no errors, and leaves its regimes unsorted."""
    table, objective = problem.table, problem.objective
    if table.free_count == 0:
        return Estimate(evaluate(problem, table.fixed), Warm(table.fixed))
    problem.check_estimable()
    box = _tools(objective).search.coordinates
    box.set_scales(problem.scales)
    count = settings.starts or problem.default_starts
    starts = box.points(problem.starts(count, settings.seed) if warm is None else np.atleast_2d(warm.theta))
    curvature = _first_guess(problem) if warm is None or warm.curvature is None else warm.curvature
    optima = _ranked(_climb(objective, starts, curvature, rugged=problem.rugged))
    optimum = _outside_chaos(problem, optima) if problem.erratic else optima[0]
    polishing = not rough and (warm is None or warm.curvature is None or settings.errors != "none")
    fit = _conclude(problem, optimum, settings.errors if polishing else "none", polishing)
    if optimum is not optima[0]:
        fit = _set_aside(fit, "the search cannot settle, as the filter is chaotic")
    if flaw := problem.flaw(fit.record):
        fit = _avoid_flaw(problem, settings, flaw) or fit._replace(record=_flagged(fit.record, flaw))
    return fit if rough else fit._replace(record=calmest_first(problem, fit.record))


def evaluate(problem: Problem, theta: np.ndarray) -> Record:
    """A fit's record at given parameters, with no standard errors."""
    with np.errstate(all="ignore"):
        record = problem.describe(theta)
    if not math.isfinite(record["loglik"]):
        raise Unfit("The likelihood is not finite at these parameters: the recursion diverges.")
    deviance, size = -2 * record["loglik"], problem.table.free_count + problem.profiled
    criteria = {"aic": deviance + 2 * size, "bic": deviance + size * math.log(problem.nobs), "nobs": problem.nobs}
    return (
        record | criteria | {"params": theta, "std_error": np.full(len(theta), np.nan), "status": "ok", "message": ""}
    )


def _tools(objective: Objective) -> _Tools:
    if "likelihood" not in objective.scratch:
        search = Search(objective)
        objective.scratch["likelihood"] = _Tools(search, Curvature(objective, search.coordinates))
    return objective.scratch["likelihood"]


def _first_guess(problem: Problem) -> np.ndarray:
    return np.diag(_INFORMATION_PER_DAY * problem.evidence[_tools(problem.objective).search.coordinates.entries])


def _climb(
    objective: Objective, starts: np.ndarray, curvature: np.ndarray, dropping: bool = True, rugged: bool = False
) -> Climbs:
    climbs = _tools(objective).search.climb(starts, objective.days, curvature, dropping, rugged)
    if (climbs.outcomes == UNDEFINED).all():
        raise Unfit("The likelihood is not finite at any start: the recursion diverges on these returns.")
    return climbs


def _ranked(climbs: Climbs) -> list[_Optimum]:
    """The ends of the climbs, best first. A stalled one counts only if no converged one is as good, to a hair."""
    merit = climbs.values - 0.01 * (climbs.outcomes == STALLED)
    order = [i for i in np.argsort(-merit, kind="stable") if climbs.outcomes[i] != UNDEFINED]
    return [
        _Optimum(climbs.points[i], climbs.curvatures[i], climbs.outcomes[i] == CONVERGED, climbs.values[i])
        for i in order
    ]


def _outside_chaos(problem: Problem, optima: list[_Optimum]) -> _Optimum:
    """The best end of a climb where the filter forgets its past. Elsewhere the likelihood is a thicket of spikes."""
    box = _tools(problem.objective).search.coordinates
    for optimum in optima:
        if optimum.value < problem.floor - 1e-4:
            break
        if optimum.converged:
            return optimum
        box.point[:] = optimum.point[:, None]
        box.evaluate(0, problem.objective.days)
        inside = (optimum.point > box.lower) & (optimum.point < box.upper)
        if np.abs(box.slope[inside, 0]).max(initial=0.0) < _CHAOTIC_SLOPE:
            return optimum
    return optima[0]


def _conclude(problem: Problem, optimum: _Optimum, errors: str, polishing: bool) -> Estimate:
    box = _tools(problem.objective).search.coordinates
    if polishing:
        optimum, local, inverse = _polish(problem, optimum)
    theta, jacobian = box.parameters(optimum.point)
    record = evaluate(problem, theta)
    if errors != "none":
        covariance, influence, undetermined, bread = parameter_covariance(local, inverse, jacobian, errors)
        on_bound = np.isnan(problem.table.fixed) & ~jacobian[:, local.free].any(axis=1)
        on_bound[np.delete(box.entries, local.free)] = True
        undefined = on_bound | undetermined | ~np.isnan(problem.table.fixed)
        covariance[undefined], covariance[:, undefined] = np.nan, np.nan
        record |= {"param_cov": covariance, "std_error": np.sqrt(np.abs(covariance.diagonal())), "influence": influence}
        record |= {"on_bound": on_bound, "undetermined": undetermined & ~on_bound, "bread": bread}
    if not optimum.converged:
        record |= {"status": "not_converged", "message": "The search stopped short of an optimum; try more starts."}
    return Estimate(record, Warm(theta, optimum.curvature))


def _polish(problem: Problem, optimum: _Optimum) -> tuple[_Optimum, Local, Inverse]:
    """Check the optimum against the true Hessian: climb on if it shows more to gain, else take one Newton step."""
    objective = problem.objective
    box = _tools(objective).search.coordinates
    for attempt in range(_POLISH_ROUNDS + 1):
        local = _local(problem, optimum.point)
        inverse = invert(local.information)
        step = inverse.matrix @ local.slope
        if abs(step @ local.slope) < _NEWTON_REACH and optimum.converged:
            point = optimum.point.copy()
            point[local.free] += step
            if ((point >= box.lower) & (point <= box.upper)).all() and np.abs(step).max(initial=0.0) < 0.05:
                optimum = optimum._replace(point=point)
            break
        if attempt == _POLISH_ROUNDS or not np.isfinite(local.information).all():
            break
        values, vectors = np.linalg.eigh(local.information)
        guess = np.diag(optimum.curvature.diagonal())
        guess[np.ix_(local.free, local.free)] = (vectors * np.maximum(np.abs(values), 1e-3)) @ vectors.T
        further = _ranked(_climb(objective, optimum.point[None], guess))[0]
        if np.array_equal(further.point, optimum.point):
            optimum = further
            break
        optimum = further
    if not optimum.converged and (held := _on_cusp(problem, optimum)).converged:
        local = _local(problem, held.point)
        return held, local, invert(local.information)
    return optimum, local, inverse


def _on_cusp(problem: Problem, optimum: _Optimum) -> _Optimum:
    """A GED with nu below 1 peaks wherever the mean meets a return. No step leaves such a peak, so climb the rest."""
    box = _tools(problem.objective).search.coordinates
    kinked, bounds = box.probe >= LOCATION.probe, (box.lower.copy(), box.upper.copy())
    if not kinked.any():
        return optimum
    box.lower[kinked] = box.upper[kinked] = optimum.point[kinked]
    try:
        held = _ranked(_climb(problem.objective, optimum.point[None], _first_guess(problem)))[0]
    finally:
        box.lower[:], box.upper[:] = bounds
    beside = [problem.objective(box.parameters(held.point + side * kinked)[0])[0] for side in (-1e-6, 1e-6)]
    return held if max(beside) <= held.value + 1e-6 else optimum


def _local(problem: Problem, point: np.ndarray) -> Local:
    """Near a chaotic region a wide probe overshoots, so narrow it until the likelihood looks like a hill."""
    for widest in _PROBES if problem.erratic else _PROBES[:1]:
        local = _tools(problem.objective).curvature.at(point, problem.objective.days, widest=widest)
        if not problem.erratic or (np.isfinite(local.information).all() and not invert(local.information).flat.size):
            break
    return local


def _avoid_flaw(problem: Problem, settings: Settings, flaw: str) -> Estimate | None:
    """Search more widely, dropping no start, for the best optimum that is an estimate."""
    box = _tools(problem.objective).search.coordinates
    starts = box.points(problem.starts(2 * (settings.starts or problem.default_starts), settings.seed))
    for optimum in _ranked(_climb(problem.objective, starts, _first_guess(problem), dropping=False)):
        if optimum.converged and not problem.flaw(problem.describe(box.parameters(optimum.point)[0])):
            fit = _conclude(problem, optimum, settings.errors, polishing=True)
            if not problem.flaw(fit.record):
                return _set_aside(fit, flaw)
    return None


def _set_aside(fit: Estimate, flaw: str) -> Estimate:
    note = f"A higher likelihood was set aside as no estimate: there {flaw}."
    return fit._replace(record=fit.record | {"message": f"{fit.record['message']} {note}".strip()})


def _flagged(record: Record, flaw: str) -> Record:
    note = f"No proper optimum: {flaw}. Only the bounds on the parameters keep the likelihood finite."
    return record | {"status": "not_converged", "message": note}


def calmest_first(problem: Problem, record: Record) -> Record:
    """Relabel the regimes, then say by their final labels which standard errors are undefined and why."""
    order = np.argsort(problem.turbulence(record), kind="stable").tolist()
    index = None if order == sorted(order) else problem.table.reordering(order)
    flags = {name: record.pop(name, None) for name in ("on_bound", "undetermined")}
    if index is None:
        index = np.arange(problem.table.size)
    else:
        moved: Record = {name: record[name][index] for name in ("params", "std_error", "influence") if name in record}
        moved |= {name: record[name][np.ix_(index, index)] for name in ("param_cov", "bread") if name in record}
        record = record | problem.describe(moved["params"]) | moved
    reasons = {"on_bound": "on a bound", "undetermined": "not identified, as the Hessian is singular"}
    notes = [record["message"]]
    for name, flagged in flags.items():
        if flagged is not None and flagged.any():
            labels = listing(np.array(problem.table.names)[flagged[index]], most=12)
            notes.append(f"No standard error for {labels}: {reasons[name]}.")
    return record | {"message": " ".join(notes).strip()}
