"""Cells in the order of the file -> blocks of assets, through memory or a scratch file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from stvol.errors import StvolError

_CELL = np.dtype([("asset", np.int32), ("date", np.uint32), ("line", np.uint32), ("value", np.float64)])
_INDEX_STEP = 1024


@dataclass(frozen=True)
class _Batch:
    where: str
    start: int
    count: int
    index: np.ndarray  # every so many cells' asset, which is enough to find a range of them


class Cells:
    """Each batch is kept sorted by asset, so a block of assets is one read from each."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._batches = file, list[_Batch]()

    def add(self, where: str, asset: np.ndarray, date: np.ndarray, line: np.ndarray, value: np.ndarray) -> None:
        order = np.argsort(asset, kind="stable")
        cells = np.empty(len(order), _CELL)
        for name, column in zip(_CELL.names or (), (asset, date, line, value), strict=True):
            cells[name] = column[order]
        self._batches.append(_Batch(where, self._file.seek(0, 2), len(cells), cells["asset"][::_INDEX_STEP].copy()))
        self._file.write(cells.tobytes())

    def block(self, first: int, stop: int, row_of: np.ndarray, describe: Callable[[int, int], str]) -> np.ndarray:
        """`row_of` maps the codes of dates to rows. A cell may be given twice, if it is the same."""
        values = np.full((row_of.max() + 1, stop - first), np.nan)
        for _, cells in self._read(first, stop):
            at = row_of[cells["date"]], cells["asset"] - first
            before = values[at]
            values[at] = cells["value"]
            if (clash := (values[at] != cells["value"]) | (~np.isnan(before) & (before != cells["value"]))).any():
                raise self._conflict(int(at[0][clash][0]), int(cells["asset"][clash][0]), row_of, describe)
        return values

    def _read(self, first: int, stop: int) -> Iterator[tuple[str, np.ndarray]]:
        for batch in self._batches:
            low, high = _INDEX_STEP * batch.index.searchsorted([first, stop])
            low, high = max(low - _INDEX_STEP, 0), min(high, batch.count)
            if high > low:
                self._file.seek(batch.start + low * _CELL.itemsize)
                cells = np.frombuffer(self._file.read((high - low) * _CELL.itemsize), _CELL)
                yield batch.where, cells[slice(*cells["asset"].searchsorted([first, stop]))]

    def _conflict(self, row: int, asset: int, row_of: np.ndarray, describe: Callable[[int, int], str]) -> StvolError:
        places: dict[float, str] = {}
        for where, cells in self._read(asset, asset + 1):
            for cell in cells[row_of[cells["date"]] == row]:
                places.setdefault(float(cell["value"]), f"{where}, row {cell['line']}")
        said = " but ".join(f"{value:.10g} in {place}" for value, place in list(places.items())[:2])
        return StvolError(f"Duplicate date: {describe(row, asset)} is {said}. Remove the wrong row.")
