"""The spatial family as users see it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from stvol.core.parameters import ParameterTable
from stvol.errors import StvolError, check_choice
from stvol.models.base import REGIME_OUTPUTS, Design, Estimate, Estimator, Model, Problem, Record, Sample, Warm
from stvol.models.spatial import simulation
from stvol.models.spatial.dynamics import DYNAMICS_OUTPUTS, instability
from stvol.models.spatial.network import Network, network_of
from stvol.models.spatial.outlook import CELL_OUTPUTS
from stvol.models.spatial.problem import NetworkProblem
from stvol.models.spatial.spec import SpatialTable, Spec, parameters


@dataclass(frozen=True, repr=False)
class MSSpatialARCH(Model):
    """Markov-switching spatio-temporal log-ARCH; docs/spatial.md has the details.

    With Y = ln y^2 and weights W: Y = rho W Y + gamma Y(-1) + delta W Y(-1) + mu + ln z^2. `likelihood="exact"` uses
    the law of ln z^2 under `dist`, "normal" or "t". `fixed_effects` gives each location its own level of Y.

    >>> import stvol
    >>> model, w = stvol.MSSpatialARCH(regimes=1), stvol.weights.queen(6, 6)
    >>> truth = {"rho": 0.3, "gamma": 0.5, "delta": -0.2, "mu": 0.1}
    >>> returns = stvol.simulate(model, truth, length=1000, weights=w).returns
    >>> stvol.fit(model, returns, weights=w).params.sel(param=["rho", "gamma", "delta"]).values.round(1)
    array([ 0.3,  0.5, -0.2])
    """

    layout = "network"

    likelihood: str = "gaussian"
    dist: str = "normal"
    fixed_effects: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("likelihood", self.likelihood, ["gaussian", "exact"])
        check_choice("dist", self.dist, ["normal", "t"])
        if self.likelihood == "gaussian" and self.dist != "normal":
            raise StvolError(f'dist={self.dist!r} needs likelihood="exact"; the Gaussian one would ignore it.')
        if not isinstance(self.fixed_effects, bool):
            raise StvolError(f"fixed_effects must be true or false, not {self.fixed_effects!r}.")
        # Regressors and the range of rho are not known yet, so only what holds for any design is checked.
        named = [name.partition("[")[0] for name in (*(self.switching or ()), *(self.fixed or ()))]
        regressors = dict.fromkeys([name[2:] for name in named if name.startswith("b_")] + ["x"] * ("exog" in named))
        SpatialTable(parameters(self._law, tuple(regressors), 1e-9), self.regimes, self.switching, self.fixed)

    @property
    def _law(self) -> str:
        return "gaussian" if self.likelihood == "gaussian" else self.dist

    @property
    def target(self) -> str:
        return "log squared returns"

    @property
    def label(self) -> str:
        law = "gaussian" if self.likelihood == "gaussian" else f"exact-{self.dist}"
        return f"{f'MS({self.regimes})-' * (self.regimes > 1)}SpatialARCH-{law}{'-FE' * self.fixed_effects}"

    def spec(self, design: Design) -> Spec:
        if design.weights is None:
            raise StvolError("MSSpatialARCH needs weights, such as weights=stvol.weights.piccolo(returns, k=5).")
        return _spec(self, network_of(design.weights), design.regressors)

    def table(self, design: Design) -> ParameterTable:
        if design.weights is None:
            return SpatialTable(parameters(self._law, design.regressors), self.regimes, self.switching, self.fixed)
        return self.spec(design).table

    def outputs(self, design: Design) -> tuple[str, ...]:
        own = "mean_log_square", "missing_cells", "zero_returns", *["location_effect"] * self.fixed_effects
        return ("param_cov", *REGIME_OUTPUTS, *CELL_OUTPUTS, *DYNAMICS_OUTPUTS, *own)

    def problem(self, sample: Sample, reuse: Problem | None = None) -> NetworkProblem:
        return NetworkProblem(self.spec(sample.design), sample)

    def estimate(self, sample: Sample, estimator: Estimator, warm: Warm | None = None) -> Estimate:
        record, warm = super().estimate(sample, estimator, warm)
        return Estimate(record | {"message": f"{record['message']} {instability(record)}".strip()}, warm)

    def simulate(
        self, theta: np.ndarray, design: Design, length: int, burn_in: int, rngs: Sequence[np.random.Generator]
    ) -> Record:
        if design.regressors:
            raise StvolError("A spatial model with regressors cannot be simulated.")
        return simulation.simulate(self.spec(design), theta, length, burn_in, list(rngs))


@lru_cache(maxsize=16)
def _spec(model: MSSpatialARCH, network: Network, regressors: tuple[str, ...]) -> Spec:
    declared = parameters(model._law, regressors, network.radius, network.normalized)
    table = SpatialTable(declared, model.regimes, model.switching, model.fixed)
    return Spec(table, network, model._law, regressors, model.fixed_effects)
