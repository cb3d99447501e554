"""Turns returns into blocks of scaled assets, each with the spillover term that drives its volatility.

With y = return / scale, an asset's fall is max(-y, 0), raised to the power of sigma in the recursion. The spillover
term is twice the weighted mean of the previous day's falls. An asset that did not trade counts with its last fall for
up to RECENT_DAYS days, and after that the weights are shared among the others.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from stvol.models.base import EstimationError
from stvol.models.univariate.presample import backcast

RECENT_DAYS = 10
_SHORT_HISTORY = 20  # days; with fewer, the panel's median scale makes up the rest
USUAL_SQUARE = 2.0  # the mean square of a daily return, in units of its mean absolute value
_FEWEST_IN_A_BLOCK = 16
_MOST_BLOCKS = 128


# What the scales and presample values come from: the number of first days (None for all), or returns (day, asset).
EstimationSample: TypeAlias = int | np.ndarray | None


class AssetBlock(NamedTuple):
    returns: np.ndarray  # (asset, day), scaled; NaN where the asset did not trade
    drivers: np.ndarray  # (1, asset or 1, day + 1): the spillover term that acts on each day, and on the day after
    backcast: np.ndarray  # (asset,): the presample variance
    moves: np.ndarray  # (asset,): 1 if it has any return that is not zero


def block_length(assets: int) -> int:
    """The number of assets in a block. It depends on nothing else, so that sums are always made in the same order."""
    return max(_FEWEST_IN_A_BLOCK, -(-assets // _MOST_BLOCKS))


def _estimation_returns(returns: np.ndarray, known: EstimationSample) -> np.ndarray:
    """Return the estimation sample as (asset, day)."""
    return np.ascontiguousarray((known if isinstance(known, np.ndarray) else returns[:known]).T)


def size_sums(returns: np.ndarray, known: EstimationSample) -> np.ndarray:
    """Return (4, asset): the sum and the number of absolute returns in the estimation sample, then the number over
    all days, and the longest gap between two of them.
    """
    if np.isinf(returns).any():
        raise EstimationError("The returns have infinite values; correct them or set them to NaN.")
    sizes, seen = np.abs(_estimation_returns(returns, known)), ~np.isnan(returns.T)
    gaps = [np.diff(np.flatnonzero(days)).max(initial=1) - 1 for days in seen]
    return np.array([np.nansum(sizes, axis=1), (~np.isnan(sizes)).sum(axis=1), seen.sum(axis=1), gaps])


def asset_scales(sums: np.ndarray) -> np.ndarray:
    """Return each asset's mean absolute return. One with a short or constant history borrows from the panel."""
    total, days = sums[0], np.where(sums[0] > 0, sums[1], 0)
    if not days.any():
        raise EstimationError("The returns are all zero or missing, so they have no volatility to model.")
    established = days >= min(_SHORT_HISTORY, days.max())
    borrowed = np.maximum(_SHORT_HISTORY - days, 0)
    return (total + borrowed * np.median(total[established] / days[established])) / (days + borrowed)


def recent_falls(scaled: np.ndarray, power: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each asset's latest fall (day, asset), and whether it is recent. One that is not counts as zero."""
    falls, missing = np.maximum(-scaled, 0.0) ** power, np.isnan(scaled)
    if not missing.any():
        return falls, ~missing
    days = np.arange(len(scaled))[:, None]
    last = np.maximum.accumulate(np.where(missing, -1, days), axis=0)
    recent = (last >= 0) & (days - last <= RECENT_DAYS)
    return np.where(recent, np.take_along_axis(falls, np.maximum(last, 0), axis=0), 0.0), recent


def market_sums(returns: np.ndarray, scales: np.ndarray, power: float) -> np.ndarray:
    """Return (3, day): over these assets, the sum of recent falls, their number, and the sum of |y| - 1."""
    scaled = np.ascontiguousarray(returns) / scales
    falls, recent = recent_falls(scaled, power)
    return np.array([falls.sum(axis=1), recent.sum(axis=1), np.nansum(np.abs(scaled) - 1, axis=1)])


def market_term(sums: np.ndarray, power: float) -> np.ndarray:
    """Return the spillover term (1, day + 1) under equal weights. With no fall to go on, it takes its usual value."""
    usual = USUAL_SQUARE ** (power - 1)
    return np.append(usual, np.where(sums[1] > 0, 2 * sums[0] / np.maximum(sums[1], 1), usual))[None]


def network_term(scaled: np.ndarray, weights: sparse.csr_array, market: np.ndarray, power: float) -> np.ndarray:
    """Return the spillover term (asset, day + 1). Where no neighbour has traded recently, the market stands in."""
    falls, recent = recent_falls(scaled, power)
    present, term = weights @ recent.T.astype(float), np.repeat(market, len(scaled.T), axis=0)
    np.divide(2 * (weights @ falls.T), present, out=term[:, 1:], where=present > 0)
    return term * weights.sum(axis=1)[:, None]


def last_terms(
    returns: Any, scales: np.ndarray, weights: sparse.csr_array | None, power: float, days: int
) -> np.ndarray:
    """Return the spillover term on the last `days` days of a panel and on the day after, from its last rows alone."""
    recent = np.asarray(returns[-(days + RECENT_DAYS + 1) :])
    term = market_term(market_sums(recent, scales, power), power)
    return (term if weights is None else network_term(recent / scales, weights, term, power))[:, -(days + 1) :]


def make_block(returns: np.ndarray, scales: np.ndarray, term: np.ndarray, known: EstimationSample) -> AssetBlock:
    """`returns` is (day, asset), and `term` has a row for each of these assets or one for all."""
    scaled = np.ascontiguousarray(returns.T) / scales[:, None]
    presample = np.full(len(scaled), USUAL_SQUARE)
    for n, series in enumerate(_estimation_returns(returns, known) / scales[:, None]):
        if len(traded := series[~np.isnan(series)]) >= _SHORT_HISTORY:
            presample[n] = backcast(traded) or USUAL_SQUARE
    return AssetBlock(
        scaled, np.ascontiguousarray(term[None]), presample, (np.abs(scaled) > 0).any(axis=1).astype(np.int64)
    )


def select_assets(block: AssetBlock, chosen: np.ndarray) -> AssetBlock:
    drivers = block.drivers if block.drivers.shape[1] == 1 else np.ascontiguousarray(block.drivers[:, chosen])
    return AssetBlock(block.returns[chosen], drivers, block.backcast[chosen], block.moves[chosen])
