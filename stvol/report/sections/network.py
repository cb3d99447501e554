"""What only a fit of the network GARCH shows: each asset's state on the day after the sample."""

import pandas as pd
import xarray as xr

from stvol.report.document import Part
from stvol.report.sections.common import shortened


def parts(result: xr.Dataset) -> list[Part]:
    if "asset" not in result.dims:
        return []
    small = result[["next_prob", "next_variance", "scale", "hit_rate"]].compute()
    volatility = (small["next_prob"] * small["next_variance"]).sum("regime") ** 0.5
    columns = {"volatility": volatility, "scale": small["scale"]}
    columns |= {f"P(regime {k})": small["next_prob"].sel(regime=k) for k in result.indexes["regime"][1:]}
    frame = pd.DataFrame(
        {name: x.to_series() for name, x in (columns | {"in-sample hit rate": small["hit_rate"]}).items()}
    )
    source = "its neighbours" if "weight" in result else "the whole panel"
    return [
        f"{len(frame):,} assets share these parameters. mu, omega and the regimes' mean volatility are in units of "
        f"each asset's scale, and spillover is the effect of falls in {source}.",
        shortened("Most volatile on the next day", frame.sort_values("volatility", ascending=False), 5),
    ]
