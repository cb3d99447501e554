"""The likelihood as a chain of stages: mean, variances, densities and Markov filter, then their adjoints."""

import threading

import numpy as np

from stvol.core.moments import moments_step
from stvol.core.objective import Objective
from stvol.core.simd.frames import lanes
from stvol.core.simd.steps import chain
from stvol.models.univariate.expected_news import expected_news_steps
from stvol.models.univariate.implied import implied_steps
from stvol.models.univariate.regime_structure import coupling_of
from stvol.models.univariate.regressors import RegressorStage
from stvol.models.univariate.spec import UnivariateSpec
from stvol.models.univariate.truncated_memory import TruncatedMemory
from stvol.models.univariate.variance_kernels import premium_step
from stvol.models.univariate.variance_stage import DailyArrays, LongMemory, MixedVariances, ShortMemory, VarianceStage

_STAGES: dict[str, type[VarianceStage]] = {"short": ShortMemory, "fractional": LongMemory, "truncated": TruncatedMemory}
_KEPT_LIKELIHOODS = 4
_threads = threading.local()


class UnivariateLikelihood:
    """Buffers for up to `capacity` days, and the steps over them. Arrays over time are (regime, day, lane)."""

    def __init__(self, spec: UnivariateSpec, capacity: int) -> None:
        table, capacity = spec.table, capacity + capacity % 2  # some stages take two days at a time
        self.spec, self.capacity = spec, capacity
        self.objective = objective = Objective(table, capacity)
        self.returns, self.before, d_resid = lanes(capacity), np.zeros(1), lanes(table.regimes, capacity)
        self.regressors = RegressorStage(spec.exog_spec, objective, capacity)

        self._mean = mean = spec.mean.steps(objective, self.returns, self.before, d_resid, self.regressors)
        arrays = DailyArrays.around(spec, objective, mean.resid, d_resid)
        self.variances = variances = self._variance_stage(arrays)
        self.dynamics = variances.dynamics
        self._chain, to_transitions, from_transitions = self.regressors.chain()
        self.coupling = coupling = coupling_of(spec)(spec, objective, variances, self._chain, d_resid)

        # Simulation runs this again once it has drawn a day's return, and so needs the premium taken out as well.
        premium = [premium_step(spec.mean.in_mean)(self.dynamics)] if spec.mean.in_mean else []
        self.mean_forward = chain([*mean.forward, *premium])
        self.inputs = chain([variances.drift, *to_transitions])  # the steps that depend on the regressors alone
        before = [*mean.forward, *variances.before, self.inputs]
        self.forward = chain([*before, *coupling.forward])
        derive = list(coupling.prepare)
        for part, constants in zip(spec.parts, coupling.constants, strict=True):
            own = objective.seen_through(part.table)
            derive += [moments_step(own, part.distribution, constants), *expected_news_steps(part, own, constants)]
            derive += implied_steps(part, own)
        objective.assemble([*before, *coupling.evaluate, *from_transitions, *variances.after, *mean.backward], derive)

    def _variance_stage(self, arrays: DailyArrays) -> VarianceStage:
        if not self.spec.mixed:
            return _STAGES[self.spec.recursion.kernels](self.spec, self.objective, arrays, self.regressors)
        stages = []
        for k, part in enumerate(self.spec.parts):
            own = self.objective.seen_through(part.table)
            stages.append(_STAGES[part.recursion.kernels](part, own, arrays.row(k), self.regressors.of_regime(k, own)))
        return MixedVariances(stages, arrays)

    def means(self, days: int) -> np.ndarray:
        """After a run, the conditional means as (day or 1, regime or 1)."""
        if not (power := self.spec.mean.in_mean):
            return self._mean.read(days)
        kappa, inv_sigma = self.dynamics.premium.kappa[:, 0, 0], self.dynamics.inv_sigma[:, :days, 0].T
        return self._mean.read(days) + kappa / inv_sigma**power

    def transitions(self, theta: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Return the transition matrices (day, from, to) into these days, or a single one if they are constant.

        `inputs` must have run over the days first.
        """
        if self._chain is None or not self.spec.exog_spec.stay:
            return self.spec.table.transition(theta)[None]
        return np.ascontiguousarray(self._chain.transition[start:stop, ..., 0])


def thread_likelihood(spec: UnivariateSpec, days: int) -> UnivariateLikelihood:
    """Return this thread's buffers for the model, with room for `days` days and one more."""
    kept: dict[UnivariateSpec, UnivariateLikelihood] = _threads.__dict__.setdefault("likelihoods", {})
    if spec not in kept or kept[spec].capacity <= days:
        kept[spec] = UnivariateLikelihood(spec, days + 1 + days // 8)
    if len(kept) > _KEPT_LIKELIHOODS:
        del kept[next(other for other in kept if other is not spec)]
    return kept[spec]
