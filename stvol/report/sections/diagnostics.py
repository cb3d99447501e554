"""Descriptive statistics and tests."""

import pandas as pd
import xarray as xr

from stvol.report.document import Part, Table
from stvol.report.sections.common import MOST_ROWS, resume_notice, rows, spread, status_counts, troubles
from stvol.workflows.request import model_of

NULLS = {
    "jarque_bera": "normal",
    "adf": "a unit root",
    "variance_break": "no break in variance",
    "ljung_box": "no autocorrelation",
    "ljung_box_squares": "none in the squares",
    "arch_lm": "no ARCH effect",
    "bds": "independent, identically distributed",
    "li_mak": "no ARCH effect left",
    "weighted_li_mak": "no ARCH effect left",
    "pit_uniform": "the model's distribution is right",
    "pit_berkowitz": "the model's distribution is right",
    "portmanteau": "no cross-autocorrelation",
    "portmanteau_squares": "none in the squares",
    "moran": "no spatial dependence",
}
_NOT_OF_THE_MODEL = [
    "jarque_bera",
    "adf",
]  # the residuals of a good model may be far from normal, and have no unit root


def parts(result: xr.Dataset) -> list[Part]:
    result = result.compute()
    subject = f"the standardised residuals of {model_of(result).label}" if "model" in result.attrs else "the returns"
    many = result["status"].ndim
    found: list[Part] = [f"Diagnostics of {subject}: {status_counts(result)}{_rejections(result)}"]
    found += resume_notice(result)
    found += [Table("Tests", _tests(result["statistic"], result["pvalue"]))]
    if "bds_stat" in result:
        by_dimension = _tests(result["bds_stat"], result["bds_pvalue"]).drop(columns="null hypothesis")
        found.append(Table("BDS test by embedding dimension", by_dimension.rename_axis("dimension")))
    if "joint_pvalue" in result:
        found.append(Table("Across the assets", _tests(result["joint_statistic"], result["joint_pvalue"])))
    if not many:
        found.append(Table("Description", result["descriptive"].to_series().to_frame("value")))
        return found + troubles(result)
    measures, pvalues = (
        rows({label: result[name].sel({dim: label}) for label in result.indexes[dim]}).dropna(how="all")
        for name, dim in (("descriptive", "measure"), ("pvalue", "test"))
    )
    found.append(Table("Description", measures if len(measures) <= MOST_ROWS else spread(measures)))
    return [*found, Table("p-values of each series", pvalues.round(4), 0), *troubles(result)]


def _tests(statistic: xr.DataArray, pvalue: xr.DataArray) -> pd.DataFrame:
    others = pvalue.dims[:-1]
    columns = {"statistic": statistic, "p-value": pvalue.round(4)}
    if others:
        columns = {"median statistic": statistic.to_series().groupby(level=-1, sort=False).median().to_xarray()}
        columns["share rejected at 5%"] = (pvalue < 0.05).sum(others) / pvalue.count(others).where(lambda n: n > 0)
    frame = rows(columns).dropna(how="all").rename_axis("test")
    return frame.assign(**{"null hypothesis": frame.index.map(NULLS)})


def _rejections(result: xr.Dataset) -> str:
    """Return a line on the tests that speak against a model, since its status says only that they were computed."""
    if "model" not in result.attrs:
        return ""
    shares = {}
    for name, dim in (("pvalue", "test"), ("joint_pvalue", "joint_test")):
        for test in result.indexes.get(dim, ()):
            pvalues = result[name].sel({dim: test})
            if test not in _NOT_OF_THE_MODEL and pvalues.count():
                shares[test] = float((pvalues < 0.05).sum() / pvalues.count())
    if not shares:
        return ""
    rejecting = ", ".join(test for test, share in shares.items() if share > 0.5)
    most = ", jointly or for most series" if result["pvalue"].ndim > 1 else ""
    return f"\nTests that reject the model at 5%{most}: {rejecting or 'none'}"
