"""The verb `backtest`, and the coverage tests for anyone's value at risk."""

import json
from dataclasses import asdict
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from stvol.analysis.coverage import coverage
from stvol.analysis.tails import check_levels
from stvol.engine.cluster import connected
from stvol.engine.job import Execution, ExecutionOptions, Input, Job
from stvol.engine.run import run
from stvol.errors import StvolError, check_count
from stvol.estimation.estimator import Estimator
from stvol.estimation.settings import Settings
from stvol.io.layout import Layout
from stvol.io.panel import Panel, as_panel
from stvol.io.variables.backtest import COVERAGE, DAYS, VARIABLES, VERDICT, WINDOWS
from stvol.models.base import Model
from stvol.workflows.fitting import returns_panel
from stvol.workflows.layouts import arrangement
from stvol.workflows.outlook import DEFAULT_SIMULATIONS, MAX_SIMULATIONS, Outlook
from stvol.workflows.positions import Positions
from stvol.workflows.request import check_model, fingerprint
from stvol.workflows.simulation import design_fingerprint
from stvol.workflows.windows import CHAIN, EstimateWindows, ScoreWindows, Windows

_BLOCK_ASSETS = 16


def backtest(
    model: Model,
    returns: Any,
    window: int = 1000,
    refit_every: int = 20,
    levels: Any = (0.01, 0.05),
    portfolio: Any = None,
    *,
    expanding: bool = False,
    warm_start: bool = True,
    weights: Any = None,
    exog: Any = None,
    method: Any = "ml",
    starts: int | None = None,
    seed: int = 0,
    simulations: int = DEFAULT_SIMULATIONS,
    **execution: Unpack[ExecutionOptions],
) -> xr.Dataset:
    """Forecast each day from the days before it alone, and test the value at risk against what came.

    The model is estimated on the last `window` days (all so far if `expanding`) every `refit_every` days, and
    filters on in between. With `warm_start` a refit climbs from the last estimate; every 20th starts afresh.

    >>> import stvol
    >>> model = stvol.MSGARCH(regimes=1, mean="zero")
    >>> returns = stvol.simulate(model, {"omega": 0.05, "alpha": 0.1, "beta": 0.85}, length=700).returns
    >>> dict(stvol.backtest(model, returns, window=500, refit_every=100).value_at_risk.sizes)
    {'time': 200, 'level': 2}
    """
    model, panel, levels = check_model(model), returns_panel(returns), check_levels(levels)
    length, step = check_count("window", window, 2), check_count("refit_every", refit_every, 1)
    windows = Windows(model, panel.time, panel.assets, length, step, bool(expanding), weights, exog)
    estimator = Estimator(Settings(starts, seed, "none", method))
    model.check_method(estimator.method)
    positions = Positions.of(model, panel.labels, portfolio)
    outlook = Outlook(positions, 1, levels, check_count("simulations", simulations, 100, MAX_SIMULATIONS), seed)
    if model.layout == "network":
        outlook.check_size()
    with connected(Execution.of(execution)) as how:
        panel = panel.loaded() if positions.joint else panel
        layout = _layout(panel, windows, estimator, outlook, bool(warm_start))
        source, many = Input(panel.values, ("time", "asset")), "asset" in layout.variables["status"]
        splits = [{"asset": how.block_length(len(panel.assets), _BLOCK_ASSETS)}] * many

        def scoring(estimates: xr.Dataset) -> Job:
            names, params = [*DAYS, *VERDICT], Input(estimates["params"].data, layout.variables["params"])
            work = ScoreWindows(windows, outlook, layout.coords["time"], layout.shapes(names))
            return Job(layout, work, splits, [source, params], fills=names)

        work = EstimateWindows(windows, estimator, bool(warm_start), layout.shapes(WINDOWS))
        stages: dict[str, Any] = {"fills": list(WINDOWS), "mark": "window_status", "then": scoring}
        return run(Job(layout, work, [*splits, {"window": CHAIN}], [source], reads=panel.source, **stages), how)


def _layout(panel: Panel, windows: Windows, estimator: Estimator, outlook: Outlook, warm_start: bool) -> Layout:
    model, positions = windows.model, outlook.positions
    first = panel if positions.joint else Panel(panel.values[:, :1], panel.time, panel.assets[:1], single=True)
    sample, dates = arrangement(model).sample(model, first, windows.weights, windows.exog)
    dates = dates if positions.joint or panel.single else panel.time
    if len(dates) <= windows.length:
        raise StvolError(f"A window of {windows.length:,} days leaves none of the {len(dates):,} to forecast.")
    regressors = None if windows.exog is None else as_panel(windows.exog, "regressors").fingerprint()
    data = fingerprint(panel.fingerprint(), design_fingerprint(sample.design), regressors, positions.weights)
    settings: dict[str, Any] = {"window": windows.length, "refit_every": windows.step, "expanding": windows.expanding}
    settings |= {"warm_start": warm_start, "levels": outlook.levels, "simulations": outlook.simulations}
    settings |= {name: value for name, value in asdict(estimator.settings).items() if name in ("starts", "method")}
    attrs = {"model": model.to_json(), "data": data, "seed": outlook.seed, "settings": json.dumps(settings)}
    coords = {"time": dates[windows.length :], "level": list(outlook.levels)}
    coords["window"] = pd.RangeIndex(windows.count(len(dates)))
    coords["param"] = pd.Index(model.table(sample.design).names, dtype=object)
    coords |= {} if panel.single else {"asset": panel.assets}
    layout = Layout("backtest", attrs, coords, registry=VARIABLES)
    positions.declare(layout, [*WINDOWS, *DAYS, *VERDICT], ["asset"] * (not positions.joint and not panel.single))
    return layout


def coverage_tests(returns: Any, value_at_risk: Any, level: float, pit: Any = None) -> xr.Dataset:
    """Kupiec's, Christoffersen's and the dynamic quantile test, and the Basel zone, for anyone's value at risk.

    Both are one series, or panels of the same assets; dated ones are matched by date. The value at risk is a
    return, so negative. `pit`, the predictive distribution function at each return, adds the shortfall test.

    >>> returns = np.where(np.arange(752) % 25 == 24, -3.0, 0.0)
    >>> tests = coverage_tests(returns, np.full(752, -2.0), level=0.05)
    >>> tests.hits.item(), round(tests.uc_stat.item(), 4)
    (30.0, 1.7322)
    """
    if len(levels := check_levels(level)) > 1:
        raise StvolError("coverage_tests takes one level, that of the value at risk given.")
    panel = as_panel(returns).loaded()
    risk = _matched(panel, value_at_risk, "values at risk")
    pits = None if pit is None else _matched(panel, pit, "PIT values")
    scored = ~np.isnan(panel.values + risk)
    if not scored.any():
        raise StvolError("No day has both a return and a value at risk.")
    if (risk[scored] > 0).all() and (panel.values[scored] < 0).any():
        raise StvolError("Every value at risk is positive. Here it is a return, not a loss: pass its negative.")
    layout = Layout(
        "coverage", {"level": levels[0]}, {} if panel.single else {"asset": panel.assets}, registry=VARIABLES
    )
    names = [name for name in COVERAGE if pit is not None or not name.startswith("es_")]
    layout.declare(names, per=["asset"] * (not panel.single), without=["position", "level"])
    shapes = layout.shapes()
    arrays = shapes.blank({})
    for n, series in enumerate(panel.values.T):
        tests = coverage(series, risk[:, n], levels[0], None if pits is None else pits[:, n])
        shapes.put(arrays, tests | {"nobs": scored[:, n].sum()}, {"asset": n})
    return layout.dataset(arrays)


def _matched(panel: Panel, data: Any, what: str) -> np.ndarray:
    other = as_panel(np.full(panel.values.shape, data) if np.isscalar(data) else data, what).loaded()
    frame, labelled = (
        pd.DataFrame(other.values, other.time, other.assets),
        isinstance(data, pd.DataFrame | xr.DataArray),
    )
    unlabelled = pd.RangeIndex(len(panel.time)).equals(panel.time) or pd.RangeIndex(len(frame)).equals(other.time)
    if not unlabelled or (isinstance(data, xr.DataArray) and "time" in data.indexes and len(frame) < len(panel.time)):
        frame = frame.reindex(index=panel.time)
    if labelled and not other.single and set(other.assets) == set(panel.assets):
        frame = frame[panel.assets]
    elif labelled and len(panel.assets) > 1 and not isinstance(panel.assets, pd.RangeIndex):
        raise StvolError(f"The {what} are of other assets than the returns.")
    if frame.shape != panel.values.shape:
        raise StvolError(f"The {what} have shape {frame.shape}, and the returns {panel.values.shape}.")
    return frame.to_numpy()
