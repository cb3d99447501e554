"""A forecast: tomorrow first, then how the risk builds up."""

import numpy as np
import pandas as pd
import xarray as xr

from stvol.report.document import Part, Table, cell, percent
from stvol.report.sections.common import MOST_ROWS, resume_notice, rows, status_counts, troubles
from stvol.workflows.request import model_of

_TITLES = {"value_at_risk": "VaR", "expected_shortfall": "ES"}


def parts(result: xr.Dataset) -> list[Part]:
    unread = ["covariance", "covariance_mc_error", "simulated_returns", "path"]
    result = kept_as_dims(result.drop_vars(unread, errors="ignore")).compute()
    days, origin = result.indexes["horizon"], max(np.ravel(result["origin"].to_numpy()).tolist())
    lead = (
        f"{model_of(result).label}: forecast of {days[-1]:,} day{'s' if days[-1] > 1 else ''} "
        f"after {origin or 'the fit'}"
    )
    many = result["status"].ndim
    found: list[Part] = [lead + (f": {status_counts(result)}" if many else ""), *resume_notice(result)]
    if result["variance"].ndim == 1 or "portfolio_weights" in result:
        title = "The portfolio, by day" if "portfolio_weights" in result else "By day"
        found.append(Table(title, _by_day(result.isel(horizon=_some_days(len(days)))), 4 * MOST_ROWS))
    if "component_es" in result and not many and "portfolio" not in result.dims:
        found.append(contributions(result))
    if result["variance"].ndim > 1:
        found.append(Table(f"Day {days[0]}, most volatile first", by_asset(result), MOST_ROWS))
    if "value_at_risk" in result:
        simulated = abs(result["cumulative_value_at_risk_mc_error"] / result["cumulative_value_at_risk"]).max().item()
        note = (
            f" The Monte Carlo error of a cumulative VaR is {simulated:.1%} of it at the most." if simulated > 0 else ""
        )
        sums = "; Σ marks those of the sum up to that day" if result["horizon"].max() > 1 else ""
        found.append(f"VaR and ES are returns, in the units of the data{sums}.{note}")
    return found + troubles(result)


def kept_as_dims(result: xr.Dataset) -> xr.Dataset:
    """Undo the selection of one day or level."""
    risks = (*_TITLES, "component_es")
    for dim, names in (("horizon", ("mean", "variance", "regime_prob", *risks)), ("level", risks)):
        if dim in result.coords and dim not in result.dims:
            having = [name for name in result.data_vars if any(part in str(name) for part in names)]
            result = result.drop_vars([*having, dim]).merge(result[having].expand_dims(dim))
    return result


def by_asset(result: xr.Dataset) -> pd.DataFrame:
    first, last = result.isel(horizon=0, drop=True), result.isel(horizon=-1)
    columns = {"volatility": first["variance"] ** 0.5}
    if first["regime_prob"].ndim > 1 and result.sizes["regime"] > 1:
        columns |= _regimes(first)
    if "portfolio_weights" not in result:
        columns |= _risks(first, "")
        if result.sizes["horizon"] > 1:
            columns |= {f"{name} to day {cell(last['horizon'].item())}": x for name, x in _risks(last, "Σ").items()}
    return rows(columns).dropna(how="all").sort_values("volatility", ascending=False)


def contributions(result: xr.Dataset) -> Table:
    """The assets by their part of the portfolio's expected shortfall on the first day, at the first level."""
    level = result.indexes["level"][0]
    parts = result["component_es"].isel(horizon=0, level=0).to_series()
    frame = pd.DataFrame({"weight": result["portfolio_weights"].to_series(), "contribution": parts})
    frame["share"] = parts / parts.sum()
    title = f"Largest contributors to the {percent(level)} expected shortfall"
    return Table(title, frame[frame["weight"] != 0].sort_values("contribution"), MOST_ROWS // 2)


def _by_day(result: xr.Dataset) -> pd.DataFrame:
    columns = {"mean": result["mean"], "volatility": result["variance"] ** 0.5} if result["mean"].ndim == 1 else {}
    columns |= (
        _regimes(result)
        if result.sizes["regime"] > 1 and "asset" not in result["regime_prob"].dims or result["mean"].ndim == 1
        else {}
    )
    return rows(columns | _risks(result, "") | (_risks(result, "Σ") if result.sizes["horizon"] > 1 else {}))


def _regimes(result: xr.Dataset) -> dict[str, xr.DataArray]:
    return {f"P(regime {k})": result["regime_prob"].sel(regime=k) for k in result.indexes["regime"][1:]}


def _risks(result: xr.Dataset, mark: str) -> dict[str, xr.DataArray]:
    return {
        f"{mark}{title} {percent(level)}": result[("cumulative_" if mark else "") + name].sel(level=level)
        for level in result.indexes.get("level", ())
        for name, title in _TITLES.items()
    }


def _some_days(count: int) -> list[int]:
    days = range(1, count + 1) if count <= MOST_ROWS else [1, 2, 3, 5, 10, 20, 60, 120, 250, 1000, count]
    return sorted({day - 1 for day in days if day <= count})
