"""The days after one sample: exact where the model has a closed form, and simulated where it has none."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stvol.analysis.moments import Moments
from stvol.analysis.tails import LowerTail, mixture_quantile, mixture_risk
from stvol.core.mixture import Mixture
from stvol.errors import StvolError
from stvol.io.variables.forecast import RISKS
from stvol.models.base import Problem, Record, Scenarios
from stvol.workflows.positions import Positions
from stvol.workflows.simulation import stream

DEFAULT_SIMULATIONS = 10_000
MAX_SIMULATIONS = 100_000_000

_TAIL_CELLS = 1 << 22  # draws kept for a group of positions
_MOST_TAIL_CELLS = 1 << 24  # and for a single one


@dataclass(frozen=True)
class Outlook:
    positions: Positions
    horizon: int
    levels: tuple[float, ...]
    simulations: int
    seed: int
    covariance: bool = False

    def check_size(self) -> None:
        if self.levels and self._kept > _MOST_TAIL_CELLS:
            raise StvolError(
                f"{self.simulations:,} simulations over {self.horizon:,} days at level {max(self.levels):g} are too "
                f"many: their product may be {_MOST_TAIL_CELLS:,} at the most."
            )

    def of(self, problem: Problem, theta: np.ndarray) -> Record:
        """Every declared axis of the forecast variables, for what this outlook asks."""
        wanted = ["mean", "variance", *["covariance"] * self.covariance]
        exact = _completed(problem.expected(theta, self.horizon))
        law = problem.predictive(theta, self.positions.matrix) if self.levels else None
        tomorrow = {} if law is None else self._exact_risk(law[-1])
        moments = None if all(name in exact for name in wanted) else Moments(self.covariance)
        found: Record = {}
        if self.levels and (law is None or self.horizon > 1):
            found = self._simulated_risk(problem, theta, moments)
        elif moments:
            for batch in self.scenarios(problem, theta):
                moments.add(*batch)
        if moments:
            found |= moments.result()
            tomorrow |= {name: values[0] for name, values in _completed(problem.expected(theta, 1)).items()}
        for name, values in tomorrow.items():
            if name in found:
                found[name][0], found[f"{name}_mc_error"][0] = values, 0.0
            elif name in RISKS:
                exact[name] = values[None]
        errors = {f"{name}_mc_error": np.zeros_like(exact[name]) for name in (*wanted, *RISKS) if name in exact}
        return found | {name: exact[name] for name in (*wanted, *RISKS, "regime_prob") if name in exact} | errors

    def scenarios(self, problem: Problem, theta: np.ndarray) -> Iterator[Scenarios]:
        """Every sample draws from the same stream, so that an asset's forecast is the same in any panel."""
        return problem.scenarios(theta, self.horizon, self.simulations, stream(self.seed, 0))

    @property
    def _kept(self) -> int:
        return LowerTail(self.simulations, self.levels).kept * self.horizon

    def _exact_risk(self, law: Mixture) -> Record:
        risk = mixture_risk(law, self.levels)
        upper = np.stack([mixture_quantile(law, 1 - level) for level in self.levels], axis=-1)
        return dict(zip(RISKS, (*risk[:2], *risk[:2], upper), strict=True))

    def _simulated_risk(self, problem: Problem, theta: np.ndarray, moments: Moments | None) -> Record:
        """Positions go in groups, each over the same paths drawn again, so that memory stays bounded."""
        group, parts = max(_TAIL_CELLS // self._kept, 1), []
        for first in range(0, self.positions.count, group):
            tails = [LowerTail(self.simulations, self.levels) for _ in range(3)]
            for batch in self.scenarios(problem, theta):
                if moments and not first:
                    moments.add(*batch)
                daily = self.positions.project(batch.returns)[..., first : first + group]
                total = daily.cumsum(axis=1)
                for tail, draws in zip(tails, (daily, total, -total), strict=True):
                    tail.add(draws)
            day, loss, gain = (tail.risk() for tail in tails)
            parts.append([*day[:2], *loss[:2], -gain.value_at_risk, *day[2:], *loss[2:], gain.value_at_risk_error])
        names = [*RISKS, *(f"{name}_mc_error" for name in RISKS)]
        return {name: np.concatenate(pieces, axis=1) for name, *pieces in zip(names, *parts, strict=True)}


def _completed(exact: Record) -> Record:
    if "covariance" in exact and "variance" not in exact:
        return exact | {"variance": np.einsum("hii->hi", exact["covariance"])}
    return dict(exact)
