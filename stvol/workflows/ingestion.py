"""The verb `ingest`: turns a file of any size into a store of returns."""

import os
import tempfile
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stvol.engine.writer import ResultWriter, check_not_input, result_writer
from stvol.errors import StvolError
from stvol.io.panel import Panel, checksum
from stvol.io.reading.returns import Reading
from stvol.io.reading.source import Options
from stvol.io.replacement import replacing, tidy
from stvol.io.results import is_netcdf, open_result
from stvol.io.schema import ResultSchema
from stvol.io.store import Store
from stvol.io.variables.simulation import INGESTED
from stvol.io.verification import verify

_WRITERS = 2


def ingest(
    path: str | os.PathLike[str], store: str | os.PathLike[str], *, overwrite: bool = False, **options: Any
) -> xr.Dataset:
    """Read a file of any size into a store of returns, in bounded memory.

    The numbers pass through a scratch file beside the store, which takes 20 bytes for each.

    Parameters
    ----------
    path : path
        A file, folder or glob, as for `stvol.read_returns`.
    store : path
        The zarr store or netCDF file to write.
    overwrite : bool
        Whether to replace an existing result.
    **options
        The options of `stvol.read_returns`.

    Returns
    -------
    xarray.Dataset
        The stored ``returns``, opened lazily.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "a.csv").write_text("date,A,B\\n2024-01-02,10,20\\n2024-01-03,11,19\\n")
    ...     ingest(f"{folder}/a.csv", f"{folder}/a.zarr").returns.values.round(2)
    array([[ 9.53, -5.13]])
    """
    target = Store.at(store)
    check_not_input(target, os.fspath(path))
    folder = Path(target.url).parent if target.local else None
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    with target.explaining_errors(), tempfile.TemporaryFile(dir=folder) as scratch:
        reading = Reading(path, Options(**options), scratch)
        schema = _schema(reading)
        if not overwrite and _holds(target, schema):
            tidy(target, schema)
            return open_result(target.url)
        chunks = {"asset": reading.source.chunk_width}
        with (
            replacing(target) if is_netcdf(target.url) else nullcontext(target) as working,
            result_writer(working, schema, chunks, overwrite) as writer,
        ):
            if not writer.finished:
                _write_blocks(reading, writer)
                writer.write({}, {"status": np.array("ok", dtype=object)})
    return open_result(target.url)


def _write_blocks(reading: Reading, writer: ResultWriter) -> None:
    """Other threads compress and sync the blocks, while this one prepares the next."""
    with ThreadPoolExecutor(_WRITERS) as pool:
        writing = deque[Future[None]]()
        for assets, values in reading.blocks():
            if len(writing) == _WRITERS:
                writing.popleft().result()
            writing.append(pool.submit(writer.write, {"asset": assets}, {"returns": values}))
        for write in writing:
            write.result()


def _schema(reading: Reading) -> ResultSchema:
    """Describe the store. This reads the whole file once, so that nothing is written unless all of it is valid."""
    total = sum(int(checksum(np.ascontiguousarray(values), 0, assets.start)) for assets, values in reading.blocks())
    data = Panel(None, reading.time, reading.source.assets).digest(total % 2**64)
    coords = {"time": reading.time, "asset": reading.source.assets}
    schema = ResultSchema("returns", {"data": data} | reading.attrs(), coords, registry=INGESTED)
    schema.declare(INGESTED)
    return schema


def _holds(target: Store, schema: ResultSchema) -> bool:
    """Return whether `target` already holds these returns, finished and undamaged."""
    try:
        found = open_result(target.url)
    except StvolError:
        return False
    return (
        found.attrs["kind"] == "returns"
        and found.attrs["data"] == schema.attrs["data"]
        and bool(verify(target.url))
        and bool(found["status"] == "ok")
    )
