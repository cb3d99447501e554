"""The verb `forecast`."""

import json
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from stvol.analysis.tails import check_levels
from stvol.engine.cluster import connected
from stvol.engine.job import Execution, ExecutionOptions, Job
from stvol.engine.run import run
from stvol.errors import StvolError, check_count
from stvol.estimation.estimator import failure
from stvol.io.layout import Arrays, Layout, Region, Shapes
from stvol.io.variables.forecast import RISKS, VARIABLES
from stvol.models.base import Record, Unfit
from stvol.workflows.outlook import DEFAULT_SIMULATIONS, MAX_SIMULATIONS, Outlook
from stvol.workflows.positions import Positions
from stvol.workflows.request import fingerprint
from stvol.workflows.stored_fits import StoredFits, check_fit, fit_fingerprint, source_of

MAX_HORIZON = 10_000
_MOST_COVARIANCE_CELLS = 1 << 27


def forecast(
    fit: xr.Dataset,
    horizon: int = 1,
    levels: Any = (0.01, 0.05),
    portfolio: Any = None,
    *,
    simulations: int = DEFAULT_SIMULATIONS,
    seed: int = 0,
    **execution: Unpack[ExecutionOptions],
) -> xr.Dataset:
    """Moments, regime probabilities, value at risk and expected shortfall for the `horizon` days after a fit.

    What has no closed form comes from `simulations` seeded paths, with its Monte Carlo error beside it.
    `portfolio` is "equal", weights in order or by name, or a dict of several. `levels=None` leaves the risk out.

    >>> import stvol
    >>> model = stvol.MSGARCH(regimes=1, mean="zero", init="unconditional")
    >>> fit = stvol.evaluate(model, [1.0, -2.0, 0.5], {"omega": 0.1, "alpha": 0.1, "beta": 0.8})
    >>> ahead = stvol.forecast(fit, horizon=2, levels=0.05)
    >>> ahead.variance.values.round(4), ahead.value_at_risk.sel(horizon=1).values.round(4)
    (array([1.165 , 1.1485]), array([-1.7754]))
    """
    model = check_fit(fit, "forecast")
    horizon, levels = check_count("horizon", horizon, 1, MAX_HORIZON), () if levels is None else check_levels(levels)
    fits, inputs = StoredFits.of(fit, ["filtered_prob"])
    inner = [str(dim) for dim in fit["returns"].dims if dim not in ("time", fits.unit)]
    asset_dim = inner[0] if inner else "asset"
    positions = Positions.of(model, [str(name) for name in fit[asset_dim].values] if inner else [], portfolio)
    simulations, seed = check_count("simulations", simulations, 100, MAX_SIMULATIONS), check_count("seed", seed, 0)
    outlook = Outlook(positions, horizon, levels, simulations, seed, covariance=model.layout == "basket")
    outlook.check_size()
    if outlook.covariance and horizon * positions.assets**2 > _MOST_COVARIANCE_CELLS:
        most = _MOST_COVARIANCE_CELLS // positions.assets**2
        raise StvolError(f"Covariances of {positions.assets:,} assets can be forecast {most:,} days ahead at the most.")

    settings = json.dumps({"horizon": horizon, "levels": levels, "simulations": simulations})
    data = fingerprint(fit_fingerprint(fit), positions.weights, positions.names)
    coords = {"horizon": pd.RangeIndex(1, horizon + 1)} | ({"level": list(levels)} if levels else {})
    coords |= {dim: fit.get_index(dim) for dim in ("regime", fits.unit, *inner) if dim}
    coords |= {f"{asset_dim}_other": fit.get_index(asset_dim).to_numpy()} if outlook.covariance else {}
    attrs = {"model": fit.attrs["model"], "data": data, "seed": seed, "settings": settings}
    layout = Layout("forecast", attrs, coords, registry=VARIABLES)
    names = ["mean", "variance", *["covariance"] * outlook.covariance, *(RISKS if levels else ())]
    names += [*(f"{name}_mc_error" for name in names), "regime_prob", "origin", "message", "status"]
    positions.declare(layout, names, [fits.unit] if fits.unit else [], asset_dim)

    with connected(Execution.of(execution)) as how:
        work = _Forecast(fits, outlook, layout.shapes())
        result = run(Job(layout, work, fits.splits(fit, how), inputs, reads=source_of(fit)), how)
    if fits.unit is None and result["status"].values == "failed":
        raise StvolError(f"There is no forecast. {result['message'].values}")
    return result.assign_coords({name: each for name, each in fit.coords.items() if set(each.dims) <= set(result.dims)})


@dataclass(frozen=True)
class _Forecast:
    fits: StoredFits
    outlook: Outlook
    shapes: Shapes

    def __call__(self, region: Region, *parts: np.ndarray) -> Arrays:
        arrays = self.shapes.blank(region)
        for where, fit in self.fits.each(parts):
            try:
                record = self._record(fit)
            except Unfit as cause:
                record = failure(str(cause))
            self.shapes.put(arrays, record, where)
        return arrays

    def _record(self, fit: xr.Dataset) -> Record:
        problem, theta, _, dates = self.fits.bind(fit)
        with np.errstate(over="ignore", invalid="ignore"):
            record = self.outlook.of(problem, theta)
        if "regime_prob" not in record:
            filtered = fit["filtered_prob"].transpose("time", "regime").to_numpy()
            steps, transition = [filtered[~np.isnan(filtered[:, 0])][-1]], fit["transition"].to_numpy()
            for _ in range(self.outlook.horizon):
                steps.append(steps[-1] @ transition)
            record["regime_prob"] = np.array(steps[1:])
        notes = ["The fit did not converge."] * (fit["status"].item() == "not_converged")
        if diverged := [name for name, values in record.items() if not np.isfinite(values).all()]:
            notes.append(f"Where {diverged[0]} is not finite, it does not exist or the simulated variance diverges.")
        facts = {"status": "ok", "message": " ".join(notes), "origin": str(dates[-1]).removesuffix(" 00:00:00")}
        return self.outlook.positions.squeeze(record, VARIABLES) | facts
