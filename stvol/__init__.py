"""stvol: regime-switching volatility for series, panels, baskets and networks.

Names are imported when first used, so that `import stvol` and `stvol --help` stay quick.
"""

from importlib import import_module
from typing import Any

from stvol.errors import StvolError, StvolWarning
from stvol.version import __version__

_HOMES = {
    "MSGARCH": "models.univariate.model",
    "MSBEKK": "models.multivariate",
    "MSCCC": "models.multivariate",
    "MSDCC": "models.multivariate",
    "MSSpatialARCH": "models.spatial",
    "read_returns": "io.reading",
    "ingest": "workflows.ingestion",
    "open_result": "io.results",
    "fit": "workflows.fitting",
    "evaluate": "workflows.fitting",
    "simulate": "workflows.simulation",
    "forecast": "workflows.forecasting",
    "update": "workflows.updating",
    "backtest": "workflows.backtesting",
    "coverage_tests": "workflows.backtesting",
    "monte_carlo": "workflows.monte_carlo",
    "replication": "workflows.monte_carlo",
    "diagnose": "workflows.diagnosis",
    "compare": "workflows.comparison",
    "summary": "report.summary",
    "table": "report.study_table",
    "export": "io.export",
}
_MODULES = ("weights", "multivariate", "univariate", "plot", "report")

__all__ = ["StvolError", "StvolWarning", "__version__", *_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"stvol.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'stvol' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"stvol.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
