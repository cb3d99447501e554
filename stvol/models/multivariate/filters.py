"""The filters of the returns' own likelihood. Each is the whole definition of a day; its gradient is derived."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from stvol.core.traced.recurrence import Arrays
from stvol.core.traced.symbols import larger
from stvol.models.multivariate.algebra import Root, diagonal
from stvol.models.multivariate.process import Density, Process

_TINY = 1e-100  # keeps the weights defined in a regime that the day rules out


class Posterior(NamedTuple):
    loglik: Any
    prob: np.ndarray  # of today's regime
    origin: np.ndarray  # (from, to): of yesterday's regime, given today's

    def collapse(self, values: np.ndarray) -> np.ndarray:
        """(from, to, ...) averaged over yesterday's regime. What does not depend on today's has length 1 there."""
        weights = self.origin.reshape(self.origin.shape + (1,) * (values.ndim - 2))
        return (weights * values).sum(axis=0)


def weigh(prob: np.ndarray, transition: np.ndarray, densities: list[list[Density]]) -> Posterior:
    """Each change of regime has the weight probability * transition * density."""
    factor, exponent = np.moveaxis(np.array(densities, dtype=transition.dtype), -1, 0)
    if len(prob) == 1:
        return Posterior(exponent[0, 0] + np.log(factor[0, 0]), np.ones(1), np.ones((1, 1)))
    top = reduce(larger, exponent.ravel())
    joint = prob[:, None] * transition * (factor * np.exp(exponent - top))
    total = joint.sum()
    joint = joint / total + _TINY
    prob = joint.sum(axis=0)
    return Posterior(top + np.log(total), prob, joint / prob)


def stationary(transition: np.ndarray) -> np.ndarray:
    """By folding the last regime into the others, which needs no pivoting and so can be traced."""
    if len(transition) == 1:
        return np.ones(1)
    inflow = (transition[:-1, -1] + _TINY) / (transition[-1, :-1].sum() + _TINY)
    others = stationary(transition[:-1, :-1] + np.outer(inflow, transition[-1, :-1]))
    shares = np.append(others, others @ inflow)
    return shares / shares.sum()


class Collapse:
    """Scores the candidate of every change of regime, then keeps one matrix for each regime: their posterior mean."""

    def __init__(self, process: Process) -> None:
        self.process, self.penalty = process, process.penalty
        self.opening = {"prob": stationary(process.transition)} | process.opening_state()

    def day(self, state: Arrays, row: np.ndarray) -> tuple[Arrays, Any]:
        p, resid = self.process, row - self.process.mean
        densities = [[self._density(each, resid, j) for j, each in enumerate(into)] for into in state["candidates"]]
        posterior = weigh(state["prob"], p.transition, densities)
        return self.advance(state, resid, posterior), posterior.loglik

    def advance(self, state: Arrays, resid: np.ndarray, posterior: Posterior) -> Arrays:
        matrix = posterior.collapse(state["candidates"])
        news, past = (posterior.collapse(state[name][:, None]) for name in ("news", "past"))
        return {"prob": posterior.prob} | self.process.advance(resid, matrix, news, past)

    def _density(self, matrix: np.ndarray, resid: np.ndarray, regime: int) -> Density:
        scales = np.sqrt(diagonal(matrix)) if self.process.normalized else 1.0
        return self.process.density(Root(matrix), resid[regime % len(resid)], regime, scales)


class Constant:
    """One matrix for each regime, for ever: Hamilton's exact filter."""

    def __init__(self, process: Process) -> None:
        self.process, self.opening = process, {"prob": stationary(process.transition)}
        self.penalty, self._roots = process.penalty, [Root(matrix) for matrix in process.intercept]

    def day(self, state: Arrays, row: np.ndarray) -> tuple[Arrays, Any]:
        densities = [self.process.density(root, row, j) for j, root in enumerate(self._roots)]
        posterior = weigh(state["prob"], self.process.transition, [densities])
        return {"prob": posterior.prob}, posterior.loglik
