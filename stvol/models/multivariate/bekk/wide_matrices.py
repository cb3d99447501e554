"""The covariance matrices of a wide BEKK(1, 1), one in each lane: their densities, recursion and adjoints.

A column holds the packed matrix H of one change of regime, from i to j, and WIDTH columns make a block of lanes.
Entry e is in row a and column b of H. M is the mean of H over i, given j and the day's returns.
"""

import math

import numpy as np

from stvol.core.simd.frames import Floats1, Floats2, Frame, Lanes1, Lanes2, Lanes3, lanes, registers
from stvol.core.simd.functions import log, log_gamma
from stvol.core.simd.jit import inline
from stvol.core.simd.lanes import WIDTH, Lanes, splat
from stvol.models.multivariate.blocked import Factors, entry, factorize, factors, invert

_MOST_TERMS = 3


class Columns(Frame):
    """Two views of one array."""

    lanes: Lanes2  # (row, block)
    numbers: Floats2  # (row, column)


class Matrices(Frame):
    entries: int  # of a packed matrix
    factors: Factors
    history: Columns  # H, day after day
    # The entries of the first H and of the intercept; the diagonals of A, of any D and of B; then any nu.
    coefficients: Columns
    gradients: Columns  # for those. The rows of the first H carry the gradient for each day's H back through the days
    # (block, term, asset): A x, any D x-, and the diagonal of B. Each entry of H has the product of two of each term.
    terms: Lanes3
    d_terms: Lanes3
    d_collapsed: Columns  # (row,): the gradient for one column of M, through each of tomorrow's matrices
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
    terms = (coefficients - 2 * entries) // assets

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
        terms=lanes(blocks, terms, assets),
        d_terms=lanes(blocks, terms, assets),
        d_collapsed=columns(assets),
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
def _diagonal(f: Matrices, term: int, asset: int) -> int:
    """The row of `Matrices.coefficients` that holds an entry of A, D or B."""
    return 2 * f.entries + term * f.terms.shape[2] + asset


@inline
def _has_nu(f: Matrices) -> bool:
    return f.coefficients.lanes.shape[0] > _diagonal(f, f.terms.shape[1], 0)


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
            d[e, block] += 0.5 * by_density * (weighted * w[b] - entry(inverse, b, b))
            for a in range(b + 1, n):  # each stands for two entries of H
                d[e + a - b, block] += by_density * (weighted * w[a] - entry(inverse, a, b))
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
def _multiplier(x: float, term: int, asymmetric: bool) -> float:
    """What multiplies an entry of A, D or B in `Matrices.terms`."""
    return x if term == 0 else min(x, 0.0) if term == 1 and asymmetric else 1.0


@inline
def _fill_terms(f: Matrices, x: Floats1, asymmetric: bool) -> None:
    for block in range(f.terms.shape[0]):
        for term in range(2 + asymmetric):
            for a in range(x.shape[0]):
                coefficient = f.coefficients.lanes[_diagonal(f, term, a), block]
                f.terms[block, term, a] = coefficient * _multiplier(x[a], term, asymmetric)
                f.d_terms[block, term, a] = 0.0


@inline
def advance(f: Matrices, place: int, x: Floats1, weights: Lanes1, asymmetric: bool) -> None:
    """Compute tomorrow's matrices from those at this place in the history.

    `weights` is scratch space, with a register for each change of regime.
    """
    _fill_terms(f, x, asymmetric)
    for block in range(f.terms.shape[0]):
        _collapsing_weights(f, block, weights)
        news, bad_news, memory, e = f.terms[block, 0], f.terms[block, 1], f.terms[block, 1 + asymmetric], 0
        for b in range(x.shape[0]):
            news_b, bad_news_b, memory_b = news[b], bad_news[b], memory[b]
            for a in range(b, x.shape[0]):
                value = f.coefficients.lanes[f.entries + e, block] + news[a] * news_b
                if asymmetric:
                    value += bad_news[a] * bad_news_b
                collapsed = _combined(weights, f.history, place + e, block)
                f.history.lanes[place + f.entries + e, block] = value + memory[a] * memory_b * collapsed
                e += 1


@inline
def _recursion_backward(
    f: Matrices, place: int, block: int, b: int, first: int, weights: Lanes1, asymmetric: bool
) -> None:
    """Carry the gradient for column b of tomorrow's matrices back to the intercept, `terms` and M.

    The column's entry in row a is entry `first` + a.
    """
    d, terms, d_terms, last = f.gradients.lanes, f.terms[block], f.d_terms[block], 1 + asymmetric
    at_b, d_at_b = registers(_MOST_TERMS), registers(_MOST_TERMS)
    _collapsing_weights(f, block, weights)
    for term in range(last + 1):
        at_b[term] = terms[term, b]
    for a in range(b, terms.shape[1]):
        adjoint, collapsed = d[first + a, block], _combined(weights, f.history, place + first + a, block)
        d[f.entries + first + a, block] += adjoint
        f.d_collapsed.lanes[a, block] = adjoint * terms[last, a] * at_b[last]
        for term in range(last + 1):
            by_product = adjoint * collapsed if term == last else adjoint
            d_at_b[term] += by_product * terms[term, a]
            d_terms[term, a] += by_product * at_b[term]
    for term in range(last + 1):
        d_terms[term, b] += d_at_b[term]


@inline
def _collapse_backward(f: Matrices, place: int, block: int, b: int, first: int, weights: Lanes1) -> None:
    """Carry the gradient for column b of M back to `origin` and today's matrices."""
    for column in range(weights.shape[0]):
        weights[column] = f.precedes.lanes[column, block]
    origin, by_origin = f.origin.lanes[0, block], splat(0.0)
    for a in range(b, f.terms.shape[2]):
        by_collapsed = _combined(weights, f.d_collapsed, a, block)
        by_origin += by_collapsed * f.history.lanes[place + first + a, block]
        f.gradients.lanes[first + a, block] = by_collapsed * origin
    f.d_origin.lanes[0, block] += by_origin


@inline
def _terms_backward(f: Matrices, block: int, x: Floats1, asymmetric: bool) -> None:
    """Carry the gradient for `terms` back to the coefficients and x."""
    for a in range(x.shape[0]):
        f.d_row.lanes[a, block] = 0.0
        for term in range(2 + asymmetric):
            adjoint, row = f.d_terms[block, term, a], _diagonal(f, term, a)
            f.gradients.lanes[row, block] += adjoint * _multiplier(x[a], term, asymmetric)
            if term == 0 or (term == 1 and asymmetric and x[a] < 0.0):
                f.d_row.lanes[a, block] += adjoint * f.coefficients.lanes[row, block]


@inline
def advance_backward(f: Matrices, place: int, x: Floats1, weights: Lanes1, asymmetric: bool) -> None:
    """Carry the gradient for tomorrow's matrices back to the coefficients, x, `origin` and today's matrices."""
    blocks, first = f.terms.shape[0], 0
    _fill_terms(f, x, asymmetric)
    for block in range(blocks):
        f.d_origin.lanes[0, block] = 0.0
    for b in range(x.shape[0]):
        for block in range(blocks):
            _recursion_backward(f, place, block, b, first, weights, asymmetric)
        for block in range(blocks):
            _collapse_backward(f, place, block, b, first, weights)
        first += x.shape[0] - b - 1
    for block in range(blocks):
        _terms_backward(f, block, x, asymmetric)
