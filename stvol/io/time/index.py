"""The entry points that turn labels into time: `read_time` for a file's column, and `time_index` for a Python index."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from stvol.errors import BadCell, StvolError, listing, warn
from stvol.io.time.counts import SMALLEST_DAY_NUMBER, is_evidently_time, may_be_time, read_counts
from stvol.io.time.style import DateStyle, Doubt, day_text
from stvol.io.time.text import Dates, is_date, read_formatted, read_written
from stvol.io.words import names_time

_NUMBER = re.compile(r"\s*'?-?\d+(\.\d*)?([eE]\+?\d+)?\s*")
_SERIALS_SINCE_1980 = 29_221


class TimeIndex(NamedTuple):
    labels: pd.Index  # in the order given
    chronological: bool  # whether sorting the labels sorts by time; row numbers and names say nothing about it
    zone: str | None = None  # the time zone that the labels came in
    local: bool = False  # whether all labels were at midnight in that zone, and so were kept as local dates
    doubt: str | None = None  # why labels that look like dates were kept as they are


def as_numbers(texts: Sequence[str]) -> np.ndarray | None:
    """Return the texts as numbers if all of them are plain numbers. Integers keep every digit."""
    if not len(texts) or not all(map(_NUMBER.fullmatch, texts)):
        return None
    numbers = pd.to_numeric(pd.Index([text.strip(" '\t") for text in texts], dtype=object)).to_numpy()
    return numbers if numbers.dtype.kind in "if" else numbers.astype(float)


def read_time(texts: Sequence[str], style: DateStyle) -> Dates:
    """Read texts as dates, or as numbers if they only count rows. Raises BadCell."""
    if style.dates is not None and "%" in style.dates:
        return read_formatted(texts, style)
    if (numbers := as_numbers(texts)) is not None:
        return (None if style.dates == "none" else read_counts(numbers, style)) or Dates(numbers)
    if style.dates not in (None, "none"):
        raise BadCell(next(n for n, text in enumerate(texts) if not _NUMBER.fullmatch(text)), "is not a number")
    return read_written(texts, style)


def in_one_unit(time: pd.Index) -> pd.Index:
    """Return dates in nanoseconds, the unit in which stores open, or in microseconds if they lie beyond that range."""
    if not isinstance(time, pd.DatetimeIndex) or time.unit == "ns":
        return time
    try:
        return time.as_unit("ns")
    except pd.errors.OutOfBoundsDatetime:
        return time.as_unit("us")


def time_index(labels: pd.Index, what: str = "returns") -> TimeIndex:
    """Read the row labels of a Python object. Labels that are not dates are kept as they are."""
    if isinstance(labels, pd.MultiIndex):
        raise StvolError("The index has several levels; unstack it so that rows are dates and columns are assets.")
    if labels.hasnans:
        raise StvolError(f"Row {np.flatnonzero(labels.isna())[0] + 1} has no date.")
    try:
        found = _interpreted(labels, what)
    except BadCell as bad:
        reason = bad.question if isinstance(bad, Doubt) else bad.reason
        raise StvolError(_advice(what, labels[bad.position], reason)) from None
    if not found.labels.is_unique:
        repeated = listing(map(day_text, found.labels[found.labels.duplicated()].unique()))
        raise StvolError(f"These dates occur more than once: {repeated}. Give each date one row.")
    return found._replace(labels=in_one_unit(found.labels))


def _advice(what: str, label: object, reason: str) -> str:
    return f"In the dates of the {what}, {str(label)!r} {reason}. Convert them with pandas.to_datetime."


def _interpreted(labels: pd.Index, what: str) -> TimeIndex:
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        return _without_zone(labels)
    if labels.dtype.kind == "M" or labels.inferred_type in ("date", "datetime", "datetime64"):
        stamps = [pd.Timestamp(label) for label in labels]
        if len({str(stamp.tzinfo) for stamp in stamps}) == 1:
            return _without_zone(pd.DatetimeIndex(stamps))
        labels = pd.Index([stamp.isoformat() for stamp in stamps])  # offsets that change with summer time
    if labels.dtype.kind in "iuf" or labels.inferred_type in ("integer", "floating"):
        plain = isinstance(labels.dtype, np.dtype) and labels.dtype.kind != "O"
        return _from_numbers(labels if plain else pd.Index(labels.tolist(), name=labels.name), what)
    if labels.inferred_type in ("string", "bytes", "mixed", "mixed-integer"):
        return _from_texts(labels, what)
    return TimeIndex(labels, labels.dtype.kind == "m" or type(labels).__name__ == "CFTimeIndex")


def _without_zone(time: pd.DatetimeIndex) -> TimeIndex:
    """Dates keep their own day, and times of day become UTC."""
    if time.tz is None:
        return TimeIndex(time, True)
    local = time.tz_localize(None)
    return TimeIndex(local if local.is_normalized else time.tz_convert(None), True, str(time.tz), local.is_normalized)


def _from_texts(labels: pd.Index, what: str) -> TimeIndex:
    texts = [label.decode() if isinstance(label, bytes) else str(label) for label in labels]
    kept = pd.Index(labels, dtype=object)
    if (numbers := as_numbers(texts)) is not None:
        found = _from_numbers(pd.Index(numbers, name=labels.name), what)
        return found if found.chronological else found._replace(labels=kept)
    if 2 * sum(map(is_date, texts[:50])) < len(texts[:50]):
        if all(len(re.findall(r"\d", text)) >= 5 for text in texts[:50]):
            message = (
                f"The labels of the {what}, such as {texts[0]!r}, are not recognised as dates, so the first row is "
                "taken as the oldest. Convert them with pandas.to_datetime."
            )
            warn(message)
        return TimeIndex(kept, False)
    try:
        dates = read_time(texts, DateStyle())
    except Doubt as doubt:
        if not _oldest_first_however_read(texts):
            raise
        return TimeIndex(kept, False, doubt=_advice(what, texts[doubt.position], doubt.question))
    return TimeIndex(pd.DatetimeIndex(dates.values), True, dates.zone)


def _oldest_first_however_read(texts: list[str]) -> bool:
    orders = []
    for dayfirst in (True, False):
        try:
            orders.append(pd.Index(read_time(texts, DateStyle(dayfirst, century=1900)).values).is_monotonic_increasing)
        except BadCell:
            continue
    return bool(orders) and all(orders)


def _from_numbers(labels: pd.Index, what: str) -> TimeIndex:
    """Numbers are dates if they are evidently so, or if the index is named as dates and they leave no doubt."""
    named = names_time(str(labels.name or ""))
    if labels.min() < SMALLEST_DAY_NUMBER and labels.is_monotonic_increasing:
        return TimeIndex(labels, named)
    numbers, doubt = labels.to_numpy(), None
    evident = is_evidently_time(numbers) or (len(numbers) == 1 and numbers[0] > 1e7)
    if evident or (named and labels.name != "time" and numbers.min() >= SMALLEST_DAY_NUMBER):
        try:  # "time" is excluded above because our own results give that name to row numbers
            if dates := read_counts(numbers, DateStyle()):
                return TimeIndex(pd.DatetimeIndex(dates.values), True, dates.zone)
        except Doubt as cause:
            if evident and not labels.is_monotonic_increasing:
                raise
            doubt = _advice(what, labels[cause.position], cause.question)
    if named or labels.is_monotonic_increasing or not may_be_time(numbers):
        return TimeIndex(labels, named, doubt=doubt)
    if labels.dtype.kind == "f" and numbers.max() < SMALLEST_DAY_NUMBER:  # fractions of a year
        return TimeIndex(labels, True)
    message = f"The index of the {what} falls from {labels[0]} to {labels[-1]}, like day numbers with the newest first."
    advice = "If it is time, convert it with pandas.to_datetime; if not, drop it with reset_index(drop=True)."
    if numbers.min() >= _SERIALS_SINCE_1980:
        raise StvolError(f"{message} {advice}")
    warn(f"{message} The first row is taken as the oldest. {advice}")
    return TimeIndex(labels, False)
