"""The verb `diagnose`."""

import json
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from stvol.analysis import dependence
from stvol.analysis.bds import MOST_DIMENSIONS, bds
from stvol.analysis.diagnostics import MEASURES, RESIDUAL_TESTS, SERIES_TESTS, describe, unsupported_reason
from stvol.core.records import failure
from stvol.engine import slabs
from stvol.engine.cluster import connected
from stvol.engine.job import Execution, ExecutionOptions, Input, Job
from stvol.engine.run import run
from stvol.errors import check_count
from stvol.io.panel import Panel, as_panel
from stvol.io.schema import Arrays, Region, ResultSchema, Shapes
from stvol.io.variables.diagnostics import JOINT, SERIES, VARIABLES
from stvol.io.weights import as_weights
from stvol.models.base import EstimationError
from stvol.workflows.adapters import adapter_for
from stvol.workflows.arguments import ReturnsLike
from stvol.workflows.fitting import returns_panel
from stvol.workflows.request import naming_of
from stvol.workflows.residuals import DEFAULT_LAGS, Residuals, shock_lags
from stvol.workflows.stored_fits import StoredFits, check_fit, check_not_overwritten, fit_fingerprint, source_of

_BLOCK_SERIES = 16


def diagnose(data: ReturnsLike, lags: int = DEFAULT_LAGS, **execution: Unpack[ExecutionOptions]) -> xr.Dataset:
    """Describe and test returns, or the standardised residuals of a fit.

    A fit adds Li-Mak and PIT tests, a multivariate fit a portmanteau test, and a spatial fit Moran's I.

    Parameters
    ----------
    data : Dataset, DataArray or pandas object
        A fit, whose standardised residuals are used, or returns.
    lags : int
        The number of lags in the tests for autocorrelation and ARCH effects.
    **execution
        Where and how the job runs: ``store``, ``overwrite``, ``workers``, ``scheduler``, ``block_size`` and
        ``progress``, as in `stvol.fit`.

    Returns
    -------
    xarray.Dataset
        Descriptive statistics, and ``statistic`` and ``pvalue`` over ``test``. The BDS test at each embedding
        ``dimension`` from 2 to 10 is in ``bds_stat`` and ``bds_pvalue``.

    Examples
    --------
    >>> import stvol
    >>> model = stvol.MSGARCH(regimes=1, mean="zero")
    >>> returns = stvol.simulate(model, {"omega": 0.05, "alpha": 0.1, "beta": 0.85}, length=2000).returns
    >>> [stvol.diagnose(x).pvalue.sel(test="arch_lm").item() < 0.001 for x in (returns, stvol.fit(model, returns))]
    [True, False]
    """
    lags = check_count("lags", lags, 1, 1000)
    with connected(Execution.of(execution)) as how:
        check_not_overwritten(how, data)
        if not isinstance(data, xr.Dataset) or data.attrs.get("kind") in (None, "returns", "simulation"):
            panel = returns_panel(data)
            schema = _schema({"data": panel.fingerprint()}, lags, SERIES_TESTS)
            schema.remarks |= panel.naming
            return run(_columns(panel, schema, lags, None, how), how)
        model = check_fit(data, "diagnose")
        adapter = adapter_for(model)
        attrs = {"model": model.to_json(), "data": fit_fingerprint(data)}
        schema = _schema(attrs, lags, (*SERIES_TESTS, *RESIDUAL_TESTS), adapter.joint_tests)
        schema.remarks |= naming_of(data)
        if adapter.network_residual is None:
            return run(_fits(data, schema, lags, how), how)
        daily = slabs.reduce_days(
            data[adapter.network_residual].transpose("time", "asset").data, _Moran(as_weights(data)), how
        )
        for name, value in zip(JOINT, dependence.moran(daily), strict=True):
            schema.constants[name] = ("joint_test",), np.array([value])
        return run(_columns(as_panel(data["std_resid"]), schema, lags, shock_lags(model), how), how)


def _schema(attrs: dict[str, Any], lags: int, tests: tuple[str, ...], joint: tuple[str, ...] = ()) -> ResultSchema:
    labels = {"measure": MEASURES, "test": tests, "joint_test": joint}
    coords = {dim: pd.Index(names, dtype=object) for dim, names in labels.items() if names}
    coords["dimension"] = pd.RangeIndex(2, MOST_DIMENSIONS + 1)
    return ResultSchema("diagnostics", attrs | {"settings": json.dumps({"lags": lags})}, coords, registry=VARIABLES)


def _columns(panel: Panel, schema: ResultSchema, lags: int, fitted_lags: int | None, how: Execution) -> Job:
    schema.coords |= {} if panel.single else {"asset": panel.assets}
    schema.declare(SERIES, without=(["asset"] if panel.single else []))
    splits = [{"asset": how.block_length(len(panel.assets), _BLOCK_SERIES)}] if not panel.single else []
    work = _TestColumns(_Tests(tuple(schema.coords["test"]), (), lags, schema.shapes()), fitted_lags)
    return Job(schema, work, splits, [Input(panel.values, ("time", "asset"))], reads=panel.source)


def _fits(fit: xr.Dataset, schema: ResultSchema, lags: int, how: Execution) -> Job:
    fits, inputs = StoredFits.of(fit, ["std_resid"])
    per, joint = [fits.unit] if fits.unit else [], tuple(schema.coords.get("joint_test", ()))
    schema.coords |= {dim: fit.get_index(dim) for dim in map(str, fit["returns"].dims) if dim != "time"}
    schema.declare(
        [*SERIES, *(JOINT if joint else ())], per=per, without=(["asset"] if "asset" not in schema.coords else [])
    )
    work = _TestFits(_Tests(tuple(schema.coords["test"]), joint, lags, schema.shapes()), fits)
    return Job(schema, work, fits.splits(fit, how, _BLOCK_SERIES), inputs, reads=source_of(fit))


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
            record: dict[str, Any] = dict(failure(unsupported_reason(series, self.lags)))
            if found:
                statistic, pvalue = np.array([found.get(name, (np.nan, np.nan)) for name in self.names]).T
                record = {"descriptive": describe(series), "statistic": statistic, "pvalue": pvalue, "status": "ok"}
                record |= dict(zip(("bds_stat", "bds_pvalue"), bds(series), strict=True))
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
            except EstimationError as cause:
                self.tests.shapes.put(arrays, failure(str(cause)), where)
        return arrays
