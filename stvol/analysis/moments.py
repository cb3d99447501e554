"""Means, variances and covariances of simulated returns that arrive in batches, with their Monte Carlo errors."""

from typing import Any

import numpy as np


class Average:
    """Of draws on the first axis."""

    def __init__(self) -> None:
        self.count, self._shift, self._sums = 0, np.zeros(()), np.zeros(())

    def add(self, draws: np.ndarray) -> None:
        if not self.count:
            self._shift = draws.mean(axis=0)  # keeps the sum of squares from cancelling
        centred = draws - self._shift
        self.count += len(draws)
        self._sums = self._sums + np.array([centred.sum(axis=0), np.einsum("p...,p...->...", centred, centred)])

    @property
    def mean(self) -> np.ndarray:
        return self._shift + self._sums[0] / self.count

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(np.maximum(self._sums[1] / self.count - (self._sums[0] / self.count) ** 2, 0.0) / self.count)


class Moments:
    """Of returns (path, horizon, asset). Each day's conditional moments, where known, stand in for its draws."""

    def __init__(self, joint: bool) -> None:
        self._joint, self._mean, self._square = joint, Average(), Average()
        self._center: Any = None
        self._products: Any = 0.0

    def add(self, returns: np.ndarray, mean: np.ndarray | None, variance: np.ndarray | None) -> None:
        mean, variance = (returns, np.zeros(())) if mean is None or variance is None else (mean, variance)
        self._center = mean.mean(axis=0) if self._center is None else self._center
        self._mean.add(mean)
        self._square.add(variance + (mean - self._center) ** 2)
        if self._joint:
            x = (returns - self._center).transpose(1, 0, 2)
            self._products = self._products + np.array([power.transpose(0, 2, 1) @ power for power in (x, x * x)])

    def result(self) -> dict[str, np.ndarray]:
        variance = self._square.mean - (self._mean.mean - self._center) ** 2
        found = {"mean": self._mean.mean, "mean_mc_error": self._mean.error}
        found |= {"variance": variance, "variance_mc_error": self._square.error}
        if self._joint:
            second, fourth = self._products / self._mean.count
            rescaling = np.sqrt(variance / np.einsum("hii->hi", second))  # to the better estimate of the diagonal
            found["covariance"] = second * rescaling[:, :, None] * rescaling[:, None, :]
            found["covariance_mc_error"] = np.sqrt(np.maximum(fourth - second**2, 0.0) / self._mean.count)
        return found
