"""The kernels that run any `Recursion` through time in each regime, and their adjoints. Arrays are (regime, day).

level[t] = intercept + presample[t] + sum over lags l of (shock[l] . news[t - l] + beta[l] level[t - l])
"""

from functools import cache

from stvol.core.simd.frames import Floats2, Frame, Lanes1, Lanes2, Lanes3, registers
from stvol.core.simd.functions import exp, log
from stvol.core.simd.jit import inline
from stvol.core.simd.lanes import Lanes, maximum, minimum, splat, sqrt, where
from stvol.core.simd.steps import stage
from stvol.models.univariate.recursions.base import DEVIATION, LOGARITHM, VARIANCE, Recursion


class Coefficients(Frame):
    """A recursion's coefficients, or the gradient with respect to them."""

    intercept: Lanes1  # (regime,)
    shock: Lanes3  # (regime, lag, term)
    beta: Lanes2  # (regime, lag)
    presample: Lanes2  # (regime, day): what the days before the sample add to its first days
    own: Lanes2  # (regime, parameter): the recursion's own parameters


class Premium(Frame):
    """GARCH-in-mean: resid = base - kappa sigma^power. Without it, `base` is the residual itself."""

    base: Lanes2  # (regime, day); one row stands for all
    kappa: Lanes2  # (regime, 1 or 0)
    d_kappa: Lanes2


class VarianceRecursion(Frame):
    coefficients: Coefficients
    premium: Premium
    resid: Lanes2  # (regime, day); one row stands for all
    level: Lanes2
    inv_sigma: Lanes2  # 1 / sigma
    bounds: Floats2  # (day, 2): the least and the greatest ln h. Only logarithmic recursions, which can explode, use it


class VarianceRecursionAdjoint(Frame):
    dynamics: VarianceRecursion
    gradients: Coefficients
    d_level: Lanes2  # holds the derivative with respect to ln(inv_sigma) on entry
    d_resid: Lanes2  # added to


@inline
def bounded(level: Lanes, f: VarianceRecursion, t: int) -> Lanes:
    return minimum(maximum(level, f.bounds[t, 0]), f.bounds[t, 1])


@inline
def unless_bounded(derivative: Lanes, level: Lanes, f: VarianceRecursion, t: int) -> Lanes:
    """A level that is held at a bound does not depend on what it was computed from."""
    return where(level <= f.bounds[t, 0], 0.0, where(level >= f.bounds[t, 1], 0.0, derivative))


@inline
def to_inv_sigma(level: Lanes, power: float, power_index: int, own: Lanes1) -> Lanes:
    """1 / sigma. The power is own[power_index], or the constant `power` if that index is negative."""
    if power_index >= 0:
        return exp(-log(level) / own[power_index])
    if power == VARIANCE:
        return 1.0 / sqrt(level)
    if power == DEVIATION:
        return 1.0 / level
    return exp(-0.5 * level) if power == LOGARITHM else exp(-log(level) / power)


@inline
def log_inv_sigma_derivative(level: Lanes, inv_sigma: Lanes, power: float, power_index: int, own: Lanes1) -> Lanes:
    """d ln(1 / sigma) / d level."""
    if power_index >= 0:
        return -1.0 / (own[power_index] * level)
    if power == VARIANCE:
        return -0.5 * inv_sigma * inv_sigma
    if power == DEVIATION:
        return -inv_sigma
    return splat(-0.5) if power == LOGARITHM else -1.0 / (power * level)


@inline
def _sigma_to(power: int, inv_sigma: Lanes) -> Lanes:
    return 1.0 / (inv_sigma if power == 1 else inv_sigma * inv_sigma)


@inline
def _subtract_premium(f: VarianceRecursion, power: int, k: int, t: int) -> None:
    base = f.premium.base[min(k, f.premium.base.shape[0] - 1), t]
    f.resid[k, t] = base - f.premium.kappa[k, 0] * _sigma_to(power, f.inv_sigma[k, t])


@cache
def premium_step(in_mean: int) -> stage:
    """The stage that brings the residuals up to date with a new return, at the variances already computed."""

    def subtract_premium(f: VarianceRecursion, start: int, stop: int) -> None:
        for k in range(f.level.shape[0]):
            for t in range(start, stop):
                _subtract_premium(f, in_mean, k, t)

    return stage(subtract_premium)


@cache
def stages(recursion: Recursion, order: tuple[int, int], in_mean: int) -> tuple[stage, stage]:
    """The forward and backward stage. The counts are compiled in, so that the loops over them unroll."""
    return _forward(recursion, *order, in_mean), _backward(recursion, *order, in_mean)


def _forward(recursion: Recursion, shock_lags: int, memory_lags: int, in_mean: int) -> stage:
    news, power, power_index, terms = recursion.news, recursion.power, recursion.power_index, len(recursion.terms)

    def recursion_forward(f: VarianceRecursion, start: int, stop: int) -> None:
        c = f.coefficients
        for k in range(f.level.shape[0]):
            e, level, inv_sigma = f.resid[min(k, f.resid.shape[0] - 1)], f.level[k], f.inv_sigma[k]
            shock, beta, presample, intercept = c.shock[k], c.beta[k], c.presample[k], c.intercept[k]
            latest = level[start - 1] if start else splat(0.0)
            for t in range(start, stop):
                total = intercept + presample[t] if t < presample.shape[0] else intercept
                for lag in range(shock_lags):
                    if t > lag:
                        values = news(e[t - 1 - lag], level[t - 1 - lag], inv_sigma[t - 1 - lag], c.own[k])[0]
                        for term in range(terms):
                            total += shock[lag, term] * values[term]
                for lag in range(1, memory_lags):
                    if t > lag:
                        total += beta[lag] * level[t - 1 - lag]
                latest = total + beta[0] * latest if memory_lags else total
                if power == LOGARITHM:
                    latest = bounded(latest, f, t)
                level[t], inv_sigma[t] = latest, to_inv_sigma(latest, power, power_index, c.own[k])
                if in_mean:
                    _subtract_premium(f, in_mean, k, t)

    return stage(recursion_forward)


def _backward(recursion: Recursion, shock_lags: int, memory_lags: int, in_mean: int) -> stage:
    news, power, power_index, terms = recursion.news, recursion.power, recursion.power_index, len(recursion.terms)
    feedback, own_derivatives, own_count = recursion.feedback, recursion.own_derivatives, len(recursion.own)
    shock_count, reach = shock_lags * terms, max(shock_lags, memory_lags)

    def recursion_backward(f: VarianceRecursionAdjoint, start: int, stop: int) -> None:
        d, c = f.dynamics, f.dynamics.coefficients
        for k in range(d.level.shape[0]):
            e, level, inv_sigma = d.resid[min(k, d.resid.shape[0] - 1)], d.level[k], d.inv_sigma[k]
            shock, beta, d_level, d_resid = c.shock[k], c.beta[k], f.d_level[k], f.d_resid[k]
            d_intercept, d_shock, d_beta = splat(0.0), registers(shock_count), registers(reach)
            own, d_own = c.own[k], f.gradients.own[k]
            ahead = registers(reach)  # the derivatives with respect to the levels of the following days
            for t in range(stop - 1, -1, -1):
                values, by_resid, by_level = news(e[t], level[t], inv_sigma[t], own)
                adjoint, d_log_inv_sigma = d_resid[t], d_level[t]
                for lag in range(shock_lags):
                    for term in range(terms):
                        adjoint += ahead[lag] * (shock[lag, term] * by_resid[term])
                if in_mean:
                    by_kappa = adjoint * _sigma_to(in_mean, inv_sigma[t])
                    d.premium.d_kappa[k, 0] -= by_kappa
                    d_log_inv_sigma += in_mean * d.premium.kappa[k, 0] * by_kappa
                total = d_log_inv_sigma * log_inv_sigma_derivative(level[t], inv_sigma[t], power, power_index, own)
                if power_index >= 0:
                    d_own[power_index] += d_log_inv_sigma * log(level[t]) / (own[power_index] * own[power_index])
                if own_count:
                    by_own = own_derivatives(e[t], level[t], inv_sigma[t], own)
                    for i in range(own_count):
                        for lag in range(shock_lags):
                            for term in range(terms):
                                d_own[i] += ahead[lag] * shock[lag, term] * by_own[i][term]
                for lag in range(shock_lags):
                    for term in range(terms):
                        d_shock[lag * terms + term] += ahead[lag] * values[term]
                        if feedback:
                            total += ahead[lag] * (shock[lag, term] * by_level[term])
                for lag in range(memory_lags):
                    d_beta[lag] += ahead[lag] * level[t]
                    total += ahead[lag] * beta[lag]
                if power == LOGARITHM:
                    total = unless_bounded(total, level[t], d, t)
                for lag in range(reach - 1, 0, -1):
                    ahead[lag] = ahead[lag - 1]
                ahead[0], d_level[t], d_resid[t] = total, total, adjoint
                d_intercept += total
            f.gradients.intercept[k] = d_intercept
            for lag in range(shock_lags):
                for term in range(terms):
                    f.gradients.shock[k, lag, term] += d_shock[lag * terms + term]
            for lag in range(memory_lags):
                f.gradients.beta[k, lag] += d_beta[lag]
            for t in range(f.gradients.presample.shape[1]):
                f.gradients.presample[k, t] = d_level[t] if t < stop else splat(0.0)

    return stage(recursion_backward)
