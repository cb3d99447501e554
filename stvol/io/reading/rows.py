"""A file -> numbered rows of text: delimited text in any encoding, compressed or not, a workbook, or Parquet."""

import bz2
import codecs
import csv
import datetime
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from typing import IO, Any, TypeAlias

import fsspec

from stvol.errors import StvolError
from stvol.io.reading.dates import is_date
from stvol.io.reading.numbers import is_number
from stvol.io.reading.source import Options

Row: TypeAlias = tuple[int, list[str]]

_HEAD_BYTES = 1 << 18
_HEAD_LINES = 300
_PARQUET_CELLS = 1 << 18
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DAMAGE = (csv.Error, EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


def _as_windows(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("stvol-windows", _as_windows)


@dataclass
class Sheet:
    rows: Iterator[Row]
    name: str = ""
    delimiter: str | None = None  # None where cells are typed, or lines are not split
    legacy: bool = False  # not UTF-8, and no encoding was named


@contextmanager
def sheets(url: str, name: str, options: Options) -> Iterator[Iterable[Sheet]]:
    """Told apart by their content, since names lie."""
    with ExitStack() as stack:
        try:
            yield _sheets(stack.enter_context(fsspec.filesystem(_protocol(url)).open(url, "rb")), name, options, stack)
        except UnicodeError as error:
            raise StvolError(
                f"{name} is not in the encoding {options.encoding or 'that it declares'}: {error}."
            ) from error
        except _DAMAGE as error:
            raise StvolError(f"{name} is damaged or cut short: {error}.") from error


def _protocol(url: str) -> str:
    return url.partition("://")[0] if "://" in url else "file"


def _sheets(file: IO[bytes], name: str, options: Options, stack: ExitStack) -> Iterable[Sheet]:
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    for magic, unpack in _COMPRESSIONS.items():
        if head.startswith(magic):
            return _sheets(stack.enter_context(unpack(file)), name, options, stack)
    if head.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        members = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
        if "xl/workbook.xml" in members:
            return _workbook(file, stack)
        if len(members) != 1:
            raise StvolError(f"{name} is an archive of {len(members)} files. Unpack it, or save it as .xlsx or CSV.")
        return _sheets(stack.enter_context(archive.open(members[0])), name, options, stack)
    if head.startswith(b"PAR1"):
        return [Sheet(enumerate(_parquet(file, name)))]
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise StvolError(f"{name} is an old Excel workbook. Save it as .xlsx or CSV.")
    return [_text(file, head, name, options, stack)]


def _text(file: IO[bytes], head: bytes, name: str, options: Options, stack: ExitStack) -> Sheet:
    encoding = options.encoding or next((each for mark, each in _MARKS.items() if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = io.TextIOWrapper(file, encoding or "utf-8", "strict" if encoding else "stvol-windows", newline="")
    except LookupError as error:
        raise StvolError(f"Unknown encoding {encoding!r}.") from error
    lines = list(islice(stack.enter_context(text), _HEAD_LINES))
    if any("\0" in line for line in lines[:-1] or lines):
        raise StvolError(f"{name} is not a table: stvol reads text, xlsx, Parquet, netCDF and zarr.")
    lines[:1] = [line.lstrip("\ufeff") for line in lines[:1]]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    delimiter = declared[1] if declared else _delimiter(lines)
    legacy = encoding is None and "\ufffd" in head[: head.rfind(b"\n")].decode("utf-8", "replace")
    return Sheet(_split(chain(["\n"] if declared else lines[:1], lines[1:], text), delimiter), "", delimiter, legacy)


def _delimiter(lines: list[str]) -> str | None:
    data = [re.sub(r'"[^"]*"', '"0"', line[:4000]).strip("\r\n ") for line in lines if re.search(r"\d", line)]
    share = {mark: sum(mark in line for line in data) / max(len(data), 1) for mark in "\t;|,"}
    best = max(share, key=lambda mark: share[mark] * (0.7 if mark == "," else 1))  # a comma may be a decimal mark
    names = [line for line in lines if line.strip() and not is_number(line)][:1]
    if (
        best == ","
        and names
        and "," not in names[0]
        and _mostly(data, lambda line: re.fullmatch(r"[-+]?[\d.]+(,\d+)?%?", line))
    ):
        return None
    if share[best] > 0.5:
        return best
    spaced = _mostly(
        data,
        lambda line: (
            len(cells := line.split()) > 1 and (is_date(cells[0]) or is_number(cells[0])) and is_number(cells[-1])
        ),
    )
    return " " if spaced else best if share[best] > 0.1 and not _mostly(data, is_number) else None


def _mostly(lines: list[str], test: Any) -> bool:
    return sum(bool(test(line)) for line in lines) > len(lines) / 2


def _split(lines: Iterator[str], delimiter: str | None) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader)


def _workbook(file: IO[bytes], stack: ExitStack) -> Iterator[Sheet]:
    from openpyxl import load_workbook

    warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which we do not read
    book = load_workbook(file, read_only=True, data_only=True)
    stack.callback(book.close)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers declare a wrong size
        rows = ([_cell_text(value) for value in row] for row in sheet.iter_rows(values_only=True))
        yield Sheet(enumerate(rows, 1), sheet.title)


def _cell_text(value: Any) -> str:
    return (
        "" if value is None else value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)
    )


def _parquet(file: IO[bytes], name: str) -> Iterator[list[str]]:
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    try:
        parquet = ParquetFile(file)
        kept = [each.name for each in parquet.schema_arrow if not pa.types.is_nested(each.type)]
        yield kept
        for batch in parquet.iter_batches(max(_PARQUET_CELLS // max(len(kept), 1), 1), columns=kept):
            columns = [column.cast(pa.string()).fill_null("").to_pylist() for column in batch.columns]
            yield from map(list, zip(*columns, strict=True))
    except pa.ArrowException as error:
        raise StvolError(f"{name} cannot be read as Parquet: {error}.") from error
