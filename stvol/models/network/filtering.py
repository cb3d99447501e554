"""Runs the model over a block of assets at given parameters, and puts the results on the panel's calendar."""

from typing import NamedTuple

import numpy as np

from stvol.core import markov
from stvol.core.mixture import Mixture
from stvol.core.records import FitRecord
from stvol.models.network.blocks import AssetBlock
from stvol.models.network.likelihood import asset_loader
from stvol.models.univariate.likelihood import thread_likelihood
from stvol.models.univariate.spec import UnivariateSpec

PATHS = (
    "predicted_prob",
    "filtered_prob",
    "smoothed_prob",
    "state",
    "mean",
    "variance",
    "regime_variance",
    "std_resid",
)


class BlockFilter(NamedTuple):
    """In units of the assets' scales. The first two include the day after the sample, and days without a return."""

    predicted: np.ndarray  # (day + 1, asset, regime)
    sigma: np.ndarray  # (day + 1, asset, regime)
    inferences: list[markov.Inference | None]  # over each asset's own days


def filter_block(block: AssetBlock, spec: UnivariateSpec, theta: np.ndarray) -> BlockFilter:
    (assets, days), table, power = block.returns.shape, spec.table, spec.recursion.power
    likelihood, transition = thread_likelihood(spec, days), table.transition(theta)
    likelihood.objective.load(theta)
    load, initial = asset_loader(likelihood, block), markov.stationary(transition)
    predicted, sigma = np.empty((2, assets, days + 1, table.regimes))
    inferences: list[markov.Inference | None] = []
    for asset, series in enumerate(block.returns):
        rows = np.append(np.flatnonzero(~np.isnan(series)), days)
        load(asset, 0)
        likelihood.forward(0, len(rows))
        log_density, inv_sigma, _ = likelihood.coupling.read(len(rows) - 1)
        inferences.append(inference := markov.infer(log_density, transition, initial) if len(log_density) else None)
        own = np.vstack([inference.predicted, inference.filtered[-1] @ transition]) if inference else initial[None]
        if len(rows) > days:
            predicted[asset], sigma[asset] = own, 1 / inv_sigma
            continue
        # On a day without a return the asset's own state waits, and only the spillover term is that day's.
        following, term = (
            np.searchsorted(rows, np.arange(days + 1)),
            block.drivers[0, min(asset, block.drivers.shape[1] - 1)],
        )
        shift = np.outer(term - term[rows[following]], theta[table.slots("spillover")[:, 0]])
        predicted[asset], sigma[asset] = own[following], (inv_sigma[following] ** -power + shift) ** (1 / power)
    return BlockFilter(predicted.swapaxes(0, 1), sigma.swapaxes(0, 1), inferences)


def predictive(
    spec: UnivariateSpec, theta: np.ndarray, weight: np.ndarray, sigma: np.ndarray, scales: np.ndarray
) -> Mixture:
    """Return the distribution of each return (day, asset), in the units of the data."""
    table = spec.table
    mu = theta[table.slots("mu")[:, 0]] if spec.mean.constant else np.zeros(table.regimes)
    shape = theta[table.slots(*spec.distribution.shape_names)]
    center = np.broadcast_to(scales[:, None] * mu, weight.shape)
    return Mixture(weight, center, scales[:, None] * sigma, spec.distribution, shape)


@np.errstate(all="ignore")
def block_record(block: AssetBlock, scales: np.ndarray, spec: UnivariateSpec, theta: np.ndarray) -> FitRecord:
    """Return the fit's variables for these assets. Those over time are NaN where an asset did not trade."""
    found, returns = filter_block(block, spec, theta), block.returns.T * scales
    traded = ~np.isnan(returns)
    blank = np.where(traded, 1.0, np.nan)
    mixture = predictive(spec, theta, found.predicted[:-1], found.sigma[:-1], scales)
    filtered, smoothed = np.full((2, *mixture.weight.shape), np.nan)
    state, loglik = np.full(returns.shape, np.nan), np.zeros(len(scales))
    for n, inference in enumerate(found.inferences):
        if inference:
            rows = traded[:, n]
            filtered[rows, n], smoothed[rows, n], state[rows, n] = (
                inference.filtered,
                inference.smoothed,
                inference.state,
            )
            loglik[n] = inference.daily_loglik.sum() - rows.sum() * np.log(scales[n])
    mean, variance = mixture.mean * blank, mixture.variance * blank
    return {
        "predicted_prob": mixture.weight * blank[..., None],
        "filtered_prob": filtered,
        "smoothed_prob": smoothed,
        "state": state + 1,
        "mean": mean,
        "variance": variance,
        "regime_variance": mixture.scale**2 * blank[..., None],
        "std_resid": (returns - mean) / np.sqrt(variance),
        "pit": mixture.cdf(returns),
        "asset_loglik": np.where(block.moves, loglik, np.nan),
        "scale": scales,
        "next_prob": found.predicted[-1],
        "next_variance": (scales[:, None] * found.sigma[-1]) ** 2,
    }
