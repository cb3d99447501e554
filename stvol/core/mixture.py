"""The one-step predictive distribution of a return: a mixture of shifted and scaled innovations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stvol.core.distributions import Distribution, DistributionByRegime


@dataclass(frozen=True)
class Mixture:
    """Arrays broadcast against each other, with the components on the last axis (`shape`: on the last but one)."""

    weight: np.ndarray
    center: np.ndarray
    scale: np.ndarray
    distribution: Distribution | DistributionByRegime
    shape: np.ndarray

    def __getitem__(self, days: Any) -> "Mixture":
        return Mixture(self.weight[days], self.center[days], self.scale[days], self.distribution, self.shape)

    @staticmethod
    def concatenate(parts: "Sequence[Mixture]") -> "Mixture":
        """Join mixtures along the first axis. Each day keeps the shape parameters of its own part."""
        columns = []
        for part in parts:
            weight, center, scale = np.broadcast_arrays(part.weight, part.center, part.scale)
            shared = (len(weight), *[1] * (weight.ndim - 2), weight.shape[-1], part.shape.shape[-1])
            columns.append((weight, center, scale, np.broadcast_to(part.shape, shared)))
        weight, center, scale, shape = (np.concatenate(each) for each in zip(*columns, strict=True))
        return Mixture(weight, center, scale, parts[0].distribution, shape)

    @cached_property
    def mean(self) -> np.ndarray:
        return self._average(self.center)

    @property
    def variance(self) -> np.ndarray:
        return self._average(self.scale**2 + (self.center - self.mean[..., None]) ** 2)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._average(self.distribution.cdf(self._standardize(x), self.shape))

    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = self.distribution.log_pdf(self._standardize(x), self.shape) + np.log(self.weight / self.scale)
            return np.logaddexp.reduce(terms, axis=-1)

    def partial_mean(self, x: np.ndarray) -> np.ndarray:
        """E[X; X <= x]."""
        z, distribution = self._standardize(x), self.distribution
        return self._average(
            self.center * distribution.cdf(z, self.shape) + self.scale * distribution.partial_mean(z, self.shape)
        )

    def _standardize(self, x: np.ndarray) -> np.ndarray:
        return (np.asarray(x)[..., None] - self.center) / self.scale

    def _average(self, values: np.ndarray) -> np.ndarray:
        if values.shape[-1] == self.weight.shape[-1] <= 2:  # quicker, and rounded alike in any memory layout
            first = self.weight[..., 0] * values[..., 0]
            return np.asarray(first if values.shape[-1] == 1 else first + self.weight[..., 1] * values[..., 1])
        return np.einsum("...k,...k->...", self.weight, values)
