"""Linear transforms of the assets under which a BEKK stays a BEKK. They make its estimation well conditioned."""

import numpy as np

from stvol.models.base import Model
from stvol.models.multivariate.algebra import packing, vech
from stvol.models.multivariate.bekk.spec import BekkSpec
from stvol.models.multivariate.checks import natural_order


def standard_form(model: Model, spec: BekkSpec, known: np.ndarray) -> np.ndarray:
    """Return a matrix that standardises the returns, with the same outcome for any order and units of the assets.

    The likelihood has many local optima, so the one that is found would otherwise depend on both. For a full BEKK the
    matrix also removes the correlation between the assets.
    """
    if names_entries(model, spec):
        return np.eye(spec.assets)
    mixing = np.diag(1 / known.std(axis=0))[natural_order(known)]
    if spec.structure == "full" and not spec.asymmetric:
        return np.linalg.solve(np.linalg.cholesky(np.corrcoef(mixing @ known.T)), mixing)
    return mixing


def triangular_root(model: Model, spec: BekkSpec, known: np.ndarray) -> np.ndarray | None:
    """L, where the returns are L times uncorrelated series; None if the model does not carry over to those.

    On closely correlated returns themselves, such as a spot price and its future, the Hessian is lost in rounding.
    """
    if spec.structure != "full" or spec.asymmetric or spec.targeting or names_entries(model, spec):
        return None
    return np.linalg.cholesky(np.cov(known.T))


def names_entries(model: Model, spec: BekkSpec) -> bool:
    """Whether `fixed` or `switching` names a single entry of a matrix."""
    particular = {entry for entries in spec.names.values() for entry in entries} - {*spec.terms}
    held = [name.partition("[")[0] for name in model.fixed or ()]
    return bool(particular & {*held, *(model.switching or ())})


def mixed(spec: BekkSpec, theta: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Convert the searched parameters of x into those of `mixing @ x`."""
    if np.array_equal(mixing, np.eye(spec.assets)):
        return theta
    result, inverse = theta.copy(), np.linalg.inv(mixing)
    if spec.searches_mean:
        result[spec.slots("mu")] = theta[spec.slots("mu")] @ mixing.T
    if not spec.targeting:  # QR stays accurate where C C' is singular, as it often is at the optimum
        upper = np.linalg.qr((mixing @ spec.roots(theta)).swapaxes(1, 2)).R
        result[spec.slots("C")] = vech(upper.swapaxes(1, 2))
    for name in spec.terms * (spec.structure != "scalar"):
        matrices = np.zeros((spec.regimes, spec.assets, spec.assets))
        matrices[:, *spec.cells] = theta[spec.slots(name)]
        result[spec.slots(name)] = (mixing @ matrices @ inverse)[:, *spec.cells]
    return result


def parameter_map(spec: BekkSpec, lower: np.ndarray) -> np.ndarray:
    """The matrix that takes all the parameters of x to those of `lower @ x`. A triangular mixture leaves C so."""
    at, matrix = packing(spec.assets), np.eye(spec.table.size)
    blocks = dict.fromkeys(spec.terms, np.kron(lower, np.linalg.inv(lower).T))
    blocks["C"] = lower[np.ix_(at.row, at.row)] * np.equal.outer(at.column, at.column)
    for name, block in (blocks | ({"mu": lower} if spec.has_mean else {})).items():
        for slots in spec.table.slots(*spec.names[name]):
            matrix[np.ix_(slots, slots)] = block
    return matrix
