"""Continues the stored filters of a block of assets over new days, without running them over the earlier ones.

With short memory and a constant mean, an asset's state is its last returns, regime variances and regime probabilities,
all of which a fit holds.
"""

from typing import NamedTuple

import numpy as np

from stvol.core import markov
from stvol.core.mixture import Mixture
from stvol.core.records import FitRecord
from stvol.models.univariate.likelihood import UnivariateLikelihood, thread_likelihood
from stvol.models.univariate.spec import UnivariateSpec


class NotContinuableError(Exception):
    """What a fit holds does not determine its next days, so the whole history must be filtered again."""


class Spillover(NamedTuple):
    """What the assets of a network model need besides their parameters."""

    scales: np.ndarray  # (asset,)
    term: np.ndarray  # (asset or 1, day + 1), on the new days and on the day after them
    backcast: float  # the presample variance of an asset that has no earlier return


def has_stored_state(spec: UnivariateSpec) -> bool:
    """Whether a fit holds all of the state. That of a logarithmic recursion includes bounds, which it does not."""
    plain_mean = not (spec.mean.moves or spec.mean.in_mean)
    plain_variance = spec.recursion.kernels == "short" and not (spec.mixed or spec.logarithmic.any())
    return plain_mean and plain_variance and spec.coupling == "parallel"


@np.errstate(all="ignore")
def continued(
    spec: UnivariateSpec, thetas: np.ndarray, stored: FitRecord, returns: np.ndarray, spillover: Spillover | None = None
) -> FitRecord:
    """Filter the new `returns` (day, asset) at `thetas` (asset, parameter). An asset without parameters stays blank.

    `stored` holds the variables over time of the same assets. The record covers the new days, except that the smoothed
    probabilities and the most likely path, which a new day can change on any earlier one, cover all.

    The last stored day is filtered again as a check. It comes out differently if the fit has been edited.
    """
    table, returns = spec.table, np.concatenate([stored["returns"][-1:], returns])
    predicted, filtered, sigma, loglik = _forward(spec, thetas, stored, returns, spillover)
    mu = thetas[:, table.slots("mu")[:, 0]] if spec.mean.constant else np.zeros(table.regimes)
    center = np.broadcast_to(mu if spillover is None else mu * spillover.scales[:, None], filtered.shape)
    shape = thetas[:, table.slots(*spec.distribution.shape_names)]
    mixture = Mixture(predicted[:-1], center, sigma[:-1], spec.distribution, shape)
    pit, mean, variance = mixture.cdf(returns), mixture.mean, mixture.variance
    if not np.isfinite(loglik).all() or not np.allclose(pit[0], stored["pit"][-1], 1e-8, 1e-10, equal_nan=True):
        raise NotContinuableError
    record: FitRecord = {
        "returns": returns[1:],
        "predicted_prob": predicted[1:-1],
        "filtered_prob": filtered[1:],
        "mean": mean[1:],
        "variance": variance[1:],
        "regime_variance": sigma[1:-1] ** 2,
        "std_resid": ((returns - mean) / np.sqrt(variance))[1:],
        "pit": pit[1:],
        "asset_loglik": loglik[1:].sum(axis=0),
        "next_prob": predicted[-1],
        "next_variance": sigma[-1] ** 2,
    }
    return record | _looking_back(spec, thetas, stored, record)


def _forward(
    spec: UnivariateSpec, thetas: np.ndarray, stored: FitRecord, returns: np.ndarray, spillover: Spillover | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Filter `returns`, whose first day is the last stored one.

    Return the predicted and filtered probabilities, sigma and the log densities. The first and the third include the
    day after `returns`.
    """
    reach, days = max(spec.order), len(returns)
    predicted, filtered, sigma = np.full((3, days + 1, len(thetas), spec.table.regimes), np.nan)
    loglik, likelihood = np.zeros(returns.shape), thread_likelihood(spec, reach + days)
    for n in np.flatnonzero(~np.isnan(thetas).any(axis=1)).tolist():
        before, rows = np.flatnonzero(~np.isnan(stored["returns"][:-1, n])), np.flatnonzero(~np.isnan(returns[:, n]))
        last, following, scale = before[-reach:], np.append(rows, days), 1.0
        if spillover is not None:
            scale, likelihood.variances.backcast[0] = spillover.scales[n], spillover.backcast
            term = spillover.term[min(n, len(spillover.term) - 1), following]
            likelihood.regressors.columns["variance"][0, len(last) : len(last) + len(term)] = term
        elif len(before) < max(reach, spec.burn):
            raise NotContinuableError
        series = np.concatenate([stored["returns"][last, n], returns[rows, n]]) / scale
        last_sigma = np.sqrt(stored["regime_variance"][last, n]) / scale
        log_density, inv_sigma = _recursion(likelihood, thetas[n], series, last_sigma)
        transition = spec.table.transition(thetas[n])
        initial = stored["filtered_prob"][last[-1], n] @ transition if len(last) else markov.stationary(transition)
        daily, predicted[rows, n], filtered[rows, n] = markov.hamilton_filter(log_density, transition[None], initial)
        predicted[days, n] = filtered[rows[-1], n] @ transition if len(rows) else initial
        sigma[following, n], loglik[rows, n] = scale / inv_sigma, daily - np.log(scale)
    return predicted, filtered[:days], sigma, loglik


def _recursion(
    likelihood: UnivariateLikelihood, theta: np.ndarray, returns: np.ndarray, sigma: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Run the recursion on from the first days of `returns`, whose `sigma` (day, regime) is given.

    Return the log densities of the other days, and 1 / sigma on those and on the day after them.
    """
    spec, dynamics, start, stop = likelihood.spec, likelihood.dynamics, len(sigma), len(returns)
    estimated = spec.recursion.power_parameter
    power = theta[spec.table.slots(estimated)] if estimated else spec.recursion.power
    likelihood.objective.load(theta)
    likelihood.returns[:stop] = returns[:, None]
    dynamics.level[:, :start], dynamics.inv_sigma[:, :start] = (sigma.T**power)[..., None], 1 / sigma.T[..., None]
    likelihood.mean_forward(0, start)
    likelihood.forward(start, stop + 1)
    log_density, inv_sigma, _ = likelihood.coupling.read(stop)
    return np.ascontiguousarray(log_density[start:]), inv_sigma[start:]


def _looking_back(spec: UnivariateSpec, thetas: np.ndarray, stored: FitRecord, new: FitRecord) -> FitRecord:
    """Return the smoothed probabilities and the most likely path over the stored and the new days."""
    predicted = _transposed(stored["predicted_prob"], new["predicted_prob"])
    filtered = _transposed(stored["filtered_prob"], new["filtered_prob"])
    smoothed, state = np.full(filtered.shape, np.nan), np.full(filtered.shape[:2], np.nan, np.float32)
    for n, scored in enumerate(~np.isnan(filtered[..., 0])):
        if scored.any():
            days, transition = slice(None) if scored.all() else scored, spec.table.transition(thetas[n])
            smoothed[n, days], state[n, days] = markov.look_back(predicted[n, days], filtered[n, days], transition)
    return {"smoothed_prob": _transposed(smoothed), "state": state.T + 1}


def _transposed(*parts: np.ndarray) -> np.ndarray:
    """Join arrays along their first axis, and exchange it with the second. The last, of the regimes, stays."""
    rows = [np.ascontiguousarray(part).view(f"V{part.shape[-1] * part.itemsize}") for part in parts]  # copied as one
    return np.ascontiguousarray(np.concatenate(rows).swapaxes(0, 1)).view(float)
