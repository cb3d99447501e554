"""Reads zarr and netCDF into a source, whatever their dimensions are called."""

import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stvol.errors import BadCell, StvolError, check_choice, listing
from stvol.io.metadata import is_store
from stvol.io.panel import as_panel
from stvol.io.reading.source import PERCENT_LOG_RETURNS, Options, Source
from stvol.io.store import Store, quiet_zarr
from stvol.io.swap import readable
from stvol.io.time.index import read_time
from stvol.io.time.style import DateStyle
from stvol.io.time.text import is_date
from stvol.io.words import DATE, PRICES, READABLE, field_of, plain

_NETCDF_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_MOST_BYTES_LOADED = 1 << 28


def array_format(store: Store) -> str | None:
    files, path = store.filesystem()
    if files.isfile(path):
        return "netcdf" if files.cat_file(path, 0, 4).startswith(_NETCDF_MAGIC) else None
    if is_store(store):
        return "zarr"
    return "zarr" if any(files.exists(f"{path}/{name}") for name in ("zarr.json", ".zgroup", ".zarray")) else None


def read_arrays(store: Store, kind: str, name: str, options: Options) -> Source:
    options.refuse("zarr or netCDF", "decimal", "encoding", "table")
    dataset = _open_zarr(store) if kind == "zarr" else _open_netcdf(store)
    ours = "stvol_version" in dataset.attrs
    if ours and "status" in dataset and (dataset["status"] == "pending").any():
        raise StvolError(f"{name} is unfinished; run the job that writes it again.")
    data = _variable(dataset, name, options.column or ("returns" if ours and "returns" in dataset else None))
    field, (data, notes) = str(data.name or ""), _two_dimensional(data, name, options)
    panel = as_panel(data)
    if not ours and (unread := [key for key in dataset.data_vars if key != field and key not in panel.labels]):
        notes.append(f"left out {listing(unread, 20)}")
    if ours and PERCENT_LOG_RETURNS in str(dataset.attrs.get("description")):
        notes.append(f"ingested from prices as {PERCENT_LOG_RETURNS}")
    columns = options.positions(panel.labels, name) if options.assets else slice(None)
    values = panel.values[:, columns]
    hint = "prices" if field_of(field) in PRICES else "returns" if field_of(field) == "return" else None
    block, lazy = lambda first, stop: np.asarray(values[:, first:stop]), values if panel.lazy else None
    fields, zone = [field] if field else [], dataset.attrs.get("time_zone")
    return Source(name, panel.time, panel.assets[columns], block, hint, fields, notes, lazy, store.url, zone)


def _open_zarr(store: Store) -> xr.Dataset:
    import dask.array as da
    import zarr

    if is_store(store):
        return readable(store).open()  # which checks each chunk
    with quiet_zarr(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning)  # about the way that others wrote it
        try:
            root: Any = zarr.open(store.url, mode="r")
            arrays = dict(root.arrays()) if isinstance(root, zarr.Group) else {"": root}
            for array in arrays.values():
                described = array.metadata.to_dict()
                if "pickle" in str([described.get(key) for key in ("filters", "compressor", "codecs")]).lower():
                    raise StvolError("it holds pickled data, which could run code")
            if "" in arrays:
                return xr.DataArray(
                    da.from_zarr(root), dims=["time", *(f"axis{n}" for n in range(1, root.ndim))]
                ).to_dataset(name="values")
            consolidated = root.metadata.consolidated_metadata is not None
            return xr.open_zarr(store.url, consolidated=consolidated, zarr_format=root.metadata.zarr_format)
        except (KeyError, TypeError, ValueError) as error:
            raise StvolError(f"{store} cannot be read as zarr: {error}.") from error


def _open_netcdf(store: Store) -> xr.Dataset:
    if not store.local:
        raise StvolError(f"netCDF can be read from a local path only; copy {store} first, or use zarr.")
    try:
        with xr.open_dataset(store.url, engine="netcdf4") as dataset:
            if dataset.nbytes <= _MOST_BYTES_LOADED:
                return dataset.load()
        return xr.open_dataset(store.url, engine="netcdf4", chunks="auto")
    except (OSError, ValueError) as error:
        raise StvolError(f"{store} cannot be read as netCDF: {error}.") from error


def _variable(dataset: xr.Dataset, name: str, wanted: str | None) -> xr.DataArray:
    numeric = {str(key): each for key, each in dataset.data_vars.items() if each.dtype.kind in "fiu" and each.ndim}
    if wanted is not None:
        check_choice("variable", wanted, numeric)
        return numeric[wanted]
    widest = max((each.ndim for each in numeric.values()), default=0)
    numeric = {
        key: each for key, each in numeric.items() if each.ndim == widest and not key.endswith(("bnds", "bounds"))
    }
    readable = sorted((READABLE.index(kind), key) for key in numeric if (kind := field_of(key)) in READABLE)
    if readable or len(numeric) == 1:
        return numeric[readable[0][1] if readable else next(iter(numeric))]
    if widest == 1 and len({each.dims for each in numeric.values()}) == 1:
        return dataset[list(numeric)].to_dataarray("asset")
    raise StvolError(
        f"{name} has no single variable to read. Choose from {listing(numeric, 12) or 'none'} with --column (column=)."
    )


def _two_dimensional(data: xr.DataArray, name: str, options: Options) -> tuple[xr.DataArray, list[str]]:
    """Return the data as (time, asset), with notes on what was chosen. A grid is read row by row."""
    dated = [
        dim for dim in data.dims if data[dim].dtype.kind == "M" or isinstance(data.indexes.get(dim), xr.CFTimeIndex)
    ]
    dated = dated or [dim for dim in data.dims if plain(str(dim)) in DATE | {"t", "days", "step", "obs"}]
    if not dated and data.ndim > 1 and "asset" not in data.dims:
        raise StvolError(f"{name}: none of the dimensions {listing(data.dims)} holds dates or is called time.")
    along = (dated or [dim for dim in data.dims if dim != "asset"] or data.dims)[0]
    notes = []
    for dim in (dim for dim in data.dims if dim != along and data.ndim > 2):
        labels = [field_of(str(label)) for label in data[dim].values[:20]]
        if all(labels) and (ranked := [(READABLE.index(x), n) for n, x in enumerate(labels) if x in READABLE]):
            data = data.isel({dim: min(ranked)[1]})
            notes.append(f"{dim} {data[dim].item()}")
    data, time = data.transpose(along, ...), _time(data.get_index(along), name, options)
    others = [data.get_index(dim) for dim in data.dims[1:]]
    if len(others) > 1:
        notes.append(
            f"a {' × '.join(str(len(index)) for index in others)} grid over {listing(data.dims[1:])}, row by row"
        )
        others = [pd.Index(["_".join(map(str, cell)) for cell in product(*others)], dtype=object)]
    assets = others[0] if others else [str(data.name)]
    assets = [label.decode() if isinstance(label, bytes) else label for label in assets]
    coords = {"time": time.rename("time"), "asset": pd.Index(assets, name="asset")}
    return xr.DataArray(data.data.reshape(len(time), -1), coords, ("time", "asset")), notes


def _time(index: pd.Index, name: str, options: Options) -> pd.Index:
    """Apply the user's options for dates. Labels that need none are left to `as_panel`."""
    written = index.dtype.kind not in "iufM" and len(str(index[0])) >= 6 and all(is_date(str(x)) for x in index[:50])
    if options.dates == "none":
        return pd.RangeIndex(len(index))
    if isinstance(index, pd.DatetimeIndex) or (options.date_style == DateStyle() and not written):
        return index
    try:
        return pd.Index(read_time([str(label) for label in index], options.date_style).values)
    except BadCell as bad:
        raise StvolError(f"{name}: the date {index[bad.position]!r} {bad.reason}.") from None
