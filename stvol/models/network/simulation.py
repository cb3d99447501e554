"""Draws a panel from the network model. Given the past, the assets' shocks and regimes are independent."""

import numpy as np

from stvol.core import markov
from stvol.errors import StvolError
from stvol.models.base import DataSpec
from stvol.models.univariate.simulation import draw
from stvol.models.univariate.spec import UnivariateSpec


def simulate(
    spec: UnivariateSpec, theta: np.ndarray, data_spec: DataSpec, length: int, burn_in: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the returns, regimes (from 1) and variances, each (day, asset). Every level starts at 1."""
    table, recursion, assets = spec.table, spec.recursion, np.arange(len(data_spec.assets))
    transition, days = table.transition(theta), burn_in + length
    state, shock = draw(
        spec, spec.innovations(theta)[1], transition[None], markov.stationary(transition), (len(assets), days), rng
    )
    omega, beta, spillover = theta[table.slots("omega", "beta", "spillover")].T
    mu = theta[table.slots("mu")[:, 0]] if spec.mean.constant else np.zeros(table.regimes)
    coefficients, level = theta[table.slots(*recursion.shock_names(spec.order))], np.ones((len(assets), table.regimes))
    returns, sigma = np.empty((2, days, len(assets)))
    with np.errstate(all="ignore"):
        for t, regime in enumerate(state.T):
            sigma[t] = level[assets, regime] ** (1 / recursion.power)
            returns[t] = mu[regime] + sigma[t] * shock[:, t]
            fall = np.maximum(-returns[t], 0.0) ** recursion.power
            term = 2 * (fall.mean(keepdims=True) if data_spec.weights is None else data_spec.weights @ fall)
            resid = returns[t, :, None] - mu
            news = sum(each * part.value(resid) for each, part in zip(coefficients.T, recursion.terms, strict=True))
            level = omega + news + beta * level + spillover * term[:, None]
    if not np.abs(returns).max() < 1e100:
        raise StvolError("The simulated variance diverges: these parameters are explosive.")
    scales = 1.0 if data_spec.scales is None else data_spec.scales
    return scales * returns[burn_in:], state.T[burn_in:] + 1, (scales * sigma[burn_in:]) ** 2
