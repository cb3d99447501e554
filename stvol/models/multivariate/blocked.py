"""The Cholesky factor and the inverse of a large covariance matrix on SIMD lanes, in tiles that stay in registers.

A vector x is appended to the matrix H as one more row. Factoring then also gives L^-1 x, and inverting gives H^-1 x.
"""

from stvol.core.simd.frames import Floats1, Frame, Ints2, Lanes1, Lanes2, lanes, registers
from stvol.core.simd.functions import LN2, log
from stvol.core.simd.jit import inline
from stvol.core.simd.lanes import Lanes, exponent, normalizer, splat, sqrt
from stvol.models.multivariate.algebra import packing

_TILE = 4
_TILE_CELLS = _TILE * _TILE


class Factors(Frame):
    """The square arrays have room for x, and are padded with zeros to whole tiles."""

    position: Ints2  # (n, n): of each entry in a packed matrix
    lower: Lanes2  # L, without its diagonal
    inverse_pivots: Lanes1  # 1 / diag(L), and 1 beyond the matrix
    upper: Lanes2  # the transpose of L^-1
    solved: Lanes1  # H^-1 x


def factors(n: int) -> Factors:
    size = (n // _TILE + 1) * _TILE
    return Factors(packing(n).position, lanes(size, size), lanes(size, fill=1.0), lanes(size, size), lanes(n))


@inline
def _products(a: Lanes2, i: int, b: Lanes2, j: int, first: int, stop: int, out: Lanes2, subtracting: bool) -> None:
    """Store a[i + r, first:stop] . b[j + c, first:stop] in out[i + r, j + c] over a tile, or subtract it from there."""
    tile = registers(_TILE_CELLS)
    for k in range(first, stop):
        for r in range(_TILE):
            for c in range(_TILE):
                tile[r * _TILE + c] += a[i + r, k] * b[j + c, k]
    for r in range(_TILE):
        for c in range(_TILE):
            out[i + r, j + c] = out[i + r, j + c] - tile[r * _TILE + c] if subtracting else tile[r * _TILE + c]


@inline
def _substitute(f: Factors, a: Lanes2, i: int, j: int, first: int, pivoting: bool) -> None:
    """Replace the tile of `a` at (i, j) by that of a L'^-1. Those to its left are done, and are zero before `first`."""
    _products(a, i, f.lower, j, first, j, a, True)
    row = registers(_TILE)
    for r in range(_TILE):
        for c in range(_TILE):
            rest = a[i + r, j + c]
            for k in range(_TILE):  # a constant count lets the compiler unroll
                if k < c:
                    rest -= row[k] * f.lower[j + c, j + k]
            if pivoting and r == c and j + c < f.solved.shape[0]:
                f.inverse_pivots[j + c] = 1.0 / sqrt(rest)
            a[i + r, j + c] = row[c] = rest * f.inverse_pivots[j + c]


@inline
def factorize(f: Factors, packed: Lanes2, offset: int, column: int, x: Floats1) -> tuple[Lanes, Lanes]:
    """Factor the matrix in packed[offset:, column], and return ln det H and x' H^-1 x; NaN if it is indefinite."""
    n = x.shape[0]
    for i in range(n):
        for j in range(i + 1):
            f.lower[i, j] = packed[offset + f.position[i, j], column]
        f.lower[n, i] = x[i]
    for i in range(n, f.lower.shape[0]):  # the last matrix may have left NaN in the padding
        for j in range(n if i == n else 0, i + 1):
            f.lower[i, j] = 0.0
    for i in range(0, f.lower.shape[0], _TILE):
        for j in range(0, i, _TILE):
            _substitute(f, f.lower, i, j, 0, False)
        _substitute(f, f.lower, i, i, 0, True)
    product, halvings, distance = splat(1.0), splat(0.0), splat(0.0)
    for i in range(n):
        halvings += exponent(product)
        product *= f.inverse_pivots[i] * normalizer(product)
        distance += f.lower[n, i] * f.lower[n, i]
    return -2.0 * (halvings * LN2 + log(product)), distance


@inline
def invert(f: Factors) -> None:
    """After `factorize`, fill `solved`, and overwrite the lower triangle of `lower` with H^-1."""
    n, size = f.solved.shape[0], f.lower.shape[0]
    for i in range(0, n, _TILE):
        for r in range(i, i + _TILE):
            for j in range(i, size):
                f.upper[r, j] = 1.0 * (r == j)
        for j in range(i, size, _TILE):
            _substitute(f, f.upper, i, j, i, False)
    for i in range(n):
        f.solved[i] = -f.upper[i, n]
    for i in range(0, n, _TILE):
        for j in range(0, i + 1, _TILE):
            _products(f.upper, i, f.upper, j, i, n, f.lower, False)
