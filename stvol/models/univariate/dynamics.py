"""The kernels that run any `Recursion` through time, forwards and in adjoint, each regime on its own."""

from collections.abc import Callable
from functools import cache
from typing import Any

from stvol.core.native.frames import Frame, Lanes1, Lanes2, Lanes3, registers
from stvol.core.native.functions import exp
from stvol.core.native.jit import inline
from stvol.core.native.lanes import Lanes, splat, sqrt
from stvol.core.native.steps import stage
from stvol.models.univariate.recursion import DEVIATION, VARIANCE, Recursion


class Coefficients(Frame):
    """A recursion's inputs, or the derivatives by them."""

    intercept: Lanes1  # (regime,)
    shock: Lanes3  # (regime, lag, term)
    beta: Lanes2  # (regime, lag)
    opening: Lanes2  # (regime, day): what the days before the sample add to its first days


class Dynamics(Frame):
    coefficients: Coefficients
    resid: Lanes2  # (regime, day); one row stands for all
    level: Lanes2
    precision: Lanes2  # 1 / sigma


class DynamicsAdjoint(Frame):
    dynamics: Dynamics
    slopes: Coefficients
    d_level: Lanes2  # holds the derivative by ln(precision) on entry
    d_resid: Lanes2  # added to


@inline
def to_precision(level: Lanes, power: int) -> Lanes:
    if power == VARIANCE:
        return 1.0 / sqrt(level)
    return 1.0 / level if power == DEVIATION else exp(-0.5 * level)


@inline
def log_precision_slope(precision: Lanes, power: int) -> Lanes:
    """d ln(precision) / d level."""
    if power == VARIANCE:
        return -0.5 * precision * precision
    return -precision if power == DEVIATION else splat(-0.5)


@cache
def stages(recursion: Recursion, order: tuple[int, int]) -> tuple[stage, stage]:
    """The forward and backward stage. The counts are compiled in, so that the loops over them unroll."""
    shape = recursion.news, recursion.power, len(recursion.terms), *order
    return _forward(*shape), _backward(*shape, recursion.feedback)


def _forward(news: Callable[..., Any], power: int, terms: int, shock_lags: int, memory_lags: int) -> stage:
    def recursion_forward(f: Dynamics, start: int, stop: int) -> None:
        c = f.coefficients
        for k in range(f.level.shape[0]):
            e, level, precision = f.resid[min(k, f.resid.shape[0] - 1)], f.level[k], f.precision[k]
            shock, beta, opening, intercept = c.shock[k], c.beta[k], c.opening[k], c.intercept[k]
            latest = level[start - 1] if start else splat(0.0)
            for t in range(start, stop):
                total = intercept + opening[t] if t < opening.shape[0] else intercept
                for lag in range(shock_lags):
                    if t > lag:
                        values = news(e[t - 1 - lag], level[t - 1 - lag], precision[t - 1 - lag])[0]
                        for term in range(terms):
                            total += shock[lag, term] * values[term]
                for lag in range(1, memory_lags):
                    if t > lag:
                        total += beta[lag] * level[t - 1 - lag]
                latest = total + beta[0] * latest if memory_lags else total
                level[t], precision[t] = latest, to_precision(latest, power)

    return stage(recursion_forward)


def _backward(
    news: Callable[..., Any], power: int, terms: int, shock_lags: int, memory_lags: int, feedback: bool
) -> stage:
    shock_count, reach = shock_lags * terms, max(shock_lags, memory_lags)

    def recursion_backward(f: DynamicsAdjoint, start: int, stop: int) -> None:
        d, c = f.dynamics, f.dynamics.coefficients
        for k in range(d.level.shape[0]):
            e, level, precision = d.resid[min(k, d.resid.shape[0] - 1)], d.level[k], d.precision[k]
            shock, beta, d_level, d_resid = c.shock[k], c.beta[k], f.d_level[k], f.d_resid[k]
            d_intercept, d_shock, d_beta = splat(0.0), registers(shock_count), registers(reach)
            ahead = registers(reach)  # the derivatives by the levels of the following days
            for t in range(stop - 1, -1, -1):
                values, by_resid, by_level = news(e[t], level[t], precision[t])
                total, pulled = d_level[t] * log_precision_slope(precision[t], power), d_resid[t]
                for lag in range(shock_lags):
                    for term in range(terms):
                        d_shock[lag * terms + term] += ahead[lag] * values[term]
                        pulled += ahead[lag] * (shock[lag, term] * by_resid[term])
                        if feedback:
                            total += ahead[lag] * (shock[lag, term] * by_level[term])
                for lag in range(memory_lags):
                    d_beta[lag] += ahead[lag] * level[t]
                    total += ahead[lag] * beta[lag]
                for lag in range(reach - 1, 0, -1):
                    ahead[lag] = ahead[lag - 1]
                ahead[0], d_level[t], d_resid[t] = total, total, pulled
                d_intercept += total
            f.slopes.intercept[k] = d_intercept
            for lag in range(shock_lags):
                for term in range(terms):
                    f.slopes.shock[k, lag, term] += d_shock[lag * terms + term]
            for lag in range(memory_lags):
                f.slopes.beta[k, lag] += d_beta[lag]
            for t in range(f.slopes.opening.shape[1]):
                f.slopes.opening[k, t] = d_level[t] if t < stop else splat(0.0)

    return stage(recursion_backward)
