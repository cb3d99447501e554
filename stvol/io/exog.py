"""Regressors -> a table on the days of the returns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stvol.errors import StvolError, listing
from stvol.io.panel import as_panel


class Exog(NamedTuple):
    names: tuple[str, ...]
    values: np.ndarray | None  # (day, regressor); None if there are none


def align_exog(exog: Any, time: pd.Index, needed: np.ndarray | None = None) -> Exog:
    """Match regressors to `time`: by label if they have an index of their own, and else by position.

    They must be finite on the `needed` days, which are all by default; on other days a gap stays NaN.

    >>> days = pd.date_range("2024-01-01", periods=3)
    >>> align_exog(pd.Series([3.0, 2.0, 1.0], days[::-1], name="vix"), days[1:])
    Exog(names=('vix',), values=array([[2.],
           [3.]]))
    """
    if exog is None:
        return Exog((), None)
    if isinstance(exog, dict):
        exog = pd.DataFrame(exog)
    if isinstance(exog, xr.DataArray | np.ndarray) and exog.ndim > 2:
        raise StvolError("The regressors must be a (time, regressor) table, the same for every asset.")
    if isinstance(exog, pd.Series | pd.DataFrame):
        exog = pd.DataFrame(exog).apply(lambda column: column.astype(float) if column.dtype.kind == "b" else column)
    table = as_panel(exog, "regressors").loaded()
    unnamed = table.assets.dtype.kind in "iu" or table.labels == ("series",)
    names = tuple(f"x{n + 1}" for n in range(len(table.assets))) if unnamed else table.labels
    dated = [isinstance(index, pd.DatetimeIndex) for index in (table.time, time)]
    counted = table.time.equals(pd.RangeIndex(len(table.time)))
    if dated[0] != dated[1] or (counted and len(table.time) == len(time)):
        if len(table.time) != len(time):
            sizes = f"{len(table.time):,} rows and the returns {len(time):,}"
            raise StvolError(f"The regressors have {sizes}. Give both dates, or the same length.")
        values = table.values
    else:
        rows = table.time.get_indexer(time)
        values = np.where(rows[:, None] >= 0, table.values[rows], np.nan)
    gaps = ~np.isfinite(values) if needed is None else ~np.isfinite(values) & needed[:, None]
    if gaps.any():
        days = [str(day).removesuffix(" 00:00:00") for day in time[gaps.any(axis=1)]]
        which = listing(np.array(names)[gaps.any(axis=0)])
        raise StvolError(
            f"The regressors lack {which} on {listing(days, 3)}. Fill those days, or drop them from the returns."
        )
    return Exog(names, np.ascontiguousarray(values))
