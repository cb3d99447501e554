"""ln|I - rho W| for every rho at once: from eigenvalues where they are affordable, else from estimated traces."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stvol.models.spatial.probing import chebyshev_traces, power_traces

DENSE_LIMIT = 1500  # the most locations for which a dense matrix is formed

_COLOURS, _POWERS = 256, 96
_CHEBYSHEV_COLOURS, _CHEBYSHEV_PRODUCTS = 320, 20  # so few products leave time for more probes
_ARNOLDI_STEPS = 60


class LogDeterminant(NamedTuple):
    """sum(weight * ln|1 - rho * root|) - sum(traces[k - 1] * rho^k / k). With all eigenvalues known, no traces."""

    roots: np.ndarray
    weight: np.ndarray
    traces: np.ndarray
    outline: np.ndarray  # the eigenvalues, or estimates of the outer ones

    def __call__(self, rho: Any) -> np.ndarray:
        rho, powers = np.asarray(rho)[..., None], np.arange(1, len(self.traces) + 1)
        return np.log(np.abs(1 - rho * self.roots)) @ self.weight - rho**powers @ (self.traces / powers)

    def derivative(self, rho: Any) -> np.ndarray:
        rho = np.asarray(rho)[..., None]
        series = rho ** np.arange(len(self.traces)) @ self.traces
        return -(self.roots / (1 - rho * self.roots)).real @ self.weight - series


def log_determinant(w: sparse.csr_array, dense_limit: int = DENSE_LIMIT) -> LogDeterminant:
    """Of a non-negative `w` with spectral radius at most 1. The determinant factors over its strong components."""
    if w.shape[0] <= dense_limit:
        roots, rest = _eigenvalues(w.toarray()), np.empty(0, dtype=int)
    else:
        roots, rest = _small_components(w, dense_limit)
    if not len(rest):
        return LogDeterminant(roots, np.ones(len(roots)), np.empty(0), roots)
    large = w[rest][:, rest]
    symmetric = _symmetric_form(large)
    nodes, weight, traces = _power_series(large) if symmetric is None else _quadrature(symmetric)
    outer = _outer_eigenvalues(large, _ARNOLDI_STEPS) if symmetric is None else _outer_eigenvalues(symmetric, 2)
    outline = np.concatenate([roots, outer])
    return LogDeterminant(np.append(roots, nodes), np.append(np.ones(len(roots)), weight), traces, outline)


def _power_series(w: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The series' tail is continued at its last even and odd terms, as eigenvalues at 1 and -1 would continue it."""
    traces = power_traces(w, _COLOURS, _POWERS)
    tail = np.array([traces[-1] + traces[-2], traces[-1] - traces[-2]]) / 2
    return np.array([1.0, -1.0]), tail, traces - tail[0] - tail[1] * (-1.0) ** np.arange(1, _POWERS + 1)


def _quadrature(w: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Put weights on Chebyshev's nodes that give a polynomial the sum that it has over the eigenvalues of `w`.

    Those are real, so this converges far faster than the power series.
    """
    traces = chebyshev_traces(w, _CHEBYSHEV_COLOURS, _CHEBYSHEV_PRODUCTS)
    degrees = np.arange(len(traces))
    angles = np.pi * (degrees + 0.5) / len(traces)
    return np.cos(angles), (2 * np.cos(np.outer(angles, degrees)) @ traces - traces[0]) / len(traces), np.empty(0)


def _symmetric_form(w: Any) -> Any:
    """Return a symmetric matrix that is similar to a dense or sparse `w`, or None if there is no obvious one.

    Symmetric weights have one, and so have equal ones that were row-normalised.
    """
    top = w.max(axis=1).toarray().ravel() if sparse.issparse(w) else w.max(axis=1)
    rescaled = w / np.where(top > 0, top, 1)[:, None]
    if any(abs(each - each.T).max() <= 1e-15 * each.max() for each in (w, rescaled)):
        return (w * w.T) ** 0.5
    return None


def _eigenvalues(w: np.ndarray) -> np.ndarray:
    symmetric = _symmetric_form(w)
    return (np.linalg.eigvals(w) if symmetric is None else np.linalg.eigvalsh(symmetric)).astype(complex)


def _small_components(w: sparse.csr_array, dense_limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of the components that are small or well filled, and the locations of the others."""
    component = csgraph.connected_components(w, connection="strong")[1]
    order, sizes = np.argsort(component, kind="stable"), np.bincount(component)
    w, ends = w[order][:, order], np.cumsum(sizes)
    roots, rest = [np.zeros(1, dtype=complex)], [np.empty(0, dtype=int)]
    for start, stop in zip((ends - sizes)[sizes > 1], ends[sizes > 1], strict=True):
        block, size = w[start:stop, start:stop], stop - start
        if size <= min(_COLOURS, dense_limit) or block.nnz >= size * size / 8:
            roots.append(_eigenvalues(block.toarray()))
        else:
            rest.append(order[start:stop])
    return np.concatenate(roots), np.sort(np.concatenate(rest))


def _outer_eigenvalues(w: sparse.csr_array, recent: int) -> np.ndarray:
    """Ritz values of a short Arnoldi run, which trace the rim of the spectrum, kept within the unit circle.

    Each vector is made orthogonal to the `recent` ones before it. Two suffice if `w` is symmetric (Lanczos's method).
    """
    steps = min(_ARNOLDI_STEPS, w.shape[0] - 1)
    basis, projected = np.zeros((steps + 1, w.shape[0])), np.zeros((steps + 1, steps))
    first = 1.0 + np.random.default_rng(0).standard_normal(w.shape[0])
    basis[0] = first / np.linalg.norm(first)
    for k in range(steps):
        vector, earlier = w @ basis[k], slice(max(k + 1 - recent, 0), k + 1)
        for _ in range(2):
            overlap = basis[earlier] @ vector
            vector -= overlap @ basis[earlier]
            projected[earlier, k] += overlap
        projected[k + 1, k] = np.linalg.norm(vector)
        if projected[k + 1, k] < 1e-12:
            break
        basis[k + 1] = vector / projected[k + 1, k]
    values = np.linalg.eigvals(projected[:-1]).astype(complex)
    return values / np.maximum(np.abs(values), 1.0)
