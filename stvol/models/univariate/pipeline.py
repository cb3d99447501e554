"""Wires a model's stages together: mean -> variances -> densities -> Markov filter, and back again."""

import numpy as np

from stvol.core.densities import DensityAdjoint, density_backward
from stvol.core.hamilton import mix_regimes
from stvol.core.moments import MOMENTS, moments_step
from stvol.core.native.frames import lanes
from stvol.core.native.steps import chain
from stvol.core.objective import Objective
from stvol.models.base import lag_names
from stvol.models.univariate.dynamics import Coefficients, Dynamics, DynamicsAdjoint, stages
from stvol.models.univariate.opening import INIT_RULES, Opening, OpeningAdjoint, opening_backward, opening_forward
from stvol.models.univariate.spec import Spec


class Pipeline:
    """Buffers for up to `capacity` days, and the steps over them. Arrays over time are (regime, day, lane)."""

    def __init__(self, spec: Spec, capacity: int, init: str | None = None) -> None:
        table, recursion, distribution = spec.table, spec.recursion, spec.distribution
        regimes, (shock_lags, memory_lags) = table.regimes, spec.order
        self.spec, self.capacity = spec, capacity
        self.objective = objective = Objective(table, capacity)
        self.returns, d_resid = lanes(capacity), lanes(regimes, capacity)

        shape, d_shape = objective.block(table.slots(*distribution.shape_names))
        constants, prepare = distribution.prepare(shape)
        mean = spec.mean.steps(objective, self.returns, d_resid)

        omega, d_omega = objective.block(table.slots("omega"))
        shocks = objective.block(table.slots(*recursion.shock_names(shock_lags)).reshape(regimes, shock_lags, -1))
        betas = objective.block(table.slots(*lag_names("beta", memory_lags)))
        moments, d_moments = objective.block(table.slots(*MOMENTS))
        coefficients, slopes = (
            Coefficients(lanes(regimes), shock, beta, lanes(regimes, max(spec.order)))
            for shock, beta in zip(shocks, betas, strict=True)
        )
        self.opening = Opening(
            rule=INIT_RULES.index(init or spec.init),
            power=recursion.power,
            backcast=np.ones(1),
            known=np.ones(1, dtype=np.int64),
            weight=np.array([term.weight for term in recursion.terms]),
            moment=np.array([MOMENTS.index(term.moment) if term.moment else -1 for term in recursion.terms]),
            centred=np.array([term.centred for term in recursion.terms], dtype=np.int64),
            omega=omega,
            moments=moments,
            resid=mean.resid,
            coefficients=coefficients,
            variance=lanes(regimes),
            level=lanes(regimes),
        )
        self.dynamics = Dynamics(coefficients, mean.resid, lanes(regimes, capacity), lanes(regimes, capacity))
        forward, backward = stages(recursion, spec.order)

        self.density, log_density = distribution.density(constants, mean.resid, self.dynamics.precision, d_resid)
        mixing = mix_regimes(objective, self.density.log_kernel, self.dynamics.precision, burn=spec.burn)
        d_level = self.density.log_kernel  # spent by the time that the adjoint needs the room

        self.mean_forward, self.variance_forward = chain(mean.forward), forward(self.dynamics)
        self.forward = chain([self.mean_forward, opening_forward(self.opening), self.variance_forward, log_density])
        adjoint = [
            density_backward(DensityAdjoint(self.density, mixing.weight, d_level, d_resid, d_shape)),
            backward(DynamicsAdjoint(self.dynamics, slopes, d_level, d_resid)),
            opening_backward(OpeningAdjoint(self.opening, slopes, d_omega, d_moments, d_resid)),
            *mean.backward,
        ]
        derive = [*prepare, moments_step(objective, distribution, constants)]
        objective.assemble([self.forward, *mixing.steps, *adjoint], derive)
