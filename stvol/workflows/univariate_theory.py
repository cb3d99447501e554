"""The theory of a univariate model, labelled: for a fit, each fit of a panel, or a model with its parameters."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr

from stvol.errors import StvolError, check_count
from stvol.io.selections import check_regimes
from stvol.models.univariate import theory
from stvol.models.univariate.model import MSGARCH
from stvol.workflows.adapters.univariate import asset_params
from stvol.workflows.arguments import ParamsLike
from stvol.workflows.request import model_of

_HIGHEST_ORDER = 40


class _Subject:
    """The parameter vectors in question; NaN for a series whose fit failed."""

    def __init__(self, source: Any, params: Any) -> None:
        self.fit = source if isinstance(source, xr.Dataset) else None
        model = source if self.fit is None else model_of(source)
        if not isinstance(model, MSGARCH) or (self.fit is not None and source.attrs.get("kind") != "fit"):
            raise StvolError("Expected a fit of MSGARCH, or an MSGARCH model and its params.")
        if (self.fit is None) == (params is None):
            raise StvolError("A model needs params." if params is None else "A fit has its own params; leave them out.")
        params, self.spec = source if params is None else params, model.spec
        self.assets = params.indexes.get("asset") if isinstance(params, xr.Dataset | xr.DataArray) else None
        if self.fit is not None and self.assets is None and self.fit["params"].isnull().all():
            raise StvolError(f"The fit has no estimates. {self.fit['message'].values}")
        self.thetas = asset_params(self.spec.table, params, pd.RangeIndex(1) if self.assets is None else self.assets)
        self.regimes = pd.RangeIndex(1, model.regimes + 1)

    def each(self, name: str, compute: Callable[[int], Any], coords: Mapping[str, Any]) -> xr.DataArray:
        """`compute` takes the position of a vector."""
        values = np.full((len(self.thetas), *map(len, coords.values())), np.nan)
        for n in np.flatnonzero(~np.isnan(self.thetas).any(axis=1)).tolist():
            values[n] = compute(n)
        if self.assets is None:
            return xr.DataArray(values[0], dict(coords), list(coords), name)
        return xr.DataArray(values, {"asset": self.assets, **coords}, ["asset", *coords], name)

    def by_order(self, name: str, function: Callable[..., float], orders: Any) -> xr.DataArray:
        several = isinstance(orders, Iterable) and not isinstance(orders, str)
        wanted = [_even("An order", order) for order in (orders if several else [orders])]
        found = self.each(name, lambda n: [function(self.spec, self.thetas[n], x) for x in wanted], {"order": wanted})
        return found if several else found.isel(order=0)


def _even(what: str, order: Any) -> int:
    if check_count(what, order, 2, _HIGHEST_ORDER) % 2:
        raise StvolError(f"{what} must be even, not {order}: only even powers of the returns have a closed form.")
    return int(order)


def spectral_radius(
    source: xr.Dataset | MSGARCH, params: ParamsLike | None = None, orders: int | Sequence[int] = (2, 4, 6, 8)
) -> xr.DataArray:
    """Compute the spectral radius that is below 1 if and only if the returns have a moment of a given order.

    Parameters
    ----------
    source : Dataset or MSGARCH
        A fit of `stvol.MSGARCH` to a series or a panel, or a model.
    params : dict, optional
        Parameter values by name, if `source` is a model.
    orders : int or sequence of int
        The even orders of the moments.

    Returns
    -------
    xarray.DataArray
        The radius for each ``order``.

    Examples
    --------
    >>> model, params = MSGARCH(regimes=1, mean="zero"), {"omega": 0.1, "alpha": 0.1, "beta": 0.8}
    >>> spectral_radius(model, params, orders=(2, 4)).values.round(3)
    array([0.9 , 0.83])
    """
    return _Subject(source, params).by_order("spectral_radius", theory.spectral_radius, orders)


def moments(
    source: xr.Dataset | MSGARCH, params: ParamsLike | None = None, orders: int | Sequence[int] = (2, 4)
) -> xr.DataArray:
    """Compute unconditional even moments of the residuals.

    Parameters
    ----------
    source : Dataset or MSGARCH
        A fit of `stvol.MSGARCH` to a series or a panel, or a model.
    params : dict, optional
        Parameter values by name, if `source` is a model.
    orders : int or sequence of int
        The even orders of the moments.

    Returns
    -------
    xarray.DataArray
        E e^order for each ``order``; infinite where the moment does not exist.

    Examples
    --------
    >>> moments(MSGARCH(regimes=1, mean="zero"), {"omega": 0.1, "alpha": 0.1, "beta": 0.8}).values.round(3)
    array([1.   , 3.353])
    """
    return _Subject(source, params).by_order("moment", theory.moment, orders)


def autocovariance(
    source: xr.Dataset | MSGARCH, params: ParamsLike | None = None, power: int = 2, lags: int = 20, falls: bool = False
) -> xr.DataArray:
    """Compute the autocovariances of an even power of the residuals.

    Parameters
    ----------
    source : Dataset or MSGARCH
        A fit of `stvol.MSGARCH` to a series or a panel, or a model.
    params : dict, optional
        Parameter values by name, if `source` is a model.
    power : int
        The even power.
    lags : int
        The longest lag.
    falls : bool
        Whether the earlier residual counts only where it is negative.

    Returns
    -------
    xarray.DataArray
        Autocovariances over ``lag``, from 0; NaN if they do not exist.

    Examples
    --------
    >>> found = autocovariance(MSGARCH(regimes=1, mean="zero"), {"omega": 0.1, "alpha": 0.1, "beta": 0.8}, lags=2)
    >>> (found / found.sel(lag=0)).values.round(3)
    array([1.   , 0.14 , 0.126])
    """
    of, options = _Subject(source, params), (_even("power", power), check_count("lags", lags, 1, 100_000), bool(falls))
    return of.each(
        "autocovariance", lambda n: theory.autocovariances(of.spec, of.thetas[n], *options), {"lag": range(lags + 1)}
    )


def lyapunov_exponent(source: xr.Dataset | MSGARCH, params: ParamsLike | None = None, seed: int = 0) -> xr.DataArray:
    """Compute the top Lyapunov exponent. The process is strictly stationary if it is negative.

    Parameters
    ----------
    source : Dataset or MSGARCH
        A fit of `stvol.MSGARCH` to a series or a panel, or a model.
    params : dict, optional
        Parameter values by name, if `source` is a model.
    seed : int
        The seed of the simulation, where there is no closed form.

    Returns
    -------
    xarray.DataArray
        The exponent, with its Monte Carlo error as the coordinate ``mc_error``.

    Examples
    --------
    >>> params = {"omega": 0.1, "alpha": 1.0, "beta": 0.0}
    >>> round(lyapunov_exponent(MSGARCH(regimes=1, mean="zero"), params).item(), 4)
    -1.2704
    """
    of, seed = _Subject(source, params), check_count("seed", seed, 0)
    both = of.each(
        "lyapunov_exponent", lambda n: theory.lyapunov_exponent(of.spec, of.thetas[n], seed), {"part": [0, 1]}
    )
    return both.sel(part=0, drop=True).assign_coords(mc_error=both.sel(part=1, drop=True))


def durations(source: xr.Dataset | MSGARCH, params: ParamsLike | None = None) -> xr.DataArray:
    """Compute the expected length of a stay in each regime.

    Time-varying transition probabilities are taken at their average in a fit, and at zero regressors in a model.

    Parameters
    ----------
    source : Dataset or MSGARCH
        A fit of `stvol.MSGARCH` to a series or a panel, or a model.
    params : dict, optional
        Parameter values by name, if `source` is a model.

    Returns
    -------
    xarray.DataArray
        Days, over ``regime``.

    Examples
    --------
    >>> params = {"omega": 0.1, "alpha": 0.1, "beta": 0.8, "p[1,1]": 0.98, "p[2,2]": 0.9}
    >>> durations(MSGARCH(mean="zero"), params).values.round(6)
    array([50., 10.])
    """
    of = _Subject(source, params)
    if of.fit is None:
        transitions = np.array([of.spec.table.transition(theta) for theta in of.thetas])
    else:
        check_regimes(of.fit, len(of.regimes))
        transitions = of.fit["transition"].transpose(..., "regime", "next_regime").to_numpy()
    transitions = transitions.reshape(len(of.thetas), len(of.regimes), -1)
    return of.each("duration", lambda n: theory.durations(transitions[n]), {"regime": of.regimes})


def news_impact(
    source: xr.Dataset | MSGARCH,
    params: ParamsLike | None = None,
    shocks: npt.ArrayLike | None = None,
    variance: float | None = None,
) -> xr.DataArray:
    """Compute the news impact curve: tomorrow's variance in each regime as a function of today's residual.

    Parameters
    ----------
    source : Dataset or MSGARCH
        A fit of `stvol.MSGARCH` to a series or a panel, or a model.
    params : dict, optional
        Parameter values by name, if `source` is a model.
    shocks : array, optional
        Residuals, in the units of the returns. The default runs to four standard deviations either side.
    variance : float, optional
        Today's variance. The default is that of a fit's returns, or a model's unconditional variance.

    Returns
    -------
    xarray.DataArray
        Variances over ``shock`` and ``regime``.

    Examples
    --------
    >>> model, params = MSGARCH(1, "gjr", mean="zero"), {"omega": 0.1, "alpha": 0.05, "gamma": 0.1, "beta": 0.8}
    >>> news_impact(model, params, shocks=[-2, 0, 2]).sel(regime=1).values.round(6)
    array([1.5, 0.9, 1.1])
    """
    of = _Subject(source, params)
    impacts = [theory.NewsImpact(of.spec, theta) if np.isfinite(theta).all() else None for theta in of.thetas]
    if variance is not None:
        held = np.full(len(impacts), _numbers("variance", variance, 0))
    elif of.fit is not None and "returns" in of.fit:
        held = np.atleast_1d(of.fit["returns"].where(np.isfinite(of.fit["returns"])).var("time").to_numpy())
    else:
        held = np.array([each.long_run_variance() if each else np.nan for each in impacts])
    if not (usable := np.isfinite(held) & (held > 0)).any():
        raise StvolError("There is no positive long-run variance to hold today's at; give a positive variance=.")
    grid = (
        np.linspace(-4, 4, 81) * np.sqrt(np.median(held[usable])) if shocks is None else _numbers("shocks", shocks, 1)
    )

    def curve(n: int) -> Any:
        impact = impacts[n]
        return impact.curve(grid, held[n]) if impact and usable[n] else np.nan

    return of.each("variance", curve, {"shock": grid, "regime": of.regimes})


def _numbers(option: str, given: Any, dimensions: int) -> np.ndarray:
    try:
        values = np.array(given, dtype=float, ndmin=dimensions)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != dimensions or not np.isfinite(values).all():
        raise StvolError(f"{option} must be {'finite numbers' if dimensions else 'a finite number'}, not {given!r}.")
    return values
