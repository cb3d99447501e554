"""The collapsing filter of a scalar or diagonal BEKK(1, 1) on many assets, with its adjoint in closed form.

It computes what `CollapsingFilter` does. A trace of that has a term for every multiplication of every Cholesky
factorisation, which is too long to compile. Here i is yesterday's regime, and j is today's.

Nearly all the work is on matrices, so here each lane holds a matrix, and not a parameter vector. With several regimes
the vectors take turns, and the lanes hold one vector's matrices, a matrix for each change of regime. A start that has
finished then costs nothing, and a rejected step costs no gradient. With one regime a day has only one matrix, so all
the vectors share a turn.
"""

import math
from functools import cache

import numpy as np

from stvol.core.autodiff.recurrence import Arrays
from stvol.core.autodiff.routines import Memory
from stvol.core.simd.frames import Floats1, Floats2, Floats3, Frame, Ints1, registers
from stvol.core.simd.jit import inline
from stvol.core.simd.lanes import WIDTH
from stvol.core.simd.steps import Step, stage
from stvol.models.multivariate.bekk import wide_matrices as matrices
from stvol.models.multivariate.bekk.wide_matrices import Matrices
from stvol.models.multivariate.filters import TINY, stationary
from stvol.models.multivariate.process import Process


class _Coefficients(Frame):
    """Those of the `Process`, or the gradient with respect to them."""

    transition: Floats3  # (i, j, vector)
    by_regime: Floats3  # (j, coefficient, vector), in the order of `Matrices.coefficients`


class _Days(Frame):
    rows: Floats3  # (group, day, asset)
    group: Ints1
    daily: Floats3  # (day, index, vector): the probabilities, the log density, and any gradient for the row
    total: Floats1  # (vector,): the log-likelihood
    values: _Coefficients
    gradients: _Coefficients
    matrices: Matrices
    together: int  # the number of vectors in a turn
    ratio: Floats3  # (day, vector, change of regime): each density over that of the day
    d_prob: Floats2  # (regime, vector)
    d_joint: Floats2  # (i, j): the gradient for the posterior probability of each change of regime


class WideFilter:
    """A `ClosedFormFilter`, for a process without a mean."""

    def __init__(self, process: Process) -> None:
        self.initial, self.penalty = {"prob": stationary(process.transition)}, process.penalty
        assert process.diagonals is not None
        diagonals = np.broadcast_to(process.diagonals, (*process.diagonals.shape[:2], process.mean.shape[1]))
        shapes = [] if process.nu is None else [process.nu[:, None]]
        by_regime = np.hstack([process.initial, process.intercept, *diagonals.swapaxes(0, 1), *shapes])
        self.coefficients = {"transition": process.transition, "by_regime": by_regime}

    @staticmethod
    def steps(
        memory: Memory, total: int, coefficients: Arrays, d_coefficients: Arrays, d_state: Arrays
    ) -> tuple[Step, Step, Arrays]:
        (regimes, count, _), (_, days, assets) = coefficients["by_regime"].shape, memory.rows.shape
        together, entries = WIDTH if regimes == 1 else 1, assets * (assets + 1) // 2
        frame = _Days(
            rows=memory.rows,
            group=memory.group,
            daily=memory.daily,
            total=memory.fixed[total],
            values=_Coefficients(**coefficients),
            gradients=_Coefficients(**d_coefficients),
            matrices=matrices.allocate(assets, regimes, together, count, WIDTH // together * (days + 1)),
            together=together,
            ratio=np.zeros((days, WIDTH, regimes**2)),
            d_prob=d_state["prob"],
            d_joint=np.zeros((regimes, regimes)),
        )
        forward, backward = _stages(regimes**2, asymmetric=count >= 2 * entries + 3 * assets)
        first_vector = frame.matrices.history.numbers[: days * entries, : regimes**2]
        candidates = np.moveaxis(first_vector.reshape(days, entries, regimes, regimes), 1, -1)
        return forward(frame), backward(frame), {"candidates": candidates}


@cache
def _stages(changes: int, asymmetric: bool) -> tuple[stage, stage]:
    """With a constant number of changes of regime, the loops over them unroll."""

    def forward(f: _Days, start: int, stop: int) -> None:
        for first in range(0, WIDTH, f.together):
            _load_coefficients(f, first)
            matrices.begin(f.matrices, _place(f, first, start))
            defined = True  # an idle lane holds NaN, and so ends its turn after a day or two
            for t in range(start, stop):
                x, place = f.rows[f.group[0], t], _place(f, first, t)
                if defined:
                    matrices.log_densities(f.matrices, place, x)
                defined = False
                for vector in range(first, first + f.together):
                    defined |= math.isfinite(_update(f, t, vector))
                if defined:
                    matrices.advance(f.matrices, place, x, registers(changes), asymmetric)

    def backward(f: _Days, start: int, stop: int) -> None:
        for first in range(0, WIDTH, f.together):
            _load_coefficients(f, first)
            defined = False
            for vector in range(first, first + f.together):
                defined |= math.isfinite(f.total[vector])
            matrices.reset_gradients(f.matrices, 0.0 if defined else math.nan)
            for t in range(stop - 1, start - 1 if defined else stop, -1):
                x, place = f.rows[f.group[0], t], _place(f, first, t)
                for vector in range(first, first + f.together):
                    _fill_origin(f, t, vector)
                matrices.advance_backward(f.matrices, place, x, registers(changes), asymmetric)
                for vector in range(first, first + f.together):
                    _update_backward(f, t, vector)
                matrices.log_densities_backward(f.matrices, place, x)
                for vector in range(first, first + f.together):
                    _store_row_gradient(f, t, vector)
            _store_gradients(f, first)

    return stage(forward), stage(backward)


@inline
def _place(f: _Days, first: int, t: int) -> int:
    """The row of `Matrices.history` at which a day begins, in the turn of the vectors from `first` on."""
    return (first // f.together * f.daily.shape[0] + t) * f.matrices.entries


@inline
def _column(f: _Days, vector: int, i: int, j: int) -> int:
    """The column of `Matrices` that holds a vector's matrix for a change of regime."""
    regimes = f.d_prob.shape[0]
    return (vector % f.together * regimes + i) * regimes + j


@inline
def _load_coefficients(f: _Days, first: int) -> None:
    regimes, table = f.d_prob.shape[0], f.matrices.coefficients.numbers
    for vector in range(first, first + f.together):
        for i in range(regimes):
            for j in range(regimes):
                for n in range(table.shape[0]):
                    table[n, _column(f, vector, i, j)] = f.values.by_regime[j, n, vector]


@inline
def _store_gradients(f: _Days, first: int) -> None:
    regimes, table = f.d_prob.shape[0], f.matrices.gradients.numbers
    for vector in range(first, first + f.together):
        for i in range(regimes):
            for j in range(regimes):
                for n in range(table.shape[0]):
                    f.gradients.by_regime[j, n, vector] += table[n, _column(f, vector, i, j)]


@inline
def _store_row_gradient(f: _Days, t: int, vector: int) -> None:
    regimes, first = f.d_prob.shape[0], _column(f, vector, 0, 0)
    for asset in range(f.daily.shape[1] - regimes - 1):
        total = 0.0
        for column in range(first, first + regimes * regimes):
            total += f.matrices.d_row.numbers[asset, column]
        f.daily[t, regimes + 1 + asset, vector] = total


@inline
def _prior(f: _Days, t: int, vector: int, i: int, j: int) -> float:
    """The probability of a change of regime, given the days before."""
    return f.daily[t, i, vector] * f.values.transition[i, j, vector]


@inline
def _fill_origin(f: _Days, t: int, vector: int) -> None:
    """Given the day's `ratio`, compute tomorrow's probabilities and `Matrices.origin`."""
    regimes, origin = f.d_prob.shape[0], f.matrices.origin.numbers[0]
    for j in range(regimes):
        total = 0.0
        for i in range(regimes):
            joint = _prior(f, t, vector, i, j) * f.ratio[t, vector, i * regimes + j] + TINY
            origin[_column(f, vector, i, j)], total = joint, total + joint
        for i in range(regimes):
            origin[_column(f, vector, i, j)] /= total
        f.daily[t + 1, j, vector] = total


@inline
def _update(f: _Days, t: int, vector: int) -> float:
    """Update one vector's probabilities by Bayes' rule, and return the day's log density."""
    regimes, ratio, log_density = f.d_prob.shape[0], f.ratio[t, vector], f.matrices.log_density.numbers[0]
    first, top, total = _column(f, vector, 0, 0), -math.inf, 0.0
    for change in range(ratio.shape[0]):
        top = max(top, log_density[first + change])
    for change in range(ratio.shape[0]):
        ratio[change] = math.exp(log_density[first + change] - top)
        total += _prior(f, t, vector, change // regimes, change % regimes) * ratio[change]
    for change in range(ratio.shape[0]):
        ratio[change] /= total
    _fill_origin(f, t, vector)
    f.daily[t, regimes, vector] = loglik = top + math.log(total)
    f.total[vector] += loglik
    return loglik


@inline
def _update_backward(f: _Days, t: int, vector: int) -> None:
    """Carry the gradients for tomorrow's probabilities and `origin` back to today's probabilities and densities."""
    m, regimes, mean = f.matrices, f.d_prob.shape[0], 0.0
    origin, d_origin = m.origin.numbers[0], m.d_origin.numbers[0]
    for j in range(regimes):
        prob, shared = f.daily[t + 1, j, vector], 0.0
        for i in range(regimes):
            shared += origin[_column(f, vector, i, j)] * d_origin[_column(f, vector, i, j)]
        for i in range(regimes):
            f.d_joint[i, j] = f.d_prob[j, vector] + (d_origin[_column(f, vector, i, j)] - shared) / prob
        mean += f.d_prob[j, vector] * prob
    for i in range(regimes):
        f.d_prob[i, vector] = 0.0
        for j in range(regimes):
            by_prior = f.ratio[t, vector, i * regimes + j] * (1.0 + f.d_joint[i, j] - mean)
            f.d_prob[i, vector] += by_prior * f.values.transition[i, j, vector]
            f.gradients.transition[i, j, vector] += by_prior * f.daily[t, i, vector]
            m.d_log_density.numbers[0, _column(f, vector, i, j)] = by_prior * _prior(f, t, vector, i, j)
