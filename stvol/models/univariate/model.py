"""The univariate family as users see it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from stvol.core.distributions import DISTRIBUTIONS
from stvol.core.moments import MOMENTS
from stvol.core.parameters import ParameterTable
from stvol.errors import StvolError, check_choice, check_count, listing
from stvol.models.base import (
    REGIME_OUTPUTS,
    Design,
    Estimate,
    Estimator,
    Model,
    Problem,
    Record,
    Sample,
    Warm,
    check_order,
)
from stvol.models.univariate import conditions, simulation, staged
from stvol.models.univariate.means import Mean, mean_order
from stvol.models.univariate.opening import INIT_RULES
from stvol.models.univariate.problem import SeriesProblem
from stvol.models.univariate.recursion import ABSENT, LOGARITHM, VARIANCE
from stvol.models.univariate.recursions import RECURSIONS
from stvol.models.univariate.regressors import Placement
from stvol.models.univariate.spec import Spec

_EXOG_OPTIONS = ("mean_exog", "variance_exog", "transition_exog")
_MOST_PATH_REGIMES = 6  # the collapsed filter is compiled for its regimes, and grows with their square


@dataclass(frozen=True, repr=False)
class MSGARCH(Model):
    """Markov-switching GARCH for one series, or for each series of a panel; docs/univariate.md has the equations.

    `order` counts the lags of the shocks, then those of the variance. `mean_order` is (p, q) for ARMA and p for ExpAR.
    `stationary=False` lets estimation leave the region where each regime is stationary on its own. `centred=False`
    leaves E|z| in the shock of EGARCH and FIEGARCH. The three `_exog` options name the regressors of each part.

    >>> MSGARCH(regimes=2, variance="gjr", dist="t", switching=("omega", "nu"))
    MSGARCH(regimes=2, variance='gjr', dist='t', switching=('omega', 'nu'))
    """

    layout = "series"

    variance: str = "garch"
    dist: str = "normal"
    mean: str = "constant"
    order: tuple[int, int] = (1, 1)
    mean_order: Any = None
    coupling: str = field(default="parallel", kw_only=True)
    init: str = field(default="backcast", kw_only=True)
    burn: int = field(default=0, kw_only=True)
    stationary: bool = field(default=True, kw_only=True)
    centred: bool = field(default=True, kw_only=True)
    mean_exog: Any = field(default=None, kw_only=True)
    variance_exog: Any = field(default=None, kw_only=True)
    transition_exog: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("variance", self.variance, RECURSIONS)
        check_choice("dist", self.dist, DISTRIBUTIONS)
        check_choice("coupling", self.coupling, ["parallel", "path"])
        check_choice("init", self.init, INIT_RULES)
        lags = mean_order(self.mean, self.mean_order)
        # The usual order stays unsaid, so that dataclasses.replace can change the mean.
        self._normalize("mean_order", None if lags == mean_order(self.mean, None) else lags)
        self._normalize("order", check_order("order", self.order, least=(1, 0)))
        self._normalize("burn", check_count("burn", self.burn, 0))
        for option in _EXOG_OPTIONS:
            self._normalize(option, _names(option, getattr(self, option)))
        for option in ("stationary", "centred"):
            if not isinstance(getattr(self, option), bool):
                raise StvolError(f"{option} must be true or false, not {getattr(self, option)!r}.")
        self._check_combination()
        if self.spec.coupling == "path" and self.spec.mean.ma and self.spec.mean_switches:
            raise StvolError('coupling="path" allows a mean that switches or one with MA terms, but not both.')

    def _check_combination(self) -> None:
        recursion = RECURSIONS[self.variance]
        if self.init == "unconditional" and not self.stationary:
            raise StvolError('init="unconditional" needs stationary regimes; choose another init, or stationary=True.')
        if self.coupling == "path" and recursion.power != VARIANCE:
            known = listing(name for name, each in RECURSIONS.items() if each.power == VARIANCE)
            raise StvolError(f'coupling="path" is for {known}, not {self.variance}.')
        if self.coupling == "path" and self.regimes > _MOST_PATH_REGIMES:
            raise StvolError(f'coupling="path" takes {_MOST_PATH_REGIMES} regimes at the most.')
        if not self.centred and recursion.power != LOGARITHM:
            raise StvolError(f"centred=False is for egarch and fiegarch; {self.variance} has no centred shock.")
        if recursion.fractional and self.order != (1, 1):
            raise StvolError("FIEGARCH is (1, d, 1), so its order is (1, 1). Fix phi or beta at 0 to leave one out.")
        if recursion.cones((1, 1)) and not self.order[1]:
            raise StvolError(
                f"{self.variance} multiplies shocks by past volatility, so it needs a lag of the variance."
            )
        if self.transition_exog and self.regimes == 1:
            raise StvolError("One regime has no transitions, so it would ignore transition_exog.")

    @property
    def spec(self) -> Spec:
        return _spec(self, False)

    @property
    def given_spec(self) -> Spec:
        """For a sample whose regimes are known."""
        return _spec(self, True)

    @property
    def label(self) -> str:
        mean, order = self.spec.mean, "" if self.order == (1, 1) else "({},{})".format(*self.order)
        dynamic = {"arma": f"ARMA({mean.ar},{mean.ma})-", "expar": f"ExpAR({mean.ar})-"}.get(self.mean, "")
        chain = f"MS({self.regimes}{', path' * (self.coupling == 'path')})-" * (self.regimes > 1)
        return f"{dynamic}{chain}{self.variance.upper()}{order}{'-X' * bool(self.regressors)}-{self.dist}"

    @property
    def regressors(self) -> tuple[str, ...]:
        return self.spec.placement.names

    def table(self, design: Design) -> ParameterTable:
        return self.spec.table

    def check_regressors(self, given: Sequence[str]) -> None:
        named = self.regressors
        if unused := [name for name in given if name not in named]:
            options = f"{', '.join(_EXOG_OPTIONS[:2])} or {_EXOG_OPTIONS[2]}"
            hint = f" It names {listing(named)}." * bool(named)
            raise StvolError(f"The model would ignore {listing(unused)} of exog: name each in its {options}.{hint}")
        if absent := [name for name in named if name not in given]:
            raise StvolError(f"The model's regressors need exog, with a column for {listing(absent)}.")

    def check_method(self, method: str) -> None:
        if method == "gmm":
            conditions.check(self.spec)
        elif method != "ml":
            staged.check(self.spec, method)

    def outputs(self, design: Design) -> tuple[str, ...]:
        own = ["daily_transition"] * bool(self.transition_exog) + [*staged.MEMORY_TEST] * staged.has_memory_test(
            self.spec
        )
        return ("param_cov", *REGIME_OUTPUTS, "mean", "variance", "regime_variance", "std_resid", *own)

    def problem(self, sample: Sample, reuse: Problem | None = None) -> Problem:
        self.check_regressors(sample.design.regressors)
        return SeriesProblem(self.spec, sample, reuse)

    def estimate(self, sample: Sample, estimator: Estimator, warm: Warm | None = None) -> Estimate:
        return staged.estimate(self, sample, estimator, warm)

    def simulate(
        self, theta: np.ndarray, design: Design, length: int, burn_in: int, rngs: Sequence[np.random.Generator]
    ) -> Record:
        self.check_regressors(design.regressors)
        exog = self.spec.select(design.regressors, design.exog) if design.regressors else None
        return simulation.simulate(self.spec, theta, exog, length, burn_in, rngs)


def _names(option: str, given: Any) -> tuple[str, ...] | None:
    names = [given] if isinstance(given, str) else [] if given is None else given
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise StvolError(f"{option} takes names of columns of exog (x1, x2, ... for an array), not {given!r}.")
    labels = Placement(mean=tuple(names)).labels("mean")
    if len(set(labels)) < len(labels):
        raise StvolError(f"The names in {option} must differ in their letters and digits: {listing(names)}.")
    return tuple(names) or None


@lru_cache(maxsize=512)
def _spec(model: MSGARCH, regimes_given: bool) -> Spec:
    placement = Placement(*(getattr(model, option) or () for option in _EXOG_OPTIONS))
    mean = Mean.of(model.mean, mean_order(model.mean, model.mean_order), placement)
    recursion, distribution = RECURSIONS[model.variance], DISTRIBUTIONS[model.dist]
    parameters = [*mean.parameters(), *recursion.parameters(model.order)]
    parameters += [*placement.parameters("variance", recursion.power), *distribution.parameters]
    table = ParameterTable(
        parameters + placement.parameters("stay"),
        model.regimes,
        model.switching and (*model.switching, *placement.labels("stay")),
        {name: value for name, value in (model.fixed or {}).items() if not (regimes_given and name.startswith("p["))},
        limits=recursion.limits(model.order, model.stationary),
        cones=recursion.cones(model.order),
        derived=(*MOMENTS, ABSENT),
        transitions=not regimes_given,
    )
    coupling = "given" if regimes_given else model.coupling if model.regimes > 1 else "parallel"
    parts = mean, recursion, distribution, placement
    return Spec(table, *parts, model.order, coupling, model.centred, model.init, model.burn)
