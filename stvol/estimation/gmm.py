"""The generalised method of moments for any problem that has `Conditions`: two-step or iterated, with the J test."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stvol.errors import StvolError, listing
from stvol.estimation import likelihood
from stvol.estimation.coordinates import Coordinates
from stvol.estimation.covariance import invert
from stvol.estimation.settings import GMMOptions, Settings
from stvol.models.base import Estimate, Problem, Record, Unfit, Warm

OUTPUTS = ("j_stat", "j_pvalue", "j_df")
CAUTION = "GMM caution:"  # opens each doubt in a fit's message

_DEFAULT_STARTS = 8
_DAYS_PER_CONDITION = 5
_MOST_MOVES = 300
_PATIENCE = 10  # moves over which a descent has to show progress
_MOST_ROUNDS = 30
_PROBE = 1e-6
_LONGEST_MOVE = 1.0
_TOLERANCE = 1e-3  # on a move's gain in the criterion, which is on the scale of a chi-square
_ROUGH_TOLERANCE = 2e-2  # in the first step, which serves only to give the weights
_SETTLED = 0.01  # the squared move of a round of iterated GMM, in standard errors
_WEAK = 1.0  # a standard error in coordinates, where a move of 1 is large

Misfit = Callable[[np.ndarray], np.ndarray]  # points (point, coordinate) -> sample less model moments


class _Descents(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    converged: np.ndarray


def estimate(problem: Problem, settings: Settings, warm: Warm | None = None) -> Estimate:
    """Fit a problem, or raise Unfit."""
    table, options = problem.table, settings.gmm
    if table.free_count == 0:
        return likelihood.estimate(problem, settings)
    problem.check_estimable()
    conditions = problem.conditions(options.lags, options.powers, options.signed)
    days, count = conditions.terms.shape
    if count < table.free_count:
        raise StvolError(f"GMM has {count} conditions for {table.free_count} parameters; ask for more lags or powers.")
    if days < _DAYS_PER_CONDITION * count:
        raise Unfit(f"The series is too short for {count} moment conditions; ask for fewer lags or powers.")
    if "gmm" not in problem.objective.scratch:
        problem.objective.scratch["gmm"] = Coordinates(problem.objective)
    box: Coordinates = problem.objective.scratch["gmm"]
    box.set_scales(problem.scales)
    means, spreads = conditions.terms.mean(axis=0), conditions.terms.std(axis=0)
    if not (spreads > 0).all():
        raise Unfit("A moment condition is constant in this series, as when its residuals never turn negative.")
    centred = (conditions.terms - means) / spreads

    def misfit(points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return (means - conditions.expected(box.vectors(points))) / spreads

    starts = conditions.starts(settings.starts or _DEFAULT_STARTS, settings.seed) if warm is None else warm.theta[None]
    found, settled = _descend(misfit, np.sqrt(days) * np.eye(count), box.points(starts), box, _ROUGH_TOLERANCE), True
    for _ in range(_MOST_ROUNDS):
        before = found.points[0]
        whitening = _whitening(centred + misfit(before[None])[0], options)
        found = _descend(misfit, whitening, found.points, box, _TOLERANCE)
        if options.steps == "two-step":
            break
        moved = whitening @ np.subtract(*misfit(np.array([before, found.points[0]])))
        if settled := bool(moved @ moved < _SETTLED):
            break
        found = found._replace(points=found.points[:1])

    theta, jacobian = box.parameters(found.points[0])
    record = likelihood.evaluate(problem, theta) | _j_test(found.values[0], len(whitening) - table.free_count)
    slopes = _with_slopes(misfit, whitening, found.points[:1], box)[1][0]
    errors, weak = _uncertainty(problem, box, found.points[0], jacobian, slopes)
    record |= errors if settings.errors != "none" else {}
    doubts = conditions.doubts(theta) + weak
    notes = ["The search stopped short of a minimum; try more starts."] * (not found.converged[0])
    notes += ["The iterated weights did not settle."] * (not settled)
    record["status"] = "not_converged" if notes else "ok"
    record["message"] = " ".join([*notes, *(f"{CAUTION} {doubt}" for doubt in doubts)])
    return Estimate(likelihood.calmest_first(problem, record), Warm(theta))


def long_run_covariance(terms: np.ndarray, kernel: str, bandwidth: int | None = None) -> np.ndarray:
    """Newey and West's sum of autocovariances of (day, condition), about zero.

    >>> long_run_covariance(np.array([[1.0], [1.0], [-1.0], [-1.0]]), "bartlett", 1)
    array([[1.25]])
    """
    days = len(terms)
    if bandwidth is None:
        bandwidth = int(4 * (days / 100) ** (2 / 9) * (1 if kernel == "bartlett" else 1.5))
    x = np.arange(min(bandwidth, days - 1) + 1) / (bandwidth + 1)
    weights = 1 - x if kernel == "bartlett" else np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    earlier = 0.5 * terms
    for lag, weight in enumerate(weights[1:], 1):
        earlier[lag:] += weight * terms[:-lag]
    half = terms.T @ earlier / days
    return half + half.T


def _whitening(terms: np.ndarray, options: GMMOptions) -> np.ndarray:
    """W with W'W the inverse covariance of the mean terms. Conditions that repeat others drop out."""
    values, vectors = np.linalg.eigh(long_run_covariance(terms, options.kernel, options.bandwidth) / len(terms))
    kept = values > 1e-12 * values.max()
    return (vectors[:, kept] / np.sqrt(values[kept])).T


def _with_slopes(
    misfit: Misfit, whitening: np.ndarray, points: np.ndarray, box: Coordinates
) -> tuple[np.ndarray, np.ndarray]:
    """Whitened misfits (point, condition), and their differences (point, coordinate, condition), in one batch."""
    count, size = points.shape
    probes = np.where(points + _PROBE < box.upper, _PROBE, -_PROBE)[..., None]
    batch = np.concatenate([points[:, None], points[:, None] + probes * np.eye(size)], axis=1)
    values = (misfit(batch.reshape(-1, size)) @ whitening.T).reshape(count, size + 1, -1)
    return values[:, 0], (values[:, 1:] - values[:, :1]) / probes


def _descend(
    misfit: Misfit, whitening: np.ndarray, starts: np.ndarray, box: Coordinates, tolerance: float
) -> _Descents:
    """Levenberg-Marquardt inside the box, all starts in step, since a batch costs little more than one point."""
    residuals, slopes = _with_slopes(misfit, whitening, starts, box)
    defined = np.isfinite(slopes).all(axis=(1, 2))
    if not defined.any():
        raise Unfit("The moments that GMM matches exist at none of its starts; ask for fewer powers.")
    points, residuals, slopes = starts[defined], residuals[defined], slopes[defined]
    values, quiet = (residuals**2).sum(axis=1), np.zeros(len(points), dtype=int)
    damping = 1e-2 * (slopes**2).sum(axis=2).max(axis=1) + 1e-6
    earlier = np.full(len(points), np.inf)
    for move in range(_MOST_MOVES):
        if move % _PATIENCE == 0:
            progress, earlier = earlier - values, values.copy()
            crawling = (progress > 0) & (progress < 2 * _PATIENCE * tolerance)
            quiet[crawling | ((progress > 0) & (values - values.min() > 10 * progress))] = 3
        if not len(live := np.flatnonzero(quiet < 3)):
            break
        x, gradient = points[live], np.einsum("ncm,nm->nc", slopes[live], residuals[live])
        held = ((x <= box.lower) & (gradient > 0)) | ((x >= box.upper) & (gradient < 0))
        free = slopes[live] * ~held[..., None]
        normal = free @ free.transpose(0, 2, 1) + damping[live, None, None] * np.eye(x.shape[1])
        step = -np.linalg.solve(normal, (gradient * ~held)[..., None])[..., 0]
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_MOVE, 1.0)
        trial = np.clip(x + step, box.lower, box.upper)
        promise = values[live] - ((residuals[live] + np.einsum("nc,ncm->nm", trial - x, free)) ** 2).sum(axis=1)
        new_residuals, new_slopes = _with_slopes(misfit, whitening, trial, box)
        gain = np.where(np.isfinite(new_slopes).all(axis=(1, 2)), values[live] - (new_residuals**2).sum(axis=1), -1.0)
        better = gain > 0
        taken = live[better]
        points[taken], residuals[taken], slopes[taken] = trial[better], new_residuals[better], new_slopes[better]
        values[taken] -= gain[better]
        damping[live] *= np.where(better, np.where(gain > 0.6 * promise, 0.25, 1.0 + (gain < 0.25 * promise)), 5.0)
        quiet[live] = np.where(np.maximum(np.abs(promise), gain) < tolerance, quiet[live] + 1, 0)
    order = np.argsort(values, kind="stable")
    return _Descents(points[order], values[order], quiet[order] >= 3)


def _j_test(statistic: float, freedom: int) -> Record:
    from scipy.special import chdtrc

    return {"j_stat": statistic, "j_df": freedom, "j_pvalue": chdtrc(freedom, statistic) if freedom > 0 else np.nan}


def _uncertainty(
    problem: Problem, box: Coordinates, point: np.ndarray, jacobian: np.ndarray, slopes: np.ndarray
) -> tuple[Record, list[str]]:
    """The covariance (G'WG)^-1, carried over to the parameters, and a doubt if they are weakly identified."""
    table, free = problem.table, (point > box.lower) & (point < box.upper)
    inverse, jacobian = invert(slopes[free] @ slopes[free].T), jacobian[:, free]
    covariance = jacobian @ inverse.matrix @ jacobian.T
    on_bound = np.isnan(table.fixed) & ~jacobian.any(axis=1)
    on_bound[box.entries[~free]] = True
    undetermined = ((jacobian @ inverse.flat) ** 2).sum(axis=1) > covariance.diagonal()
    undefined = on_bound | undetermined | ~np.isnan(table.fixed)
    covariance[undefined], covariance[:, undefined] = np.nan, np.nan
    errors = {"param_cov": covariance, "std_error": np.sqrt(np.abs(covariance.diagonal()))}
    loose = inverse.matrix.diagonal() + (inverse.flat**2).sum(axis=1) > _WEAK**2
    names = dict.fromkeys(table.entries[i].parameter.name for i in box.entries[free][loose])
    weak = [f"The conditions identify {listing(names, most=12)} only weakly."] if names else []
    return errors | {"on_bound": on_bound, "undetermined": undetermined & ~on_bound}, weak
