"""One pass over a lazy panel in slabs of whole days, for work that needs every asset of a day at once."""

import operator
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from stvol.engine.cluster import connected
from stvol.engine.job import Execution
from stvol.engine.schedulers import Threads
from stvol.errors import StvolError

SLAB_CELLS = 1 << 21


def slab_days(assets: int) -> int:
    """Return the number of days in a slab of a panel this wide."""
    return max(SLAB_CELLS // assets, 8)


@contextmanager
def by_day(values: Any, execution: Execution) -> Iterator[Any]:
    """Yield `values` (time, asset) as a Dask array whose chunks are slabs.

    In a store that is chunked by asset, every slab needs every chunk. On one machine the chunks are therefore first
    copied into a scratch store in smaller pieces, so that each is read once and none is kept in memory.
    """
    import dask.array as da

    days = slab_days(values.shape[1])
    if isinstance(values, np.ndarray):
        yield da.from_array(values, (days, -1), name=False)
        return
    with connected(execution) as how:
        local = isinstance(how.scheduler, Threads)
    if not (local and values.numblocks[1] > 1 and max(values.chunks[0]) > 4 * days):
        yield slabbed(values)
        return
    import zarr

    with tempfile.TemporaryDirectory(prefix="stvol-slabs-") as folder:
        width = max(values.chunks[1])
        scratch = zarr.create_array(folder, shape=values.shape, chunks=(days, width), dtype=float, compressors=None)
        length = -(-max(values.chunks[0]) // days) * days
        compute(da.store(values.rechunk((length, width)), scratch, lock=False, compute=False), execution)
        yield da.from_zarr(scratch, chunks=(days, values.shape[1]))


def slabbed(values: Any) -> Any:
    """Rechunk a Dask array (time, asset) into slabs."""
    return values.rechunk((slab_days(values.shape[1]), -1))


def with_lags(slabs: Any, lags: int) -> list[tuple[int, Any]]:
    """Return each slab's first day and its delayed values, preceded by `lags` earlier days (NaN before the sample)."""
    from dask import delayed

    before: Any = np.full((lags, slabs.shape[1]), np.nan)
    found, first = [], 0
    for slab, days in zip(slabs.to_delayed()[:, 0], slabs.chunks[0], strict=True):
        found.append((first, delayed(_joined)(before, slab) if lags else slab))
        before, first = delayed(_last_rows)(slab if days >= lags else found[-1][1], lags), first + days
    return found


def _joined(before: np.ndarray, slab: np.ndarray) -> np.ndarray:
    """Given a list of delayed values, Dask would optimise the graph of each."""
    return np.concatenate([before, slab])


def _last_rows(values: np.ndarray, count: int) -> np.ndarray:
    return values[len(values) - count :].copy()


def reduce_slabs(
    slabs: Any,
    lags: int,
    work: Callable[[np.ndarray, int], Any],
    merge: Callable[[Any, Any], Any],
    execution: Execution,
) -> Any:
    """Call `work(values with their lags, first day)` for each slab, and merge the results in time order."""
    from dask import delayed

    total = None
    for first, values in with_lags(slabs, lags):
        part = delayed(work)(values, first)
        total = part if total is None else delayed(merge)(total, part)
    return compute(total, execution)


def reduce_days(values: Any, work: Callable[[np.ndarray], np.ndarray], execution: Execution) -> np.ndarray:
    """Apply `work`, which turns each day of a slab into a few numbers, and return them in time order."""
    with by_day(values, execution) as slabs:
        return np.concatenate(reduce_slabs(slabs, 0, lambda slab, first: [work(slab)], operator.add, execution))


def compute(collection: Any, execution: Execution) -> Any:
    """Compute a Dask collection on the execution's cluster."""
    from dask import delayed

    final, results = delayed(_same)(collection), []
    with connected(execution) as how:
        how.scheduler.compute(dict(final.__dask_graph__()), [final.key], lambda number, result: results.append(result))
    if not results:
        raise StvolError("A pass over the panel kept killing its workers. Give them more memory, or smaller chunks.")
    return results[0]


def _same(value: Any) -> Any:
    return value
