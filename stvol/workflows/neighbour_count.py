"""Choosing the number of neighbours by BIC."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from stvol.errors import StvolError, check_count
from stvol.io.variables import VARIABLES
from stvol.models.base import Model
from stvol.workflows.fitting import fit, returns_panel


def choose_k(model: Model, returns: Any, counts: Sequence[int], weights: Any, options: dict[str, Any]) -> xr.Dataset:
    recipe = {"kind": weights} if isinstance(weights, str) else weights
    if not isinstance(recipe, Mapping) or "k" in recipe:
        raise StvolError('weights must be "piccolo", "correlation", or a recipe without its k.')
    if np.ndim(counts) != 1 or not len(counts):
        raise StvolError(f"k must list the numbers of neighbours to try, not {counts!r}.")
    counts, panel = sorted({check_count("k", k, 1) for k in counts}), returns_panel(returns)
    trial: dict[str, Any] = options | {"store": None, "paths": False, "errors": "none"}
    trials = [fit(model, panel, {**recipe, "k": k}, **trial) for k in counts]
    criteria = np.array([each["bic"].item() for each in trials])
    if np.isnan(criteria).all():
        raise StvolError(f"No number of neighbours could be fitted. {trials[0]['message'].item()}")
    best = counts[int(np.nanargmin(criteria))]
    table = xr.DataArray(criteria, {"k": counts}, "k", attrs={"description": VARIABLES["bic_by_k"].description})
    return fit(model, panel, {**recipe, "k": best}, **options).assign(bic_by_k=table).assign_attrs(k=best)
