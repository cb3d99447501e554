"""Correlograms and quantiles of returns, or of a fit's residuals."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from stvol.analysis.diagnostics import unsupported_reason
from stvol.errors import StvolError, check_count
from stvol.io.panel import as_panel
from stvol.report.plots.canvas import BLUE, GREY, canvas, checked, choose, days_with, title
from stvol.workflows.arguments import ReturnsLike
from stvol.workflows.residuals import Residuals
from stvol.workflows.stored_fits import StoredFits


def acf(data: ReturnsLike, asset: str | int | None = None, lags: int = 30, *, figure: Figure | None = None) -> Figure:
    """Plot the autocorrelations of a series and of its squares.

    Parameters
    ----------
    data : Dataset, DataArray or pandas object
        A fit, whose standardised residuals are used, or returns.
    asset : str, optional
        The asset or portfolio to draw. The default is the first.
    lags : int
        The longest lag.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in. The default is a new one.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import numpy as np, stvol
    >>> returns = np.random.default_rng(0).standard_t(5, (300, 2))
    >>> figure = stvol.plot.acf(returns)
    """
    from statsmodels.tsa.stattools import acf

    return _correlogram(acf, "Autocorrelation", data, asset, lags, figure)


def pacf(data: ReturnsLike, asset: str | int | None = None, lags: int = 30, *, figure: Figure | None = None) -> Figure:
    """Plot the partial autocorrelations of a series and of its squares.

    Parameters
    ----------
    data : Dataset, DataArray or pandas object
        A fit, whose standardised residuals are used, or returns.
    asset : str, optional
        The asset or portfolio to draw. The default is the first.
    lags : int
        The longest lag.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in. The default is a new one.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import numpy as np, stvol
    >>> returns = np.random.default_rng(0).standard_t(5, (300, 2))
    >>> figure = stvol.plot.pacf(returns)
    """
    from statsmodels.tsa.stattools import pacf

    return _correlogram(pacf, "Partial autocorrelation", data, asset, lags, figure)


def qq(data: ReturnsLike, asset: str | int | None = None, *, figure: Figure | None = None) -> Figure:
    """Plot quantiles against the normal distribution's.

    A fit's returns are first transformed through its own predictive distribution, where that has a closed form.

    Parameters
    ----------
    data : Dataset, DataArray or pandas object
        A fit, whose standardised residuals are used, or returns.
    asset : str, optional
        The asset or portfolio to draw. The default is the first.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in. The default is a new one.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import numpy as np, stvol
    >>> returns = np.random.default_rng(0).standard_t(5, (300, 2))
    >>> figure = stvol.plot.qq(returns)
    """
    series, what, name = _series(data, asset, 1)
    if isinstance(data, xr.Dataset) and _is_fit(data) and "weight" not in data:
        fit = choose(data, "asset", asset)[0] if data["status"].ndim else data
        fits = StoredFits.of(fit, ["std_resid"])[0]
        pit = Residuals.stored(fits, fits.shared).pit
        if pit is not None:
            column = list(map(str, fit.indexes["asset"])).index(name) if "asset" in fit.dims else 0
            series, what = ndtri(np.clip(pit[np.isfinite(pit[:, column]), column], 1e-15, 1 - 1e-15)), "PIT scores"
    elif not _is_fit(data):
        series, what = (series - series.mean()) / series.std(), "standardised returns"
    figure, (axes,) = canvas(figure)
    axes.axline((0, 0), slope=1, color=GREY, linewidth=1)
    axes.plot(ndtri((np.arange(len(series)) + 0.5) / len(series)), np.sort(series), ".", color=BLUE, markersize=3)
    axes.set(xlabel="Normal quantile", ylabel="Sample quantile")
    title(axes, f"{what} against the normal distribution", name)
    return figure


def _correlogram(estimate: Callable[..., Any], quantity: str, data: Any, asset: Any, lags: int, figure: Any) -> Figure:
    series, what, name = _series(data, asset, check_count("lags", lags, 1, 1000))
    figure, panels = canvas(figure, 3.0, 1, 2, sharey=True)
    for axes, values in zip(panels, (series, series**2), strict=True):
        axes.axhspan(*np.array([-1.96, 1.96]) / np.sqrt(len(values)), color=GREY, alpha=0.3, linewidth=0)
        axes.bar(np.arange(1, lags + 1), estimate(values, nlags=lags)[1:], width=0.5, color=BLUE)
        axes.set_xlabel("Lag")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    panels[0].set_ylabel(quantity)
    title(panels[0], what, name)
    title(panels[1], "their squares, with 95% bands")
    return figure


def _is_fit(data: Any) -> bool:
    return isinstance(data, xr.Dataset) and data.attrs.get("kind") == "fit"


def _series(data: Any, asset: Any, lags: int) -> tuple[np.ndarray, str, str]:
    if _is_fit(data):
        one, name = choose(checked(data, "fit", "std_resid"), "asset", asset)
        values, what = days_with(one, "std_resid")["std_resid"].to_numpy(), "residuals"
    else:
        one, name = choose(as_panel(data).to_xarray(), "asset", asset)
        values, what = one.dropna("time").to_numpy(), "returns"
        name = "" if name == what else name  # a series without a name of its own
    if reason := unsupported_reason(values, lags):
        raise StvolError(reason)
    return values, what, name
