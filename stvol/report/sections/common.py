"""Phrases and tables that several kinds of result share."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from stvol.report.document import Part, Table, cell
from stvol.workflows.request import model_of

MOST_ROWS = 12
_SAME_VOLATILITY = 0.05  # the relative difference below which two regimes are not calm and turbulent
_MOST_CELLS_AVERAGED = 1 << 25


def status_counts(result: xr.Dataset) -> str:
    """Such as "498 ok, 2 failed, 0 pending"; for a single result, its status."""
    if not result["status"].ndim:
        return str(result["status"].to_numpy().item()).replace("_", " ")
    counts = Counter(result["status"].to_numpy().ravel().tolist())
    names = ["ok", *(["not_converged"] if counts["not_converged"] else []), "failed", "pending"]
    return ", ".join(f"{counts[name]:,} {name.replace('_', ' ')}" for name in names)


def resume_notice(result: xr.Dataset) -> list[Part]:
    pending = result["status"].to_numpy() == "pending"
    if not np.any(pending):
        return []
    done = f"{np.size(pending) - np.sum(pending):,} of {np.size(pending):,} done"
    return [f"Unfinished ({done}): the job is still running, or was stopped. Running it again resumes."]


def span(result: xr.Dataset) -> str:
    """Such as ", 2010-01-05 to 2020-05-22", where the result has dates."""
    time = result.indexes.get("time")
    return f", {cell(time[0])} to {cell(time[-1])}" if isinstance(time, pd.DatetimeIndex) else ""


def first_regime(result: xr.Dataset) -> str:
    """Say what makes a regime the first: "calmest", "least correlated", or "" if they keep the order given."""
    model = model_of(result)
    return "least correlated" if hasattr(model, "marginal") else "calmest" if model.calmest_first else ""


def mean_volatility(fit: xr.Dataset) -> np.ndarray | None:
    """Return the root of each regime's mean variance, if the fit has one. A network's is in units of the scales."""
    if "regime_variance" not in fit or fit["status"].ndim or fit["regime_variance"].size > _MOST_CELLS_AVERAGED:
        return None
    variance = fit["regime_variance"]
    if "scale" in fit:
        variance = variance / fit["scale"] ** 2
    elif variance.ndim > 2:
        return None
    return np.asarray(np.sqrt(variance.mean([dim for dim in variance.dims if dim != "regime"]).to_numpy()))


def regimes_like_the_next(fit: xr.Dataset) -> list[int]:
    """Return the regimes, counted from 1, whose mean volatility hardly differs from that of the next."""
    if (volatility := mean_volatility(fit)) is None:
        return []
    return [int(k) + 1 for k in np.flatnonzero(np.abs(np.diff(np.log(volatility))) < _SAME_VOLATILITY)]


def troubles(result: xr.Dataset) -> list[Part]:
    """Say what failed or did not converge and why, and list the cautions of the rest."""
    if not result["status"].ndim:
        return [message for message in [cell(result["message"].to_numpy().item())] if message]
    status = result["status"].to_series()
    frame = pd.DataFrame({"status": status, "message": result["message"].to_series()})
    found: list[Part] = []
    if len(failed := frame[status.isin(["failed", "not_converged"])]):
        found.append(shortened("Not ok", failed))
    cautions = result["caution" if "caution" in result else "message"].to_series()[status == "ok"]
    if len(cautions := cautions[cautions != ""]):
        found.append(shortened(f"Ok, with a caution: {len(cautions):,}", cautions.rename("caution").to_frame(), 5))
    return found


def shortened(title: str, frame: pd.DataFrame, most: int = MOST_ROWS) -> Table:
    return Table(title, frame, most)


def rows(columns: Mapping[str, xr.DataArray]) -> pd.DataFrame:
    """Columns over the same dimensions, or some of them, side by side."""
    arrays = xr.broadcast(*(values.reset_coords(drop=True).compute() for values in columns.values()))
    series = [values.to_series() if values.ndim else pd.Series([values.item()], [""]) for values in arrays]
    return pd.DataFrame(dict(zip(columns, series, strict=True)))


def spread(values: pd.DataFrame) -> pd.DataFrame:
    """Each column's distribution over the rows."""
    quantiles = values.quantile([0.1, 0.5, 0.9]).T
    return quantiles.set_axis(["10%", "median", "90%"], axis="columns")
