"""Continues the regressors of a stored fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stvol.errors import StvolError, listing, warn
from stvol.io.exog import align_exog
from stvol.io.matching import following_rows
from stvol.io.panel import Panel
from stvol.io.time.style import day_text
from stvol.workflows.history.merging import on_rows
from stvol.workflows.history.placing import with_dates


def continued_regressors(fit: xr.Dataset, exog: Any, old: Panel, new: Panel, whole: Panel) -> Panel:
    """Return the regressors on the days of the `whole` history: the stored rows, and `exog` for the other days."""
    values = fit["exog"].transpose("time", "regressor").to_numpy()
    names = pd.Index(fit.indexes["regressor"], dtype=object)
    stored = on_rows(Panel(values if old.order is None else values[old.order], old.time, names), whole.time)
    added = whole.time[old.time.get_indexer(whole.time) < 0]
    if (table := following_rows(exog, new)) is None:
        if len(added):
            raise StvolError(f"This fit has regressors, so update needs exog for the new days: {listing(names)}.")
        return Panel(stored, whole.time, names)
    if table.doubt and old.dated:
        table = with_dates(old, table)
    if not table.dated and (old.dated or table.time.equals(pd.RangeIndex(len(table.time)))):
        days = next((each for each in (new.time, whole.time, added) if len(each) == len(table.time)), None)
        if days is None:
            sizes = f"{len(table.time):,} rows, for {len(new.time):,} returns and a history of {len(whole.time):,} days"
            raise StvolError(f"The regressors have {sizes}. Give them dates, or one of those lengths.")
        table = replace(table, time=days)
    found, given = align_exog(table, whole.time, needed=np.zeros(len(whole.time), dtype=bool))
    if given is None or set(found) != set(names):
        raise StvolError(f"The fit's regressors are {listing(names)}, not {listing(found)}.")
    given = given[:, pd.Index(found).get_indexer(names)]
    if (revised := np.abs(given - stored) > 1e-6 * np.abs(stored) + 1e-12).any():
        where = f"{listing(names[revised.any(axis=0)])} on {listing(map(day_text, whole.time[revised.any(axis=1)]), 3)}"
        warn(f"The regressors differ from the fit's: {where}. Its own are kept.")
    return Panel(np.where(np.isnan(stored), given, stored), whole.time, names)
