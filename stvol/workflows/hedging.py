"""Minimum-variance hedges and portfolios, from a fit's conditional covariances."""

from typing import Any

import numpy as np
import xarray as xr

from stvol.errors import StvolError
from stvol.workflows.request import model_of

_MATRIX = ["asset", "asset_other"]
_SOURCES = {"overall": "covariance", "regime": "regime_covariance", "next": "next_covariance"}


def hedge_ratios(fit: xr.Dataset, covariance: str = "overall") -> xr.DataArray:
    """How much of `asset_other` to sell for each unit held of `asset`: their covariance over the other's variance.

    `covariance` is "overall" or "regime" for each day, given the days before, or "next" for the day after the sample.

    >>> import numpy as np, stvol
    >>> fit = stvol.fit(stvol.MSCCC(regimes=1), np.random.default_rng(0).standard_normal((200, 2)))
    >>> stvol.multivariate.hedge_ratios(fit).dims
    ('time', 'asset', 'asset_other')
    """
    ratios = _apply(lambda matrix: matrix / np.einsum("...ii->...i", matrix)[..., None, :], fit, covariance, _MATRIX)
    return ratios.rename("hedge_ratio")


def minimum_variance_weights(fit: xr.Dataset, covariance: str = "overall", long_only: bool = False) -> xr.DataArray:
    """The weights, adding up to 1, of the portfolio of least conditional variance; see `hedge_ratios`.

    >>> import numpy as np, stvol
    >>> fit = stvol.fit(stvol.MSCCC(regimes=1), np.random.default_rng(0).standard_normal((200, 2)))
    >>> stvol.multivariate.minimum_variance_weights(fit, "next").sum().round(9).item()
    1.0
    """
    return _apply(lambda matrices: _weights(matrices, long_only), fit, covariance, ["asset"]).rename("weight")


def _apply(function: Any, fit: xr.Dataset, covariance: str, dims: list[str]) -> xr.DataArray:
    if model_of(fit).layout != "basket":
        raise StvolError("This needs a fit of MSBEKK, MSCCC or MSDCC.")
    if covariance not in _SOURCES:
        raise StvolError(f'covariance must be "overall", "regime" or "next", not {covariance!r}.')
    if _SOURCES[covariance] not in fit:
        raise StvolError('This fit holds no matrix for each day (paths=False, or many assets); use covariance="next".')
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
