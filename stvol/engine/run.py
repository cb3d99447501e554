"""Runs a job, either into memory or into a store from which it can resume."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from stvol.core.variable import PENDING
from stvol.engine.cluster import connected
from stvol.engine.graph import BlockTask, build_graph, message_of
from stvol.engine.job import Execution, Job
from stvol.engine.memory import check_memory
from stvol.engine.preflight import check_access
from stvol.engine.progress import progress_bar
from stvol.engine.schedulers import Distributed, Threads
from stvol.engine.writer import check_not_input
from stvol.errors import StvolError, warn
from stvol.io import layout
from stvol.io.metadata import WHEN_FINISHED, DamagedStoreError, check_same_job
from stvol.io.replacement import destination, replacing, tidy
from stvol.io.results import is_netcdf, netcdf_attrs, open_result
from stvol.io.schema import Arrays, Region
from stvol.io.store import Store

_GIVEN_UP = "This block kept killing its worker"  # stores of every release are searched for these words
_KILLER = f"{_GIVEN_UP}, most often for lack of memory. Run the job again with more memory or a smaller block_size."
_DIVISIBLE = ("asset", "basket", "replication")  # the dimensions along which block_size counts


def run(job: Job, execution: Execution) -> xr.Dataset:
    """Run a job and return its result, which is lazy if it is in a zarr store."""
    store = None if execution.store is None else Store.at(execution.store)
    if store:
        check_not_input(store, job.reads)
    with connected(execution) as execution:
        check_memory(job.schema.shapes(), job.chunks, store is not None, isinstance(execution.scheduler, Threads))
        if store is None:
            _check_workers(job, execution, None)
            return _run_in_memory(job, execution)
        if is_netcdf(store.url):
            return _run_into_netcdf(job, execution, store)
        _run_into_zarr(job, execution, store)
        return store.open()


def _check_workers(job: Job, execution: Execution, store: Store | None) -> None:
    if isinstance(execution.scheduler, Distributed):
        check_access(execution.scheduler.client, store, Store.at(job.reads) if job.reads else None)


def _run_in_memory(job: Job, execution: Execution) -> xr.Dataset:
    arrays = _collect(job, execution)
    if job.then:
        arrays |= _collect(job.then(job.schema.dataset(arrays)), execution)
    if job.summarize:
        arrays |= job.summarize(job.schema.dataset(arrays))
    return job.schema.dataset(arrays)


def _collect(job: Job, execution: Execution) -> Arrays:
    """Compute every block of a job, and assemble them in memory."""
    shapes, regions = job.shapes(), job.regions(job.chunks)
    arrays = shapes.blank({}, job.outermost) if len(regions) > 1 else {}

    def collect(region: Region, block: Arrays) -> None:
        if len(regions) > 1:
            shapes.put(arrays, block, region)
        else:
            arrays.update(block)
        block.clear()  # the scheduler holds on to every task's result

    in_place = job.in_place and len(regions) > 1 and isinstance(execution.scheduler, Threads)
    task = BlockTask(job.work, shapes, job.mark, result=arrays if in_place else None)
    _compute(job, execution, task, regions, job.chunks, collect)
    return arrays


def _run_into_zarr(job: Job, execution: Execution, target: Store) -> None:
    with destination(target, job.schema, execution.overwrite) as store:
        _check_workers(job, execution, store)
        marks = _marks(job)
        chunks = layout.prepare(store, job.schema, job.chunks, marks, job.grows)
        _retry_given_up(job, store, chunks)
        _fill(job, execution, store, chunks)
        if job.then:
            _fill(job.then(store.open()), execution, store, chunks)
        if job.summarize:
            store.write(job.schema.shapes(), {}, job.summarize(store.open()))
        # A store that is longer than this job may have pending blocks beyond the job's end.
        if not job.grows or not _values(store.open()["status"] == PENDING).any():
            layout.finish(store)


def _marks(job: Job) -> dict[str, str]:
    """Return, for each variable, the status variable that is written after it. Summaries have none."""
    later = "status" if job.then else WHEN_FINISHED
    return dict.fromkeys(job.schema.variables, later) | dict.fromkeys(job.shapes().variables, job.mark)


def _retry_given_up(job: Job, store: Store, chunks: Mapping[str, int]) -> None:
    """Make the blocks that an earlier run gave up pending again, with what a second stage computed from them."""
    if not store.exists(f"{job.mark}/c"):
        return
    for mark, affected in {job.mark: ["status", job.mark], "status": ["status"]}.items():
        lost, dims = _given_up(store.open(), mark), job.schema.variables[mark]
        if lost.any():
            regions = [region for region in job.regions(chunks) if lost[job.shapes().index(dims, region)].any()]
            layout.reopen(store, affected, regions)


def _given_up(result: xr.Dataset, mark: str) -> np.ndarray:
    """Return which cells of a status variable belong to a block that was given up."""
    failed = _values(result[mark] == "failed")
    if not failed.any() or message_of(mark) not in result:  # a result without messages fails in no other way
        return failed
    starts = np.vectorize(lambda message: message.startswith(_GIVEN_UP), otypes=[bool])
    return np.asarray(failed & starts(_values(result[message_of(mark)])))


def _values(array: xr.DataArray) -> np.ndarray:
    """Read an array in this process, so as not to wait for workers that may have nothing else to do."""
    return array.compute(scheduler="threads").to_numpy()


def _fill(job: Job, execution: Execution, store: Store, chunks: Mapping[str, int]) -> None:
    """Compute the pending blocks of a store."""
    shapes = job.shapes()
    chunks = {dim: chunks[dim] for dim in job.chunks}  # a later stage may split fewer dimensions
    regions = job.regions(chunks)
    if store.exists(f"{job.mark}/c"):
        dims, waiting = shapes.variables[job.mark], _values(store.open()[job.mark] == PENDING)
        pending = ((region, np.asarray(waiting[shapes.index(dims, region)])) for region in regions)
        regions = [_unfinished_part(job, region, cells) for region, cells in pending if cells.any()]
    if not regions:
        return
    layout.begin_writing(store, job.schema, chunks)
    task = BlockTask(job.work, shapes, job.mark, store, job.schema.identity)
    for dim in _DIVISIBLE:  # a store keeps its chunks, so a smaller block_size divides the work within each
        if execution.block_size and chunks.get(dim, 0) > execution.block_size:
            task = replace(task, pieces=(dim, execution.block_size), input_dims=tuple(x.dims for x in job.inputs))
    _compute(job, execution, task, regions, chunks, lambda region, block: None)


def _unfinished_part(job: Job, region: Region, pending: np.ndarray) -> Region:
    """Return the part of a block that is left to do. In a store that has grown, its first part may be done."""
    if job.grows is None:
        return region
    first = int(np.nonzero(pending)[job.schema.variables[job.mark].index(job.grows)].min())
    return {**region, job.grows: slice(region[job.grows].start + first, region[job.grows].stop)}


def _run_into_netcdf(job: Job, execution: Execution, target: Store) -> xr.Dataset:
    """Run into a zarr store beside the file, and convert it at the end, because netCDF allows only one writer."""

    def incomplete(result: xr.Dataset) -> bool:
        lost = any(_given_up(result, mark).any() for mark in {job.mark, "status"})
        return lost or bool((result["status"] == PENDING).any())

    if target.local and os.path.exists(target.url) and not execution.overwrite:
        check_same_job(netcdf_attrs(target), job.schema, target)
        try:
            existing = open_result(target.url)
        except DamagedStoreError:
            warn(f"{target} is damaged, and is being computed again.")
        else:
            if job.grows and existing.sizes[job.grows] < job.schema.sizes[job.grows]:
                raise StvolError(f"{target} is netCDF, which cannot be extended. Use a .zarr store, or --overwrite.")
            if not incomplete(existing):
                tidy(target, job.schema)
                return existing
    with replacing(target, keep=incomplete) as draft:
        _run_into_zarr(job, execution, draft)
    return open_result(target.url)


def _compute(
    job: Job,
    execution: Execution,
    task: BlockTask,
    regions: list[Region],
    chunks: Mapping[str, int],
    collect: Callable[[Region, Arrays], None],
) -> None:
    """Run `task` on each region, and hand each finished block to `collect`."""

    def units(region: Region) -> int:
        parts = [region.get(dim, slice(0, task.shapes.sizes[dim])) for dim in task.shapes.variables[job.mark]]
        return int(np.prod([part.stop - part.start for part in parts]))

    if not regions:
        return
    cluster, total = execution.scheduler, units({})
    with progress_bar(job.schema.kind, total, total - sum(map(units, regions)), execution.progress) as advance:

        def finish(region: Region, block: Arrays | None) -> None:
            collect(region, block or {})
            advance(units(region))

        def attempt(batch: list[Region]) -> list[Region]:
            fuse = isinstance(cluster, Distributed) and job.reads is not None
            graph, keys = build_graph(task, batch, job.inputs, chunks, fuse)
            lost = cluster.compute(graph, keys, lambda n, block: finish(batch[n], block), gather=task.store is None)
            return [batch[n] for n in lost]

        in_memory = all(isinstance(source.values, np.ndarray) for source in job.inputs)
        serial = len(regions) == 1 or (execution.workers == 1 and task.store is None)
        if isinstance(cluster, Threads) and in_memory and serial:  # a graph would cost more than a small fit
            for region in regions:
                finish(region, task(region, *(values[task.shapes.index(dims, region)] for values, dims in job.inputs)))
            return
        # Dask blames every task that a dead worker held, so each of those is tried again on its own.
        for region in attempt(regions):
            if attempt([region]):
                finish(region, task.give_up(region, _KILLER))
