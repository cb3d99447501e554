"""Collects the tables of one file or many into a source."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import IO

import numpy as np
import pandas as pd

from stvol.errors import BadCell, StvolError, listing, warn
from stvol.io.reading.batches import Batch, Body
from stvol.io.reading.cells import Cells
from stvol.io.reading.columns import Calendar, Columns, plan
from stvol.io.reading.numbers import Numbers, is_missing
from stvol.io.reading.rows import sheets
from stvol.io.reading.source import Options, Source
from stvol.io.reading.tables import RawTable, tables
from stvol.io.time.index import in_one_unit, read_time
from stvol.io.time.style import day_text

SUFFIX = re.compile(
    r"(\.(csv|tsv|txt|tab|dat|prn|xlsx|xlsm|xls|parquet|pq|feather|arrow|ipc|dta|sas7bdat|gz|bz2|xz|zip))+$",
    re.IGNORECASE,
)


class NoTable(StvolError):
    """A file holds no table of numbers. In a folder, such a file is skipped with a warning."""


def read_tables(files: Sequence[str], name: str, options: Options, scratch: IO[bytes]) -> Source:
    """Read the files into one source. Among several files, one that holds a single series gives it its name."""
    found = _Collected(options, Cells(scratch), len(files) > 1)
    for url in files:
        try:
            found.read_file(url)
        except NoTable as error:
            if len(files) == 1:
                raise
            warn(f"{error} It is left out.")
    return found.source(name)


@dataclass
class _Labels:
    """The labels of time that one calendar of a table has met so far, batch by batch."""

    codes: list[np.ndarray] = field(default_factory=list)
    texts: list[np.ndarray] = field(default_factory=list)
    lines: list[np.ndarray] = field(default_factory=list)  # a row in which each stands


@dataclass
class _Collected:
    options: Options
    cells: Cells
    many: bool
    assets: dict[str, int] = field(default_factory=dict)  # each one's column in the result; -1 if it is not wanted
    dates: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # codes, and the time of each
    used: list[np.ndarray] = field(default_factory=list)  # for each code, whether its rows hold a number
    plans: list[Columns] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    issues: dict[str, str] = field(default_factory=dict)  # the first security of each company
    zone: str | None = None
    codes: int = 0

    def read_file(self, url: str) -> None:
        where, wanted = url.rpartition("/")[2], str(self.options.table or 1)
        titles, chosen = list[str](), 0
        with sheets(url, where, self.options) as found:
            for table in chain.from_iterable(tables(sheet, where) for sheet in found):
                titles.append(table.sheet.name or table.title[:60] or "untitled")
                named = wanted == table.sheet.name or (not wanted.isdigit() and wanted.lower() in table.title.lower())
                if not chosen and (named or wanted == str(len(titles))):
                    chosen = len(titles)
                    self._read_table(table)
        if not titles:
            raise NoTable(f"{where} holds no table of numbers.")
        if not chosen:
            raise StvolError(
                f"{where} has no table {wanted!r}, only {listing(f'{n} ({x})' for n, x in enumerate(titles, 1))}."
            )
        if len(titles) > 1:
            self.notes.append(f"table {chosen} of {len(titles)}, {titles[chosen - 1]} (--table picks another)")

    def _read_table(self, table: RawTable) -> None:
        body = Body(table, Numbers(self.options.decimal, table.sheet.delimiter != ";"))
        if not body.first:
            raise NoTable(f"{table.where} holds no table of numbers.")
        columns = plan(table, [cells for _, cells in body.first], self.options, body.numbers)
        if columns.ticker and (not columns.calendars[0].columns or len(columns.series) > 1):
            raise StvolError(f"{table.where} has a column of tickers, so it needs one of dates and one of numbers.")
        assets = self._assets_of(table, columns)
        labels = [_Labels() for _ in columns.calendars]
        coded = 0
        for batch in body.batches(columns, [*assets, *columns.factors]):
            values, count = _by_vendors_rules(batch.values, list(assets), columns)
            coded += count
            for calendar, seen in zip(columns.calendars, labels, strict=True):
                own = np.isin(list(assets), calendar.series)
                positions = np.array(list(assets.values()), dtype=int)[own]
                self._add(table, columns, calendar, seen, batch, positions, values if own.all() else values[own])
        self.plans.append(columns)
        self.notes += table.notes + columns.notes
        for calendar, seen in zip(columns.calendars, labels, strict=True):
            self._read_time(table, columns, calendar, seen)
        for count, what in (
            (coded, "code{} for a missing value"),
            (table.skipped, "line{} of text skipped"),
            (table.beside, "cell{} beside the table skipped"),
        ):
            self.notes += [f"{count:,} {what.format('s' if count > 1 else '')}"] if count else []
        self._warn(table, columns, [line for size, line in body.short.items() if size <= max(assets, default=-1)])

    def _assets_of(self, table: RawTable, columns: Columns) -> dict[int, int]:
        """Return the columns to read, each with its column in the result. Tickers decide that row by row."""
        if columns.ticker:
            return dict.fromkeys(columns.series, 0)
        after_file = len(columns.series) == 1 and self.many
        names = {
            c: name if name and not after_file else SUFFIX.sub("", table.where) for c, name in columns.series.items()
        }
        return {c: position for c, name in names.items() if (position := self._column_of(name)) >= 0}

    def _column_of(self, name: str) -> int:
        if name not in self.assets:
            wanted = self.options.assets
            self.assets[name] = len(self.assets) if wanted is None else wanted.index(name) if name in wanted else -1
        return self.assets[name]

    def _add(
        self,
        table: RawTable,
        columns: Columns,
        calendar: Calendar,
        seen: _Labels,
        batch: Batch,
        assets: np.ndarray,
        values: np.ndarray,
    ) -> None:
        """Keep the `values` of one calendar's series, as (asset, row), with a code for each row's label of time."""
        lines, filled = batch.lines, ~np.isnan(values).all(axis=0)
        codes, distinct = _coded(_time_texts(batch, calendar), columns)
        blank = np.array([is_missing(text) for text in distinct])
        if (undated := blank[codes] & filled).any():
            raise table.fault(lines[undated.argmax()], calendar.columns[0], "", "is not a date")
        if columns.ticker:
            assets = self._tickers(table, columns, batch, filled)
            filled &= assets >= 0
            self.cells.add(table.where, assets[filled], self.codes + codes[filled], lines[filled], values[0, filled])
        else:
            rows = values if filled.all() else values[:, filled]
            self.cells.add_rows(table.where, assets, self.codes + codes[filled], lines[filled], rows)
        self.used.append(np.bincount(codes[filled], minlength=len(distinct)) > 0)
        seen.codes.append(self.codes + np.flatnonzero(~blank))
        seen.texts.append(distinct[~blank].astype(np.dtypes.StringDType()))
        seen.lines.append(lines[np.unique(codes, return_index=True)[1]][~blank])
        self.codes += len(distinct)

    def _tickers(self, table: RawTable, columns: Columns, batch: Batch, filled: np.ndarray) -> np.ndarray:
        """Return each row's column in the result. A company's further securities get their issue after its name."""
        ticker, *issue = (batch.texts[c] for c in columns.ticker)
        codes, distinct = pd.factorize(ticker + "\n" + issue[0] if issue else ticker)
        positions = []
        for n, text in enumerate(distinct):
            name, _, security = (part.strip() for part in text.partition("\n"))
            if not name and (unnamed := filled & (codes == n)).any():
                raise table.fault(batch.lines[unnamed.argmax()], columns.ticker[0], "", "names no asset")
            if self.issues.setdefault(name, security) != security:
                name = f"{name}-{security}"
            positions.append(self._column_of(name) if name else -1)
        return np.array(positions)[codes]

    def _read_time(self, table: RawTable, columns: Columns, calendar: Calendar, seen: _Labels) -> None:
        codes, lines = np.concatenate(seen.codes), np.concatenate(seen.lines)
        if not calendar.columns or self.options.dates == "none":
            self.dates.append((codes, np.arange(len(codes))))
            return
        places, texts = _coded(np.concatenate(seen.texts).astype(object), columns)
        if not len(texts):
            return
        try:
            time = read_time(texts.tolist(), self.options.date_style)
        except BadCell as bad:
            line = lines[np.argmax(places == bad.position)]
            raise table.fault(line, calendar.columns[0], texts[bad.position], bad.reason) from None
        self.dates.append((codes, time.values[places]))
        self.zone = self.zone or time.zone
        self.notes += filter(None, [time.note])
        if len(texts) > 1 and (time.values[1:] < time.values[:-1]).mean() > 0.25:
            self.notes.append("sorted to put the oldest row first")

    def _warn(self, table: RawTable, columns: Columns, short_rows: list[int]) -> None:
        doubts = []
        if table.sheet.legacy and (guessed := [name for name in self.assets if not name.isascii()]):
            doubts.append(f"It is not UTF-8. As Windows-1252 it names {listing(guessed, 3)}; if not, give --encoding.")
        if short_rows and len(columns.calendars) == 1:
            doubts.append(f"Its row {min(short_rows)} ends early, and the cells that it lacks count as missing.")
        if columns.unread and self.options.assets is None:
            doubts.append(
                f"These columns are not taken for prices or returns, and are left out: {listing(columns.unread)}. "
                "To read one, name it with --column (column=)."
            )
        for doubt in doubts:
            warn(f"{table.where}: {doubt}")

    def source(self, name: str) -> Source:
        self.options.positions(list(self.assets), name)
        if not self.used or not (used := np.concatenate(self.used)).any():
            raise StvolError(f"{name} holds no numbers.")
        if len({values.dtype.kind == "M" for _, values in self.dates}) > 1:
            raise StvolError(f"Some files of {name} have dates and others have none.")
        codes, dates = (np.concatenate(part) for part in zip(*self.dates, strict=True))
        dated = dates.dtype.kind == "M"
        labels = pd.Index(np.unique(dates[used[codes]] if dated else dates), name="time")
        row_of = np.full(self.codes, -1)
        row_of[codes] = labels.get_indexer(dates)
        time = in_one_unit(labels) if dated else pd.RangeIndex(len(labels), name="time")
        assets, cells = pd.Index(list(self.options.assets or self.assets), dtype=object, name="asset"), self.cells

        def block(first: int, stop: int) -> np.ndarray:
            return cells.block(first, stop, row_of, lambda row, asset: f"{assets[asset]!r} on {day_text(labels[row])}")

        hints = {each.hint for each in self.plans}
        fields = list(dict.fromkeys(name for each in self.plans for name in each.fields))
        hint, notes = hints.pop() if len(hints) == 1 else None, list(dict.fromkeys(self.notes))
        return Source(name, time, assets, block, hint, fields, notes, zone=self.zone)


def _coded(labels: np.ndarray, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Return a code for each label, and the labels by code.

    In a long table equal labels share a code. In a wide one they do not, as two-digit years recur after a century.
    """
    return pd.factorize(labels) if columns.ticker else (np.arange(len(labels)), labels)


def _time_texts(batch: Batch, calendar: Calendar) -> np.ndarray:
    """Return each row's label of time as one text, or its number in the file if there is none."""
    parts = [batch.texts[c] for c in calendar.columns] or [batch.lines.astype(str).astype(object)]
    if len(parts) == 1:
        return parts[0]
    if calendar.separator == " ":  # a time of day may be digits alone, as 93000 is
        parts[1] = np.array([re.sub(r"^(\d\d)(\d\d)(\d\d)$", r"\1:\2:\3", _padded(x)) for x in parts[1]], dtype=object)
    rows = zip(*parts, strict=True)
    return np.array([calendar.separator.join(x.strip().removesuffix(".0") for x in row) for row in rows], dtype=object)


def _padded(clock: str) -> str:
    """Write 930 and 93000 as 093000."""
    clock = clock.strip()
    return (clock + "00" * (len(clock) in (3, 4))).zfill(6) if clock.isdigit() else clock


def _by_vendors_rules(values: np.ndarray, read: list[int], columns: Columns) -> tuple[np.ndarray, int]:
    """Apply missing codes, signs and adjustment factors, and count the codes.

    `values` holds the columns `read`, and then the factors.
    """
    series, factors, count = values[: len(read)], values[len(read) :], 0
    for n, rule in enumerate(columns.rules[c] for c in read):
        if rule.missing_codes:
            coded = np.isin(series[n], rule.missing_codes)
            series[n, coded], count = np.nan, count + int(coded.sum())
        if rule.absolute:
            series[n] = np.abs(series[n])
    for factor, exponent in zip(factors, columns.factors.values(), strict=True):
        # Compustat leaves its total-return factor empty for a security that never paid a dividend.
        series = series * np.where(factor > 0, factor, 1.0 if exponent > 0 else np.nan) ** exponent
    return series, count
