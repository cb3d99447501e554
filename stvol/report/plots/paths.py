"""What a fit says of each day."""

from collections.abc import Sequence
from itertools import combinations, islice
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from stvol.errors import StvolError
from stvol.report.plots.canvas import (
    BLUE,
    GREY,
    INK,
    RED,
    canvas,
    checked,
    choose,
    days_with,
    label,
    legend,
    regime_colors,
    time_axis,
    title,
)
from stvol.report.sections.common import first_regime, regimes_like_the_next
from stvol.workflows.arguments import FilePath
from stvol.workflows.request import model_of

_MOST_PAIRS = 6
_MOST_MAP_ROWS = 1000
_MOST_NAMED_ROWS = 30


def regimes(fit: xr.Dataset | FilePath, asset: str | int | None = None, *, figure: Figure | None = None) -> Figure:
    """Plot the returns, shaded by the regime of highest smoothed probability.

    Parameters
    ----------
    fit : Dataset
        A result of `stvol.fit`.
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
    >>> figure = stvol.plot.regimes(stvol.fit(stvol.MSGARCH(), returns[:, 0]))
    """
    one, name = choose(checked(fit, "fit", "returns", "smoothed_prob"), "asset", asset)
    days = days_with(one, "smoothed_prob", "returns")
    likeliest = days["smoothed_prob"].to_numpy().argmax(axis=1)
    first = "" if 1 in regimes_like_the_next(one) else first_regime(one)
    return _shaded(days["returns"], likeliest, days.sizes["regime"], first, name, figure)


def simulated_regimes(simulation: xr.Dataset, *, figure: Figure | None = None) -> Figure:
    """Plot the first series of a simulation, shaded by its true regime."""
    one, name = choose(checked(simulation, "simulation"), "asset", None)
    days = days_with(one, "returns", "state")
    return _shaded(days["returns"], days["state"].to_numpy() - 1, model_of(one).regimes, "", name, figure)


def _shaded(
    returns: xr.DataArray, regime: np.ndarray, count: int, first: str, name: str, figure: Figure | None
) -> Figure:
    """`regime` counts from 0, and `first` describes the first of the `count` regimes."""
    figure, (axes,) = canvas(figure)
    time, colors, handles = returns.indexes["time"], regime_colors(count), []
    for k, color in enumerate(colors if len(colors) > 1 else ()):
        where = regime == k
        style: dict[str, Any] = {"color": color, "alpha": 0.45 if k else 0.2, "linewidth": 0}
        axes.fill_between(time, 0, where * 1.0, step="mid", transform=axes.get_xaxis_transform(), **style)
        handles.append(Patch(label=f"Regime 1 ({first})" if first and not k else f"Regime {k + 1}", **style))
    axes.plot(time, returns, color=INK, linewidth=0.5)
    axes.set_ylabel("Return")
    time_axis(axes, time)
    title(axes, "returns and regimes" if handles else "returns", name)
    if handles:
        legend(figure, handles)
    return figure


def probabilities(
    fit: xr.Dataset | FilePath, asset: str | int | None = None, *, figure: Figure | None = None
) -> Figure:
    """Plot the predicted, filtered and smoothed probability of each regime.

    Parameters
    ----------
    fit : Dataset
        A result of `stvol.fit`.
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
    >>> figure = stvol.plot.probabilities(stvol.fit(stvol.MSGARCH(), returns[:, 0]))
    """
    names = "predicted_prob", "filtered_prob", "smoothed_prob"
    one, name = choose(checked(fit, "fit", *names)[[*names, "message"]], "asset", asset)
    days = days_with(one, *names)
    figure, panels = canvas(figure, 5.0, 3, sharex=True)
    time, labels = days.indexes["time"], [f"Regime {k}" for k in days.indexes["regime"]]
    for axes, variable in zip(panels, names, strict=True):
        layers = days[variable].to_numpy().T[::-1]
        handles = axes.stackplot(
            time, layers, colors=regime_colors(len(labels))[::-1], labels=labels[::-1], linewidth=0
        )
        axes.set(ylim=(0, 1), ylabel=variable.removesuffix("_prob").capitalize())
    time_axis(panels[-1], time)
    panels[-1].set_xlim(time[0], time[-1])
    title(panels[0], "regime probabilities", name)
    legend(figure, handles[::-1])
    return figure


def volatility(fit: xr.Dataset | FilePath, asset: str | int | None = None, *, figure: Figure | None = None) -> Figure:
    """Plot the conditional standard deviation over the absolute returns.

    Parameters
    ----------
    fit : Dataset
        A result of `stvol.fit`.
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
    >>> figure = stvol.plot.volatility(stvol.fit(stvol.MSGARCH(), returns[:, 0]))
    """
    one, name = choose(checked(fit, "fit", "variance"), "asset", asset)
    days = days_with(one, "variance", "returns")
    figure, (axes,) = canvas(figure)
    time = days.indexes["time"]
    handles = axes.plot(time, abs(days["returns"]), ".", color=GREY, markersize=2, label="Absolute return")
    handles += axes.plot(time, np.sqrt(days["variance"]), color=BLUE, linewidth=1, label="Volatility")
    axes.set(ylabel="Volatility", ylim=(0, None))
    time_axis(axes, time)
    title(axes, "conditional volatility", name)
    legend(figure, handles)
    return figure


def correlations(
    fit: xr.Dataset | FilePath, pairs: Sequence[Sequence[Any]] | None = None, *, figure: Figure | None = None
) -> Figure:
    """Plot conditional correlations.

    Parameters
    ----------
    fit : Dataset
        A result of `stvol.fit`.
    pairs : sequence of pairs of str, optional
        The pairs of assets. The default is all pairs of a small basket, and the mean correlation of a large one.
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
    >>> figure = stvol.plot.correlations(stvol.fit(stvol.MSDCC(regimes=1), returns))
    """
    fit = checked(fit, "fit", "mean_correlation" if pairs is None else "correlation")
    choose(fit, "asset", None)
    every = list(islice(combinations(fit.indexes["asset"], 2), _MOST_PAIRS + 1))
    lines = {"Mean of all pairs": fit["mean_correlation"]} if pairs is None and len(every) > _MOST_PAIRS else {}
    for first, second in () if lines else pairs or every:
        pair = choose(choose(fit["correlation"], "asset", first)[0], "asset_other", second)[0]
        lines[f"{label(first)} and {label(second)}"] = pair
    time = days_with(fit, "mean_correlation").indexes["time"]
    figure, (axes,) = canvas(figure)
    handles = [axes.plot(time, line.sel(time=time), linewidth=0.9, label=name)[0] for name, line in lines.items()]
    axes.set_ylabel("Correlation")
    time_axis(axes, time)
    title(axes, "conditional correlation")
    legend(figure, handles)
    return figure


def regime_map(fit: xr.Dataset | FilePath, *, figure: Figure | None = None) -> Figure:
    """Plot a panel's regimes by asset and day, with the most often turbulent assets on top.

    Parameters
    ----------
    fit : Dataset
        A result of `stvol.fit`.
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
    >>> figure = stvol.plot.regime_map(stvol.fit(stvol.MSGARCH(), returns))
    """
    fit = checked(fit, "fit", "smoothed_prob")
    if fit["smoothed_prob"].ndim < 3 or fit.sizes["regime"] < 2:
        raise StvolError("A map of regimes needs a panel of fits with two regimes or more; try plot.regimes.")
    unit, count = (
        next(str(dim) for dim in fit["smoothed_prob"].dims if dim not in ("time", "regime")),
        fit.sizes["regime"],
    )
    shown = fit["smoothed_prob"].isel({unit: slice(_MOST_MAP_ROWS)})
    mean_regime = pd.DataFrame(
        (shown * shown["regime"]).sum("regime", skipna=False).transpose("time", unit).to_pandas()
    )
    mean_regime = mean_regime.ffill(limit=5, limit_area="inside")  # a holiday is no gap
    mean_regime = mean_regime[mean_regime.mean().sort_values(na_position="first").index]
    time, rows = mean_regime.index, mean_regime.shape[1]
    figure, (axes,) = canvas(figure, float(np.clip(1.6 + 0.16 * rows, 2.6, 6.0)))
    centres = date2num(time) if isinstance(time, pd.DatetimeIndex) else np.arange(len(time), dtype=float)
    # An image wants even steps, so each column shows the last day at or before it.
    grid = np.searchsorted(centres, np.linspace(centres[0], centres[-1], 2 * len(time)), side="right") - 1
    colors = LinearSegmentedColormap.from_list("regimes", ["#e6eef7", RED]).with_extremes(bad="white")
    where: dict[str, Any] = {"extent": (centres[0], centres[-1], -0.5, rows - 0.5), "origin": "lower", "aspect": "auto"}
    where["interpolation"] = "nearest" if rows <= 100 else "antialiased"
    image = axes.imshow(mean_regime.to_numpy()[grid].T, cmap=colors, vmin=1, vmax=count, **where)
    named = np.unique(np.linspace(0, rows - 1, min(rows, _MOST_NAMED_ROWS)).round().astype(int))
    axes.set_yticks(named, [label(name) for name in mean_regime.columns[named]], fontsize=8)
    axes.set_ylabel(unit.capitalize())
    time_axis(axes, time)
    title(axes, f"regimes of {'the first ' if rows < fit.sizes[unit] else ''}{rows:,} {unit}s")
    figure.colorbar(image, ticks=range(1, count + 1), label="Expected regime (smoothed)", fraction=0.03)
    return figure
