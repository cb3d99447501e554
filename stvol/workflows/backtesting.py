"""The verb `backtest`, and the coverage tests for anyone's value at risk."""

import json
from dataclasses import asdict
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from stvol.analysis.coverage import coverage
from stvol.analysis.risk_measures import check_levels
from stvol.engine.cluster import connected
from stvol.engine.job import Execution, ExecutionOptions, Input, Job
from stvol.engine.run import run
from stvol.errors import StvolError, check_count, warn
from stvol.estimation.estimator import Estimator
from stvol.estimation.methods import MethodLike
from stvol.estimation.settings import Settings
from stvol.io.matching import following_rows, matched_series
from stvol.io.panel import Panel, as_panel
from stvol.io.schema import ResultSchema
from stvol.io.variables.backtest import COVERAGE, DAYS, POSTERIOR, VARIABLES, VERDICT, WINDOWS
from stvol.models.base import Model
from stvol.models.posterior_predictive import WINDOW_DRAWS
from stvol.workflows.adapters import adapter_for
from stvol.workflows.arguments import ExogLike, Levels, PortfolioLike, ReturnsLike, TableLike, WeightsLike
from stvol.workflows.fitting import returns_panel
from stvol.workflows.forecast_engine import DEFAULT_SIMULATIONS, MAX_SIMULATIONS, ForecastSpec
from stvol.workflows.portfolios import Portfolios
from stvol.workflows.request import check_model, fingerprint
from stvol.workflows.rolling import CHAIN, EstimateWindows, Windows
from stvol.workflows.rolling_forecasts import ScoreWindows
from stvol.workflows.simulation import design_fingerprint

_BLOCK_ASSETS = 16


def backtest(
    model: Model,
    returns: ReturnsLike,
    window: int = 1000,
    refit_every: int = 20,
    levels: Levels = (0.01, 0.05),
    portfolio: PortfolioLike | None = None,
    *,
    horizon: int = 1,
    expanding: bool = False,
    warm_start: bool = True,
    weights: WeightsLike | None = None,
    exog: ExogLike | None = None,
    method: MethodLike = "ml",
    starts: int | None = None,
    seed: int = 0,
    simulations: int = DEFAULT_SIMULATIONS,
    **execution: Unpack[ExecutionOptions],
) -> xr.Dataset:
    """Forecast each day from the days before it, and test the value at risk against the returns that followed.

    Parameters
    ----------
    model : Model
        The model, such as ``stvol.MSGARCH()``.
    returns : DataArray, pandas object, array or path
        Returns with time on the first axis, or a file for `stvol.read_returns`. NaN marks a day without a return.
    window : int
        The number of days on which the model is estimated.
    refit_every : int
        The number of days between estimations. In between, the filter runs on at the last estimates.
    levels : float or sequence of float
        Lower-tail probabilities: 0.01 gives the 99% value at risk.
    portfolio : "equal", dict, sequence, table or path, optional
        Portfolio weights by asset name or in the order of the assets, a file of names and weights, or a dict of several
        portfolios.
    horizon : int
        The number of days whose summed return is forecast. Each result is dated by the last of them. The periods
        overlap, and the tests allow for that.
    expanding : bool
        Whether each window holds all the days so far.
    warm_start : bool
        Whether a refit starts from the previous estimates. Every twentieth uses the default starting values.
    weights : matrix, str, dict, callable or path, optional
        For a network model: a weight matrix, the name of a constructor in `stvol.weights` (or a dict of its ``kind``
        and options), a function of the returns, or a file.
    exog : DataFrame, DataArray, array or dict, optional
        Regressors, with a row for each day. The row of day t affects day t + 1 in a univariate model.
    method : {"ml", "map", "mcmc", "gmm", "two-step", "two-stage"} or dict
        The estimation method, or a dict of its ``name`` and options. Only "ml" applies to every family. "map" is
        the posterior mode, and takes ``priors``. "mcmc" samples the posterior, and takes ``priors``, ``chains``,
        ``draws``, ``warmup`` and ``retries``.
    starts : int, optional
        The number of starting values. The default grows with the number of regimes and parameters.
    seed : int
        The seed of every random draw. The result does not depend on how the work is divided.
    simulations : int
        The number of simulated paths, where a quantity has no closed form.
    **execution
        Where and how the job runs: ``store``, ``overwrite``, ``workers``, ``scheduler``, ``block_size`` and
        ``progress``, as in `stvol.fit`.

    Returns
    -------
    xarray.Dataset
        Each day's forecast and losses, each window's estimates, and the coverage tests.

    Examples
    --------
    >>> import stvol
    >>> model = stvol.MSGARCH(regimes=1, mean="zero")
    >>> returns = stvol.simulate(model, {"omega": 0.05, "alpha": 0.1, "beta": 0.85}, length=700).returns
    >>> dict(stvol.backtest(model, returns, window=500, refit_every=100).value_at_risk.sizes)
    {'time': 200, 'level': 2}
    """
    model, panel, levels = check_model(model), returns_panel(returns), check_levels(levels)
    length, step = check_count("window", window, 2), check_count("refit_every", refit_every, 1)
    exog = following_rows(exog, panel)
    horizon = check_count("horizon", horizon, 1, 1000)
    combined = portfolio is not None and not adapter_for(model).joint
    estimator = Estimator(Settings(starts, seed, "none", method), wants_paths=False)
    estimator.method.check(model)
    model = estimator.method.fitted_model(model)
    windows = Windows(model, panel.time, panel.assets, length, step, bool(expanding), weights, exog, horizon, combined)
    portfolios = Portfolios.of(model, panel.labels, portfolio)
    forecast_spec = ForecastSpec(
        portfolios, horizon, levels, check_count("simulations", simulations, 100, MAX_SIMULATIONS), seed
    )
    if horizon > 1 or not adapter_for(model).has_predictive:
        forecast_spec.check_size()
    with connected(Execution.of(execution)) as how:
        panel = panel.loaded() if portfolios.joint else panel
        schema = _schema(panel, windows, estimator, forecast_spec, bool(warm_start))
        source, many = Input(panel.values, ("time", "asset")), "asset" in schema.variables["window_status"]
        splits = [{"asset": how.block_length(len(panel.assets), _BLOCK_ASSETS)}] if many else []

        posterior = [name for name in POSTERIOR if name in schema.variables]
        estimated, scored = [*posterior, *WINDOWS], ["params", "window_degenerate", *posterior]

        def scoring(estimates: xr.Dataset) -> Job:
            names = [*DAYS, *VERDICT]
            found = [Input(estimates[x].data, schema.variables[x]) for x in scored]
            work = ScoreWindows(windows, forecast_spec, schema.coords["time"], schema.shapes(names))
            return Job(schema, work, [] if combined else splits, [source, *found], fills=names)

        work = EstimateWindows(windows, estimator, bool(warm_start), schema.shapes(estimated))
        stages: dict[str, Any] = {"fills": estimated, "mark": "window_status", "then": scoring}
        return run(Job(schema, work, [*splits, {"window": CHAIN}], [source], reads=panel.source, **stages), how)


def _schema(
    panel: Panel, windows: Windows, estimator: Estimator, forecast_spec: ForecastSpec, warm_start: bool
) -> ResultSchema:
    model, portfolios = windows.model, forecast_spec.portfolios
    first = panel if adapter_for(model).joint else Panel(panel.values[:, :1], panel.time, panel.assets[:1], single=True)
    sample, dates = adapter_for(model).sample(model, first, windows.weights, windows.exog)
    dates = dates if adapter_for(model).joint or panel.single else panel.time
    if not windows.count(len(dates)):
        raise StvolError(f"A window of {windows.length:,} days leaves none of the {len(dates):,} to forecast.")
    regressors = None if windows.exog is None else as_panel(windows.exog, "regressors").fingerprint()
    data = fingerprint(panel.fingerprint(), design_fingerprint(sample.data_spec), regressors, portfolios.weights)
    settings: dict[str, Any] = {"window": windows.length, "refit_every": windows.step, "expanding": windows.expanding}
    settings |= {"warm_start": warm_start, "levels": forecast_spec.levels, "simulations": forecast_spec.simulations}
    settings |= {name: value for name, value in asdict(estimator.settings).items() if name in ("starts", "method")}
    settings |= {"horizon": windows.horizon} if windows.horizon > 1 else {}
    attrs = {"model": model.to_json(), "data": data, "seed": forecast_spec.seed, "settings": json.dumps(settings)}
    coords = {"time": dates[windows.length + windows.horizon - 1 :], "level": list(forecast_spec.levels)}
    coords["window"] = pd.RangeIndex(windows.count(len(dates)))
    coords["param"] = pd.Index(model.table(sample.data_spec).names, dtype=object)
    coords |= {} if panel.single else {"asset": panel.assets}
    estimator.check(model, sample.data_spec)
    estimated = list(WINDOWS)
    if "draw" in (own := estimator.method.coords):
        coords["draw"] = pd.RangeIndex(min(WINDOW_DRAWS, len(own["chain"]) * len(own["draw"])))
        estimated += list(POSTERIOR)
    schema = ResultSchema("backtest", attrs, coords, registry=VARIABLES, remarks=panel.naming)
    portfolios.declare(
        schema, [*estimated, *DAYS, *VERDICT], (["asset"] if not portfolios.joint and not panel.single else [])
    )
    if windows.common_days:
        schema.declare(estimated, per=["asset"])
    return schema


def coverage_tests(
    returns: TableLike, value_at_risk: TableLike, level: float, pit: TableLike | None = None
) -> xr.Dataset:
    """Test any value-at-risk series: Kupiec's, Christoffersen's and the dynamic quantile test, and the Basel zone.

    Parameters
    ----------
    returns : DataArray, pandas object or array
        The realised returns of one series or a panel.
    value_at_risk : DataArray, pandas object, array or float
        The forecasts, as returns, so that losses are negative. Dated series are matched by date.
    level : float
        The tail probability of the value at risk.
    pit : DataArray, pandas object or array, optional
        The predictive distribution function at each return. It adds Du and Escanciano's test of expected shortfall.

    Returns
    -------
    xarray.Dataset
        The hits, and each test's statistic and p-value.

    Examples
    --------
    >>> returns = np.where(np.arange(752) % 25 == 24, -3.0, 0.0)
    >>> tests = coverage_tests(returns, np.full(752, -2.0), level=0.05)
    >>> tests.hits.item(), round(tests.uc_stat.item(), 4)
    (30.0, 1.7322)
    """
    if len(levels := check_levels(level)) > 1:
        raise StvolError("coverage_tests takes one level, that of the value at risk given.")
    panel = as_panel(returns).loaded()
    risk = matched_series(panel, value_at_risk, "values at risk")
    pits = None if pit is None else matched_series(panel, pit, "PIT values")
    scored = ~np.isnan(panel.values + risk)
    if not scored.any():
        raise StvolError("No day has both a return and a value at risk.")
    if infinite := int(np.isinf(risk[scored]).sum()):
        warn(f"The value at risk is infinite on {infinite:,} days, which count as they stand.")
    if (risk[scored] > 0).all() and (panel.values[scored] < 0).any():
        raise StvolError("Every value at risk is positive. Here it is a return, not a loss: pass its negative.")
    schema = ResultSchema(
        "coverage", {"level": levels[0]}, {} if panel.single else {"asset": panel.assets}, registry=VARIABLES
    )
    names = [name for name in COVERAGE if pit is not None or not name.startswith("es_")]
    schema.declare(names, per=(["asset"] if not panel.single else []), without=["position", "level"])
    shapes = schema.shapes()
    arrays = shapes.blank({})
    for n, series in enumerate(panel.values.T):
        tests = coverage(series, risk[:, n], levels[0], None if pits is None else pits[:, n])
        shapes.put(arrays, tests | {"nobs": scored[:, n].sum()}, {"asset": n})
    return schema.dataset(arrays)
