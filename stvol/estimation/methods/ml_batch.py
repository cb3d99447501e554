"""Maximum likelihood for a batch of samples, whose fits would otherwise spend much of their time in Python.

The steps are those of `ml.estimate`, each taken for all the samples at once. A sample for which they do not end at a
regular optimum is left for `ml.estimate`, so a result does not depend on the way that it was found.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from stvol.core.records import FitRecord, criteria
from stvol.core.simd.batches import Rows, selected
from stvol.estimation.covariance import free_columns, invert_each, masked_errors, parameter_covariance
from stvol.estimation.methods import ml
from stvol.estimation.multistart_bfgs import CONVERGED, merit
from stvol.estimation.polishing import newton_step
from stvol.estimation.search import (
    first_guess,
    tools_of,
)
from stvol.estimation.settings import Settings
from stvol.models.base import ProblemBatch

_MARGIN = 1e-6  # a nested model that comes this near in log-likelihood may be the better one, but for rounding


def applies_to(settings: Settings) -> bool:
    return settings.method == "ml" and settings.starts is None and settings.errors in ("sandwich", "hessian", "none")


class _Optima(NamedTuple):
    """The best optimum of each sample."""

    samples: Rows  # with the scales of the coordinates
    points: np.ndarray
    thetas: np.ndarray
    values: np.ndarray
    converged: np.ndarray


def estimate_each(batch: ProblemBatch, settings: Settings, wants_paths: bool) -> list[FitRecord | None]:
    """Return each sample's record, or None where it needs a fit of its own."""
    problem, optima = batch.problem, _search(batch, settings.seed)
    regular = optima.converged.copy()
    for rivalled, nested in batch.nested(optima.thetas, optima.values):
        regular[rivalled] &= _loglik_of_each(nested, settings.seed) < optima.values[rivalled] - _MARGIN
    found, usable = _conclude(batch, optima, regular, settings)
    records: list[FitRecord | None] = [None] * len(regular)
    if not len(chosen := np.flatnonzero(usable)):
        return records
    found = {name: values[chosen] for name, values in found.items()}
    filtered, reordering, proper = batch.filter(chosen, found["params"], wants_paths)
    nobs = np.full(len(chosen), problem.nobs)
    whole = _reordered(found, reordering)
    whole |= filtered | criteria(filtered["loglik"], problem.table.free_count, nobs)
    flagged = whole["on_bound"].any(axis=1)
    for n in np.flatnonzero(proper).tolist():
        record = cast(FitRecord, {name: each[n] for name, each in whole.items()})
        record["status"], record["message"] = "ok", ""
        records[chosen[n]] = ml.with_missing_errors_explained(problem, record) if flagged[n] else record
    return records


def bic_of_each(batch: ProblemBatch, seed: int) -> np.ndarray:
    """Return the BIC that a rough `ml.estimate` gives for each sample, or NaN where it needs a fit of its own."""
    return np.asarray(criteria(_loglik_of_each(batch, seed), batch.problem.table.free_count, batch.problem.nobs)["bic"])


def _loglik_of_each(batch: ProblemBatch, seed: int) -> np.ndarray:
    optima = _search(batch, seed)
    record, _, proper = batch.filter(np.arange(len(optima.thetas)), optima.thetas, False)
    return np.where(optima.converged & proper, record["loglik"], np.nan)


def _search(batch: ProblemBatch, seed: int) -> _Optima:
    problem = batch.problem
    search = tools_of(problem.objective).search
    scales = search.coordinates.in_scales(batch.scales)
    samples, starts = [*batch.samples, *scales], search.coordinates.points_of_each(scales, batch.starts(seed))
    results = search.maximize_each(samples, starts, problem.objective.days, first_guess(problem))
    best = np.arange(len(starts)), merit(results).argmax(axis=1)
    thetas = search.coordinates.parameters_of_each(scales, results.points[best])[0]
    return _Optima(samples, results.points[best], thetas, results.values[best], results.outcomes[best] == CONVERGED)


def _conclude(
    batch: ProblemBatch, optima: _Optima, regular: np.ndarray, settings: Settings
) -> tuple[dict[str, Any], np.ndarray]:
    """Take the Newton step and compute the standard errors of the `regular` optima. Also return where that sufficed."""
    problem, shape = batch.problem, optima.thetas.shape
    search, hessian = tools_of(problem.objective)
    transform, usable = search.coordinates, np.zeros(len(regular), dtype=bool)
    interior = (optima.points > transform.lower) & (optima.points < transform.upper)
    at_bound, free_counts = np.zeros(shape, dtype=bool), interior.sum(axis=1) * regular
    at_bound[:, transform.entries] = ~interior
    found: dict[str, Any] = {"params": np.empty(shape), "std_error": np.full(shape, np.nan)}
    found["on_bound"] = np.zeros(shape, dtype=bool)
    if settings.errors != "none":
        found["param_cov"] = np.empty((*shape, shape[1]))
    for count in set(free_counts.tolist()) - {0}:  # the Hessians of a group have one size
        group = np.flatnonzero(free_counts == count)
        samples, free = selected(optima.samples, group), np.nonzero(interior[group])[1].reshape(-1, count)
        local = hessian.at_each(samples, optima.points[group], problem.objective.days, free)
        inverse, invertible = invert_each(local.information)
        points, arrived = newton_step(problem, optima.points[group], local, inverse)
        found["params"][group], jacobian = transform.parameters_of_each(samples[len(batch.samples) :], points)
        usable[group] = invertible & arrived
        if settings.errors != "none":
            jacobian = free_columns(jacobian, local)
            covariance, _, undetermined, _ = parameter_covariance(local, inverse, jacobian, settings.errors)
            errors = masked_errors(problem.table, covariance, jacobian, at_bound[group], undetermined)
            usable[group] &= ~errors.pop("undetermined").any(axis=1)
            for name, values in errors.items():
                found[name][group] = values
    return found, usable


def _reordered(found: dict[str, Any], index: np.ndarray) -> dict[str, Any]:
    """Reorder the parameters of each sample's vectors and matrices."""
    sample = np.arange(len(index))[:, None]
    vector, matrix = (sample, index), (sample[..., None], index[:, :, None], index[:, None, :])
    return {name: values[matrix if values.ndim == 3 else vector] for name, values in found.items()}
