"""Whatever holds a user's spatial weights -> one checked sparse matrix, in the order of the assets."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from stvol.errors import StvolError, listing


class Weights(sparse.csr_array):
    """A SciPy CSR array that knows its locations' `labels`, if they have any. Row i holds the neighbours of i.

    The verbs take one as it is. What arithmetic or slicing makes of one is a plain matrix again: it has no labels, and
    is row-normalised like any other.
    """

    labels: tuple[str, ...] | None = None
    checked = False
    complete = True  # False if the source cannot name a location that has no link


def as_weights(source: Any, normalize: bool | None = None) -> Weights:
    """Check weights from a SciPy or NumPy matrix, a DataFrame, a DataArray, libpysal, a file or a spatial fit.

    Rows are scaled to add up to 1, unless `normalize=False` or the source is already a `Weights` or a fit.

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
        from stvol.io.weight_files import read_weights

        return read_weights(source, normalize)
    if isinstance(source, xr.DataArray) and source.ndim == 2:
        source = source.to_pandas()
    if isinstance(source, pd.DataFrame):
        return _from_table(source, normalize)
    if hasattr(source, "sparse") and not sparse.issparse(source):  # libpysal's W, WSP and Graph
        labels = source.unique_ids if hasattr(source, "unique_ids") else getattr(source, "id_order", None)
        return build(source.sparse, labels, normalize)
    return build(source, None, normalize)


def build(matrix: Any, labels: Iterable[Any] | None, normalize: bool = True) -> Weights:
    try:
        if np.iscomplexobj(matrix):
            raise TypeError("complex")
        given = matrix if sparse.issparse(matrix) else np.asarray(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        kinds = "a matrix of numbers, libpysal weights, a file, a recipe or a function of the returns"
        raise StvolError(f"weights must be {kinds} ({error}).") from error
    if given.ndim != 2 or given.shape[0] != given.shape[1] or given.shape[0] < 2:
        raise StvolError(f"The weights must be a square matrix over two locations or more, not of shape {given.shape}.")
    w = Weights(given, dtype=float, copy=True)
    w.sum_duplicates()
    w.eliminate_zeros()
    names = None if labels is None else tuple(str(label) for label in labels)
    if names is not None and len(set(names)) < len(names):
        index = pd.Index(names)
        raise StvolError(f"These labels occur more than once in the weights: {listing(index[index.duplicated()])}.")
    rows = np.repeat(np.arange(w.shape[0]), np.diff(w.indptr))
    rules = {
        "be finite": ~np.isfinite(w.data),
        "not be negative": w.data < 0,
        "have a zero diagonal, as no location is its own neighbour": rows == w.indices,
    }
    for rule, broken in rules.items():
        if broken.any():
            link, name = broken.argmax(), names or range(w.shape[0])
            entry = f"({name[rows[link]]}, {name[w.indices[link]]}) is {w.data[link]:g}"
            raise StvolError(
                f"The weights must {rule}, but {entry}"
                + f", and {broken.sum() - 1:,} more" * bool(broken.sum() > 1)
                + "."
            )
    sums = w.sum(axis=1)[rows]
    if normalize and np.abs(sums - 1).max(initial=0.0) > 1e-12:  # normalising twice must not move the last digit
        w.data /= sums
    w.labels, w.checked = names, True
    return w


def aligned(w: Weights, assets: Sequence[str]) -> sparse.csr_array:
    """In the order of `assets`: by label, or by position where either side merely counts 0, 1, 2, ..."""
    size, labels, assets = w.shape[0], w.labels, tuple(assets)
    if labels is not None and labels != assets:
        known, wanted = set(labels), set(assets)
        if known == wanted or (known < wanted and not w.complete):
            position, entries = pd.Index(assets).get_indexer(pd.Index(labels)), w.tocoo()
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


def stored_form(w: sparse.csr_array) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """The variables in which a result keeps its weights."""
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
    return build(sparse.csr_array((data, (rows, columns)), shape=(size, size)), result.indexes["asset"], False)


def _from_table(table: pd.DataFrame, normalize: bool) -> Weights:
    rows, columns = (pd.Index([str(label) for label in index]) for index in (table.index, table.columns))
    if isinstance(table.index, pd.RangeIndex) and set(rows) != set(columns):
        rows = columns if len(rows) == len(columns) else rows
    if table.shape[0] == table.shape[1] and columns.is_unique:
        if len(odd := rows.symmetric_difference(columns)):
            raise StvolError(f"The rows and columns of the weights must have the same labels, unlike {listing(odd)}.")
        table = table.iloc[:, columns.get_indexer(rows)]
    return build(table.to_numpy(), rows, normalize)
