"""Expectations of the recursion, exact over all paths of regimes: in the long run, and in the days to come."""

from typing import NamedTuple

import numpy as np

from stvol.core import markov
from stvol.core.traced.recurrence import Arrays
from stvol.models.multivariate.algebra import correlation, diagonal, outer, packing_of
from stvol.models.multivariate.process import Process

_DENSE_ENTRIES = 100


def negative_share(packed: np.ndarray) -> np.ndarray:
    """The matrix J with E vech(x- x-') = J vech(S), for an elliptical x of covariance S; it is also the derivative.

    E[x_a- x_b-] = (1/4 + arcsin(rho) / 2 pi) S_ab + sqrt(1 - rho^2) s_a s_b / 2 pi.
    """
    at, rho, deviation = packing_of(packed), np.clip(correlation(packed), -1.0, 1.0), np.sqrt(diagonal(packed))
    rho[at.diagonal] = 1.0
    share, entries = np.diag(0.25 + np.arcsin(rho) / (2 * np.pi)), np.arange(len(packed))
    for own, other in ((at.row, at.column), (at.column, at.row)):
        share[entries, at.diagonal[own]] += np.sqrt(1 - rho**2) / (4 * np.pi) * deviation[other] / deviation[own]
    return share


class LongRun(NamedTuple):
    radius: float  # second moments exist if it is below 1
    matrices: np.ndarray  # (regime, entry): the mean of M given the regime; NaN if there is none


def lag_weights(process: Process) -> tuple[np.ndarray, np.ndarray]:
    """(lag, regime, entry, entry): the weights on x x', and on M. An asymmetric term is linearised at the opening."""
    p, (shock_lags, memory_lags), entries = process, process.order, process.intercept.shape[1]
    weights = p.matrices().swapaxes(0, 1)
    shock, memory = np.zeros((2, max(p.order), p.regimes, entries, entries))
    shock[:shock_lags], memory[:memory_lags] = weights[:shock_lags], weights[len(weights) - memory_lags :]
    if p.asymmetric:
        shock[0] += weights[shock_lags] @ negative_share(p.opening.mean(axis=0))
    return shock, memory


def long_run(process: Process) -> LongRun:
    """U_j = E[M; regime j] solves U_j = pi_j intercept_j + sum over lags l and regimes i of (P^l)_ij Phi_jl U_i.

    Phi_jl adds up the weights at lag l.
    """
    p, phi, entries = process, np.add(*lag_weights(process)), process.intercept.shape[1]
    steps = np.array([np.linalg.matrix_power(p.transition, lag + 1) for lag in range(len(phi))])

    # Where each entry follows its own past, no covariance outgrows the variances.
    kept = np.arange(entries) if p.weights.ndim == 4 else packing_of(p.intercept).diagonal
    top = np.einsum("lij,ljab->jalib", steps, phi[..., kept[:, None], kept]).reshape(p.regimes * len(kept), -1)
    companion = np.vstack([top, np.eye(top.shape[1] - len(top), top.shape[1])])
    radius = float(np.abs(np.linalg.eigvals(companion)).max()) if np.isfinite(top).all() else np.nan
    if not radius < 1:
        return LongRun(radius, np.full(p.intercept.shape, np.nan))
    shares = markov.stationary(p.transition)[:, None]
    joint = _solve(steps, phi, (shares * p.intercept).ravel()).reshape(p.intercept.shape)
    return LongRun(radius, np.divide(joint, shares, out=p.intercept.copy(), where=shares > 0))


def _solve(steps: np.ndarray, phi: np.ndarray, source: np.ndarray) -> np.ndarray:
    regimes = range(steps.shape[1])
    blocks = ((np.tensordot(steps[:, i, j], phi[:, j], 1) for i in regimes) for j in regimes)
    if phi.shape[-1] <= _DENSE_ENTRIES:
        return np.linalg.solve(np.eye(len(source)) - np.block([list(row) for row in blocks]), source)
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    system = sparse.block_array([[sparse.coo_array(block) for block in row] for row in blocks])
    return spsolve((sparse.eye_array(len(source)) - system).tocsc(), source)


def pooled(prob: np.ndarray, mean: np.ndarray, within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and packed covariance of a mixture, from each regime's; `prob` is (..., regime)."""
    total = np.einsum("...k,...km->...m", prob, within)
    if len(mean) == 1:
        return np.broadcast_to(mean[0], prob.shape[:-1] + mean.shape[1:]), total
    center = prob @ mean
    return center, total + np.einsum("...k,...km->...m", prob, outer(mean - center[..., None, :]))


def expected_path(process: Process, state: Arrays, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and packed covariance of each coming day. Beyond the first, the process must be linear in x x'."""
    p, prob = process, state["prob"]
    # Each quantity is carried as its expectation jointly with the regime of the day.
    joint = np.einsum("i,ij,ijm->jm", prob, p.transition, state["candidates"])
    news, past = (np.einsum("i,ij,ilm->jlm", prob, p.transition, state[name]) for name in ("news", "past"))
    probs, within = np.empty((horizon, p.regimes)), np.empty((horizon, *joint.shape))
    for day in range(horizon):
        probs[day] = prob = prob @ p.transition
        within[day] = joint / np.maximum(prob, 1e-300)[:, None]
        if day + 1 == horizon:
            break
        news, past = (np.concatenate([joint[:, None], older], axis=1) for older in (news, past))
        candidates = prob[:, None, None] * p.intercept + p.respond([*news.swapaxes(0, 1), *past.swapaxes(0, 1)])
        joint = np.einsum("ij,ijm->jm", p.transition, candidates)
        news, past = (np.einsum("ij,ilm->jlm", p.transition, lagged[:, :-1]) for lagged in (news, past))
    return pooled(probs, p.mean, within)


def impulse(process: Process, prob: np.ndarray, shock: np.ndarray, expected: np.ndarray, horizon: int) -> np.ndarray:
    """(day, entry): how a shock x moves the expected M of the coming days, against x x' at its `expected` value.

    `prob` is that of the regimes on the day of the shock, which is taken to say nothing about them.
    """
    p, (on_shock, on_memory) = process, lag_weights(process)
    direct = on_shock @ (outer(shock) - expected)
    if p.asymmetric:  # the shock's own negative part is known, so it needs no linearising
        linear = negative_share(p.opening.mean(axis=0)) @ (outer(shock) - expected)
        exact = outer(np.minimum(shock, 0.0)) - negative_share(expected) @ expected
        direct[0] += p.matrices()[:, p.order[0]] @ (exact - linear)
    joint, phi = np.zeros((horizon, *p.intercept.shape)), on_shock + on_memory
    for day in range(horizon):
        prob = prob @ p.transition
        joint[day] = prob[:, None] * direct[day] if day < len(direct) else 0.0
        for lag in range(min(day, len(phi))):
            carried = np.linalg.matrix_power(p.transition, lag + 1).T @ joint[day - 1 - lag]
            joint[day] += np.einsum("jab,jb->ja", phi[lag], carried)
    return joint.sum(axis=1)
