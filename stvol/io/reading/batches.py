"""Reads the body of a table in batches of rows.

Once the layout is known, plain delimited text is parsed many lines at a time. Lines that Arrow cannot take exactly as
they stand, such as a footer or a number with a currency sign, go through the general reader, which also words errors.
"""

import re
import string
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
from pyarrow import csv

from stvol.errors import BadCell, StvolError
from stvol.io.reading.columns import Columns
from stvol.io.reading.decimals import LEFT_OVER, read_decimals
from stvol.io.reading.numbers import MISSING, MISSING_CODES, Numbers, is_missing
from stvol.io.reading.rows import Row
from stvol.io.reading.tables import RawTable

_FIRST_CELLS = 1 << 16  # the layout is decided from these
_BATCH_CELLS = 1 << 18
_BATCH_CHARACTERS = 1 << 23
_ARROW_BLOCK = 1 << 18  # bytes that one thread parses at a time
_MANY_COLUMNS = 50
_PLAIN_SEPARATORS = (b",", b";", b"\t", b"|")  # one byte each, and no part of a number
_LETTER_CODES = [prefix + letter for letter in string.ascii_uppercase for prefix in ("", ".")]
_LETTER = re.compile(r"\s*\.?[A-Za-z]\s*")
_NULLS = sorted({spelling for text in MISSING for spelling in (text, text.upper(), text.title())} | {"NaN"})

_Parsed: TypeAlias = tuple[dict[int, np.ndarray], np.ndarray]  # the texts and the values of a `Batch`


class Batch(NamedTuple):
    lines: np.ndarray  # the number of each row in the file
    texts: dict[int, np.ndarray]  # the columns of time and of tickers
    values: np.ndarray  # (column, row), for the columns that were asked for


class Body:
    def __init__(self, table: RawTable, numbers: Numbers) -> None:
        self.table, self.numbers = table, numbers
        self.short: dict[int, int] = {}  # for each length of a row that ends early, the first such row
        self.first = self._rows(_FIRST_CELLS)

    def batches(self, columns: Columns, numeric: list[int]) -> Iterator[Batch]:
        """Yield all rows, with the `numeric` columns as numbers and the vendor's missing codes as NaN."""
        texts = [*columns.ticker, *(c for each in columns.calendars for c in each.columns)]
        letters = {c for c, rule in columns.rules.items() if rule.missing_letters}
        rows, resume_after = self.first, 0
        while rows:
            yield self._converted(rows, texts, numeric, letters)
            source = self.table.sheet.lines
            if source and source.count >= resume_after and self.table.is_read_up_to_date():
                while batch := self._parsed_in_bulk(texts, numeric, letters):
                    yield batch
                resume_after = source.count + len(source.returned)
            rows = self._rows(_BATCH_CELLS)

    def _rows(self, count: int) -> list[Row]:
        """Return about `count` cells, in rows of the table's width."""
        table = self.table
        rows = list(islice(table.body, max(count // table.width, 32)))
        while table.stream.returned and (row := next(table.body, None)):
            rows.append(row)
        for line, cells in rows:
            if len(cells) == table.width:
                continue
            if not all(map(is_missing, cells[table.width :])) and table.sheet.typed:
                table.beside += sum(not is_missing(cell) for cell in cells[table.width :])
            elif not all(map(is_missing, cells[table.width :])) or table.sheet.delimiter == " ":
                size = f"{len(cells)} cells, where the table has {table.width}"
                raise StvolError(f"{table.where}, row {line}: {size}. Look for a stray or missing separator.")
            if table.sheet.delimiter:
                self.short.setdefault(len(cells), line)
            cells[:] = [*cells, *[""] * table.width][: table.width]
        return rows

    def _converted(self, rows: list[Row], texts: list[int], numeric: list[int], letters: set[int]) -> Batch:
        lines, cells = np.array([line for line, _ in rows]), [row[c] for _, row in rows for c in numeric]
        for n in (n for n, c in enumerate(numeric) if c in letters):
            cells[n :: len(numeric)] = ["" if _LETTER.fullmatch(text) else text for text in cells[n :: len(numeric)]]
        try:
            values = self.numbers.read(cells).reshape(len(rows), len(numeric)).T
        except BadCell as bad:
            row, column = divmod(bad.position, len(numeric))
            raise self.table.fault(lines[row], numeric[column], cells[bad.position], bad.reason) from None
        return Batch(lines, {c: np.array([row[c] for _, row in rows], dtype=object) for c in texts}, values)

    def _parsed_in_bulk(self, texts: list[int], numeric: list[int], letters: set[int]) -> Batch | None:
        """Parse the next lines, or put them back and return None if any of them is not a plain row of data."""
        table, source = self.table, self.table.sheet.lines
        if source is None or self.numbers.mark is None or len(table.date_columns) != 1 or table.cleared:
            return None
        first, lines = source.count + 1, source.take(max(_BATCH_CHARACTERS, 1024 * table.width))
        if not lines:
            return None
        mark, codes = self.numbers.mark, _LETTER_CODES if letters == set(numeric) else []
        parse = partial(_arrow_table, mark=mark, nulls=_NULLS + codes)
        delimiter, parsed = str(table.sheet.delimiter), None
        if not any(line.startswith(("#", "//")) for line in lines):
            if len(numeric) > max(_MANY_COLUMNS, table.width / 2) and max(texts) < min(numeric):
                parsed = _by_row(lines, delimiter, table.width, texts, numeric, parse, mark)
            parsed = parsed or _by_column(lines, delimiter, table.width, texts, numeric, parse)
        if parsed is None or not all(map(table.is_date, set(parsed[0][table.date_columns[0]]))):
            source.put_back(lines)
            return None
        found, values = parsed
        if (values <= max(MISSING_CODES)).any():
            values = np.where(np.isin(values, MISSING_CODES), np.nan, values)
        return Batch(np.arange(first, first + len(lines)), found, values)


def _arrow_table(
    content: bytes,
    delimiter: str,
    width: int,
    types: dict[int, Any],
    rows: int,
    mark: str,
    nulls: list[str],
) -> pa.Table | None:
    """Parse the columns in `types`, or return None unless that gives exactly this many `rows`."""
    named = {str(column): each for column, each in types.items()}
    block = _ARROW_BLOCK if width <= _MANY_COLUMNS else len(content) + 1
    try:
        table = csv.read_csv(
            pa.BufferReader(content),
            csv.ReadOptions(column_names=list(map(str, range(width))), block_size=block),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=named, include_columns=list(named), null_values=nulls, decimal_point=mark),
        )
    except pa.ArrowInvalid:
        return None
    return table if len(table) == rows else None


def _by_column(
    lines: list[str], delimiter: str, width: int, texts: list[int], numeric: list[int], parse: Callable[..., Any]
) -> _Parsed | None:
    types = dict.fromkeys(numeric, pa.float64()) | dict.fromkeys(texts, pa.string())
    if (table := parse("".join(lines).encode(), delimiter, width, types, len(lines))) is None:
        return None
    found = {c: table[str(c)].to_numpy() for c in texts}
    if any('"' in text for column in found.values() for text in set(column)):  # a quote that follows a space
        return None
    return found, np.array([table[str(c)].to_numpy() for c in numeric]).reshape(len(numeric), len(lines))


def _by_row(
    lines: list[str],
    delimiter: str,
    width: int,
    texts: list[int],
    numeric: list[int],
    parse: Callable[..., Any],
    mark: str,
) -> _Parsed | None:
    """Parse a wide table, for which Arrow has a cost for each column of each batch.

    Arrow is given only the cells that are not short decimals, and all of them as one column.
    """
    first, separator, labels = min(numeric), delimiter.encode(), []
    if separator not in _PLAIN_SEPARATORS:
        return None
    values, rest = np.empty((len(lines), width - first)), []
    for line, row in zip(lines, values, strict=True):
        *leading, body = (line.encode().rstrip(b"\r\n") + separator).split(separator, first)
        others = np.empty(len(body), np.uint8)
        size = read_decimals(np.frombuffer(body, np.uint8), ord(separator), ord(mark), row, others)
        if size < 0:
            return None
        labels.append(leading)
        rest.append(others[:size].tobytes())
    if any(rest):
        left_over = values == LEFT_OVER
        if (table := parse(b"".join(rest), delimiter, 1, {0: pa.float64()}, np.count_nonzero(left_over))) is None:
            return None
        values[left_over] = table["0"].to_numpy()
    found = {c: np.array([row[c].decode().strip('" ') for row in labels], dtype=object) for c in texts}
    return found, (values if numeric == list(range(first, width)) else values[:, np.array(numeric) - first]).T
