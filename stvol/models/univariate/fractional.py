"""FIEGARCH's kernels: (1 - L)^-d over the whole past, at a fixed cost for each day.

The weights of lags 1 and up are written as a sum of geometric terms, each of which is a one-step recursion. The
rates are fixed, and the terms' coefficients are polynomials in d, fitted by least squares to the exact weights. Over
all the lags of a sample together, the error is about 1e-9.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from stvol.core.native.frames import Floats1, Floats2, Frame, Ints1, Ints2, Lanes1, Lanes2, Lanes3, lanes
from stvol.core.native.functions import exp
from stvol.core.native.jit import inline
from stvol.core.native.lanes import Lanes, splat, where
from stvol.core.native.steps import stage
from stvol.models.univariate.dynamics import Coefficients, Dynamics

_DEGREES = 22
_MOST_TERMS = 76


class Ladder(Frame):
    count: Ints1  # (1,): the terms in use, a multiple of 4
    rates: Floats1
    series: Floats2  # (term, degree): a coefficient is d times this Chebyshev series in 2 d - 1

    @staticmethod
    def empty() -> "Ladder":
        return Ladder(np.zeros(1, dtype=np.int64), np.zeros(_MOST_TERMS), np.zeros((_MOST_TERMS, _DEGREES)))

    def reach(self, days: int) -> None:
        """Take the terms that serve this many days."""
        rates, series = _terms(max(-(-(days.bit_length() - 13) // 3), 0))
        self.count[0], self.rates[: len(rates)], self.series[: len(rates)] = len(rates), rates, series


@cache
def _terms(size: int) -> tuple[np.ndarray, np.ndarray]:
    """28 terms serve 8,192 days, and 8 more serve 8 times as many."""
    from scipy.special import gamma, poch

    longest, nodes = 8192 * 8**size, chebyshev.chebpts1(_DEGREES)
    lag, d = np.unique(np.round(np.geomspace(1, longest, 600)))[:, None], (nodes + 1) / 2
    rates = np.exp(-np.sinh(np.linspace(0, np.arcsinh(10.0 * longest), 28 + 8 * size)) / (2 * longest))
    exact = poch(lag + 1, d - 1) / gamma(d + 1)  # the weights over d
    coefficients = np.linalg.lstsq(lag**0.25 * rates ** (lag - 1), lag**0.25 * exact, rcond=1e-15)[0]
    return rates, chebyshev.chebfit(nodes, coefficients.T, _DEGREES - 1).T


class Fractional(Frame):
    """A track is one run through the days: one for each regime, or a single one that changes regime as told."""

    dynamics: Dynamics
    ladder: Ladder
    phi_d: Lanes2  # (regime, 2)
    centre: Lanes2  # (regime, 1): what is subtracted from |z|
    regime: Ints2  # (track, day)
    weights: Lanes3  # (track, 2, term): the coefficients, and their derivatives by d
    sums: Lanes3  # (track, 2, term): the geometric sums, and a copy as they stood on the day in `mark`
    mark: Ints1  # (1,): where the last run from day 0 stopped. Simulated futures set out from there again and again
    integrated: Lanes2  # (track, day): (1 - L)^-d g
    filtered: Lanes2  # ln h less its intercept

    @staticmethod
    def around(dynamics: Dynamics, phi_d: np.ndarray, centre: np.ndarray, tracks: int) -> "Fractional":
        days = dynamics.level.shape[1]
        regime = np.repeat(np.arange(tracks)[:, None], days, axis=1)
        terms = lanes(tracks, 2, _MOST_TERMS), lanes(tracks, 2, _MOST_TERMS), np.zeros(1, dtype=np.int64)
        return Fractional(
            dynamics, Ladder.empty(), phi_d, centre, regime, *terms, lanes(tracks, days), lanes(tracks, days)
        )


class FractionalAdjoint(Frame):
    fractional: Fractional
    slopes: Coefficients
    d_phi_d: Lanes2
    d_centre: Lanes2
    d_log_precision: Lanes2
    d_resid: Lanes2  # added to


@inline
def _weigh(ladder: Ladder, d: Lanes, weights: Lanes2) -> None:
    """Clenshaw's recurrence, and its derivative."""
    x = 2.0 * d - 1.0
    for i in range(ladder.count[0]):
        near, far, d_near, d_far = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for n in range(ladder.series.shape[1] - 1, 0, -1):
            d_near, d_far = 2.0 * (near + x * d_near) - d_far, d_near
            near, far = ladder.series[i, n] + 2.0 * x * near - far, near
        value = ladder.series[i, 0] + x * near - far
        weights[0, i], weights[1, i] = d * value, value + 2.0 * d * (near + x * d_near - d_far)


@inline
def _push(ladder: Ladder, sums: Lanes1, weights: Lanes1, value: Lanes) -> Lanes:
    """Age the sums by a day, add `value`, and give their weighted total. Four totals, so that none waits on itself."""
    a, b, c, d = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for block in range(ladder.count[0] >> 2):
        for i in range(4):
            n = 4 * block + i
            sums[n] = aged = ladder.rates[n] * sums[n] + value
            a, b, c, d = b, c, d, a + weights[n] * aged
    return (a + b) + (c + d)


@inline
def _total(ladder: Ladder, sums: Lanes1, weights: Lanes1) -> Lanes:
    a, b, c, d = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for block in range(ladder.count[0] >> 2):
        for i in range(4):
            a, b, c, d = b, c, d, a + weights[4 * block + i] * sums[4 * block + i]
    return (a + b) + (c + d)


@stage
def fractional_forward(f: Fractional, start: int, stop: int) -> None:
    """v = (1 - L)^-d g(z[t - 1]); x = beta x[t - 1] + v - phi v[t - 1]; ln h = omega + x."""
    dynamics, c, ladder = f.dynamics, f.dynamics.coefficients, f.ladder
    last_row = dynamics.resid.shape[0] - 1
    for n in range(f.regime.shape[0]):
        sums, kept, weights, regime = f.sums[n, 0], f.sums[n, 1], f.weights[n, 0], f.regime[n]
        if start == 0:
            _weigh(ladder, f.phi_d[n, 1], f.weights[n])
        for i in range(ladder.count[0] if start == 0 or start == f.mark[0] else 0):
            sums[i] = kept[i] if start else splat(0.0)
        older, v, x, g = _total(ladder, sums, weights), splat(0.0), splat(0.0), splat(0.0)
        if start:
            k, v, x = regime[start - 1], f.integrated[n, start - 1], f.filtered[n, start - 1]
            z = dynamics.resid[min(k, last_row), start - 1] * dynamics.precision[k, start - 1]
            g = c.shock[k, 0, 0] * (abs(z) - f.centre[k, 0]) + c.shock[k, 0, 1] * z
        for t in range(start, stop):
            k = regime[t]
            intercept = c.intercept[k] + c.opening[k, t] if t < c.opening.shape[1] else c.intercept[k]
            carried = c.beta[k, 0] * x - f.phi_d[k, 0] * v + older
            v, x, level = g + older, g + carried, g + (carried + intercept)
            precision, e = exp(-0.5 * level), dynamics.resid[min(k, last_row), t]
            f.integrated[n, t], f.filtered[n, t], dynamics.level[k, t], dynamics.precision[k, t] = (
                v,
                x,
                level,
                precision,
            )
            older, alpha = _push(ladder, sums, weights, g), c.shock[k, 0, 0]
            g = (alpha * abs(e) + c.shock[k, 0, 1] * e) * precision - alpha * f.centre[k, 0]
        for i in range(0 if start else ladder.count[0]):
            kept[i] = sums[i]
    if start == 0:
        f.mark[0] = stop


@stage
def fractional_backward(a: FractionalAdjoint, start: int, stop: int) -> None:
    """The adjoint of the filter is the same filter, run from the last day to the first."""
    f, slopes = a.fractional, a.slopes
    dynamics, c, ladder = f.dynamics, f.dynamics.coefficients, f.ladder
    for k in range(slopes.opening.shape[0]):
        for t in range(slopes.opening.shape[1]):
            slopes.opening[k, t] = 0.0
    for n in range(f.regime.shape[0]):
        sums, regime = f.sums[n, 0], f.regime[n]
        for i in range(ladder.count[0]):
            sums[i] = 0.0
        d_g, later, by_d, later_by_d, d_d = splat(0.0), splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        through_beta, through_phi = splat(0.0), splat(0.0)
        for t in range(stop - 1, -1, -1):
            k = regime[t]
            alpha, gamma, precision = c.shock[k, 0, 0], c.shock[k, 0, 1], dynamics.precision[k, t]
            z = dynamics.resid[min(k, dynamics.resid.shape[0] - 1), t] * precision
            size, slope = abs(z) - f.centre[k, 0], gamma + where(z < 0.0, -alpha, alpha)
            d_level = -0.5 * (a.d_log_precision[k, t] + d_g * (slope * z))
            a.d_resid[k, t] += d_g * slope * precision
            slopes.shock[k, 0, 0] += d_g * size
            slopes.shock[k, 0, 1] += d_g * z
            a.d_centre[k, 0] -= d_g * alpha
            slopes.intercept[k] += d_level
            if t < slopes.opening.shape[1]:
                slopes.opening[k, t] = d_level
            d_d += by_d * (alpha * size + gamma * z)
            d_x = d_level + through_beta
            d_v = d_x - through_phi
            through_beta, through_phi = c.beta[k, 0] * d_x, f.phi_d[k, 0] * d_x
            if t:
                slopes.beta[k, 0] += d_x * f.filtered[n, t - 1]
                a.d_phi_d[k, 0] -= d_x * f.integrated[n, t - 1]
            d_g, by_d = d_v + later, later_by_d
            later = _push(ladder, sums, f.weights[n, 0], d_v)
            later_by_d = _total(ladder, sums, f.weights[n, 1])
        a.d_phi_d[n, 1] += d_d
