"""MS-CCC and MS-DCC as users see them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import ClassVar

import numpy as np

from stvol.errors import StvolError, check_choice
from stvol.models.base import Design, Estimate, Estimator, Model, Problem, Record, Sample, Warm
from stvol.models.multivariate.conditional import estimation
from stvol.models.multivariate.conditional.marginals import Marginal, fit_marginal
from stvol.models.multivariate.conditional.problem import CorrelationProblem, simulate
from stvol.models.multivariate.conditional.spec import CorrelationSpec
from stvol.models.multivariate.model import BasketModel, check_flag
from stvol.models.univariate.model import MSGARCH


@dataclass(frozen=True, repr=False)
class CorrelationModel(BasketModel):
    dynamic: ClassVar[bool]

    marginal: Model = MSGARCH(regimes=1)
    dist: str = "normal"
    composite: bool | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("dist", self.dist, ["normal", "t"])
        check_flag("composite", self.composite, optional=True)
        if self.marginal is None:
            self._normalize("marginal", CorrelationModel.marginal)
        if not isinstance(self.marginal, Model) or self.marginal.layout != "series":
            raise StvolError(
                f"marginal must be a model of one series, such as MSGARCH(regimes=1), not {self.marginal!r}."
            )

    @property
    def label(self) -> str:
        marginal = "" if self.marginal == CorrelationModel.marginal else f" on {self.marginal.label}"
        return f"{self._prefix()}{'DCC' if self.dynamic else 'CCC'}-{self.dist}{marginal}"

    def spec(self, design: Design) -> CorrelationSpec:
        return _spec(self, self._count(design))

    def outputs(self, design: Design) -> tuple[str, ...]:
        return (*super().outputs(design), *["stationarity_radius"] * self.dynamic)

    def problem(self, sample: Sample, reuse: Problem | None = None) -> CorrelationProblem:
        return CorrelationProblem(self.spec(sample.design), sample)

    def fit_marginal(self, returns: np.ndarray, estimator: Estimator) -> Marginal:
        """The first step for one asset."""
        return fit_marginal(self.marginal, Sample(returns), estimator, None)

    def estimate(
        self, sample: Sample, estimator: Estimator, warm: Warm | None = None, marginals: Sequence[Marginal] = ()
    ) -> Estimate:
        """`marginals` has the first step, if it has been taken elsewhere."""
        return estimation.estimate(self, self.problem(sample), sample, estimator, warm, marginals)

    def simulate(
        self, theta: np.ndarray, design: Design, length: int, burn_in: int, rngs: Sequence[np.random.Generator]
    ) -> Record:
        return simulate(self.spec(design), theta, length, burn_in, rngs)


@dataclass(frozen=True, repr=False)
class MSCCC(CorrelationModel):
    """A constant correlation matrix in each regime, on top of a `marginal` model of each asset.

    `targeting` takes the correlations from the sample, and lets each regime scale their common factor; it is the
    default with one regime or beyond 8 assets. `composite` climbs the likelihood of pairs, the default beyond 30.

    >>> MSCCC(regimes=2, dist="t").label
    'MS(2)-CCC-t'
    """

    dynamic = False


@dataclass(frozen=True, repr=False)
class MSDCC(CorrelationModel):
    """Dynamic conditional correlations that switch with the regime. The options are those of `MSCCC`.

    >>> MSDCC(regimes=1, marginal=MSGARCH(regimes=1, variance="gjr")).label
    'DCC-normal on GJR-normal'
    """

    dynamic = True


_spec = lru_cache(maxsize=32)(CorrelationSpec)
