"""Traces of polynomials in a large sparse matrix W, as sums of v' p(W) v over probes v.

A probe holds random signs at the locations of one colour. Locations share a colour only if they are far apart, so the
traces of low degree are exact, and the error of the others averages out.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stvol.core.simd.frames import Floats1, Frame, Ints1, Lanes1, Lanes2, Lanes3, lanes, registers
from stvol.core.simd.jit import inline, kernel
from stvol.core.simd.lanes import WIDTH, splat
from stvol.core.simd.steps import stage

_VECTORS_AT_ONCE = 4  # of lanes, which stay in registers


def power_traces(w: sparse.csr_array, colours: int, degree: int) -> np.ndarray:
    """Return tr(W^k) for k from 1 to `degree`."""
    traces = np.zeros(degree)
    for frame, cells, signs in _probes(w, colours):
        multiply, flat = _multiply(frame), frame.vectors.reshape(2, -1)
        for power in range(degree):
            multiply(power)
            traces[power] += flat[1 - power % 2].take(cells) @ signs
    return traces


def chebyshev_traces(w: sparse.csr_array, colours: int, products: int) -> np.ndarray:
    """Return tr T_k(W) of a symmetric W, for the Chebyshev polynomials of degree 0 to twice `products`.

    Each product with W gives two traces, since T_2k+1 = 2 T_k T_k+1 - T_1 and T_2k+2 = 2 T_k+1^2 - T_0.
    """
    sums = np.zeros((products, 2))
    for frame, _, _ in _probes(w, colours, products):
        _chebyshev(frame)(0, products)
        sums += frame.sums.sum(axis=-1)
    return np.append(w.shape[0], 2 * sums - [sums[0, 0], w.shape[0]])


def links(w: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The CSR arrays as kernels take them. Unsigned indices spare numba a test for negative ones."""
    return w.indptr.astype(np.uint64), w.indices.astype(np.uint32), np.ascontiguousarray(w.data, dtype=float)


@kernel
def _colour(starts: np.ndarray, targets: np.ndarray, colours: int) -> np.ndarray:
    """Give each location the colour that a breadth-first search from it meets last."""
    count, reach = len(starts) - 1, 3 * colours
    colour, visited, queue = np.full(count, -1), np.full(count, -1), np.empty(reach, dtype=np.int64)
    met = np.full(colours, -1)
    for i in range(count):
        queue[0], visited[i], head, tail, unmet = i, i, 0, 1, colours
        while head < tail and unmet > 1:
            for link in range(starts[queue[head]], starts[queue[head] + 1]):
                j = targets[link]
                if visited[j] != i and tail < reach and unmet > 1:
                    visited[j], queue[tail] = i, j
                    tail += 1
                    if colour[j] >= 0 and met[colour[j]] != i:
                        met[colour[j]] = i
                        unmet -= 1
            head += 1
        choice = i % colours
        while met[choice] == i:
            choice = (choice + 1) % colours
        colour[i] = choice
    return colour


class _Probes(Frame):
    starts: Ints1
    targets: Ints1
    weights: Floats1
    vectors: Lanes3  # (2, location, vector): p_k(W) v for an even and an odd k. Each lane is one probe v
    sums: Lanes2  # (k, 2): the inner products of the vector of degree k + 1 with the one before, and with itself


def _probes(w: sparse.csr_array, colours: int, products: int = 0) -> Iterator[tuple[_Probes, np.ndarray, np.ndarray]]:
    """Load one batch of probes after another, and yield their frame, their cells that are not zero, and the signs."""
    both = sparse.csr_array(w + w.T)
    order = csgraph.reverse_cuthill_mckee(both, symmetric_mode=True)  # neighbours come to lie close in memory
    w, both = w[order][:, order], both[order][:, order]
    colour = _colour(*links(both)[:2], colours)
    sign = np.random.default_rng(0).choice([-1.0, 1.0], len(colour))
    vectors, at_once = lanes(2, len(colour), _VECTORS_AT_ONCE), _VECTORS_AT_ONCE * WIDTH
    frame = _Probes(w.indptr.astype(np.int64), w.indices.astype(np.int64), links(w)[2], vectors, lanes(products, 2))
    for first in range(0, colours, at_once):
        members = np.flatnonzero((colour >= first) & (colour < first + at_once))
        cells = members * at_once + colour[members] - first
        vectors[:] = 0.0
        vectors.reshape(-1)[cells] = sign[members]
        yield frame, cells, sign[members]


@inline
def _add_row(f: _Probes, i: int, vectors: Lanes2, total: Lanes1) -> None:
    """Add row i of the product of W and the vectors to `total`."""
    for link in range(f.starts[i], f.starts[i + 1]):
        for c in range(_VECTORS_AT_ONCE):
            total[c] += f.weights[link] * vectors[f.targets[link], c]


@stage
def _multiply(f: _Probes, power: int, stop: int) -> None:
    """Compute W^(power + 1) v from W^power v."""
    now, then = f.vectors[power % 2], f.vectors[1 - power % 2]
    for i in range(now.shape[0]):
        total = registers(_VECTORS_AT_ONCE)
        _add_row(f, i, now, total)
        for c in range(_VECTORS_AT_ONCE):
            then[i, c] = total[c]


@stage
def _chebyshev(f: _Probes, start: int, stop: int) -> None:
    """Run T_k+1 = 2 W T_k - T_k-1 from T_1 = W, each vector overwriting the last but one."""
    for k in range(start, stop):
        now, then, factor = f.vectors[k % 2], f.vectors[1 - k % 2], 2.0 if k else 1.0
        cross, square = splat(0.0), splat(0.0)
        for i in range(now.shape[0]):
            total = registers(_VECTORS_AT_ONCE)
            _add_row(f, i, now, total)
            for c in range(_VECTORS_AT_ONCE):
                then[i, c] = value = factor * total[c] - then[i, c]
                cross += value * now[i, c]
                square += value * value
        f.sums[k, 0], f.sums[k, 1] = cross, square
