"""Wires a model's stages together: mean -> variances -> densities -> Markov filter, and back again."""

import numpy as np

from stvol.core.moments import moments_step
from stvol.core.native.frames import lanes
from stvol.core.native.steps import chain
from stvol.core.objective import Objective
from stvol.models.univariate.couplings import COUPLINGS
from stvol.models.univariate.regressors import Regressors
from stvol.models.univariate.spec import Spec
from stvol.models.univariate.variances import LongMemory, Recurrent


class Pipeline:
    """Buffers for up to `capacity` days, and the steps over them. Arrays over time are (regime, day, lane)."""

    def __init__(self, spec: Spec, capacity: int) -> None:
        table = spec.table
        self.spec, self.capacity = spec, capacity
        self.objective = objective = Objective(table, capacity)
        self.returns, self.before, d_resid = lanes(capacity), np.zeros(1), lanes(table.regimes, capacity)
        self.regressors = Regressors(spec.placement, objective, capacity)

        mean = spec.mean.steps(objective, self.returns, self.before, d_resid, self.regressors)
        kind = LongMemory if spec.recursion.fractional else Recurrent
        self.variances = variances = kind(spec, objective, mean.resid, d_resid, self.regressors)
        self.dynamics = variances.dynamics
        self._chain, tilting, untilting = self.regressors.chain()
        self.coupling = coupling = COUPLINGS[spec.coupling](spec, objective, variances, self._chain, d_resid)

        self.mean_forward, self.means = chain(mean.forward), mean.read
        self.inputs = chain([variances.drift, *tilting])  # what the regressors decide, whatever the returns
        self.forward = chain([self.mean_forward, *variances.before, self.inputs, *coupling.forward])
        derive = [*coupling.prepare, moments_step(objective, spec.distribution, coupling.constants)]
        objective.assemble([self.forward, *coupling.score, *untilting, *variances.after, *mean.backward], derive)

    def transitions(self, theta: np.ndarray, start: int, stop: int) -> np.ndarray:
        """(day, from, to), into each of these days, once `inputs` has run over them. One day stands for all."""
        if self._chain is None or not self.spec.placement.stay:
            return self.spec.table.transition(theta)[None]
        return np.ascontiguousarray(self._chain.transition[start:stop, ..., 0])
