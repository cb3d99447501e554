"""The result of `risk`: how much can be lost, why, and whether the figures can be trusted."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from stvol.errors import StvolError, sentences
from stvol.io.variables.risk import VARIABLES
from stvol.report.document import Part, Table, cell, percent
from stvol.workflows.request import model_of

_MOST_CONTRIBUTORS = 5
_MOST_ASSETS = 10
_PERCENTAGES = 500.0  # holdings that add up to no more than this are not taken for money
_TITLES = {"value_at_risk": "VaR", "expected_shortfall": "ES"}
_TWO_METHODS = (
    "The portfolio's figures come from past days' shocks, and each asset's one-day figures from the model's "
    "distribution, so the two differ even for a single holding."
)


def parts(result: xr.Dataset) -> list[Part]:
    if result["status"] == "pending":
        return ["This result is unfinished; run its job again."]
    result = _with_every_dimension(result.compute())
    several, first = result.sizes["asset"] > 1, result.isel(level=0)
    lines = [
        f"Risk of {_position(first)} after {result['origin'].item()}",
        f"How much: {_how_much(first)}",
        f"Why: {_why(first)}",
        f"Trust: {first['verdict'].item().replace(': ', ', as ', 1)}",
    ]
    caution = result["caution"].item() if "caution" in result else ""
    lines += [f"Caution: {caution}"] if caution else []
    title = f"Value at risk and expected shortfall, as {'percent log ' if result.attrs['unit'] else ''}returns"
    found: list[Part] = ["\n".join(lines), Table(title, _measures(result))]
    if several:
        title = f"Largest contributors to the one-day {percent(first['level'].item())} expected shortfall"
        found.append(Table(title, _contributors(first), _MOST_CONTRIBUTORS))
        found.append(
            Table(f"Each asset at {percent(first['level'].item())}, riskiest first", _assets(first), _MOST_ASSETS)
        )
    if result["hits"].notnull().all():
        found.append(Table("Back-test of the one-day VaR", _backtest(result, several)))
    window = json.loads(result.attrs["settings"])["window"]
    units = f"Figures are {'percent log returns' if result.attrs['unit'] else 'in the units of the returns'}."
    if _prefix(result) == "holdings":
        units = "The first lines give percent changes in the value of the holdings, and the tables percent log returns."
    elif result.attrs["unit"]:
        units += " An earlier version made this result; a new one also gives the change in the holdings' value."
    found.append(
        f"The model is {model_of(result).label}, estimated on the last {window:,} days. {units} "
        "ES is the mean return on the days beyond the VaR." + (f" {_TWO_METHODS}" if several else "")
    )
    others = [each for each in sentences(result["message"].item()) if each not in sentences(caution)]
    return found + ([" ".join(others)] if others else [])


def _with_every_dimension(result: xr.Dataset) -> xr.Dataset:
    """Undo the selection of one asset, level or horizon."""
    for dim in ("asset", "level", "horizon"):
        if dim not in result.dims:
            names = [
                name for name in result.data_vars if name in VARIABLES and dim in VARIABLES[str(name)].dims.split()
            ]
            result = result.drop_vars([*names, dim]).assign(result[names].expand_dims(dim))
    if result["horizon"].values[0] != 1:
        raise StvolError("A summary of risk needs the next day's figures, so keep horizon 1 in the selection.")
    return result


def _position(first: xr.Dataset) -> str:
    weights = first["portfolio_weights"].to_series().loc[lambda weight: weight != 0]
    if not np.allclose(first["component_es"].sum("asset"), first["portfolio_expected_shortfall"]):
        return "a portfolio, some of whose holdings are not in this selection,"
    if len(weights) > 1:
        return f"a portfolio of {len(weights):,} assets"
    return ("a short position in " if weights.iloc[0] < 0 else "") + cell(weights.index[0])


def _prefix(result: xr.Dataset) -> str:
    """Return the prefix of the variables to lead with: those of the holdings' value, where the result has them."""
    valued = "holdings_value_at_risk" in result and result["holdings_value_at_risk"].notnull().all()
    return "holdings" if valued else "portfolio"


def _how_much(first: xr.Dataset) -> str:
    losses, shortfalls = (-first[f"{_prefix(first)}_{name}"].to_numpy() for name in _TITLES)
    unit, amount = first.attrs["unit"], first.attrs["amount"]

    def size(loss: float) -> str:
        valued = _prefix(first) == "holdings" and amount > _PERCENTAGES
        money = f" (about {float(f'{amount * loss / 100:.3g}'):,.0f})" if valued else ""
        return f"{loss:.3g}{unit}{money}"

    text = (
        f"There is a {percent(first['level'].item())} chance of losing more than {size(losses[0])} on the next day; "
        f"such a loss averages {size(shortfalls[0])}."
    )
    if len(losses) > 1:
        text += f" Over {first['horizon'].values[-1]} days these are {size(losses[-1])} and {size(shortfalls[-1])}."
    return text if unit else f"{text} All are in the units of the returns."


def _why(first: xr.Dataset) -> str:
    name = f"{_prefix(first)}_value_at_risk"
    now, before = -first[name].values[0], -first[f"previous_{name}"].item()
    moves = 100 * np.expm1(first["last_return"] / 100) if _prefix(first) == "holdings" else first["last_return"]
    last = float(np.nansum(moves * first["portfolio_weights"]))
    unit = first.attrs["unit"]
    text = f"The VaR was {before:.3g}{unit} a day earlier, so it has {'risen' if now > before else 'fallen'} by "
    text += f"{abs(now / before - 1):.0%} after a return of {last:+.3g}{unit}."
    if len(contributors := _contributors(first)) > 1:
        leading = contributors.head(min(3, len(contributors) // 2))
        names = ", ".join(cell(name) for name in leading.index)
        text += f" {names} make{'s' if len(leading) == 1 else ''} up {leading['share, %'].sum():.0f}% of the shortfall."
    return text


def _measures(result: xr.Dataset) -> pd.DataFrame:
    columns = {
        f"{title} {percent(level)}": result[f"portfolio_{name}"].sel(level=level).to_numpy()
        for level in result.indexes["level"]
        for name, title in _TITLES.items()
    }
    return pd.DataFrame(columns, pd.Index(result.indexes["horizon"], name="days"))


def _contributors(first: xr.Dataset) -> pd.DataFrame:
    parts = first["component_es"].isel(horizon=0).to_series()
    weights = first["portfolio_weights"].to_series()
    shares = 100 * parts / first["portfolio_expected_shortfall"].values[0]
    columns = {"weight, %": (100 * weights).round(9), "contribution": parts, "share, %": shares}
    columns |= {
        "a day earlier": first["previous_component_es"].to_series(),
        "last return": first["last_return"].to_series(),
    }
    return pd.DataFrame(columns)[weights != 0].sort_values("contribution")


def _assets(first: xr.Dataset) -> pd.DataFrame:
    columns = {"volatility": first["volatility"], "VaR a day earlier": first["previous_value_at_risk"]}
    for days in first.indexes["horizon"]:
        columns |= {f"{days}-day {title}": first[name].sel(horizon=days) for name, title in _TITLES.items()}
    columns["back-test hits, %"] = (100 * first["asset_hit_rate"]).round(9)
    return pd.DataFrame({name: values.to_series() for name, values in columns.items()}).sort_values("1-day VaR")


def _backtest(result: xr.Dataset, several: bool) -> pd.DataFrame:
    names = {"hits": "hits", "Kupiec p": "uc_pvalue", "independence p": "ind_pvalue"}
    columns = {title: result[name] for title, name in names.items()}
    if several:
        tested = result["asset_uc_pvalue"]
        columns["assets' hits, %"] = (100 * result["asset_hit_rate"].mean("asset")).round(2)
        columns["assets rejected, %"] = (100 * (tested < 0.05).where(tested.notnull()).mean("asset")).round()
    return pd.DataFrame({title: x.to_series().round(4) for title, x in columns.items()}).rename(index=percent)
