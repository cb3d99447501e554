"""What a result has to say, as paragraphs and tables that the text summary and the HTML report both render."""

import re
from dataclasses import dataclass
from html import escape
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "–": "--", "[": "{[}"}


@dataclass(frozen=True)
class Table:
    title: str
    frame: pd.DataFrame  # the index is shown as the first column
    most: int | None = None  # rows that a terminal shows; 0 keeps the table for the HTML report

    def heading(self, most: int | None) -> str:
        cut = most is not None and len(self.frame) > most
        return f"{self.title} (first {most:,} of {len(self.frame):,})" if cut else self.title

    def cells(self, most: int | None = None) -> tuple[list[str], list[list[str]]]:
        """The header and the rows, as text."""
        frame = self.frame.iloc[:most].reset_index(allow_duplicates=True)
        header = [cell(name or "") for name in self.frame.index.names] + [cell(name) for name in self.frame.columns]
        columns = [_column(frame.iloc[:, n]) for n in range(frame.shape[1])]
        return header, [list(row) for row in zip(*columns, strict=True)]

    @property
    def numeric(self) -> list[bool]:
        return [False] * self.frame.index.nlevels + [dtype.kind in "fiu" for dtype in self.frame.dtypes]

    def text(self) -> str:
        header, rows = self.cells(self.most)
        widths = [max(len(row[i]) for row in (header, *rows)) for i in range(len(header))]
        columns = list(zip(widths, self.numeric, strict=True))
        lines = [
            "  ".join(
                x.rjust(width) if right else x.ljust(width) for x, (width, right) in zip(row, columns, strict=True)
            )
            for row in (header, *rows)
        ]
        return "\n".join([self.heading(self.most), *(f"  {line}".rstrip() for line in lines)])

    def html(self) -> str:
        header, rows = self.cells(self.most)
        sides = ["right" if numeric else "left" for numeric in self.numeric]

        def line(row: list[str], tag: str) -> str:
            cells = (
                f'<{tag} style="text-align:{side}">{escape(x)}</{tag}>' for x, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        head, body = line(header, "th"), "".join(line(row, "td") for row in rows)
        title = f"<p><b>{escape(self.heading(self.most))}</b></p>"
        return f"{title}<table><thead>{head}</thead><tbody>{body}</tbody></table>"

    def markdown(self) -> str:
        header, rows = self.cells()
        escaped = [[re.sub(r"([\\|<*`])", r"\\\1", x) for x in row] for row in (header, *rows)]
        escaped.insert(1, ["--:" if right else "---" for right in self.numeric])
        return "\n".join([self.title, "", *(f"| {' | '.join(row)} |" for row in escaped)])

    def latex(self) -> str:
        header, rows = self.cells()
        head, *body = (" & ".join(map(_latex, row)) + r" \\" for row in (header, *rows))
        columns = "l" * self.frame.index.nlevels + "r" * self.frame.shape[1]
        lines = [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{_latex(self.title)}}}",
            rf"\begin{{tabular}}{{{columns}}}",
        ]
        return "\n".join([*lines, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", r"\end{table}"])


Part: TypeAlias = str | Table


def paragraph(text: str) -> str:
    """Return text as HTML."""
    return "<p>" + escape(text).replace("\n", "<br>").replace("   ", "&emsp; ") + "</p>"


def cell(value: Any) -> str:
    if isinstance(value, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating):
        value = float(value)
        if np.isnan(value):
            return "–"
        whole = abs(value) < 1e15 and value == int(value)
        return f"{value:,.0f}" if whole else f"{value:,.2f}" if 100 <= abs(value) < 1e15 else f"{value:#.4g}"
    # A name from a user's file must not be able to drive the terminal.
    return "".join(letter if letter.isprintable() else " " for letter in str(value))


def _column(values: pd.Series) -> list[str]:
    """Numbers that all end within four decimals, as rounded p-values do, get just the decimals that they need."""
    if values.dtype.kind == "f":
        known = values.to_numpy(float)[np.isfinite(values)]
        exact = [n for n in range(5) if (np.abs(known) < 1e9).all() and (known.round(n) == known).all()]
        if exact and exact[0]:
            return [f"{value + 0.0:,.{exact[0]}f}" if np.isfinite(value) else cell(value) for value in values]
    return [cell(value) for value in values]


def percent(level: Any) -> str:
    return f"{100 * float(level):g}%"


def _latex(text: str) -> str:
    return re.sub(r"[\\~^–\[&%$#_{}]", lambda found: _LATEX.get(found[0], "\\" + found[0]), text)
