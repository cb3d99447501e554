"""Runs a job: into memory, or into a store that resumes."""

import os
import shutil
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from stvol.engine.cluster import Threads, connect
from stvol.engine.graph import BlockTask, build_graph
from stvol.engine.job import Execution, Job
from stvol.engine.progress import progress_bar
from stvol.errors import StvolError
from stvol.io.layout import Arrays, Region
from stvol.io.results import is_netcdf, open_result, write_netcdf
from stvol.io.store import Store, check_same_job
from stvol.io.variables.fit import PENDING


def run(job: Job, execution: Execution) -> xr.Dataset:
    if execution.store is None:
        return _run_in_memory(job, execution)
    store = Store.at(execution.store)
    if job.reads and Store.at(job.reads) == store:
        raise StvolError(f"{store} is where the input is read from; write the result somewhere else.")
    return _run_into_netcdf(job, execution, store) if is_netcdf(store.url) else _run_into_zarr(job, execution, store)


def _run_in_memory(job: Job, execution: Execution) -> xr.Dataset:
    shapes, regions = job.layout.shapes(), job.regions(job.chunks)
    arrays = shapes.blank({}) if len(regions) > 1 else {}

    def collect(region: Region, block: Arrays) -> None:
        if len(regions) > 1:
            shapes.put(arrays, block, region)
        else:
            arrays.update(block)
        block.clear()  # the scheduler holds on to every task's result

    _compute(job, execution, BlockTask(job.work, shapes, None), regions, job.chunks, collect)
    return job.layout.dataset(arrays)


def _run_into_zarr(job: Job, execution: Execution, store: Store) -> xr.Dataset:
    chunks = store.prepare(job.layout, job.chunks, execution.overwrite, job.grows)
    shapes, status = job.layout.shapes(), store.group()["status"]
    regions = []
    for region in job.regions(chunks):
        pending = np.asarray(status[shapes.index(shapes.variables["status"], region)] == PENDING)
        if pending.any():
            regions.append(_unfinished_part(job, region, pending))
    _compute(job, execution, BlockTask(job.work, shapes, store), regions, chunks, lambda region, block: None)
    return store.open()


def _unfinished_part(job: Job, region: Region, pending: np.ndarray) -> Region:
    """A store that has grown may end in a block whose first part is done."""
    if job.grows is None:
        return region
    first = int(np.nonzero(pending)[job.layout.variables["status"].index(job.grows)].min())
    return {**region, job.grows: slice(region[job.grows].start + first, region[job.grows].stop)}


def _run_into_netcdf(job: Job, execution: Execution, target: Store) -> xr.Dataset:
    """netCDF takes no concurrent writes, so the job runs into a zarr store beside it, which is what resumes."""
    if not target.local:
        raise StvolError(f"netCDF can be written to a local path only; use a .zarr store in place of {target}.")
    if os.path.exists(target.url):
        existing = open_result(target.url)
        if not execution.overwrite:
            check_same_job(existing.attrs, job.layout, target)
            if job.grows and existing.sizes[job.grows] < job.layout.sizes[job.grows]:
                raise StvolError(f"{target} is netCDF, which cannot be extended. Use a .zarr store, or --overwrite.")
            if not (existing["status"] == PENDING).any():
                return existing
    working = Store(f"{target.url}.partial.zarr")
    write_netcdf(_run_into_zarr(job, replace(execution, store=working.url), working), target.url)
    shutil.rmtree(working.url)
    return open_result(target.url)


def _compute(
    job: Job,
    execution: Execution,
    task: BlockTask,
    regions: list[Region],
    chunks: Mapping[str, int],
    collect: Callable[[Region, Arrays], None],
) -> None:
    def units(region: Region) -> int:
        parts = [region.get(dim, slice(0, task.shapes.sizes[dim])) for dim in task.shapes.variables["status"]]
        return int(np.prod([part.stop - part.start for part in parts]))

    if not regions:
        return
    total = units({})
    done = total - sum(map(units, regions))
    with connect(execution) as cluster, progress_bar(job.layout.kind, total, done, execution.progress) as advance:

        def finished(number: int, block: Arrays) -> None:
            collect(regions[number], block)
            advance(units(regions[number]))

        in_memory = all(isinstance(source.values, np.ndarray) for source in job.inputs)
        if isinstance(cluster, Threads) and len(regions) == 1 and in_memory:  # a graph would cost more than a small fit
            parts = [values[task.shapes.index(dims, regions[0])] for values, dims in job.inputs]
            finished(0, task(regions[0], *parts) or {})
        else:
            cluster.compute(*build_graph(task, regions, job.inputs, chunks), finished)
