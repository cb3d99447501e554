"""The verb `diagnose`."""

import json
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from stvol.analysis import dependence
from stvol.analysis.diagnostics import MEASURES, RESIDUAL_TESTS, SERIES_TESTS, describe, objection
from stvol.engine import slabs
from stvol.engine.cluster import connected
from stvol.engine.job import Execution, ExecutionOptions, Input, Job
from stvol.engine.run import run
from stvol.errors import check_count
from stvol.estimation.estimator import failure
from stvol.io.layout import Arrays, Layout, Region, Shapes
from stvol.io.panel import Panel, as_panel
from stvol.io.variables.diagnostics import JOINT, SERIES, VARIABLES
from stvol.io.weights import as_weights
from stvol.models.base import Unfit
from stvol.workflows.fitting import returns_panel
from stvol.workflows.residuals import DEFAULT_LAGS, JOINT_TESTS, Residuals, shock_lags
from stvol.workflows.stored_fits import StoredFits, check_fit, fit_fingerprint, source_of

_BLOCK_SERIES = 16


def diagnose(data: Any, lags: int = DEFAULT_LAGS, **execution: Unpack[ExecutionOptions]) -> xr.Dataset:
    """Describe and test returns, or a fit's standardised residuals: `statistic` and `pvalue` over `test`.

    A fit adds Li-Mak and PIT tests, a basket a portmanteau test, and a network Moran's I.

    >>> import stvol
    >>> model = stvol.MSGARCH(regimes=1, mean="zero")
    >>> returns = stvol.simulate(model, {"omega": 0.05, "alpha": 0.1, "beta": 0.85}, length=2000).returns
    >>> [stvol.diagnose(x).pvalue.sel(test="arch_lm").item() < 0.001 for x in (returns, stvol.fit(model, returns))]
    [True, False]
    """
    lags = check_count("lags", lags, 1, 1000)
    with connected(Execution.of(execution)) as how:
        if not isinstance(data, xr.Dataset) or data.attrs.get("kind") in (None, "returns", "simulation"):
            panel = returns_panel(data)
            return run(
                _columns(panel, _layout({"data": panel.fingerprint()}, lags, SERIES_TESTS), lags, None, how), how
            )
        model = check_fit(data, "diagnose")
        attrs = {"model": model.to_json(), "data": fit_fingerprint(data)}
        layout = _layout(attrs, lags, (*SERIES_TESTS, *RESIDUAL_TESTS), JOINT_TESTS[model.layout])
        if model.layout != "network":
            return run(_fits(data, layout, lags, how), how)
        daily = slabs.reduce_days(data["log_resid"].transpose("time", "asset").data, _Moran(as_weights(data)), how)
        for name, value in zip(JOINT, dependence.moran(daily), strict=True):
            layout.constants[name] = ("joint_test",), np.array([value])
        return run(_columns(as_panel(data["std_resid"]), layout, lags, shock_lags(model), how), how)


def _layout(attrs: dict[str, Any], lags: int, tests: tuple[str, ...], joint: tuple[str, ...] = ()) -> Layout:
    labels = {"measure": MEASURES, "test": tests, "joint_test": joint}
    coords = {dim: pd.Index(names, dtype=object) for dim, names in labels.items() if names}
    return Layout("diagnostics", attrs | {"settings": json.dumps({"lags": lags})}, coords, registry=VARIABLES)


def _columns(panel: Panel, layout: Layout, lags: int, fitted_lags: int | None, how: Execution) -> Job:
    layout.coords |= {} if panel.single else {"asset": panel.assets}
    layout.declare(SERIES, without=["asset"] * panel.single)
    splits = [{"asset": how.block_length(len(panel.assets), _BLOCK_SERIES)}] * (not panel.single)
    work = _TestColumns(_Tests(tuple(layout.coords["test"]), (), lags, layout.shapes()), fitted_lags)
    return Job(layout, work, splits, [Input(panel.values, ("time", "asset"))], reads=panel.source)


def _fits(fit: xr.Dataset, layout: Layout, lags: int, how: Execution) -> Job:
    fits, inputs = StoredFits.of(fit, ["std_resid"])
    per, joint = [fits.unit] if fits.unit else [], tuple(layout.coords.get("joint_test", ()))
    layout.coords |= {dim: fit.get_index(dim) for dim in map(str, fit["returns"].dims) if dim != "time"}
    layout.declare([*SERIES, *(JOINT if joint else ())], per=per, without=["asset"] * ("asset" not in layout.coords))
    work = _TestFits(_Tests(tuple(layout.coords["test"]), joint, lags, layout.shapes()), fits)
    return Job(layout, work, fits.splits(fit, how, _BLOCK_SERIES), inputs, reads=source_of(fit))


@dataclass(frozen=True)
class _Moran:
    weights: Any

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return dependence.daily_moran(values, self.weights)


@dataclass(frozen=True)
class _Tests:
    names: tuple[str, ...]
    joint: tuple[str, ...]
    lags: int
    shapes: Shapes

    def put(self, arrays: Arrays, residuals: Residuals, where: dict[str, int]) -> None:
        for asset, column in enumerate(residuals.values.T):
            series, found = column[~np.isnan(column)], residuals.tests(asset, self.names, self.lags)
            record = failure(objection(series, self.lags))
            if found:
                statistic, pvalue = np.array([found.get(name, (np.nan, np.nan)) for name in self.names]).T
                record = {"descriptive": describe(series), "statistic": statistic, "pvalue": pvalue, "status": "ok"}
            self.shapes.put(arrays, record, {"asset": asset} | where)
        if found := residuals.joint_tests(self.joint, self.lags):
            self.shapes.put(arrays, dict(zip(JOINT, np.array(list(found.values())).T, strict=True)), where)


@dataclass(frozen=True)
class _TestColumns:
    tests: _Tests
    shock_lags: int | None

    def __call__(self, region: Region, values: np.ndarray) -> Arrays:
        arrays = self.tests.shapes.blank(region)
        self.tests.put(arrays, Residuals(values, self.shock_lags), {})
        return arrays


@dataclass(frozen=True)
class _TestFits:
    tests: _Tests
    fits: StoredFits

    def __call__(self, region: Region, *parts: np.ndarray) -> Arrays:
        arrays = self.tests.shapes.blank(region)
        for where, fit in self.fits.each(parts):
            try:
                self.tests.put(arrays, Residuals.stored(self.fits, fit), where)
            except Unfit as cause:
                self.tests.shapes.put(arrays, failure(str(cause)), where)
        return arrays
