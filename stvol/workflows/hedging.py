"""Minimum-variance hedges and portfolios, from a fit's conditional covariances."""

from typing import Any, Literal

import numpy as np
import xarray as xr

from stvol.errors import StvolError
from stvol.io.selections import check_matrices
from stvol.workflows.adapters import adapter_for
from stvol.workflows.request import model_of

_MATRIX = ["asset", "asset_other"]
_SOURCES = {"overall": "covariance", "regime": "regime_covariance", "next": "next_covariance"}


def hedge_ratios(fit: xr.Dataset, covariance: Literal["overall", "regime", "next"] = "overall") -> xr.DataArray:
    """Compute minimum-variance hedge ratios from a multivariate fit.

    Parameters
    ----------
    fit : Dataset
        A result of `stvol.fit`.
    covariance : {"overall", "regime", "next"}
        Which matrix to use: each day's, each day's within each regime, or that of the day after the sample.

    Returns
    -------
    xarray.DataArray
        How much of ``asset_other`` to sell for each unit held of ``asset``: their covariance over the variance of
        ``asset_other``.

    Examples
    --------
    >>> import numpy as np, stvol
    >>> fit = stvol.fit(stvol.MSCCC(regimes=1), np.random.default_rng(0).standard_normal((200, 2)))
    >>> stvol.multivariate.hedge_ratios(fit).dims
    ('time', 'asset', 'asset_other')
    """
    ratios = _apply(lambda matrix: matrix / np.einsum("...ii->...i", matrix)[..., None, :], fit, covariance, _MATRIX)
    return ratios.rename("hedge_ratio")


def minimum_variance_weights(
    fit: xr.Dataset, covariance: Literal["overall", "regime", "next"] = "overall", long_only: bool = False
) -> xr.DataArray:
    """Compute the portfolio of least conditional variance from a multivariate fit.

    Parameters
    ----------
    fit : Dataset
        A result of `stvol.fit`.
    covariance : {"overall", "regime", "next"}
        Which matrix to use: each day's, each day's within each regime, or that of the day after the sample.
    long_only : bool
        Whether to rule out short positions.

    Returns
    -------
    xarray.DataArray
        Weights over ``asset``, which sum to 1.

    Examples
    --------
    >>> import numpy as np, stvol
    >>> fit = stvol.fit(stvol.MSCCC(regimes=1), np.random.default_rng(0).standard_normal((200, 2)))
    >>> stvol.multivariate.minimum_variance_weights(fit, "next").sum().round(9).item()
    1.0
    """
    return _apply(lambda matrices: _weights(matrices, long_only), fit, covariance, ["asset"]).rename("weight")


def _apply(function: Any, fit: xr.Dataset, covariance: str, dims: list[str]) -> xr.DataArray:
    if not adapter_for(model_of(fit)).has_covariance:
        raise StvolError("This needs a fit of MSBEKK, MSCCC or MSDCC.")
    if covariance not in _SOURCES:
        raise StvolError(f'covariance must be "overall", "regime" or "next", not {covariance!r}.')
    if _SOURCES[covariance] not in fit:
        raise StvolError('This fit holds no matrix for each day (paths=False, or many assets); use covariance="next".')
    check_matrices(fit)
    matrices = fit[_SOURCES[covariance]]
    matrices = matrices.chunk(dict.fromkeys(_MATRIX, -1)) if matrices.chunks else matrices
    core: dict[str, Any] = {"input_core_dims": [_MATRIX], "output_core_dims": [dims], "keep_attrs": False}
    return xr.apply_ufunc(function, matrices, dask="parallelized", output_dtypes=[float], **core)


def _weights(matrices: np.ndarray, long_only: bool) -> np.ndarray:
    from scipy.optimize import nnls

    weights, known = np.full(matrices.shape[:-1], np.nan), np.isfinite(matrices).all(axis=(-2, -1))
    matrices, ones = matrices[known], np.ones(matrices.shape[-1])
    raw = np.linalg.solve(matrices, ones)
    for n in np.flatnonzero((raw < 0).any(axis=1) & long_only):
        # Least w'Sw/2 - 1'w over w >= 0 is a multiple of the constrained optimum.
        root = np.linalg.cholesky(matrices[n])
        raw[n] = nnls(root.T, np.linalg.solve(root, ones))[0]
    weights[known] = raw / raw.sum(axis=1, keepdims=True)
    return weights
