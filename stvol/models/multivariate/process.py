"""The one recursion behind BEKK, DCC and CCC, at given parameters: floats, or symbols to be traced."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stvol.core.autodiff.recurrence import Arrays
from stvol.core.autodiff.symbols import is_negative, log_gamma
from stvol.models.multivariate.algebra import Cholesky, diagonal, outer

# About what it costs in log-likelihood to stay clear of an intercept that vanishes, and of one that is singular.
_SIZE_BARRIER, _SHAPE_BARRIER = 0.001, 0.5


class FactoredDensity(NamedTuple):
    """factor * exp(exponent)."""

    factor: Any
    exponent: Any


@dataclass(frozen=True)
class Process:
    """In regime j, vech M = intercept[j] + the sum over terms of weights[j, term] applied to that term.

    The terms are x x' at each of the shock lags, x- x-' if the process is asymmetric, and M at each of the others.
    M is the covariance of x, or if `normalized`, has its correlations.
    """

    transition: np.ndarray
    mean: np.ndarray  # (regime, asset); one row stands for all
    intercept: np.ndarray  # (regime, entry)
    weights: np.ndarray  # (regime, term, entry, entry); or (regime, term, entry or 1), applied elementwise
    order: tuple[int, int]
    initial: np.ndarray  # (regime, entry): M on the first day, and M and x x' before it
    nu: np.ndarray | None = None  # (regime,)
    normalized: bool = False
    guarded: bool = False  # whether the parameters can make the intercept indefinite
    noise: np.ndarray | None = None  # (regime,): the size of the Kalman filters' noise, if that is constant
    diagonals: np.ndarray | None = None  # (regime, term, asset or 1): if given, the weights are their outer products

    @property
    def regimes(self) -> int:
        return len(self.transition)

    @property
    def asymmetric(self) -> bool:
        return self.weights.shape[1] > sum(self.order)

    @property
    def penalty(self) -> Any:
        """A logarithmic barrier, so that the search need not stall against an indefinite intercept."""
        if not self.guarded:
            return 0.0
        matrices = self.initial if self.normalized and not self.asymmetric else self.intercept
        sizes = np.log(diagonal(matrices)).sum()
        shapes = sum(Cholesky(each).log_determinant() for each in matrices) - sizes
        return (
            _SIZE_BARRIER * sizes
            + (_SHAPE_BARRIER if any(self.order) and not self.normalized else _SIZE_BARRIER) * shapes
        )

    def initial_state(self, initial: np.ndarray | None = None) -> Arrays:
        """`candidates` (from, to, entry): today's M for each change of regime. `news` and `past` (regime, lag, entry):
        the x x' and M of the days before that later days need, given yesterday's regime.
        """
        initial = self.initial if initial is None else initial
        news, past = (np.repeat(initial[:, None], max(lags - 1, 0), axis=1) for lags in self.order)
        return {"candidates": np.repeat(initial[None], self.regimes, axis=0), "news": news, "past": past}

    def advance(self, resid: np.ndarray, matrix: np.ndarray, news: np.ndarray, past: np.ndarray) -> Arrays:
        """Tomorrow's state, from today's x and M and the lags before them, each given today's regime."""
        news = _pushed(outer(resid), news)
        past = _pushed(matrix, past)
        candidates = self.intercept + self.respond(self.observed(resid, news) + list(past.swapaxes(0, 1)))
        return {"candidates": candidates, "news": news[:, :-1], "past": past[:, :-1]}

    def observed(self, resid: np.ndarray, news: np.ndarray) -> list[np.ndarray]:
        """The terms that returns alone determine."""
        terms = list(news.swapaxes(0, 1))
        if self.asymmetric:
            terms.append(outer(resid * np.frompyfunc(is_negative, 1, 1)(resid).astype(resid.dtype)))
        return terms

    def respond(self, terms: list[np.ndarray]) -> Any:
        """(from, to, entry): the weights of each regime on the first of the terms, each (from, entry)."""
        total = 0.0
        for weight, term in zip(self.weights.swapaxes(0, 1), terms, strict=False):
            total = total + ((weight @ term[:, None, :, None])[..., 0] if weight.ndim == 3 else weight * term[:, None])
        return total

    def matrices(self) -> np.ndarray:
        """The weights as (regime, term, entry, entry), whatever their structure."""
        return self.weights if self.weights.ndim == 4 else self.weights[..., None] * np.eye(self.intercept.shape[1])

    def density(self, root: Cholesky, x: np.ndarray, regime: int, scales: Any = 1.0) -> FactoredDensity:
        """Of x, where scales * x has the covariance whose root is given."""
        white = root.whiten(x * scales)
        (factor, exponent), distance, n = root.inverse_determinant(scales), white @ white, len(x)
        if self.nu is None:
            return FactoredDensity(factor, exponent - 0.5 * distance - 0.5 * n * math.log(2 * math.pi))
        nu = self.nu[regime]
        norm = log_gamma(0.5 * (nu + n)) - log_gamma(0.5 * nu) - 0.5 * n * np.log(math.pi * (nu - 2.0))
        return FactoredDensity(factor, exponent + norm - 0.5 * (nu + n) * np.log(1.0 + distance / (nu - 2.0)))


def _pushed(newest: np.ndarray, older: np.ndarray) -> np.ndarray:
    return np.concatenate([np.broadcast_to(newest[:, None], (len(older), 1, older.shape[2])), older], axis=1)
