"""The verb `forecast`."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from stvol.analysis.risk_measures import check_levels
from stvol.core.records import (
    failure,
)
from stvol.engine.cluster import connected
from stvol.engine.job import Execution, ExecutionOptions, Job
from stvol.engine.run import run
from stvol.errors import StvolError, check_choice, check_count, listing
from stvol.io.schema import Arrays, Region, ResultSchema, Shapes
from stvol.io.variables.forecast import COMPONENTS, RISKS, VARIABLES
from stvol.models.base import EstimationError
from stvol.workflows.adapters import adapter_for
from stvol.workflows.arguments import Levels, PortfolioLike
from stvol.workflows.forecast_engine import DEFAULT_SIMULATIONS, MAX_SIMULATIONS, ForecastSpec
from stvol.workflows.portfolios import Portfolios
from stvol.workflows.request import fingerprint, naming_of
from stvol.workflows.stored_fits import StoredFits, check_fit, check_not_overwritten, fit_fingerprint, source_of

MAX_HORIZON = 10_000
_MOST_COVARIANCE_CELLS = 1 << 27
_MOST_PATH_CELLS = 1 << 27  # held in memory at once


def forecast(
    fit: xr.Dataset,
    horizon: int = 1,
    levels: Levels | None = (0.01, 0.05),
    portfolio: PortfolioLike | None = None,
    *,
    simulations: int = DEFAULT_SIMULATIONS,
    seed: int = 0,
    shocks: Literal["model", "residuals"] = "model",
    paths: bool = False,
    **execution: Unpack[ExecutionOptions],
) -> xr.Dataset:
    """Forecast moments, regime probabilities, value at risk and expected shortfall for the days after a fit.

    Parameters
    ----------
    fit : Dataset
        A result of `stvol.fit`.
    horizon : int
        The number of days ahead.
    levels : float, sequence of float or None
        Lower-tail probabilities: 0.01 gives the 99% value at risk. None leaves the risk measures out.
    portfolio : "equal", dict, sequence, table or path, optional
        Portfolio weights by asset name or in the order of the assets, a file of names and weights, or a dict of several
        portfolios. For a panel of univariate fits and for a network model, whole days of past residuals are resampled.
        ``component_es`` gives each asset's contribution to the expected shortfall.
    simulations : int
        The number of simulated paths, where a quantity has no closed form.
    seed : int
        The seed of every random draw. The result does not depend on how the work is divided.
    shocks : {"model", "residuals"}
        Whether simulated shocks come from the model's distribution, or are drawn from the fit's own standardised
        residuals. The second is filtered historical simulation, and also applies to the first day's risk measures.
    paths : bool
        Whether to keep all the simulated paths, as ``simulated_returns`` over ``path`` and ``horizon``.
    **execution
        Where and how the job runs: ``store``, ``overwrite``, ``workers``, ``scheduler``, ``block_size`` and
        ``progress``, as in `stvol.fit`.

    Returns
    -------
    xarray.Dataset
        Each quantity over ``horizon``, with its Monte Carlo error, which is 0 where it is exact. Value at risk and
        expected shortfall are returns, so losses are negative.

    Examples
    --------
    >>> import stvol
    >>> model = stvol.MSGARCH(regimes=1, mean="zero", init="unconditional")
    >>> fit = stvol.evaluate(model, [1.0, -2.0, 0.5], {"omega": 0.1, "alpha": 0.1, "beta": 0.8})
    >>> ahead = stvol.forecast(fit, horizon=2, levels=0.05)
    >>> ahead.variance.values.round(4), ahead.value_at_risk.sel(horizon=1).values.round(4)
    (array([1.165 , 1.1485]), array([-1.7754]))
    """
    model = check_fit(fit, "forecast")
    horizon, levels = check_count("horizon", horizon, 1, MAX_HORIZON), () if levels is None else check_levels(levels)
    adapter = adapter_for(model)
    combined = portfolio is not None and not adapter.joint  # a panel's univariate fits, forecast together
    fits, inputs = StoredFits.of(
        fit, [] if combined or adapter.regimes_per_asset else ["filtered_prob"], together=combined
    )
    inner = [str(dim) for dim in fit["returns"].dims if dim not in ("time", fits.unit)]
    asset_dim = inner[0] if inner else "asset"
    portfolios = Portfolios.of(model, [str(name) for name in fit[asset_dim].values] if inner else [], portfolio)
    simulations, seed = check_count("simulations", simulations, 100, MAX_SIMULATIONS), check_count("seed", seed, 0)
    check_choice("shocks", shocks, ["model", "residuals"])
    forecast_spec = ForecastSpec(
        portfolios, horizon, levels, simulations, seed, adapter.has_covariance, shocks == "residuals", bool(paths)
    )
    forecast_spec.check_size()
    if forecast_spec.covariance and horizon * portfolios.assets**2 > _MOST_COVARIANCE_CELLS:
        most = _MOST_COVARIANCE_CELLS // portfolios.assets**2
        raise StvolError(
            f"Covariances of {portfolios.assets:,} assets can be forecast {most:,} days ahead at the most."
        )

    at_once = portfolios.assets if execution.get("store") and fits.unit else fit["returns"].size // fit.sizes["time"]
    if paths and simulations * horizon * at_once > _MOST_PATH_CELLS:
        most = _MOST_PATH_CELLS // (horizon * at_once)
        raise StvolError(f"These paths are too many to hold in memory; ask for simulations={most:,} at the most.")

    chosen = ({"shocks": shocks} if forecast_spec.resampled else {}) | ({"paths": True} if paths else {})
    settings = json.dumps({"horizon": horizon, "levels": levels, "simulations": simulations} | chosen)
    data = fingerprint(fit_fingerprint(fit), portfolios.weights, portfolios.names)
    coords = {"horizon": pd.RangeIndex(1, horizon + 1)} | ({"level": list(levels)} if levels else {})
    coords |= {dim: fit.get_index(dim) for dim in ("regime", fits.unit, *inner) if dim}
    coords |= {f"{asset_dim}_other": fit.get_index(asset_dim).to_numpy()} if forecast_spec.covariance else {}
    coords |= {"path": pd.RangeIndex(simulations)} if paths else {}
    attrs = {"model": fit.attrs["model"], "data": data, "seed": seed, "settings": settings}
    schema = ResultSchema("forecast", attrs, coords, registry=VARIABLES, remarks=naming_of(fit))
    names = ["mean", "variance", *(["covariance"] if forecast_spec.covariance else []), *(RISKS if levels else ())]
    names += [*(f"{name}_mc_error" for name in names), "regime_prob", "origin", "message", "status"]
    names += ["simulated_returns"] if paths else []
    portfolios.declare(schema, names, [fits.unit] if fits.unit else [], asset_dim)

    if levels and portfolios.weights is not None:
        portfolios.declare(schema, list(COMPONENTS), [fits.unit] if fits.unit else [], asset_dim)
    if combined or adapter.regimes_per_asset:
        schema.declare(["regime_prob"], per=["asset"])
    with connected(Execution.of(execution)) as how:
        check_not_overwritten(how, fit)
        work = _Forecast(fits, forecast_spec, schema.shapes(), combined)
        result = run(Job(schema, work, fits.splits(fit, how), inputs, reads=source_of(fit)), how)
    if fits.unit is None and result["status"].values == "failed":
        raise StvolError(f"There is no forecast. {result['message'].values}")
    return result.assign_coords({name: each for name, each in fit.coords.items() if set(each.dims) <= set(result.dims)})


@dataclass(frozen=True)
class _Forecast:
    fits: StoredFits
    forecast_spec: ForecastSpec
    shapes: Shapes
    combined: bool

    def __call__(self, region: Region, *parts: np.ndarray) -> Arrays:
        arrays = self.shapes.blank(region)
        for where, fit in self.fits.each(parts):
            try:
                record: Mapping[str, Any] = self._record(fit)
            except EstimationError as cause:
                record = failure(str(cause))
            self.shapes.put(arrays, record, where)
        return arrays

    def _record(self, fit: xr.Dataset) -> Mapping[str, Any]:
        problem, theta, sample, dates = self.fits.combine(fit) if self.combined else self.fits.predictive(fit)
        with np.errstate(over="ignore", invalid="ignore"):
            record = self.forecast_spec.of(problem, theta)
        if "regime_prob" not in record:
            filtered = fit["filtered_prob"].transpose("time", "regime").to_numpy()
            steps, transition = [filtered[~np.isnan(filtered[:, 0])][-1]], fit["transition"].to_numpy()
            for _ in range(self.forecast_spec.horizon):
                steps.append(steps[-1] @ transition)
            record["regime_prob"] = np.array(steps[1:])
        notes = _notes_of(fit)
        notes += ["The portfolio's risk is that at each asset's posterior mean."] * (self.combined and "draws" in fit)
        notes += [problem.forecast_caution(theta, self.forecast_spec.horizon)]
        notes += self.forecast_spec.cautions(record, sample.returns)
        notes += [self.forecast_spec.resampling_caution(problem, theta)]
        notes += ["Its shocks are drawn from the standardised residuals."] if self.forecast_spec.resampled else []
        facts = {
            "status": "ok",
            "message": " ".join(filter(None, notes)),
            "origin": str(dates[-1]).removesuffix(" 00:00:00"),
        }
        return self.forecast_spec.portfolios.squeeze(record, VARIABLES) | facts


def _notes_of(fit: xr.Dataset) -> list[str]:
    """Repeat what the fit said of its own risk figures. For a panel, name the assets that it concerns."""
    stuck, caution = fit["status"] == "not_converged", fit.get("caution", xr.full_like(fit["message"], ""))
    if not stuck.ndim:
        return ["The fit did not converge." if stuck else "", caution.item()]
    doubtful = fit["asset"].to_numpy()[(stuck | (caution != "")).to_numpy()]
    return [f"The fits of {listing(doubtful)} come with a caution; see their message."] if len(doubtful) else []
