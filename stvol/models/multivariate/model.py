"""What the models of a basket have in common, as users see them."""

import re
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from stvol.core.parameters import ParameterTable
from stvol.errors import StvolError
from stvol.models.base import REGIME_OUTPUTS, Design, Model
from stvol.models.multivariate.problem import MATRIX_PATHS, MOST_ASSETS_WITH_MATRICES
from stvol.models.multivariate.spec import MOST_PARAMETERS_WITH_COVARIANCE, Spec


@dataclass(frozen=True, repr=False)
class BasketModel(Model):
    """`calendar` is "common", "all" or the name of an asset: whose trading days are kept."""

    layout = "basket"

    targeting: bool | None = field(default=None, kw_only=True)
    calendar: str = field(default="common", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("targeting", self.targeting, optional=True)
        if not isinstance(self.calendar, str):
            raise StvolError(f'calendar must be "common", "all" or the name of an asset, not {self.calendar!r}.')

    @abstractmethod
    def spec(self, design: Design) -> Spec:
        """The model at this number of assets, or an error if that is too many."""

    def table(self, design: Design) -> ParameterTable:
        return self.spec(design).table

    def outputs(self, design: Design) -> tuple[str, ...]:
        covariance = ["param_cov"] * (self.table(design).size <= MOST_PARAMETERS_WITH_COVARIANCE)
        matrices = MATRIX_PATHS * (len(design.assets) <= MOST_ASSETS_WITH_MATRICES)
        paths = "mean", "variance", "regime_variance", "std_resid", "mean_correlation"
        return (*covariance, *REGIME_OUTPUTS, *paths, *matrices, "next_covariance", "dropped_days")

    def asset_count(self, names: Iterable[str]) -> int | None:
        found = (re.match(r"(?:mu|C|S|rho)_(\d+)(?:_(\d+))?|asset(\d+)_", str(name)) for name in names)
        return max((int(number) for match in found if match for number in match.groups() if number), default=None)

    def _prefix(self) -> str:
        return f"MS({self.regimes})-" * (self.regimes > 1)

    def _count(self, design: Design) -> int:
        if len(design.assets) < 2:
            raise StvolError(f"{type(self).__name__} needs at least two assets; for one series use MSGARCH.")
        return len(design.assets)


def check_flag(option: str, value: Any, optional: bool = False) -> None:
    if not isinstance(value, bool) and not (optional and value is None):
        raise StvolError(f"{option} must be true or false, not {value!r}.")
