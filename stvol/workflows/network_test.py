"""The permutation test of a spatial model's network."""

import json
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from stvol.core.streams import stream
from stvol.engine.cluster import connected
from stvol.engine.job import Execution, ExecutionOptions, Input, Job
from stvol.engine.run import run
from stvol.errors import StvolError, check_count
from stvol.estimation.estimator import Estimator
from stvol.estimation.settings import Settings
from stvol.io.matching import following_rows
from stvol.io.schema import Arrays, Region, ResultSchema, Shapes
from stvol.io.variables.network_test import FITS, VARIABLES
from stvol.models.base import Sample
from stvol.models.spatial import MSSpatialARCH
from stvol.models.spatial import sufficient_stats as daily
from stvol.workflows.adapters import adapter_for
from stvol.workflows.arguments import ExogLike, ReturnsLike, WeightsLike
from stvol.workflows.fitting import returns_panel
from stvol.workflows.request import fingerprint
from stvol.workflows.simulation import design_fingerprint
from stvol.workflows.weight_specs import is_estimated

_BLOCK_PERMUTATIONS = 10


def permutation_test(
    model: MSSpatialARCH,
    returns: ReturnsLike,
    weights: WeightsLike,
    permutations: int = 99,
    *,
    exog: ExogLike | None = None,
    starts: int | None = None,
    seed: int = 0,
    **execution: Unpack[ExecutionOptions],
) -> xr.Dataset:
    """Test whether a network fits better than the same network with the assets placed on it at random.

    The model is fitted to each shuffle. Whatever all assets share survives a shuffle, so the part of rho that remains
    is a common factor, and no spillover between neighbours.

    Parameters
    ----------
    model : MSSpatialARCH
        The model.
    returns : DataArray, pandas object, array or path
        Returns with time on the first axis, or a file for `stvol.read_returns`. NaN marks a day without a return.
    weights : matrix, str, dict, callable or path
        The network, in any form that `stvol.fit` takes. The test is exact only if it was not made from these returns.
    permutations : int
        The number of shuffles.
    exog : DataFrame, DataArray, array or dict, optional
        Regressors, with a row for each day.
    starts : int, optional
        The number of starting values. The default grows with the number of regimes.
    seed : int
        The seed of every random draw. The result does not depend on how the work is divided.
    **execution
        Where and how the job runs: ``store``, ``overwrite``, ``workers``, ``scheduler``, ``block_size`` and
        ``progress``, as in `stvol.fit`.

    Returns
    -------
    xarray.Dataset
        ``pvalue`` and ``shuffled_rho``; and ``loglik`` and ``rho`` over ``permutation``, where 0 is the given network.

    Examples
    --------
    >>> import stvol
    >>> model, w = stvol.MSSpatialARCH(regimes=1), stvol.weights.queen(6, 6)
    >>> truth = {"rho": 0.3, "gamma": 0.5, "delta": -0.2, "mu": 0.1}
    >>> returns = stvol.simulate(model, truth, length=200, weights=w).returns
    >>> permutation_test(model, returns, w, permutations=19).pvalue.item()
    0.05
    """
    if not isinstance(model, MSSpatialARCH):
        raise StvolError(f"permutation_test takes an MSSpatialARCH model, not {type(model).__name__}.")
    count, panel = check_count("permutations", permutations, 1), returns_panel(returns)
    sample, _ = adapter_for(model).sample(model, panel, weights, following_rows(exog, panel))
    model.spec(sample.data_spec)  # checks the weights before any work starts
    estimator = Estimator(Settings(starts, seed, "none"), wants_paths=False)
    data = fingerprint(panel.fingerprint(), design_fingerprint(sample.data_spec), sample.exog)
    attrs = {"model": model.to_json(), "data": data, "seed": estimator.settings.seed}
    attrs["settings"] = json.dumps({"permutations": count, "starts": estimator.settings.starts})
    coords = {"permutation": pd.RangeIndex(count + 1), "regime": pd.RangeIndex(1, model.regimes + 1)}
    schema = ResultSchema("network_test", attrs, coords, registry=VARIABLES)
    schema.remarks["estimated_weights"] = int(is_estimated(weights))
    schema.declare(VARIABLES)
    with connected(Execution.of(execution)) as how:
        work = _FitShuffles(model, estimator, replace(sample, returns=sample.returns[:0]), schema.shapes(FITS))
        splits = [{"permutation": how.block_length(count + 1, _BLOCK_PERMUTATIONS)}]
        inputs = [Input(sample.returns, ("time", "asset"))]
        return run(Job(schema, work, splits, inputs, reads=panel.source, fills=list(FITS), summarize=_summarize), how)


@dataclass(frozen=True)
class _FitShuffles:
    """Shuffling the columns of the returns, and not the weights, leaves the log-determinant as it is."""

    model: MSSpatialARCH
    estimator: Estimator
    bare: Sample
    shapes: Shapes

    def __call__(self, region: Region, returns: np.ndarray) -> Arrays:
        arrays, spec, assets = self.shapes.blank(region), self.model.spec(self.bare.data_spec), returns.shape[1]
        effects = daily.location_effects(daily.effect_sums(returns)) if self.model.fixed_effects else None
        values, gaps = daily.log_squares(returns, effects), daily.count_gaps(returns)
        for n, number in enumerate(range(region["permutation"].start, region["permutation"].stop)):
            order = stream(self.estimator.settings.seed, number).permutation(assets) if number else np.arange(assets)
            if self.model.likelihood == "gaussian":  # its sufficient statistics spare the variances of every cell
                days, bare = daily.summarise(spec.network, values.take(order, axis=1)), self.bare
                sample: Sample = daily.ReducedSample(bare.returns, bare.data_spec, bare.exog, days=days, gaps=gaps)
            else:
                sample = replace(self.bare, returns=returns.take(order, axis=1))
            record = self.estimator.fit(self.model, sample).record
            rho = {"rho": record["params"][spec.table.slots("rho")[:, 0]]} if "params" in record else {}
            self.shapes.put(arrays, {**record, **rho}, {"permutation": n})
        return arrays


def _summarize(result: xr.Dataset) -> Arrays:
    loglik, rho = result["loglik"].to_numpy(), result["rho"].to_numpy()
    fitted = np.flatnonzero(~np.isnan(loglik[1:])) + 1
    if np.isnan(loglik[0]) or not len(fitted):
        return {"pvalue": np.array(np.nan), "shuffled_rho": np.full(rho.shape[1], np.nan)}
    as_high = loglik[fitted] >= loglik[0] - 1e-6  # a shuffle that leaves the network as it was ties
    return {"pvalue": np.array((1 + as_high.sum()) / (1 + len(fitted))), "shuffled_rho": rho[fitted].mean(axis=0)}
