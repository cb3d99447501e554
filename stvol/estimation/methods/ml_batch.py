"""Maximum likelihood for a batch of small samples, whose fits would otherwise spend most of their time in Python.

The steps are those of `ml.estimate`, each taken for all the samples at once. A sample for which they do not end at a
regular optimum is left for `ml.estimate`, so a result does not depend on the way that it was found.
"""

from typing import cast

import numpy as np

from stvol.core.records import FitRecord, criteria
from stvol.core.simd.batches import Rows, selected
from stvol.estimation.covariance import invert_each, masked_errors, parameter_covariance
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


def estimate_each(batch: ProblemBatch, settings: Settings, wants_paths: bool) -> list[FitRecord | None]:
    """Return each sample's record, or None where it needs a fit of its own."""
    transform = tools_of(batch.problem.objective).search.coordinates
    samples, points, values, regular = _search(batch, settings.seed)
    for nested in batch.nested():
        regular &= _search(nested, settings.seed)[2] < values - _MARGIN
    interior = (points > transform.lower) & (points < transform.upper)
    records: list[FitRecord | None] = [None] * len(points)
    for pattern in np.unique(interior[regular & interior.any(axis=1)], axis=0):
        group = np.flatnonzero(regular & (interior == pattern).all(axis=1))
        found, usable = _conclude(batch, selected(samples, group), points[group], np.flatnonzero(pattern), settings)
        filtered, proper = batch.filter(group, found["params"], wants_paths)
        found |= filtered | criteria(
            filtered["loglik"], batch.problem.table.free_count, np.full(len(group), batch.problem.nobs)
        )
        flagged = not pattern.all()
        for n in np.flatnonzero(usable & proper).tolist():
            record = cast(FitRecord, {name: each[n] for name, each in found.items()})  # type: ignore[index]
            record["status"], record["message"] = "ok", ""
            records[group[n]] = ml.with_missing_errors_explained(batch.problem, record) if flagged else record
    return records


def bic_of_each(batch: ProblemBatch, seed: int) -> np.ndarray:
    """Return the BIC that a rough `ml.estimate` gives for each sample, or NaN where it needs a fit of its own."""
    problem, (samples, points, _, converged) = batch.problem, _search(batch, seed)
    thetas = tools_of(problem.objective).search.coordinates.parameters_of_each(samples[len(batch.samples) :], points)[0]
    record, proper = batch.filter(np.arange(len(points)), thetas, False)
    return np.where(
        converged & proper, criteria(record["loglik"], problem.table.free_count, problem.nobs)["bic"], np.nan
    )


def _search(batch: ProblemBatch, seed: int) -> tuple[Rows, np.ndarray, np.ndarray, np.ndarray]:
    """Return the samples with their scales, and each one's best point, its value, and whether it converged."""
    problem = batch.problem
    search = tools_of(problem.objective).search
    scales = search.coordinates.in_scales(batch.scales)
    samples, starts = [*batch.samples, *scales], search.coordinates.points_of_each(scales, batch.starts(seed))
    results = search.maximize_each(samples, starts, problem.objective.days, first_guess(problem))
    best = np.arange(len(starts)), merit(results).argmax(axis=1)
    return samples, results.points[best], results.values[best], results.outcomes[best] == CONVERGED


def _conclude(
    batch: ProblemBatch, samples: Rows, points: np.ndarray, free: np.ndarray, settings: Settings
) -> tuple[FitRecord, np.ndarray]:
    """Take the Newton step and compute the standard errors. Also return for which samples that sufficed."""
    problem = batch.problem
    search, hessian = tools_of(problem.objective)
    local = hessian.at_each(samples, points, problem.objective.days, free)
    inverse, regular = invert_each(local.information)
    points, arrived = newton_step(problem, points, local, inverse)
    thetas, jacobian = search.coordinates.parameters_of_each(samples[len(batch.samples) :], points)
    record: FitRecord = {"params": thetas, "std_error": np.full(thetas.shape, np.nan)}
    if settings.errors != "none":
        uncertainty = parameter_covariance(local, inverse, jacobian, settings.errors)
        at_bound = np.delete(search.coordinates.entries, free)
        record |= masked_errors(
            problem.table, uncertainty.covariance, jacobian[..., free], at_bound, uncertainty.undetermined
        )
        regular &= ~record["undetermined"].any(axis=1) & (len(at_bound) > 0 or ~record["on_bound"].any(axis=1))
    return record, regular & arrived
