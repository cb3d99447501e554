"""How volatility passes between the assets of a BEKK fit: Wald tests, and impulse responses."""

import datetime
from collections.abc import Mapping
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stvol.errors import StvolError, check_count, suggestion
from stvol.io.selections import check_days, check_labels
from stvol.models.base import DataSpec
from stvol.models.multivariate import MSBEKK
from stvol.models.multivariate.algebra import unvech, vech
from stvol.models.multivariate.forecast import impulse
from stvol.workflows.adapters import adapter_for
from stvol.workflows.request import model_of
from stvol.workflows.stored_fits import check_whole

_SHOCK_SIZE = -2.0  # standard deviations


def spillover_tests(fit: xr.Dataset) -> xr.Dataset:
    """Test, in each regime of a full BEKK, whether one asset's shocks and variance affect another's variance.

    The null hypothesis of each Wald test is that entry (target, source) is zero in every A, B and D matrix.

    Parameters
    ----------
    fit : Dataset
        A result of `stvol.fit`.

    Returns
    -------
    xarray.Dataset
        ``statistic``, ``df`` and ``pvalue`` over ``regime``, ``source`` and ``target``.

    Examples
    --------
    >>> import stvol
    >>> from arch.data import nasdaq, sp500
    >>> prices = pd.DataFrame({"SP500": sp500.load()["Adj Close"], "NASDAQ": nasdaq.load()["Adj Close"]})
    >>> fit = stvol.fit(stvol.MSBEKK(regimes=1, mean="zero"), 100 * np.log(prices).diff())
    >>> stvol.multivariate.spillover_tests(fit).df.sel(regime=1, source="SP500", target="NASDAQ").item()
    2.0
    """
    from scipy.special import chdtrc

    model = _bekk(fit)
    if model.structure != "full":
        raise StvolError(f'A {model.structure} BEKK has no spillovers to test; fit structure="full".')
    check_labels(fit, "param_other", fit.indexes["param"].tolist())
    assets = fit.indexes["asset"]
    spec, lead = model.spec(DataSpec(tuple(map(str, assets)))), fit["status"].dims
    params = fit["params"].transpose(*lead, "param").to_numpy()
    covariance = fit["param_cov"].transpose(*lead, "param", "param_other").to_numpy()
    statistic, df = np.full((2, *params.shape[:-1], model.regimes, len(assets), len(assets)), np.nan)
    for source, target in permutations(range(len(assets)), 2):
        names = (f"{term}_{target + 1}_{source + 1}" for term in spec.terms)
        for regime, slots in enumerate(spec.table.slots(*names)):
            if len(free := slots[np.isnan(spec.table.fixed[slots])]):
                statistic[..., regime, source, target] = _wald(params[..., free], covariance[..., free[:, None], free])
                df[..., regime, source, target] = len(free)
    dims = (*lead, "regime", "source", "target")
    coords = {dim: fit.indexes[dim] for dim in (*lead, "regime")} | {"source": assets.values, "target": assets.values}
    variables = {"statistic": statistic, "df": df, "pvalue": chdtrc(df, statistic)}
    return xr.Dataset({name: (dims, values) for name, values in variables.items()}, coords)


def _wald(values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    known = np.isfinite(covariance).all(axis=(-2, -1))
    inverse = np.linalg.pinv(np.where(known[..., None, None], covariance, 0.0), hermitian=True)
    return np.where(known, np.einsum("...i,...ij,...j->...", values, inverse, values), np.nan)


def impulse_response(
    fit: xr.Dataset,
    shock: str | Mapping[str, float] | None = None,
    date: str | int | datetime.date | None = None,
    horizon: int = 50,
) -> xr.Dataset:
    """Compute the volatility impulse response of a BEKK fit (Hafner and Herwartz 2006).

    Parameters
    ----------
    fit : Dataset
        A result of `stvol.fit`.
    shock : str or dict, optional
        The day's residuals. The default is those observed. A dict gives some assets' residuals, and the others take
        their conditional expectation. An asset's name means a fall of two standard deviations.
    date : date or str, optional
        The day of the shock. The default is the last.
    horizon : int
        The number of days ahead.

    Returns
    -------
    xarray.Dataset
        The change in expected covariances: ``response`` averages over future regimes, and ``regime_response`` holds
        each regime fixed.

    Examples
    --------
    >>> import stvol
    >>> model = stvol.MSBEKK(regimes=1, structure="scalar", mean="zero")
    >>> params = {"C_1_1": 0.3, "C_2_1": 0.1, "C_2_2": 0.3, "A": 0.3, "B": 0.9}
    >>> fit = stvol.evaluate(model, stvol.simulate(model, params, assets=["a", "b"]).returns, params)
    >>> response = stvol.multivariate.impulse_response(fit, "a", horizon=2).response.sel(asset="a", asset_other="a")
    >>> (response[1] / response[0]).round(6).item()
    0.9
    """
    model, horizon = _bekk(fit), check_count("horizon", horizon, 1, 100_000)
    sample, days = adapter_for(model).restore(fit)
    check_days(fit)
    theta, names = fit["params"].to_numpy(), sample.data_spec.assets
    if np.isnan(theta).any():
        raise StvolError("This fit has no estimates.")
    day = fit.sel(time=_day(days, date)).compute()
    expected, process = day["covariance"].to_numpy(), model.problem(sample).run(theta).process
    resid = (day["returns"] - day["mean"]).to_numpy() if shock is None else _shock(shock, names, expected)
    overall = impulse(process, day["filtered_prob"].to_numpy(), resid, vech(expected), horizon)
    held = replace(process, transition=np.eye(model.regimes))
    within = [impulse(held, prob, resid, vech(expected), horizon) for prob in np.eye(model.regimes)]
    variables = {
        "response": (("horizon", "asset", "asset_other"), unvech(overall)),
        "regime_response": (("horizon", "regime", "asset", "asset_other"), unvech(np.stack(within, axis=1))),
        "shock": ("asset", resid),
    }
    labels = np.array(names, dtype=object) if "members" in fit else fit.indexes["asset"].values
    coords = {"horizon": np.arange(1, horizon + 1), "regime": fit.indexes["regime"], "time": day["time"].to_numpy()}
    return xr.Dataset(variables, coords | {"asset": labels, "asset_other": labels})


def _day(days: pd.Index, date: Any) -> Any:
    if date is None:
        return days[-1]
    try:
        label = int(date) if days.dtype.kind == "i" and isinstance(date, str) else date
        label = pd.Timestamp(date) if isinstance(days, pd.DatetimeIndex) else label
        return days[days.get_loc(label)]
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError) as error:
        raise StvolError(f"{date!r} is not one of the fit's days, which run from {days[0]} to {days[-1]}.") from error


def _shock(shock: Any, names: tuple[str, ...], covariance: np.ndarray) -> np.ndarray:
    given = {str(name): size for name, size in shock.items()} if isinstance(shock, Mapping) else {str(shock): None}
    for name in given or [""]:
        if name not in names:
            raise StvolError(f"shock must name the fit's assets, not {name!r}. {suggestion(name, names)}")
    hit = [names.index(name) for name in given]
    sizes = list(given.values()) if isinstance(shock, Mapping) else _SHOCK_SIZE * np.sqrt(covariance[hit, hit])
    if not np.isfinite(sizes := pd.to_numeric(np.array(sizes, dtype=object), errors="coerce")).all():
        raise StvolError(f"shock must map assets to numbers, not {shock!r}.")
    return covariance[:, hit] @ np.linalg.solve(covariance[np.ix_(hit, hit)], sizes)


def _bekk(fit: xr.Dataset) -> MSBEKK:
    if not isinstance(model := model_of(fit), MSBEKK) or fit.attrs["kind"] != "fit":
        raise StvolError("This needs a fit of MSBEKK: in other models no asset's shock moves another's variance.")
    check_whole(fit, model)
    return model
