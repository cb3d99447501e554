"""Tests of one series: returns, or a fit's standardised residuals. Each gives (statistic, p-value)."""

import warnings
from typing import TypeAlias

import numpy as np
from scipy import stats

from stvol.analysis.long_run import long_run_variance

Test: TypeAlias = tuple[float, float]

MEASURES = ("nobs", "mean", "std", "min", "max", "skewness", "kurtosis")
SERIES_TESTS = ("jarque_bera", "adf", "variance_break", "ljung_box", "ljung_box_squares", "arch_lm", "bds")
RESIDUAL_TESTS = ("li_mak", "weighted_li_mak", "pit_uniform", "pit_berkowitz")

_BDS_DAYS = 3000  # its memory grows with the square


def describe(x: np.ndarray) -> list[float]:
    """MEASURES; the kurtosis is 3 under the normal law."""
    return [len(x), x.mean(), x.std(ddof=1), x.min(), x.max(), stats.skew(x), stats.kurtosis(x, fisher=False)]


def series_tests(x: np.ndarray, lags: int) -> dict[str, Test]:
    from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch
    from statsmodels.tsa.stattools import adfuller, bds

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # about the classes of its results; we read them by position
        found = {
            "jarque_bera": stats.jarque_bera(x),
            "adf": adfuller(x, maxlag=min(lags, len(x) // 2 - 3), autolag="AIC"),
            "variance_break": variance_break(x),
            "ljung_box": acorr_ljungbox(x, lags=[lags]).to_numpy()[0],
            "ljung_box_squares": acorr_ljungbox(x * x, lags=[lags]).to_numpy()[0],
            "arch_lm": het_arch(x - x.mean(), nlags=lags),
            "bds": bds(x[-_BDS_DAYS:], max_dim=2),
        }
    return {name: (float(result[0]), float(result[1])) for name, result in found.items()}


def variance_break(x: np.ndarray) -> Test:
    """The cumulative sum of squares, scaled by its long-run variance so that heavy tails do not pass for a break."""
    squares = (x - x.mean()) ** 2
    statistic = np.abs(np.cumsum(squares - squares.mean())).max() / np.sqrt(len(x) * long_run_variance(squares))
    return statistic, stats.kstwobign.sf(statistic)


def li_mak(z: np.ndarray, lags: int, shock_lags: int, weighted: bool) -> Test:
    """The autocorrelations of z^2 beyond the fitted lags; weighted, they count linearly less (Fisher and Gallagher)."""
    centred, used = z * z - np.mean(z * z), np.arange(shock_lags + 1, lags + 1)
    if not len(used):
        return np.nan, np.nan
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in used]) / (centred @ centred)
    weights = (lags - used + shock_lags + 1) / lags if weighted else np.ones(len(used))
    statistic, scale = len(z) * weights @ correlations**2, 2 * (weights @ weights) / weights.sum()
    return statistic, stats.gamma.sf(statistic, weights.sum() / scale, scale=scale)


def pit_tests(pit: np.ndarray) -> dict[str, Test]:
    """Kolmogorov-Smirnov for uniformity; Berkowitz's ratio for zero mean, unit variance and no autocorrelation."""
    normal = stats.norm.ppf(np.clip(pit, 1e-15, 1 - 1e-15))
    before, after = normal[:-1], normal[1:]
    variance = np.var(after - np.polyval(np.polyfit(before, after, 1), before))
    ratio = after @ after - len(after) * (1 + np.log(variance))
    return {"pit_uniform": tuple(stats.kstest(pit, "uniform")[:2]), "pit_berkowitz": (ratio, stats.chi2.sf(ratio, 3))}
