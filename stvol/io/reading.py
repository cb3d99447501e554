"""Users' files -> returns."""

import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stvol.io.panel import as_panel


def read_returns(
    path: str | os.PathLike[str], kind: str = "auto", *, assets: Any = None, start: Any = None, end: Any = None
) -> xr.DataArray:
    table = pd.read_csv(path)
    if "date" in table:
        table = table.set_index("date")
    if kind == "prices" or (kind == "auto" and (table > 0).sum().sum() > 0.99 * table.count().sum()):
        logs = 100 * np.log(table.where(table > 0))
        table = (logs - logs.ffill().shift()).iloc[1:]
    returns = as_panel(table[assets] if assets else table).to_xarray()
    returns = returns.sel(time=slice(start and str(start), end and str(end)))
    return returns.assign_attrs(description=f"Read {returns.sizes['asset']} series from {path}.")
