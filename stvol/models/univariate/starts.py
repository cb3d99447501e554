"""Seeded start values, for data of unit variance."""

from functools import lru_cache

import numpy as np

from stvol.models.base import lag_names
from stvol.models.univariate.recursion import LOGARITHM
from stvol.models.univariate.spec import Spec


@lru_cache(maxsize=64)
def unit_starts(spec: Spec, count: int, seed: int) -> np.ndarray:
    """(count, size). Each start has its own stream, so asking for more keeps the earlier ones."""
    return np.array([_start(spec, n, np.random.default_rng([seed, n])) for n in range(count)])


def _start(spec: Spec, number: int, rng: np.random.Generator) -> np.ndarray:
    table, recursion, regimes = spec.table, spec.recursion, spec.table.regimes
    shock_lags, memory_lags = spec.order

    def log_uniform(low: float, high: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), regimes))

    # Optima differ most in how long the regimes last, so the starts take turns: spells, or a daily mixture.
    lasting = number % 2 == 0
    variance = np.geomspace(0.5, 2.5, regimes) * log_uniform(0.6, 1.6) if regimes > 1 else np.ones(1)
    persistence = 1 - log_uniform(0.005, 0.3)
    reaction = log_uniform(0.02, 0.2)
    if not memory_lags:
        persistence = reaction = log_uniform(0.1, 0.7)
    memory = persistence if recursion.power == LOGARITHM else persistence - reaction

    values = {"omega": recursion.level(variance) * (1 - persistence)} | spec.distribution.starts(rng, (regimes,))
    shocks = recursion.start(reaction, rng.uniform(0.2, 0.9, regimes))
    totals = [(term.name, total, shock_lags) for term, total in zip(recursion.terms, shocks, strict=True)]
    for name, total, lags in [*totals, ("beta", memory, memory_lags)]:
        shares = 0.3 ** np.arange(lags)
        values |= {
            lagged: total * share / shares.sum() for lagged, share in zip(lag_names(name, lags), shares, strict=True)
        }

    theta = np.zeros(table.size)
    for name, value in values.items():
        theta[table.slots(name)[::-1, 0]] = value[::-1]  # a shared parameter takes the first regime's
    if table.has_transitions:
        leave = log_uniform(0.003, 0.05) if lasting else np.sort(rng.uniform(0.05, 0.9, regimes))
        theta[table.transition_slots] = np.where(np.eye(regimes), 1 - leave[:, None], leave[:, None] / (regimes - 1))
    return theta
