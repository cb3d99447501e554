"""A fit as the input of another job: one fit, or many that are taken a block at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stvol.core.posterior import posterior_sample
from stvol.engine.job import Execution, Input
from stvol.engine.writer import check_not_input
from stvol.errors import StvolError
from stvol.estimation.estimator import Estimator
from stvol.io.selections import check_days, check_labels, check_regimes
from stvol.io.store import Store
from stvol.models.base import DataSpec, EstimationError, Model, Problem, Sample
from stvol.models.posterior_predictive import FORECAST_DRAWS, PosteriorPredictive
from stvol.workflows.adapters import adapter_for
from stvol.workflows.independent_assets import IndependentAssets
from stvol.workflows.request import fingerprint, model_of

_SAMPLE_PATHS = ("returns", "exog", "known_returns")
_BLOCK_FITS = 64


def check_fit(fit: Any, verb: str) -> Model:
    """Return the model of a fit that holds its returns, or say why `verb` cannot use this result."""
    model = model_of(fit)
    if fit.attrs.get("kind") != "fit":
        raise StvolError(f"{verb} needs a fit, not a {fit.attrs.get('kind')}.")
    if "returns" not in fit:
        raise StvolError(
            f"{verb} needs the returns, which a fit with paths=False leaves out. "
            "stvol.evaluate(model, returns, fit) puts them back."
        )
    check_days(fit)
    check_whole(fit, model)
    return model


def check_whole(fit: xr.Dataset, model: Model) -> None:
    """Refuse a fit whose parameters, regimes or jointly modelled assets the user has selected from or sorted."""
    adapter = adapter_for(model)
    adapter.check_selection(fit)
    check_regimes(fit, model.regimes)
    if "draws" in fit and not (fit.sizes.get("chain") and fit.sizes.get("draw")):
        raise StvolError("This selection has no chains of draws. To keep one chain, select a list: .isel(chain=[0]).")
    if "regressor" in fit.indexes or "exog" not in fit.attrs:  # with paths=False, a fit does not list its regressors
        assets = tuple(map(str, fit.indexes["asset"])) if adapter.joint else ()
        regressors = tuple(map(str, fit.indexes.get("regressor", ())))
        check_labels(fit, "param", model.table(DataSpec(assets, regressors)).names)


def fit_fingerprint(fit: xr.Dataset) -> str:
    """Return a digest that distinguishes a fit from any selection of it, and from the same store later in its run."""
    labels = [list(index[[0, -1]] if name == "time" else index) for name, index in sorted(fit.indexes.items())]
    return fingerprint(fit.attrs["data"], labels, fit["params"].to_numpy())


def source_of(result: xr.Dataset) -> str | None:
    """Return the store that a lazy result reads from."""
    return next((each.encoding.get("source") for each in result.data_vars.values() if each.chunks), None)


def check_not_overwritten(execution: Execution, *results: Any) -> None:
    """Refuse to write over the store or file that one of these results was opened from."""
    for result in results:
        if execution.store is not None and isinstance(result, xr.Dataset):
            check_not_input(Store.at(execution.store), source_of(result) or result.encoding.get("source"))


@dataclass(frozen=True)
class StoredFits:
    """What a task needs to rebuild each fit of its block from the engine's inputs."""

    model: Model
    unit: str | None  # the dimension along which the fits lie
    shared: xr.Dataset
    dims: dict[str, tuple[str, ...]]  # of the inputs, by name

    @staticmethod
    def of(fit: xr.Dataset, paths: Sequence[str] = (), together: bool = False) -> tuple["StoredFits", list[Input]]:
        """Split a fit into the engine's inputs. Of the variables over time, only the sample and `paths` are read.

        `together` keeps the fits of a panel as one unit.
        """
        unit = str(fit["status"].dims[0]) if fit["status"].ndim and not together else None
        unread = [name for name in fit.data_vars if "time" in fit[name].dims and name not in (*_SAMPLE_PATHS, *paths)]
        fit = fit.drop_vars([*unread, "param_cov", "unaligned_returns"], errors="ignore")
        own = {str(name): each for name, each in fit.variables.items() if unit in each.dims}
        inputs = [
            Input(each.data if {"time", "draw"} & set(each.dims) else each.values, tuple(map(str, each.dims)))
            for each in own.values()
        ]
        dims = {name: source.dims for name, source in zip(own, inputs, strict=True)}
        return StoredFits(model_of(fit), unit, fit.drop_vars(own).compute(), dims), inputs

    def splits(self, fit: xr.Dataset, execution: Execution, most: int = _BLOCK_FITS) -> list[dict[str, int]]:
        return [{self.unit: execution.block_length(fit.sizes[self.unit], most)}] if self.unit else []

    def each(self, parts: Sequence[np.ndarray]) -> Iterator[tuple[dict[str, int], xr.Dataset]]:
        """Yield each fit of a block, with its position in the block."""
        if self.unit is None:
            yield {}, self.shared
            return
        block = self.shared.assign(
            {name: (dims, part) for (name, dims), part in zip(self.dims.items(), parts, strict=True)}
        )
        for n in range(block.sizes[self.unit]):
            yield {self.unit: n}, block.isel({self.unit: n})

    def bind(self, fit: xr.Dataset) -> tuple[Problem, np.ndarray, Sample, pd.Index]:
        """Return one fit's problem, parameters, sample and dates, or raise EstimationError if it has no estimates."""
        theta = fit["params"].to_numpy()
        if fit["status"].item() == "pending":
            raise EstimationError("The fit is still pending; run its job again to finish it.")
        if fit["status"].item() == "failed" or np.isnan(theta).any():
            raise EstimationError(f"The fit failed. {fit['message'].item()}")
        sample, dates = adapter_for(self.model).restore(fit)
        return Estimator().problem(self.model, sample), theta, sample, dates

    def predictive(self, fit: xr.Dataset) -> tuple[Problem, np.ndarray, Sample, pd.Index]:
        """Do the same for a forecast, which mixes over the draws of an MCMC fit."""
        problem, theta, sample, dates = self.bind(fit)
        if "draws" not in fit:
            return problem, theta, sample, dates
        draws = fit["draws"].transpose("chain", "draw", "param").to_numpy()
        return PosteriorPredictive(problem), posterior_sample(theta, draws, FORECAST_DRAWS), sample, dates

    def combine(self, fit: xr.Dataset) -> tuple[Problem, np.ndarray, Sample, pd.Index]:
        """Do the same for a whole panel of univariate fits, as one problem."""
        if (fit["status"] == "pending").any():
            raise EstimationError("The fit is still pending; run its job again to finish it.")
        regressors = tuple(map(str, fit.indexes.get("regressor", ())))
        exog = fit["exog"].transpose("time", "regressor").to_numpy() if regressors else None
        data_spec = DataSpec(tuple(map(str, fit.indexes["asset"])), regressors)
        sample = Sample(fit["returns"].transpose("time", "asset").to_numpy(), data_spec, exog)
        thetas = fit["params"].transpose("asset", "param").to_numpy()
        return IndependentAssets(self.model, sample, thetas), thetas, sample, fit.indexes["time"]
