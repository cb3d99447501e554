"""Checks on a result that the user has selected from or sorted.

Parameters, transition matrices and weights refer to assets and regimes by position. Sorting a result moves its labels
and leaves those positions as they were, so anything computed from it afterwards would be wrong. New labels do no harm.
"""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stvol.errors import StvolError, listing

_ADVICE = "Use the whole result in its own order, and select or sort afterwards."


def asset_order(assets: pd.Index | np.ndarray) -> dict[str, str]:
    """Return the attribute by which `check_assets` knows a joint fit's assets: their count, set and order."""
    names = list(map(str, assets.tolist()))
    digests = (hashlib.sha256("\0".join(each).encode()).hexdigest()[:16] for each in (sorted(names), names))
    return {"asset_order": ":".join([str(len(names)), *digests])}


def check_assets(fit: xr.Dataset) -> None:
    """Refuse a joint fit from which assets were dropped, or whose assets were put in another order."""
    if "asset" not in fit.indexes:
        raise _refusal("asset")
    if "members" in fit:  # many baskets, whose assets are numbered
        check_labels(fit, "asset", sorted(fit.indexes["asset"]))
    check_matrices(fit)
    if "asset_order" in fit.attrs:
        then, now = (attrs["asset_order"].split(":") for attrs in (fit.attrs, asset_order(fit.indexes["asset"])))
        same_count, same_set, same_order = (a == b for a, b in zip(then, now, strict=True))
        if not same_count or (same_set and not same_order):
            raise _refusal("asset")


def check_matrices(result: xr.Dataset) -> None:
    """Refuse covariance matrices whose rows and columns are not the same assets in the same order."""
    if "asset_other" in result.coords:
        check_labels(result, "asset", np.atleast_1d(result["asset_other"]).tolist())


def check_regimes(fit: xr.Dataset, count: int) -> None:
    for dim in ("regime", "next_regime"):
        if dim in fit.coords:
            check_labels(fit, dim, range(1, count + 1))


def check_labels(result: xr.Dataset, dim: str, whole: Sequence[Any]) -> None:
    """Refuse a result that has fewer labels along `dim` than `whole`, or the same ones in another order."""
    labels = result.indexes[dim].tolist() if dim in result.indexes else None
    if labels is None or len(labels) != len(whole) or (labels != list(whole) and set(labels) == set(whole)):
        raise _refusal(dim)


def check_days(fit: xr.Dataset) -> None:
    """Refuse a fit that has no span of days to filter, or whose dates do not ascend."""
    if not fit.sizes.get("time"):
        raise StvolError(
            "This selection has no span of days. To end a fit on some day, use .sel(time=slice(None, day))."
        )
    if isinstance(time := fit.indexes.get("time"), pd.DatetimeIndex) and not time.is_monotonic_increasing:
        raise StvolError("The dates of this fit are out of order. Sort it by time, or fit again if it was made so.")


@contextmanager
def explaining_selection(result: xr.Dataset) -> Iterator[None]:
    """If work on a result fails, and a selection has removed or emptied one of its dimensions, say which."""
    try:
        yield
    except StvolError:
        raise
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        removed = [name for name, labels in result.coords.items() if not labels.ndim]
        if lacking := [dim for dim, size in result.sizes.items() if not size] or removed:
            raise StvolError(f"This selection keeps too little along {listing(lacking)}. {_ADVICE}") from error
        raise


def _refusal(dim: str) -> StvolError:
    return StvolError(f"This result was selected from or sorted along {dim}, whose positions matter. {_ADVICE}")
