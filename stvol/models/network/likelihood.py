"""The pooled likelihood: the univariate stages, run on one asset after another and summed.

The assets are divided into blocks that depend on their number alone, and the blocks' sums are added in order. The
result is therefore the same wherever, and by however many workers, the blocks are evaluated.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stvol.core.objective import LoglikBuffer, Objective, loglik_buffer
from stvol.core.simd.callbacks import Callback
from stvol.core.simd.frames import Floats1, Floats2, Floats3, Frame, Ints1, Lanes1, lanes
from stvol.core.simd.jit import inline
from stvol.core.simd.steps import Step, run, stage
from stvol.models.network.blocks import AssetBlock
from stvol.models.univariate.likelihood import UnivariateLikelihood, thread_likelihood
from stvol.models.univariate.spec import UnivariateSpec


class _Assets(Frame):
    """A block's data, and the univariate likelihood's buffers that one asset at a time is copied into."""

    returns: Floats2  # (asset, day)
    drivers: Floats3  # (driver, asset or 1, day + 1)
    backcast: Floats1
    own_returns: Lanes1
    own_drivers: Floats2
    own_backcast: Floats1
    rows: Ints1  # the panel's row of each of the asset's days


@inline
def _load(f: _Assets, asset: int) -> int:
    """Copy the days on which the asset traded, and then the day after the panel. Return the number of the former."""
    count, days, source = 0, f.returns.shape[1], min(asset, f.drivers.shape[1] - 1)
    for t in range(days + 1):
        value = f.returns[asset, t] if t < days else 0.0
        if value == value:
            f.own_returns[count], f.rows[count] = value, t
            for j in range(f.drivers.shape[0]):
                f.own_drivers[j, count] = f.drivers[j, source, t]
            count += 1
    f.own_backcast[0] = f.backcast[asset]
    return count - 1


@stage
def _load_asset(f: _Assets, asset: int, unused: int) -> None:
    _load(f, asset)


class _Sum(Frame):
    assets: _Assets
    moves: Ints1  # (asset,): 0 for an asset whose returns are all zero, which would make the likelihood unbounded
    evaluate: Step
    own_loglik: LoglikBuffer
    own_gradient: Lanes1
    total: Lanes1
    gradient: Lanes1
    daily: Lanes1  # (panel day,), or empty


@stage
def _sum_assets(f: _Sum, start: int, stop: int) -> None:
    """Add each asset's log-likelihood and gradient, and on request its daily log densities, to the block's."""
    for asset in range(start, stop):
        days = _load(f.assets, asset)
        if days and f.moves[asset]:
            run(f.evaluate, 0, days)
            f.total[0] += f.own_loglik.total[0]
            for i in range(f.gradient.shape[0]):
                f.gradient[i] += f.own_gradient[i]
            for t in range(days if f.daily.shape[0] else 0):
                f.daily[f.assets.rows[t]] += f.own_loglik.daily[t]


class BlockSum(NamedTuple):
    """Each array has one column for each SIMD lane."""

    total: np.ndarray
    gradient: np.ndarray
    daily: np.ndarray


def asset_loader(likelihood: UnivariateLikelihood, block: AssetBlock) -> Step:
    """Return a step that, called with an asset's position in the block, copies that asset into the likelihood."""
    return _load_asset(_assets(likelihood, block))


def _assets(likelihood: UnivariateLikelihood, block: AssetBlock) -> _Assets:
    buffers = likelihood.returns, likelihood.regressors.columns["variance"], likelihood.variances.backcast
    return _Assets(block.returns, block.drivers, block.backcast, *buffers, np.zeros(likelihood.capacity, np.int64))


def block_sum(block: AssetBlock, spec: UnivariateSpec, thetas: np.ndarray, wants_daily: bool) -> BlockSum:
    """Evaluate a block at the parameter vectors `thetas` (parameter, lane)."""
    assets, days = block.returns.shape
    likelihood = thread_likelihood(spec, days)
    objective = likelihood.objective
    objective.theta[: len(thetas)], objective.loglik.wants_daily[0] = thetas, wants_daily
    objective.derive()
    found = BlockSum(lanes(1), lanes(len(objective.gradient)), lanes(days if wants_daily else 0))
    frame = _Sum(
        _assets(likelihood, block), block.moves, objective.evaluate, objective.loglik, objective.gradient, *found
    )
    _sum_assets(frame)(0, assets)
    return found


def pooled_objective(
    spec: UnivariateSpec, days: int, evaluate_blocks: Callable[[np.ndarray, bool], Sequence[BlockSum]]
) -> tuple[Objective, Callback]:
    """Return the objective of the whole panel. `evaluate_blocks` gives the `block_sum` of every block, in order."""
    likelihood = UnivariateLikelihood(spec, 1)  # it supplies theta, and the steps that derive quantities from it
    objective = copy.copy(likelihood.objective)
    theta, gradient = objective.theta[: spec.table.size], objective.gradient
    loglik = loglik_buffer(days)

    def evaluate() -> None:
        loglik.total[:] = np.nan  # if a block raises an error, this ends the search
        sums = evaluate_blocks(theta.copy(), bool(loglik.wants_daily[0]))
        gradient[:] = sum(each.gradient for each in sums)
        if loglik.wants_daily[0]:
            loglik.daily[:] = sum(each.daily for each in sums)
        loglik.total[:] = sum(each.total for each in sums)

    callback = Callback(evaluate)
    objective.days, objective.loglik, objective.evaluate = days, loglik, callback.step
    return objective, callback
