"""How the regimes' variances combine into a likelihood: in parallel, along one path, or with observed regimes."""

from typing import NamedTuple

import numpy as np

from stvol.core.densities import Density, DensityAdjoint, density_backward
from stvol.core.hamilton import Chain, Mixing, mix_regimes, stationary_backward, stationary_forward
from stvol.core.objective import Objective
from stvol.core.simd.frames import Frame, Ints1, Lanes2, lanes
from stvol.core.simd.steps import Step, stage
from stvol.core.simd.steps import chain as chain_steps
from stvol.models.univariate import collapsed_filter, fractional_path, fused_kernels
from stvol.models.univariate.spec import UnivariateSpec
from stvol.models.univariate.variance_kernels import VarianceRecursion
from stvol.models.univariate.variance_stage import LongMemory, VarianceStage


class RegimeDensities(NamedTuple):
    """What a forward pass leaves. `inv_sigma` and `share` include the day after the sample.

    A component belongs to the regime given by its number modulo the number of regimes.
    """

    log_density: np.ndarray  # (day, regime)
    inv_sigma: np.ndarray  # (day, component)
    share: np.ndarray | None = None  # (day, component): its probability within its regime, if that is not 1


def regime_densities(
    spec: UnivariateSpec, constants: list[np.ndarray], dynamics: VarianceRecursion, by_z: np.ndarray
) -> tuple[Density, Step, list[Density]]:
    """Return the densities of all regimes, the step that computes them, and their rows for each of `spec.parts`."""
    count, log_kernel = len(spec.parts), lanes(*by_z.shape[:2])
    resids = np.split(dynamics.resid, count) if len(dynamics.resid) > 1 else [dynamics.resid] * count
    rows = zip(constants, resids, *(np.split(x, count) for x in (dynamics.inv_sigma, by_z, log_kernel)), strict=True)
    parts = [part.distribution.density(*own) for part, own in zip(spec.parts, rows, strict=True)]
    if count == 1:
        return *parts[0], [parts[0][0]]
    whole = Density(lanes(0, 0), dynamics.resid, dynamics.inv_sigma, log_kernel, by_z, lanes(0, 0, 0))
    return whole, chain_steps(step for _, step in parts), [frame for frame, _ in parts]


class Parallel:
    """Each regime runs its own recursion (Haas, Mittnik and Paolella 2004).

    The steps in `prepare` follow a change of parameters, those in `forward` compute what `read` returns, and those in
    `evaluate` compute the likelihood and its gradient.
    """

    def __init__(
        self,
        spec: UnivariateSpec,
        objective: Objective,
        variances: VarianceStage,
        chain: Chain | None,
        d_resid: np.ndarray,
    ) -> None:
        self._dynamics, self.constants, self.prepare, d_shapes = variances.dynamics, [], [], []
        for part in spec.parts:
            shape, d_shape = objective.block(part.table.slots(*part.distribution.shape_names))
            constants, steps = part.distribution.prepare(shape)
            self.constants.append(constants)
            self.prepare += steps
            d_shapes.append(d_shape)
        self._density, self._log_density, parts = regime_densities(spec, self.constants, self._dynamics, d_resid)
        self.log_kernel = self._density.log_kernel
        self.forward: list[Step] = [variances.forward, self._log_density]
        self.evaluate = self._with_gradient(spec, objective, variances, chain, parts, d_shapes)

    def _with_gradient(
        self,
        spec: UnivariateSpec,
        objective: Objective,
        variances: VarianceStage,
        chain: Chain | None,
        parts: list[Density],
        d_shapes: list[np.ndarray],
    ) -> list[Step]:
        if fused_kernels.applies_to(spec):
            constants, d_resid = self.constants[0], self._density.by_z
            return fused_kernels.fused_steps(spec, variances, constants, chain, objective.loglik, d_shapes[0], d_resid)
        mixing = self._mix(objective, spec.burn, chain)
        # A log kernel is no longer needed when the adjoint overwrites it with the derivative by ln(inv_sigma).
        adjoints = [
            density_backward(DensityAdjoint(own, weight, own.log_kernel, own.by_z, d_shape))
            for own, weight, d_shape in zip(parts, np.split(mixing.weight, len(parts)), d_shapes, strict=True)
        ]
        return [*self.forward, *mixing.steps, *adjoints, variances.backward(self._density.log_kernel)]

    def _mix(self, objective: Objective, burn: int, chain: Chain | None) -> Mixing:
        return mix_regimes(objective, self._density.log_kernel, self._dynamics.inv_sigma, burn=burn, chain=chain)

    def read(self, days: int) -> RegimeDensities:
        inv_sigma = np.ascontiguousarray(self._dynamics.inv_sigma[:, : days + 1, 0].T)
        return RegimeDensities(self._density.log_kernel[:, :days, 0].T + np.log(inv_sigma[:days]), inv_sigma)


class _Pick(Frame):
    regime: Ints1
    log_kernel: Lanes2
    inv_sigma: Lanes2
    picked: Lanes2  # (2, day)


@stage
def _pick(f: _Pick, start: int, stop: int) -> None:
    for t in range(start, stop):
        f.picked[0, t], f.picked[1, t] = f.log_kernel[f.regime[t], t], f.inv_sigma[f.regime[t], t]


class ObservedRegimes(Parallel):
    """One long-memory recursion, which takes each day's coefficients from that day's known regime."""

    def __init__(
        self,
        spec: UnivariateSpec,
        objective: Objective,
        variances: VarianceStage,
        chain: Chain | None,
        d_resid: np.ndarray,
    ) -> None:
        assert isinstance(variances, LongMemory)
        self._regime, self._weight, self._burn = variances.filter.regime[0], lanes(*d_resid.shape[:2]), spec.burn
        super().__init__(spec, objective, variances, chain, d_resid)

    def _mix(self, objective: Objective, burn: int, chain: Chain | None) -> Mixing:
        frame = _Pick(self._regime, self._density.log_kernel, self._dynamics.inv_sigma, lanes(2, len(self._regime)))
        summing = mix_regimes(objective, frame.picked[:1], frame.picked[1:], burn=burn)
        return Mixing([_pick(frame), *summing.steps], self._weight)

    def tell(self, regimes: np.ndarray) -> None:
        self._regime[: len(regimes)], self._dynamics.inv_sigma[:], self._weight[:] = regimes, 1.0, 0.0
        self._weight[regimes[self._burn :], np.arange(self._burn, len(regimes))] = 1.0


class FractionalPath(Parallel):
    """One FIEGARCH recursion follows the path of regimes. It has no gradient; see `fractional_path`."""

    def __init__(
        self,
        spec: UnivariateSpec,
        objective: Objective,
        variances: VarianceStage,
        chain: Chain | None,
        d_resid: np.ndarray,
    ) -> None:
        assert isinstance(variances, LongMemory) and chain is not None
        super().__init__(spec, objective, variances, chain, d_resid)
        inputs = variances.path, variances.forward, self._density, self._log_density, chain, spec.burn
        self.forward = [stationary_forward(chain), fractional_path.path_filter(fractional_path.PathFilter(*inputs))]
        self.evaluate, self.weight = self.forward, variances.path.weight


class Collapsed:
    """One variance follows the path of regimes, through the collapsed filter. The interface is that of `Parallel`."""

    def __init__(
        self,
        spec: UnivariateSpec,
        objective: Objective,
        variances: VarianceStage,
        chain: Chain | None,
        d_resid: np.ndarray,
    ) -> None:
        assert chain is not None
        distribution, dynamics, (regimes, days) = spec.distribution, variances.dynamics, d_resid.shape[:2]
        shape, d_shape = objective.block(np.tile(spec.table.slots(*distribution.shape_names), (regimes, 1)))
        constants, self.prepare = distribution.prepare(shape)
        self.constants = [constants]
        resid = dynamics.resid if len(dynamics.resid) == 1 else lanes(regimes**2, days)
        density = distribution.density(constants, resid, lanes(regimes**2, days))
        buffers = lanes(days, regimes**2), lanes(days, regimes**2), lanes(days + 1, regimes)
        history = lanes(days + 1, regimes, max(spec.order), 2)
        inputs = dynamics.coefficients, dynamics.resid, chain, spec.burn, objective.loglik
        self._frame, self._dynamics = collapsed_filter.CollapsedFilter(*inputs, *density, *buffers, history), dynamics
        forward, backward = collapsed_filter.stages(spec.recursion, spec.order, regimes)
        adjoint = collapsed_filter.CollapsedFilterAdjoint(self._frame, variances.gradients, d_resid, d_shape)
        self.forward: list[Step] = [stationary_forward(chain), forward(self._frame)]
        self.evaluate = [*self.forward, backward(adjoint), stationary_backward(chain)]

    def read(self, days: int) -> RegimeDensities:
        f, regimes = self._frame, len(self._frame.chain.initial)
        moves = f.probability[: days + 1, :, 0, None] * (
            f.chain.transition[: days + 1, ..., 0] + collapsed_filter.RAREST_MOVE
        )
        share = (moves / np.einsum("tij->tj", moves)[:, None]).reshape(days + 1, -1)
        inv_sigma = np.ascontiguousarray(f.density.inv_sigma[:, : days + 1, 0].T)
        terms = (f.density.log_kernel[:, :days, 0].T + np.log(inv_sigma * share)[:days]).reshape(days, regimes, -1)
        return RegimeDensities(np.logaddexp.reduce(terms, axis=1), inv_sigma, share)

    def history(self, days: int) -> np.ndarray:
        """(regime, days back, 2): the residuals and variances up to the last day, given its regime."""
        return self._frame.history[days, :, :days, :, 0]

    def resume(self, days: int, regime: int) -> None:
        """Put the history of one regime on the last day where simulation continues from it."""
        for lag, (e, h) in enumerate(self.history(days)[regime]):
            dynamics, t = self._dynamics, days - 1 - lag
            dynamics.level[:, t], dynamics.inv_sigma[:, t] = h, h**-0.5
            if len(dynamics.resid) > 1:
                dynamics.resid[:, t] = e


def coupling_of(spec: UnivariateSpec) -> type[Parallel] | type[Collapsed]:
    if spec.coupling == "path":
        return FractionalPath if spec.recursion.fractional else Collapsed
    return ObservedRegimes if spec.coupling == "given" else Parallel
