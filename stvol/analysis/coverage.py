"""Tests of a value-at-risk series against the returns that followed."""

from typing import Any

import numpy as np
from scipy.special import bdtr, chdtrc, ndtr, xlogy

_DQ_LAGS = 4
_BASEL_DAYS = 250


def coverage(returns: np.ndarray, value_at_risk: np.ndarray, level: float, pit: np.ndarray | None) -> dict[str, Any]:
    """All tests, over the days on which both series have a value; nothing if there is no such day."""
    scored = ~(np.isnan(returns) | np.isnan(value_at_risk))
    hits = returns[scored] < value_at_risk[scored]
    if not len(hits):
        return {}
    unconditional, independence = kupiec(hits, level), christoffersen(hits)
    tests = {"uc": (unconditional, 1), "ind": (independence, 1), "cc": (unconditional + independence, 2)}
    tests["dq"] = dynamic_quantile(hits, value_at_risk[scored], level)
    found: dict[str, Any] = {"hits": hits.sum(), "hit_rate": hits.mean(), "traffic_light": traffic_light(hits, level)}
    for name, (statistic, degrees) in tests.items():
        found |= {f"{name}_stat": statistic, f"{name}_pvalue": chdtrc(degrees, statistic)}
    if pit is not None:
        statistic = du_escanciano(pit[scored], level)
        found |= {"es_stat": statistic, "es_pvalue": 2 * ndtr(-abs(statistic))}
    return found


def _best_loglik(hits: np.ndarray) -> float:
    counts = np.array([hits.sum(), (~hits).sum()])
    return float(xlogy(counts, counts / max(len(hits), 1)).sum())


def kupiec(hits: np.ndarray, level: float) -> float:
    """The likelihood ratio for a hit rate of `level`."""
    return max(2 * (_best_loglik(hits) - hits.sum() * np.log(level) - (~hits).sum() * np.log1p(-level)), 0.0)


def christoffersen(hits: np.ndarray) -> float:
    """The likelihood ratio for independent hits against a first-order Markov chain."""
    before, after = hits[:-1], hits[1:]
    return max(2 * (_best_loglik(after[before]) + _best_loglik(after[~before]) - _best_loglik(after)), 0.0)


def dynamic_quantile(hits: np.ndarray, value_at_risk: np.ndarray, level: float) -> tuple[float, int]:
    """Engle and Manganelli's test on a constant, the VaR and four lagged hits; its degrees are their rank."""
    excess, days = hits - level, len(hits) - _DQ_LAGS
    if days <= _DQ_LAGS + 2:
        return np.nan, 1
    lags = [excess[_DQ_LAGS - lag : -lag] for lag in range(1, _DQ_LAGS + 1)]
    regressors = np.column_stack([np.ones(days), value_at_risk[_DQ_LAGS:] / (np.abs(value_at_risk).mean() or 1), *lags])
    coefficients, _, rank, _ = np.linalg.lstsq(regressors, excess[_DQ_LAGS:], rcond=1e-10)
    return float(np.sum((regressors @ coefficients) ** 2) / (level * (1 - level))), int(rank)


def du_escanciano(pit: np.ndarray, level: float) -> float:
    """The mean cumulative violation, standardised: positive where the tail is heavier than the shortfall allows."""
    violation = np.maximum(level - pit, 0.0) / level
    return float(np.sqrt(len(pit)) * (violation.mean() - level / 2) / np.sqrt(level * (1 / 3 - level / 4)))


def traffic_light(hits: np.ndarray, level: float) -> str:
    """The Basel zone of the last 250 days; at 1%, yellow from 5 hits and red from 10."""
    recent = hits[-_BASEL_DAYS:]
    probability = bdtr(int(recent.sum()), len(recent), level) if recent.any() else 0.0
    return "green" if probability < 0.95 else "yellow" if probability < 0.9999 else "red"


def quantile_loss(returns: np.ndarray, value_at_risk: np.ndarray, level: Any) -> np.ndarray:
    return (level - (returns < value_at_risk)) * (returns - value_at_risk)


def qlike_loss(resid: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """ln h + e^2 / h: the form that stays finite on a zero return."""
    return np.log(variance) + resid**2 / variance
