"""The likelihood and gradient of the commonest models in two passes, where the general stages take six.

These are the equations of `variance_kernels`, `densities` and `hamilton`, for a recursion of order (1, 1) with one or
two regimes. The recursion mostly waits for its square roots and divisions. Running it a stretch of days ahead of the
filter, in the same loop, gives the processor the filter's work to do meanwhile.
"""

from functools import cache

from stvol.core.densities import Density
from stvol.core.hamilton import Chain, two_kernels
from stvol.core.objective import LoglikBuffer
from stvol.core.simd.frames import Frame, Lanes1, Lanes2, in_pairs, registers
from stvol.core.simd.functions import LN2, log
from stvol.core.simd.jit import inline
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

_MOST_SHAPES = 2  # of any distribution; their number is not compiled in, so that one stage serves them all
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


@inline
def _rows(array: Lanes2) -> tuple[Lanes1, Lanes1]:
    """Return the first and the last regime's row. Looked up before a loop, they cost nothing inside it."""
    return array[0], array[array.shape[0] - 1]


@inline
def _exponentiate(f: FusedLikelihood, start: int, stop: int) -> None:
    """On these pairs of days, turn two log kernels into densities over the larger kernel, whose log goes to `joint`."""
    first, second, top = in_pairs(f.density.log_kernel[0]), in_pairs(f.density.log_kernel[1]), in_pairs(f.joint[0])
    factors = in_pairs(f.dynamics.inv_sigma[0]), in_pairs(f.dynamics.inv_sigma[1])
    for t in range(start, stop):
        kernels, top[t] = two_kernels(first[t] - second[t]), maximum(first[t], second[t])
        first[t], second[t] = kernels[0] * factors[0][t], kernels[1] * factors[1][t]


@cache
def forward(recursion: Recursion, regimes: int) -> stage:
    news, power, terms, last = recursion.news, recursion.power, len(recursion.terms), regimes - 1

    def fused_forward(f: FusedLikelihood, start: int, stop: int) -> None:
        d, c, burn, wants_daily = f.dynamics, f.dynamics.coefficients, f.burn, f.loglik.wants_daily[0]
        resid, levels, inv_sigmas, presample = _rows(d.resid), _rows(d.level), _rows(d.inv_sigma), _rows(c.presample)
        densities, joints, transition = _rows(f.density.log_kernel), _rows(f.joint), _rows(f.chain.transition[0])
        intercept, shock, beta, presample_days = (
            c.intercept,
            (c.shock[0, 0], c.shock[last, 0]),
            _rows(c.beta),
            c.presample.shape[1],
        )
        coming, predicted, joint = registers(regimes), registers(regimes), registers(regimes)
        for k in range(regimes):
            coming[k], predicted[k] = intercept[k], f.chain.initial[k]
        total, halvings, shifts = splat(1.0), splat(0.0), splat(0.0)
        for first in range(-_STRETCH, stop, _STRETCH):
            pairs = max(first, 0) >> 1, min(first + _STRETCH, stop + 1) >> 1
            run(f.log_density, pairs[0], pairs[1])
            if regimes == 2:
                _exponentiate(f, pairs[0], pairs[1])
            for t in range(first, min(first + _STRETCH, stop)):
                ahead = t + _STRETCH
                if ahead < stop:
                    if ahead < presample_days:
                        for k in range(regimes):
                            coming[k] += presample[k][ahead]
                    for k in range(regimes):
                        levels[k][ahead] = level = coming[k]
                        inv_sigmas[k][ahead] = inv_sigma = to_inv_sigma(level, power, -1, c.own[k])
                        values, added = news(resid[k][ahead], level, inv_sigma, c.own[k])[0], intercept[k]
                        for term in range(terms):
                            added += shock[k][term] * values[term]
                        coming[k] = added + beta[k][0] * level
                if t < burn:
                    continue
                scale, before = normalizer(total), total
                halvings += exponent(total)
                if regimes == 1:
                    top, total = densities[0][t], total * (inv_sigmas[0][t] * scale)
                else:
                    top = joints[0][t]
                    for k in range(regimes):
                        densities[k][t] = density = densities[k][t] * scale
                        joints[k][t] = joint[k] = predicted[k] * density
                    for k in range(regimes):
                        predicted[k] = joint[0] * transition[0][k] + joint[1] * transition[1][k]
                    total = joint[0] + joint[1]
                shifts += top
                if wants_daily:
                    f.loglik.daily[t] = top + log(total / (before * scale))
        f.loglik.total[0] = shifts + halvings * LN2 + log(total)

    return stage(fused_forward)


@cache
def backward(recursion: Recursion, regimes: int) -> stage:
    news, power, terms, feedback = recursion.news, recursion.power, len(recursion.terms), recursion.feedback
    last, moves, shock_count, shape_count = regimes - 1, regimes * regimes, regimes * terms, regimes * _MOST_SHAPES

    def fused_backward(f: FusedLikelihood, start: int, stop: int) -> None:
        d, c, gradients, burn, wants_d_resid = f.dynamics, f.dynamics.coefficients, f.gradients, f.burn, f.wants_d_resid
        resid, levels, inv_sigmas, by_z = _rows(d.resid), _rows(d.level), _rows(d.inv_sigma), _rows(f.density.by_z)
        densities, joints, transition = _rows(f.density.log_kernel), _rows(f.joint), _rows(f.chain.transition[0])
        shock, beta, d_presample = (c.shock[0, 0], c.shock[last, 0]), _rows(c.beta), _rows(gradients.presample)
        shapes, presample_days = f.d_shape.shape[1], gradients.presample.shape[1]
        by_shape = _rows(f.density.by_shape[0]), _rows(f.density.by_shape[1])  # read only as far as they exist
        future, adjoint, d_transition = registers(regimes), registers(regimes), registers(moves)
        d_level, d_intercept, d_beta = registers(regimes), registers(regimes), registers(regimes)
        d_shock, d_shape, weight = registers(shock_count), registers(shape_count), registers(regimes)
        for k in range(regimes):
            future[k] = 1.0 / (joints[0][stop - 1] + joints[1][stop - 1]) if regimes == 2 else splat(1.0)
        for t in range(stop - 1, -1, -1):
            if t < burn or regimes == 1:
                for k in range(regimes):
                    weight[k] = 0.0 if t < burn else 1.0
            else:
                for k in range(regimes):
                    weight[k] = joints[k][t] * future[k]  # the smoothed probability
                    for j in range(regimes):
                        d_transition[k * regimes + j] += joints[k][t] * adjoint[j]
                adjoint[0], adjoint[1] = densities[0][t] * future[0], densities[1][t] * future[1]
                for k in range(regimes):
                    future[k] = transition[k][0] * adjoint[0] + transition[k][1] * adjoint[1]
            for s in range(_MOST_SHAPES):
                if s < shapes:
                    for k in range(regimes):
                        d_shape[s * regimes + k] += weight[k] * by_shape[s][k][t]
            for k in range(regimes):
                e, level, inv_sigma = resid[k][t], levels[k][t], inv_sigmas[k][t]
                values, by_resid, by_level = news(e, level, inv_sigma, c.own[k])
                d_resid, next_day = weight[k] * by_z[k][t] * inv_sigma, d_level[k]
                total = (weight[k] + d_resid * e) * log_inv_sigma_derivative(level, inv_sigma, power, -1, c.own[k])
                for term in range(terms):
                    d_shock[k * terms + term] += next_day * values[term]
                    if feedback:
                        total += next_day * (shock[k][term] * by_level[term])
                if wants_d_resid:
                    for term in range(terms):
                        d_resid += next_day * (shock[k][term] * by_resid[term])
                    by_z[k][t] = d_resid
                d_beta[k] += next_day * level
                d_level[k] = total + next_day * beta[k][0]
                d_intercept[k] += d_level[k]
            if t < presample_days:
                for k in range(regimes):
                    d_presample[k][t] = d_level[k]
        for k in range(regimes):
            gradients.intercept[k], f.chain.d_initial[k] = d_intercept[k], adjoint[k]
            gradients.beta[k, 0] += d_beta[k]
            for term in range(terms):
                gradients.shock[k, 0, term] += d_shock[k * terms + term]
            for s in range(_MOST_SHAPES):
                if s < shapes:
                    f.d_shape[k, s] += d_shape[s * regimes + k]
            for j in range(regimes):
                f.chain.d_transition[0, k, j] += d_transition[k * regimes + j]

    return stage(fused_backward)
