"""Sandwich, Hessian and outer-product covariances, computed for as many parameters as the data identify."""

from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from stvol.core.hac import sum_covariance
from stvol.core.parameters import ParameterTable
from stvol.core.records import FitRecord, standard_errors
from stvol.estimation.hessian import HessianAndScores

ErrorKind: TypeAlias = Literal["sandwich", "hac", "hessian", "opg", "none"]
ERROR_KINDS: tuple[str, ...] = get_args(ErrorKind)

# A change of 1 in a coordinate is large, so a direction with less curvature than this is not identified.
_FLAT = 1e-5
_NOISE = 1e-10  # relative to the steepest direction


class Inverse(NamedTuple):
    """The pseudo-inverse of a symmetric matrix, and the directions along which the matrix is singular."""

    matrix: np.ndarray
    flat: np.ndarray  # (coordinate, direction), scaled by the standard error at the threshold of flatness


def invert(information: np.ndarray) -> Inverse:
    if not np.isfinite(information).all():
        return Inverse(np.zeros_like(information), np.eye(len(information)))
    values, vectors = np.linalg.eigh(information)
    threshold = _threshold(values)
    curved = values > threshold
    return Inverse(_assembled(values[curved], vectors[:, curved]), vectors[:, ~curved] / threshold**0.5)


def invert_each(information: np.ndarray) -> tuple[Inverse, np.ndarray]:
    """Invert several matrices, and say which are regular. The inverses of the others mean nothing."""
    finite = np.isfinite(information).all(axis=(1, 2))
    values, vectors = np.linalg.eigh(np.where(finite[:, None, None], information, 0.0))
    curved = values > _threshold(values)
    return Inverse(_assembled(np.where(curved, values, 1.0), vectors), vectors[..., :0]), np.asarray(curved.all(axis=1))


def _threshold(values: np.ndarray) -> np.ndarray:
    return np.maximum(_FLAT, _NOISE * values.max(axis=-1, initial=0.0, keepdims=True))


def _assembled(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    vectors = np.ascontiguousarray(vectors)
    return (vectors / values[..., None, :]) @ vectors.swapaxes(-1, -2)


class Uncertainty(NamedTuple):
    covariance: np.ndarray
    influence: np.ndarray  # (parameter, day): the estimation error is about their sum, which two-step errors build on
    undetermined: np.ndarray  # the parameters that move along a flat direction
    bread: np.ndarray  # (parameter, parameter): the inverse information, which is the sandwich's outer factor


def free_columns(jacobian: np.ndarray, local: HessianAndScores) -> np.ndarray:
    """Return the part of a Jacobian (..., parameter, coordinate) that belongs to the free coordinates."""
    return np.ascontiguousarray(np.take_along_axis(jacobian, local.free[..., None, :], -1))


def parameter_covariance(local: HessianAndScores, inverse: Inverse, jacobian: np.ndarray, kind: str) -> Uncertainty:
    """Compute the covariance of the coordinates, and carry it over to the parameters by the delta method.

    `jacobian` has the `free_columns` alone. For the kinds "sandwich" and "hessian", the arrays may have a first axis
    for several samples.
    """
    if kind == "opg":
        inverse = invert(local.scores @ local.scores.T)
    spread = jacobian @ inverse.matrix
    influence = spread @ local.scores
    bread = spread @ jacobian.swapaxes(-1, -2)
    covariance = sum_covariance(influence, kind == "hac") if kind in ("sandwich", "hac") else bread.copy()
    undetermined = ((jacobian @ inverse.flat) ** 2).sum(axis=-1) > (spread * jacobian).sum(axis=-1)
    return Uncertainty(covariance, influence, undetermined, bread)


def masked_errors(
    table: ParameterTable, covariance: np.ndarray, jacobian: np.ndarray, at_bound: np.ndarray, undetermined: np.ndarray
) -> FitRecord:
    """Return the standard errors, with NaN for parameters that are fixed, on a bound or not identified.

    `jacobian` is (..., parameter, free coordinate). `at_bound` indexes the parameters whose coordinate is at a bound.
    """
    free = np.isnan(table.fixed)
    on_bound = free & ~jacobian.any(axis=-1)
    on_bound[..., at_bound] = True
    errors = standard_errors(covariance, on_bound | undetermined | ~free)
    return errors | {"on_bound": on_bound, "undetermined": undetermined & ~on_bound}
