"""`read_returns`: opens a path as a source, and converts it to returns with one line that says what was read."""

import datetime
import io
import os
import re
from collections.abc import Iterator, Sequence
from typing import IO, Literal

import numpy as np
import pandas as pd
import xarray as xr

from stvol.errors import StvolError, listing, suggestion, warn
from stvol.io.reading.arrays import array_format, read_arrays
from stvol.io.reading.layouts import CRSP_RETURN
from stvol.io.reading.prices import Oddities, log_returns, settle_kind
from stvol.io.reading.source import PERCENT_LOG_RETURNS, Options, Source
from stvol.io.reading.tabular import SUFFIX, read_tables
from stvol.io.store import Store
from stvol.io.time.style import day_text

_FRACTIONS_BELOW = 0.1  # the mean absolute return


def read_returns(
    path: str | os.PathLike[str],
    kind: Literal["auto", "prices", "returns", "levels"] = "auto",
    *,
    assets: Sequence[str | int] | None = None,
    start: str | int | datetime.date | None = None,
    end: str | int | datetime.date | None = None,
    column: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    table: str | int | None = None,
    dates: str | None = None,
    century: int | None = None,
) -> xr.DataArray:
    """Read returns from a file, a folder or glob of files, or a store.

    Prices become 100 times their log changes, and returns stay as they are.

    Parameters
    ----------
    path : path
        Delimited text, Excel, Parquet, Feather, Stata, SAS, netCDF or zarr, or a folder or glob with a file for each
        asset.
    kind : {"auto", "prices", "returns", "levels"}
        What the numbers are. "levels" takes them as they stand.
    assets : sequence of str or int, optional
        The assets to keep.
    start : date or str, optional
        The first day to keep.
    end : date or str, optional
        The last day to keep.
    column : str, optional
        The field to read, by its name or its position from 1, or the variable of a store.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The text encoding, if it is a legacy code page other than Western European.
    table : str or int, optional
        The sheet of a workbook, or one of several tables in a file.
    dates : str, optional
        How the dates are written, where that is in doubt: a `strptime` format such as "%y%m%d"; the origin of day
        numbers ("excel", "excel-1904", "stata", "sas", "r" or "matlab"); "unix" for time since 1970; "years" for
        fractions of a year; or "none" to take the rows as they stand, with the oldest first.
    century : int, optional
        For two-digit years, the century of the earliest date, such as 1900.

    Returns
    -------
    xarray.DataArray
        Returns over ``time`` and ``asset``. ``attrs["description"]`` says what was read.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> text = "Datum;Schluss\\n03.01.24;1.010,0\\n02.01.24;1.000,0"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (file := pathlib.Path(folder, "dax.csv")).write_text(text)
    ...     read_returns(file).to_pandas().round(3).to_dict()
    {'dax': {Timestamp('2024-01-03 00:00:00'): 0.995}}
    """
    options = Options(kind, assets, start, end, column, dayfirst, decimal, encoding, table, dates, century)
    reading = Reading(path, options, io.BytesIO())
    source = reading.source
    if source.lazy is None:
        values = np.concatenate([block for _, block in reading.blocks()], axis=1)
    elif reading.kind == "prices":
        for _ in reading.blocks():  # one pass, for its warnings
            pass
        prices = source.lazy.rechunk((-1, source.width))
        values = prices.map_blocks(log_returns, chunks=((len(source.time) - 1,), prices.chunks[1]), dtype=float)[
            reading.kept
        ]
    else:
        values = source.lazy[reading.kept]
    returns = xr.DataArray(
        values, {"time": reading.time, "asset": source.assets}, name="returns", attrs=reading.attrs()
    )
    if PERCENT_LOG_RETURNS in returns.attrs["description"]:
        returns.encoding["unit"] = PERCENT_LOG_RETURNS  # unlike an attribute, it does not outlive arithmetic
    if source.lazy is not None:
        returns.encoding["source"] = source.url
    return returns


class Reading:
    """One pass over a source's assets, as returns."""

    def __init__(self, path: str | os.PathLike[str], options: Options, scratch: IO[bytes]) -> None:
        self.source = source = _open(path, options, scratch)
        self.kind = settle_kind(source, options.kind)
        time = source.time[1:] if self.kind == "prices" else source.time
        self.kept = _span(time, options)
        self.time = time[self.kept].rename("time")
        if not len(self.time):
            raise StvolError(
                f"{source.name} has no returns{' from start to end' if len(time) else ': it has one day'}."
            )
        self._gaps: int | None = None
        self._empty, self._coded, self._sizes = list[str](), list[str](), list[float]()

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the returns for each range of assets. Warnings come at the end of the first pass."""
        source, oddities, first_pass = self.source, Oddities(), self._gaps is None
        for first, stop in source.ranges():
            values, assets = source.block(first, stop), source.assets[first:stop]
            if self.kind == "prices":
                prices, values = values, log_returns(values)
                if first_pass:
                    oddities.inspect(prices, values, source.time, assets, self.kept)
            if first_pass:
                self._count(values[self.kept], assets)
            yield slice(first, stop), values[self.kept]
        if first_pass:
            oddities.warn()
        if first_pass and self._coded:
            message = (
                f"The returns of {listing(self._coded)} have values such as -66 or -99, which may be CRSP's codes "
                "for a missing return. They are kept as numbers; empty those cells if they are codes."
            )
            warn(message)

    def _count(self, values: np.ndarray, assets: pd.Index) -> None:
        """Add a block's gaps, empty series and sizes of returns to what the description reports."""
        seen = ~np.isnan(values)
        count, some = seen.sum(axis=0), seen.any(axis=0)
        gaps = len(seen) - seen.argmax(axis=0) - seen[::-1].argmax(axis=0) - count
        self._gaps = (self._gaps or 0) + int(gaps[some].sum())
        self._empty += map(str, assets[~some])
        if self.kind == "returns":
            self._sizes += list(np.nansum(np.abs(values), axis=0)[some] / count[some])
            for column in np.flatnonzero(np.isin(values, CRSP_RETURN.missing_codes).any(axis=0)).tolist():
                if np.nanmedian(np.abs(values[:, column])) < _FRACTIONS_BELOW:
                    self._coded.append(str(assets[column]))

    def attrs(self) -> dict[str, str]:
        source, time = self.source, self.time
        dated = isinstance(time, pd.DatetimeIndex)
        days = " to ".join(map(day_text, time[[0, -1]])) if dated else "without dates"
        column = f" ({listing(source.fields, 3)})" if source.fields not in ([], [self.kind]) else ""
        what = {"prices": f"prices{column} as {PERCENT_LOG_RETURNS}", "levels": f"numbers{column} as they stand"}
        units = "in their own units"
        if self._sizes:
            units = (
                "in percent"
                if source.hint == "percent"
                else f"that look like {'fractions' if np.median(self._sizes) < _FRACTIONS_BELOW else 'percent'}"
            )
        series = f"{len(source.assets):,} series" if len(source.assets) > 1 else repr(str(source.assets[0]))
        facts = [
            f"{series}, {what.get(self.kind, f'returns{column} {units}')}",
            f"{len(time):,} rows {'from ' if dated else ''}{days}",
        ]
        if self._gaps is not None:
            facts.append(f"{self._gaps:,} gap{'s' if self._gaps > 1 else ''}" if self._gaps else "no gaps")
        facts += ([f"no data for {listing(self._empty)}"] if self._empty else []) + source.notes
        found = {"description": f"Read {source.name}: {'; '.join(facts)}."}
        if dated and self.kind == "prices":
            found["first_price"] = day_text(source.time[self.kept.start])
        if source.zone:
            found["time_zone"] = source.zone
        return found


def _open(path: str | os.PathLike[str], options: Options, scratch: IO[bytes]) -> Source:
    store = Store.at(path)
    (files, where), name = store.filesystem(), os.fspath(path).rstrip("/").rpartition("/")[2]
    with store.explaining_errors():
        if kind := array_format(store):
            return read_arrays(store, kind, name, options)
        if files.isfile(where):
            found = [where]
        elif files.isdir(where):
            found = [each for each in files.ls(where, detail=False) if SUFFIX.search(each)]
        else:
            found = files.glob(where) if re.search(r"[*?\[]", where) else []
        if not files.isfile(where):
            found = [each for each in sorted(found) if files.isfile(each) and each.rpartition("/")[2][0] not in ".~_"]
    if not found:
        folder = where.rpartition("/")[0]
        near = suggestion(name, os.listdir(folder)) if store.local and os.path.isdir(folder) else ""
        hint = f" {near}" if near.startswith("Did") and not files.isdir(where) else ""
        raise StvolError(f"There is no file to read at {os.fspath(path)}.{hint}")
    return read_tables(
        [each if store.local else files.unstrip_protocol(each) for each in found], name, options, scratch
    )


def _span(time: pd.Index, options: Options) -> slice:
    """Return the rows from `start` to `end`. Both ends are included, and a year or a month stands for all its days."""
    ends = [None if end is None else str(end) for end in (options.start, options.end)]
    if ends == [None, None]:
        return slice(0, len(time))
    if not isinstance(time, pd.DatetimeIndex):
        raise StvolError("start and end need a file with dates.")
    try:
        if not all(end is None or re.match(r"\d{4}", end) for end in ends):
            raise ValueError
        return slice(*time.slice_indexer(*ends).indices(len(time))[:2])
    except (TypeError, ValueError, KeyError) as error:
        raise StvolError(f"start and end are dates such as 2020-01-31, not {listing(filter(None, ends))}.") from error
