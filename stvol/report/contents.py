"""What a report adds to the summary: the next day's risk, and the figures that suit each kind of result."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from stvol.report.document import Part, Table
from stvol.report.plots import paths, posterior, residuals, risk, structure
from stvol.report.sections import forecast as forecast_section
from stvol.report.sections.fit import latest
from stvol.workflows.forecasting import forecast
from stvol.workflows.request import model_of

Plot: TypeAlias = Callable[..., Any]

_MOST_ASSETS_FORECAST = 2000
_ASSETS_IN_DETAIL = 3
_MOST_DESIGNS = 12
_FAN_DAYS = 20


def risk_parts(result: xr.Dataset) -> list[Part]:
    """For a fit that can forecast."""
    fitted = np.isin(result["status"].to_numpy().astype(object), ["ok", "not_converged"])
    if "returns" not in result or not fitted.any() or result["returns"][0].size > _MOST_ASSETS_FORECAST:
        return []
    tables = [part for part in forecast_section.parts(forecast(result, progress=False)) if isinstance(part, Table)]
    return [Table("The next day: volatility, value at risk and expected shortfall", tables[0].frame)]


def plots(result: xr.Dataset) -> list[Plot]:
    """Return the plots of a result. Each is called with `figure=`, and may raise if it does not apply."""
    kind = result.attrs["kind"]
    if kind == "fit":
        chains = [partial(plot, result) for plot in (posterior.posterior, posterior.trace) if "draws" in result]
        return [*(_of_fit(result) if "returns" in result else []), *chains]
    if kind == "monte_carlo":
        designs = list(result.indexes.get("design", [None]))[:_MOST_DESIGNS]
        return [partial(structure.sampling_distributions, result, design) for design in designs]
    if kind == "backtest":
        overview = [partial(risk.hit_rates, result)] if result["nobs"].size > 10 else []
        names, levels = _leading(-result["cc_pvalue"]), np.atleast_1d(result["level"])
        return [*overview, *(partial(risk.value_at_risk, result, name, level) for name in names for level in levels)]
    if kind == "forecast" and "value_at_risk" in result:
        return [partial(risk.fan, result, name) for name in _leading(-result["value_at_risk"])]
    if kind == "risk" and result["hits"].notnull().all():
        return [partial(risk.own_backtest, result)]
    if kind in ("returns", "simulation"):
        path: list[Plot] = [partial(paths.simulated_regimes, result)] if kind == "simulation" else []
        return path + [partial(plot, result["returns"]) for plot in (residuals.acf, residuals.qq)]
    return []


def _of_fit(fit: xr.Dataset) -> list[Plot]:
    family, switching = model_of(fit).adapter, fit.sizes["regime"] > 1
    if fit["filtered_prob"].ndim > 2:
        now = None if family == "multivariate" else latest(fit)
        names = [] if now is None else now["volatility"].nlargest(_ASSETS_IN_DETAIL).index
        each: list[Plot] = [paths.regimes, paths.volatility] if switching else [paths.volatility]
        return [partial(paths.regime_map, fit), *(partial(one, fit, name) for name in names for one in each)]
    own: dict[str, list[Plot]] = {
        "univariate": [_fan, structure.news_impact],
        "multivariate": [paths.correlations],
        "spatial": [structure.network],
    }
    found: list[Plot] = [paths.regimes, paths.probabilities] if switching else []
    names = list(fit.indexes["asset"][:_ASSETS_IN_DETAIL]) if "asset" in fit.indexes else [None]
    found += [partial(paths.volatility, asset=name) for name in names]
    found += [*own.get(family, []), residuals.acf, residuals.qq]
    return [partial(plot, fit) for plot in found]


def _fan(fit: xr.Dataset, figure: Any) -> Any:
    return risk.fan(forecast(fit, _FAN_DAYS, progress=False), figure=figure)


def _leading(score: xr.DataArray) -> list[Any]:
    """The assets or portfolios of the highest score; [None] where there is only one."""
    dim = next((dim for dim in ("asset", "portfolio") if dim in score.dims), None)
    if dim is None:
        return [None]
    highest = score.fillna(-np.inf).max([other for other in score.dims if other != dim]).to_series()
    return list(highest[np.isfinite(highest)].nlargest(_ASSETS_IN_DETAIL).index)
