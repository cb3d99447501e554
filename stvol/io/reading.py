"""Users' files -> returns."""

import os

import numpy as np
import pandas as pd
import xarray as xr

from stvol.io.panel import as_panel


def read_returns(path: "str | os.PathLike[str]", kind: str = "auto") -> xr.DataArray:
    table = pd.read_csv(path)
    if "date" in table:
        table = table.set_index("date")
    if kind == "prices" or (kind == "auto" and (table > 0).sum().sum() > 0.99 * table.count().sum()):
        logs = 100 * np.log(table.where(table > 0))
        table = (logs - logs.ffill().shift()).iloc[1:]
    return as_panel(table).to_xarray()
