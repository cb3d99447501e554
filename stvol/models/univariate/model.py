"""The univariate family as users see it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from stvol.core.distributions import DISTRIBUTIONS
from stvol.core.moments import MOMENTS
from stvol.core.parameters import ParameterTable
from stvol.errors import StvolError, check_choice, check_count
from stvol.models.base import REGIME_OUTPUTS, Design, Model, Problem, Record, Sample, check_order
from stvol.models.univariate import simulation
from stvol.models.univariate.means import MEANS
from stvol.models.univariate.opening import INIT_RULES
from stvol.models.univariate.problem import SeriesProblem
from stvol.models.univariate.recursions import RECURSIONS
from stvol.models.univariate.spec import Spec


@dataclass(frozen=True, repr=False)
class MSGARCH(Model):
    """Markov-switching GARCH for one series, or for each series of a panel; docs/univariate.md has the equations.

    `order` counts the lags of the shocks, then those of the variance. `stationary=False` lets estimation leave the
    region where each regime is stationary on its own.

    >>> MSGARCH(regimes=2, variance="gjr", dist="t", switching=("omega", "nu"))
    MSGARCH(regimes=2, variance='gjr', dist='t', switching=('omega', 'nu'))
    """

    layout = "series"

    variance: str = "garch"
    dist: str = "normal"
    mean: str = "constant"
    order: tuple[int, int] = (1, 1)
    coupling: str = field(default="parallel", kw_only=True)
    init: str = field(default="backcast", kw_only=True)
    burn: int = field(default=0, kw_only=True)
    stationary: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("variance", self.variance, RECURSIONS)
        check_choice("dist", self.dist, DISTRIBUTIONS)
        check_choice("mean", self.mean, MEANS)
        check_choice("coupling", self.coupling, ["parallel"])
        check_choice("init", self.init, INIT_RULES)
        self._normalize("order", check_order("order", self.order, least=(1, 0)))
        self._normalize("burn", check_count("burn", self.burn, 0))
        if not isinstance(self.stationary, bool):
            raise StvolError(f"stationary must be true or false, not {self.stationary!r}.")
        if self.init == "unconditional" and not self.stationary:
            raise StvolError('init="unconditional" needs stationary regimes; choose another init, or stationary=True.')
        self.table(Design())

    @property
    def label(self) -> str:
        order = "" if self.order == (1, 1) else "({},{})".format(*self.order)
        return f"{f'MS({self.regimes})-' * (self.regimes > 1)}{self.variance.upper()}{order}-{self.dist}"

    def table(self, design: Design) -> ParameterTable:
        return _spec(self, design).table

    def outputs(self, design: Design) -> tuple[str, ...]:
        return ("param_cov", *REGIME_OUTPUTS, "mean", "variance", "regime_variance", "std_resid")

    def problem(self, sample: Sample, reuse: Problem | None = None) -> Problem:
        return SeriesProblem(_spec(self, sample.design), sample, reuse)

    def simulate(
        self, theta: np.ndarray, design: Design, length: int, burn_in: int, rngs: Sequence[np.random.Generator]
    ) -> Record:
        return simulation.simulate(_spec(self, design), theta, length, burn_in, rngs)


@lru_cache(maxsize=256)
def _spec(model: MSGARCH, design: Design) -> Spec:
    if design.regressors:
        raise StvolError("This model takes no regressors, so it would ignore exog.")
    mean, recursion, distribution = MEANS[model.mean], RECURSIONS[model.variance], DISTRIBUTIONS[model.dist]
    table = ParameterTable(
        [*mean.parameters(), *recursion.parameters(model.order), *distribution.parameters],
        model.regimes,
        model.switching,
        model.fixed,
        limits=recursion.limits(model.order, model.stationary),
        derived=MOMENTS,
    )
    return Spec(table, mean, recursion, distribution, model.order, model.init, model.burn)
