"""The likelihood and gradient of the commonest models in two passes, where the general stages take six.

These are the equations of `variance_kernels`, `densities` and `hamilton`, for a recursion of order (1, 1) with one or
two regimes. The recursion mostly waits for its square roots and divisions. Running it a stretch of days ahead of the
filter, in the same loop, gives the processor the filter's work to do meanwhile.
"""

from functools import cache

from stvol.core.densities import Density
from stvol.core.hamilton import Chain, two_kernels
from stvol.core.objective import LoglikBuffer
from stvol.core.simd.frames import Frame, Lanes2, registers
from stvol.core.simd.functions import LN2, log
from stvol.core.simd.lanes import exponent, maximum, normalizer, splat
from stvol.core.simd.steps import Step, run, stage
from stvol.models.univariate.recursions.base import LOGARITHM, Recursion
from stvol.models.univariate.spec import UnivariateSpec
from stvol.models.univariate.variance_kernels import (
    Coefficients,
    VarianceRecursion,
    log_inv_sigma_derivative,
    to_inv_sigma,
)

_STRETCH = 64  # days; an even number, whose arrays fit in the first cache


def applies_to(spec: UnivariateSpec) -> bool:
    recursion = spec.recursion
    plain = recursion.kernels == "short" and recursion.power != LOGARITHM and not (recursion.own or spec.mixed)
    return plain and spec.order == (1, 1) and spec.table.regimes <= 2 and not (spec.mean.in_mean or spec.exog_spec.stay)


class FusedLikelihood(Frame):
    """Its arrays need an even number of days, because the densities are computed in pairs."""

    dynamics: VarianceRecursion
    density: (
        Density  # the filter overwrites `log_kernel` with the rescaled densities, and the adjoint `by_z` with d_resid
    )
    log_density: Step  # fills `density`, for a range of pairs of days
    chain: Chain
    joint: Lanes2  # (regime, day): the filtered probabilities, up to a factor for each day
    burn: int
    loglik: LoglikBuffer
    gradients: Coefficients
    d_shape: Lanes2
    wants_d_resid: int


@cache
def forward(recursion: Recursion, regimes: int) -> stage:
    news, power, terms = recursion.news, recursion.power, len(recursion.terms)

    def fused_forward(f: FusedLikelihood, start: int, stop: int) -> None:
        d, c, log_kernel = f.dynamics, f.dynamics.coefficients, f.density.log_kernel
        coming, predicted, joint = registers(regimes), registers(regimes), registers(regimes)
        for k in range(regimes):
            coming[k], predicted[k] = c.intercept[k], f.chain.initial[k] if regimes > 1 else splat(1.0)
        total, halvings, shifts = splat(1.0), splat(0.0), splat(0.0)
        for first in range(-_STRETCH, stop, _STRETCH):
            run(f.log_density, max(first, 0) >> 1, min(first + _STRETCH, stop + 1) >> 1)
            for t in range(first, min(first + _STRETCH, stop)):
                ahead = t + _STRETCH
                if ahead < stop:
                    for k in range(regimes):
                        level = coming[k] + c.presample[k, ahead] if ahead < c.presample.shape[1] else coming[k]
                        inv_sigma = to_inv_sigma(level, power, -1, c.own[k])
                        d.level[k, ahead], d.inv_sigma[k, ahead] = level, inv_sigma
                        values = news(d.resid[min(k, d.resid.shape[0] - 1), ahead], level, inv_sigma, c.own[k])[0]
                        added = c.intercept[k]
                        for term in range(terms):
                            added += c.shock[k, 0, term] * values[term]
                        coming[k] = added + c.beta[k, 0] * level
                if t < f.burn:
                    continue
                top, scale, before = log_kernel[0, t], normalizer(total), total
                halvings += exponent(total)
                if regimes == 1:
                    total *= d.inv_sigma[0, t] * scale
                else:
                    top = maximum(top, log_kernel[1, t])
                    joint[0], joint[1] = two_kernels(log_kernel[0, t] - log_kernel[1, t])
                    for k in range(regimes):
                        log_kernel[k, t] = density = joint[k] * d.inv_sigma[k, t] * scale
                        f.joint[k, t] = joint[k] = predicted[k] * density
                    for k in range(regimes):
                        predicted[k] = joint[0] * f.chain.transition[0, 0, k] + joint[1] * f.chain.transition[0, 1, k]
                    total = joint[0] + joint[1]
                shifts += top
                if f.loglik.wants_daily[0]:
                    f.loglik.daily[t] = top + log(total / (before * scale))
        f.loglik.total[0] = shifts + halvings * LN2 + log(total)

    return stage(fused_forward)


@cache
def backward(recursion: Recursion, regimes: int, shapes: int) -> stage:
    news, power, terms, feedback = recursion.news, recursion.power, len(recursion.terms), recursion.feedback
    moves, shock_count, shape_count = regimes * regimes, regimes * terms, max(regimes * shapes, 1)

    def fused_backward(f: FusedLikelihood, start: int, stop: int) -> None:
        d, c, density, gradients = f.dynamics, f.dynamics.coefficients, f.density, f.gradients
        future, adjoint, d_transition = registers(regimes), registers(regimes), registers(moves)
        d_level, d_intercept, d_beta = registers(regimes), registers(regimes), registers(regimes)
        d_shock, d_shape = registers(shock_count), registers(shape_count)
        for k in range(regimes):
            future[k] = 1.0 / (f.joint[0, stop - 1] + f.joint[1, stop - 1]) if regimes > 1 else splat(1.0)
        for t in range(stop - 1, -1, -1):
            for k in range(regimes):
                weight = splat(0.0)  # the smoothed probability
                if t >= f.burn:
                    weight = f.joint[k, t] * future[k] if regimes > 1 else future[k]
                    for j in range(regimes if regimes > 1 else 0):
                        d_transition[k * regimes + j] += f.joint[k, t] * adjoint[j]
                for s in range(shapes):
                    d_shape[k * shapes + s] += weight * density.by_shape[s, k, t]
                e, level, inv_sigma = d.resid[min(k, d.resid.shape[0] - 1), t], d.level[k, t], d.inv_sigma[k, t]
                values, by_resid, by_level = news(e, level, inv_sigma, c.own[k])
                d_resid, next_day = weight * density.by_z[k, t] * inv_sigma, d_level[k]
                total = (weight + d_resid * e) * log_inv_sigma_derivative(level, inv_sigma, power, -1, c.own[k])
                for term in range(terms):
                    d_shock[k * terms + term] += next_day * values[term]
                    if feedback:
                        total += next_day * (c.shock[k, 0, term] * by_level[term])
                if f.wants_d_resid:
                    for term in range(terms):
                        d_resid += next_day * (c.shock[k, 0, term] * by_resid[term])
                    density.by_z[k, t] = d_resid
                d_beta[k] += next_day * level
                d_level[k] = total + next_day * c.beta[k, 0]
                d_intercept[k] += d_level[k]
                if t < gradients.presample.shape[1]:
                    gradients.presample[k, t] = d_level[k]
            if regimes > 1 and t >= f.burn:
                adjoint[0], adjoint[1] = density.log_kernel[0, t] * future[0], density.log_kernel[1, t] * future[1]
                for k in range(regimes):
                    future[k] = f.chain.transition[0, k, 0] * adjoint[0] + f.chain.transition[0, k, 1] * adjoint[1]
        for k in range(regimes):
            gradients.intercept[k], f.chain.d_initial[k] = d_intercept[k], adjoint[k]
            gradients.beta[k, 0] += d_beta[k]
            for term in range(terms):
                gradients.shock[k, 0, term] += d_shock[k * terms + term]
            for s in range(shapes):
                f.d_shape[k, s] += d_shape[k * shapes + s]
            for j in range(regimes):
                f.chain.d_transition[0, k, j] += d_transition[k * regimes + j]

    return stage(fused_backward)
