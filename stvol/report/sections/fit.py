"""A fit of any family. It leads with the answer: which regime now, and how volatile."""

import json
from importlib import import_module

import numpy as np
import pandas as pd
import xarray as xr

from stvol.core.markov import stationary
from stvol.io.selections import check_regimes
from stvol.report.document import Part, Table, cell
from stvol.report.sections.common import (
    first_regime,
    mean_volatility,
    regimes_like_the_next,
    resume_notice,
    shortened,
    span,
    spread,
    status_counts,
    troubles,
)
from stvol.workflows.request import model_of

_MOST_PARAMETERS = 80


def parts(result: xr.Dataset) -> list[Part]:
    model = model_of(result)
    if result.sizes.get("regime", 1) > 1:
        check_regimes(result, model.regimes)
    found = _many(result, model.label) if result["status"].ndim else _one(result, model.label)
    if np.isin(result["status"].to_numpy().astype(object), ["ok", "not_converged"]).any():
        section = f"stvol.report.sections.{model.adapter}"
        found += import_module(section).parts(result)
    return found


def latest(result: xr.Dataset) -> pd.DataFrame:
    """For each fit, its last day: the likeliest regime, that regime's probability, and the volatility."""
    per_asset = "variance" in result and set(result["variance"].dims) == set(result["filtered_prob"].dims) - {"regime"}
    last = result[["filtered_prob", *["variance"] * per_asset]].transpose("time", ...)
    if result["filtered_prob"].ndim == 2:
        last = last.expand_dims(fit=1, axis=1)
    unit = last["filtered_prob"].dims[1]
    last = last.map(lambda values: xr.apply_ufunc(_last_valid, _whole_time(values), **_OVER_TIME)).compute()
    probability = last["filtered_prob"].transpose(unit, "regime").to_numpy()
    frame = pd.DataFrame({"regime": probability.argmax(axis=1) + 1, "probability": probability.max(axis=1)})
    if per_asset:
        frame["volatility"] = np.sqrt(last["variance"].to_numpy())
    return frame.set_axis(last.get_index(unit)).dropna()


_OVER_TIME: dict = {"input_core_dims": [["time"]], "dask": "parallelized", "output_dtypes": [float]}


def _whole_time(values: xr.DataArray) -> xr.DataArray:
    return values.chunk(time=-1) if values.chunks else values


def _last_valid(values: np.ndarray) -> np.ndarray:
    last = values.shape[-1] - 1 - np.argmax(~np.isnan(values[..., ::-1]), axis=-1)
    return np.take_along_axis(values, last[..., None], axis=-1)[..., 0]


def _one(result: xr.Dataset, label: str) -> list[Part]:
    small = result[[name for name in ("status", "message", "loglik", "aic", "bic", "nobs") if name in result]].compute()
    status, message = small["status"].item(), small["message"].item()
    name = f" for {cell(result['asset'].item())}" if "asset" in result.coords and not result["asset"].ndim else ""
    if status in ("failed", "pending"):
        return [f"{label}{name}: {status}. {message}".strip(), *resume_notice(result)]
    size = f"{cell(small['nobs'].item())} observations"
    size += f" of {result.sizes['asset']:,} assets" if "asset" in result.dims else ""
    lines = [f"{label}{name} on {size}{span(result)}: {status.replace('_', ' ')}"]
    if "filtered_prob" in result and result["filtered_prob"].ndim == 2:
        now = latest(result).iloc[0]
        facts = (
            [f"regime {now['regime']:.0f} with probability {now['probability']:.2f}"]
            if result.sizes["regime"] > 1
            else []
        )
        facts += [f"volatility {now['volatility']:.4g}"] if "volatility" in now else []
        lines += [f"Last day: {', '.join(facts)}"] if facts else []
    criteria = {"Log-likelihood": "loglik", "AIC": "aic", "BIC": "bic"}
    if np.isfinite(small["loglik"]):
        lines.append("   ".join(f"{title} {small[name].item():,.3f}" for title, name in criteria.items()))
    estimates = pd.DataFrame({"estimate": result["params"].to_series(), "std error": result["std_error"].to_series()})
    estimates["z"] = (estimates["estimate"] / estimates["std error"]).round(2)
    if "draws" in result:
        estimates = _posterior(result)
        lines.append(
            f"{result.sizes['chain']} chains of {result.sizes['draw']:,} draws, {float(result['divergences']):.1%} "
            f"divergent   DIC {float(result['dic']):,.3f}   WAIC {float(result['waic']):,.3f}"
        )
    found: list[Part] = ["\n".join(lines), shortened("Parameters", estimates, _MOST_PARAMETERS)]
    order = f"{first} first" if (first := first_regime(result)) else "in the order given"
    found += [Table(f"Regimes, {order}", _regimes(result))] if result.sizes["regime"] > 1 else []
    return found + _calibration(result) + _need_for_regimes(result) + ([message] if message else [])


def _posterior(result: xr.Dataset) -> pd.DataFrame:
    lower, upper = (result["credible_interval"].sel(bound=bound, drop=True) for bound in ("lower", "upper"))
    columns = {"mean": result["params"], "std deviation": result["std_error"], "2.5%": lower, "97.5%": upper}
    columns |= {"R-hat": result["r_hat"].round(3), "effective size": result["ess_bulk"].round()}
    return pd.DataFrame({title: values.to_series() for title, values in columns.items()})


def _regimes(result: xr.Dataset) -> pd.DataFrame:
    transition = result["transition"].to_numpy()
    with np.errstate(divide="ignore"):
        table = {"long-run share": stationary(transition), "mean duration": 1 / (1 - transition.diagonal())}
    if (volatility := mean_volatility(result)) is not None:
        table["mean volatility"] = volatility
    return pd.DataFrame(table, index=result.indexes["regime"])


def _calibration(result: xr.Dataset) -> list[Part]:
    if "hit_rate" not in result or not np.isfinite(rates := np.ravel(result["hit_rate"])).any():
        return []
    spread = f" ({np.nanmin(rates):.2%} to {np.nanmax(rates):.2%} by asset)" if len(rates) > 1 else ""
    zeros = np.nanmean(np.ravel(result["zero_share"]))
    return [f"In-sample hit rate of the 1% VaR: {np.nanmean(rates):.2%}{spread}. Zero returns: {zeros:.1%}."]


def _need_for_regimes(result: xr.Dataset) -> list[Part]:
    """Say so where one regime fits as well, or where the regimes have the same volatility."""
    notes: list[Part] = []
    if "one_regime_bic" in result and (simpler := (result["one_regime_bic"] < result["bic"]).to_numpy()).any():
        if simpler.ndim:
            notes.append(
                f"BIC prefers one regime for {simpler.sum():,} of {simpler.size:,} {result['status'].dims[0]}s."
            )
        else:
            criteria = f"{float(result['one_regime_bic']):,.1f} against {float(result['bic']):,.1f}"
            notes.append(f"BIC prefers one regime ({criteria}), so the regimes may describe only noise.")
        method = json.loads(result.attrs.get("estimation", result.attrs["settings"]))["method"]
        if (method["name"] if isinstance(method, dict) else method) in ("map", "mcmc"):
            notes.append(
                "That comparison favours one regime, whose BIC is at the maximum of the likelihood, without priors."
            )
    for k in regimes_like_the_next(result):
        notes.append(f"Regimes {k} and {k + 1} do not differ in mean volatility; fewer regimes may do as well.")
    return notes


def _many(result: xr.Dataset, label: str) -> list[Part]:
    unit = result["status"].dims[0]
    lines = [f"{label} on {result.sizes[unit]:,} {unit}s{span(result)}: {status_counts(result)}"]
    found: list[Part] = []
    if "filtered_prob" in result and len(now := latest(result)):
        if result.sizes["regime"] > 1:
            counts = now["regime"].value_counts().sort_index()
            lines.append("Last day: " + ", ".join(f"{count:,} in regime {k}" for k, count in counts.items()))
        if "volatility" in now:
            found.append(shortened("Most volatile on the last day", now.sort_values("volatility", ascending=False), 5))
    estimates = pd.DataFrame(result["params"].transpose(unit, "param").to_pandas()).dropna(how="all")
    if len(estimates):
        errors = result["std_error"].transpose(unit, "param").to_pandas().loc[estimates.index]
        table = spread(estimates).assign(**{"median std error": errors.median(), "no std error": errors.isna().sum()})
        found.append(shortened(f"Estimates across {unit}s", table, _MOST_PARAMETERS))
    return [
        "\n".join(lines),
        *resume_notice(result),
        *found,
        *_calibration(result),
        *_need_for_regimes(result),
        *troubles(result),
    ]
