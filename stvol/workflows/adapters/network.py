"""A whole panel under one set of parameters: estimated over blocks of assets, then filtered block by block."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from stvol.core.records import FitRecord, criteria, failure, with_cautions, with_notes
from stvol.engine.job import Input, Job
from stvol.engine.resident import ResidentBlocks
from stvol.engine.run import run
from stvol.errors import StvolError
from stvol.estimation.assessment import calibration, miscalibration
from stvol.estimation.methods import ml
from stvol.io.panel import Panel
from stvol.io.results import open_result
from stvol.io.schema import Arrays, Region, ResultSchema, Shapes
from stvol.io.verification import verify
from stvol.io.weights import aligned, as_weights
from stvol.models.base import DataSpec, EstimationError, Model, Sample
from stvol.models.network import blocks, estimation, filtering
from stvol.models.network.model import MSNetworkGARCH
from stvol.models.network.panel import BlockedPanel, block_slices, estimation_sample
from stvol.models.posterior_predictive import INTERVALS, PATHS_AT_THE_MEAN
from stvol.models.univariate.continuation import NotContinuableError, Spillover, continued
from stvol.models.univariate.spec import UnivariateSpec
from stvol.workflows.adapters.base import Continuation, DataAdapter, SimulationInputs
from stvol.workflows.history import known
from stvol.workflows.request import Request, fingerprint, named_params, record_weights
from stvol.workflows.weight_specs import resolve

_PER_ASSET = ("predicted_prob", "filtered_prob", "smoothed_prob", "state")
_BLOCK_CELLS = 200_000


class NetworkAdapter(DataAdapter):
    takes_weights = True
    regimes_per_asset = True

    def fit(self, request: Request) -> xr.Dataset:
        request.refuse("exog", "baskets")
        model, weights = cast(MSNetworkGARCH, request.model), self.default_weights(request.weights, request.params)
        panel = request.panel if weights is None else replace(request.panel.loaded(), source=request.panel.source)
        data_spec = _data_spec(panel, weights)
        theta = None if request.params is None else model.spec.table.vector(named_params(request.params))
        schema = _schema(request, data_spec, theta)
        bare = Sample(np.empty((0, 0)), data_spec)  # all of the sample but its returns
        if estimated := known.of_network(replace(request, panel=panel)):
            estimated.record_in(schema)
            bare = replace(bare, **estimated.of_one_sample(keep_gaps=True))
        if (finished := _finished(request, schema)) is not None:
            return finished
        shapes = schema.shapes([name for name, dims in schema.variables.items() if "asset" in dims])
        inputs, work = [Input(panel.values, ("time", "asset"))], _FilterAssets(model, shapes, bare.known)
        try:
            record, scales, term, days = _estimate(request, panel, bare, theta)
            inputs += [Input(scales, ("asset",)), Input(term, ("asset" if len(term) > 1 else "market", "day"))]
            if bare.known_returns is not None:
                inputs.append(Input(bare.known_returns, ("known_day", "asset")))
            work = replace(work, theta=record["params"])
        except EstimationError as cause:
            record, days = failure(str(cause)), np.empty(0)
        length = request.execution.block_length(len(panel.assets), _BLOCK_CELLS // max(len(panel.time), 500))
        conclude = _Conclusion(schema, record, days, data_spec.assets)
        stages: dict[str, Any] = {"fills": list(shapes.variables), "mark": "asset_status", "summarize": conclude}
        return run(Job(schema, work, [{"asset": length}], inputs, reads=panel.source, **stages), request.execution)

    def continuation(self, request: Request, fit: xr.Dataset) -> Continuation | None:
        spec, panel, theta = cast(MSNetworkGARCH, request.model).spec, request.panel, fit["params"].to_numpy()
        if fit["status"] == "failed" or fit["nobs"] != fit["returns"].count():  # it leaves out an asset of zero returns
            return None
        data_spec = _data_spec(panel, request.weights)
        schema, scales = _schema(request, data_spec, theta), fit["scale"].to_numpy()
        if estimated := known.of_network(request):
            estimated.record_in(schema)
        days = len(panel.time) - fit.sizes["time"] + 1
        term = blocks.last_terms(panel.values, scales, data_spec.weights, spec.recursion.power, days)
        parameters = round(float(fit["aic"] / 2 + fit["loglik"]))  # the scales count too
        conclude = partial(_conclude_continued, data_spec.assets, parameters)
        return Continuation(schema, partial(_continue_assets, spec, theta, term), conclude)

    def data_spec(self, model: Model, assets: Sequence[str] | None, weights: Any) -> DataSpec:
        if weights is None:
            if assets is None:
                raise StvolError("Say how many assets the network model is to simulate, with assets=.")
            return DataSpec(tuple(assets))
        w = resolve(weights, None, assets)
        names = tuple(assets) if assets is not None else w.labels or tuple(map(str, range(w.shape[0])))
        return DataSpec(names, weights=aligned(w, names))

    def sample(self, model: Model, panel: Panel, weights: Any, exog: Any) -> tuple[Sample, pd.Index]:
        model.check_regressors([] if exog is None else ["exog"])
        panel = panel.loaded()
        return Sample(panel.values, _data_spec(panel, weights)), panel.time

    def restore(self, result: xr.Dataset) -> tuple[Sample, pd.Index]:
        assets = tuple(map(str, result.indexes["asset"]))
        weights = aligned(as_weights(result), assets) if "weight" in result else None
        returns = result["returns"].transpose("time", "asset").to_numpy()
        estimated = known.restored(result, keep_gaps=True)
        return Sample(returns, DataSpec(assets, weights=weights), **estimated), result.indexes["time"]

    def check_selection(self, fit: xr.Dataset) -> None:
        if fit.sizes.get("asset") != fit.attrs["assets"]:
            raise StvolError(
                "The assets of a network fit drive each other, so use the whole fit, and select afterwards."
            )
        super().check_selection(fit)

    def simulation_inputs(
        self, model: Model, params: Any, labels: Any, data_spec: DataSpec, exog: Any, length: int
    ) -> SimulationInputs:
        """A fit that is given as parameters supplies its weights and its scales, if the assets are its own."""
        if (
            isinstance(params, xr.Dataset)
            and "scale" in params
            and tuple(map(str, params["asset"].values)) == data_spec.assets
        ):
            if data_spec.weights is None and "weight" in params:
                data_spec = self.data_spec(model, data_spec.assets, params)
            data_spec = replace(data_spec, scales=params["scale"].to_numpy())
        return super().simulation_inputs(model, params, labels, data_spec, exog, length)


ADAPTER = NetworkAdapter()


def _data_spec(panel: Panel, weights: Any) -> DataSpec:
    if len(panel.assets) < 2:
        raise StvolError("MSNetworkGARCH needs a (time, asset) table of two assets or more; for one use MSGARCH.")
    labels = panel.labels
    return DataSpec(labels, weights=None if weights is None else aligned(resolve(weights, panel, labels), labels))


def _schema(request: Request, data_spec: DataSpec, theta: np.ndarray | None) -> ResultSchema:
    panel = request.panel
    schema = request.schema(data_spec, {"time": panel.time, "asset": panel.assets}, panel.fingerprint())
    schema.declare([name for name in _PER_ASSET if name in schema.variables], per=["asset"])
    schema.declare(["asset_status"])
    schema.variables = {name: dims for name, dims in schema.variables.items() if name not in INTERVALS}
    schema.attrs["assets"] = len(panel.assets)
    if data_spec.weights is not None:
        record_weights(schema, data_spec.weights)
    if theta is not None:
        schema.attrs["params"] = fingerprint(theta)
    return schema


def _finished(request: Request, schema: ResultSchema) -> xr.Dataset | None:
    """Return the result if the store already holds all of it undamaged, so that it is not estimated again."""
    if request.execution.store is not None and not request.execution.overwrite:
        with suppress(StvolError):
            found = open_result(request.execution.store)
            same_job = all(found.attrs.get(name) == x for name, x in schema.identity.items())
            if same_job and found["status"] != "pending" and verify(request.execution.store):
                return found
    return None


def _estimate(
    request: Request, panel: Panel, bare: Sample, theta: np.ndarray | None
) -> tuple[FitRecord, np.ndarray, np.ndarray, np.ndarray]:
    """Return the record without its paths, the scales, the spillover term, and each asset's number of days."""
    spec, count = cast(MSNetworkGARCH, request.model).spec, len(panel.assets)
    columns = ResidentBlocks.of_columns(panel.values, block_slices(count), request.execution)
    blocked = BlockedPanel(
        columns, count, spec.recursion.power, estimation_sample(bare), bare.data_spec.weights, panel.values
    )
    if theta is None:
        record = estimation.estimate(spec, blocked, request.estimator, None).record
        record = with_notes(record, PATHS_AT_THE_MEAN if "draws" in record else "")
    else:
        problem = estimation.whole_likelihood(spec, blocked, blocked.subsample(1)[0], 0)
        try:
            record = ml.evaluate(problem, theta)
        finally:
            problem.callback.check()
    notes = estimation.cautions(bare.data_spec.assets, blocked.constant, blocked.days_traded, blocked.longest_gap)
    return with_cautions(record, *notes), blocked.scales, blocked.term, blocked.days_traded


@dataclass(frozen=True)
class _FilterAssets:
    model: MSNetworkGARCH
    shapes: Shapes
    known_days: int | None
    theta: np.ndarray | None = None  # None if the estimation failed

    def __call__(self, region: Region, returns: np.ndarray, *more: np.ndarray) -> Arrays:
        arrays = self.shapes.blank(region)
        self.shapes.put(arrays, {"returns": returns, "asset_status": "failed" if self.theta is None else "ok"}, {})
        if self.theta is not None:
            scales, term, *known_returns = more
            block = blocks.make_block(returns, scales, term, known_returns[0] if known_returns else self.known_days)
            record = filtering.block_record(block, scales, self.model.spec, self.theta)
            self.shapes.put(arrays, record | calibration(record["pit"], returns), {})
        return arrays


@dataclass(frozen=True)
class _Conclusion:
    """The variables of the whole panel. They are written last, as the message speaks of every asset's hit rate."""

    schema: ResultSchema
    record: FitRecord
    days: np.ndarray
    assets: tuple[str, ...]

    def __call__(self, result: xr.Dataset) -> Arrays:
        record = self.record
        if record["status"] != "failed":
            rates, zeros = (result[name].to_numpy() for name in ("hit_rate", "zero_share"))
            record = with_cautions(record, *miscalibration(rates, zeros, self.days.astype(int), self.assets))
        names = [name for name, dims in self.schema.variables.items() if "asset" not in dims]
        shapes = self.schema.shapes(sorted(names, key=lambda name: name == "status"))
        arrays = shapes.blank({})
        shapes.put(arrays, record, {})
        return arrays


def _continue_assets(
    spec: UnivariateSpec, theta: np.ndarray, term: np.ndarray, assets: slice, stored: FitRecord, returns: np.ndarray
) -> FitRecord:
    """Give what `_FitAssets` would, from the stored state, and each asset's number of days and longest gap."""
    whole = np.concatenate([stored["returns"], returns])
    sizes, _, days, gaps = blocks.size_sums(whole, None)
    unscored = np.isnan(stored["asset_loglik"]) & ~np.isnan(stored["returns"]).all(axis=0)
    if unscored.any() or ((sizes == 0) & (days > 0)).any():
        raise NotContinuableError  # an asset enters the likelihood with its first return that is not zero
    spillover = Spillover(stored["scale"], term if len(term) == 1 else term[assets], blocks.USUAL_SQUARE)
    record = continued(spec, np.tile(theta, (len(days), 1)), stored, returns, spillover)
    loglik = np.where(days > 0, np.nan_to_num(stored["asset_loglik"]) + record["asset_loglik"], np.nan)
    checks = calibration(np.concatenate([stored["pit"], record["pit"]]), whole)
    record |= {"asset_loglik": loglik, "hit_rate": checks["hit_rate"], "zero_share": checks["zero_share"]}
    if not len(returns):  # so that an update which is repeated changes nothing, not even by rounding
        record |= {"next_prob": stored["next_prob"], "next_variance": stored["next_variance"]}
    return record | {"days_traded": days, "longest_gap": gaps}


def _conclude_continued(assets: tuple[str, ...], parameters: int, record: FitRecord) -> FitRecord:
    days = record["days_traded"].astype(int)
    notes = estimation.cautions(assets, np.zeros(len(assets), dtype=bool), days, record["longest_gap"])
    notes += miscalibration(record["hit_rate"], record["zero_share"], days, assets)
    totals = criteria(np.nansum(record["asset_loglik"]), parameters, days.sum())
    return with_cautions(record | totals | {"status": "ok"}, *notes)
