"""The parts of a univariate model, and the parameter table that they add up to."""

from dataclasses import dataclass

from stvol.core.distributions import Distribution
from stvol.core.parameters import ParameterTable
from stvol.models.univariate.means import ZeroMean
from stvol.models.univariate.recursion import Recursion


@dataclass(frozen=True, eq=False)
class Spec:
    """One object for each distinct model and design, so that identity can key caches."""

    table: ParameterTable
    mean: ZeroMean
    recursion: Recursion
    distribution: Distribution
    order: tuple[int, int]
    init: str
    burn: int
