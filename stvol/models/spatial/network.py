"""A weight matrix with the quantities that depend on it alone, cached so that fits on one network share them."""

import hashlib
import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from stvol.core.simd.jit import kernel
from stvol.models.spatial.determinant import DENSE_LIMIT, LogDeterminant, log_determinant
from stvol.models.spatial.probing import links

_SOLVE_TOLERANCE = 1e-10
_PERRON_STEPS = 500


class Network:
    """Equal, and of equal hash, when the weights are."""

    def __init__(self, weights: sparse.csr_array) -> None:
        self.weights, self.size, self.links = weights, weights.shape[0], links(weights)
        self.digest = hashlib.sha256(b"".join(part.tobytes() for part in self.links)).hexdigest()[:32]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and other.digest == self.digest

    @property
    def dense(self) -> bool:
        """Whether it is small enough for dense matrices."""
        return self.size <= DENSE_LIMIT

    @cached_property
    def normalized(self) -> bool:
        sums = self.weights.sum(axis=1)
        return bool(np.abs(sums[sums > 0] - 1).max(initial=0.0) < 1e-9)

    @cached_property
    def radius(self) -> float:
        """The spectral radius, or a close bound on it. |rho| stays below its inverse."""
        if self.normalized:
            return 1.0
        if self.dense:
            largest = float(np.abs(np.linalg.eigvals(self.weights.toarray())).max())
            return largest if largest > 1e-6 * self.weights.max() else float(self.weights.sum(axis=1).max())
        vector, shift = np.ones(self.size), self.weights.sum() / self.size
        for _ in range(_PERRON_STEPS):
            vector = self.weights @ vector + shift * vector
            vector = np.maximum(vector / vector.max(), 1e-200)
        return float((self.weights @ vector / vector).max())  # Collatz and Wielandt's bound

    @cached_property
    def determinant(self) -> LogDeterminant:
        """As a function of rho * radius."""
        return log_determinant(self.weights / self.radius)

    @cached_property
    def mutual(self) -> np.ndarray:
        """w[i, j] * w[j, i] for each link; they add up to tr(W^2)."""
        rows = np.repeat(np.arange(self.size), np.diff(self.weights.indptr))
        return self.weights.data * self.weights[self.weights.indices, rows] if len(rows) else np.empty(0)


def network_of(weights: sparse.csr_array) -> Network:
    return _first_equal(Network(weights))


@lru_cache(maxsize=8)
def _first_equal(network: Network) -> Network:
    return network


class Multiplier:
    """(I - rho W)^-1, which carries a shock through the network within a day."""

    def __init__(self, network: Network, rho: float) -> None:
        self.network, self.rho = network, rho
        self.matrix: Any = None
        if network.dense:
            self.matrix = np.linalg.inv(np.eye(network.size) - rho * network.weights.toarray())

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        """`columns` is (location, any)."""
        if self.matrix is not None:
            return self.matrix @ columns
        rate = max(abs(self.rho) * self.network.radius, _SOLVE_TOLERANCE)
        sweeps = math.ceil(math.log(_SOLVE_TOLERANCE) / math.log(rate))
        return _relax(*self.network.links, self.rho, np.ascontiguousarray(columns), sweeps)


@kernel
def _relax(
    starts: np.ndarray, targets: np.ndarray, weights: np.ndarray, rho: float, columns: np.ndarray, sweeps: int
) -> np.ndarray:
    """x = columns + rho W x by Gauss-Seidel. The sweeps are counted beforehand, so no column depends on another."""
    solution, row = columns.copy(), np.empty(columns.shape[1])
    for _ in range(sweeps):
        for i in range(len(columns)):
            for c in range(len(row)):
                row[c] = columns[i, c]
            for link in range(starts[i], starts[i + 1]):
                j, weight = targets[link], rho * weights[link]
                for c in range(len(row)):
                    row[c] += weight * solution[j, c]
            for c in range(len(row)):
                solution[i, c] = row[c]
    return solution
