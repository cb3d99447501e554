"""Sandwich, Hessian and outer-product covariances that stay defined wherever they can."""

from typing import NamedTuple

import numpy as np

from stvol.estimation.curvature import Local

ERROR_KINDS = ("sandwich", "hessian", "opg", "none")

# Coordinates are scaled so that a move of 1 is large; along a direction this flat the data says nothing.
_FLAT = 1e-5
_NOISE = 1e-10  # relative to the steepest direction


class Inverse(NamedTuple):
    """A symmetric matrix inverted where it curves, and the directions where it does not."""

    matrix: np.ndarray
    flat: np.ndarray  # (coordinate, direction), scaled by the standard error at the threshold of flatness


def invert(information: np.ndarray) -> Inverse:
    if not np.isfinite(information).all():
        return Inverse(np.zeros_like(information), np.eye(len(information)))
    values, vectors = np.linalg.eigh(information)
    threshold = max(_FLAT, _NOISE * values.max(initial=0.0))
    curved = values > threshold
    return Inverse((vectors[:, curved] / values[curved]) @ vectors[:, curved].T, vectors[:, ~curved] / threshold**0.5)


class Uncertainty(NamedTuple):
    covariance: np.ndarray
    influence: np.ndarray  # (parameter, day): the estimation error is about their sum, which two-step errors build on
    undetermined: np.ndarray  # the parameters that move along a flat direction
    bread: np.ndarray  # (parameter, parameter): how the estimates answer to a change in the gradient


def parameter_covariance(local: Local, inverse: Inverse, jacobian: np.ndarray, kind: str) -> Uncertainty:
    """From coordinates to parameters by the delta method."""
    jacobian = jacobian[:, local.free]
    if kind == "opg":
        inverse = invert(local.scores @ local.scores.T)
    spread = jacobian @ inverse.matrix
    influence = spread @ local.scores
    bread = spread @ jacobian.T
    covariance = influence @ influence.T if kind == "sandwich" else bread.copy()
    undetermined = ((jacobian @ inverse.flat) ** 2).sum(axis=1) > (spread * jacobian).sum(axis=1)
    return Uncertainty(covariance, influence, undetermined, bread)
