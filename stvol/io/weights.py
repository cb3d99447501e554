"""Converts any form of spatial weights into one checked sparse matrix, in the order of the assets."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from stvol.errors import StvolError, listing
from stvol.io.selections import check_assets
from stvol.io.weight_files import read_weights
from stvol.io.weight_matrix import Weights, build, from_table


def as_weights(source: Any, normalize: bool | None = None) -> Weights:
    """Check a weight matrix from any source, and convert it to `Weights`.

    Parameters
    ----------
    source : matrix, table, path or Dataset
        A SciPy or NumPy matrix, a DataFrame, a DataArray, libpysal weights, a file or a spatial fit.
    normalize : bool, optional
        Whether to scale each row to sum to 1. By default rows are scaled, unless the source is already `Weights` or a
        fit.

    Returns
    -------
    Weights
        The weights.

    Examples
    --------
    >>> as_weights([[0, 3, 1], [2, 0, 0], [0, 0, 0]]).toarray()
    array([[0.  , 0.75, 0.25],
           [1.  , 0.  , 0.  ],
           [0.  , 0.  , 0.  ]])
    """
    if normalize not in (None, True, False):
        raise StvolError(f"normalize must be true or false, not {normalize!r}.")
    if isinstance(source, xr.Dataset):
        source = _stored(source)
    if isinstance(source, Weights) and source.checked:
        again = build(source, source.labels, bool(normalize))
        again.complete = source.complete
        return again
    normalize = normalize is not False
    if isinstance(source, str | os.PathLike):
        return read_weights(source, normalize)
    if isinstance(source, xr.DataArray) and source.ndim == 2:
        source = source.to_pandas()
    if isinstance(source, pd.DataFrame):
        return from_table(source, normalize)
    if hasattr(source, "sparse") and not sparse.issparse(source):  # libpysal's W, WSP and Graph
        labels = source.unique_ids if hasattr(source, "unique_ids") else getattr(source, "id_order", None)
        return build(source.sparse, labels, normalize)
    return build(source, None, normalize)


def aligned(w: Weights, assets: Sequence[str]) -> sparse.csr_array:
    """Return the weights in the order of `assets`: by label, or by position where either side is merely numbered."""
    size, labels, assets = w.shape[0], w.labels, tuple(assets)
    if labels is not None and labels != assets:
        known, wanted = set(labels), set(assets)
        named = known == wanted or (known < wanted and not w.complete)
        position = pd.Index(assets).get_indexer(pd.Index(labels)) if named else _numbered(labels, assets, w.complete)
        if position is not None:
            entries = w.tocoo()
            where = position[entries.row], position[entries.col]
            return sparse.csr_array((entries.data, where), shape=(len(assets), len(assets)))
        ordered = w.complete or all(label.isdecimal() for label in labels)  # names in an edge list have no order
        if not (ordered and any(side == tuple(map(str, range(len(side)))) for side in (labels, assets))):
            sides = {
                "The weights lack": [name for name in assets if name not in known and w.complete],
                "The returns lack": [name for name in labels if name not in wanted],
            }
            details = " ".join(f"{side} {listing(names)}." for side, names in sides.items() if names)
            raise StvolError(f"The labels of the weights do not match the assets. {details}")
    if size != len(assets):
        raise StvolError(f"The weights are for {size:,} locations, but there are {len(assets):,} assets.")
    return sparse.csr_array(w)


def _numbered(labels: Sequence[str], assets: Sequence[str], complete: bool) -> np.ndarray | None:
    """Return the positions that labels stand for, if they clearly number named assets from 0, or from 1."""
    if not all(map(str.isdecimal, labels)) or any(map(str.isdecimal, assets)):
        return None
    numbers = np.array([int(label[-18:]) for label in labels])
    firsts = [first for first in (0, 1) if numbers.min() >= first and numbers.max() < len(assets) + first]
    fits = len(firsts) == 1 and len(set(numbers)) == len(numbers) and (len(numbers) == len(assets) or not complete)
    return numbers - firsts[0] if fits else None


def stored_form(w: sparse.csr_array) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Return the variables in which a result keeps its weights."""
    rows = np.repeat(np.arange(w.shape[0], dtype=np.int64), np.diff(w.indptr))
    parts = {"weight": w.data.copy(), "weight_row": rows, "weight_column": w.indices.astype(np.int64)}
    return {name: (("link",), values) for name, values in parts.items()}


def _stored(result: xr.Dataset) -> Weights:
    if "weight_row" not in result or "asset" not in result.indexes:
        raise StvolError("This Dataset holds no weights: it is not a whole spatial fit.")
    data, rows, columns = (result[name].to_numpy() for name in ("weight", "weight_row", "weight_column"))
    size = result.sizes["asset"]
    if result.attrs.get("locations", size) != size:
        raise StvolError(
            "Assets were dropped from this spatial fit, so its weights no longer apply. Use the whole fit."
        )
    check_assets(result)
    return build(sparse.csr_array((data, (rows, columns)), shape=(size, size)), result.indexes["asset"], False)
