"""The verb `simulate`."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Unpack, cast

import numpy as np
import pandas as pd
import xarray as xr

from stvol.core.streams import streams
from stvol.engine.cluster import connected
from stvol.engine.job import Execution, ExecutionOptions, Input, Job
from stvol.engine.memory import check_block_memory
from stvol.engine.run import run
from stvol.errors import StvolError, check_count
from stvol.io.schema import Arrays, Region, ResultSchema, Shapes
from stvol.io.selections import check_assets
from stvol.io.variables.simulation import VARIABLES
from stvol.models.base import DataSpec, Model
from stvol.workflows.adapters import adapter_for
from stvol.workflows.arguments import ExogLike, ParamsLike, WeightsLike
from stvol.workflows.request import check_model, drop_unused_coords, fingerprint, model_coords

DEFAULT_BURN_IN = 500
_BLOCK_CELLS = 1 << 21


def simulate(
    model: Model,
    params: ParamsLike,
    length: int = 1000,
    assets: int | Sequence[str] | None = None,
    weights: WeightsLike | None = None,
    seed: int = 0,
    *,
    burn_in: int = DEFAULT_BURN_IN,
    exog: ExogLike | None = None,
    **execution: Unpack[ExecutionOptions],
) -> xr.Dataset:
    """Draw returns from a model.

    A univariate model draws each asset independently from its own random stream, so an asset's path does not depend
    on the number of assets. With ``store=`` the panel may be larger than memory.

    Parameters
    ----------
    model : Model
        The model, such as ``stvol.MSGARCH()``.
    params : dict or Dataset
        Parameter values by name, such as ``{"omega[1]": 0.05}``, or an earlier fit. A name without a regime applies
        to every regime.
    length : int
        The number of days.
    assets : int or sequence of str, optional
        The number of assets, or their names.
    weights : matrix, str, dict, callable or path, optional
        For a network model: a weight matrix, the name of a constructor in `stvol.weights` (or a dict of its ``kind``
        and options), a function of the returns, or a file.
    seed : int
        The seed of every random draw. The result does not depend on how the work is divided.
    burn_in : int
        The number of initial days that are simulated and discarded.
    exog : DataFrame, DataArray, array or dict, optional
        Regressors, with a row for each day. The row of day t affects day t + 1 in a univariate model.
    **execution
        Where and how the job runs: ``store``, ``overwrite``, ``workers``, ``scheduler``, ``block_size`` and
        ``progress``, as in `stvol.fit`.

    Returns
    -------
    xarray.Dataset
        ``returns``, the regime ``state``, and the true ``variance`` or ``covariance`` of each day. ``message`` says
        if the volatility of a switching EGARCH or FIEGARCH had to be held at a bound.

    Examples
    --------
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
    check_block_memory(16 * (length + burn_in))  # the returns and variances of one series
    labels = asset_labels(check_model(model), params, assets)
    adapter = adapter_for(model)
    data_spec = adapter.data_spec(model, None if labels is None else [str(name) for name in labels], weights)
    data_spec, thetas, labels = adapter.simulation_inputs(model, params, labels, data_spec, exog, length)
    table, independent = model.table(data_spec), not adapter.joint
    panel = independent and labels is not None
    data = fingerprint(thetas, None if labels is None else list(labels), design_fingerprint(data_spec))
    settings = json.dumps({"length": length, "burn_in": burn_in})
    attrs = {"model": model.to_json(), "data": data, "seed": seed, "settings": settings}
    coords = {"time": pd.RangeIndex(length), "asset": labels, "asset_other": labels} | model_coords(table)
    schema = ResultSchema("simulation", attrs, coords, registry=VARIABLES)
    names = ["returns", "state", "covariance" if adapter.has_covariance else "variance", "params", "message", "status"]
    schema.declare(names, per=(["asset"] if panel else []), without=(["asset"] if independent else []))
    if adapter.regimes_per_asset:
        schema.declare(["state"], per=["asset"])
    drop_unused_coords(schema)
    splits = [{"asset": how.block_length(len(thetas), _BLOCK_CELLS // (length + burn_in))}] if panel else []
    work = _Simulate(model, data_spec, length, burn_in, seed, first, schema.shapes())
    return run(Job(schema, work, splits, [Input(thetas, ("asset", "param"))]), how)


def asset_labels(model: Model, params: Any, assets: Any) -> Any:
    """From `assets`, or else from the fit or the parameter names given; None if nothing says."""
    if assets is None and isinstance(params, xr.Dataset | xr.DataArray) and "asset" in params.indexes:
        if isinstance(params, xr.Dataset) and adapter_for(model).has_covariance:
            check_assets(params)
        return params.indexes["asset"]
    if assets is None:
        assets = adapter_for(model).implied_assets(model, params)
    if assets is None:
        return None
    if isinstance(assets, Integral | float):
        return pd.RangeIndex(check_count("assets", assets, 1))
    labels = pd.Index([assets] if isinstance(assets, str) else [str(name) for name in assets], dtype=object)
    if labels.empty or not labels.is_unique:
        raise StvolError("assets must be a count, or names that are all different.")
    return labels


def design_fingerprint(data_spec: DataSpec) -> str:
    w = data_spec.weights
    scales = () if data_spec.scales is None else (data_spec.scales,)
    regressors = () if data_spec.exog is None else (*data_spec.regressors, data_spec.exog)
    return fingerprint(
        *data_spec.assets,
        *regressors,
        *scales,
        *(() if w is None else (w.data, w.indices.astype(int), w.indptr.astype(int))),
    )


@dataclass(frozen=True)
class _Simulate:
    model: Model
    data_spec: DataSpec
    length: int
    burn_in: int
    seed: int
    first: int
    shapes: Shapes

    def __call__(self, region: Region, thetas: np.ndarray) -> Arrays:
        arrays, first = self.shapes.blank(region), self.first + (region["asset"].start if region else 0)
        alike = (thetas == thetas[0]).all()
        for members in [range(len(thetas))] if alike else [range(n, n + 1) for n in range(len(thetas))]:
            rngs = streams(self.seed, [first + n for n in members])
            drawn = self.model.simulate(thetas[members[0]], self.data_spec, self.length, self.burn_in, rngs)
            paths = {name: values.T if region else values[0] for name, values in cast(Arrays, drawn).items()}
            where = {"asset": slice(members.start, members.stop)} if region else {}
            self.shapes.put(arrays, paths | {"params": thetas[members[0]], "status": "ok"}, where)
        return arrays
