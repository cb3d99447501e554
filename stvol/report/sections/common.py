"""Phrases and tables that several kinds of result share."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from stvol.report.document import Part, Table, cell
from stvol.workflows.request import model_of

MOST_ROWS = 12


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
