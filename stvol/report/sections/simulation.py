"""A simulated panel."""

import xarray as xr

from stvol.report.document import Part, Table
from stvol.report.sections.common import MOST_ROWS, resume_notice, rows, troubles
from stvol.workflows.request import model_of


def parts(result: xr.Dataset) -> list[Part]:
    size = f"{result.sizes.get('asset', 1):,} series of {result.sizes['time']:,} days"
    lead = f"{size}, simulated from {model_of(result).label} with seed {result.attrs['seed']}"
    first = result["params"].isel({dim: 0 for dim in result["params"].dims if dim != "param"})
    title = "True parameters" + (" of the first series" if result["params"].ndim > 1 else "")
    notes = troubles(result) if "message" in result else []  # a store of an earlier release has no messages
    return [lead, *resume_notice(result), Table(title, rows({"value": first}), 4 * MOST_ROWS), *notes]
