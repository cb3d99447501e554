"""The likelihood and gradient of the commonest models in two passes, where the general stages take six.

These are the equations of `variance_kernels`, `densities` and `hamilton`, for a recursion of order (1, 1) with one or
two regimes. Two regimes share a `Pair`, so that one instruction serves both. The recursion runs a stretch of days ahead
of the filter, in the same loop, so that the processor has the work of one to do while it waits for the other.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from stvol.core.densities import CONSTANT_COUNT, PairedDensity
from stvol.core.hamilton import Chain, chain_frame, stationary_backward, stationary_forward, two_kernels
from stvol.core.objective import LoglikBuffer
from stvol.core.simd.frames import Frame, Lanes1, Lanes2, in_pairs, lanes, registers
from stvol.core.simd.functions import LN2, log
from stvol.core.simd.jit import inline
from stvol.core.simd.lanes import (
    Lanes,
    exponent,
    halves,
    inverse_sqrt,
    maximum,
    normalizer,
    pair,
    splat,
    swapped,
    widened,
)
from stvol.core.simd.steps import Step, run, stage
from stvol.models.univariate.recursions.base import LOGARITHM, VARIANCE, Recursion
from stvol.models.univariate.spec import UnivariateSpec
from stvol.models.univariate.variance_kernels import Coefficients, log_inv_sigma_derivative, to_inv_sigma
from stvol.models.univariate.variance_stage import VarianceStage

_MOST_SHAPES = 2  # of any distribution; their number is not compiled in, so that one stage serves them all
_STRETCH = 64  # days; an even number, whose arrays fit in the first cache


def applies_to(spec: UnivariateSpec) -> bool:
    recursion = spec.recursion
    plain = recursion.kernels == "short" and recursion.power != LOGARITHM and not (recursion.own or spec.mixed)
    return plain and spec.order == (1, 1) and spec.table.regimes <= 2 and not (spec.mean.in_mean or spec.exog_spec.stay)


class FusedLikelihood(Frame):
    """The arrays from `density` to `joint` hold each regime's value in turn, for an even number of days."""

    resid: Lanes2  # (regime, day); one row stands for all
    coefficients: Coefficients
    constants: Lanes2  # of each regime's distribution
    chain: Chain
    burn: int
    log_density: Step  # fills `density`
    density: PairedDensity  # the filter overwrites its `log_kernel` with the rescaled densities
    level: Lanes1
    inv_sigma: Lanes1
    joint: Lanes1  # the filtered probabilities, up to a factor for each day
    top: Lanes1  # the larger log kernel, on each day of a stretch
    loglik: LoglikBuffer
    gradients: Coefficients
    d_shape: Lanes2
    d_resid: Lanes2
    wants_d_resid: int


def fused_steps(
    spec: UnivariateSpec,
    variances: VarianceStage,
    constants: np.ndarray,
    chain: Chain | None,
    loglik: LoglikBuffer,
    d_shape: np.ndarray,
    d_resid: np.ndarray,
) -> list[Step]:
    """Return the steps that compute the likelihood and its gradient from the residuals and coefficients."""
    regimes, days = d_resid.shape[:2]
    cells, chain = regimes * days, chain or chain_frame(lanes(1, 1), lanes(1, 1))
    density = PairedDensity(lanes(2 * CONSTANT_COUNT), lanes(cells), lanes(cells), lanes(d_shape.shape[1], cells))
    frame = FusedLikelihood(
        resid=variances.dynamics.resid,
        coefficients=variances.dynamics.coefficients,
        constants=constants,
        chain=chain,
        burn=spec.burn,
        log_density=spec.distribution.density_stage(paired=True)(density),
        density=density,
        level=lanes(cells),
        inv_sigma=lanes(cells),
        joint=lanes(cells),
        top=lanes(_STRETCH),
        loglik=loglik,
        gradients=variances.gradients,
        d_shape=d_shape,
        d_resid=d_resid,
        wants_d_resid=int(bool(spec.mean.parameters())),
    )
    steps = [forward(spec.recursion, regimes)(frame), backward(spec.recursion, regimes)(frame)]
    return steps if regimes == 1 else [stationary_forward(chain), *steps, stationary_backward(chain)]


class _Layout(NamedTuple):
    """How a kernel holds a value for every regime: as `Lanes` if there is one, and as a `Pair` if there are two."""

    joined: Callable[..., Any]  # from the values of the first and the last regime
    parted: Callable[..., Any]  # its inverse
    grouped: Callable[..., Any]  # views an array that has each regime's value in turn


_LAYOUTS = {
    1: _Layout(inline(lambda first, last: first), inline(lambda value: (value, value)), inline(lambda row: row)),
    2: _Layout(inline(lambda a, b: pair(a, b)), inline(lambda both: halves(both)), inline(lambda row: in_pairs(row))),
}


@inline
def _transposed(upper: Lanes, lower: Lanes) -> tuple[Lanes, Lanes]:
    """Turn a pair of regimes for each of two days into a pair of days for each regime, or back."""
    (a, b), (c, d) = halves(upper), halves(lower)
    return pair(a, c), pair(b, d)


@inline
def _exponentiate(f: FusedLikelihood, start: int, stop: int) -> None:
    """On these days, turn two log kernels into the kernels over the larger one, whose logarithm goes to `top`."""
    kernels, top = in_pairs(f.density.log_kernel), in_pairs(f.top)
    for t in range(start, stop, 2):
        first, second = _transposed(kernels[t], kernels[t + 1])
        top[(t - start) >> 1] = maximum(first, second)
        first, second = two_kernels(first - second)
        kernels[t], kernels[t + 1] = _transposed(first, second)


@cache
def forward(recursion: Recursion, regimes: int) -> stage:
    news, power, terms, last = recursion.news, recursion.power, len(recursion.terms), regimes - 1
    (joined, _, grouped), shock_count = _LAYOUTS[regimes], regimes * terms

    def fused_forward(f: FusedLikelihood, start: int, stop: int) -> None:
        c, burn, wants_daily, p = f.coefficients, f.burn, f.loglik.wants_daily[0], f.chain.transition[0]
        resid, own = (f.resid[0], f.resid[f.resid.shape[0] - 1]), c.own[0]
        levels, inv_sigmas, z = grouped(f.level), grouped(f.inv_sigma), grouped(f.density.z)
        densities, joints, shock = grouped(f.density.log_kernel), grouped(f.joint), grouped(registers(shock_count))
        for n in range(CONSTANT_COUNT):
            in_pairs(f.density.constants)[n] = pair(f.constants[0, n], f.constants[last, n])
        for term in range(terms):
            shock[term] = joined(c.shock[0, 0, term], c.shock[last, 0, term])
        intercept, beta = joined(c.intercept[0], c.intercept[last]), joined(c.beta[0, 0], c.beta[last, 0])
        staying, entering = joined(p[0, 0], p[last, last]), joined(p[last, 0], p[0, last])
        coming, predicted = intercept, joined(f.chain.initial[0], f.chain.initial[last])
        total, before, halvings, shifts = splat(1.0), splat(1.0), splat(0.0), splat(0.0)
        for first in range(-_STRETCH, stop, _STRETCH):
            begin, end = max(first, 0), min(first + _STRETCH, stop)
            run(f.log_density, begin * regimes >> 1, (end * regimes + 1) >> 1)
            if regimes == 2:
                _exponentiate(f, begin, end)
            for t in range(first, end):
                ahead = t + _STRETCH
                if ahead < stop:
                    if ahead < c.presample.shape[1]:
                        coming += joined(c.presample[0, ahead], c.presample[last, ahead])
                    e, level = joined(resid[0][ahead], resid[1][ahead]), coming
                    inv_sigma = inverse_sqrt(level) if power == VARIANCE else to_inv_sigma(level, power, -1, own)
                    levels[ahead], inv_sigmas[ahead], z[ahead] = level, inv_sigma, e * inv_sigma
                    values, added = widened(news(e, level, inv_sigma, own)[0], e), intercept
                    for term in range(terms):
                        added += shock[term] * values[term]
                    coming = added + beta * level
                if t < burn:
                    continue
                if regimes == 1:
                    top, total = densities[t], total * inv_sigmas[t]
                    if t & 1 == 0:  # the product of two days' 1 / sigma is in range wherever the variances are
                        total, halvings = total * normalizer(total), halvings + exponent(total)
                else:
                    # The factor that keeps `total` in range lags by a day, so that the filter need not wait for it.
                    scale = normalizer(before)
                    halvings += exponent(before)
                    before = total * scale
                    densities[t] = density = densities[t] * inv_sigmas[t] * scale
                    joints[t] = joint = predicted * density
                    predicted = swapped(joint) * entering + joint * staying
                    top, total = f.top[t - first], halves(joint)[0] + halves(joint)[1]
                shifts += top
                if wants_daily:
                    f.loglik.daily[t] = top + log(inv_sigmas[t] if regimes == 1 else total / before)
        f.loglik.total[0] = shifts + halvings * LN2 + log(total)

    return stage(fused_forward)


@cache
def backward(recursion: Recursion, regimes: int) -> stage:
    news, power, terms, feedback = recursion.news, recursion.power, len(recursion.terms), recursion.feedback
    (joined, parted, grouped), last = _LAYOUTS[regimes], regimes - 1
    shock_count, shape_count = regimes * terms, regimes * _MOST_SHAPES

    def fused_backward(f: FusedLikelihood, start: int, stop: int) -> None:
        c, gradients, burn, wants_d_resid, p = (
            f.coefficients,
            f.gradients,
            f.burn,
            f.wants_d_resid,
            f.chain.transition[0],
        )
        resid, own, shapes = (f.resid[0], f.resid[f.resid.shape[0] - 1]), c.own[0], f.d_shape.shape[1]
        levels, inv_sigmas, by_z = grouped(f.level), grouped(f.inv_sigma), grouped(f.density.z)
        densities, joints, shock = grouped(f.density.log_kernel), grouped(f.joint), grouped(registers(shock_count))
        for term in range(terms):
            shock[term] = joined(c.shock[0, 0, term], c.shock[last, 0, term])
        beta, zero = joined(c.beta[0, 0], c.beta[last, 0]), joined(splat(0.0), splat(0.0))
        staying, leaving = joined(p[0, 0], p[last, last]), joined(p[0, last], p[last, 0])
        d_shock, d_shape = grouped(registers(shock_count)), grouped(registers(shape_count))
        adjoint = d_staying = d_leaving = d_level = d_intercept = d_beta = zero
        if regimes == 2:
            future = 1.0 / (joints[stop - 1] + swapped(joints[stop - 1]))
        for t in range(stop - 1, -1, -1):
            if t < burn:
                weight = zero
            elif regimes == 1:
                weight = splat(1.0)
            else:
                weight = joints[t] * future  # the smoothed probability
                d_staying += joints[t] * adjoint
                d_leaving += joints[t] * swapped(adjoint)
                adjoint = densities[t] * future
                future = leaving * swapped(adjoint) + staying * adjoint
            for s in range(_MOST_SHAPES):
                if s < shapes:
                    d_shape[s] += weight * grouped(f.density.by_shape[s])[t]
            e, level, inv_sigma = joined(resid[0][t], resid[1][t]), levels[t], inv_sigmas[t]
            found = news(e, level, inv_sigma, own)
            values, by_resid, by_level = widened(found[0], e), widened(found[1], e), widened(found[2], e)
            d_resid, next_day = weight * by_z[t] * inv_sigma, d_level
            total = (weight + d_resid * e) * log_inv_sigma_derivative(level, inv_sigma, power, -1, own)
            for term in range(terms):
                d_shock[term] += next_day * values[term]
                if feedback:
                    total += next_day * (shock[term] * by_level[term])
            if wants_d_resid:
                for term in range(terms):
                    d_resid += next_day * (shock[term] * by_resid[term])
                f.d_resid[0, t], f.d_resid[last, t] = parted(d_resid)
            d_beta += next_day * level
            d_level = total + next_day * beta
            d_intercept += d_level
            if t < gradients.presample.shape[1]:
                gradients.presample[0, t], gradients.presample[last, t] = parted(d_level)
        for k in range(regimes):
            gradients.intercept[k], f.chain.d_initial[k] = parted(d_intercept)[k], parted(adjoint)[k]
            gradients.beta[k, 0] += parted(d_beta)[k]
            f.chain.d_transition[0, k, k] += parted(d_staying)[k]
            f.chain.d_transition[0, k, last - k] += parted(d_leaving)[k]
            for term in range(terms):
                gradients.shock[k, 0, term] += parted(d_shock[term])[k]
            for s in range(_MOST_SHAPES):
                if s < shapes:
                    f.d_shape[k, s] += parted(d_shape[s])[k]

    return stage(fused_backward)
