"""Hamilton's (1989) filter and its adjoint, as stages of a likelihood.

This version runs on SIMD lanes and gives only the likelihood and its gradient, for speed. The regime probabilities that
results report come from `markov`.
"""

from typing import NamedTuple

import numpy as np

from stvol.core.densities import Density
from stvol.core.objective import LoglikBuffer, Objective
from stvol.core.simd.frames import Floats2, Frame, Lanes1, Lanes2, Lanes3, lanes, registers
from stvol.core.simd.functions import LN2, exp, log
from stvol.core.simd.jit import inline
from stvol.core.simd.lanes import WIDTH, Lanes, exponent, maximum, normalizer, splat, where
from stvol.core.simd.steps import Step, light_stage, stage

MAX_REGIMES = 16


class Chain(Frame):
    transition: Lanes3  # (day, from, to), for the move into that day; a single day applies to all
    d_transition: Lanes3
    initial: Lanes1
    d_initial: Lanes1
    inverse: Lanes2  # of I - P + 1 e', where e picks the last regime


@light_stage
def stationary_forward(c: Chain, start: int, stop: int) -> None:
    """Set `initial` to the stationary distribution, the last row of (I - P + 1 e')^-1, by Gauss-Jordan elimination.

    This repeats `markov.stationary` on lanes, because it runs in every evaluation of the likelihood.
    """
    a, regimes = c.inverse, c.initial.shape[0]
    for i in range(regimes):
        for j in range(regimes):
            a[i, j] = (1.0 * (i == j) + 1.0 * (j == regimes - 1)) - c.transition[0, i, j]
    for k in range(regimes):  # the leading minors are those of an M-matrix, so no pivoting is needed
        pivot = 1.0 / (a[k, k] + 1e-30)  # an absorbing regime's is 0
        a[k, k] = 1.0
        for j in range(regimes):
            a[k, j] *= pivot
        for i in range(regimes):
            if i != k:
                multiple = a[i, k]
                a[i, k] = 0.0
                for j in range(regimes):
                    a[i, j] -= multiple * a[k, j]
    for k in range(regimes):
        c.initial[k] = a[regimes - 1, k]


@light_stage
def stationary_backward(c: Chain, start: int, stop: int) -> None:
    """d initial = initial dP (I - P + 1 e')^-1."""
    regimes = c.initial.shape[0]
    for j in range(regimes):
        adjoint = splat(0.0)
        for k in range(regimes):
            adjoint += c.inverse[j, k] * c.d_initial[k]
        for i in range(regimes):
            c.d_transition[0, i, j] += c.initial[i] * adjoint


def chain_frame(transition: np.ndarray, d_transition: np.ndarray) -> Chain:
    regimes = transition.shape[-2]
    shape = (-1, regimes, regimes, WIDTH)
    buffers = lanes(regimes), lanes(regimes), lanes(regimes, regimes)
    return Chain(transition.reshape(shape), d_transition.reshape(shape), *buffers)


class _Filter(Frame):
    log_kernel: Lanes2  # (regime, day); the density is factor * exp(log_kernel), which saves a logarithm
    factor: Lanes2
    chain: Chain
    burn: int
    loglik: LoglikBuffer
    density: Lanes2  # rescaled, day by day
    joint: Lanes2  # the filtered probabilities, up to a factor for each day
    weight: Lanes2  # the smoothed probabilities


@inline
def two_kernels(gap: Lanes) -> tuple[Lanes, Lanes]:
    """Return two kernels whose logarithms differ by `gap`, divided by the larger. That takes one exponential."""
    lesser = exp(-abs(gap))
    return where(gap > 0.0, 1.0, lesser), where(gap > 0.0, lesser, 1.0)


@inline
def _exponentiate(f: _Filter, regimes: int, stop: int) -> Lanes:
    """Scale each day's densities by its largest kernel, so that none underflows. Return the sum of the log scales."""
    shifts = splat(0.0)
    for t in range(f.burn, stop):
        top = f.log_kernel[0, t]
        for k in range(1, regimes):
            top = maximum(top, f.log_kernel[k, t])
        shifts += top
        if f.loglik.wants_daily[0]:
            f.loglik.daily[t] = top
        if regimes == 2:
            first, second = two_kernels(f.log_kernel[0, t] - f.log_kernel[1, t])
            f.density[0, t], f.density[1, t] = f.factor[0, t] * first, f.factor[1, t] * second
        else:
            for k in range(regimes):
                f.density[k, t] = f.factor[k, t] * exp(f.log_kernel[k, t] - top)
    return shifts


@inline
def _forward(f: _Filter, regimes: int, stop: int) -> None:
    """Run joint[t] = predicted[t] * density[t] and predicted[t + 1] = joint[t] P, and store the log-likelihood."""
    shifts = _exponentiate(f, regimes, stop)
    predicted, joint = registers(MAX_REGIMES), registers(MAX_REGIMES)
    for k in range(regimes):
        predicted[k] = f.chain.initial[k]
    last = f.chain.transition.shape[0] - 1
    total, halvings = splat(1.0), splat(0.0)
    for t in range(f.burn, stop):
        # Scaling by a power of two is exact, and keeps division and logarithm out of the recursion.
        scale, before = normalizer(total), total
        halvings += exponent(total)
        for k in range(regimes):
            f.density[k, t] = density = f.density[k, t] * scale
            f.joint[k, t] = joint[k] = predicted[k] * density
            total = total + joint[k] if k else joint[k]
        transition = f.chain.transition[min(t + 1, last)]
        for j in range(regimes):
            flow = joint[0] * transition[0, j]
            for i in range(1, regimes):
                flow += joint[i] * transition[i, j]
            predicted[j] = flow
        if f.loglik.wants_daily[0]:
            f.loglik.daily[t] += log(total / (before * scale))
    f.loglik.total[0] = shifts + halvings * LN2 + log(total)


@inline
def _backward(f: _Filter, regimes: int, stop: int) -> None:
    """Run the backward recursion future[t - 1] = P (density[t] * future[t]), which gives the smoothed probabilities."""
    future, adjoint = registers(MAX_REGIMES), registers(MAX_REGIMES)
    total = splat(0.0)
    for k in range(regimes):
        total += f.joint[k, stop - 1]
    for k in range(regimes):
        future[k] = 1.0 / total
    last = f.chain.transition.shape[0] - 1
    for t in range(stop - 1, f.burn - 1, -1):
        for k in range(regimes):
            adjoint[k] = f.density[k, t] * future[k]
            f.weight[k, t] = f.joint[k, t] * future[k]
        if t > f.burn:
            transition, d_transition = f.chain.transition[min(t, last)], f.chain.d_transition[min(t, last)]
            for i in range(regimes):
                joint, flow = f.joint[i, t - 1], splat(0.0)
                for j in range(regimes):
                    flow += transition[i, j] * adjoint[j]
                    d_transition[i, j] += joint * adjoint[j]
                future[i] = flow
    for k in range(regimes):
        f.chain.d_initial[k] = adjoint[k]
        for t in range(f.burn):
            f.weight[k, t] = 0.0


@stage
def _filter_and_smooth(f: _Filter, start: int, stop: int) -> None:
    """Compute the log-likelihood, and its derivatives with respect to the log densities and the chain.

    The derivative with respect to a log density is the smoothed probability of that regime on that day.
    """
    regimes = f.log_kernel.shape[0]
    if regimes == 2:  # as a constant, the count lets the compiler unroll
        _forward(f, 2, stop)
        _backward(f, 2, stop)
    else:
        _forward(f, regimes, stop)
        _backward(f, regimes, stop)


@inline
def update_probabilities(d: Density, t: int, transition: Floats2, predicted: Lanes1, filtered: Lanes1) -> None:
    """One day of the filter, for simulated paths: fill `filtered`, and move `predicted` on to the next day."""
    regimes, top, total = transition.shape[0], d.log_kernel[0, t], splat(0.0)
    for k in range(1, regimes):
        top = maximum(top, d.log_kernel[k, t])
    for k in range(regimes):
        filtered[k] = (predicted[k] + 1e-100) * d.inv_sigma[k, t] * exp(d.log_kernel[k, t] - top)
        total += filtered[k]
    for k in range(regimes):
        filtered[k] /= total
    for j in range(regimes):
        flow = splat(0.0)
        for i in range(regimes):
            flow += filtered[i] * transition[i, j]
        predicted[j] = flow


class _OneRegime(Frame):
    log_kernel: Lanes1
    factor: Lanes1
    burn: int
    loglik: LoglikBuffer


@stage
def _sum_log_densities(f: _OneRegime, start: int, stop: int) -> None:
    total, product, halvings = splat(0.0), splat(1.0), splat(0.0)
    for t in range(f.burn, stop):
        total += f.log_kernel[t]
        halvings += exponent(product)
        product *= f.factor[t] * normalizer(product)
    f.loglik.total[0] = total + halvings * LN2 + log(product)
    if f.loglik.wants_daily[0]:
        for t in range(f.burn, stop):
            f.loglik.daily[t] = f.log_kernel[t] + log(f.factor[t])


class Mixing(NamedTuple):
    steps: list[Step]
    weight: np.ndarray  # (regime, day): the derivative of the log-likelihood by each log density


def mix_regimes(
    objective: Objective,
    log_kernel: np.ndarray,
    factor: np.ndarray | None = None,
    *,
    burn: int = 0,
    chain: Chain | None = None,
) -> Mixing:
    """Return the steps that turn densities factor * exp(log_kernel), each (regime, day), into the log-likelihood.

    With several regimes they overwrite `log_kernel` with the smoothed probabilities, which saves cache.
    """
    regimes, days = log_kernel.shape[:2]
    factor = lanes(regimes, days, fill=1.0) if factor is None else factor
    if regimes == 1:
        weight = lanes(1, days, fill=1.0)
        weight[:, :burn] = 0.0
        return Mixing([_sum_log_densities(_OneRegime(log_kernel[0], factor[0], burn, objective.loglik))], weight)
    chain = chain or chain_frame(*objective.block(objective.table.transition_matrix_slots))
    frame = _Filter(log_kernel, factor, chain, burn, objective.loglik, log_kernel, lanes(regimes, days), log_kernel)
    return Mixing([stationary_forward(chain), _filter_and_smooth(frame), stationary_backward(chain)], log_kernel)
