"""What only a univariate fit has to say."""

import xarray as xr

from stvol.report.document import Part


def parts(result: xr.Dataset) -> list[Part]:
    if not result["status"].ndim:
        return []
    return ["One asset in full: stvol show STORE --asset NAME, or stvol.summary(fit.sel(asset=NAME))."]
