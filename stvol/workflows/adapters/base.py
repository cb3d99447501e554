"""The protocol between the verbs and a family's kind of data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stvol.core.records import FitRecord
from stvol.errors import StvolError
from stvol.io.panel import Panel, as_panel
from stvol.io.schema import ResultSchema
from stvol.io.selections import check_assets
from stvol.models.base import DataSpec, Model, Sample
from stvol.workflows.request import Request, named_params


class SimulationInputs(NamedTuple):
    data_spec: DataSpec
    thetas: np.ndarray  # (sample, parameter)
    labels: Any  # of the assets; None for a single series


class Continuation(NamedTuple):
    """How the filters of a fit go on from their stored state."""

    schema: ResultSchema  # of the updated fit
    # Takes the positions of some assets, their stored variables and their new returns. Gives their variables over
    # time as `models.univariate.continuation` does, and others with one row for each asset.
    work: Callable[[slice, FitRecord, np.ndarray], FitRecord]
    conclude: Callable[[FitRecord], FitRecord] = lambda record: record  # from those others, of all the assets


class DataAdapter(ABC):
    """Turns a panel into a family's samples, and a stored fit back into its sample.

    The defaults suit a family that models all the assets of a panel jointly.
    """

    joint: ClassVar[bool] = True  # whether all assets form one sample, rather than one sample each
    has_covariance: ClassVar[bool] = False  # whether forecasts and simulations hold covariance matrices
    has_predictive: ClassVar[bool] = True  # whether the one-step distribution has a closed form
    takes_weights: ClassVar[bool] = False
    needs_every_asset: ClassVar[bool] = False  # whether a day is modelled only if all assets traded on it
    regimes_per_asset: ClassVar[bool] = False  # whether each asset of a joint sample has its own chain
    joint_tests: ClassVar[tuple[str, ...]] = ()  # the tests across assets that `diagnose` makes
    network_residual: ClassVar[str | None] = None  # the variable of a fit that Moran's I is computed from

    @abstractmethod
    def fit(self, request: Request) -> xr.Dataset:
        """Estimate the model, or evaluate it at the request's parameters."""

    @abstractmethod
    def data_spec(self, model: Model, assets: Sequence[str] | None, weights: Any) -> DataSpec:
        """Describe the data of a simulation. `assets` is None if the user named none."""

    @abstractmethod
    def sample(self, model: Model, panel: Panel, weights: Any, exog: Any) -> tuple[Sample, pd.Index]:
        """Return the panel's first sample in memory, with the dates of its rows."""

    @abstractmethod
    def restore(self, result: xr.Dataset) -> tuple[Sample, pd.Index]:
        """Return the sample that one fit was made on, with its dates, from the result alone."""

    def samples(
        self, model: Model, panel: Panel, weights: Any, exog: Any
    ) -> Iterator[tuple[dict[str, int], Sample, pd.Index]]:
        """Yield each sample of a panel: its position in a result, the sample, and its dates."""
        yield {}, *self.sample(model, panel, weights, exog)

    def implied_assets(self, model: Model, params: Any) -> int | None:
        """Return the number of assets that the names of these parameters imply, if they imply one."""
        return model.asset_count(named_params(params))

    def default_weights(self, weights: Any, params: Any) -> Any:
        """A fit that is given as parameters supplies its weights too, unless others are given."""
        return params if weights is None and isinstance(params, xr.Dataset) and "weight" in params else weights

    def check_selection(self, fit: xr.Dataset) -> None:
        """Raise StvolError if this is a selection from a fit that cannot be continued on its own."""
        if self.joint:
            check_assets(fit)

    def simulation_inputs(
        self, model: Model, params: Any, labels: Any, data_spec: DataSpec, exog: Any, length: int
    ) -> SimulationInputs:
        if exog is not None:
            raise StvolError(f"{type(model).__name__} is simulated without regressors, so it takes no exog.")
        thetas = model.table(data_spec).vector(named_params(params))[None]
        return SimulationInputs(
            data_spec, thetas, pd.Index(data_spec.assets, dtype=object) if labels is None else labels
        )

    def history(self, fit: xr.Dataset) -> tuple[Panel, int] | None:
        """Return the returns that an update continues, or None if the fit lacks them.

        Also return the number of days that the fit dropped and that can no longer be recovered from it.
        """
        return (as_panel(fit["returns"]), 0) if "returns" in fit else None

    def continuation(self, request: Request, fit: xr.Dataset) -> Continuation | None:
        """Return how to filter only the days that the request adds to `fit`; None if the model does not allow it."""
        return None
