"""The covariance matrices of a wide BEKK(1, 1), one in each lane: their densities, recursion and adjoints.

A column holds the packed matrix H of one change of regime, from i to j, and WIDTH columns make a block of lanes.
Entry e is in row a and column b of H. M is the mean of H over i, given j and the day's returns.
"""

import math

import numpy as np

from stvol.core.simd.frames import Floats1, Floats2, Frame, Lanes1, Lanes2, lanes
from stvol.core.simd.functions import log, log_gamma
from stvol.core.simd.jit import inline
from stvol.core.simd.lanes import WIDTH, Lanes, splat
from stvol.models.multivariate.blocked import Factors, factorize, factors, invert

_INTERCEPT, _NEWS = 1, 2  # their places in `Matrices.coefficients`


class Columns(Frame):
    """Two views of one array."""

    lanes: Lanes2  # (row, block)
    numbers: Floats2  # (row, column)


class Matrices(Frame):
    entries: int  # of a packed matrix
    factors: Factors
    history: Columns  # H, day after day
    # Each entry of the first H; of the intercept; and of the weights on x x', on any x- x-' and on M. Then any nu.
    coefficients: Columns
    gradients: Columns  # for those. The rows of the first H carry the gradient for each day's H back through the days
    d_collapsed: Columns  # (entry,): the gradient for M, through each of tomorrow's matrices
    d_row: Columns  # (asset,)
    follows: Columns  # (change of regime,): 1 where the column's change begins in the regime in which that one ends
    precedes: Columns  # its transpose
    # The rest have one row.
    origin: Columns  # the probability of i, given j and today's returns
    log_density: Columns
    d_origin: Columns
    d_log_density: Columns


def allocate(assets: int, regimes: int, vectors: int, coefficients: int, days: int) -> Matrices:
    """Make room for this many parameter vectors at once, which must be one unless there is one regime."""
    entries, blocks = assets * (assets + 1) // 2, math.ceil(vectors * regimes**2 / WIDTH)

    def columns(rows: int) -> Columns:
        array = lanes(rows, blocks)
        return Columns(array, array.reshape(rows, -1))

    follows, precedes = columns(regimes**2), columns(regimes**2)
    links = np.equal.outer(np.arange(regimes**2) % regimes, np.arange(regimes**2) // regimes)
    follows.numbers[:, : regimes**2], precedes.numbers[:, : regimes**2] = links, links.T
    return Matrices(
        entries=entries,
        factors=factors(assets),
        history=columns(days * entries),
        coefficients=columns(coefficients),
        gradients=columns(coefficients),
        d_collapsed=columns(entries),
        d_row=columns(assets),
        follows=follows,
        precedes=precedes,
        origin=columns(1),
        log_density=columns(1),
        d_origin=columns(1),
        d_log_density=columns(1),
    )


@inline
def begin(f: Matrices, place: int) -> None:
    """Put the first day's matrices at this place in the history."""
    for e in range(f.entries):
        for block in range(f.history.lanes.shape[1]):
            f.history.lanes[place + e, block] = f.coefficients.lanes[e, block]


@inline
def reset_gradients(f: Matrices, value: float) -> None:
    for n in range(f.gradients.lanes.shape[0]):
        for block in range(f.gradients.lanes.shape[1]):
            f.gradients.lanes[n, block] = value


@inline
def _has_nu(f: Matrices) -> bool:
    return f.coefficients.lanes.shape[0] % f.entries > 0


@inline
def _log_density(f: Matrices, place: int, block: int, x: Floats1) -> tuple[Lanes, Lanes, Lanes]:
    """Return the log density, and its derivatives with respect to -x' H^-1 x / 2 and nu."""
    (log_det, distance), n = factorize(f.factors, f.history.lanes, place, block, x), x.shape[0]
    if not _has_nu(f):
        return -0.5 * (log_det + distance + n * math.log(2 * math.pi)), splat(1.0), splat(0.0)
    nu = f.coefficients.lanes[f.coefficients.lanes.shape[0] - 1, block]
    (upper, d_upper), (lower, d_lower) = log_gamma(0.5 * (nu + n)), log_gamma(0.5 * nu)
    log_base, weight = log(1.0 + distance / (nu - 2.0)), (nu + n) / (nu - 2.0 + distance)
    value = upper - lower - 0.5 * (n * log(math.pi * (nu - 2.0)) + log_det + (nu + n) * log_base)
    return value, weight, 0.5 * (d_upper - d_lower - log_base + (weight * distance - n) / (nu - 2.0))


@inline
def log_densities(f: Matrices, place: int, x: Floats1) -> None:
    for block in range(f.history.lanes.shape[1]):
        f.log_density.lanes[0, block] = _log_density(f, place, block, x)[0]


@inline
def log_densities_backward(f: Matrices, place: int, x: Floats1) -> None:
    """The derivative of a log density with respect to H is (weight * w w' - H^-1) / 2, where w = H^-1 x."""
    d, w, inverse, n = f.gradients.lanes, f.factors.solved, f.factors.lower, x.shape[0]
    for block in range(d.shape[1]):
        _, weight, by_nu = _log_density(f, place, block, x)
        invert(f.factors)
        by_density, e = f.d_log_density.lanes[0, block], 0
        if _has_nu(f):
            d[d.shape[0] - 1, block] += by_density * by_nu
        for b in range(n):
            weighted = weight * w[b]
            f.d_row.lanes[b, block] -= by_density * weighted
            d[e, block] += 0.5 * by_density * (weighted * w[b] - inverse[b, b])
            for a in range(b + 1, n):  # each stands for two entries of H
                d[e + a - b, block] += by_density * (weighted * w[a] - inverse[a, b])
            e += n - b


@inline
def _combined(weights: Lanes1, values: Columns, row: int, block: int) -> Lanes:
    """Add up the columns in a row of `values`, with a weight for each. With one regime, the lanes stay apart."""
    if weights.shape[0] == 1:
        return values.lanes[row, block]
    total = weights[0] * values.numbers[row, 0]
    for column in range(1, weights.shape[0]):
        total += weights[column] * values.numbers[row, column]
    return total


@inline
def _collapsing_weights(f: Matrices, block: int, weights: Lanes1) -> None:
    """Fill in the weight of each of today's matrices in the M from which tomorrow's follow."""
    for column in range(weights.shape[0]):
        weights[column] = f.follows.lanes[column, block] * f.origin.numbers[0, column]


@inline
def advance(f: Matrices, place: int, x: Floats1, weights: Lanes1, asymmetric: bool) -> None:
    """Compute tomorrow's matrices from those at this place in the history.

    `weights` is scratch space, with a register for each change of regime.
    """
    c, size = f.coefficients.lanes, f.entries
    for block in range(c.shape[1]):
        _collapsing_weights(f, block, weights)
        e = 0
        for b in range(x.shape[0]):
            x_b = x[b]
            for a in range(b, x.shape[0]):
                value = c[_INTERCEPT * size + e, block] + c[_NEWS * size + e, block] * (x[a] * x_b)
                if asymmetric:
                    value += c[(_NEWS + 1) * size + e, block] * (min(x[a], 0.0) * min(x_b, 0.0))
                collapsed = _combined(weights, f.history, place + e, block)
                value += c[(_NEWS + asymmetric + 1) * size + e, block] * collapsed
                f.history.lanes[place + size + e, block] = value
                e += 1


@inline
def _recursion_backward(f: Matrices, place: int, block: int, x: Floats1, weights: Lanes1, asymmetric: bool) -> None:
    """Carry the gradient for tomorrow's matrices back to the coefficients, to x and to M."""
    c, d, d_row, size, e = f.coefficients.lanes, f.gradients.lanes, f.d_row.lanes, f.entries, 0
    _collapsing_weights(f, block, weights)
    for a in range(x.shape[0]):
        d_row[a, block] = 0.0
    for b in range(x.shape[0]):
        x_b, by_column = x[b], splat(0.0)
        for a in range(b, x.shape[0]):
            x_a, adjoint, by_product = x[a], d[e, block], splat(0.0)
            d[_INTERCEPT * size + e, block] += adjoint
            for term in range(_NEWS, _NEWS + asymmetric + 1):
                if term == _NEWS or (x_a < 0.0 and x_b < 0.0):
                    d[term * size + e, block] += adjoint * (x_a * x_b)
                    by_product += adjoint * c[term * size + e, block]
            d_row[a, block] += by_product * x_b
            by_column += by_product * x_a
            memory = (_NEWS + asymmetric + 1) * size + e
            d[memory, block] += adjoint * _combined(weights, f.history, place + e, block)
            f.d_collapsed.lanes[e, block] = adjoint * c[memory, block]
            e += 1
        d_row[b, block] += by_column


@inline
def advance_backward(f: Matrices, place: int, x: Floats1, weights: Lanes1, asymmetric: bool) -> None:
    """Carry the gradient for tomorrow's matrices back to the coefficients, x, `origin` and today's matrices."""
    for block in range(f.origin.lanes.shape[1]):
        _recursion_backward(f, place, block, x, weights, asymmetric)
    for block in range(f.origin.lanes.shape[1]):
        for column in range(weights.shape[0]):
            weights[column] = f.precedes.lanes[column, block]
        origin, by_origin = f.origin.lanes[0, block], splat(0.0)
        for e in range(f.entries):
            by_collapsed = _combined(weights, f.d_collapsed, e, block)
            by_origin += by_collapsed * f.history.lanes[place + e, block]
            f.gradients.lanes[e, block] = by_collapsed * origin
        f.d_origin.lanes[0, block] = by_origin
