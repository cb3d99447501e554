"""A simulated panel."""

import xarray as xr

from stvol.report.document import Part
from stvol.report.sections.common import resume_notice
from stvol.workflows.request import model_of


def parts(result: xr.Dataset) -> list[Part]:
    size = f"{result.sizes.get('asset', 1):,} series of {result.sizes['time']:,} days"
    return [f"{size}, simulated from {model_of(result).label} with seed {result.attrs['seed']}", *resume_notice(result)]
