"""The presample values of a recursion, under the three `init` rules.

Each rule gives a level b for the days before the sample, on which every shock term takes its expectation given b. The
result is added to the first days of the recursion.
"""

import math
from typing import Any

import numpy as np

from stvol.core.simd.frames import Floats1, Frame, Ints1, Lanes1, Lanes2
from stvol.core.simd.functions import exp, log
from stvol.core.simd.jit import inline
from stvol.core.simd.lanes import Lanes, splat, sqrt, where
from stvol.core.simd.steps import light_stage
from stvol.models.univariate.recursions.base import DEVIATION, LOGARITHM, VARIANCE
from stvol.models.univariate.variance_kernels import Coefficients

INIT_RULES = ("backcast", "sample", "unconditional")
_SAMPLE, _UNCONDITIONAL = INIT_RULES.index("sample"), INIT_RULES.index("unconditional")
_BACKCAST_WEIGHTS = 0.94 ** np.arange(75)


def backcast(resid: np.ndarray) -> Any:
    """The mean of the first 75 squared residuals (..., day), with weights 0.94^i."""
    weights = _BACKCAST_WEIGHTS[: resid.shape[-1]]
    return (weights * resid[..., : len(weights)] ** 2).sum(axis=-1) / weights.sum()


class Presample(Frame):
    rule: int
    power: float
    power_index: int  # as in Recursion
    backcast: Floats1  # (1,)
    known: Ints1  # (1,): the days that the `sample` rule averages over
    weight: Floats1  # (term,), as are the next two; see Term
    moment: Ints1  # a column of `moments`, or -1
    centred: Ints1
    omega: Lanes2  # (regime, 1)
    moments: Lanes2
    resid: Lanes2
    coefficients: Coefficients  # `intercept` and `presample` are written here
    variance: Lanes1  # (regime,): b as a variance, under the first two rules
    level: Lanes1  # b


class PresampleAdjoint(Frame):
    presample: Presample
    gradients: Coefficients
    d_omega: Lanes2
    d_moments: Lanes2
    d_resid: Lanes2


@inline
def _power(o: Presample, k: int) -> Lanes:
    return o.coefficients.own[k, o.power_index] if o.power_index >= 0 else splat(o.power)


@inline
def _level_of(o: Presample, k: int, variance: Lanes) -> Lanes:
    if o.power_index < 0 and (o.power == VARIANCE or o.power == DEVIATION):
        return variance if o.power == VARIANCE else sqrt(variance)
    return log(variance) if o.power == LOGARITHM else exp(0.5 * _power(o, k) * log(variance))


@inline
def _expectation(o: Presample, k: int, term: int) -> Lanes:
    return o.weight[term] * o.moments[k, o.moment[term]] if o.moment[term] >= 0 else splat(o.weight[term])


@inline
def _lag_weights(o: Presample, k: int, lag: int) -> tuple[Lanes, Lanes]:
    """Return (persistence, centre): in expectation, one lag adds persistence * level + centre."""
    c, centre = o.coefficients, splat(0.0)
    persistence = c.beta[k, lag] if lag < c.beta.shape[1] else splat(0.0)
    for term in range(c.shock.shape[2] if lag < c.shock.shape[1] else 0):
        if o.centred[term]:
            centre += c.shock[k, lag, term] * _expectation(o, k, term)
        else:
            persistence += c.shock[k, lag, term] * _expectation(o, k, term)
    return persistence, centre


@inline
def _total_weights(o: Presample, k: int) -> tuple[Lanes, Lanes]:
    persistence, centre = splat(0.0), splat(0.0)
    for lag in range(o.coefficients.presample.shape[1]):
        more_persistence, more_centre = _lag_weights(o, k, lag)
        persistence += more_persistence
        centre += more_centre
    return persistence, centre


@light_stage
def presample_forward(o: Presample, start: int, stop: int) -> None:
    """Compute b, the intercept, and what the presample days add to each of the first days."""
    c = o.coefficients
    for k in range(o.level.shape[0]):
        persistence, centre = _total_weights(o, k)
        c.intercept[k] = o.omega[k, 0] - centre
        variance = splat(o.backcast[0])
        if o.rule == _SAMPLE:
            e, variance = o.resid[min(k, o.resid.shape[0] - 1)], splat(0.0)
            for t in range(o.known[0]):
                variance += e[t] * e[t]
            variance /= o.known[0]
        level = _level_of(o, k, variance)
        if o.rule == _UNCONDITIONAL:
            level = where(persistence < 1.0, o.omega[k, 0] / (1.0 - persistence), math.nan)
        o.variance[k], o.level[k] = variance, level
        total = splat(0.0)
        for lag in range(c.presample.shape[1] - 1, -1, -1):  # day t still reaches before the sample with lags past t
            persistence, centre = _lag_weights(o, k, lag)
            total += persistence * level + centre
            c.presample[k, lag] = total


@light_stage
def presample_backward(f: PresampleAdjoint, start: int, stop: int) -> None:
    o, c, gradients = f.presample, f.presample.coefficients, f.gradients
    for k in range(o.level.shape[0]):
        level, reaching, d_level, d_persistence = o.level[k], splat(0.0), splat(0.0), splat(0.0)
        for lag in range(c.presample.shape[1]):
            reaching += gradients.presample[k, lag]
            d_level += reaching * _lag_weights(o, k, lag)[0]
        f.d_omega[k, 0] += gradients.intercept[k]
        if o.power_index >= 0 and o.rule != _UNCONDITIONAL:
            gradients.own[k, o.power_index] += d_level * level * 0.5 * log(o.variance[k])
        if o.rule == _UNCONDITIONAL:
            d_omega = d_level / (1.0 - _total_weights(o, k)[0])
            f.d_omega[k, 0] += d_omega
            d_persistence = d_omega * level
        elif o.rule == _SAMPLE:
            e = o.resid[min(k, o.resid.shape[0] - 1)]
            adjoint = d_level * (_power(o, k) * level if o.power else splat(2.0)) / (o.variance[k] * o.known[0])
            for t in range(o.known[0]):
                f.d_resid[k, t] += adjoint * e[t]
        reaching = splat(0.0)
        for lag in range(c.presample.shape[1]):
            reaching += gradients.presample[k, lag]
            if lag < c.beta.shape[1]:
                gradients.beta[k, lag] += reaching * level + d_persistence
            for term in range(c.shock.shape[2] if lag < c.shock.shape[1] else 0):
                adjoint = reaching - gradients.intercept[k] if o.centred[term] else reaching * level + d_persistence
                gradients.shock[k, lag, term] += adjoint * _expectation(o, k, term)
                if o.moment[term] >= 0:
                    f.d_moments[k, o.moment[term]] += adjoint * c.shock[k, lag, term] * o.weight[term]
