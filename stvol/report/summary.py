"""Any result as text."""

from importlib import import_module
from typing import Any

import xarray as xr

from stvol.errors import check_choice
from stvol.io.layout import history_notes
from stvol.io.results import as_result
from stvol.io.selections import explaining_selection
from stvol.report.document import Part, Table, paragraph

_KINDS = (
    "fit",
    "simulation",
    "returns",
    "forecast",
    "backtest",
    "diagnostics",
    "comparison",
    "monte_carlo",
    "coverage",
    "long_memory",
    "risk",
    "network_test",
    "regime_selection",
)


class Summary(str):
    """The text of a summary. A notebook displays it with its tables as HTML."""

    html = ""

    def _repr_html_(self) -> str:
        return self.html

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def parts(result: xr.Dataset) -> list[Part]:
    result = as_result(result)
    check_choice("kind of result", result.attrs["kind"], _KINDS)
    section = import_module(f"stvol.report.sections.{result.attrs['kind']}")
    with explaining_selection(result):
        return section.parts(result) + history_notes(result.attrs)


def summary(result: xr.Dataset) -> str:
    """Describe a result in text: in full for one series, and in brief for a panel.

    Parameters
    ----------
    result : Dataset or path
        Any stvol result, or the path of a stored one.

    Returns
    -------
    str
        The text, ready to print. As the value of a notebook's cell, it is displayed with formatted tables.

    Examples
    --------
    >>> import stvol
    >>> model = stvol.MSGARCH(regimes=1, mean="zero")
    >>> fit = stvol.evaluate(model, [1.0, -2.0, 0.5], {"omega": 0.1, "alpha": 0.1, "beta": 0.8})
    >>> print(stvol.summary(fit).splitlines()[0])
    GARCH-normal on 3 observations: ok
    """
    shown = [part for part in parts(result) if not isinstance(part, Table) or part.most != 0]
    text = Summary("\n\n".join(part.text() if isinstance(part, Table) else part for part in shown))
    text.html = "\n".join(part.html() if isinstance(part, Table) else paragraph(part) for part in shown)
    return text
