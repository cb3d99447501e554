"""Markets with different holidays, put on one calendar."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stvol.errors import check_choice


class Aligned(NamedTuple):
    returns: np.ndarray  # (day, asset)
    kept: np.ndarray  # the rows that they stand on
    dropped: int  # rows left out on which some asset had a return


def align(values: np.ndarray, assets: Sequence[str], calendar: str) -> Aligned:
    """Keep the days of `calendar`, from when every asset has begun until one has ended, and add up across the rest.

    `calendar` is "common", "all", or the name of an asset. An asset that did not trade on a kept day has a return of
    zero there, as if its price were carried forward.

    >>> align(np.array([[1.0, 1.0], [2.0, np.nan], [3.0, 4.0]]), ["a", "b"], "common").returns
    array([[1., 1.],
           [5., 4.]])
    """
    check_choice("calendar", calendar, ["common", "all", *assets])
    traded = ~np.isnan(values)
    anyone = traded.any(axis=1)
    wanted = {"common": traded.all(axis=1), "all": anyone}.get(calendar)
    wanted = traded[:, list(assets).index(calendar)] if wanted is None else wanted
    begun, going = (np.cumsum(rows, axis=0).min(axis=1) > 0 for rows in (traded, traded[::-1]))
    kept = np.flatnonzero(wanted & begun & going[::-1])
    if not len(kept):
        return Aligned(values[:0], kept, int(anyone.sum()))
    with np.errstate(invalid="ignore"):
        sums = np.add.reduceat(np.where(traded, values, 0.0)[: kept[-1] + 1], np.append(begun.argmax(), kept[:-1] + 1))
    return Aligned(np.ascontiguousarray(sums), kept, int(anyone.sum()) - len(kept))
