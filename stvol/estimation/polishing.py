"""Confirms an optimum by its Hessian and refines it, also where the likelihood has cusps."""

import math

import numpy as np

from stvol.core.domains import LOCATION
from stvol.estimation.covariance import Inverse, invert
from stvol.estimation.hessian import HessianAndScores
from stvol.estimation.search import (
    Optimum,
    first_guess,
    maximize,
    ranked,
    tools_of,
)
from stvol.models.base import LikelihoodProblem, WarmStart

_POLISH_ROUNDS = 3
_NEWTON_REACH = 1e-4  # a predicted gain above this means that BFGS stopped early
_PROBES = (math.inf, 5e-3, 1e-4, 1e-6)
_CUSP_PROBE = 0.02  # a difference step that spans many cusps
_CUSP_ROUNDS = 20
_CUSP_GAIN = 1e-3


def polish(problem: LikelihoodProblem, optimum: Optimum) -> tuple[Optimum, HessianAndScores, Inverse]:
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
        further = ranked(maximize(objective, optimum.point[None], _bfgs_matrix(local, optimum.curvature)))[0]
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
    np.put_along_axis(moved, local.free, np.take_along_axis(point, local.free, -1) + step, -1)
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


def _among_cusps(problem: LikelihoodProblem, optimum: Optimum) -> Optimum:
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
        best = max(ranked(maximize(problem.objective, trials, first_guess(problem), False)), key=lambda x: x.value)
        gain, optimum = best.value - optimum.value, best if best.value > optimum.value else optimum
        if gain < _CUSP_GAIN:
            return optimum._replace(converged=True)
    return optimum


def _on_cusp(problem: LikelihoodProblem, optimum: Optimum) -> Optimum:
    """Hold the mean fixed and maximise over the other parameters.

    With a GED shape below 1 the likelihood has a cusp wherever the mean equals a return, and BFGS stalls there.
    """
    transform = tools_of(problem.objective).search.coordinates
    kinked, bounds = transform.probe >= LOCATION.probe, (transform.lower.copy(), transform.upper.copy())
    if not kinked.any():
        return optimum
    transform.lower[kinked] = transform.upper[kinked] = optimum.point[kinked]
    try:
        held = ranked(maximize(problem.objective, optimum.point[None], first_guess(problem)))[0]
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


def information_among_cusps(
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
