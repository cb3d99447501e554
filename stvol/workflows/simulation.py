"""The verb `simulate`."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from stvol.engine.cluster import connected
from stvol.engine.job import Execution, ExecutionOptions, Input, Job
from stvol.engine.run import run
from stvol.errors import StvolError, check_count, listing
from stvol.io.layout import Arrays, Layout, Region, Shapes
from stvol.io.variables.simulation import VARIABLES
from stvol.models.base import Design, Model
from stvol.workflows.layouts import arrangement
from stvol.workflows.layouts.series import asset_params, simulation_design
from stvol.workflows.request import check_model, drop_unused_coords, fingerprint, model_coords, named_params

DEFAULT_BURN_IN = 500
_BLOCK_CELLS = 1 << 21


def simulate(
    model: Model,
    params: Any,
    length: int = 1000,
    assets: int | Sequence[str] | None = None,
    weights: Any = None,
    seed: int = 0,
    *,
    burn_in: int = DEFAULT_BURN_IN,
    exog: Any = None,
    **execution: Unpack[ExecutionOptions],
) -> xr.Dataset:
    """Draw `length` days from a model, after `burn_in` days that are thrown away.

    `assets` is a count or names. A univariate model draws them independently, asset n from its own stream, so that
    it does not depend on how many others there are. With `store=`, the panel may be larger than memory.
    `exog` has a row for each day, for a univariate model that names regressors.

    >>> import stvol
    >>> params = {"omega": 0.05, "alpha": 0.1, "beta": 0.85}
    >>> dict(stvol.simulate(stvol.MSGARCH(regimes=1, mean="zero"), params, length=250, assets=3).returns.sizes)
    {'time': 250, 'asset': 3}
    """
    length, burn_in = check_count("length", length, 1), check_count("burn_in", burn_in, 0)
    with connected(Execution.of(execution)) as how:
        return draw(model, params, length, assets, weights, check_count("seed", seed, 0), 0, burn_in, how, exog)


def draw(
    model: Model,
    params: Any,
    length: int,
    assets: Any,
    weights: Any,
    seed: int,
    first: int,
    burn_in: int,
    how: Execution,
    exog: Any = None,
) -> xr.Dataset:
    """A simulation whose streams are numbered from `first`."""
    labels = asset_labels(check_model(model), params, assets)
    design = arrangement(model).design(model, None if labels is None else [str(name) for name in labels], weights)
    table, independent = model.table(design), model.layout == "series"
    if exog is not None and not independent:
        raise StvolError(f"{type(model).__name__} is simulated without regressors, so it takes no exog.")
    if independent:
        design = simulation_design(model, exog, length)
        thetas = asset_params(table, params, pd.RangeIndex(1) if labels is None else labels)
        if np.isnan(thetas).any():
            raise StvolError(f"The fit given as params has no estimates for {listing(labels[np.isnan(thetas[:, 0])])}.")
    else:
        thetas = table.vector(named_params(params))[None]
        labels = pd.Index(design.assets, dtype=object) if labels is None else labels
    panel = independent and labels is not None

    data = fingerprint(thetas, None if labels is None else list(labels), design_fingerprint(design))
    settings = json.dumps({"length": length, "burn_in": burn_in})
    attrs = {"model": model.to_json(), "data": data, "seed": seed, "settings": settings}
    coords = {"time": pd.RangeIndex(length), "asset": labels, "asset_other": labels} | model_coords(table)
    layout = Layout("simulation", attrs, coords, registry=VARIABLES)
    names = ["returns", "state", "covariance" if model.layout == "basket" else "variance", "params", "status"]
    layout.declare(names, per=["asset"] * panel, without=["asset"] * independent)
    drop_unused_coords(layout)
    splits = [{"asset": how.block_length(len(thetas), _BLOCK_CELLS // (length + burn_in))}] * panel
    work = _Simulate(model, design, length, burn_in, seed, first, layout.shapes())
    return run(Job(layout, work, splits, [Input(thetas, ("asset", "param"))]), how)


def asset_labels(model: Model, params: Any, assets: Any) -> Any:
    """From `assets`, or else from the fit or the parameter names given; None if nothing says."""
    if assets is None and isinstance(params, xr.Dataset | xr.DataArray) and "asset" in params.indexes:
        return params.indexes["asset"]
    if assets is None and model.layout != "series":
        assets = model.asset_count(named_params(params))
    if assets is None:
        return None
    if isinstance(assets, Integral | float):
        return pd.RangeIndex(check_count("assets", assets, 1))
    labels = pd.Index([assets] if isinstance(assets, str) else [str(name) for name in assets], dtype=object)
    if labels.empty or not labels.is_unique:
        raise StvolError("assets must be a count, or names that are all different.")
    return labels


def design_fingerprint(design: Design) -> str:
    w = design.weights
    regressors = () if design.exog is None else (*design.regressors, design.exog)
    return fingerprint(
        *design.assets, *regressors, *(() if w is None else (w.data, w.indices.astype(int), w.indptr.astype(int)))
    )


def stream(seed: int, number: int) -> np.random.Generator:
    """The generator of one asset or replication."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))


@dataclass(frozen=True)
class _Simulate:
    model: Model
    design: Design
    length: int
    burn_in: int
    seed: int
    first: int
    shapes: Shapes

    def __call__(self, region: Region, thetas: np.ndarray) -> Arrays:
        arrays, first = self.shapes.blank(region), self.first + (region["asset"].start if region else 0)
        alike = (thetas == thetas[0]).all()
        for members in [range(len(thetas))] if alike else [range(n, n + 1) for n in range(len(thetas))]:
            rngs = [stream(self.seed, first + n) for n in members]
            drawn = self.model.simulate(thetas[members[0]], self.design, self.length, self.burn_in, rngs)
            paths = {name: np.moveaxis(values, 0, 1) if region else values[0] for name, values in drawn.items()}
            where = {"asset": slice(members.start, members.stop)} if region else {}
            self.shapes.put(arrays, paths | {"params": thetas[members[0]], "status": "ok"}, where)
        return arrays
