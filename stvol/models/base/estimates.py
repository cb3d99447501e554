"""What an estimation method starts from and what it returns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stvol.core.parameters import ParameterTable
from stvol.core.records import FitRecord


class WarmStart(NamedTuple):
    """Starting values that replace the default ones, with the optimiser's BFGS matrix there if it is known."""

    theta: np.ndarray
    curvature: np.ndarray | None = None
    rivals: tuple[tuple[np.ndarray, np.ndarray], ...] = ()  # the next best local optima, each with its BFGS matrix
    refits: int = 0  # how many fits in a row have led to this one; each refit also tries a few new starting values

    def mapped(self, convert: Callable[[np.ndarray], np.ndarray]) -> "WarmStart":
        """Return the same with `convert` applied to every parameter vector."""
        return WarmStart(
            convert(self.theta), self.curvature, tuple((convert(x), b) for x, b in self.rivals), self.refits
        )


class Estimate(NamedTuple):
    record: FitRecord
    warm: WarmStart  # for the next, similar sample


class EstimationStep(NamedTuple):
    """One step of a multistep estimate, and the names of the parameters that the whole model takes from it."""

    table: ParameterTable
    record: FitRecord
    names: Sequence[str]
