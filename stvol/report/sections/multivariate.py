"""What only a fit of a basket has to say."""

import numpy as np
import pandas as pd
import xarray as xr

from stvol.io.selections import check_assets
from stvol.report.document import Part, Table, cell
from stvol.report.sections.common import MOST_ROWS, shortened
from stvol.workflows.adapters.multivariate import asset_names
from stvol.workflows.request import model_of
from stvol.workflows.spillovers import spillover_tests

_MOST_COLUMNS = 8
_MOST_VOLATILITIES = 4


def parts(result: xr.Dataset) -> list[Part]:
    check_assets(result)
    if "basket" in result.dims:
        return _many(result)
    names, model = asset_names(result), model_of(result)
    found: list[Part] = [_numbering(names), _tomorrow(result["next_covariance"].to_numpy(), names)]
    if "regime_correlation" in result and model.regimes > 1:
        found.append(Table("Within each regime, on average", _by_regime(result, names)))
    if getattr(model, "structure", "") == "full" and len(tests := spillover_table(result)):
        found.append(shortened("Volatility spillovers: Wald tests that there is none", tests, 2 * MOST_ROWS))
    lines = []
    if "stationarity_radius" in result:
        radius = float(result["stationarity_radius"])
        lines.append(f"Stationarity radius {radius:.4f}: {'stationary' if radius < 1 else 'no long-run covariance'}.")
    if dropped := float(result["dropped_days"]):
        lines.append(f"{cell(dropped)} days were dropped as some asset did not trade.")
    if model.target != "returns":
        lines.append(f"The likelihood is that of the {model.target}, and cannot be compared with one of returns.")
    return found + (["\n".join(lines)] if lines else [])


def spillover_table(result: xr.Dataset) -> pd.DataFrame:
    names = list(asset_names(result))
    return spillover_tests(result).assign_coords(source=names, target=names).to_dataframe().dropna()


def _numbering(names: tuple[str, ...]) -> str:
    numbered = ", ".join(f"{n} is {cell(name)}" for n, name in enumerate(names[:_MOST_COLUMNS], 1))
    rest = ", and so on in the order of the data" if len(names) > _MOST_COLUMNS else ""
    return f"In the names of the parameters, asset {numbered}{rest}."


def _tomorrow(covariance: np.ndarray, names: tuple[str, ...]) -> Table:
    volatility = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(volatility, volatility)
    np.fill_diagonal(correlation, 1.0)
    frame = pd.DataFrame({"volatility": volatility}, index=pd.Index(names, name="asset"))
    if len(names) <= _MOST_COLUMNS:
        matrix = pd.DataFrame(correlation, frame.index, list(names))
        return Table("The next day: volatilities and correlations", pd.concat([frame, matrix], axis="columns"))
    frame["mean correlation"] = (correlation.sum(axis=1) - 1) / (len(names) - 1)
    return shortened("The next day, most volatile first", frame.sort_values("volatility", ascending=False))


def _by_regime(result: xr.Dataset, names: tuple[str, ...]) -> pd.DataFrame:
    weight, count = result["smoothed_prob"].fillna(0.0), len(names)
    correlation = result["regime_correlation"].weighted(weight).mean("time").sum(["asset", "asset_other"])
    frame = pd.DataFrame({"correlation": (correlation.to_series() - count) / (count * (count - 1))})
    volatility = np.sqrt(
        result["regime_variance"].weighted(weight).mean("time").transpose("asset", "regime").to_numpy()
    )
    if count > _MOST_VOLATILITIES:
        return frame.assign(**{"mean volatility of the assets": volatility.mean(axis=0)})
    return frame.assign(**{f"volatility of {name}": row for name, row in zip(names, volatility, strict=True)})


def _many(result: xr.Dataset) -> list[Part]:
    covariance = result["next_covariance"].transpose("basket", "asset", "asset_other").to_numpy()
    volatility, count = np.sqrt(np.einsum("bii->bi", covariance)), covariance.shape[1]
    total = np.einsum("bij,bi,bj->b", covariance, 1 / volatility, 1 / volatility)
    columns = {
        "correlation": (total - count) / (count * (count - 1)),
        "dropped days": result["dropped_days"].to_numpy(),
    }
    frame = pd.DataFrame(columns, index=result.indexes["basket"]).dropna().sort_values("correlation", ascending=False)
    hint = "One basket in full: stvol show --basket NAME, or stvol.multivariate.select_basket(fit, NAME)."
    return [shortened("Most correlated on the next day", frame, 5), hint]
