"""The two stages of a back-test: estimates on each window, then the forecasts that they make and how those fare."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stvol.analysis.coverage import coverage, qlike_loss, quantile_loss
from stvol.analysis.moments import Moments
from stvol.analysis.tails import LowerTail, mixture_risk
from stvol.core.mixture import Mixture
from stvol.errors import StvolError
from stvol.estimation.estimator import Estimator, failure
from stvol.io.layout import Arrays, Region, Shapes
from stvol.io.panel import Panel
from stvol.io.variables.backtest import COVERAGE, DAYS, LOSSES, VARIABLES
from stvol.models.base import Estimate, Model, Record, Sample, Unfit, Warm
from stvol.workflows.layouts import arrangement
from stvol.workflows.outlook import Outlook
from stvol.workflows.recipes import is_estimated

CHAIN = 20  # windows from one cold start to the next. It is fixed, so that blocks and workers cannot change a result


@dataclass(frozen=True)
class Windows:
    """Cuts samples into windows. Each asset of a univariate panel counts its own trading days."""

    model: Model
    time: pd.Index
    assets: pd.Index
    length: int
    step: int
    expanding: bool
    weights: Any
    exog: Any

    def count(self, days: int) -> int:
        return max(-(-(days - self.length) // self.step), 0)

    def samples(self, region: Region, values: np.ndarray) -> Iterator[tuple[dict[str, int], Sample, pd.Index]]:
        """Each sample of a block, with its place in it and its dates."""
        assets, sample = self.assets[region.get("asset", slice(None))], arrangement(self.model).sample
        if self.model.layout != "series":
            yield {}, *sample(self.model, Panel(values, self.time, assets), self.weights, self.exog)
            return
        for n in range(len(assets)):
            panel = Panel(values[:, n : n + 1], self.time, assets[n : n + 1], single=True)
            yield {"asset": n}, *sample(self.model, panel, self.weights, self.exog)

    def cut(self, whole: Sample, dates: pd.Index, number: int, ahead: int = 0) -> Sample:
        """A window and the `ahead` days after it. Weights that are estimated come from the window alone."""
        end = self.length + number * self.step
        start, design = 0 if self.expanding else end - self.length, whole.design
        if is_estimated(self.weights):
            panel = Panel(whole.returns[start:end], dates[start:end], self.assets)
            weights = arrangement(self.model).sample(self.model, panel, self.weights, None)[0].design.weights
            design = replace(design, weights=weights)
        days = slice(start, end + ahead)
        exog = None if whole.exog is None else whole.exog[days]
        return replace(
            whole, returns=whole.returns[days], design=design, exog=exog, known=end - start if ahead else None
        )


@dataclass(frozen=True)
class EstimateWindows:
    windows: Windows
    estimator: Estimator
    warm_start: bool
    shapes: Shapes

    def __call__(self, region: Region, values: np.ndarray) -> Arrays:
        arrays, numbers = self.shapes.blank(region), range(region["window"].start, region["window"].stop)
        arrays["window_status"][...] = "unused"
        for where, whole, dates in self.windows.samples(region, values):
            warm = None
            for number in numbers[: max(self.windows.count(len(dates)) - numbers.start, 0)]:
                try:
                    record, warm = self._estimate(self.windows.cut(whole, dates, number), warm)
                except StvolError as cause:
                    record = failure(str(cause))
                warm = warm if self.warm_start and record["status"] == "ok" else None
                kept = {f"window_{name}": record[name] for name in ("status", "message", "loglik") if name in record}
                kept["params"] = record.get("params", np.nan)
                self.shapes.put(arrays, kept, where | {"window": number - numbers.start})
        return arrays

    def _estimate(self, sample: Sample, warm: Warm | None) -> Estimate:
        estimate = self.estimator.fit(self.windows.model, sample, warm)
        settled = warm is None or estimate.record["status"] == "ok"
        return estimate if settled else self.estimator.fit(self.windows.model, sample)


@dataclass(frozen=True)
class ScoreWindows:
    windows: Windows
    outlook: Outlook
    time: pd.Index  # of the result
    shapes: Shapes

    def __call__(self, region: Region, values: np.ndarray, params: np.ndarray) -> Arrays:
        arrays = self.shapes.blank(region)
        for where, whole, dates in self.windows.samples(region, values):
            count, length = self.windows.count(len(dates)), self.windows.length
            if not count:
                record = failure(f"The series has {len(dates):,} returns, so none follows a window of {length:,}.")
            else:
                record = self._score(whole, dates, (params[where["asset"]] if params.ndim == 3 else params)[:count])
            rows = self.time.get_indexer(dates[length:])
            self.shapes.put(arrays, record, where | {"time": rows})
        return arrays

    @np.errstate(all="ignore")  # a forecast that diverges is NaN, and is not scored
    def _score(self, whole: Sample, dates: pd.Index, thetas: np.ndarray) -> Record:
        positions, levels = self.outlook.positions, np.array(self.outlook.levels)
        returns = positions.project(whole.returns.reshape(len(dates), -1)[self.windows.length :])
        sizes = {"time": len(returns), "position": positions.count, "level": len(levels)}
        found = {name: _blank(name, sizes) for name in (*DAYS, *COVERAGE)} | {"returns": returns}
        failed = len(thetas) - self._forecast(whole, dates, thetas, found)
        if failed == len(thetas):
            return failure("Every window failed; see window_message.")
        found["quantile_loss"] = quantile_loss(returns[..., None], found["value_at_risk"], levels)
        found["qlike_loss"] = qlike_loss(returns - found["mean"], found["variance"])
        for n, k in np.ndindex(positions.count, len(levels)):
            tests = coverage(returns[:, n], found["value_at_risk"][:, n, k], float(levels[k]), found["pit"][:, n])
            for name, value in tests.items():
                found[name][n, k] = value
        found["nobs"] = np.isfinite(found["quantile_loss"][..., 0]).sum(axis=0)
        found |= {f"mean_{name}": np.ma.masked_invalid(found[name]).mean(axis=0).filled(np.nan) for name in LOSSES}
        note = f"{failed:,} of {len(thetas):,} windows failed, and their days are not scored." if failed else ""
        return positions.squeeze(found, VARIABLES) | {"status": "ok", "message": note}

    def _forecast(self, whole: Sample, dates: pd.Index, thetas: np.ndarray, found: Record) -> int:
        """Fill in each day's forecast, and count the windows that gave any."""
        step, returns, laws = self.windows.step, found["returns"], []
        for number in np.flatnonzero(~np.isnan(thetas).any(axis=1)).tolist():
            days = np.arange(number * step, min((number + 1) * step, len(returns)))
            try:
                sample = self.windows.cut(whole, dates, number, ahead=len(days) - 1)
                law = self._problem(sample).predictive(thetas[number], self.outlook.positions.matrix)
                if law is None:
                    for day in days.tolist():
                        self._simulate_day(_first_days(sample, day - days[-1]), thetas[number], found, day)
                else:
                    laws.append(law[-len(days) :])
                found["window_in_use"][days] = number
            except Unfit:
                continue
        used = ~np.isnan(found["window_in_use"])
        if laws:
            law = Mixture.concatenate(laws)
            exact = mixture_risk(law, self.outlook.levels)._asdict() | {"mean": law.mean, "variance": law.variance}
            exact |= {"pit": law.cdf(returns[used]), "log_score_loss": -law.log_pdf(returns[used])}
            for name in exact.keys() & found.keys():
                found[name][used] = exact[name]
        return len(np.unique(found["window_in_use"][used]))

    def _simulate_day(self, sample: Sample, theta: np.ndarray, found: Record, day: int) -> None:
        problem, positions = self._problem(sample), self.outlook.positions
        tail, moments, below = LowerTail(self.outlook.simulations, self.outlook.levels), Moments(False), 0.5
        for batch in self.outlook.scenarios(problem, theta):
            draws = positions.project(batch.returns)
            tail.add(draws)
            moments.add(*(batch if positions.weights is None else (draws, None, None)))
            below = below + (draws[:, 0] <= found["returns"][day]).sum(axis=0)
        exact = problem.expected(theta, 1) if positions.weights is None else {}
        for name, values in (tail.risk()._asdict() | moments.result() | exact).items():
            if name in found:
                found[name][day] = values[0]
        found["pit"][day] = np.where(np.isnan(found["returns"][day]), np.nan, below / (self.outlook.simulations + 1))

    def _problem(self, sample: Sample) -> Any:
        return Estimator().problem(self.windows.model, sample)


def _first_days(sample: Sample, offset: int) -> Sample:
    """Less its last `-offset` days."""
    days = slice(len(sample.returns) + offset)
    return replace(sample, returns=sample.returns[days], exog=None if sample.exog is None else sample.exog[days])


def _blank(name: str, sizes: Mapping[str, int]) -> np.ndarray:
    variable = VARIABLES[name]
    return np.full([sizes[dim] for dim in variable.dims.split()], variable.blank, variable.dtype)
