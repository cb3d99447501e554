"""A Gaussian fit of a network that does not fit in memory: one pass for the days' statistics, then the search on those.

What runs over time and locations takes a second pass. It stays lazy in the result, or streams into the store.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from stvol.engine import slabs
from stvol.engine.job import Job
from stvol.engine.run import run
from stvol.errors import StvolError
from stvol.io.layout import Arrays, Layout, Region
from stvol.io.panel import checksum
from stvol.io.results import is_netcdf
from stvol.io.store import Store
from stvol.io.variables.fit import PENDING
from stvol.models.base import Record, Sample
from stvol.models.spatial import MSSpatialARCH
from stvol.models.spatial import days as daily
from stvol.models.spatial.days import Days, Gaps, Summarised
from stvol.models.spatial.network import Network
from stvol.models.spatial.outlook import CELL_OUTPUTS, Outlook
from stvol.workflows.request import Request, solve

_CELLS = ("returns", *CELL_OUTPUTS)


class _Pass(NamedTuple):
    days: Days
    gaps: Gaps
    checksum: int


def fit(request: Request, bare: Sample, theta: np.ndarray | None, layout_for: Callable[[str], Layout]) -> xr.Dataset:
    model, panel, execution = request.model, request.panel, request.execution
    assert isinstance(model, MSSpatialARCH)
    store = None if execution.store is None or not request.paths else Store.at(execution.store)
    if store and is_netcdf(store.url):
        raise StvolError("The paths of a network this large cannot go to netCDF. Use a .zarr store, or paths=False.")
    if store and panel.source and Store.at(panel.source) == store:
        raise StvolError(f"{store} is where the input is read from; write the result somewhere else.")
    with slabs.by_day(panel.values, execution) as values:
        effects = None
        if model.fixed_effects:
            effects = daily.location_effects(slabs.reduce_slabs(values, 0, _effect_sums, np.add, execution))
        work = partial(_summarise, Network(bare.design.weights), effects)
        found = slabs.reduce_slabs(values, 1, work, _merge, execution)
        sample = Summarised(bare.returns, bare.design, bare.exog, days=found.days, gaps=found.gaps, effects=effects)
        layout = layout_for(panel.digest(found.checksum))
        if store:
            store.prepare(layout, {"time": values.chunksize[0]}, execution.overwrite, None)
            if store.group()["status"][()] != PENDING:
                return store.open()
        record = solve(request.estimator, model, sample, theta)
        if store:
            _write(_cells(model, sample, record, values), store, request)
    small = replace(layout, variables={name: dims for name, dims in layout.variables.items() if name not in _CELLS})
    arrays = small.shapes().blank({})
    small.shapes().put(arrays, record, {})
    if store:
        store.write(small.shapes(), {}, arrays)
        return store.open()
    result = run(Job(small, _Done(arrays), reads=panel.source), execution)
    if request.paths:
        cells = layout.dataset(_cells(model, sample, record, slabs.slabbed(panel.values)))
        result = result.assign({name: cells[name] for name in _CELLS})
    return result


@dataclass(frozen=True)
class _Done:
    arrays: Arrays

    def __call__(self, region: Region) -> Arrays:
        return dict(self.arrays)


def _effect_sums(returns: np.ndarray, first: int) -> np.ndarray:
    return daily.effect_sums(returns)


def _summarise(network: Network, effects: np.ndarray | None, returns: np.ndarray, first: int) -> _Pass:
    gram, share = daily.summarise(network, daily.log_squares(returns, effects))
    own = np.ascontiguousarray(returns[1:])
    return _Pass(Days(gram[1:], share[1:]), daily.count_gaps(own), int(checksum(own, first, 0)))


def _merge(earlier: _Pass, later: _Pass) -> _Pass:
    days = Days(*map(np.concatenate, zip(earlier.days, later.days, strict=True)))
    return _Pass(days, Gaps(*map(np.add, earlier.gaps, later.gaps)), (earlier.checksum + later.checksum) % 2**64)


def _cells(model: MSSpatialARCH, sample: Summarised, record: Record, values: Any) -> dict[str, Any]:
    """_CELLS as Dask arrays, from the returns in slabs."""
    import dask.array as da
    from dask import delayed

    if "params" not in record:
        return {"returns": values} | {name: da.full_like(values, np.nan) for name in CELL_OUTPUTS}
    problem = model.problem(sample)
    outlook = delayed(Outlook)(
        problem.spec.network, *_opaque(problem.spec.regimes(record["params"]), problem.effects, problem.usual)
    )
    by_day = [np.vstack([each[:1], each]) for each in (problem.exog, record["predicted_prob"], record["filtered_prob"])]
    by_day[1][1] = np.nan  # the first day has no lags, and so no variance
    blocks: dict[str, list[Any]] = {name: [] for name in CELL_OUTPUTS}
    for (first, returns), days in zip(slabs.with_lags(values, 1), values.chunks[0], strict=True):
        cells = delayed(Outlook.cells)(outlook, returns, *(each[first : first + days + 1] for each in by_day))
        for name in CELL_OUTPUTS:
            blocks[name].append(da.from_delayed(cells[name][1:], (days, values.shape[1]), float))
    return {"returns": values} | {name: da.concatenate(parts) for name, parts in blocks.items()}


def _opaque(*values: Any) -> list[Any]:
    """As single nodes of a graph, which Dask does not take apart."""
    from dask import delayed

    return [delayed(value, traverse=False) for value in values]


def _write(cells: dict[str, Any], store: Store, request: Request) -> None:
    import dask.array as da

    group = store.group("r+")
    targets = [group[name] for name in cells]
    sources = [values.rechunk(target.chunks) for values, target in zip(cells.values(), targets, strict=True)]
    slabs.compute(da.store(sources, targets, lock=False, compute=False), request.execution)
