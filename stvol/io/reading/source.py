"""The form that every kind of file is converted to, and the options that settle what a file leaves in doubt."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stvol.errors import StvolError, check_choice, suggestion
from stvol.io.time.style import DateStyle

KINDS = ("auto", "prices", "returns", "levels")
PERCENT_LOG_RETURNS = "percent log returns"  # the unit of what is made from prices
_BLOCK_CELLS = 1 << 20
_CHUNKS_IN_A_BLOCK = 4


@dataclass(frozen=True)
class Options:
    """The options of `stvol.read_returns`, checked."""

    kind: str = "auto"
    assets: Any = None  # a tuple of names once checked
    start: Any = None
    end: Any = None
    column: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    table: str | int | None = None
    dates: str | None = None
    century: int | None = None
    date_style: DateStyle = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "date_style", DateStyle(self.dayfirst, self.dates, self.century))
        object.__setattr__(self, "column", None if self.column is None else str(self.column))
        check_choice("kind", self.kind, KINDS)
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, [".", ","])
        if self.assets is not None:
            names = [self.assets] if isinstance(self.assets, str | int) else self.assets
            object.__setattr__(self, "assets", tuple(dict.fromkeys(map(str, names))))

    def refuse(self, what: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise StvolError(f"{name} is not used with {what}.")

    def positions(self, names: Sequence[str], where: str) -> list[int]:
        """Return the positions among `names` of the assets that were asked for."""
        position = {name: n for n, name in enumerate(names)}
        for name in self.assets or ():
            if name not in position:
                raise StvolError(f"{where} has no asset {name!r}. {suggestion(name, names)}")
        return [position[name] for name in self.assets or names]


@dataclass
class Source:
    """The numbers as the file has them, in the order of time."""

    name: str
    time: pd.Index
    assets: pd.Index
    block: Callable[[int, int], np.ndarray]  # (time, asset) for a range of assets
    hint: str | None = None  # "prices" or "returns", if the file says which
    fields: list[str] = field(default_factory=list)  # the columns chosen, such as Adj Close
    notes: list[str] = field(default_factory=list)
    lazy: Any = None  # all of it as a Dask array, if it comes from a store
    url: str | None = None
    zone: str | None = None  # the time zone that the dates came in

    @property
    def width(self) -> int:
        """The number of assets in a block. It is a multiple of `chunk_width`, so that blocks fill whole chunks."""
        return max(_BLOCK_CELLS // len(self.time) // self.chunk_width, 1) * self.chunk_width

    @property
    def chunk_width(self) -> int:
        """The number of assets in a chunk of a store of these returns."""
        return max(_BLOCK_CELLS // _CHUNKS_IN_A_BLOCK // len(self.time), 1)

    def ranges(self) -> list[tuple[int, int]]:
        count = len(self.assets)
        return [(first, min(first + self.width, count)) for first in range(0, count, self.width)]
