"""The verb `ingest`: a file of any size -> a store of returns."""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stvol.errors import StvolError
from stvol.io.layout import Layout
from stvol.io.lock import sole_writer
from stvol.io.panel import Panel, checksum
from stvol.io.reading.returns import Reading
from stvol.io.reading.source import Options
from stvol.io.replacement import replacing
from stvol.io.results import open_result
from stvol.io.store import Store
from stvol.io.variables.simulation import INGESTED

_CHUNK_CELLS = 1 << 18


def ingest(
    path: str | os.PathLike[str], store: str | os.PathLike[str], *, overwrite: bool = False, **options: Any
) -> xr.Dataset:
    """Read as `read_returns` does, with its options, into a zarr store or a netCDF file, in bounded memory.

    The numbers pass through a scratch file beside the store, of 20 bytes for each.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "a.csv").write_text("date,A,B\\n2024-01-02,10,20\\n2024-01-03,11,19\\n")
    ...     ingest(f"{folder}/a.csv", f"{folder}/a.zarr").returns.values.round(2)
    array([[ 9.53, -5.13]])
    """
    target = Store.at(store)
    if target == Store.at(path):
        raise StvolError(f"{target} is where the input is read from; write the result somewhere else.")
    folder = Path(target.url).parent if target.local else None
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    with target.explaining_errors(), tempfile.TemporaryFile(dir=folder) as scratch:
        reading = Reading(path, Options(**options), scratch)
        layout = _layout(reading)
        if not overwrite and _holds(target, layout):
            return open_result(target.url)
        with replacing(target, overwrite) as working, sole_writer(working):
            width, shapes = reading.source.width, layout.shapes()
            working.prepare(layout, {"asset": min(max(_CHUNK_CELLS // len(reading.time), 1), width)}, True, None)
            for assets, values in reading.blocks():
                working.write(shapes, {"asset": assets}, {"returns": values})
            working.write(shapes, {}, {"status": np.array("ok", dtype=object)})
    return open_result(target.url)


def _layout(reading: Reading) -> Layout:
    """Takes a pass of its own, so that nothing is written before the whole file is known to be sound."""
    total = sum(int(checksum(np.ascontiguousarray(values), 0, assets.start)) for assets, values in reading.blocks())
    data = Panel(None, reading.time, reading.source.assets).digest(total % 2**64)
    coords = {"time": reading.time, "asset": reading.source.assets}
    layout = Layout("returns", {"data": data} | reading.attrs(), coords, registry=INGESTED)
    layout.declare(INGESTED)
    return layout


def _holds(target: Store, layout: Layout) -> bool:
    try:
        found = open_result(target.url)
    except StvolError:
        return False
    return (
        found.attrs["kind"] == "returns"
        and found.attrs["data"] == layout.attrs["data"]
        and bool(found["status"] == "ok")
    )
