"""The variance of a mean of dependent terms."""

import numpy as np


def long_run_variance(series: np.ndarray) -> float:
    """Newey and West's estimate with Bartlett weights, on floor(4 (n / 100)^(2/9)) lags."""
    centred, lags = series - series.mean(), min(int(4 * (len(series) / 100) ** (2 / 9)), len(series) - 1)
    covariances = np.array([centred[lag:] @ centred[: len(series) - lag] for lag in range(lags + 1)]) / len(series)
    return float(2 * (1 - np.arange(lags + 1) / (lags + 1)) @ covariances - covariances[0])
