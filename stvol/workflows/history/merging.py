"""Joins new returns to those of a stored fit. Late values fill their gaps, and whatever is not taken in is reported."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stvol.errors import listing, warn
from stvol.io.panel import Panel
from stvol.io.time.skipped import skipped_days
from stvol.io.time.style import day_text

_NAMED_REVISIONS = 3


def merged(old: Panel, new: Panel, spans_gaps: bool = False) -> Panel:
    """Return the whole history. Both panels have the same assets, and labels of time of the same kind.

    `spans_gaps` says that the first new return was taken from a price that the fit has, so that nothing was skipped.
    """
    earlier, time = _calendar(old.time, new.time)
    if earlier.any():
        days = f"{earlier.sum():,} days before {day_text(old.time[0])}, on which the fit begins"
        warn(f"The returns have {days}. They are not used; fit the model again to include them.")
        new = replace(new, values=new.values[np.flatnonzero(~earlier)], time=new.time[~earlier])
    if not len(new.time):
        return replace(old, order=None, source=None)
    rows = time.get_indexer(new.time)
    last = time.get_loc(old.time[-1])
    if rows.min() > last and not spans_gaps and (skipped := skipped_days(old.time, new.time[0])):
        warn(f"The new returns skip {skipped}. Unless markets were closed, update again with those days.")
    first = int(rows.min())  # nothing changes before this row, so a large panel is not read there
    before = time[:first].size
    was, now = on_rows(old, time[first:]), on_rows(new, time[first:])
    values = np.concatenate([old.values[:before], _reconciled(was, now, time[first:], old)])
    return replace(old, values=values, time=time.rename("time"), order=None, source=None, zone=old.zone or new.zone)


def on_rows(panel: Panel, time: pd.Index) -> Any:
    """Return the panel's values on these days, with NaN where it lacks one."""
    rows = panel.time.get_indexer(time)
    return np.where(rows[:, None] < 0, np.nan, panel.values[rows]) if (rows < 0).any() else panel.values[rows]


def _calendar(old: pd.Index, new: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Mark the new labels that precede the stored ones, and return the labels of the whole history."""
    if old.dtype.kind in "iufMm" and old.is_monotonic_increasing and new.is_monotonic_increasing:
        earlier = np.asarray(new < old[0])
        return earlier, old.union(new[~earlier])
    stored = old.get_indexer(new) >= 0  # labels that do not sort by time are taken in the order given
    earlier = np.arange(len(new)) < (stored.argmax() if stored.any() else 0)
    return earlier, old.append(new[~stored & ~earlier])


def _reconciled(was: Any, now: Any, time: pd.Index, old: Panel) -> Any:
    """Keep each stored value, and fill the rest from the new ones."""
    with np.errstate(invalid="ignore"):
        differs = abs(now - was) > 1e-6 * abs(was) + 1e-12
    values = np.where(np.isnan(was), now, was)
    columns = np.flatnonzero(np.asarray(differs.any(axis=0)))
    revised, assets = list[str](), list[object]()
    for first in range(0, len(columns), 256):
        some = columns[first : first + 256]
        parts = (np.asarray(each[:, some]).T for each in (was, now, differs))
        for column, stored, given, marked in zip(some, *parts, strict=True):
            rows = np.flatnonzero(marked)
            split = _span_late_days(stored, given, rows)
            for row in rows[split]:
                values[row, column] = given[row]
            who = "" if old.single else f"of {old.assets[column]} "
            assets += [old.assets[column]] if not split.all() else []
            revised += [
                f"{who}on {day_text(time[row])} is {given[row]:.6g}, not {stored[row]:.6g}"
                for row in rows[~split][: _NAMED_REVISIONS - len(revised)]
            ]
    if revised:
        whose = "The returns" if old.single else f"The returns of {listing(assets)}"
        warn(
            f"{whose} differ from the fit's on days that it holds; for instance, the return "
            f"{', and that '.join(revised)}. The fit's own are kept. "
            "To take the revised ones, use stvol.evaluate(model, returns, fit)."
        )
    return values


def _span_late_days(stored: np.ndarray, given: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Mark those of `rows` whose stored return ran across a missing price, which has now arrived and splits it."""
    split, present = np.zeros(len(rows), dtype=bool), np.flatnonzero(~np.isnan(stored))
    previous = np.append(-1, present)[present.searchsorted(rows)]
    for n in np.flatnonzero(rows - previous > 1):
        parts = given[previous[n] + 1 : rows[n] + 1]
        parts = parts[~np.isnan(parts)]
        totals = parts.sum(), np.prod(1 + parts) - 1, 100 * (np.prod(1 + parts / 100) - 1)  # log, simple, percent
        split[n] = len(parts) > 1 and np.isclose(totals, stored[rows[n]], 0, 1e-3 * np.abs(parts).sum()).any()
    return split
