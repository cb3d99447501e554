"""What a result has to say, as paragraphs and tables that the text summary and the HTML report both render."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Table:
    title: str
    frame: pd.DataFrame  # the index is shown as the first column

    def cells(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows, as text."""
        frame = self.frame.reset_index(allow_duplicates=True)
        header = [str(name or "") for name in self.frame.index.names] + [str(name) for name in self.frame.columns]
        return header, [[cell(value) for value in row] for row in frame.itertuples(index=False)]

    def text(self) -> str:
        header, rows = self.cells()
        widths = [max(len(row[i]) for row in (header, *rows)) for i in range(len(header))]
        numeric = [False] * self.frame.index.nlevels + [dtype.kind in "fiu" for dtype in self.frame.dtypes]
        lines = [
            "  ".join(x.rjust(w) if right else x.ljust(w) for x, w, right in zip(row, widths, numeric, strict=True))
            for row in (header, *rows)
        ]
        return "\n".join([self.title, *(f"  {line}".rstrip() for line in lines)])


Part: TypeAlias = str | Table


def cell(value: Any) -> str:
    if isinstance(value, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating):
        value = float(value)
        if np.isnan(value):
            return "–"
        whole = abs(value) < 1e15 and value == int(value)
        return f"{value:,.0f}" if whole else f"{value:,.2f}" if 100 <= abs(value) < 1e15 else f"{value:.4g}"
    # A name from a user's file must not be able to drive the terminal.
    return "".join(letter if letter.isprintable() else " " for letter in str(value))
