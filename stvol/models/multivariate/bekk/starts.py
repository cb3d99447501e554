"""Starting values for MS-BEKK."""

from typing import NamedTuple

import numpy as np

from stvol.core.autodiff.recurrence import Arrays
from stvol.models.multivariate.algebra import outer, unvech, vech
from stvol.models.multivariate.bekk.spec import FEW_ASSETS, BekkSpec


class _Guess(NamedTuple):
    """Each is a pair: in the calmest regime and in the most turbulent."""

    shock: tuple[float, float]  # the squares of A and of B
    memory: tuple[float, float]
    level: tuple[float, float]  # of the covariance, against the sample's
    staying: tuple[float, float]


_GUESSES = (
    _Guess((0.04, 0.08), (0.93, 0.88), (0.5, 2.5), (0.99, 0.98)),
    _Guess((0.1, 0.1), (0.3, 0.3), (0.5, 1.7), (0.93, 0.93)),
    _Guess((0.02, 0.1), (0.92, 0.85), (0.2, 8.0), (0.9, 0.6)),
    _Guess((0.08, 0.05), (0.8, 0.93), (0.5, 3.0), (0.97, 0.95)),
)
_SINGLE = ((0.05, 0.93), (0.1, 0.8), (0.02, 0.97), (0.15, 0.4))
_MANY_ASSETS = 10
_DAYS_WITH_RIVAL_OPTIMA = 5000  # in shorter samples, an optimum with rotated matrices is more often the highest


def default_count(spec: BekkSpec, days: int) -> int:
    full = spec.structure == "full"
    if spec.regimes == 1 and not full and spec.assets > _MANY_ASSETS:
        return 2  # all starts reach the same optimum, and the distant ones take five times as long
    if spec.assets > FEW_ASSETS:
        return 4
    if spec.regimes > 1:
        return (24 if full else 16) if spec.assets == 2 else 16 if full else 8
    return 4 * min(1 + _DAYS_WITH_RIVAL_OPTIMA // days, 6) if full else 4


def starts(spec: BekkSpec, constants: Arrays, count: int, seed: int) -> np.ndarray:
    """The usual kinds of optimum with scalar matrices, then random ones."""
    center = constants["mean"] * spec.searches_mean
    covariance = unvech(constants["square"] - outer(center))
    root, scales = np.linalg.cholesky(covariance), np.sqrt(covariance.diagonal())
    thetas, staying = np.zeros((count, spec.searched.size)), np.empty((count, spec.regimes))
    for number, theta in enumerate(thetas):
        rng = np.random.default_rng([seed, number])
        plain = number < len(_GUESSES)
        guess = _plain_guess(spec, number) if plain else _random_guess(rng)
        shock, memory, level, staying[number] = (np.linspace(*pair, spec.regimes) for pair in guess)
        if spec.assets > FEW_ASSETS:  # a day's x x' has rank one, so a large matrix learns from it slowly
            shock, memory = shock * FEW_ASSETS / spec.assets, 1 - (1 - memory) * FEW_ASSETS / spec.assets
        level = level if spec.regimes > 1 else np.ones(1)
        intercept = level * (1 - shock - memory * bool(spec.order[1]))
        if not spec.targeting:
            theta[spec.slots("C")] = np.sqrt(intercept)[:, None] * vech(root)
        elif spec.regimes > 1:
            theta[spec.searched.slots("level")[:, 0]] = intercept
        for name in spec.terms:
            entries = np.sqrt((memory if name[0] == "B" else shock) * _share(spec, name))[:, None]
            if spec.structure != "scalar":
                rows, columns = spec.cells
                # Large entries off the diagonal of a persistent B, or any under targeting, would be infeasible.
                spread = 0.0 if plain or spec.targeting else 0.3 * (1 - memory[:, None]) / spec.assets**0.5
                noise = spread * rng.standard_normal((spec.regimes, len(rows)))
                entries = (entries * (rows == columns) + noise) * scales[rows] / scales[columns]
            if spec.structure == "full" and not plain and spec.assets <= FEW_ASSETS:
                turns = np.array([_turn(spec, name, number, rng) for _ in entries])
                entries = entries.reshape(turns.shape) @ root @ turns @ np.linalg.inv(root)
            theta[spec.slots(name)] = entries.reshape(spec.regimes, -1)
        if spec.searches_mean:
            theta[spec.slots("mu")] = center
        if spec.constant_noise:
            theta[spec.searched.slots("noise")[:, 0]] = level**2
        if spec.heavy_tailed:
            theta[spec.searched.slots("nu")] = 8.0
    spec.chain_starts(thetas, staying)
    return thetas


def from_scalar(spec: BekkSpec, scalar: BekkSpec, theta: np.ndarray) -> np.ndarray:
    """Return the vector of a diagonal model that is the same process as the scalar model's `theta`."""
    value = dict(zip(scalar.searched.names, theta, strict=True))
    vector = np.array([value.get(name, np.nan) for name in spec.searched.names])
    for name in spec.terms:
        vector[spec.slots(name)] = theta[scalar.slots(name)]
    return vector


def _plain_guess(spec: BekkSpec, number: int) -> _Guess:
    if spec.regimes > 1:
        return _GUESSES[number]
    shock, memory = _SINGLE[number]
    return _GUESSES[0]._replace(shock=(shock, shock), memory=(memory, memory))


def _random_guess(rng: np.random.Generator) -> _Guess:
    memory = rng.uniform(0.8, 0.95, 2) if rng.random() < 0.5 else rng.uniform(0.05, 0.8, 2)
    shock = (1 - memory) * rng.uniform(0.05, 0.4, 2) * (1 + memory)
    level = rng.uniform(0.2, 0.9), np.exp(rng.uniform(0.1, 1.8))
    return _Guess(tuple(shock), tuple(memory), level, tuple(1 - np.exp(rng.uniform(-4.5, -0.9, 2))))


def _turn(spec: BekkSpec, name: str, number: int, rng: np.random.Generator) -> np.ndarray:
    """Return a random rotation for a coefficient matrix of the whitened returns.

    The best optimum often has eigenvalues of both signs, or complex ones, which BFGS does not reach from a multiple of
    the identity. With several regimes this mostly concerns A.
    """
    n = spec.assets
    normal = rng.standard_normal((n, n))
    rotation = np.linalg.qr(normal).Q * rng.choice([-1.0, 1.0], n)
    if spec.regimes > 1:
        return np.eye(n) if name[0] == "B" or number % 4 == 0 else rotation
    if number % 2:
        return rotation
    return rotation * np.append(1.0, rng.uniform(-1, 1, n - 1)) @ rotation.T if name[0] == "B" else normal / n**0.5


def _share(spec: BekkSpec, name: str) -> float:
    """Return a term's share of the total weight on shocks or on memory. It is never zero, where the gradient
    vanishes.
    """
    if name == "D":
        return 0.5
    lags = spec.order[name[0] == "B"]
    share = 1.0 if lags == 1 else 0.2 / (lags - 1) if "_" in name else 0.8
    return share * (0.6 if spec.asymmetric and name[0] == "A" else 1.0)
