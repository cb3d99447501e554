"""A Gaussian fit of a network that does not fit in memory: one pass for the days' statistics, then the search on those.

What runs over time and locations takes a second pass. It stays lazy in the result, or streams into the store.
"""

import operator
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr

from stvol.core.records import FitRecord, with_notes
from stvol.engine import slabs
from stvol.engine.cluster import connected
from stvol.engine.job import Computed, Job
from stvol.engine.run import run
from stvol.engine.writer import ResultWriter, check_not_input, result_writer
from stvol.errors import StvolError
from stvol.io.panel import checksum
from stvol.io.results import is_netcdf
from stvol.io.schema import Arrays, ResultSchema
from stvol.io.store import Store
from stvol.models.base import Sample
from stvol.models.posterior_predictive import INTERVALS, PATHS_AT_THE_MEAN
from stvol.models.spatial import MSSpatialARCH
from stvol.models.spatial import sufficient_stats as daily
from stvol.models.spatial.forecast import CELL_OUTPUTS, SpatialForecaster
from stvol.models.spatial.network import Network
from stvol.models.spatial.sufficient_stats import DailyGram, Gaps, ReducedSample
from stvol.workflows.request import Request, solve

_CELLS = ("returns", *CELL_OUTPUTS)


class _Pass(NamedTuple):
    days: DailyGram
    gaps: Gaps
    checksum: int


def fit(
    request: Request, bare: Sample, theta: np.ndarray | None, schema_for: Callable[[str], ResultSchema]
) -> xr.Dataset:
    model, panel, execution = request.model, request.panel, request.execution
    assert isinstance(model, MSSpatialARCH)
    store = None if execution.store is None or not request.paths else Store.at(execution.store)
    if store and is_netcdf(store.url):
        raise StvolError("The paths of a network this large cannot go to netCDF. Use a .zarr store, or paths=False.")
    if store:
        check_not_input(store, panel.source)
    with slabs.by_day(panel.values, execution) as values, ExitStack() as held:
        effects = None
        if model.fixed_effects and bare.known_returns is not None:
            effects = daily.location_effects(daily.effect_sums(bare.known_returns))
        elif model.fixed_effects:
            effects = daily.location_effects(
                slabs.reduce_slabs(values[: bare.known], 0, _effect_sums, np.add, execution)
            )
        work = partial(_summarise, Network(bare.data_spec.weights), effects)
        with connected(execution) as how, ThreadPoolExecutor(1) as beside:
            if how.workers != 1:  # the network keeps its log-determinant, which does not depend on the returns
                beside.submit(lambda: model.spec(bare.data_spec).network.determinant)
            found = slabs.reduce_slabs(values, 1, work, _merge, how)
        sample = ReducedSample(
            bare.returns,
            bare.data_spec,
            bare.exog,
            bare.known,
            known_returns=bare.known_returns,
            days=found.days,
            gaps=found.gaps,
            effects=effects,
        )
        schema = schema_for(panel.digest(found.checksum))
        for name in ("pit", *INTERVALS):  # they would take further passes over the panel
            schema.variables.pop(name, None)
        if store:
            writer = held.enter_context(
                result_writer(store, schema, {"time": values.chunksize[0]}, execution.overwrite)
            )
            if writer.finished:
                held.close()
                return store.open()
        record = solve(request.estimator, model, sample, theta)
        record = with_notes(record, PATHS_AT_THE_MEAN if "draws" in record else "")
        small = replace(schema, variables={name: dims for name, dims in schema.variables.items() if name not in _CELLS})
        arrays = small.shapes().blank({})
        small.shapes().put(arrays, record, {})
        if store:
            write = partial(_write_slab, _Cells(model, sample, record) if "params" in record else None, writer)
            slabs.reduce_slabs(values.rechunk((writer.chunks["time"], -1)), 1, write, operator.add, execution)
            writer.write({}, arrays)
            held.close()
            return store.open()
    result = run(Job(small, Computed(arrays), reads=panel.source), execution)
    if request.paths:
        lazy = schema.dataset(_lazy_cells(model, sample, record, slabs.slabbed(panel.values)))
        result = result.assign({name: lazy[name] for name in _CELLS})
    return result


def _effect_sums(returns: np.ndarray, first: int) -> np.ndarray:
    return daily.effect_sums(returns)


def _summarise(network: Network, effects: np.ndarray | None, returns: np.ndarray, first: int) -> _Pass:
    gram, share = daily.summarise(network, daily.log_squares(returns, effects))
    days, own = DailyGram(gram[1:], share[1:]), np.ascontiguousarray(returns[1:])
    complete = (days.scored == network.size).all()
    return _Pass(days, daily.count_gaps(own[:0] if complete else own), int(checksum(own, first, 0)))


def _merge(earlier: _Pass, later: _Pass) -> _Pass:
    days = DailyGram(*map(np.concatenate, zip(earlier.days, later.days, strict=True)))
    return _Pass(days, Gaps(*map(np.add, earlier.gaps, later.gaps)), (earlier.checksum + later.checksum) % 2**64)


class _Cells:
    """CELL_OUTPUTS of a slab, from its returns after those of the day before."""

    def __init__(self, model: MSSpatialARCH, sample: ReducedSample, record: FitRecord) -> None:
        problem = model.problem(sample)
        regimes = problem.spec.regimes(record["params"])
        self._forecaster = SpatialForecaster(problem.spec.network, regimes, problem.effects, problem.usual)
        self._by_day = [
            np.vstack([x[:1], x]) for x in (problem.exog, record["predicted_prob"], record["filtered_prob"])
        ]
        self._by_day[1][1] = np.nan  # the first day has no lags, and so no variance

    def of(self, returns: np.ndarray, first: int) -> Arrays:
        cells = self._forecaster.cells(returns, *(each[first : first + len(returns)] for each in self._by_day))
        return {name: values[1:] for name, values in cast(Arrays, cells).items()}


def _write_slab(cells: _Cells | None, writer: ResultWriter, returns: np.ndarray, first: int) -> int:
    """Gives its number of days. Adding those up makes Dask take the slabs in order, and so hold few."""
    days = len(returns) - 1
    blank = dict.fromkeys(CELL_OUTPUTS, np.broadcast_to(np.nan, returns[1:].shape))
    arrays = {"returns": returns[1:]} | (cells.of(returns, first) if cells else blank)
    writer.write({"time": slice(first, first + days)}, arrays)
    return days


def _lazy_cells(model: MSSpatialARCH, sample: ReducedSample, record: FitRecord, values: Any) -> dict[str, Any]:
    """_CELLS as Dask arrays, from the returns in slabs."""
    import dask.array as da
    from dask import delayed

    if "params" not in record:
        return {"returns": values} | {name: da.full_like(values, np.nan) for name in CELL_OUTPUTS}
    cells = delayed(partial(_Cells, model, sample, record))()  # as one node, which Dask does not take apart
    blocks: dict[str, list[Any]] = {name: [] for name in CELL_OUTPUTS}
    for (first, returns), days in zip(slabs.with_lags(values, 1), values.chunks[0], strict=True):
        slab = delayed(_Cells.of)(cells, returns, first)
        for name in CELL_OUTPUTS:
            blocks[name].append(da.from_delayed(slab[name], (days, values.shape[1]), float))
    return {"returns": values} | {name: da.concatenate(parts) for name, parts in blocks.items()}
