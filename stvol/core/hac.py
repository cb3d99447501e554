"""Long-run variances that allow for heteroskedasticity and autocorrelation (Newey and West 1987)."""

import numpy as np

_FEW_ROWS = 6  # up to this many, a dot product for each pair is faster than a matrix product


def default_bandwidth(days: int, kernel: str = "bartlett") -> int:
    """Newey and West's (1994) rule for the number of lags, floor(4 (T / 100)^(2/9)); half as many again for Parzen."""
    return int(4 * (days / 100) ** (2 / 9) * (1 if kernel == "bartlett" else 1.5))


def automatic_bandwidth(terms: np.ndarray) -> int:
    """Return the longest of Newey and West's (1994) data-dependent Bartlett bandwidths for the columns of `terms`."""
    days, lags = len(terms), np.arange(1, default_bandwidth(len(terms)) + 1)
    covariances = np.array([np.einsum("tc,tc->c", terms[lag:], terms[:-lag]) for lag in lags])
    variance = np.einsum("tc,tc->c", terms, terms)
    # A negative sum of autocovariances is ignored in the denominator, where it would inflate the bandwidth.
    ratio = 2 * (lags @ covariances) / (variance + np.maximum(2 * covariances.sum(axis=0), 0.0) + 1e-300)
    return int(1.1447 * (np.max(ratio**2, initial=0.0) * days) ** (1 / 3))


def long_run_covariance(terms: np.ndarray, kernel: str = "bartlett", bandwidth: int | None = None) -> np.ndarray:
    """Return the kernel-weighted sum of the autocovariances, about zero, of `terms` (day, column).

    >>> long_run_covariance(np.array([[1.0], [1.0], [-1.0], [-1.0]]), "bartlett", 1)
    array([[1.25]])
    """
    half = terms.T @ _weighted_lags(terms, kernel, bandwidth) / len(terms)
    return half + half.T


def long_run_variance(terms: np.ndarray, bandwidth: int | None = None, centre: bool = True) -> np.ndarray:
    """Return the diagonal of `long_run_covariance` under Bartlett's kernel, by default about each column's mean.

    It equals the mean square of the moving sums of bandwidth + 1 days, which costs the same for any bandwidth.
    """
    width = (default_bandwidth(len(terms)) if bandwidth is None else bandwidth) + 1
    padded = np.zeros((len(terms) + 2 * width, *terms.shape[1:]))
    padded[width:-width] = terms - terms.mean(axis=0) if centre else terms
    totals = np.cumsum(padded, axis=0)
    return ((totals[width:] - totals[:-width]) ** 2).sum(axis=0) / (width * len(terms))


def _weighted_lags(terms: np.ndarray, kernel: str, bandwidth: int | None) -> np.ndarray:
    """For each day, half of its own term plus the kernel-weighted terms of the days before it."""
    from scipy.ndimage import convolve1d

    days = len(terms)
    bandwidth = default_bandwidth(days, kernel) if bandwidth is None else bandwidth
    x = np.arange(min(bandwidth, days - 1) + 1) / (bandwidth + 1)
    weights = 1 - x if kernel == "bartlett" else np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    weights[0] = 0.5
    return convolve1d(np.asarray(terms, dtype=float), weights, axis=0, mode="constant", origin=-(len(weights) // 2))


def sum_covariance(terms: np.ndarray, hac: bool) -> np.ndarray:
    """Return the covariance of the sum over days of `terms` (row, day): as if independent, or allowing for lags."""
    if hac:
        return terms.shape[1] * long_run_covariance(terms.T, bandwidth=automatic_bandwidth(terms.T))
    if terms.shape[-2] <= _FEW_ROWS:
        return np.asarray(np.vecdot(terms[..., :, None, :], terms[..., None, :, :]))
    return terms @ terms.swapaxes(-1, -2)
