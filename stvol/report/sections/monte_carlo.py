"""A Monte Carlo study: how many fits count, and how each estimator did."""

import json

import numpy as np
import xarray as xr

from stvol.errors import listing
from stvol.io.variables.monte_carlo import COUNTS
from stvol.models.base import Model
from stvol.report.document import Part, Table, cell
from stvol.report.sections.common import rows
from stvol.report.study_table import paper_table
from stvol.workflows.study.summaries import up_to_date

_COLUMNS = ("truth", "mean", "bias", "std", "rmse", "median_abs_error", "mean_std_error", "coverage", "rejection_rate")


def parts(result: xr.Dataset) -> list[Part]:
    study = up_to_date(result)
    counts = {name.removesuffix("_count").replace("_", " "): int(study[name].sum()) for name in COUNTS}
    size = study.sizes.get("replication", 1)
    counts["pending"] = study["ok_count"].size * size - sum(counts.values())
    lines = [
        f"Monte Carlo of {_simulated_models(study)}, {size:,} replications"
        + (f" of {study.sizes.get('design', 1):,} designs" if "design" in study.dims else "")
        + f" with seed {study.attrs['seed']}: "
        + ", ".join(f"{count:,} {name}" for name, count in counts.items())
    ]
    if counts["pending"]:
        lines.append("Unfinished: the job is still running, or was stopped. Running it again resumes.")
    if study["started_at_truth"].any():
        lines.append("Fits started at the true parameters, which flatters an estimator.")
    each = rows({name.replace("_", " "): study[name].transpose(..., "param") for name in _COLUMNS}).dropna(
        subset="mean"
    )
    found: list[Part] = ["\n".join(lines)]
    if "design" in study.dims:
        return [*found, paper_table(study, ("mean", "rmse")), Table("Every figure, over the ok fits", each, 0)]
    found.append(Table("Over the ok fits; rejection is that of a zero value at 5%", each))
    if "test_rejection_rate" in study:
        found.append(Table("Tests at 5%", rows({"rejection rate": study["test_rejection_rate"]}).dropna()))
    if counts["failed"] + counts["not converged"] and "estimator" in study.dims:
        found.append(Table("Fits", rows({cell(name.replace("_", " ")): study[name] for name in COUNTS})))
    return found


def _simulated_models(study: xr.Dataset) -> str:
    """A design may replace the study's model."""
    designs = json.loads(study.attrs["designs"])
    selected = np.ravel(study.coords.get("design", [])).tolist()
    shown = [name for name in designs if name in selected] or designs  # a user may have given them other labels
    return listing(dict.fromkeys(Model.from_dict(designs[name]["model"]).label for name in shown), most=3)
