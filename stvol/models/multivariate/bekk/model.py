"""MS-BEKK as users see it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from stvol.errors import StvolError, check_choice
from stvol.models.base import Design, Estimate, Estimator, Problem, Record, Sample, Warm, check_order
from stvol.models.multivariate.bekk import estimation
from stvol.models.multivariate.bekk.problem import BekkProblem, simulate
from stvol.models.multivariate.bekk.spec import FILTERS, STRUCTURES, BekkSpec
from stvol.models.multivariate.model import BasketModel, check_flag


@dataclass(frozen=True, repr=False)
class MSBEKK(BasketModel):
    """Markov-switching BEKK for a basket of assets; docs/multivariate.md has the equations.

    `order` counts the lags of the shocks, then those of the covariance. `targeting` replaces C by the sample's
    covariance; by default diagonal and scalar models do so beyond 10 assets.

    >>> MSBEKK(regimes=2, structure="diagonal", dist="t").label
    'MS(2)-BEKK-diagonal-t'
    """

    structure: str = "full"
    order: tuple[int, int] = (1, 1)
    asymmetric: bool = False
    dist: str = "normal"
    mean: str = "constant"
    filter: str = "collapse"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("structure", self.structure, STRUCTURES)
        check_choice("dist", self.dist, ["normal", "t"])
        check_choice("mean", self.mean, ["constant", "zero"])
        check_choice("filter", self.filter, FILTERS)
        check_flag("asymmetric", self.asymmetric)
        self._normalize("order", check_order("order", self.order, least=(1, 0), most=5))
        if self.filter != "collapse" and self.dist != "normal":
            raise StvolError(f'The {self.filter} filter has a Gaussian working likelihood; dist="t" needs "collapse".')

    @property
    def label(self) -> str:
        order = "" if self.order == (1, 1) else "({},{})".format(*self.order)
        traits = [self.structure] * (self.structure != "full") + ["asymmetric"] * self.asymmetric
        return "-".join(
            [f"{self._prefix()}BEKK{order}", *traits, self.dist if self.filter == "collapse" else self.filter]
        )

    @property
    def target(self) -> str:
        return "returns" if self.filter == "collapse" else "products of returns"

    def spec(self, design: Design) -> BekkSpec:
        return _spec(self, self._count(design))

    def outputs(self, design: Design) -> tuple[str, ...]:
        return (*super().outputs(design), "stationarity_radius", "unconditional_covariance")

    def problem(self, sample: Sample, reuse: Problem | None = None) -> BekkProblem:
        return BekkProblem(self.spec(sample.design), sample)

    def estimate(self, sample: Sample, estimator: Estimator, warm: Warm | None = None) -> Estimate:
        return estimation.estimate(self, self.problem(sample), sample, estimator, warm)

    def simulate(
        self, theta: np.ndarray, design: Design, length: int, burn_in: int, rngs: Sequence[np.random.Generator]
    ) -> Record:
        return simulate(self.spec(design), theta, length, burn_in, rngs)

    def nearest(self, theta: np.ndarray, truth: np.ndarray, design: Design) -> np.ndarray:
        spec = self.spec(design)
        searched = spec.with_positive_signs(theta[spec.first_count :], like=np.nan_to_num(truth[spec.first_count :]))
        return np.concatenate([theta[: spec.first_count], searched])


_spec = lru_cache(maxsize=32)(BekkSpec)
