"""A log-likelihood and its exact gradient, evaluated for one parameter vector in each SIMD lane."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

from stvol.core.parameters import ParameterTable
from stvol.core.simd.frames import Frame, Ints1, Lanes1, lanes
from stvol.core.simd.lanes import WIDTH
from stvol.core.simd.steps import Step, chain, stage


class LoglikBuffer(Frame):
    """The arrays to which a likelihood's stages write its value."""

    total: Lanes1  # (1,)
    daily: Lanes1  # (day,), written only on request; days that are not scored stay 0
    wants_daily: Ints1  # (1,)
    rejected_below: Lanes1  # (1,): where the total is below this, the gradient is not wanted and may be left NaN


def loglik_buffer(days: int) -> LoglikBuffer:
    return LoglikBuffer(lanes(1), lanes(days), np.zeros(1, dtype=np.int64), lanes(1, fill=-np.inf))


class _Block(Frame):
    source: Lanes1
    slots: Ints1
    block: Lanes1


@stage
def _gather(f: _Block, start: int, stop: int) -> None:
    for i in range(f.slots.shape[0]):
        f.block[i] = f.source[f.slots[i]]


@stage
def _scatter(f: _Block, start: int, stop: int) -> None:
    """Add a block of derivatives into the gradient, and clear the block for the next evaluation."""
    for i in range(f.slots.shape[0]):
        f.source[f.slots[i]] += f.block[i]
        f.block[i] = 0.0


class _Buffer(Frame):
    values: Lanes1


@stage
def _clear(f: _Buffer, start: int, stop: int) -> None:
    for i in range(f.values.shape[0]):
        f.values[i] = 0.0


class Objective:
    """The arrays that the optimiser fills and reads, and the model's steps that run between them.

    A model asks for each `block` of parameters that it needs, builds its steps on those arrays, and calls `assemble`.
    Unused lanes hold NaN. A log-likelihood that is not finite rejects the point.
    """

    def __init__(self, table: ParameterTable, capacity: int) -> None:
        self.table = table
        self.days = capacity  # how many days the steps run over; lower it to reuse the buffers on a shorter sample
        self.theta = lanes(table.extended_size)
        self.gradient = lanes(table.extended_size)
        self.derived_jacobian = lanes(table.extended_size - table.size, table.size)
        self.loglik = loglik_buffer(capacity)
        self.scratch: dict[str, Any] = {}  # estimation's own buffers, which live as long as these
        self._gathers: list[Step] = []
        self._scatters: list[Step] = []

    def block(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return two arrays shaped like `slots`: one that receives theta[slots], and one to which stages add its
        gradient.
        """
        values, jacobian = lanes(*slots.shape), lanes(*slots.shape)
        if slots.size:
            flat = np.ascontiguousarray(slots).ravel()
            self._gathers.append(_gather(_Block(self.theta, flat, values.reshape(-1, WIDTH))))
            self._scatters.append(_scatter(_Block(self.gradient, flat, jacobian.reshape(-1, WIDTH))))
        return values, jacobian

    def seen_through(self, table: ParameterTable) -> "Objective":
        """Return an objective with the same arrays and blocks, whose parameters are looked up in `table.of_regime`."""
        view = copy.copy(self)
        view.table = table
        return view

    def assemble(self, steps: Iterable[Step], derive: Iterable[Step] = ()) -> None:
        """Chain the model's steps. `derive` computes the derived quantities and their Jacobian; `steps` do the rest."""
        self.gather = chain(self._gathers)
        self.derive = chain([self.gather, *derive])
        self.evaluate = chain([_clear(_Buffer(self.gradient)), self.gather, *steps, *self._scatters])

    def load(self, theta: np.ndarray) -> None:
        """Put one vector in every lane and every block."""
        self.theta[: self.table.size] = theta[:, None]
        self.derive()
        self.gather()

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood at one vector, and its gradient."""
        self.load(theta)
        self.evaluate(0, self.days)
        size, gradient = self.table.size, self.gradient[:, 0]
        return float(self.loglik.total[0, 0]), gradient[:size] + gradient[size:] @ self.derived_jacobian[..., 0]
