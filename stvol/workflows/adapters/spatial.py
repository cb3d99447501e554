"""All assets as one sample, tied by weights, on the calendar that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stvol.engine import slabs
from stvol.engine.job import Input, Job
from stvol.engine.run import run
from stvol.errors import StvolError
from stvol.estimation.estimator import Estimator
from stvol.io.exog import align_exog
from stvol.io.panel import Panel
from stvol.io.schema import Arrays, Region, ResultSchema, Shapes
from stvol.io.weights import aligned, as_weights
from stvol.models.base import DataSpec, Model, Sample
from stvol.models.spatial import MSSpatialARCH
from stvol.workflows.adapters import spatial_out_of_core
from stvol.workflows.adapters.base import DataAdapter
from stvol.workflows.history import known
from stvol.workflows.request import Request, fingerprint, named_params, record_weights, solve
from stvol.workflows.weight_specs import resolve


class SpatialAdapter(DataAdapter):
    has_predictive = False
    takes_weights = True
    joint_tests = ("moran",)
    network_residual = "log_resid"

    def fit(self, request: Request) -> xr.Dataset:
        request.refuse("baskets")
        model, panel, weights = request.model, request.panel, request.weights
        assert isinstance(model, MSSpatialARCH)
        weights = self.default_weights(weights, request.params)
        large = (
            panel.values.size > slabs.SLAB_CELLS
            and model.likelihood == "gaussian"
            and (panel.lazy or not request.paths)
        )
        panel = panel if large else panel.loaded()
        bare = _bare_sample(panel, weights, request.exog)
        table = model.table(bare.data_spec)
        theta = None if request.params is None else table.vector(named_params(request.params))
        if estimated := known.of_network(replace(request, panel=panel)):
            bare = replace(bare, **estimated.of_one_sample(keep_gaps=True))
        schema_for = partial(_schema, request, bare, theta, estimated)
        if large:
            return spatial_out_of_core.fit(request, bare, theta, schema_for)
        schema = schema_for(panel.fingerprint())
        theta = None if theta is None else request.with_draws(theta)
        work = _FitNetwork(model, request.estimator, bare, theta, schema.shapes())
        job = Job(schema, work, inputs=[Input(panel.values, ("time", "asset"))], reads=request.panel.source)
        return run(job, request.execution)

    def data_spec(self, model: Model, assets: Sequence[str] | None, weights: Any) -> DataSpec:
        w = resolve(weights, None, assets)
        names = tuple(assets) if assets is not None else w.labels or tuple(map(str, range(w.shape[0])))
        return DataSpec(names, weights=aligned(w, names))

    def sample(self, model: Model, panel: Panel, weights: Any, exog: Any) -> tuple[Sample, pd.Index]:
        panel = panel.loaded()
        return replace(_bare_sample(panel, weights, exog), returns=panel.values), panel.time

    def restore(self, result: xr.Dataset) -> tuple[Sample, pd.Index]:
        if "returns" not in result:
            raise StvolError("This fit was made with paths=False, so it lacks its returns. Evaluate it on them first.")
        w = as_weights(result)
        assets = w.labels or ()
        regressors = tuple(map(str, result.indexes.get("regressor", ())))
        exog = result["exog"].transpose("time", "regressor").to_numpy() if regressors else None
        returns = result["returns"].transpose("time", "asset").to_numpy()
        data_spec = DataSpec(assets, regressors, aligned(w, assets))
        return Sample(returns, data_spec, exog, **known.restored(result, keep_gaps=True)), result.indexes["time"]


ADAPTER = SpatialAdapter()


def _bare_sample(panel: Panel, weights: Any, exog: Any) -> Sample:
    """All of a sample but its returns."""
    if len(panel.assets) < 2:
        raise StvolError("A spatial model needs a (time, asset) table of two assets or more.")
    labels, regressors = panel.labels, align_exog(exog, panel.time)
    w = aligned(resolve(weights, panel, labels), labels)
    return Sample(np.empty((0, len(labels))), DataSpec(labels, regressors.names, w), regressors.values)


def _schema(
    request: Request, bare: Sample, theta: np.ndarray | None, estimated: known.Known | None, data: str
) -> ResultSchema:
    """`data` stands for the returns alone, since fits under other weights or regressors can be compared."""
    panel, data_spec = request.panel, bare.data_spec
    schema = request.schema(data_spec, {"time": panel.time, "asset": panel.assets}, data)
    record_weights(schema, data_spec.weights)
    schema.attrs["locations"] = len(panel.assets)
    if theta is not None:
        schema.attrs["params"] = fingerprint(theta)
    if estimated:
        estimated.record_in(schema)
    if bare.exog is not None:
        schema.attrs["exog"] = fingerprint(bare.exog, *data_spec.regressors)
        if request.paths:
            schema.coords["regressor"] = pd.Index(data_spec.regressors, dtype=object)
            schema.constants["exog"] = ("time", "regressor"), bare.exog
    return schema


@dataclass(frozen=True)
class _FitNetwork:
    model: Model
    estimator: Estimator
    bare: Sample
    theta: np.ndarray | None
    shapes: Shapes

    def __call__(self, region: Region, returns: np.ndarray) -> Arrays:
        arrays = self.shapes.blank(region)
        record = solve(self.estimator, self.model, replace(self.bare, returns=returns), self.theta)
        self.shapes.put(arrays, record | {"returns": returns}, {})
        return arrays
