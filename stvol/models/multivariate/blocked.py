"""The Cholesky factor and the inverse of a large covariance matrix on SIMD lanes, in tiles that stay in registers.

A vector x is appended to the matrix H as one more row. Factoring then also gives L^-1 x, and inverting gives H^-1 x.
A square array is stored in panels of a few rows, column after column, so that a product reads consecutive memory.
"""

from stvol.core.simd.frames import Floats1, Frame, Lanes1, Lanes2, Lanes3, lanes, registers
from stvol.core.simd.functions import LN2, log
from stvol.core.simd.jit import inline
from stvol.core.simd.lanes import Lanes, exponent, normalizer, splat, sqrt

_SHIFT = 2
_TILE = 1 << _SHIFT  # the rows in a panel, and the side of a tile
_TILE_CELLS = _TILE * _TILE


class Factors(Frame):
    """The square arrays are (panel, column, row in the panel). They have room for x, and are padded with zeros."""

    lower: Lanes3  # L, without its diagonal
    inverse_pivots: Lanes1  # 1 / diag(L), and 1 beyond the matrix
    upper: Lanes3  # the transpose of L^-1
    solved: Lanes1  # H^-1 x


def factors(n: int) -> Factors:
    shape = (panels := n // _TILE + 1), panels * _TILE, _TILE
    return Factors(lanes(*shape), lanes(shape[1], fill=1.0), lanes(*shape), lanes(n))


@inline
def entry(square: Lanes3, row: int, column: int) -> Lanes:
    return square[row >> _SHIFT, column, row & (_TILE - 1)]


@inline
def _put(square: Lanes3, row: int, column: int, value: Lanes) -> None:
    square[row >> _SHIFT, column, row & (_TILE - 1)] = value


@inline
def _add_products(a: Lanes2, b: Lanes2, first: int, stop: int, sign: float, tile: Lanes1) -> None:
    """Add sign * a b' to a tile, which is stored column after column. Only these columns of the two panels count."""
    for k in range(first, stop):
        for c in range(_TILE):
            for r in range(_TILE):
                tile[c * _TILE + r] += sign * a[k, r] * b[k, c]


@inline
def _substitute(f: Factors, panel: Lanes2, j: int, first: int, tile: Lanes1, pivoting: bool) -> None:
    """Store a tile of A L'^-1 in `panel` from column j on, given that of A.

    The panel's earlier columns are done, and are zero before `first`.
    """
    factor = f.lower[j >> _SHIFT]
    _add_products(panel, factor, first, j, -1.0, tile)
    for c in range(_TILE):
        for k in range(_TILE):  # a constant count lets the compiler unroll
            for r in range(_TILE):
                if k < c:
                    tile[c * _TILE + r] -= tile[k * _TILE + r] * factor[j + k, c]
        if pivoting and j + c < f.solved.shape[0]:
            f.inverse_pivots[j + c] = 1.0 / sqrt(tile[c * _TILE + c])
        scale = f.inverse_pivots[j + c]
        for r in range(_TILE):
            panel[j + c, r] = tile[c * _TILE + r] = tile[c * _TILE + r] * scale


@inline
def _factorize_tile(f: Factors, i: int, j: int, pivoting: bool) -> None:
    panel, tile = f.lower[i >> _SHIFT], registers(_TILE_CELLS)
    for c in range(_TILE):
        for r in range(_TILE):
            tile[c * _TILE + r] = panel[j + c, r]
    _substitute(f, panel, j, 0, tile, pivoting)


@inline
def factorize(f: Factors, packed: Lanes2, offset: int, column: int, x: Floats1) -> tuple[Lanes, Lanes]:
    """Factor the matrix in packed[offset:, column], and return ln det H and x' H^-1 x; NaN if it is indefinite."""
    n, size = x.shape[0], f.lower.shape[1]
    for j in range(size):
        for i in range(n, size):  # the last matrix may have left NaN in the padding
            _put(f.lower, i, j, splat(x[j] if i == n and j < n else 0.0))
        for i in range(j, n):
            _put(f.lower, i, j, packed[offset + i - j, column])
        offset += n - j
    for i in range(0, size, _TILE):
        for j in range(0, i, _TILE):
            _factorize_tile(f, i, j, False)
        _factorize_tile(f, i, i, True)
    product, halvings, distance = splat(1.0), splat(0.0), splat(0.0)
    for i in range(n):
        halvings += exponent(product)
        product *= f.inverse_pivots[i] * normalizer(product)
        distance += entry(f.lower, n, i) * entry(f.lower, n, i)
    return -2.0 * (halvings * LN2 + log(product)), distance


@inline
def invert(f: Factors) -> None:
    """After `factorize`, fill `solved`, and overwrite the lower triangle of `lower` with H^-1."""
    n = f.solved.shape[0]
    for i in range(0, n, _TILE):
        for j in range(i, f.lower.shape[1], _TILE):
            identity = registers(_TILE_CELLS)
            for c in range(_TILE):
                identity[c * _TILE + c] = 1.0 * (i == j)
            _substitute(f, f.upper[i >> _SHIFT], j, i, identity, False)
    for i in range(n):
        f.solved[i] = -entry(f.upper, i, n)
    for i in range(0, n, _TILE):
        for j in range(0, i + 1, _TILE):
            tile = registers(_TILE_CELLS)
            _add_products(f.upper[i >> _SHIFT], f.upper[j >> _SHIFT], i, n, 1.0, tile)
            for c in range(_TILE):
                for r in range(_TILE):
                    f.lower[i >> _SHIFT, j + c, r] = tile[c * _TILE + r]
