"""Each asset on its own calendar, in blocks of assets."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stvol.core.parameters import ParameterTable
from stvol.engine.job import Input, Job
from stvol.engine.run import run
from stvol.errors import StvolError, StvolWarning, listing
from stvol.estimation.estimator import Estimator, failure
from stvol.estimation.gmm import CAUTION
from stvol.io.exog import align_exog
from stvol.io.layout import Arrays, Region, Shapes
from stvol.io.panel import Panel
from stvol.models.base import Design, Model, Sample
from stvol.models.univariate.model import MSGARCH
from stvol.workflows.request import Request, fingerprint, named_params, solve

_BLOCK_CELLS = 200_000  # days times assets; about 25 MB of results with two regimes


def fit(request: Request) -> xr.Dataset:
    request.refuse("weights", "baskets")
    model, panel = request.model, request.panel
    design, exog = _regressors(model, request.exog, panel)
    inputs = [Input(panel.values, ("time", "asset"))]
    data = panel.fingerprint()
    if request.params is not None:
        inputs.append(Input(asset_params(model.table(design), request.params, panel.assets), ("asset", "param")))
        data = fingerprint(data, inputs[1].values)
    coords = {"time": panel.time, "asset": panel.assets}
    layout = request.layout(design, coords, data, **per_asset(panel))
    if exog is not None:
        layout.attrs["exog"] = fingerprint(exog, *design.regressors)
        if request.paths:
            layout.coords["regressor"] = pd.Index(design.regressors, dtype=object)
            layout.constants["exog"] = ("time", "regressor"), exog
    splits = asset_splits(request.execution, panel)
    work = _FitAssets(model, request.estimator, design, exog, layout.shapes())
    result = run(Job(layout, work, splits, inputs, reads=panel.source), request.execution)
    if request.estimator.method == "gmm" and request.params is None:
        _pass_on_cautions(result)
    return result


def design(model: Model, assets: Sequence[str] | None, weights: Any) -> Design:
    if weights is not None:
        raise StvolError(f"{type(model).__name__} takes no weights.")
    return Design()


def simulation_design(model: Model, exog: Any, length: int) -> Design:
    found, values = _regressors(model, exog, Panel(np.zeros((length, 1)), pd.RangeIndex(length), pd.RangeIndex(1)))
    return replace(found, exog=values)


def sample(model: Model, panel: Panel, weights: Any, exog: Any) -> tuple[Sample, pd.Index]:
    design(model, None, weights)
    panel = replace(panel, values=np.asarray(panel.values[:, :1]))
    return _traded(panel.values[:, 0], *_regressors(model, exog, panel), panel.time)


def restore(result: xr.Dataset) -> tuple[Sample, pd.Index]:
    found = Design(regressors=tuple(map(str, result.indexes.get("regressor", ()))))
    exog = result["exog"].transpose("time", "regressor").to_numpy() if found.regressors else None
    return _traded(result["returns"].to_numpy(), found, exog, result.indexes["time"])


def _traded(returns: np.ndarray, found: Design, exog: np.ndarray | None, time: pd.Index) -> tuple[Sample, pd.Index]:
    traded = ~np.isnan(returns)
    return Sample(returns[traded], found, None if exog is None else exog[traded]), time[traded]


def _regressors(model: Model, exog: Any, panel: Panel) -> tuple[Design, np.ndarray | None]:
    """On the panel's days. A lazy panel is not read for this, so a gap fails only the series that trade in it."""
    assert isinstance(model, MSGARCH)
    unread = panel.lazy or exog is None
    needed = np.zeros(len(panel.time), dtype=bool) if unread else ~np.isnan(panel.values).all(axis=1)
    names, values = align_exog(exog, panel.time, needed)
    model.check_regressors(names)
    if values is not None:
        model.spec.select(names, values[np.isfinite(values).all(axis=1)])
    return Design(regressors=names), values


def _pass_on_cautions(result: xr.Dataset) -> None:
    messages = (str(text).partition(" No standard error")[0] for text in result["message"].values.ravel())
    cautioned = [text[text.index(CAUTION) :] for text in messages if CAUTION in text]
    if cautioned:
        count = f"For {len(cautioned):,} series; the first: " * (result["message"].size > 1)
        warnings.warn(count + cautioned[0], StvolWarning, stacklevel=5)


def per_asset(panel: Panel) -> dict[str, list[str]]:
    """Where the asset dimension goes in a result; see `Layout.declare`."""
    return {"without": ["asset"]} if panel.single else {"per": ["asset"]}


def asset_splits(execution: Any, panel: Panel) -> list[dict[str, int]]:
    days, assets = panel.values.shape
    return [] if panel.single else [{"asset": execution.block_length(assets, _BLOCK_CELLS // max(days, 500))}]


def asset_params(table: ParameterTable, params: Any, assets: pd.Index) -> np.ndarray:
    """(asset, parameter), from one set for all or from a panel's fit, matched by label. NaN where that failed."""
    given = params["params"] if isinstance(params, xr.Dataset) and "params" in params else params
    if not (isinstance(given, xr.DataArray) and "asset" in given.dims and given.sizes["asset"] > 1):
        return np.tile(table.vector(named_params(params)), (len(assets), 1))
    frame = given.transpose("asset", "param").to_pandas()
    if len(absent := assets.difference(frame.index)):
        raise StvolError(f"The fit given as params has no {listing(absent)}.")
    rows = [dict(zip(frame.columns, row, strict=True)) for row in frame.loc[assets].to_numpy()]
    blank = np.full(table.size, np.nan)
    return np.array([blank if np.isnan(list(row.values())).all() else table.vector(row) for row in rows])


@dataclass(frozen=True)
class _FitAssets:
    model: Model
    estimator: Estimator
    design: Design
    exog: np.ndarray | None
    shapes: Shapes

    def __call__(self, region: Region, returns: np.ndarray, params: np.ndarray | None = None) -> Arrays:
        arrays = self.shapes.blank(region)
        for n, series in enumerate(np.ascontiguousarray(returns.T)):
            missing = np.isnan(series)
            traded = np.flatnonzero(~missing) if missing.any() else slice(None)
            theta = None if params is None else params[n]
            if theta is not None and np.isnan(theta).any():
                record = failure("The fit given as params has no estimates for this series.")
            else:
                own = Sample(series[traded], self.design, None if self.exog is None else self.exog[traded])
                record = solve(self.estimator, self.model, own, theta)
            self.shapes.put(arrays, record | {"returns": series[traded]}, {"asset": n, "time": traded})
        return arrays
