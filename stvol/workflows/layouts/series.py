"""Each asset on its own calendar, in blocks of assets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stvol.core.parameters import ParameterTable
from stvol.engine.job import Input, Job
from stvol.engine.run import run
from stvol.errors import StvolError, listing
from stvol.estimation.estimator import Estimator, failure
from stvol.io.layout import Arrays, Region, Shapes
from stvol.io.panel import Panel
from stvol.models.base import Design, Model, Sample
from stvol.workflows.request import Request, fingerprint, named_params, solve

_BLOCK_CELLS = 200_000  # days times assets; about 25 MB of results with two regimes


def fit(request: Request) -> xr.Dataset:
    request.refuse("weights", "exog", "baskets")
    model, panel, design = request.model, request.panel, Design()
    inputs = [Input(panel.values, ("time", "asset"))]
    data = panel.fingerprint()
    if request.params is not None:
        inputs.append(Input(asset_params(model.table(design), request.params, panel.assets), ("asset", "param")))
        data = fingerprint(data, inputs[1].values)
    coords = {"time": panel.time, "asset": panel.assets}
    layout = request.layout(design, coords, data, **per_asset(panel))
    splits = asset_splits(request.execution, panel)
    work = _FitAssets(model, request.estimator, layout.shapes())
    return run(Job(layout, work, splits, inputs, reads=panel.source), request.execution)


def design(model: Model, assets: Sequence[str] | None, weights: Any) -> Design:
    if weights is not None:
        raise StvolError(f"{type(model).__name__} takes no weights.")
    return Design()


def sample(model: Model, panel: Panel, weights: Any, exog: Any) -> tuple[Sample, pd.Index]:
    returns = np.asarray(panel.values[:, 0])
    traded = ~np.isnan(returns)
    return Sample(returns[traded], design(model, None, weights)), panel.time[traded]


def restore(result: xr.Dataset) -> tuple[Sample, pd.Index]:
    returns = result["returns"].to_numpy()
    traded = ~np.isnan(returns)
    return Sample(returns[traded]), result.indexes["time"][traded]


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
                record = solve(self.estimator, self.model, Sample(series[traded]), theta)
            self.shapes.put(arrays, record | {"returns": series[traded]}, {"asset": n, "time": traded})
        return arrays
