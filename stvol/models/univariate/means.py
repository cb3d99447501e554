"""The conditional mean: returns in, residuals out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stvol.core.domains import LOCATION
from stvol.core.native.frames import Frame, Lanes1, Lanes2, lanes
from stvol.core.native.lanes import splat
from stvol.core.native.steps import Step, stage
from stvol.core.objective import Objective
from stvol.core.parameters import Parameter


class MeanSteps(NamedTuple):
    resid: np.ndarray  # (regime, day), or one row if the mean does not switch
    forward: list[Step]
    backward: list[Step]


class _Constant(Frame):
    returns: Lanes1
    mu: Lanes2
    resid: Lanes2
    d_resid: Lanes2
    d_mu: Lanes2


@stage
def _constant_forward(f: _Constant, start: int, stop: int) -> None:
    for k in range(f.resid.shape[0]):
        mu = f.mu[k, 0]
        for t in range(start, stop):
            f.resid[k, t] = f.returns[t] - mu


@stage
def _constant_backward(f: _Constant, start: int, stop: int) -> None:
    for k in range(f.d_resid.shape[0]):
        total = splat(0.0)
        for t in range(start, stop):
            total += f.d_resid[k, t]
        f.d_mu[k, 0] -= total


@dataclass(frozen=True)
class ZeroMean:
    """e = y."""

    def parameters(self) -> list[Parameter]:
        return []

    def center(self, returns: np.ndarray) -> float:
        """What the backcast measures residuals from, and where `mu` starts."""
        return 0.0

    def steps(self, objective: Objective, returns: np.ndarray, d_resid: np.ndarray) -> MeanSteps:
        return MeanSteps(returns[None], [], [])


@dataclass(frozen=True)
class ConstantMean(ZeroMean):
    """e = y - mu."""

    def parameters(self) -> list[Parameter]:
        return [Parameter("mu", LOCATION, switches=False, power=1.0)]

    def center(self, returns: np.ndarray) -> float:
        return float(returns.mean())

    def steps(self, objective: Objective, returns: np.ndarray, d_resid: np.ndarray) -> MeanSteps:
        slots = objective.table.slots("mu")
        mu, d_mu = objective.block(slots)
        frame = _Constant(returns, mu, lanes(len(np.unique(slots)), len(returns)), d_resid, d_mu)
        return MeanSteps(frame.resid, [_constant_forward(frame)], [_constant_backward(frame)])


MEANS = {"constant": ConstantMean(), "zero": ZeroMean()}
