"""A back-test: were the hit rates right, and which tests object."""

import json
from collections import Counter

import xarray as xr

from stvol.report.document import Part
from stvol.report.sections.common import resume_notice, span, status_counts, troubles
from stvol.report.sections.coverage import rejections, verdicts
from stvol.workflows.request import model_of


def parts(result: xr.Dataset) -> list[Part]:
    settings, windows = json.loads(result.attrs["settings"]), Counter(result["window_status"].values.ravel().tolist())
    del windows["unused"]
    size = f"{'expanding from' if settings['expanding'] else 'of'} {settings['window']:,} days"
    lines = [
        f"Back-test of {model_of(result).label}{span(result)}: {status_counts(result)}",
        f"Windows {size}, refitted every {settings['refit_every']:,}: "
        + ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in windows.most_common()),
    ]
    if (horizon := settings.get("horizon", 1)) > 1:
        lines.append(f"Returns are summed over {horizon} days, and the tests allow for their overlap.")
    if "fallback" in result and result["status"].ndim and (replaced := int((result["fallback"] > 0).sum())):
        lines.append(f"{replaced:,} of {int(result['fallback'].count()):,} forecasts come from a fallback.")
    return ["\n".join(lines + rejections(result)), *resume_notice(result), *verdicts(result), *troubles(result)]
