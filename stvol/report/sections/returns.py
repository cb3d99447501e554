"""A store of returns, as `ingest` writes it."""

import xarray as xr

from stvol.report.document import Part
from stvol.report.sections.common import resume_notice, span


def parts(result: xr.Dataset) -> list[Part]:
    size = f"Returns of {result.sizes.get('asset', 1):,} series on {result.sizes['time']:,} days{span(result)}"
    return ["\n".join([size, result.attrs.get("description", "")]).strip(), *resume_notice(result)]
