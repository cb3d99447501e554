"""The verb `risk`: from prices or returns to tomorrow's risk, by `fit`, `forecast` and `backtest`."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from stvol.analysis.risk_measures import check_levels
from stvol.core.streams import stream
from stvol.engine.cluster import connected
from stvol.engine.job import Computed, Execution, ExecutionOptions, Job
from stvol.engine.run import run
from stvol.errors import StvolError, check_count, sentences
from stvol.estimation.methods import MethodLike
from stvol.io.panel import Panel, as_panel, looks_like_prices
from stvol.io.reading import read_returns
from stvol.io.reading.source import PERCENT_LOG_RETURNS
from stvol.io.schema import ResultSchema
from stvol.io.variables.risk import VARIABLES
from stvol.models.base import Model
from stvol.models.network.model import MSNetworkGARCH
from stvol.models.univariate.model import MSGARCH
from stvol.workflows.arguments import Levels, PortfolioLike, ReturnsLike
from stvol.workflows.backtesting import backtest
from stvol.workflows.fitting import evaluate, fit
from stvol.workflows.forecast_engine import DEFAULT_SIMULATIONS
from stvol.workflows.forecasting import MAX_HORIZON, forecast
from stvol.workflows.portfolios import Portfolios
from stvol.workflows.request import fingerprint
from stvol.workflows.revaluation import revaluation_gaps
from stvol.workflows.stored_fits import StoredFits

# The models of least loss in the league of docs/choosing.md, and the window on which they were compared.
PANEL_MODEL, SERIES_MODEL = MSNetworkGARCH(), MSGARCH(2, "tgarch", "skew-t")
WINDOW = 1000
_TEST_DAYS, _REFIT_EVERY = 500, 100
_FEWEST_DAYS = 100  # to estimate on, and to test on
_MOST_LEVERAGE = 10.0  # holdings that add up to more are amounts of money or percentages
_PERCENT_SIZES = 0.08, 25.0  # the plausible mean absolute percent return of a panel's most volatile asset
_SIGNIFICANCE = 0.05
_MEASURES = ("value_at_risk", "expected_shortfall")


def risk(
    returns: ReturnsLike,
    portfolio: PortfolioLike | None = "equal",
    horizon: int = 10,
    levels: Levels = (0.01, 0.05),
    *,
    seed: int = 0,
    **execution: Unpack[ExecutionOptions],
) -> xr.Dataset:
    """Measure the risk of each asset and of a portfolio, with no choice of model, and test that measure.

    A panel gets `stvol.MSNetworkGARCH`. One series gets a two-regime threshold GARCH with skewed t innovations, by
    MCMC. Each is estimated on the last 1,000 days, and back-tested on the last 500 at the most.

    Parameters
    ----------
    returns : DataArray, pandas object, array or path
        Returns or prices with time on the first axis, or a file of either. Prices become 100 times their log changes.
    portfolio : "equal", dict, sequence or path, optional
        Weights by asset name or in the order of the assets, or a file with a column of names and one of weights.
        Amounts of money or percentages are divided by their absolute sum.
    horizon : int
        The number of days of the longer forecast. The next day's is always given too.
    levels : float or sequence of float
        Lower-tail probabilities: 0.01 gives the 99% value at risk. The verdict is for the first.
    seed : int
        The seed of every random draw.
    **execution
        Where and how the job runs: ``store``, ``overwrite``, ``workers``, ``scheduler``, ``block_size`` and
        ``progress``, as in `stvol.fit`.

    Returns
    -------
    xarray.Dataset
        Value at risk and expected shortfall for each asset and the portfolio, each asset's contribution, the previous
        day's figures, the back-test and its ``verdict``. From prices, the ``holdings_`` variables give the risk as a
        percent change in value. Pass it to `stvol.summary` or `stvol.report`.

    Examples
    --------
    >>> import stvol
    >>> from arch.data import sp500
    >>> found = stvol.risk(sp500.load()["Adj Close"])
    >>> found.portfolio_value_at_risk.dims, found.origin.item()
    (('horizon', 'level'), '2018-12-31')
    """
    levels, horizon = check_levels(levels), check_count("horizon", horizon, 1, MAX_HORIZON)
    panel, notes, in_percent = _returns(returns)
    model = SERIES_MODEL if panel.single else PANEL_MODEL
    weights, amount = _weights(portfolio, panel, notes)
    attrs = {"model": model.to_json(), "data": fingerprint(panel.fingerprint(), weights), "seed": seed}
    attrs["settings"] = json.dumps({"horizon": horizon, "levels": levels, "window": min(len(panel.time), WINDOW)})
    with connected(Execution.of(execution)) as how:
        where: ExecutionOptions = {"scheduler": how.scheduler, "workers": how.workers, "progress": how.progress}
        measure = _Measure(model, weights, levels, seed, where, in_percent)
        found = measure.forecasts(_last(panel, WINDOW), sorted({1, horizon}), notes)
        tested, days = measure.backtest(panel, notes)
        coords = {"horizon": sorted({1, horizon}), "asset": panel.assets, "level": list(levels), "time": days}
        schema = ResultSchema("risk", attrs, coords, registry=VARIABLES)
        schema.remarks |= {"unit": "%" if in_percent else "", "amount": amount}
        schema.declare(VARIABLES)
        arrays = schema.shapes().blank({})
        facts = {"portfolio_weights": weights, "last_return": panel.values[-1], "status": "ok"}
        message = " ".join(dict.fromkeys(sentence for note in notes for sentence in sentences(note)))
        schema.shapes().put(arrays, found | tested | facts | {"message": message}, {})
        return run(Job(schema, Computed(arrays), reads=panel.source), how)


def _returns(given: ReturnsLike) -> tuple[Panel, list[str], bool]:
    """Return the latest days that are needed as returns, a note on any conversion, and whether they are in percent."""
    data = read_returns(given) if isinstance(given, str | os.PathLike) else given
    whole, notes = as_panel(data), []
    from_prices = isinstance(data, xr.DataArray) and data.encoding.get("unit") == PERCENT_LOG_RETURNS
    panel = replace(_last(whole, WINDOW + _TEST_DAYS + 1).loaded(), single=len(whole.assets) == 1, source=whole.source)
    if (prices := looks_like_prices(panel.values)).any():
        if not (panel.values[~np.isnan(panel.values)] > 0).all():
            raise StvolError(
                f"{panel.assets[prices.argmax()]} looks like prices, but the data are not all positive prices."
            )
        logs = 100 * np.log(pd.DataFrame(panel.values))
        panel = replace(panel, values=(logs - logs.ffill().shift()).to_numpy()[1:], time=panel.time[1:])
        notes.append("The data were taken for prices, and converted to 100 times their log changes.")
    traded = ~np.isnan(panel.values).all(axis=1)
    if traded.sum() < _FEWEST_DAYS:
        raise StvolError(
            f"There are {traded.sum():,} days of returns, and measuring risk takes at least {_FEWEST_DAYS}."
        )
    panel = replace(panel, values=panel.values[traded], time=panel.time[traded])
    if from_prices and data is given and not _sized_like_percent(panel.values):  # as after `returns /= 100`
        from_prices = False
        notes.append("These returns seem to have been rescaled, so their unit is unknown. If not, give the prices.")
    return _last(panel, WINDOW + _TEST_DAYS), notes, from_prices or bool(prices.any())


def _sized_like_percent(returns: np.ndarray) -> bool:
    return bool(_PERCENT_SIZES[0] < pd.DataFrame(returns).abs().mean().max() < _PERCENT_SIZES[1])


def _last(panel: Panel, days: int) -> Panel:
    return replace(panel, values=panel.values[-days:], time=panel.time[-days:])


def _weights(portfolio: Any, panel: Panel, notes: list[str]) -> tuple[np.ndarray, float]:
    """Return the weights, and the amount that the holdings were divided by."""
    held = Portfolios.of(PANEL_MODEL, panel.labels, "equal" if portfolio is None else portfolio)
    if held.weights is None or held.names is not None:
        raise StvolError("risk takes one portfolio; stvol.forecast takes several.")
    if (gross := np.abs(held.weights).sum()) > _MOST_LEVERAGE:
        notes.append(f"The holdings add up to {gross:,.6g}, and were divided by that. Returns are on that amount.")
        return held.weights[0] / gross, float(gross)
    return held.weights[0], 1.0


class _Measure:
    """Calls the verbs for the assets and for the portfolio. With one series, the portfolio is a multiple of it."""

    def __init__(
        self,
        model: Model,
        weights: np.ndarray,
        levels: tuple[float, ...],
        seed: int,
        where: ExecutionOptions,
        log_returns: bool,
    ) -> None:
        if len(weights) == 1 and weights[0] < 0:
            raise StvolError("For a short position, give at least two series, or the negative of the returns.")
        self._model, self._weights, self._levels, self._seed, self._where = model, weights, levels, seed, where
        self._method: MethodLike = "mcmc" if model is SERIES_MODEL else "ml"
        self._log_returns, self._simulations = log_returns, max(DEFAULT_SIMULATIONS, int(np.ceil(20 / min(levels))))

    def forecasts(self, panel: Panel, horizons: list[int], notes: list[str]) -> dict[str, Any]:
        today = fit(self._model, panel, method=self._method, seed=self._seed, errors="none", **self._where)
        if today["status"] == "failed":
            raise StvolError(f"No risk can be measured. {today['message'].item()}")
        shorter = replace(panel, values=panel.values[:-1], time=panel.time[:-1])
        yesterday = evaluate(self._model, shorter, today, **self._where)
        before = self._forecast(yesterday.assign(draws=today["draws"]) if "draws" in today else yesterday, [1], [])
        found = self._forecast(today, horizons, notes) | {"caution": today["caution"].item()}
        previous = ("value_at_risk", "portfolio_value_at_risk", "holdings_value_at_risk", "component_es")
        return found | {f"previous_{name}": before[name][0] for name in previous if name in before}

    def _forecast(self, fitted: xr.Dataset, horizons: list[int], notes: list[str]) -> dict[str, Any]:
        def ahead(portfolio: np.ndarray | None) -> xr.Dataset:
            options: Mapping[str, Any] = {"simulations": self._simulations, "seed": self._seed, **self._where}
            result = forecast(fitted, horizons[-1], self._levels, portfolio, **options).sel(horizon=horizons)
            notes.append(result["message"].item())
            return result if "asset" in result.dims else result.drop_vars("asset", errors="ignore").expand_dims("asset")

        each = ahead(None).transpose("horizon", "asset", "level", ...)
        found = {name: each[f"cumulative_{name}"].to_numpy() for name in _MEASURES}
        if len(self._weights) == 1:
            found |= {f"portfolio_{name}": self._weights[0] * values[:, 0] for name, values in found.items()}
            found["component_es"] = self._weights[0] * found["expected_shortfall"]
        else:
            whole = ahead(self._weights).transpose("horizon", "asset", "level", ...)
            found |= {f"portfolio_{name}": whole[f"cumulative_{name}"].to_numpy() for name in found}
            found["component_es"] = whole["cumulative_component_es"].to_numpy()
        if self._log_returns:
            for name, gap in zip(_MEASURES, self._revaluation_gaps(fitted, horizons), strict=True):
                found[f"holdings_{name}"] = found[f"portfolio_{name}"] + gap
        return found | {"volatility": np.sqrt(each["variance"].to_numpy()[0]), "origin": each["origin"].item()}

    def _revaluation_gaps(self, fitted: xr.Dataset, horizons: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """On the paths of the portfolio's forecast."""
        fits, _ = StoredFits.of(fitted)
        problem, theta, *_ = fits.predictive(fits.shared)
        paths = problem.simulate_joint_paths(theta, horizons[-1], self._simulations, stream(self._seed, 0))
        return revaluation_gaps(paths, self._simulations, self._weights, horizons, self._levels)

    def backtest(self, panel: Panel, notes: list[str]) -> tuple[dict[str, Any], pd.Index]:
        """Return the back-test's variables, and its days."""
        window = max(len(panel.time) - _TEST_DAYS, len(panel.time) * 2 // 3)
        if len(panel.time) - window < _FEWEST_DAYS:
            return {"verdict": "Untested: the data are too short for a back-test."}, panel.time[-1:]

        def test(portfolio: np.ndarray | None) -> xr.Dataset:
            arguments = self._model, panel, window, _REFIT_EVERY, self._levels, portfolio
            return backtest(*arguments, method=self._method, seed=self._seed, **self._where)

        each = test(None)
        whole, size = (each, self._weights[0]) if panel.single else (test(self._weights), 1.0)
        if whole["status"] == "failed":
            return {"verdict": f"Untested: {whole['message'].item()}"}, panel.time[-1:]
        notes += [f"Back-test: {text}" for result in (each, whole) if (text := result["message"].item())]
        found = {name: whole[name].to_numpy() for name in ("hits", "hit_rate", "uc_pvalue", "ind_pvalue")}
        found |= {f"backtest_{name}": size * whole[name].to_numpy() for name in ("returns", "value_at_risk")}
        found |= {f"asset_{name}": each[name].to_numpy() for name in ("hit_rate", "uc_pvalue")}
        return found | {"verdict": _verdict(whole.isel(level=0)) + _other_levels(whole)}, whole.indexes["time"]


def _verdict(test: xr.Dataset) -> str:
    level, hits, days = float(test["level"]), int(test["hits"]), int(test["nobs"])
    count = f"the one-day {100 * level:g}% VaR was exceeded on {hits} of the last {days:,} days, "
    count += f"against {level * days:.3g} expected"
    if test["uc_pvalue"] < _SIGNIFICANCE and hits > level * days:
        return f"Too low: {count}. Losses may well be larger than these figures."
    if test["uc_pvalue"] < _SIGNIFICANCE:
        return f"Cautious: {count}. These figures may overstate the risk."
    if test["ind_pvalue"] < _SIGNIFICANCE:
        return f"Slow to react: {count}, but on days in a row. Allow for more in a crisis."
    return f"Passed: {count}, which chance can explain."


def _other_levels(tests: xr.Dataset) -> str:
    """Name the further levels at which a test rejects."""
    others = (tests.isel(level=n) for n in range(1, tests.sizes["level"]))
    return "".join(
        f" The {100 * float(test['level']):g}% VaR fails its test, with a count of {int(test['hits'])} against "
        f"{float(test['level'] * test['nobs']):.3g} expected"
        + ("." if test["uc_pvalue"] < _SIGNIFICANCE else ", because its hits came on days in a row.")
        for test in others
        if test["uc_pvalue"] < _SIGNIFICANCE or test["ind_pvalue"] < _SIGNIFICANCE
    )
