"""The verb `update`: a stored fit, brought up to date with new days."""

import json
import os
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from stvol.engine.job import Execution, ExecutionOptions
from stvol.engine.writer import amend
from stvol.errors import StvolError, listing, warn
from stvol.estimation.estimator import Estimator
from stvol.estimation.settings import Settings
from stvol.io.panel import Panel, as_panel
from stvol.io.reading import read_returns
from stvol.io.replacement import replacing
from stvol.io.results import as_result, is_netcdf, open_result
from stvol.io.store import Store
from stvol.io.time.style import day_text
from stvol.workflows.adapters import adapter_for
from stvol.workflows.arguments import ExogLike, FilePath, ReturnsLike
from stvol.workflows.fitting import returns_panel, run_fit
from stvol.workflows.history import extension
from stvol.workflows.history.findings import carried, inherited
from stvol.workflows.history.merging import merged
from stvol.workflows.history.placing import placed
from stvol.workflows.history.regressors import continued_regressors
from stvol.workflows.request import Request, model_of
from stvol.workflows.stored_fits import check_whole, source_of

_MOST_CELLS_LOADED = 1 << 25


def update(
    fit: xr.Dataset | FilePath,
    returns: ReturnsLike,
    refit: bool = False,
    exog: ExogLike | None = None,
    **execution: Unpack[ExecutionOptions],
) -> xr.Dataset:
    """Extend a fit with the days that follow it.

    The result is that of one filter over the whole history at the stored estimates, which include the presample
    values and any fixed effects. A value that the fit lacks is filled in. A value that it has is kept, with a warning
    if the new one differs. Skipped days and a changed time zone also draw a warning.

    If ``store=`` is where the fit is stored, the new fit replaces it once it is complete. There, and in memory, a
    network GARCH or a short-memory MS-GARCH with a constant mean is filtered over the new days alone, which
    changes the result only by rounding.

    Parameters
    ----------
    fit : Dataset or path
        A finished fit, or the path of a stored one.
    returns : DataArray, pandas object, array or path
        The new days, with any number of the days before them.
    refit : bool
        Whether to estimate again. By default the stored estimates are kept.
    exog : DataFrame, DataArray, array or dict, optional
        Regressors, with a row for each day. The row of day t affects day t + 1 in a univariate model.
    **execution
        Where and how the job runs: ``store``, ``overwrite``, ``workers``, ``scheduler``, ``block_size`` and
        ``progress``, as in `stvol.fit`.

    Returns
    -------
    xarray.Dataset
        The fit over the old and the new days.

    Examples
    --------
    >>> import stvol
    >>> model = stvol.MSGARCH(regimes=1, mean="zero")
    >>> returns = stvol.simulate(model, {"omega": 0.05, "alpha": 0.1, "beta": 0.85}, length=600).returns
    >>> stvol.update(stvol.fit(model, returns[:500]), returns[500:]).nobs.item()
    600.0
    """
    how = Execution.of(execution)
    source: Store | str | None = None
    if isinstance(fit, str | os.PathLike):
        source = Store.at(fit)
    fit = as_result(fit)
    if fit.attrs["kind"] == "fit":
        source, fit = source or source_of(fit), _loaded(fit, as_stored=source is not None, returns=True)
    if fit.attrs["kind"] != "fit" or (fit["status"] == "pending").any():
        raise StvolError("update needs a fit that is finished.")
    if not refit:  # a refit takes no estimates from the fit, and its weights have their own check
        check_whole(fit, model_of(fit))
    request = _request(fit, returns, exog, how, bool(refit))
    adapter = adapter_for(request.model)
    continuation = adapter.continuation(request, fit) if extension.only_adds_days(fit, request) else None
    if how.store is None:
        if continuation and (updated := extension.in_memory(fit, request, continuation)) is not None:
            return updated
        updated = run_fit(request)
        found = {} if refit else carried(fit, updated)
        return updated.assign({name: updated[name].copy(data=values) for name, values in found.items()})
    target, origin = Store.at(how.store), source or fit.encoding.get("source")
    in_place = origin is not None and Store.at(str(origin)).same_as(target)
    with replacing(target) as working:
        appendable = in_place and source is not None and not is_netcdf(target.url)
        if not (continuation and appendable and extension.into_draft(fit, request, continuation, target)):
            how = replace(how, store=working.url, overwrite=in_place or how.overwrite)
            updated = run_fit(replace(request, execution=how))
            if not refit:
                amend(working, updated, carried(fit, _loaded(updated, as_stored=True, returns=False)))
    return open_result(target.url)


def _loaded(fit: xr.Dataset, as_stored: bool, returns: bool) -> xr.Dataset:
    """Read in one pass what an update needs more than once: all but the paths, and the `returns` unless they are many.

    A fit that is `as_stored` has not passed through the caller's hands, so its chunks can be read directly.
    """
    names = [str(name) for name in fit.data_vars if "time" not in fit[name].dims]
    if returns and "returns" in fit and "basket" not in fit.dims and fit["returns"].size <= _MOST_CELLS_LOADED:
        names.append("returns")
    if as_stored and fit["status"].chunks is not None:
        return Store(fit["status"].encoding["source"]).loaded(fit, names)
    loaded = fit.copy()
    loaded.update({name: each.variable for name, each in fit[names].compute().data_vars.items()})
    return loaded


def _request(fit: xr.Dataset, returns: Any, exog: Any, how: Execution, refit: bool) -> Request:
    model, settings = model_of(fit), json.loads(fit.attrs["settings"])
    estimation = (
        json.loads(fit.attrs["estimation"])
        if "estimation" in fit.attrs
        else settings | {"seed": int(fit.attrs["seed"])}
    )
    given = estimation["method"] == "given"
    estimator = Estimator(Settings(**{name: x for name, x in estimation.items() if name != "paths" and not given}))
    baskets = fit["members"].to_numpy().tolist() if "basket" in fit.dims else None
    attrs: dict[str, Any] = {} if refit else {"estimation": json.dumps(estimation)}
    names = list(dict.fromkeys(np.ravel(baskets).tolist())) if baskets else fit.indexes.get("asset")
    returns = read_returns(returns) if isinstance(returns, str | os.PathLike) else returns
    if (history := adapter_for(model).history(fit)) is None:
        panel = _of_assets(returns_panel(returns), names, fit)
        _check_whole_history(fit, panel)
    else:
        old, dropped = replace(history[0], zone=fit.attrs.get("time_zone")), history[1]
        if old.order is not None:
            message = (
                "This fit was estimated with its dates out of order. They are now sorted; pass refit=True as well."
            )
            warn(message)
        new = placed(old, _of_assets(returns_panel(returns), old.assets if baskets else names, fit))
        new = new.loaded() if not old.lazy else new
        spans_gaps = _check_first_price(old, returns)
        if dropped and new.time[0] <= old.time[0] and new.time[-1] >= old.time[-1]:
            panel = new  # it has the days that a basket of format 1 dropped
        else:
            panel = merged(old, _after_kept_days(fit, new) if dropped else new, spans_gaps)
            attrs |= {"dropped_earlier": dropped} if dropped else {}
        exog = continued_regressors(fit, exog, old, new, panel) if "exog" in fit else exog
    if "series" in fit.attrs:
        panel = replace(panel, assets=pd.Index([fit.attrs["series"]], name="asset"))
    params, found = (None, None) if refit else (fit, inherited(fit))
    weights = fit if "weight" in fit else None
    return Request(model, panel, estimator, how, settings["paths"], params, weights, exog, baskets, attrs, found)


def _of_assets(panel: Panel, names: Any, fit: xr.Dataset) -> Panel:
    """Return the columns of the fit's assets, in its order."""
    if names is None:
        own = str(fit["asset"].item()) if "asset" in fit.coords else None
        if len(panel.assets) > 1 and own not in panel.labels:
            raise StvolError(f"The fit is of one series, and the returns hold {len(panel.assets):,}. Choose one.")
        column = panel.labels.index(own) if own in panel.labels else 0
        return replace(panel, values=panel.values[:, [column]], assets=panel.assets[[column]], single=True)
    wanted = pd.Index([str(name) for name in names])
    columns = pd.Index(panel.labels).get_indexer(wanted)
    if isinstance(panel.assets, pd.RangeIndex) and len(panel.assets) == len(wanted):
        columns = np.arange(len(wanted))
    elif extra := sorted(set(panel.labels) - set(wanted)):
        if (columns < 0).all():
            raise StvolError(f"The returns hold none of the fit's assets: {listing(wanted)}.")
        warn(f"The fit has no {listing(extra)}, so those returns are not used.")
    values = panel.values[:, columns]
    if (columns < 0).any():
        if "returns" not in fit or adapter_for(model_of(fit)).needs_every_asset:
            raise StvolError(f"The returns lack {listing(wanted[columns < 0])}.")
        warn(f"The returns lack {listing(wanted[columns < 0])}, which get no new days.")
        values = np.where(columns < 0, np.nan, values)
    return replace(panel, values=values, assets=pd.Index(names, name="asset"), single=False)


def _check_whole_history(fit: xr.Dataset, panel: Panel) -> None:
    """A fit that does not hold its returns must be given all of them again."""
    advice = "This fit does not hold its assets' returns as they were given, so update needs the whole history"
    if "first_day" in fit.attrs and panel.dated:
        first, last = fit.attrs["first_day"], fit.attrs["last_day"]
        if day_text(panel.time[0]) != first or day_text(panel.time[-1]) < last:
            raise StvolError(f"{advice}, from {first} until {last} or later.")
    elif len(panel.time) < fit.attrs.get("days", fit["nobs"].max()):
        raise StvolError(f"{advice}.")


def _check_first_price(old: Panel, returns: Any) -> bool:
    """Return whether the new returns come from prices that begin within the fit. Warn if they begin after it."""
    first = getattr(returns, "attrs", {}).get("first_price")
    if not first or not old.dated:
        return False
    if pd.Timestamp(first) > old.time[-1]:
        message = f"The prices begin on {first}, after the fit ends, so that day has no return. Include the day before."
        warn(message)
    return pd.Timestamp(first) <= old.time[-1]


def _after_kept_days(fit: xr.Dataset, new: Panel) -> Panel:
    """Keep the rows after the fit's end. A basket of format 1 holds only sums across the days that it dropped."""
    kept = as_panel(fit["returns"]).time
    later = np.asarray(new.time > kept[-1])
    late = ~later & (kept.get_indexer(new.time) < 0) & ~np.isnan(np.asarray(new.values)).any(axis=1)
    if late.any():
        days = listing(map(day_text, new.time[late]), 3)
        message = (
            f"This fit is from an earlier version, and takes in the late values of {days} only with the whole history."
        )
        warn(message)
    return replace(new, values=new.values[np.flatnonzero(later)], time=new.time[later])
