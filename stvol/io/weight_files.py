"""Reads files that describe a network: a matrix, an edge list, lists of neighbours, or a table of locations."""

import os
import re
from collections import Counter
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import pandas as pd
from scipy import sparse

from stvol.errors import BadCell, StvolError, listing, suggestion, warn
from stvol.io.reading.numbers import Numbers, is_number
from stvol.io.reading.rows import sheets
from stvol.io.reading.source import Options
from stvol.io.weight_matrix import Weights, build, from_table

Rows = list[list[str]]

_SOURCES = {"source", "from", "focal", "origin", "src", "i", "row"}
_TARGETS = {"target", "to", "neighbor", "neighbour", "destination", "dst", "j", "col", "column"}
_WEIGHTS = {"weight", "weights"}


def read_weights(path: str | os.PathLike[str], normalize: bool = True) -> Weights:
    """Read .npz (SciPy), .npy, .mtx, GAL, GWT, or a matrix or an edge list in any table that returns are read from."""
    file = _existing(path)
    if file.suffix.lower() in (".npz", ".npy", ".mtx"):
        from scipy.io import mmread

        try:
            matrix = {".npz": sparse.load_npz, ".npy": np.load, ".mtx": mmread}[file.suffix.lower()](file)
        except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
            raise StvolError(f"{file} holds no matrix that can be read: {error}") from error
        return build(matrix, None, normalize)
    rows = _rows(file)
    size = _declared_size(rows, file)
    if size is None:
        return _from_rows(_rectangular(rows, file), file, normalize)
    if ".gal" in file.name.lower() or (len(rows[1]) == 2 and ".gwt" not in file.name.lower()):
        return _neighbour_lists(rows[1:], size, file, normalize)
    body = _rectangular(rows[1:], file)
    if len(body) == size == len(body[0]) - 1 and ".gwt" not in file.name.lower():  # Stata: a label, then its row
        return build(read_numbers([row[1:] for row in body], file), [row[0] for row in body], normalize)
    w = _from_rows(body, file, normalize)
    if w.shape[0] > size:
        raise StvolError(f"{file} declares {size:,} locations, but names {w.shape[0]:,}.")
    return w


def read_locations(path: str | os.PathLike[str], columns: list[str] | None) -> pd.DataFrame:
    """Read a table whose first column holds the labels, as text. Keep `columns`, or by default all the others."""
    head, *rows = read_rows(file := path)
    if rows and not head[0] and [row[0] for row in rows] in _countings(len(rows)) and not is_number(rows[0][1]):
        head, rows = head[1:], [row[1:] for row in rows]  # row numbers, as R and pandas write them
    if not rows or len(set(head)) < len(head):
        raise StvolError(f"{file} needs a header with a different name for each column, and a row for each location.")
    table = pd.DataFrame(rows, columns=head, dtype=object).set_index(head[0])
    table = table.rename(columns={own: name for own in table for name in columns or () if own.lower() == name.lower()})
    for name in columns or ():
        if name not in table:
            raise StvolError(f"{file} has no column {name!r}. {suggestion(name, table.columns)}")
    return table[columns] if columns else table


def read_rows(path: str | os.PathLike[str]) -> Rows:
    """Return the cells of a small table as text, with the same number in each row."""
    return _rectangular(_rows(file := _existing(path)), file)


def _existing(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike) or not (file := Path(path).expanduser()).is_file():
        raise StvolError(f"There is no file at {path}, where the weights should be.")
    return file


def _delimiter(lines: list[str]) -> str:
    """Unlike returns, weights may have no number at all, so the delimiter is the mark that every line has."""
    lines = [re.sub(r'"[^"]*"', "", line) for line in lines if line.strip() and not line.startswith("#")][:20]
    return next((mark for mark in "\t;,|" if lines and all(mark in line for line in lines[1:] or lines)), None) or (
        "," if lines and "," in lines[0] else " "
    )


def _rows(file: Path) -> Rows:
    """Return the rows of the first sheet that holds a table, without comments, titles and empty margins."""
    tables = {}
    with sheets(str(file), str(file), Options(), _delimiter) as found:
        for sheet in found:
            rows = [[cell.strip(" \t\x1a\xa0") for cell in cells] for _, cells in sheet.rows]
            rows = [row for row in rows if any(row) and not row[0].startswith("#")]
            while len(rows) > 2 and sum(map(bool, rows[0])) == 1 and not is_number("".join(rows[0])):
                rows.pop(0)
            if sheet.typed and rows:
                width = max(map(len, rows))
                rows = [row + [""] * (width - len(row)) for row in rows]
            if rows and (len(rows[0]) > 1 or not sheet.typed):
                tables[sheet.name] = rows
    if not tables:
        raise StvolError(f"{file} is empty.")
    name, rows = next(iter(tables.items()))
    if len(tables) > 1:
        warn(f"{file} has the sheets {listing(tables)}. Only {name} is read.")
    while not any(row[0] for row in rows):
        rows = [row[1:] for row in rows]
    return rows


def _declared_size(rows: Rows, file: Path) -> int | None:
    """Return the number of locations, if a first line gives it: "n" alone, or GeoDa's "0 n layer key"."""
    head = " ".join(rows[0]).split()
    if len(rows) > 1 and len(head) == 1 and head[0].isdecimal():
        return int(head[0])
    by_geoda = len(head) > 3 and not is_number(head[-1]) or re.search(r"\.(gal|gwt)\b", file.name.lower())
    return int(head[1]) if by_geoda and len(rows) > 1 and head[0] == "0" and head[1].isdecimal() else None


def _rectangular(rows: Rows, file: Path) -> Rows:
    width = Counter(map(len, rows[1:] or rows)).most_common(1)[0][0]
    if len(rows[0]) == width - 1:  # R leaves out the name of the column of row names
        rows = [["", *rows[0]], *rows[1:]]
    for number, row in enumerate(rows, 1):
        if len(row) != width:
            raise StvolError(f"Row {number} of {file} has {len(row)} fields, where the others have {width}.")
    while not any(row[-1] for row in rows):
        rows = [row[:-1] for row in rows]
    return rows


def _from_rows(rows: Rows, file: Path, normalize: bool) -> Weights:
    head, body, width = rows[0], rows[1:], len(rows[0])
    if labels := _labels_on_both_sides(rows):
        values = read_numbers([[cell or "0" for cell in row[1:]] for row in body], file)
        return from_table(pd.DataFrame(values, *labels), normalize)
    if named := _edge_columns(head):
        return _edge_list([[row[column] for column in named] for row in body], file, normalize)
    if _is_headed_matrix(rows):
        return build(read_numbers(body, file), None if _are_placeholders(head) else head, normalize)
    if len(rows) == width and _all_numbers(rows):
        return build(read_numbers(rows, file), None, normalize)
    if width > 3 and len(rows) == width - 1 and _all_numbers([row[1:] for row in rows]):
        return build(read_numbers([row[1:] for row in rows], file), [row[0] for row in rows], normalize)
    if width in (3, 4) and not head[0] and body and [row[0] for row in body] in _countings(len(body)):
        return _edge_list([row[1:] for row in body], file, normalize)
    if width in (2, 3):
        return _edge_list(rows[not _all_numbers([head[2:]]) :], file, normalize)
    shapes = "an edge list (source, target, and perhaps weight) nor a square matrix with the same labels on both sides"
    raise StvolError(f"{file} is neither {shapes}: it has {len(rows):,} rows of {width} fields.")


def _all_numbers(rows: Rows) -> bool:
    return all(is_number(cell) for row in rows for cell in row)


def read_numbers(rows: Rows, file: str | os.PathLike[str]) -> np.ndarray:
    cells = [cell for row in rows for cell in row]
    try:
        return Numbers(None, usual_point=True).read(cells).reshape(len(rows), -1)
    except BadCell as bad:
        raise StvolError(f"The weight {cells[bad.position]!r} in {file} is not a number that can be read.") from None


def _countings(size: int) -> list[list[str]]:
    return [[str(first + n) for n in range(size)] for first in (0, 1)]


def _are_placeholders(labels: list[str]) -> bool:
    """Whether these are the names V1, V2, ... that R and Stata give to columns that have none."""
    return any(labels == [prefix + n for n in _countings(len(labels))[1]] for prefix in ("V", "X", "v", "var", "c"))


def _is_headed_matrix(rows: Rows) -> bool:
    """Whether this is a square of numbers under a row of labels. Four links with a weight each have that shape too."""
    head, body = rows[0], rows[1:]
    if len(head) != len(body) or not _all_numbers(body):
        return False
    return len(head) > 3 or not read_numbers(body, Path()).diagonal().any()


def _labels_on_both_sides(rows: Rows) -> tuple[list[str], list[str]] | None:
    """Return the labels of the rows and of the columns, if this is a matrix with labels down the side and on top."""
    top, side = rows[0][1:], [row[0] for row in rows[1:]]
    if len(top) != len(side) or not top or _all_numbers(rows):  # a bare symmetric matrix also has equal margins
        return None
    if sorted(top) == sorted(side):
        return side, top
    if not _all_numbers([[cell or "0" for cell in row[1:]] for row in rows[1:]]) or _edge_columns(rows[0]):
        return None
    in_r = [re.sub(r"^(?=\d|\W)", "X", re.sub(r"\W", ".", name) if name[:1].isalnum() else name) for name in side]
    if _are_placeholders(top) or top == in_r:
        return side, side
    if not rows[0][0] and side in _countings(len(side)):
        return top, top
    return (side, top) if len(top) > 2 and {*top} & {*side} else None  # the labels that differ are then named


def _edge_columns(head: list[str]) -> list[int] | None:
    """Return where a header puts the source, the target and, if there is one, the weight."""
    names = [cell.lower() for cell in head]
    ends = [next((n for n, name in enumerate(names) if name in words), -1) for words in (_SOURCES, _TARGETS)]
    others = [n for n in range(len(head)) if n not in ends and (n or names[n])]
    weight = [n for n in others if names[n] in _WEIGHTS] or others
    return ends + weight if min(ends) >= 0 and len(weight) < 2 else None


def _neighbour_lists(rows: Rows, size: int, file: Path, normalize: bool) -> Weights:
    """Read the body of a GAL file: each location and its number of neighbours, followed by those neighbours."""
    words, at, labels, links = " ".join(" ".join(row) for row in rows).split(), 0, [], []
    while at < len(words):
        label, count = (*words[at : at + 2], "")[:2]
        if not count.isdecimal() or at + 2 + int(count) > len(words):
            raise StvolError(f"{file} is not a whole GAL file: the neighbours of {label!r} are missing or miscounted.")
        labels.append(label)
        links += [[label, neighbour] for neighbour in words[at + 2 : at + 2 + int(count)]]
        at += 2 + int(count)
    if len(set(labels)) != size or len(labels) != size:
        raise StvolError(
            f"{file} declares {size:,} locations, but lists {len(set(labels)):,} in {len(labels):,} entries."
        )
    if unknown := sorted({neighbour for _, neighbour in links} - set(labels)):
        raise StvolError(f"{file} has {listing(unknown)} as neighbours, but not as locations.")
    return _from_links(links, labels, file, normalize)


def _edge_list(rows: Rows, file: Path, normalize: bool) -> Weights:
    """Each row says that its second location is a neighbour of its first."""
    if not rows:
        raise StvolError(f"{file} has a header and no links.")
    ends = [cell for row in rows for cell in row[:2]]
    if "" in ends:
        raise StvolError(f"A link in {file} lacks one of its ends.")
    if all(re.fullmatch(r"\d+\.\d*(e\+?\d+)?", end) and float(end).is_integer() for end in ends):  # as MATLAB writes
        rows = [[*(str(int(float(end))) for end in row[:2]), *row[2:]] for row in rows]
    w = _from_links(rows, list(dict.fromkeys(cell for row in rows for cell in row[:2])), file, normalize)
    w.complete = False
    return w


def _from_links(links: Rows, labels: list[str], file: Path, normalize: bool) -> Weights:
    pairs = Counter((row[0], row[1]) for row in links)
    if repeated := [" -> ".join(pair) for pair, count in pairs.items() if count > 1]:
        raise StvolError(f"These links occur more than once in {file}: {listing(repeated)}.")
    labels = sorted(labels, key=int) if all(map(str.isdecimal, labels)) else labels
    ends = pd.Index(labels).get_indexer([end for pair in pairs for end in pair])
    values = read_numbers([row[2:] or ["1"] for row in links], file)[:, 0] if links else np.empty(0)
    return build(sparse.csr_array((values, (ends[::2], ends[1::2])), shape=(len(labels),) * 2), labels, normalize)
