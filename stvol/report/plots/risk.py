"""Forecasts and back-tests."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from stvol.report.document import percent
from stvol.report.plots.canvas import (
    BLUE,
    GREY,
    INK,
    RED,
    canvas,
    checked,
    choose,
    days_with,
    legend,
    time_axis,
    title,
)
from stvol.report.sections.forecast import kept_as_dims
from stvol.workflows.arguments import FilePath


def value_at_risk(
    backtest: xr.Dataset | FilePath,
    asset: str | int | None = None,
    level: float | None = None,
    *,
    figure: Figure | None = None,
) -> Figure:
    """Plot the returns against the value at risk and expected shortfall, and mark the hits.

    Parameters
    ----------
    backtest : Dataset
        A result of `stvol.backtest`.
    asset : str, optional
        The asset or portfolio to draw. The default is the first.
    level : float, optional
        The tail probability. The default is the back-test's first.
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
    >>> figure = stvol.plot.value_at_risk(stvol.backtest(stvol.MSGARCH(1), returns, window=200))
    """
    one, name = _position(checked(backtest, "backtest"), asset)
    one, level_name = choose(one, "level", level)
    days = days_with(one, "value_at_risk", "expected_shortfall", "returns")
    figure, (axes,) = canvas(figure)
    time, returns = days.indexes["time"], days["returns"].to_numpy()
    hits = returns < days["value_at_risk"].to_numpy()
    handles = axes.plot(time, returns, color=GREY, linewidth=0.5, label="Return")
    handles += axes.plot(time, days["expected_shortfall"], color=INK, linewidth=0.5, label="Expected shortfall")
    handles += axes.plot(time, days["value_at_risk"], color=BLUE, linewidth=1, label=f"VaR {percent(level_name)}")
    share = f"{hits.sum():,} hits ({hits.sum() / max(np.isfinite(returns).sum(), 1):.2%})"
    handles += axes.plot(time[hits], returns[hits], "o", color=RED, markersize=3.5, label=share)
    axes.set_ylabel("Return")
    time_axis(axes, time)
    title(axes, "value at risk and its hits", name)
    legend(figure, handles)
    return figure


def own_backtest(result: xr.Dataset, *, figure: Figure | None = None) -> Figure:
    """Plot the back-test that a result of `stvol.risk` holds, at its first level."""
    figure, (axes,) = canvas(figure, 2.8)
    time, returns = result.indexes["time"], result["backtest_returns"].to_numpy()
    bound = result["backtest_value_at_risk"].isel(level=0).to_numpy()
    hits, name = returns < bound, f"VaR {percent(result.indexes['level'][0])}"
    handles = axes.plot(time, returns, color=GREY, linewidth=0.6, label="Return")
    handles += axes.plot(time, bound, color=BLUE, linewidth=1, label=name)
    handles += axes.plot(time[hits], returns[hits], "o", color=RED, markersize=3.5, label=f"{hits.sum():,} hits")
    axes.set_ylabel("Return")
    time_axis(axes, time)
    title(axes, "back-test: each day's VaR, made from earlier days alone")
    legend(figure, handles)
    return figure


def hit_rates(backtest: xr.Dataset | FilePath, *, figure: Figure | None = None) -> Figure:
    """Plot the distribution of a panel's hit rates around each level.

    Parameters
    ----------
    backtest : Dataset
        A result of `stvol.backtest`.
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
    >>> figure = stvol.plot.hit_rates(stvol.backtest(stvol.MSGARCH(1), returns, window=200))
    """
    rates = checked(backtest, "backtest")["hit_rate"].compute()
    levels = np.atleast_1d(rates["level"])
    figure, panels = canvas(figure, 3.0, 1, len(levels))
    for axes, level in zip(panels, levels, strict=True):
        values = np.ravel(choose(rates, "level", level)[0])
        axes.hist(values[np.isfinite(values)], bins=25, color=BLUE)
        expected = axes.axvline(level, color=RED, label="Expected hit rate")
        axes.set(xlabel="Hit rate", ylabel="Number of series")
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.xaxis.set(major_locator=MaxNLocator(4), major_formatter=PercentFormatter(1.0))
        title(axes, f"VaR {percent(level)}")
    legend(figure, [expected])
    return figure


def fan(forecast: xr.Dataset | FilePath, asset: str | int | None = None, *, figure: Figure | None = None) -> Figure:
    """Plot the forecast range of the cumulative return, and the forecast volatility.

    Parameters
    ----------
    forecast : Dataset
        A result of `stvol.forecast`.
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
    >>> figure = stvol.plot.fan(stvol.forecast(stvol.fit(stvol.MSGARCH(1), returns), horizon=5))
    """
    one, name = _position(kept_as_dims(checked(forecast, "forecast", "value_at_risk")), asset)
    one = one.compute()
    mean, variance = one["mean"], one["variance"]
    if "portfolio_weights" in one:
        weights = one["portfolio_weights"]
        mean = xr.dot(mean, weights, dim="asset")
        if "covariance" in one:
            variance = xr.dot(
                one["covariance"], weights, weights.rename(asset="asset_other"), dim=["asset", "asset_other"]
            )
    figure, panels = canvas(figure, 3.4, 1, 1 + (variance.ndim == 1))
    days, handles = np.r_[0, one["horizon"]], list[Any]()
    for n, level in enumerate(sorted(one.indexes["level"])):
        low, high = (np.r_[0, one[f"cumulative_{x}"].sel(level=level)] for x in ("value_at_risk", "upper_quantile"))
        style: dict[str, Any] = {"color": BLUE, "alpha": min(0.2 + 0.12 * n, 0.6), "linewidth": 0}
        handles.append(
            panels[0].fill_between(days, low, high, label=f"{percent(level)} to {percent(1 - level)}", **style)
        )
    handles += panels[0].plot(days, np.r_[0, np.cumsum(mean)], color=INK, linewidth=1, label="Mean")
    panels[0].set_ylabel("Cumulative return")
    title(panels[0], "forecast", name)
    for axes in panels[1:]:
        axes.plot(days[1:], np.sqrt(variance), ".-" if len(days) < 30 else "-", color=BLUE)
        axes.set_ylabel("Volatility of the day")
    for axes in panels:
        axes.set_xlabel("Days ahead")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend(figure, handles)
    return figure


def _position(result: xr.Dataset, wanted: Any) -> tuple[xr.Dataset, str]:
    if "portfolio_weights" not in result:
        return choose(result, "asset", wanted)
    one, name = choose(result, "portfolio", wanted)
    return one, name or "Portfolio"
