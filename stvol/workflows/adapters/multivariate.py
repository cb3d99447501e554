"""Assets modelled jointly on one calendar: one basket, or many in blocks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from stvol.core.parameters import ParameterTable
from stvol.core.records import (
    FitRecord,
    failure,
)
from stvol.engine.job import Input, Job
from stvol.engine.run import run
from stvol.errors import StvolError, listing, suggestion
from stvol.estimation.assessment import assess
from stvol.estimation.estimator import Estimator
from stvol.io.calendars import CALENDARS, Aligned, align
from stvol.io.panel import Panel, as_panel
from stvol.io.schema import Arrays, Region, ResultSchema, Shapes
from stvol.io.selections import asset_order, check_assets
from stvol.models.base import DataSpec, EstimationError, Model, Sample
from stvol.models.multivariate.checks import check_distinct, check_finite
from stvol.models.multivariate.dcc.model import CorrelationModel
from stvol.models.multivariate.model import MultivariateModel
from stvol.workflows.adapters.base import DataAdapter
from stvol.workflows.adapters.univariate import asset_params
from stvol.workflows.history import known
from stvol.workflows.history.merging import on_rows
from stvol.workflows.request import Request, fingerprint, named_params, solve

_BLOCK_CELLS = 200_000  # days times entries of the covariance matrices
_MOST_CELLS_KEPT_AS_GIVEN = 1 << 26  # beyond this, an update of many baskets needs the whole history
_MOST_MARGINALS_IN_A_TASK = 16
_FEWEST_MARGINALS_FOR_A_PANEL = 8  # for fewer, a graph costs more than their fits


class MultivariateAdapter(DataAdapter):
    has_covariance = True
    needs_every_asset = True
    joint_tests = ("portmanteau", "portmanteau_squares")

    def fit(self, request: Request) -> xr.Dataset:
        request.refuse("weights", "exog")
        return _fit_one(request) if request.baskets is None else _fit_many(request)

    def data_spec(self, model: Model, assets: Sequence[str] | None, weights: Any) -> DataSpec:
        if weights is not None:
            raise StvolError(f"{type(model).__name__} takes no weights.")
        return DataSpec(("0", "1") if assets is None else tuple(assets))

    def sample(self, model: Model, panel: Panel, weights: Any, exog: Any) -> tuple[Sample, pd.Index]:
        if exog is not None:
            raise StvolError(f"{type(model).__name__} takes no exog.")
        basket, aligned = self.data_spec(model, panel.labels, weights), _aligned(model, panel)
        return Sample(aligned.returns, basket, note=aligned.note), panel.time[aligned.kept]

    def restore(self, result: xr.Dataset) -> tuple[Sample, pd.Index]:
        if "basket" in result.dims:
            raise StvolError("This result holds many baskets; choose one with --basket or multivariate.select_basket.")
        if "returns" not in result:
            raise StvolError("This fit was made with paths=False, so it lacks its returns; use stvol.evaluate first.")
        returns = result["returns"].transpose("time", "asset").to_numpy()
        kept = ~np.isnan(returns).any(axis=1)
        sample = Sample(returns[kept], DataSpec(asset_names(result)), **known.restored(result))
        return sample, result.indexes["time"][kept]

    def history(self, fit: xr.Dataset) -> tuple[Panel, int] | None:
        if "basket" in fit.dims:
            return (_as_given(fit["unaligned_returns"]), 0) if "unaligned_returns" in fit else None
        if "returns" not in fit:
            return None
        stored, dropped = as_panel(fit["returns"]).loaded(), int(fit["dropped_days"].fillna(0))
        # A fit of format 1 has only the days after the last kept one.
        if (rows := fit.get("unaligned_returns", fit.get("open_returns"))) is not None:
            given = _as_given(rows)
            time = stored.time.union(given.time, sort=None if stored.time.dtype.kind in "iufM" else False)
            values = np.array(on_rows(stored, time))
            values[time.get_indexer(given.time)] = given.values
            dropped -= len(time) - len(stored.time)
            stored = replace(stored, values=values, time=time)
        return stored, dropped


ADAPTER = MultivariateAdapter()


def _as_given(rows: xr.DataArray) -> Panel:
    return as_panel(rows.rename(dict(zip(rows.dims, ("time", "asset"), strict=True)))).loaded()


def select_basket(fit: xr.Dataset, basket: str | Sequence[str]) -> xr.Dataset:
    """Take one basket out of a fit of many, as a fit of its own.

    Parameters
    ----------
    fit : Dataset
        A result of `stvol.fit`.
    basket : str or sequence of str
        Its label, such as "A/B", or its assets.

    Returns
    -------
    xarray.Dataset
        The basket's fit, labelled by its assets and on its own days.

    Examples
    --------
    >>> import numpy as np, stvol
    >>> returns = np.random.default_rng(0).standard_normal((200, 3))
    >>> pairs = stvol.fit(stvol.MSCCC(regimes=1), returns, baskets="pairs")
    >>> stvol.multivariate.select_basket(pairs, "0/2").asset.values.tolist()
    ['0', '2']
    """
    if not isinstance(fit, xr.Dataset) or "basket" not in fit.dims:
        raise StvolError("Expected a fit of many baskets, such as stvol.fit(..., baskets='pairs') gives.")
    label = basket if isinstance(basket, str) else "/".join(map(str, basket))
    if label not in fit.indexes["basket"]:
        raise StvolError(f"The fit has no basket {label!r}. {suggestion(label, fit.indexes['basket'])}")
    check_assets(fit)
    one = fit.sel(basket=label, drop=True).compute()
    names = np.array(asset_names(one), dtype=object)
    one = one.drop_vars("members").assign_coords(asset=names, asset_other=names).assign_attrs(asset_order(names))
    if "unaligned_returns" in one:
        given = one["unaligned_returns"].sel(series=names).rename(series="asset")
        changed = (given.to_numpy() != one["returns"].transpose("time", "asset").to_numpy()).any(axis=1)
        given = given.isel(unaligned_day=changed).dropna("unaligned_day", how="all")
        one = one.drop_dims(["series", "unaligned_day"])
        one = one.assign(unaligned_returns=given) if given.size else one
    return one.dropna("time", subset=["returns"]) if "returns" in one else one


def asset_names(result: xr.Dataset) -> tuple[str, ...]:
    """Of one basket."""
    return tuple(str(name) for name in result["members" if "members" in result else "asset"].to_numpy())


def _aligned(model: Model, panel: Panel) -> Aligned:
    model.table(DataSpec(panel.labels))  # a model that cannot take so many assets says so before any data is read
    aligned = align(np.asarray(panel.values), panel.labels, cast(MultivariateModel, model).calendar)
    check_finite(aligned.returns, panel.labels)
    check_distinct(aligned.returns, panel.labels)
    return aligned


def _fit_one(request: Request) -> xr.Dataset:
    model, panel, basket = request.model, request.panel, DataSpec(request.panel.labels)
    aligned, data, theta = _aligned(model, panel), panel.fingerprint(), None
    inputs = [Input(aligned.returns, ("time", "asset"))]
    if request.params is not None:
        _check_same_order(request.params, panel.labels)
        theta = request.with_draws(model.table(basket).vector(named_params(request.params)))
        data = fingerprint(data, theta)
    elif isinstance(model, CorrelationModel) and len(panel.assets) >= _FEWEST_MARGINALS_FOR_A_PANEL:
        inputs.append(Input(_marginal_panel(model, request, aligned.returns), ("asset",)))
    coords = {
        "time": panel.time[aligned.kept],
        "asset": panel.assets,
        "asset_other": panel.assets.rename("asset_other"),
    }
    schema = request.schema(basket, coords, data)
    schema.remarks |= asset_order(panel.assets)
    if request.paths:
        _keep_unaligned(schema, panel, aligned)
    sample = Sample(np.empty(0), basket, note=aligned.note)
    if estimated := known.of_basket(request, Panel(aligned.returns, coords["time"], panel.assets)):
        estimated.record_in(schema)
        sample = replace(sample, **estimated.of_one_sample())
    dropped = aligned.dropped + request.attrs.get("dropped_earlier", 0)
    work = _FitBasket(model, request.estimator, schema.shapes(), sample, theta, dropped)
    return run(Job(schema, work, (), inputs, reads=panel.source), request.execution)


def _keep_unaligned(schema: ResultSchema, panel: Panel, aligned: Aligned) -> None:
    """Store the rows that the calendar dropped or changed, so that an update can align the whole history again."""
    values = np.asarray(panel.values)
    changed = ~np.isnan(values).all(axis=1)
    open_days = changed & (np.arange(len(values)) > aligned.kept[-1])
    changed[aligned.kept] = (values[aligned.kept] != aligned.returns).any(axis=1)
    for name, dim, rows in (("unaligned_returns", "unaligned_day", changed), ("open_returns", "open_day", open_days)):
        if rows.any():
            schema.coords[dim] = panel.time[rows].rename(dim)
            schema.constants[name] = (dim, "asset"), values[rows]


def _check_same_order(params: Any, labels: tuple[str, ...]) -> None:
    """Parameters are numbered by position, so a fit of the same assets in another order would be misread."""
    if isinstance(params, xr.Dataset) and "asset" in params.indexes and "basket" not in params.dims:
        check_assets(params)
        names = asset_names(params)
        if names != labels and set(names) == set(labels):
            raise StvolError(f"The fit given as params has the assets in another order: {listing(names, most=12)}.")


def _marginal_panel(model: CorrelationModel, request: Request, returns: np.ndarray) -> Any:
    """Each asset's first step, as lazy tasks that feed the joint one."""
    import dask.array as da

    length = request.execution.block_length(returns.shape[1], _MOST_MARGINALS_IN_A_TASK)
    columns = da.from_array(np.ascontiguousarray(returns.T), chunks=(length, -1), name=False)
    work = _FitMarginals(model, request.estimator)
    return columns.map_blocks(work, drop_axis=1, meta=np.empty(0, dtype=object), name=f"marginals-{columns.name}")


@dataclass(frozen=True)
class _FitMarginals:
    model: CorrelationModel
    estimator: Estimator

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        return np.fromiter((self.model.fit_marginal(series, self.estimator) for series in columns), dtype=object)


@dataclass(frozen=True)
class _FitBasket:
    model: Model
    estimator: Estimator
    shapes: Shapes
    bare: Sample  # all of the sample but its returns
    theta: np.ndarray | None
    dropped: int

    def __call__(self, region: Region, returns: np.ndarray, marginals: Any = None) -> Arrays:
        record = self._solve(replace(self.bare, returns=returns), marginals)
        arrays = self.shapes.blank(region)
        self.shapes.put(arrays, _with_data(record, returns, self.dropped), {})
        return arrays

    def _solve(self, sample: Sample, marginals: Any) -> FitRecord:
        if marginals is None:
            return solve(self.estimator, self.model, sample, self.theta)
        try:
            record = cast(CorrelationModel, self.model).estimate(sample, self.estimator, None, marginals).record
        except EstimationError as cause:
            return failure(str(cause))
        return assess(self.model, sample, record, self.estimator)


def _with_data(record: FitRecord, returns: np.ndarray, dropped: int) -> FitRecord:
    return record | {"returns": returns, "dropped_days": dropped}


def _fit_many(request: Request) -> xr.Dataset:
    import dask.array as da

    model, panel = cast(MultivariateModel, request.model), request.panel
    members = _members(request.baskets, panel.labels)
    names = np.array(panel.labels, dtype=object)[members]
    labels = pd.Index(["/".join(row) for row in names], dtype=object)
    if not labels.is_unique:
        raise StvolError(f"These baskets occur more than once: {listing(labels[labels.duplicated()].unique())}.")
    if model.calendar not in CALENDARS and (lacking := ~(names == model.calendar).any(axis=1)).any():
        raise StvolError(f"calendar={model.calendar!r} is not an asset of {listing(labels[lacking])}.")
    basket, positions = DataSpec(tuple(names[0])), pd.RangeIndex(1, members.shape[1] + 1)
    table, data = model.table(basket), fingerprint(panel.fingerprint(), members)
    # As one lazy block, the panel stands once in the graph, however many tasks read it.
    values = panel.values if panel.lazy else da.from_array(panel.values, chunks=-1, name=False)
    inputs = [Input(values, ("time", "series")), Input(members, ("basket", "asset")), Input(names, ("basket", "asset"))]
    if request.params is not None:
        thetas = request.with_draws(_basket_params(table, request.params, labels))
        inputs.append(Input(thetas, ("basket", "posterior_draw", "param") if thetas.ndim > 2 else ("basket", "param")))
        data = fingerprint(data, inputs[-1].values)
    coords = {"time": panel.time, "basket": labels, "asset": positions, "asset_other": positions}
    schema = request.schema(basket, coords, data, per=["basket"])
    schema.declare(["members"], per=["basket"])
    if request.paths and len(used := np.unique(members)) * len(panel.time) <= _MOST_CELLS_KEPT_AS_GIVEN:
        series = pd.Index(panel.labels, dtype=object)[used]
        schema.coords |= {"unaligned_day": panel.time.rename("unaligned_day"), "series": series}
        schema.constants["unaligned_returns"] = ("unaligned_day", "series"), np.asarray(panel.values[:, used])
    if request.params is not None:
        first = align(np.asarray(panel.values[:, members[0]]), names[0], model.calendar)
        if estimated := known.of_baskets(request, labels, Panel(first.returns, panel.time[first.kept], positions)):
            estimated.record_in(schema)
            inputs.append(Input(estimated.days, ("basket",)))
    length = request.execution.block_length(len(labels), _BLOCK_CELLS // (len(panel.time) * len(positions) ** 2))
    work = _FitBaskets(model, request.estimator, schema.shapes())
    return run(Job(schema, work, [{"basket": length}], inputs, reads=panel.source), request.execution)


def _members(baskets: Any, assets: tuple[str, ...]) -> np.ndarray:
    """(basket, position): columns of the panel."""
    if isinstance(baskets, str) and baskets == "pairs":
        baskets = combinations(assets, 2)
    rows = list(baskets) if isinstance(baskets, Iterable) else []
    if not rows or any(isinstance(row, str) or not isinstance(row, Iterable) for row in rows):
        raise StvolError('baskets must be "pairs" of two or more assets, or lists of names such as [["A", "B"]].')
    groups, column = [[str(name) for name in row] for row in rows], {name: n for n, name in enumerate(assets)}
    for group in groups:
        for name in group:
            if name not in column:
                raise StvolError(f"baskets names {name!r}, which the returns lack. {suggestion(name, assets)}")
        if len(set(group)) != len(group):
            raise StvolError(f"The basket {'/'.join(group)} names an asset twice.")
        if len(group) != len(groups[0]):
            raise StvolError("The baskets of one job must be of one size, since they share their parameters' names.")
    return np.array([[column[name] for name in group] for group in groups], dtype=np.int64)


def _basket_params(table: ParameterTable, params: Any, labels: pd.Index) -> np.ndarray:
    """(basket, parameter), from one set for all or from a fit of many, matched by label. NaN where that failed."""
    given = params["params"] if isinstance(params, xr.Dataset) and "params" in params else params
    if isinstance(given, xr.DataArray) and "basket" in given.dims:
        params = given.rename(basket="asset")
    return asset_params(table, params, labels)


@dataclass(frozen=True)
class _FitBaskets:
    model: MultivariateModel
    estimator: Estimator
    shapes: Shapes

    def __call__(
        self,
        region: Region,
        panel: np.ndarray,
        members: np.ndarray,
        names: np.ndarray,
        params: Any = None,
        days: Any = None,
    ) -> Arrays:
        arrays = self.shapes.blank(region)
        for n, columns in enumerate(members):
            returns, kept, dropped, note = align(panel[:, columns], names[n], self.model.calendar)
            theta = None if params is None else params[n]
            if theta is not None and np.isnan(theta).any():
                record = failure("The fit given as params has no estimates for this basket.")
            else:
                estimated = None if days is None else int(days[n]) or None
                sample = Sample(returns, DataSpec(tuple(names[n])), known=estimated, note=note)
                record = solve(self.estimator, self.model, sample, theta)
            record = _with_data(record, returns, dropped) | {"members": names[n]}
            self.shapes.put(arrays, record, {"basket": n, "time": kept})
        return arrays
