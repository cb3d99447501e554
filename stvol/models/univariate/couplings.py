"""How the regimes' variances combine into a likelihood: side by side, along one path, or with the regimes given."""

from typing import NamedTuple

import numpy as np

from stvol.core.densities import DensityAdjoint, density_backward
from stvol.core.hamilton import Chain, Mixing, mix_regimes, stationary_backward, stationary_forward
from stvol.core.native.frames import Frame, Ints1, Lanes2, lanes
from stvol.core.native.steps import Step, stage
from stvol.core.objective import Objective
from stvol.models.univariate import collapse
from stvol.models.univariate.spec import Spec
from stvol.models.univariate.variances import LongMemory, Variances


class Reading(NamedTuple):
    """After a run, the day after the sample included. A component's regime is its number modulo the regimes."""

    log_density: np.ndarray  # (day, regime)
    precision: np.ndarray  # (day, component)
    share: np.ndarray | None = None  # (day, component): its probability within its regime, if that is not 1


class Parallel:
    """`prepare` follows a change of parameters, `forward` gives what `read` reports, and `score` does the rest."""

    def __init__(
        self, spec: Spec, objective: Objective, variances: Variances, chain: Chain | None, d_resid: np.ndarray
    ) -> None:
        law, self._dynamics = spec.distribution, variances.dynamics
        shape, d_shape = objective.block(spec.table.slots(*law.shape_names))
        self.constants, self.prepare = law.prepare(shape)
        self._density, log_density = law.density(
            self.constants, self._dynamics.resid, self._dynamics.precision, d_resid
        )
        mixing = self._mix(objective, spec.burn, chain)
        d_level = self._density.log_kernel  # spent by the time that the adjoint needs the room
        adjoint = density_backward(DensityAdjoint(self._density, mixing.weight, d_level, d_resid, d_shape))
        self.forward: list[Step] = [variances.forward, log_density]
        self.score: list[Step] = [*mixing.steps, adjoint, variances.backward(d_level)]

    def _mix(self, objective: Objective, burn: int, chain: Chain | None) -> Mixing:
        return mix_regimes(objective, self._density.log_kernel, self._dynamics.precision, burn=burn, chain=chain)

    def read(self, days: int) -> Reading:
        precision = np.ascontiguousarray(self._dynamics.precision[:, : days + 1, 0].T)
        return Reading(self._density.log_kernel[:, :days, 0].T + np.log(precision[:days]), precision)


class _Pick(Frame):
    regime: Ints1
    log_kernel: Lanes2
    precision: Lanes2
    picked: Lanes2  # (2, day)


@stage
def _pick(f: _Pick, start: int, stop: int) -> None:
    for t in range(start, stop):
        f.picked[0, t], f.picked[1, t] = f.log_kernel[f.regime[t], t], f.precision[f.regime[t], t]


class Given(Parallel):
    """One long-memory recursion, which takes each day's coefficients from that day's known regime."""

    def __init__(
        self, spec: Spec, objective: Objective, variances: Variances, chain: Chain | None, d_resid: np.ndarray
    ) -> None:
        assert isinstance(variances, LongMemory)
        self._regime, self._weight, self._burn = variances.filter.regime[0], lanes(*d_resid.shape[:2]), spec.burn
        super().__init__(spec, objective, variances, chain, d_resid)

    def _mix(self, objective: Objective, burn: int, chain: Chain | None) -> Mixing:
        frame = _Pick(self._regime, self._density.log_kernel, self._dynamics.precision, lanes(2, len(self._regime)))
        summing = mix_regimes(objective, frame.picked[:1], frame.picked[1:], burn=burn)
        return Mixing([_pick(frame), *summing.steps], self._weight)

    def tell(self, regimes: np.ndarray) -> None:
        self._regime[: len(regimes)], self._dynamics.precision[:], self._weight[:] = regimes, 1.0, 0.0
        self._weight[regimes[self._burn :], np.arange(self._burn, len(regimes))] = 1.0


class Collapsed:
    """The same offer as `Parallel`."""

    def __init__(
        self, spec: Spec, objective: Objective, variances: Variances, chain: Chain | None, d_resid: np.ndarray
    ) -> None:
        assert chain is not None
        law, dynamics, (regimes, days) = spec.distribution, variances.dynamics, d_resid.shape[:2]
        shape, d_shape = objective.block(np.tile(spec.table.slots(*law.shape_names), (regimes, 1)))
        self.constants, self.prepare = law.prepare(shape)
        resid = dynamics.resid if len(dynamics.resid) == 1 else lanes(regimes**2, days)
        density = law.density(self.constants, resid, lanes(regimes**2, days))
        buffers = lanes(days, regimes**2), lanes(days, regimes**2), lanes(days + 1, regimes)
        history = lanes(days + 1, regimes, max(spec.order), 2)
        inputs = dynamics.coefficients, dynamics.resid, chain, spec.burn, objective.score
        self._frame, self._dynamics = collapse.Collapse(*inputs, *density, *buffers, history), dynamics
        forward, backward = collapse.stages(spec.recursion, spec.order, regimes)
        adjoint = collapse.CollapseAdjoint(self._frame, variances.slopes, d_resid, d_shape)
        self.forward: list[Step] = [stationary_forward(chain), forward(self._frame)]
        self.score: list[Step] = [backward(adjoint), stationary_backward(chain)]

    def read(self, days: int) -> Reading:
        f, regimes = self._frame, len(self._frame.chain.initial)
        moves = f.probability[: days + 1, :, 0, None] * (f.chain.transition[: days + 1, ..., 0] + collapse.RAREST_MOVE)
        share = (moves / np.einsum("tij->tj", moves)[:, None]).reshape(days + 1, -1)
        precision = np.ascontiguousarray(f.density.precision[:, : days + 1, 0].T)
        terms = (f.density.log_kernel[:, :days, 0].T + np.log(precision * share)[:days]).reshape(days, regimes, -1)
        return Reading(np.logaddexp.reduce(terms, axis=1), precision, share)

    def history(self, days: int) -> np.ndarray:
        """(regime, days back, 2): the residuals and variances up to the last day, given its regime."""
        return self._frame.history[days, :, :days, :, 0]

    def resume(self, days: int, regime: int) -> None:
        """Put the history of one regime on the last day where simulation continues from it."""
        for lag, (e, h) in enumerate(self.history(days)[regime]):
            dynamics, t = self._dynamics, days - 1 - lag
            dynamics.level[:, t], dynamics.precision[:, t] = h, h**-0.5
            if len(dynamics.resid) > 1:
                dynamics.resid[:, t] = e


COUPLINGS: dict[str, type[Parallel] | type[Collapsed]] = {"parallel": Parallel, "path": Collapsed, "given": Given}
