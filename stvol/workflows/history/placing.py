"""Gives new returns labels of time that can be compared with those of a stored fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stvol.errors import BadCell, StvolError, warn
from stvol.io.panel import Panel
from stvol.io.time.index import in_one_unit, read_time
from stvol.io.time.style import DateStyle, day_text

_STYLES = (
    DateStyle(dayfirst=True),
    DateStyle(dayfirst=False),
    *(DateStyle(dates=each) for each in ("excel", "stata", "r", "matlab", "%y%m%d")),
)
_PROBED_ASSETS = 8
_PROBED_VALUES = 5
_DAY = pd.Timedelta(days=1)


def placed(old: Panel, new: Panel) -> Panel:
    """Return `new` with labels of the same kind as those of `old`, or raise if the place of its rows is unclear."""
    if old.dated:
        return _in_same_zone(old, new if new.dated else with_dates(old, new))
    if new.dated:
        raise StvolError(old.doubt or "The new returns have dates, and the fit has none.")
    if new.time.equals(pd.RangeIndex(len(new.time))):
        return replace(new, time=_labels_by_values(old, new))
    if (old.time.dtype.kind in "iuf") != (new.time.dtype.kind in "iuf"):
        raise StvolError(f"The fit has labels such as {old.time[-1]!r}, and the new returns such as {new.time[0]!r}.")
    return new


def with_dates(old: Panel, new: Panel) -> Panel:
    """Read labels that are in doubt by themselves, as 03/04/2020 is, in the one way that continues the stored dates."""
    end, readings = old.time[-1], list[pd.Index]()
    reach = max(10 * _DAY, 2 * (old.time[-1] - old.time[max(len(old.time) - 2, 0)]))
    for style in _STYLES:
        try:
            time = pd.Index(read_time([str(label) for label in new.time], style).values)
        except BadCell:
            continue
        continues = time.dtype.kind == "M" and time.is_unique and time.min() <= end + reach and time.max() >= end
        if continues and not any(time.equals(each) for each in readings):
            readings.append(time)
    if len(readings) != 1:
        raise StvolError(new.doubt or "The fit has dates, and the new data have none that continue them.")
    order = readings[0].argsort()
    given = order if new.order is None else new.order[order]
    time = in_one_unit(readings[0][order]).rename("time")
    return replace(new, values=new.values[order], time=time, order=given, doubt=None)


def _in_same_zone(old: Panel, new: Panel) -> Panel:
    """Days are stored as local dates, and times of day as UTC, so a change of zone must not enter a day twice."""
    daily, steps = old.time.is_normalized and len(old.time) > 1, old.time[1:] - old.time[:-1]
    once_a_day = len(steps) and steps.min() > _DAY / 2
    if new.zone and old.zone:
        instants = new.time.tz_localize(new.zone if new.local else "UTC")
        if not once_a_day and not daily:  # a lone bar at local midnight was taken for a date
            new = replace(new, time=instants.tz_convert(None))
        elif daily and new.zone != old.zone and (local := _local(instants, old.zone)).is_normalized:
            new = replace(new, time=local)
    clocks = not new.time.is_normalized
    other_kind = clocks if daily else not clocks and not (old.time == old.time.normalize()).any()
    changed = f"The new returns are in the time zone {new.zone or '(none)'}, and the fit's in {old.zone or '(none)'}."
    nearest = old.time[old.time.get_indexer(new.time, method="nearest")]
    twice = (nearest != new.time) & (abs(nearest - new.time) <= _DAY / 2)
    if once_a_day and (other_kind or twice.any()):
        raise StvolError(
            f"The new returns are at another time of day than the fit's, or in another time zone: "
            f"{day_text(new.time[0])} against {day_text(old.time[-1])}. "
            "Stamp them as the fit's returns were, so that no day enters twice."
        )
    if new.zone != old.zone and (clocks or (new.zone and old.zone)):
        taken = "Times without a zone are taken as UTC." if not (new.zone and old.zone) else "They are matched in time."
        warn(f"{changed} {taken if clocks else 'They are matched by date.'}")
    elif once_a_day and clocks and (unusual := _at_unusual_times(old.time, new.time)).any():
        message = f"The fit has no return at the time of day of {new.time[unusual][0]}. Has the time zone changed?"
        warn(message)
    return new


def _local(instants: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    try:
        return instants.tz_convert(zone).tz_localize(None)
    except KeyError:  # the stored name is of a zone that this system does not know
        return instants.tz_convert(None)


def _at_unusual_times(old: pd.DatetimeIndex, new: pd.DatetimeIndex) -> np.ndarray:
    """Mark the new stamps that are more than an hour, as summer time moves them, from every stored time of day."""
    usual, hours = (((time - time.normalize()) / pd.Timedelta(hours=1)).to_numpy() for time in (old, new))
    return (np.abs((hours[:, None] - np.unique(usual.round(1)) + 12) % 24 - 12) > 1.1).all(axis=1)


def _labels_by_values(old: Panel, new: Panel) -> pd.Index:
    """Label rows that have no labels. They follow the stored rows, except where their values repeat those."""
    if old.time.dtype.kind not in "iu":
        raise StvolError(f"The fit has labels such as {old.time[-1]!r}, and the new returns have none.")
    was, now = (np.asarray(each.values[:, :_PROBED_ASSETS]) for each in (old, new))
    layouts = [old.time.to_numpy()]
    if old.time.is_monotonic_increasing and len(old.time) < old.time[-1] - old.time[0] + 1 < 10 * len(old.time):
        layouts.append(np.arange(old.time[0], old.time[-1] + 1))  # with the rows that the fit left out
    labels, offset = layouts[0], len(was)
    for layout in layouts:
        rows = old.time.get_indexer(layout)
        if (found := _overlap(np.where(rows[:, None] < 0, np.nan, was[rows]), now)) is not None:
            labels, offset = layout, found
            break
    rows = offset + np.arange(len(now))
    inside = rows.clip(0, len(labels) - 1)
    return pd.Index(np.where(rows > inside, labels.max(), labels[inside]) + rows - inside, name="time")


def _overlap(was: np.ndarray, now: np.ndarray) -> int | None:
    """Return the row of `was` on which `now` begins, if it repeats some of it. A negative row lies before the first."""
    column = int(np.argmax(np.minimum(_informative(was).sum(axis=0), _informative(now).sum(axis=0))))
    offsets = {0}
    for these, those, sign in ((now[:, column], was[:, column], 1), (was[:, column], now[:, column], -1)):
        for row in np.flatnonzero(_informative(these))[:_PROBED_VALUES]:
            offsets.update((sign * (np.flatnonzero(_close(these[row], those, was)) - row)).tolist())
    evidence = {offset: _evidence(was, now, offset) for offset in offsets}
    best = max(evidence, key=lambda offset: (evidence[offset], offset))
    values = was[_informative(was)]
    if evidence[best] >= 4 or (evidence[best] and len(np.unique(values)) > 0.999 * len(values)):
        return best
    if evidence[best] and best + len(now) >= len(was):  # among rounded returns, so few may be equal by chance
        message = (
            f"The first {len(was) - best} new returns equal the fit's last ones, which may be chance. Having no dates, "
            "they are taken as new days. Give the returns dates, or pass the whole history."
        )
        warn(message)
    return None


def _informative(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values != 0)


def _close(these: np.ndarray, those: np.ndarray, history: np.ndarray) -> np.ndarray:
    """Allow for an export with fewer digits."""
    return np.abs(these - those) <= 1e-3 * np.abs(history[_informative(history)][:1000]).mean()


def _evidence(was: np.ndarray, now: np.ndarray, offset: int) -> int:
    """Count the values that agree if `now` begins on this row. A few revisions, or a change of units, do no harm."""
    was, now = was[max(offset, 0) :], now[max(-offset, 0) :]
    rows = min(len(was), len(now))
    both = _informative(was[:rows]) & _informative(now[:rows])
    a, b = was[:rows][both], now[:rows][both]
    if len(a) >= 20 and np.ptp(a) and np.ptp(b) and np.corrcoef(a, b)[0, 1] > 0.9:
        return len(a)
    equal = int((_close(a, b, was) if len(a) >= 4 else np.isclose(a, b, rtol=1e-6, atol=0)).sum()) if len(a) else 0
    return equal if equal > len(a) / 2 else 0
