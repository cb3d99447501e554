"""Forecasts from one sample: exact where the model has a closed form, and simulated where it has none."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from stvol.analysis.moments import Moments
from stvol.analysis.risk_measures import LowerTail, TailContributions, mixture_quantile, mixture_risk, sample_risk
from stvol.core.mixture import Mixture
from stvol.core.records import ForecastMoments
from stvol.core.streams import stream
from stvol.errors import StvolError
from stvol.io.schema import Arrays
from stvol.io.variables.forecast import COMPONENTS, RISKS
from stvol.models.base import Problem, SimulatedPaths
from stvol.workflows.portfolios import Portfolios

DEFAULT_SIMULATIONS = 10_000
MAX_SIMULATIONS = 100_000_000
_LARGEST_ERROR = 0.2  # of a simulated figure; if one path made up all of it, this would be 1
_MOST_VOLATILITY = 2.0  # in multiples of the largest return in the sample
_MOST_GROWTH = 3.0
_FEWEST_TAIL_DAYS = 5

_TAIL_CELLS = 1 << 22  # draws kept for a group of positions
_MOST_TAIL_CELLS = 1 << 24  # and for a single one


@dataclass(frozen=True)
class ForecastSpec:
    portfolios: Portfolios
    horizon: int
    levels: tuple[float, ...]
    simulations: int
    seed: int
    covariance: bool = False
    resampled: bool = False  # whether the shocks are the fit's own residuals
    paths: bool = False  # whether the simulated returns are kept

    def check_size(self) -> None:
        if self.levels and self._kept > _MOST_TAIL_CELLS:
            raise StvolError(
                f"{self.simulations:,} simulations over {self.horizon:,} days at level {max(self.levels):g} are too "
                f"many: their product may be {_MOST_TAIL_CELLS:,} at the most."
            )

    def of(self, problem: Problem, theta: np.ndarray) -> Arrays:
        """Return the forecast variables that were asked for, each with all its declared dimensions."""
        wanted = ["mean", "variance", *(["covariance"] if self.covariance else [])]
        exact = _completed(problem.forecast_moments(theta, self.horizon))
        if self.resampled and self.horizon > 1:  # the closed forms assume the model's own distribution
            exact = {name: values for name, values in exact.items() if name == "regime_prob"}
        distribution = problem.predictive(theta, self.portfolios.matrix) if self.levels and not self.resampled else None
        tomorrow = self._resampled_risk(problem, theta) if distribution is None else self._exact_risk(distribution[-1])
        moments = None if all(name in exact for name in wanted) else Moments(self.covariance)
        found: Arrays = {}
        if self.levels and (distribution is None or self.horizon > 1 or self.portfolios.weights is not None):
            found = self._simulated_risk(problem, theta, moments)
        elif moments:
            for batch in self.simulate_paths(problem, theta):
                moments.add(*batch)
        if moments:
            found |= moments.result()
            tomorrow |= {name: values[0] for name, values in _completed(problem.forecast_moments(theta, 1)).items()}
        for name, values in tomorrow.items():
            if name in found:
                found[name][0], found[f"{name}_mc_error"][0] = values, 0.0
            elif name in RISKS:
                exact[name] = values[None]
        errors = {f"{name}_mc_error": np.zeros_like(exact[name]) for name in (*wanted, *RISKS) if name in exact}
        for name in COMPONENTS.keys() & found.keys():  # where the first day is exact, its parts must add up to that
            total = found[name.replace("component_es", "expected_shortfall")]
            found[name] *= (total / found[name].sum(axis=-1))[..., None]
        if self.paths:
            found["simulated_returns"] = np.concatenate([each.returns for each in self.simulate_paths(problem, theta)])
        return found | {name: exact[name] for name in (*wanted, *RISKS, "regime_prob") if name in exact} | errors

    def cautions(self, forecast: Arrays, returns: np.ndarray) -> list[str]:
        """Say where a forecast is not finite, rests on a few simulated paths, or lies far beyond the `returns`."""
        if diverged := [
            name for name, values in forecast.items() if name != "regime_prob" and not np.isfinite(values).all()
        ]:
            return [f"Where {diverged[0]} is not finite, it does not exist or the simulated variance diverges."]
        notes, table = [], returns.reshape(len(returns), -1)
        for name in ("variance", "expected_shortfall", "cumulative_expected_shortfall"):
            if name in forecast:
                errors = np.abs(forecast[f"{name}_mc_error"]) / np.maximum(np.abs(forecast[name]), 1e-300)
                if errors.max() > _LARGEST_ERROR:
                    notes.append(
                        f"A few simulated paths dominate {name}, with a Monte Carlo error of {errors.max():.0%}."
                    )
                    break
        volatility = np.sqrt(forecast["variance"]) / np.maximum(np.fmax.reduce(np.abs(table), axis=0), 1e-300)
        if (multiple := np.fmax.reduce(volatility, axis=None)) > _MOST_VOLATILITY:
            notes.append(f"The forecast volatility reaches {multiple:.3g} times the largest return in the sample.")
        elif (
            growth := np.sqrt(
                forecast["variance"] / np.maximum(forecast["variance"][0], np.nanvar(table, axis=0))
            ).max()
        ) > _MOST_GROWTH:
            notes.append(f"The forecast volatility grows to {growth:.3g} times both tomorrow's and the sample's.")
        return notes

    def resampling_caution(self, problem: Problem, theta: np.ndarray) -> str:
        """Say so if a portfolio's risk comes from past days, of which too few lie in the tail."""
        weights = self.portfolios.weights if self.levels else None
        if weights is None or (draws := problem.historical_returns(theta, weights)) is None:
            return ""
        if len(draws) * min(self.levels) >= _FEWEST_TAIL_DAYS:
            return ""
        return (
            f"The portfolio's figures at {100 * min(self.levels):g}% rest on the very worst of {len(draws):,} past "
            "days. The next day's cannot exceed the worst of those, so they may understate the risk."
        )

    def simulate_paths(self, problem: Problem, theta: np.ndarray) -> Iterator[SimulatedPaths]:
        """Every sample draws from the same stream, so that an asset's forecast is the same in any panel."""
        simulate = problem.simulate_paths if self.portfolios.weights is None else problem.simulate_joint_paths
        simulate = problem.resample_paths if self.resampled else simulate
        return simulate(theta, self.horizon, self.simulations, stream(self.seed, 0))

    @property
    def _kept(self) -> int:
        return LowerTail(self.simulations, self.levels).kept * self.horizon

    def _exact_risk(self, distribution: Mixture) -> Arrays:
        risk = mixture_risk(distribution, self.levels)
        upper = np.stack([mixture_quantile(distribution, 1 - level) for level in self.levels], axis=-1)
        return dict(zip(RISKS, (*risk[:2], *risk[:2], upper), strict=True))

    def _resampled_risk(self, problem: Problem, theta: np.ndarray) -> Arrays:
        """The next day's risk of a portfolio from every past day once, if the model resamples days."""
        weights = self.portfolios.weights if self.levels else None
        if weights is None or (draws := problem.historical_returns(theta, weights)) is None:
            return {}
        risk, upper = sample_risk(draws, self.levels), -sample_risk(-draws, self.levels).value_at_risk
        return dict(zip(RISKS, (*risk[:2], *risk[:2], upper), strict=True))

    def _components(
        self, problem: Problem, theta: np.ndarray, tails: list[LowerTail], chosen: slice
    ) -> list[np.ndarray]:
        """Draw the same paths again, and split the daily and the cumulative shortfall among the assets."""
        assert self.portfolios.weights is not None
        daily, cumulative = TailContributions(tails[0]), TailContributions(tails[1])
        for batch in self.simulate_paths(problem, theta):
            projected = self.portfolios.project(batch.returns)[..., chosen]
            daily.add(projected, batch.returns)
            cumulative.add(projected.cumsum(axis=1), batch.returns.cumsum(axis=1))
        return [each.means() * self.portfolios.weights[chosen, None] for each in (daily, cumulative)]

    def _simulated_risk(self, problem: Problem, theta: np.ndarray, moments: Moments | None) -> Arrays:
        """Positions go in groups, each over the same paths drawn again, so that memory stays bounded."""
        group, parts = max(_TAIL_CELLS // self._kept, 1), []
        for first in range(0, self.portfolios.count, group):
            tails = [LowerTail(self.simulations, self.levels) for _ in range(3)]
            for batch in self.simulate_paths(problem, theta):
                if moments and not first:
                    moments.add(*batch)
                daily = self.portfolios.project(batch.returns)[..., first : first + group]
                total = daily.cumsum(axis=1)
                for tail, draws in zip(tails, (daily, total, -total), strict=True):
                    tail.add(draws)
            day, loss, gain = (tail.risk() for tail in tails)
            parts.append([*day[:2], *loss[:2], -gain.value_at_risk, *day[2:], *loss[2:], gain.value_at_risk_error])
            if self.portfolios.weights is not None:
                parts[-1] += self._components(problem, theta, tails, slice(first, first + group))
        names = [
            *RISKS,
            *(f"{name}_mc_error" for name in RISKS),
            *(() if self.portfolios.weights is None else COMPONENTS),
        ]
        return {name: np.concatenate(pieces, axis=1) for name, *pieces in zip(names, *parts, strict=True)}


def _completed(moments: ForecastMoments) -> Arrays:
    exact = cast(Arrays, moments)
    if "covariance" in exact and "variance" not in exact:
        return exact | {"variance": np.einsum("hii->hi", exact["covariance"])}
    return dict(exact)
