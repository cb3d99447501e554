"""Each asset on its own calendar, in blocks of assets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from stvol.core.parameters import ParameterTable
from stvol.core.records import FitRecord, criteria, failure, with_cautions
from stvol.engine.job import Input, Job
from stvol.engine.run import run
from stvol.errors import StvolError, listing, warn
from stvol.estimation.assessment import calibration, empty_regimes, fit_and_assess, miscalibration
from stvol.estimation.estimator import Estimator
from stvol.io.calendars import LONGEST_HOLIDAY
from stvol.io.exog import align_exog
from stvol.io.panel import Panel
from stvol.io.schema import Arrays, Region, ResultSchema, Shapes
from stvol.models.base import DataSpec, Model, Sample
from stvol.models.univariate.continuation import continued, has_stored_state
from stvol.models.univariate.spec import UnivariateSpec
from stvol.workflows.adapters.base import Continuation, DataAdapter, SimulationInputs
from stvol.workflows.history import known
from stvol.workflows.request import Request, fingerprint, named_params, solve

_BLOCK_CELLS = 200_000  # days times assets; about 25 MB of results with two regimes


class UnivariateAdapter(DataAdapter):
    joint = False

    def fit(self, request: Request) -> xr.Dataset:
        request.refuse("weights", "baskets")
        model, panel = request.model, request.panel
        data_spec, exog = _regressors(model, request.exog, panel)
        inputs = [Input(panel.values, ("time", "asset"))]
        data = panel.fingerprint()
        if request.params is not None:
            thetas = request.with_draws(asset_params(model.table(data_spec), request.params, panel.assets))
            inputs.append(
                Input(thetas, ("asset", "posterior_draw", "param") if thetas.ndim > 2 else ("asset", "param"))
            )
            data = fingerprint(data, inputs[1].values)
        schema = _schema(request, data_spec, data)
        if exog is not None:
            schema.attrs["exog"] = fingerprint(exog, *data_spec.regressors)
            if request.paths:
                schema.coords["regressor"] = pd.Index(data_spec.regressors, dtype=object)
                schema.constants["exog"] = ("time", "regressor"), exog
        if estimated := known.of_series(request):
            estimated.record_in(schema)
            inputs.append(Input(estimated.days, ("asset",)))
            inputs += [] if estimated.returns is None else [Input(estimated.returns, ("time", "asset"))]
        splits = asset_splits(
            request.execution, panel, quick=request.params is not None or request.estimator.uses_batches(model)
        )
        work = _FitAssets(model, request.estimator, data_spec, exog, schema.shapes())
        result = run(
            Job(schema, work, splits, inputs, reads=panel.source, outermost="asset", in_place=True), request.execution
        )
        if request.estimator.method.warns and request.params is None:
            _pass_on_cautions(result)
        return result

    def continuation(self, request: Request, fit: xr.Dataset) -> Continuation | None:
        spec = getattr(request.model, "spec", None)
        if not isinstance(spec, UnivariateSpec) or spec.exog_spec.names or not has_stored_state(spec):
            return None
        thetas = fit["params"].transpose(..., "param").to_numpy().reshape(-1, spec.table.size)
        schema = _schema(request, DataSpec(), fingerprint(request.panel.fingerprint(), thetas))
        if estimated := known.of_series(request):
            estimated.record_in(schema)
        return Continuation(schema, partial(_continue_assets, spec))

    def data_spec(self, model: Model, assets: Sequence[str] | None, weights: Any) -> DataSpec:
        if weights is not None:
            raise StvolError(f"{type(model).__name__} takes no weights.")
        return DataSpec()

    def sample(self, model: Model, panel: Panel, weights: Any, exog: Any) -> tuple[Sample, pd.Index]:
        self.data_spec(model, None, weights)
        panel = replace(panel, values=np.asarray(panel.values[:, :1]))
        return _traded(panel.values[:, 0], *_regressors(model, exog, panel), panel.time)

    def restore(self, result: xr.Dataset) -> tuple[Sample, pd.Index]:
        found = DataSpec(regressors=tuple(map(str, result.indexes.get("regressor", ()))))
        exog = result["exog"].transpose("time", "regressor").to_numpy() if found.regressors else None
        sample, dates = _traded(result["returns"].to_numpy(), found, exog, result.indexes["time"])
        return replace(sample, **known.restored(result)), dates

    def samples(
        self, model: Model, panel: Panel, weights: Any, exog: Any
    ) -> Iterator[tuple[dict[str, int], Sample, pd.Index]]:
        for n in range(len(panel.assets)):
            column = Panel(panel.values[:, n : n + 1], panel.time, panel.assets[n : n + 1], single=True)
            yield {"asset": n}, *self.sample(model, column, weights, exog)

    def implied_assets(self, model: Model, params: Any) -> None:
        return None

    def simulation_inputs(
        self, model: Model, params: Any, labels: Any, data_spec: DataSpec, exog: Any, length: int
    ) -> SimulationInputs:
        days = Panel(np.zeros((length, 1)), pd.RangeIndex(length), pd.RangeIndex(1))
        data_spec, values = _regressors(model, exog, days)
        thetas = asset_params(model.table(data_spec), params, pd.RangeIndex(1) if labels is None else labels)
        if np.isnan(thetas).any():
            raise StvolError(f"The fit given as params has no estimates for {listing(labels[np.isnan(thetas[:, 0])])}.")
        return SimulationInputs(replace(data_spec, exog=values), thetas, labels)


ADAPTER = UnivariateAdapter()


def _schema(request: Request, data_spec: DataSpec, data: str) -> ResultSchema:
    panel = request.panel
    return request.schema(data_spec, {"time": panel.time, "asset": panel.assets}, data, **per_asset(panel))


def _traded(returns: np.ndarray, found: DataSpec, exog: np.ndarray | None, time: pd.Index) -> tuple[Sample, pd.Index]:
    traded = ~np.isnan(returns)
    return Sample(returns[traded], found, None if exog is None else exog[traded], note=_gap_note(~traded)), time[traded]


def _gap_note(missing: np.ndarray) -> str:
    longest = int(np.diff(np.flatnonzero(~missing)).max(initial=1)) - 1 if missing.any() else 0
    if longest <= LONGEST_HOLIDAY:
        return ""
    return f"The series has a gap of {longest:,} days, and the return after it counts as that of one day."


def _regressors(model: Model, exog: Any, panel: Panel) -> tuple[DataSpec, np.ndarray | None]:
    """On the panel's days. A lazy panel is not read for this, so a gap fails only the series that trade in it."""
    unread = panel.lazy or exog is None
    needed = np.zeros(len(panel.time), dtype=bool) if unread else ~np.isnan(panel.values).all(axis=1)
    names, values = align_exog(exog, panel.time, needed)
    model.check_regressors(names)
    if values is not None:
        model.check_exog(names, values[np.isfinite(values).all(axis=1)])
    return DataSpec(regressors=names), values


def _pass_on_cautions(result: xr.Dataset) -> None:
    cautioned = [str(text) for text in result["caution"].values.ravel() if text]
    if cautioned:
        count = f"For {len(cautioned):,} series; the first: " if result["caution"].size > 1 else ""
        warn(count + cautioned[0])


def per_asset(panel: Panel) -> dict[str, list[str]]:
    """Where the asset dimension goes in a result; see `ResultSchema.declare`."""
    return {"without": ["asset"]} if panel.single else {"per": ["asset"]}


def asset_splits(execution: Any, panel: Panel, quick: bool = False) -> list[dict[str, int]]:
    days, assets = panel.values.shape
    return [] if panel.single else [{"asset": execution.block_length(assets, _BLOCK_CELLS // max(days, 500), quick)}]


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
    data_spec: DataSpec
    exog: np.ndarray | None
    shapes: Shapes

    def __call__(
        self,
        region: Region,
        returns: np.ndarray,
        params: Any = None,
        days: Any = None,
        known_returns: Any = None,
        into: Arrays | None = None,
    ) -> Arrays:
        samples, rows = [], []
        for n, series in enumerate(np.ascontiguousarray(returns.T)):
            missing = np.isnan(series)
            rows.append(traded := np.flatnonzero(~missing) if missing.any() else slice(None))
            own = Sample(
                series[traded],
                self.data_spec,
                None if self.exog is None else self.exog[traded],
                note=_gap_note(missing),
            )
            if days is not None:
                own = replace(
                    own, **known.sample_fields(int(days[n]), None if known_returns is None else known_returns[:, n])
                )
            samples.append(own)
        arrays = into or self.shapes.blank(region, outermost="asset")
        for n, record in enumerate(self._records(samples, params)):
            self.shapes.put(arrays, record | {"returns": samples[n].returns}, {"asset": n, "time": rows[n]})
        return arrays

    def _records(self, samples: list[Sample], params: Any) -> Iterator[FitRecord]:
        if params is None:
            yield from fit_and_assess(self.model, samples, self.estimator)
            return
        for sample, theta in zip(samples, params, strict=True):
            if np.isnan(theta).any():
                yield failure("The fit given as params has no estimates for this series.")
            else:
                yield solve(self.estimator, self.model, sample, theta)


def _continue_assets(spec: UnivariateSpec, assets: slice, stored: FitRecord, returns: np.ndarray) -> FitRecord:
    """Give what `_FitAssets` would at the stored parameters, from the stored state."""
    fitted, whole = ~np.isnan(stored["params"]).any(axis=1), np.concatenate([stored["returns"], returns])
    days = (~np.isnan(whole)).sum(axis=0)
    record = continued(spec, stored["params"], stored, returns)
    loglik = stored["loglik"] + record["asset_loglik"]
    record |= criteria(loglik, spec.table.free_count, np.where(fitted, days - spec.burn, np.nan))
    checks = calibration(np.concatenate([stored["pit"], record["pit"]]), whole)
    record |= {"hit_rate": checks["hit_rate"], "zero_share": np.where(fitted, checks["zero_share"], np.nan)}
    cautions = np.full(len(fitted), "", dtype=object)
    for n in np.flatnonzero(fitted):
        own: FitRecord = {"transition": stored["transition"][n], "smoothed_prob": record["smoothed_prob"][:, n]}
        notes = miscalibration(record["hit_rate"][n], record["zero_share"][n], days[n], ())
        cautions[n] = with_cautions({}, _gap_note(np.isnan(whole[:, n])), empty_regimes(own), *notes)["caution"]
    verdicts = {"status": np.where(fitted, "ok", "failed"), "message": cautions, "caution": cautions}
    return record | cast(FitRecord, verdicts)
