"""The risk of a portfolio's value, where its assets' returns are percent log returns.

A weighted sum of log returns overstates what a long position loses, and understates what a short one does.
"""

from collections.abc import Iterable

import numpy as np

from stvol.analysis.risk_measures import LowerTail
from stvol.models.base import SimulatedPaths


def revaluation_gaps(
    paths: Iterable[SimulatedPaths], count: int, weights: np.ndarray, horizons: list[int], levels: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return what valuing each position at its simple return adds to the VaR and to the ES, as (horizon, level).

    Both ways are measured on the same `count` paths, so the gaps can also be added to figures that are exact.
    """
    held, tail = np.flatnonzero(weights), LowerTail(count, levels)
    for batch in paths:
        logs = batch.returns[..., held].cumsum(axis=1)[:, np.array(horizons) - 1]
        with np.errstate(over="ignore"):
            tail.add(np.stack([100 * np.expm1(logs / 100), logs], axis=1) @ weights[held])
    (revalued, summed), (revalued_shortfall, summed_shortfall) = tail.risk()[:2]
    return revalued - summed, revalued_shortfall - summed_shortfall
