"""Tests of a value at risk, whether from a back-test or anyone's own."""

import numpy as np
import pandas as pd
import xarray as xr

from stvol.io.variables.backtest import COVERAGE
from stvol.report.document import Part, Table, percent
from stvol.report.sections.common import MOST_ROWS, rows
from stvol.workflows.request import model_of

_TESTS = {"uc": "Kupiec", "ind": "independence", "cc": "cond. coverage", "dq": "dyn. quantile", "es": "shortfall"}
_MOST_POSITIONS_IN_FULL = 4
_BASEL = "the Basel zone counts up to the last 250 days"


def parts(result: xr.Dataset) -> list[Part]:
    lead = (
        f"In-sample value at risk of {model_of(result).label}"
        if "model" in result.attrs
        else "Tests of a value at risk"
    )
    notes = [result.attrs["note"]] if "note" in result.attrs else []
    return [lead, *verdicts(result.assign_coords(level=result.attrs["level"])), *notes]


def rejections(result: xr.Dataset) -> list[str]:
    """Return a line on the levels at which the hit rate is wrong, since a status says only that it was computed."""
    tests, found = result[["uc_pvalue", "hit_rate"]].compute(), []
    for level in np.ravel(result["level"]):
        own = tests.sel(level=level) if "level" in tests.dims else tests
        for amount, side in (("many", own["hit_rate"] > level), ("few", own["hit_rate"] < level)):
            if count := int((side & (own["uc_pvalue"] < 0.05)).sum()):
                among = f" for {count:,} of {int(own['uc_pvalue'].count()):,} series" if side.size > 1 else ""
                found.append(f"too {amount} hits at {percent(level)}{among}")
    return [f"Kupiec's test finds {'; '.join(found)}."] if found else []


def verdicts(result: xr.Dataset) -> list[Part]:
    tests = result[[name for name in COVERAGE if name in result]].compute()
    tests = tests if "level" in tests.dims else tests.expand_dims("level")
    columns = {"days": tests["nobs"], "hits": tests["hits"], "hit rate": tests["hit_rate"]}
    pvalues = {title: tests[f"{name}_pvalue"].round(4) for name, title in _TESTS.items() if f"{name}_pvalue" in tests}
    frame = rows(columns | pvalues | {"Basel zone": tests["traffic_light"]}).dropna(subset="hits")
    frame = frame.rename(index=percent, level="level" if frame.index.nlevels > 1 else None)
    if len(frame) <= _MOST_POSITIONS_IN_FULL * tests.sizes["level"]:
        return [Table(f"Hits, and the p-value of each test; {_BASEL}", frame)] if len(frame) else []
    levels = frame.groupby(level="level", sort=False)
    overall = pd.DataFrame({"hit rate": levels["hits"].sum() / levels["days"].sum()})
    overall = overall.join(levels[list(pvalues)].agg(lambda p: (p.dropna() < 0.05).mean()))
    overall["red zone"] = levels["Basel zone"].agg(lambda zones: (zones == "red").mean())
    return [
        Table("Pooled hit rate, and the share of series that each test rejects at 5%", overall),
        Table(
            f"Worst conditional coverage first, with p-values; {_BASEL}",
            frame.sort_values("cond. coverage"),
            MOST_ROWS // 2,
        ),
    ]
