"""What defines a variance recursion.

    level[t] = omega + sum over lags of (coefficients . news(e, level)) + sum over lags of (beta * level)

The level is h, sigma or ln h. A recursion declares its terms and its `news`; its parameters, constraints, start
values, kernels, simulation and forecasts follow from those.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np

from stvol.core.domains import AUTOREGRESSIVE, INTERCEPT, MEMORY_WEIGHT, Domain, real
from stvol.core.native.lanes import Lanes
from stvol.core.parameters import Cone, Limit, Parameter
from stvol.models.base import lag_names

VARIANCE, DEVIATION, LOGARITHM = 2, 1, 0  # the power of the data's scale in the level

# For each term: its value, its derivative by the residual, and its derivative by the level.
News: TypeAlias = tuple[tuple[Lanes, ...], tuple[Lanes, ...], tuple[Lanes, ...]]

ABSENT = "absent"  # a derived quantity that is always 0, in place of a coefficient that the model lacks

_MOST_PERSISTENT = 1.0 - 1e-6


@dataclass(frozen=True)
class Term:
    """A shock term. Its expectation is `weight` * `moment` * level; a centred one's is without the level."""

    name: str
    domain: Domain
    weight: float = 1.0
    moment: str | None = None  # from stvol.core.moments
    centred: bool = False  # its expectation is subtracted from it
    sides: tuple[int, int] = (1, 1)  # the term is |e|^degree times this, for a rise and for a fall
    degree: int = 2
    beside: str | None = None  # a bilinear term names the square one that, with beta, keeps the variance positive

    def value(self, z: np.ndarray) -> np.ndarray:
        """At a unit level, and before any centring."""
        return np.where(z > 0, *self.sides) * np.abs(z) ** self.degree

    def lags(self, order: tuple[int, int]) -> list[str]:
        return lag_names(self.name, min(order) if self.beside else order[0])


@dataclass(frozen=True)
class Recursion:
    fractional: ClassVar[bool] = False

    power: int
    terms: tuple[Term, ...]
    news: Callable[[Lanes, Lanes, Lanes], News]  # of (e, level, 1 / sigma), compiled with @inline
    # Coefficients for a total reaction to shocks, and a lean towards bad news, both from 0 to 1.
    start: Callable[[Any, Any], tuple[Any, ...]]
    feedback: bool = False  # whether the news depends on the level
    nonnegative_sums: tuple[tuple[str, ...], ...] = ()
    # Recursions that are special cases: each of our terms is a weighted sum of theirs, as (ours, theirs, weight).
    nests: tuple[tuple[str, tuple[tuple[str, str, float], ...]], ...] = ()

    def shock_names(self, order: tuple[int, int]) -> list[str]:
        """By lag, then by term."""
        return [(term.lags(order) + [ABSENT] * order[0])[lag] for lag in range(order[0]) for term in self.terms]

    def parameters(self, order: tuple[int, int]) -> list[Parameter]:
        betas = lag_names("beta", order[1])
        if self.power == LOGARITHM:
            omega = Parameter("omega", real(0.02), log_power=2.0, discounted_by=tuple(betas))
        else:
            omega = Parameter("omega", INTERCEPT if self.power == VARIANCE else _DEVIATION_INTERCEPT, power=self.power)
        shocks = [Parameter(name, t.domain, group=t.name) for t in self.terms for name in t.lags(order)]
        memory = AUTOREGRESSIVE if self.power == LOGARITHM else MEMORY_WEIGHT
        return [omega, *shocks, *(Parameter(name, memory, group="beta") for name in betas)]

    def limits(self, order: tuple[int, int], stationary: bool) -> list[Limit]:
        limits = [
            Limit(tuple((name, -1.0, None) for name in names), 0.0, f"{' + '.join(names)} must not be negative")
            for group in self.nonnegative_sums
            for names in zip(*(lag_names(name, order[0]) for name in group), strict=True)
        ]
        persistent = [term for term in self.terms if term.weight and not term.centred]
        terms = [(name, t.weight, t.moment) for t in persistent for name in t.lags(order)]
        terms += [(name, 1.0, None) for name in lag_names("beta", order[1])]
        return [*limits, Limit(tuple(terms), _MOST_PERSISTENT)] if stationary and terms else limits

    def cones(self, order: tuple[int, int]) -> list[Cone]:
        return [
            Cone(term.lags(order)[lag], lag_names(term.beside, lag + 1)[lag], beta, two_sided=all(term.sides))
            for lag, beta in enumerate(lag_names("beta", min(order)))
            for term in self.terms
            if term.beside
        ]

    def own_starts(self, variance: np.ndarray, number: int, rng: np.random.Generator) -> dict[str, Any]:
        """Values that replace or add to the usual ones in the start of this number."""
        return {}

    def level(self, variance: Any) -> Any:
        return np.log(variance) if self.power == LOGARITHM else variance ** (self.power / 2)


_DEVIATION_INTERCEPT = Domain(0.0, closed=False, search=(1e-6, 30.0), resolution=(1e-4, 30.0))
