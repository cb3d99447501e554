"""The search for the local optima of a problem: its starting values, and the ranking of what BFGS finds."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from stvol.core.objective import Objective
from stvol.estimation.hessian import NumericalHessian
from stvol.estimation.multistart_bfgs import CONVERGED, UNDEFINED, MultistartBFGS, OptimizeResults, merit
from stvol.estimation.settings import Settings
from stvol.estimation.transforms import ParameterTransform
from stvol.models.base import EstimationError, LikelihoodProblem, WarmStart

_INFORMATION_PER_DAY = 0.005  # the first guess at the curvature along each coordinate
_MOST_RIVALS = 3
_DISTINCT = 4.0  # the squared distance between two optima, in standard errors
_FRESH_SHARE = 0.25  # of the default starting values, in each refit
_NONINVERTIBLE_GRADIENT = 20.0  # a gradient this large at a final point; a kink or a long ridge leaves about 1


class Optimum(NamedTuple):
    point: np.ndarray
    curvature: np.ndarray
    converged: bool
    value: float


class Tools(NamedTuple):
    search: MultistartBFGS
    curvature: NumericalHessian


def tools_of(objective: Objective) -> Tools:
    if "likelihood" not in objective.scratch:
        search = MultistartBFGS(objective)
        objective.scratch["likelihood"] = Tools(search, NumericalHessian(objective, search.coordinates))
    return objective.scratch["likelihood"]


def in_coordinates(problem: LikelihoodProblem, coordinates: ParameterTransform) -> LikelihoodProblem:
    """Return a view of the problem on which `ml.estimate` maximises what these coordinates evaluate: a posterior."""
    scratch, view = problem.objective.scratch, copy(problem)
    if (key := type(coordinates).__name__) not in scratch:
        search = MultistartBFGS(problem.objective, coordinates)
        scratch[key] = Tools(search, NumericalHessian(problem.objective, coordinates))
    view.objective, view.loglik_lower_bound = copy(problem.objective), -math.inf
    view.objective.scratch = {"likelihood": scratch[key]}
    return view


def first_guess(problem: LikelihoodProblem) -> np.ndarray:
    return np.diag(
        _INFORMATION_PER_DAY * problem.effective_nobs[tools_of(problem.objective).search.coordinates.entries]
    )


def search_optima(problem: LikelihoodProblem, settings: Settings, warm: WarmStart | None) -> OptimizeResults:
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
    return maximize(problem.objective, points, curvature, True, problem.prune_slow_starts, own)


def _outer_product(scores: Callable[[np.ndarray], np.ndarray], theta: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Return that of the coordinates' daily scores, plus the identity, which bounds a step where they vanish."""
    by_coordinate = jacobian.T @ np.nan_to_num(scores(theta), posinf=0.0, neginf=0.0)
    return by_coordinate @ by_coordinate.T + np.eye(len(by_coordinate))


def rivals_of(problem: LikelihoodProblem, optima: list[Optimum], best: Optimum) -> list[Optimum]:
    """Return the next best local optima that are distinct from `best` and from each other."""
    kept = [best]
    for optimum in optima:
        if optimum is not best and len(kept) <= _MOST_RIVALS and optimum.value > best.value - problem.rival_reach:
            gaps = ((optimum.point - other.point, other.curvature) for other in kept)
            if all(gap @ curvature @ gap > _DISTINCT for gap, curvature in gaps):
                kept.append(optimum)
    return kept[1:]


def maximize(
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


def ranked(results: OptimizeResults) -> list[Optimum]:
    """Sort the local maxima, best first."""
    order = [i for i in np.argsort(-merit(results), kind="stable") if results.outcomes[i] != UNDEFINED]
    return [
        Optimum(results.points[i], results.curvatures[i], results.outcomes[i] == CONVERGED, results.values[i])
        for i in order
    ]


def best_invertible(problem: LikelihoodProblem, optima: list[Optimum]) -> Optimum:
    """Return the best local maximum that is not spurious and not below a nested model's, or else the best of all."""
    eligible = (optimum for optimum in optima if optimum.value >= problem.loglik_lower_bound - 1e-4)
    return next((optimum for optimum in eligible if not is_spurious(problem, optimum)), optima[0])


def is_spurious(problem: LikelihoodProblem, optimum: Optimum) -> bool:
    """Whether BFGS stalled where the EGARCH filter is not invertible. There the likelihood has many narrow peaks."""
    if optimum.converged or not problem.may_be_noninvertible:
        return False
    transform = tools_of(problem.objective).search.coordinates
    transform.point[:] = optimum.point[:, None]
    transform.evaluate(0, problem.objective.days)
    inside = (optimum.point > transform.lower) & (optimum.point < transform.upper)
    return not np.abs(transform.point_gradient[inside, 0]).max(initial=0.0) < _NONINVERTIBLE_GRADIENT
