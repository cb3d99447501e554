"""Cells of text -> dates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from stvol.io.reading.numbers import BadCell
from stvol.io.reading.words import plain

_MONTHS = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_MONTH_OF = {
    plain(name)[:length]: month
    for month, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
}
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "JST": 9, "HKT": 8}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "PST": -8, "PDT": -7}
_CLOCK = re.compile(
    r"(?:T|,?\s+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([AaPp]\.?[Mm]\.?)?\s*([A-Z]{1,4})?\s*(?:([-+])(\d\d):?(\d\d)?)?$"
)
_COMPACT_CLOCK = re.compile(r"(\d{8})[ T]?(\d\d)(\d\d)(\d\d)?")
_YEAR = r"((?:1[6-9]|2[01])\d\d)"
_YEAR_FIRST = re.compile(rf"{_YEAR}(?:(\d\d)(\d\d)?|[-/.年]\s?(\d\d?)(?:[-/.月]\s?(\d\d?)[.日]?)?|-?M(\d\d?))?")
_QUARTER = re.compile(rf"{_YEAR}[- :]?Q([1-4])")
_YEAR_LAST = re.compile(r"(?:(\d\d?)([-/. ])\s?)?(\d\d?)[-/. ]\s?(\d{4}|\d\d)")
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_WEEKDAY = re.compile(r"^[^\W\d]{2,10}\.?,?\s+(?=\d+[-/.]\d)")
_CENTURY_PIVOT = 50
_DAY = 86_400


class Stamp(NamedTuple):
    year: int
    month: int  # or the first of two numbers that may be either
    day: int
    open_order: bool = False
    seconds: float = 0.0
    offset: float = 0.0  # of the zone, in seconds


def parse(text: str) -> Stamp | None:
    """None unless it has the form of a date; whether that day exists is checked later."""
    text, seconds, offset = text.strip().lstrip("'"), 0.0, 0.0
    if compact := _COMPACT_CLOCK.fullmatch(text):
        text = f"{compact[1]} {compact[2]}:{compact[3]}:{compact[4] or '00'}"
    if ":" in text and (clock := _CLOCK.search(text)):
        hour, minute, second, half, zone, sign, zone_hours, zone_minutes = clock.groups()
        if (zone and zone not in _ZONES) or int(hour) > 24 or int(minute) > 59:
            return None
        hours = int(hour) % 12 + 12 * (half[0] in "Pp") if half else int(hour)
        text, seconds = (
            text[: clock.start()],
            3600 * hours + 60 * int(minute) + float((second or "0").replace(",", ".")),
        )
        offset = 3600 * _ZONES.get(zone, 0) + (
            int(f"{sign}1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0)) if sign else 0
        )
    day = _day(text) or _day(_WEEKDAY.sub("", text)) or _named_month(text)
    if day is None or not (1 <= min(day.month, day.day) <= 12 and max(day.month, day.day) <= 31):
        return None
    return day._replace(seconds=seconds, offset=offset) if day.open_order or day.month <= 12 else None


def is_date(text: str) -> bool:
    return bool(_PLAIN_ISO.fullmatch(text)) or parse(text) is not None


def _day(text: str) -> Stamp | None:
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day, *_ = [int(part) for part in found.groups() if part] + [1, 1]
        return None if re.fullmatch(r"\d{4}\.\d+", text) else Stamp(year, month, day)
    if found := _QUARTER.fullmatch(text):
        return Stamp(int(found[1]), 3 * int(found[2]) - 2, 1)
    if found := _YEAR_LAST.fullmatch(text):
        first, separator, second, last = found.groups()
        year = int(last)
        if first is None:
            return Stamp(year, int(second), 1) if len(last) == 4 and "." not in text and " " not in text else None
        dotted = separator == "." and int(second) <= 12  # nobody puts the month first with dots
        return Stamp(year, int(second), int(first)) if dotted else Stamp(year, int(first), int(second), True)
    return None


def _named_month(text: str) -> Stamp | None:
    words, numbers = re.findall(r"[^\W\d_]{3,}", text), re.findall(r"\d+", text)
    if not words or len(words) > 2 or plain(words[-1]) not in _MONTH_OF or len(numbers) not in (1, 2):
        return None
    *day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return Stamp(int(year), _MONTH_OF[plain(words[-1])], int(day[0]) if day else 1) if len(year) in (2, 4) else None


def counted_unit(texts: Sequence[str]) -> str | None:
    """For numbers in a column that is named as dates: seconds or finer since 1970, or a spreadsheet's days."""
    if not all(re.fullmatch(r"\d+(\.\d+)?", text.strip()) for text in texts):
        return None
    least = min(map(float, texts))
    ranges = {"D": (1e4, 8e4), "s": (1e8, 5e9), "ms": (1e11, 5e12), "us": (1e14, 5e15), "ns": (1e17, 5e18)}
    return next((unit for unit, (low, high) in ranges.items() if low < least < high), None)


def read_dates(texts: Sequence[str], dayfirst: bool | None, unit: str | None = None) -> np.ndarray:
    """As datetime64[us]. Dates keep their own day whatever the zone, and times of day become UTC. Raises BadCell."""
    if unit:
        counts, origin = pd.to_numeric(pd.Index(texts)), "1899-12-30" if unit == "D" else "unix"
        return (
            pd.to_datetime(counts, unit=unit, origin=origin).round("ms" if unit == "D" else "us").as_unit("us").values
        )
    if all(map(_PLAIN_ISO.fullmatch, texts)):
        return _existing(pd.to_datetime(texts, format="ISO8601", errors="coerce"))
    stamps = [parse(text) for text in texts]
    if None in stamps:
        raise BadCell(stamps.index(None), "is not a date")
    year, month, day, open_order, seconds, offset = np.array(stamps, dtype=float).T
    swap = (open_order > 0) & _day_comes_first(month, day, open_order > 0, dayfirst)
    full_year = year + np.where(year >= 100, 0, np.where(year < _CENTURY_PIVOT, 2000, 1900))
    parts = {"year": full_year, "month": np.where(swap, day, month), "day": np.where(swap, month, day)}
    days = _existing(pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(parts), errors="coerce")))
    if (year < 100).any() and dayfirst is None and len(days) > 10 and _scrambled(days):
        raise BadCell(
            0, "has a two-digit year, and as day, month and year the dates are out of order; write years in full"
        )
    return days + np.round(1e6 * (seconds - offset * seconds.any())).astype("timedelta64[us]")


def _scrambled(days: np.ndarray) -> bool:
    """Year, month and day, read the other way round, move a year from each row to the next."""
    return (
        bool(np.median(np.abs(np.diff(days))) > np.timedelta64(300 * _DAY, "s"))
        and len({*np.sign(np.diff(days).astype(int))}) > 1
    )


def _day_comes_first(first: np.ndarray, second: np.ndarray, open_order: np.ndarray, given: bool | None) -> bool:
    shown = [open_order & (numbers > 12) for numbers in (first, second)]
    if given is not None or shown[0].any() or shown[1].any():
        return bool(shown[0].sum() > shown[1].sum()) if given is None else given
    if (doubtful := open_order & (first != second)).any():
        raise BadCell(
            int(doubtful.argmax()), "may have the day or the month first; say --dayfirst or --monthfirst (dayfirst=)"
        )
    return False


def _existing(dates: pd.DatetimeIndex) -> np.ndarray:
    if dates.hasnans:
        raise BadCell(int(dates.isna().argmax()), "is no day of the calendar, read like the other dates")
    return dates.as_unit("us").to_numpy()
