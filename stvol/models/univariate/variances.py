"""Wires a recursion to its parameters, its opening and its regressors."""

from abc import ABC, abstractmethod

import numpy as np

from stvol.core.moments import MOMENTS
from stvol.core.native.frames import Frame, Lanes2, lanes
from stvol.core.native.steps import Step, chain, stage
from stvol.core.objective import Objective
from stvol.models.base import lag_names
from stvol.models.univariate import dynamics, fractional
from stvol.models.univariate.dynamics import Coefficients, Dynamics, DynamicsAdjoint
from stvol.models.univariate.opening import INIT_RULES, Opening, OpeningAdjoint, opening_backward, opening_forward
from stvol.models.univariate.recursion import ABSENT
from stvol.models.univariate.regressors import Regressors
from stvol.models.univariate.spec import Spec


class _Shift(Frame):
    """out = base + the sum of left * right, in each regime."""

    base: Lanes2
    d_base: Lanes2
    left: Lanes2
    d_left: Lanes2
    right: Lanes2
    d_right: Lanes2
    out: Lanes2
    d_out: Lanes2


@stage
def _shift_forward(f: _Shift, start: int, stop: int) -> None:
    for k in range(f.out.shape[0]):
        f.out[k, 0], f.d_out[k, 0] = f.base[k, 0], 0.0
        for i in range(f.left.shape[1]):
            f.out[k, 0] += f.left[k, i] * f.right[k, i]


@stage
def _shift_backward(f: _Shift, start: int, stop: int) -> None:
    for k in range(f.out.shape[0]):
        f.d_base[k, 0] += f.d_out[k, 0]
        for i in range(f.left.shape[1]):
            f.d_left[k, i] += f.d_out[k, 0] * f.right[k, i]
            f.d_right[k, i] += f.d_out[k, 0] * f.left[k, i]


class Variances(ABC):
    """`before` and `drift` make the recursion's inputs, `forward` runs it, and `after` takes `slopes` back."""

    dynamics: Dynamics
    slopes: Coefficients
    forward: Step

    def __init__(
        self, spec: Spec, objective: Objective, resid: np.ndarray, d_resid: np.ndarray, regressors: Regressors
    ) -> None:
        table, (shock_lags, memory_lags) = spec.table, spec.order
        self._spec, self._objective, self._resid, self._d_resid, self._regressors = (
            spec,
            objective,
            resid,
            d_resid,
            regressors,
        )
        self.before: list[Step] = []
        self.after: list[Step] = []
        self._omega = objective.block(table.slots("omega"))
        self._shocks = objective.block(
            table.slots(*spec.recursion.shock_names(spec.order)).reshape(table.regimes, shock_lags, -1)
        )
        self._betas = objective.block(table.slots(*lag_names("beta", memory_lags)))
        if spec.placement.variance:
            coefficients = objective.block(table.slots(*spec.placement.labels("variance")))
            self._shift(coefficients, (regressors.averages, np.zeros_like(regressors.averages)))

    @abstractmethod
    def backward(self, d_log_precision: np.ndarray) -> Step: ...

    @abstractmethod
    def feed(self, backcast: float, known: int, days: int) -> None:
        """`days` is how far the recursion will run."""

    @property
    def has_start(self) -> bool:
        """Whether the last run found a level for the days before the sample."""
        return True

    def open_anyhow(self) -> None:
        """After a run: a regime that has no unconditional level starts from its intercept."""
        self._first_days[np.isnan(self._first_days)] = 0.0

    def _shift(self, left: tuple[np.ndarray, np.ndarray], right: tuple[np.ndarray, np.ndarray]) -> None:
        shifted = lanes(len(left[0]), 1), lanes(len(left[0]), 1)
        frame, self._omega = _Shift(*self._omega, *left, *right, *shifted), shifted
        self.before.append(_shift_forward(frame))
        self.after.insert(0, _shift_backward(frame))

    def _build(self, coefficients: Coefficients, slopes: Coefficients) -> None:
        """With regressors, what is added to the first days extends to all of them."""
        grid, self._first_days, self.drift = self._d_resid.shape[:2], coefficients.opening, chain([])
        if self._spec.placement.variance:
            added, d_added = lanes(*grid), lanes(*grid)
            self.drift, back = self._regressors.add("variance", coefficients.opening, added, d_added, slopes.opening)
            self.after.insert(0, back)
            coefficients = Coefficients(coefficients.intercept, coefficients.shock, coefficients.beta, added)
            slopes = Coefficients(slopes.intercept, slopes.shock, slopes.beta, d_added)
        self.dynamics, self.slopes = Dynamics(coefficients, self._resid, lanes(*grid), lanes(*grid)), slopes


class Recurrent(Variances):
    def __init__(
        self, spec: Spec, objective: Objective, resid: np.ndarray, d_resid: np.ndarray, regressors: Regressors
    ) -> None:
        super().__init__(spec, objective, resid, d_resid, regressors)
        table, terms = spec.table, spec.recursion.terms
        if not spec.centred:  # the same as centred terms, with their expectations in the intercept
            pairs = [(name, t.moment or "") for t in terms if t.centred for name in lag_names(t.name, spec.order[0])]
            self._shift(*(objective.block(table.slots(*names)) for names in zip(*pairs, strict=True)))
        moments, d_moments = objective.block(table.slots(*MOMENTS))
        coefficients, slopes = (
            Coefficients(lanes(table.regimes), shock, beta, lanes(table.regimes, max(spec.order)))
            for shock, beta in zip(self._shocks, self._betas, strict=True)
        )
        self._opening = Opening(
            rule=INIT_RULES.index(spec.init),
            power=spec.recursion.power,
            backcast=np.ones(1),
            known=np.ones(1, dtype=np.int64),
            weight=np.array([term.weight for term in terms]),
            moment=np.array([MOMENTS.index(term.moment) if term.moment else -1 for term in terms]),
            centred=np.array([term.centred for term in terms], dtype=np.int64),
            omega=self._omega[0],
            moments=moments,
            resid=resid,
            coefficients=coefficients,
            variance=lanes(table.regimes),
            level=lanes(table.regimes),
        )
        self.before.append(opening_forward(self._opening))
        self.after.insert(
            0, opening_backward(OpeningAdjoint(self._opening, slopes, self._omega[1], d_moments, d_resid))
        )
        self._build(coefficients, slopes)
        self._stages = dynamics.stages(spec.recursion, spec.order)
        self.forward = self._stages[0](self.dynamics)

    def backward(self, d_log_precision: np.ndarray) -> Step:
        return self._stages[1](DynamicsAdjoint(self.dynamics, self.slopes, d_log_precision, self._d_resid))

    def feed(self, backcast: float, known: int, days: int) -> None:
        self._opening.backcast[0], self._opening.known[0] = backcast, known

    @property
    def has_start(self) -> bool:
        return self._spec.init != "unconditional" or not np.isnan(self._opening.level).any()


class LongMemory(Variances):
    """Shocks before the sample are 0, so there is no opening."""

    def __init__(
        self, spec: Spec, objective: Objective, resid: np.ndarray, d_resid: np.ndarray, regressors: Regressors
    ) -> None:
        super().__init__(spec, objective, resid, d_resid, regressors)
        table, parts = spec.table, zip(self._omega, self._shocks, self._betas, strict=True)
        self._build(*(Coefficients(omega[:, 0], shock, beta, lanes(table.regimes, 0)) for omega, shock, beta in parts))
        phi_d, self._d_phi_d = objective.block(table.slots("phi", "d"))
        centre, self._d_centre = objective.block(table.slots("abs_mean" if spec.centred else ABSENT))
        tracks = 1 if spec.coupling == "given" else table.regimes
        self.filter = fractional.Fractional.around(self.dynamics, phi_d, centre, tracks)
        self.forward = fractional.fractional_forward(self.filter)

    def backward(self, d_log_precision: np.ndarray) -> Step:
        slopes = self.slopes, self._d_phi_d, self._d_centre, d_log_precision, self._d_resid
        return fractional.fractional_backward(fractional.FractionalAdjoint(self.filter, *slopes))

    def feed(self, backcast: float, known: int, days: int) -> None:
        self.filter.ladder.reach(days)
