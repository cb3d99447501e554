"""The verb `compare`: fits by their likelihoods, back-tests by their losses."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from stvol.analysis.comparison import confidence_set, diebold_mariano
from stvol.core.records import failure
from stvol.core.streams import stream
from stvol.engine.cluster import connected
from stvol.engine.job import Computed, Execution, ExecutionOptions, Input, Job
from stvol.engine.run import run
from stvol.errors import StvolError, check_choice, check_count, listing
from stvol.io.schema import Arrays, Region, ResultSchema, Shapes
from stvol.io.variables.comparison import BACKTESTS, FITS, LEAGUE, POSTERIORS
from stvol.workflows.league import league
from stvol.workflows.request import fingerprint, model_of, naming_of
from stvol.workflows.stored_fits import check_not_overwritten

_CRITERIA = {"bic": 1, "aic": 1, "loglik": -1, "dic": 1, "waic": 1}  # the sign that makes less better
_FEWEST_DAYS = 10
_BLOCK_POSITIONS = 32


def compare(
    *results: xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset],
    criterion: Literal["bic", "aic", "loglik", "dic", "waic"] | None = None,
    seed: int = 0,
    **execution: Unpack[ExecutionOptions],
) -> xr.Dataset:
    """Rank fits of the same returns by an information criterion, or test back-tests against each other.

    Parameters
    ----------
    *results : Dataset
        Two or more fits, or two or more back-tests: one by one, in a list, or in a dict by name.
    criterion : {"bic", "aic", "loglik", "dic", "waic"}, optional
        What ranks fits. The default is "waic" if all were made by MCMC, and else "bic".
    seed : int
        The seed of every random draw. The result does not depend on how the work is divided.
    **execution
        Where and how the job runs: ``store``, ``overwrite``, ``workers``, ``scheduler``, ``block_size`` and
        ``progress``, as in `stvol.fit`.

    Returns
    -------
    xarray.Dataset
        The ``winner`` for each asset, with ranks for fits, or with mean losses, Diebold-Mariano tests and the model
        confidence set for back-tests.

    Examples
    --------
    >>> import stvol
    >>> garch, gjr = (stvol.MSGARCH(regimes=1, mean="zero", variance=name) for name in ("garch", "gjr"))
    >>> returns = stvol.simulate(gjr, {"omega": 0.05, "alpha": 0.02, "gamma": 0.2, "beta": 0.8}, length=3000).returns
    >>> stvol.compare(stvol.fit(garch, returns), stvol.fit(gjr, returns)).winner.item()
    'GJR-normal'
    """
    named = _named(results)
    kinds = {result.attrs["kind"] for result in named.values()}
    if kinds not in ({"fit"}, {"backtest"}):
        raise StvolError(f"compare takes all fits or all back-tests, not {listing(sorted(kinds))}.")
    if pending := [name for name, result in named.items() if (result["status"] == "pending").any()]:
        raise StvolError(f"{pending[0]} is unfinished; run its job again first.")
    with connected(Execution.of(execution)) as how:
        check_not_overwritten(how, *named.values())
        if kinds == {"fit"}:
            return run(_rank_fits(named, criterion), how)
        if criterion is not None:
            raise StvolError("criterion is for fits; back-tests are compared under every loss.")
        return run(_test_losses(named, check_count("seed", seed, 0), how), how)


def _named(results: Sequence[Any]) -> dict[str, xr.Dataset]:
    given = results[0] if len(results) == 1 and not isinstance(results[0], xr.Dataset) else results
    if not isinstance(given, Mapping | list | tuple) or len(given) < 2:
        raise StvolError("compare needs two results or more.")
    labels = [model_of(result).label for result in (given.values() if isinstance(given, Mapping) else given)]
    if isinstance(given, Mapping):
        return {str(name): result for name, result in given.items()}
    counts = Counter(labels)
    return {
        f"{x} #{n + 1}" if counts[x] > 1 else x: each for n, (x, each) in enumerate(zip(labels, given, strict=True))
    }


def _schema(
    named: Mapping[str, xr.Dataset], unit: xr.DataArray, settings: dict[str, Any], registry: Any
) -> ResultSchema:
    """`unit` has the dimensions over which a winner is found."""
    coords = {"model": pd.Index(list(named), dtype=object)} | {str(dim): unit.get_index(dim) for dim in unit.dims}
    data = fingerprint(*(sorted(each.attrs.items()) for each in named.values()), *map(list, coords.values()))
    schema = ResultSchema("comparison", {"data": data, "settings": json.dumps(settings)}, coords, registry=registry)
    schema.remarks |= naming_of(next(iter(named.values())))
    schema.declare(registry, per=list(map(str, unit.dims)))
    return schema


def _rank_fits(fits: dict[str, xr.Dataset], criterion: str | None) -> Job:
    unsampled = [name for name, fit in fits.items() if "waic" not in fit]
    criterion, registry = criterion or ("bic" if unsampled else "waic"), FITS if unsampled else FITS | POSTERIORS
    check_choice("criterion", criterion, _CRITERIA)
    if criterion not in registry:
        raise StvolError(f'{criterion.upper()} needs fits by method="mcmc", which {unsampled[0]} is not.')
    (first, reference), *others = fits.items()
    for name, fit in others:
        if (targets := (model_of(reference).likelihood_of, model_of(fit).likelihood_of))[0] != targets[1]:
            raise StvolError(
                f"{first} has the likelihood of the {targets[0]}, and {name} that of the {targets[1]}, "
                "so they cannot be ranked. Compare their back-tests."
            )
        if reference["status"].ndim != fit["status"].ndim and reference.sizes.get("asset") == fit.sizes.get("asset"):
            apart, joint = (first, name) if reference["status"].ndim else (name, first)
            raise StvolError(
                f"{apart} has a fit for each {fits[apart]['status'].dims[0]}, and {joint} one for all, so their "
                "likelihoods cannot be ranked. Compare their back-tests."
            )
        if not _same_data(reference, fit):
            raise StvolError(
                f"{first} and {name} were fitted to different data, so their likelihoods cannot be ranked."
            )
    ok = np.stack([fit["status"].to_numpy() == "ok" for fit in fits.values()], axis=-1)
    found = {
        name: np.where(ok, np.stack([fit[name].to_numpy() for fit in fits.values()], axis=-1), np.nan)
        for name in (*_CRITERIA.keys() & registry.keys(), "nobs")
    }
    nobs = pd.DataFrame(found.pop("nobs").reshape(-1, len(fits)), columns=list(fits))
    if (uneven := nobs.nunique(axis=1) > 1).any():
        counts = ", ".join(f"{name} {count:,.0f}" for name, count in nobs[uneven].iloc[0].dropna().items())
        raise StvolError(f"The fits score different days ({counts}). Give the models the same burn=.")
    score = _CRITERIA[criterion] * found[criterion]
    found["rank"] = pd.DataFrame(score.reshape(nobs.shape)).rank(axis=1, method="min").to_numpy().reshape(score.shape)
    some, best = np.isfinite(score).any(axis=-1), np.where(np.isfinite(score), score, np.inf).argmin(axis=-1)
    texts = {"winner": (np.array(list(fits))[best], ""), "status": ("ok", "failed"), "message": ("", "No fit is ok.")}
    found |= {name: np.where(some, *choices).astype(object) for name, choices in texts.items()}
    return Job(_schema(fits, reference["status"], {"criterion": criterion}, registry), Computed(found))


def _same_data(a: xr.Dataset, b: xr.Dataset) -> bool:
    """By the returns themselves where both hold them, since a selection keeps the attributes of the whole."""
    if a["status"].sizes != b["status"].sizes:
        return False
    if "returns" in a and "returns" in b:
        return a["returns"].variable.equals(b["returns"].variable)
    return a.attrs["data"] == b.attrs["data"] and a["status"].coords.equals(b["status"].coords)


def _test_losses(backtests: dict[str, xr.Dataset], seed: int, how: Execution) -> Job:
    """On the days and levels that all have."""
    horizons = {json.loads(each.attrs["settings"]).get("horizon", 1) for each in backtests.values()}
    if len(horizons) > 1:
        raise StvolError(f"The back-tests are for different horizons: {listing(sorted(horizons))} days.")
    joint_loss = all("fz_loss" in each and each["fz_loss"].notnull().any() for each in backtests.values())
    wanted = ["returns", "quantile_loss", "qlike_loss", "log_score_loss", *(["fz_loss"] if joint_loss else [])]
    ordered = (each[wanted].transpose("time", ..., "level", missing_dims="ignore") for each in backtests.values())
    first, *others = shared = xr.align(*ordered, join="inner", copy=False)
    for name, other in zip(list(backtests)[1:], others, strict=True):
        a, b = first["returns"], other["returns"]
        if a.dims != b.dims or not a.size or not all(first.sizes.values()) or (abs(a - b) > 1e-9 * abs(a)).any():
            raise StvolError(f"{next(iter(backtests))} and {name} do not forecast the same returns at a common level.")
    levels = np.atleast_1d(first["level"])
    losses = pd.Index([*(f"quantile_{level:g}" for level in levels), "qlike", "log_score"], dtype=object)
    if joint_loss:
        losses = losses.append(pd.Index([f"fz_{level:g}" for level in levels], dtype=object))
    unit = first["returns"].isel(time=0, drop=True)
    schema = _schema(backtests, unit, {"seed": seed, "days": first.sizes["time"]}, BACKTESTS)
    schema.coords |= {"model_other": schema.coords["model"], "loss": losses}
    (horizon,) = horizons
    if unit.dims == ("asset",) and unit.size > 1:
        schema.coords["level"] = pd.Index(levels)
        schema.registry = BACKTESTS | LEAGUE
        table = league(backtests, shared, wanted[1:], horizon, stream(seed, 0))
        schema.constants |= {name: (tuple(LEAGUE[name].dims.split()), values) for name, values in table.items()}
    inputs = [Input(each[x].data, tuple(map(str, each[x].dims))) for each in shared for x in wanted[1:]]
    splits = [{str(dim): how.block_length(size, _BLOCK_POSITIONS)} for dim, size in unit.sizes.items()]
    return Job(schema, _TestLosses(tuple(backtests), seed, horizon, schema.shapes()), splits, inputs)


@dataclass(frozen=True)
class _TestLosses:
    models: tuple[str, ...]
    seed: int
    horizon: int
    shapes: Shapes

    def __call__(self, region: Region, *parts: np.ndarray) -> Arrays:
        arrays, count = self.shapes.blank(region), next((x.stop - x.start for x in region.values()), 1)
        days = np.concatenate([part.reshape(len(part), count, -1) for part in parts], axis=-1)
        for n, losses in enumerate(days.reshape(len(days), count, len(self.models), -1).transpose(1, 3, 0, 2)):
            where = dict.fromkeys(region, n)
            self.shapes.put(arrays, failure(f"The models have fewer than {_FEWEST_DAYS} forecasts in common."), where)
            forecast = ~np.isnan(losses[0]).all(axis=1)  # by any model; the first loss is that of the quantile
            left_out = 0
            for k, loss in enumerate(losses):
                if len(loss := loss[~np.isnan(loss).any(axis=1)]) >= _FEWEST_DAYS:
                    left_out = max(left_out, int(forecast.sum()) - len(loss))
                    record = dict(zip(("dm_stat", "dm_pvalue"), diebold_mariano(loss, self.horizon), strict=True))
                    record["mcs_pvalue"] = confidence_set(loss, stream(self.seed, 0), self.horizon)
                    record["mean_loss"] = (loss / len(loss)).sum(axis=0)
                    note = f"{left_out:,} days are left out, on which some model has no loss." if left_out else ""
                    verdict = {"winner": self.models[record["mean_loss"].argmin()], "status": "ok", "message": note}
                    self.shapes.put(arrays, record | verdict, where | {"loss": k})
        return arrays
