"""Which model wins."""

import json

import pandas as pd
import xarray as xr

from stvol.report.document import Part, Table, cell
from stvol.report.sections.common import MOST_ROWS, rows, troubles

_CONFIDENCE = 0.1  # a model with a p-value of at least this is in the 90% confidence set


def parts(result: xr.Dataset) -> list[Part]:
    result = result.compute()
    found = _fits(result) if "bic" in result else _backtests(result)
    return found + troubles(result)


def _fits(result: xr.Dataset) -> list[Part]:
    criterion = json.loads(result.attrs["settings"])["criterion"]
    titles = {"loglik": "log-likelihood", "aic": "AIC", "bic": "BIC", "dic": "DIC", "waic": "WAIC"}
    columns = {title: result[name] for name, title in titles.items() if name in result}
    if not result["status"].ndim:
        table = rows(columns | {"rank": result["rank"]}).sort_values("rank")
        return [f"Best by {titles[criterion]}: {cell(result['winner'].item()) or 'none'}", Table("Models", table)]
    unit, winners = result["status"].dims[0], result["winner"].to_series()
    table = pd.DataFrame({title: values.to_pandas().median() for title, values in columns.items()}).add_prefix(
        "median "
    )
    table.insert(0, "wins", winners.value_counts().reindex(table.index, fill_value=0))
    each = pd.concat([winners, result[criterion].to_pandas()], axis="columns")
    return [
        f"Best by {titles[criterion]} for most of {len(winners):,} {unit}s: {cell(table['wins'].idxmax())}",
        Table("Models", table.sort_values("wins", ascending=False)),
        Table(f"The winner for each {unit}, and each model's {titles[criterion]}", each, MOST_ROWS),
    ]


def _backtests(result: xr.Dataset) -> list[Part]:
    lead = f"Losses of {result.sizes['model']} models on {json.loads(result.attrs['settings'])['days']:,} days"
    won, scored = result["winner"] == result["model"], result["mean_loss"].notnull()
    if units := result["status"].dims:
        count = scored.sum(units).where(lambda n: n > 0)
        columns = {"mean loss": result["mean_loss"].sum(units) / count, "wins": won.sum(units)}
        columns["share in the 90% confidence set"] = (result["mcs_pvalue"] >= _CONFIDENCE).sum(units) / count
    else:
        against = result["dm_pvalue"].where(result["winner"] == result["model_other"]).sum("model_other", min_count=1)
        columns = {"mean loss": result["mean_loss"], "DM p-value against the best": against.round(4)}
        columns["confidence set p-value"] = result["mcs_pvalue"]
    table = rows({name: values.transpose("loss", "model") for name, values in columns.items()})
    return [lead, *_league(result), Table("Lower is better", table.dropna(subset="mean loss"))]


def _league(result: xr.Dataset) -> list[Part]:
    if "league_loss" not in result or "asset" not in result.dims or "loss" not in result.dims:
        return []
    level, first = result.indexes["level"][0], result.indexes["model"][0]
    at_level = result.sel(level=level, loss=f"quantile_{level:g}")
    columns = {
        "relative loss": at_level["league_loss"],
        "DM p-value against the first": at_level["league_dm_pvalue"].sel(model_other=first).round(4),
        "confidence set p-value": at_level["league_mcs_pvalue"],
        "hit rate": at_level["league_hit_rate"],
        "share rejected by Kupiec": at_level["league_rejected"],
    }
    title = f"League over {result.sizes['asset']:,} assets: {100 * level:g}% quantile loss, relative to {first}"
    return [
        Table(title, pd.DataFrame({name: x.to_series() for name, x in columns.items()}).sort_values("relative loss"))
    ]
