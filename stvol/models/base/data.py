"""The data that a model is given, and the paths that it simulates."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stvol.errors import StvolError


class EstimationError(StvolError):
    """This sample cannot be fitted. In a panel it becomes a `failed` status, and the rest goes on."""


@dataclass(frozen=True)
class DataSpec:
    """What a model knows of its data apart from the returns: assets, regressors and weights."""

    assets: tuple[str, ...] = ()  # empty for a model of one series
    regressors: tuple[str, ...] = ()
    weights: Any = None  # a SciPy CSR array, in the order of `assets`
    exog: Any = dataclasses.field(default=None, compare=False)  # (day, regressor) to simulate under; else None
    scales: Any = dataclasses.field(default=None, compare=False)  # (asset,) to simulate a network model in; else None


@dataclass(frozen=True)
class Sample:
    """Returns (day,) or (day, asset), and regressors (day, regressor) on the same days.

    Starting values, scales and targets come from the first `known` days alone (all if None), so that a back-test can
    run the filter on past its window without looking ahead.
    """

    returns: np.ndarray
    data_spec: DataSpec = DataSpec()
    exog: np.ndarray | None = None
    known: int | None = None
    note: str = ""  # what was done to the data, which a result's message repeats
    known_returns: np.ndarray | None = None  # the first `known` days as they were, if late values have changed them

    @property
    def estimation_returns(self) -> np.ndarray:
        return self.returns[: self.known] if self.known_returns is None else self.known_returns


class SimulatedPaths(NamedTuple):
    """A batch of simulated continuations of a sample."""

    returns: np.ndarray  # (path, horizon, asset)
    mean: np.ndarray | None = None  # of each day's return given the path so far; cuts the Monte Carlo error
    variance: np.ndarray | None = None  # likewise; (path, horizon, asset)
