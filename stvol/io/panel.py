"""Converts any object that holds returns into one (time, asset) panel, with the oldest day first."""

import hashlib
import os
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stvol.core.simd.jit import kernel
from stvol.errors import StvolError, listing, warn
from stvol.io.frames import as_pandas, numbers_of, with_time_as_index
from stvol.io.time.counts import SMALLEST_DAY_NUMBER
from stvol.io.time.index import TimeIndex, time_index
from stvol.io.words import names_time


@dataclass(frozen=True)
class Panel:
    values: Any  # (time, asset), float64: a NumPy or a Dask array; NaN where an asset has no return
    time: pd.Index
    assets: pd.Index
    single: bool = False  # it came as one series, so results have no asset dimension
    source: str | None = None  # the store that a lazy panel reads from
    order: np.ndarray | None = None  # if the rows were sorted by time, the position in which each was given
    zone: str | None = None  # the time zone that the dates came in
    local: bool = False  # whether they are dates of that zone, and not times in UTC
    doubt: str | None = None  # why labels that look like dates were not converted

    @property
    def dated(self) -> bool:
        return isinstance(self.time, pd.DatetimeIndex)

    @property
    def lazy(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(str, self.assets.tolist()))

    @property
    def naming(self) -> dict[str, str]:
        """The attribute that names a single series, whose results have no asset dimension to do so."""
        named = self.single and isinstance(self.assets[0], str) and self.assets[0] not in ("series", "returns")
        return {"series": self.assets[0]} if named else {}

    def loaded(self) -> "Panel":
        return replace(self, values=np.asarray(self.values), source=None)

    def to_xarray(self) -> xr.DataArray:
        coords = {"time": self.time, "asset": self.assets}
        return xr.DataArray(self.values, coords, ("time", "asset"), name="returns")

    def fingerprint(self) -> str:
        """Return a digest of the numbers and labels that does not depend on how they are chunked."""
        if self.lazy:
            sums = self.values.map_blocks(
                _chunk_checksum, chunks=(1, 1), dtype=np.uint64, meta=np.empty((0, 0), np.uint64)
            )
            total = sums.sum().compute()
        else:
            total = checksum(np.ascontiguousarray(self.values), 0, 0)
        return self.digest(int(total))

    def digest(self, total: int) -> str:
        """Return the fingerprint, given the sum modulo 2^64 of every chunk's `checksum`."""
        time = self.time.as_unit("us").asi8 if isinstance(self.time, pd.DatetimeIndex) else self.time.to_numpy()
        stamps = time.astype(float).tobytes() if time.dtype.kind in "iuf" else "\0".join(map(str, time)).encode()
        names = "" if self.single else "\0".join(self.labels)
        return hashlib.sha256(f"{total}\0{names}\0".encode() + stamps).hexdigest()[:32]


def checksum(values: np.ndarray, first_row: int, first_column: int) -> int:
    """The sum of a SplitMix64 hash of each cell and its position. NaN adds nothing, whatever its bits."""
    return _checksum(values, values.view(np.uint64), first_row, first_column)


@kernel
def _checksum(values: np.ndarray, bits: np.ndarray, first_row: int, first_column: int) -> int:
    total = np.uint64(0)
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            x = np.uint64(((first_row + row) << 32) + first_column + column + 1) * np.uint64(0x9E3779B97F4A7C15)
            x ^= bits[row, column]
            x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            total += np.uint64(0) if np.isnan(values[row, column]) else x ^ (x >> np.uint64(31))
    return total  # type: ignore[return-value]


def _chunk_checksum(values: np.ndarray, block_info: Any = None) -> np.ndarray:
    (row, _), (column, _) = block_info[0]["array-location"]
    return np.array([[checksum(np.ascontiguousarray(values), int(row), int(column))]], dtype=np.uint64)


def as_panel(data: Any, what: str = "returns") -> Panel:
    """Convert a DataArray (Dask-backed too), a Dataset, a pandas, Polars or Arrow table, or an array with time first.

    `what` names the data in messages.
    """
    if isinstance(data, Panel):
        return data
    data = _only_variable(data, what) if isinstance(data, xr.Dataset) else as_pandas(data)
    source = zone = None
    if isinstance(data, xr.DataArray):
        source, zone = data.encoding.get("source") or data.attrs.get("source"), data.attrs.get("time_zone")
        values, labels, assets = _from_xarray(data, what)
    elif isinstance(data, pd.Series):
        values = data.to_numpy() if data.dtype == np.float64 else numbers_of(data.to_frame(), what)[:, 0]
        labels, assets = data.index, [data.name or "series"]
    elif isinstance(data, pd.DataFrame):
        data = with_time_as_index(data, what)
        values, labels, assets = numbers_of(data, what), data.index, data.columns
    else:
        values, labels, assets = _array(data, what), None, None
        if (
            isinstance(values, np.ndarray)
            and values.ndim == 2
            and values.size
            and (values[0] >= SMALLEST_DAY_NUMBER).any()
        ):
            table = with_time_as_index(pd.DataFrame(values), what)
            values, labels = table.to_numpy(), table.index
    if values.ndim not in (1, 2) or 0 in values.shape:
        raise StvolError(
            f"The {what} must be a series or a (time, asset) table with data, not of shape {values.shape}."
        )
    single = values.ndim == 1
    values = (values[:, None] if single else values).astype(np.float64, copy=False)
    found = TimeIndex(pd.RangeIndex(len(values), name="time"), False) if labels is None else time_index(labels, what)
    time, order = found.labels, None
    if found.chronological and not time.is_monotonic_increasing:
        order = time.argsort()
        values, time = values[order], time[order]
    assets = pd.RangeIndex(values.shape[1], name="asset") if assets is None else _asset_index(assets)
    source = None if isinstance(values, np.ndarray) else source
    time, assets = _named(time, "time"), _named(assets, "asset")
    return Panel(values, time, assets, single, source, order, found.zone or zone, found.local, found.doubt)


def _named(labels: pd.Index, name: str) -> pd.Index:
    return labels if labels.name == name else labels.rename(name)


def _only_variable(data: xr.Dataset, what: str) -> Any:
    if what in data:
        return data[what]
    if len(data.data_vars) == 1:
        return next(iter(data.data_vars.values()))
    if data.data_vars and all(variable.ndim == 1 for variable in data.data_vars.values()) and len(data.dims) == 1:
        if any(each.dtype.kind not in "fiu" or names_time(str(name)) for name, each in data.data_vars.items()):
            return data.to_pandas()  # one of its variables may hold time
        return data.to_dataarray("asset").T
    raise StvolError(f"The Dataset has no variable {what!r}; pass one of {listing(data.data_vars)}.")


def _from_xarray(data: xr.DataArray, what: str) -> tuple[Any, Any, Any]:
    if data.dtype.kind not in "fiu":
        raise StvolError(f"The {what} must be numbers, not {data.dtype}.")
    for name, coord in data.coords.items():  # dates beside a dimension that has no dates of its own
        if coord.ndim == 1 and coord.dtype.kind == "M" and data[coord.dims[0]].dtype.kind != "M":
            if coord.dims[0] != "asset" and not any(data[dim].dtype.kind == "M" for dim in data.dims):
                data = data.swap_dims({coord.dims[0]: name})
            break
    dated = [dim for dim in data.dims if dim == "time" or isinstance(data.indexes.get(dim), pd.DatetimeIndex)]
    dated = dated or [dim for dim in data.dims if names_time(str(dim))]
    if others := dated or [dim for dim in data.dims if dim != "asset"]:
        data = data if data.dims[0] == others[0] else data.transpose(others[0], ...)
    labels = [data.indexes.get(dim) for dim in data.dims] + [None, None]
    if labels[0] is not None and labels[0].name == "time" and labels[0].dtype.kind in "iu":
        labels[0] = labels[0].rename(None)  # results give that name to row numbers, which must not be sorted
    if data.ndim == 1:
        labels[1] = [data.coords["asset"].item() if "asset" in data.coords else data.name or "series"]
    return data.data, labels[0], labels[1]


def _array(data: Any, what: str) -> Any:
    if hasattr(data, "dask"):
        return data
    try:
        if isinstance(data, str | os.PathLike) or np.iscomplexobj(data):
            raise TypeError("read a file with stvol.read_returns" if isinstance(data, str | os.PathLike) else "complex")
        return np.ma.filled(np.ma.asarray(data, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise StvolError(
            f"The {what} must be an array, a pandas object or a DataArray of numbers ({error})."
        ) from error


def _asset_index(assets: Any) -> pd.Index:
    if not (isinstance(assets, pd.Index) and assets.dtype.kind in "iu"):
        names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in assets]
        assets = pd.Index(names, dtype=object, name="asset")
    if len(assets) > 1 and not assets.is_unique:
        raise StvolError(f"These asset names occur more than once: {listing(assets[assets.duplicated()].unique())}.")
    return assets


def looks_like_prices(values: np.ndarray) -> np.ndarray:
    """Return, for each column, whether it is almost all positive and moves little each day relative to its spread."""
    verdicts = np.zeros(values.shape[1], dtype=bool)
    for column in np.flatnonzero((values <= 0).sum(axis=0) <= 0.01 * len(values)):
        series = values[np.isfinite(values[:, column]), column]
        if len(series) >= 10 and (series > 0).mean() >= 0.99:
            verdicts[column] = np.mean(np.diff(series) ** 2) < series.var()
    return verdicts


def warn_of_prices(panel: Panel) -> None:
    """Warn if some series look like prices. Of a lazy panel, only a corner of the first chunk is read."""
    values = panel.values
    if panel.lazy:
        persisted = "distributed" in sys.modules and sys.modules["distributed"].futures_of(values)
        values = np.asarray(values.blocks[0, 0][:1000, :32].compute(scheduler=None if persisted else "synchronous"))
    if (suspect := looks_like_prices(values)).any():
        names = "The series looks" if panel.single else f"{listing(panel.assets[: len(suspect)][suspect])} look"
        message = f"{names} like prices, not returns. stvol.read_returns(..., kind='prices') converts them."
        warn(message)
