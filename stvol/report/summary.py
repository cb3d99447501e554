"""Any result as text."""

from importlib import import_module

import xarray as xr

from stvol.errors import StvolError, check_choice
from stvol.report.document import Part, Table

_KINDS = ("fit", "simulation", "returns", "forecast", "backtest", "diagnostics", "comparison", "monte_carlo")


def parts(result: xr.Dataset) -> list[Part]:
    if not isinstance(result, xr.Dataset) or "kind" not in result.attrs:
        raise StvolError("Expected a stvol result, such as stvol.fit or stvol.open_result gives.")
    check_choice("kind of result", result.attrs["kind"], _KINDS)
    return import_module(f"stvol.report.sections.{result.attrs['kind']}").parts(result)


def summary(result: xr.Dataset) -> str:
    """A readable account of any result: in full for one series, and in brief for a panel.

    >>> import stvol
    >>> model = stvol.MSGARCH(regimes=1, mean="zero")
    >>> fit = stvol.evaluate(model, [1.0, -2.0, 0.5], {"omega": 0.1, "alpha": 0.1, "beta": 0.8})
    >>> print(stvol.summary(fit).splitlines()[0])
    GARCH-normal on 3 observations: ok
    """
    return "\n\n".join(part.text() if isinstance(part, Table) else part for part in parts(result))
