"""Fitting the network model: many starts on a subsample of the assets, then the best optima on all of them."""

from collections.abc import Iterator
from copy import copy
from itertools import pairwise

import numpy as np

from stvol.core.hac import sum_covariance
from stvol.core.records import FitRecord, standard_errors, with_cautions
from stvol.errors import listing
from stvol.models.base import Estimate, EstimationError, EstimatorProtocol, LikelihoodProblem, SimulatedPaths, WarmStart
from stvol.models.network.blocks import RECENT_DAYS, AssetBlock
from stvol.models.network.filtering import filter_block
from stvol.models.network.likelihood import BlockSum, block_sum, pooled_objective
from stvol.models.network.panel import BlockedPanel, Blocks, LocalBlocks
from stvol.models.univariate.spec import UnivariateSpec
from stvol.models.univariate.starts import unit_starts

_SUBSAMPLE = 32  # assets
_SECOND_SUBSAMPLE, _LARGE = 256, 1000  # a large panel drops the rival optima on a second subsample, which is cheaper
_STARTS_PER_REGIME = 8
_MOST_STARTS_FACTOR = 8  # for a panel of few assets
_AS_LIKELY = 2.0  # a rival optimum whose log-likelihood is this close cannot be told from the best
_OTHER_FORECAST = 1.25  # a ratio of two volatilities that matters
_RETURNS_AT_FULL_PRECISION = 100_000
_CELLS_PER_PARAMETER = 10
_FEWEST_DAYS = 30
_USUAL_DEVIATION = 1.4  # of a daily return, in units of its mean absolute value
_START_SPILLOVER = 0.02
_LINEAR_UP_TO = 10.0


class PooledLikelihood(LikelihoodProblem):
    """The sum of the likelihoods of some blocks of scaled assets. It serves estimation only.

    `constant` turns it into the likelihood of the returns in their own units, and `examples` order the regimes.
    """

    def __init__(
        self, spec: UnivariateSpec, blocks: Blocks, examples: AssetBlock, nobs: int, constant: float, starts: int
    ) -> None:
        self.spec, self._examples, self._constant = spec, examples, constant
        self.nobs, self.default_starts, self.scales = nobs, starts, np.array([_USUAL_DEVIATION, 1.0])
        self.tolerance_factor = max(nobs / _RETURNS_AT_FULL_PRECISION, 1.0)
        self.has_cusps = spec.distribution.base.has_cusp

        def evaluate(thetas: np.ndarray, wants_daily: bool) -> list[BlockSum]:
            return blocks.map(block_sum, spec, thetas, wants_daily)

        self.objective, self.callback = pooled_objective(spec, examples.returns.shape[1], evaluate)

    def on_linear_scale(self) -> "PooledLikelihood":
        """Return a view whose search moves omega and the spillover on a linear scale, and not a logarithmic one.

        The mean fall of very many assets can be nearly constant, so that the data fix little but the sum of the two.
        On the usual scale that ridge is curved, and following it takes several times as many steps.
        """
        view = copy(self)
        view.objective = self.objective.seen_through(self.table.with_resolution(_LINEAR_UP_TO, "omega", "spillover"))
        view.objective.scratch = {}
        return view

    def check_estimable(self) -> None:
        """`estimate` has checked the panel."""

    def starts(self, count: int, seed: int) -> np.ndarray:
        thetas = self.table.rescale(unit_starts(self.spec, count, seed).reshape(count, self.table.size), self.scales)
        thetas[:, self.table.slots("spillover")] = _START_SPILLOVER
        return thetas

    def filter(self, theta: np.ndarray) -> FitRecord:
        sigma = filter_block(self._examples, self.spec, theta).sigma
        loglik = self.objective(theta)[0] + self._constant
        return {
            "loglik": loglik,
            "transition": self.table.transition(theta),
            "regime_order_key": np.sqrt((sigma**2).mean(axis=(0, 1))),
        }

    def regime_order_key(self, record: FitRecord) -> np.ndarray:
        return record["regime_order_key"]

    def degeneracy(self, record: FitRecord) -> str:
        return "a regime collapses onto zero or repeated returns" if record["regime_order_key"].min() < 0.02 else ""

    def predictive(self, theta: np.ndarray, portfolios: np.ndarray) -> None:
        return None

    def simulate_paths(
        self, theta: np.ndarray, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[SimulatedPaths]:
        raise TypeError("Forecasts come from a NetworkProblem.")


def whole_likelihood(spec: UnivariateSpec, panel: BlockedPanel, examples: AssetBlock, starts: int) -> PooledLikelihood:
    jacobian = -float((panel.days_traded * np.log(panel.scales))[~panel.constant].sum())
    problem = PooledLikelihood(spec, panel.blocks, examples, panel.nobs, jacobian, starts)
    problem.profiled = panel.estimated_scales
    return problem


def _pilot(spec: UnivariateSpec, subsample: list[AssetBlock], starts: int) -> PooledLikelihood:
    nobs = sum(int((~np.isnan(block.returns)).sum()) for block in subsample)
    return PooledLikelihood(spec, LocalBlocks(subsample), subsample[0], nobs, 0.0, starts)


def estimate(
    spec: UnivariateSpec, panel: BlockedPanel, estimator: EstimatorProtocol, warm: WarmStart | None
) -> Estimate:
    """Return the estimates with their standard errors, but nothing over time or assets."""
    needed = _CELLS_PER_PARAMETER * spec.table.free_count
    if panel.days < _FEWEST_DAYS or panel.nobs < needed:
        raise EstimationError(
            f"The sample is too short: {panel.days} days and {panel.nobs} returns, and this model needs at least "
            f"{_FEWEST_DAYS} and {needed}."
        )
    subsample, starts = panel.subsample(_SUBSAMPLE), _start_count(spec.table.regimes, len(panel.scales))
    small, large = len(panel.scales) <= _SUBSAMPLE, len(panel.scales) > _LARGE
    stages = [whole_likelihood(spec, panel, subsample[0], starts if small else 0)]
    if not small and warm is None and spec.table.free_count:
        second = [_pilot(spec, panel.subsample(_SECOND_SUBSAMPLE), 0)] if large else []
        stages = [_pilot(spec, subsample, starts), *second, *stages]

    def refining(problem: PooledLikelihood) -> PooledLikelihood:
        return problem.on_linear_scale() if large and not estimator.bayesian else problem

    try:
        for pilot, following in pairwise(stages):
            found = estimator.argmax(pilot if warm is None else refining(pilot), warm).warm
            warm = _scaled_up(estimator.with_hessians(refining(pilot), found), following.nobs / pilot.nobs)
        cold = warm is None
        record, warm = estimator.solve(refining(stages[-1]), warm)
        notes = _rival_forecasts(stages[-1], subsample, warm) if cold else []
    finally:
        for problem in stages:
            problem.callback.check()
    if "influence" in record:
        record |= _with_estimated_scales(spec, panel, record, estimator)
    return Estimate(with_cautions(record, *notes, *_regimes_of_zeros(spec, subsample, record["params"])), warm)


def _start_count(regimes: int, assets: int) -> int:
    """The likelihood of few assets has more local optima, and each start costs less."""
    return max(_STARTS_PER_REGIME * (regimes - 1) * min(max(_SUBSAMPLE // assets, 1), _MOST_STARTS_FACTOR), 4)


def _rival_forecasts(problem: PooledLikelihood, examples: list[AssetBlock], optima: WarmStart) -> list[str]:
    """Say so if another local optimum fits about as well as the best, but forecasts another volatility."""

    def volatility(theta: np.ndarray) -> np.ndarray:
        filters = [filter_block(block, problem.spec, theta) for block in examples]
        return np.sqrt(np.concatenate([(each.predicted[-1] * each.sigma[-1] ** 2).sum(axis=-1) for each in filters]))

    least = problem.objective(optima.theta)[0] - _AS_LIKELY
    rivals = [theta for theta, _ in optima.rivals if problem.objective(theta)[0] > least]
    ratios = np.ravel([volatility(theta) / volatility(optima.theta) for theta in rivals])
    if not (gaps := np.nan_to_num(np.abs(np.log(ratios)))).size or gaps.max() < np.log(_OTHER_FORECAST):
        return []
    return [
        f"Other estimates fit about as well, and put an asset's next volatility at {ratios[gaps.argmax()]:.2g} times "
        "this one, so the forecast is uncertain. More assets or days would settle it."
    ]


def _regimes_of_zeros(spec: UnivariateSpec, examples: list[AssetBlock], theta: np.ndarray) -> list[str]:
    """Describe each regime that serves mainly to give weight to returns of exactly zero."""
    days, zeros = np.zeros((2, spec.table.regimes))
    for block in examples if spec.table.regimes > 1 else ():
        for series, inference in zip(block.returns, filter_block(block, spec, theta).inferences, strict=True):
            if inference:
                days += inference.smoothed.sum(axis=0)
                zeros += inference.smoothed[series[~np.isnan(series)] == 0].sum(axis=0)
    return [
        f"Regime {k + 1} mostly describes returns of exactly zero, and not a state of the market. Its parameters and "
        "the log-likelihood mean little, so rely on a back-test."
        for k in np.flatnonzero(zeros > 0.5 * np.maximum(days, 1.0))
    ]


def _scaled_up(warm: WarmStart, ratio: float) -> WarmStart:
    """The curvature of a likelihood grows in proportion to its observations."""
    assert warm.curvature is not None
    return WarmStart(warm.theta, ratio * warm.curvature, tuple((x, ratio * b) for x, b in warm.rivals))


def _with_estimated_scales(
    spec: UnivariateSpec, panel: BlockedPanel, record: FitRecord, estimator: EstimatorProtocol
) -> FitRecord:
    """mu and omega are in units of the scales, so an error that is common to the scales moves them in proportion."""
    if estimator.errors not in ("sandwich", "hac"):
        return {}
    powers = [{"mu": 1.0, "omega": spec.recursion.power}.get(entry.parameter.name, 0.0) for entry in spec.table.entries]
    influence = record["influence"] - np.outer(powers * record["params"], panel.scale_influence)
    return standard_errors(sum_covariance(influence, estimator.hac), np.isnan(record["std_error"]))


def cautions(
    assets: tuple[str, ...], constant: np.ndarray, days_traded: np.ndarray, longest_gap: np.ndarray
) -> list[str]:
    """Return what a user should know of the assets that have too little data."""
    names, notes = np.array(assets), []
    if constant.any():
        notes.append(
            f"The returns of {listing(names[constant])} are all zero, so they are left out of the likelihood, "
            "and their scale is the panel's median."
        )
    if (short := ~constant & (days_traded < 20)).any():
        notes.append(f"{listing(names[short])}: fewer than 20 returns, so the scale is partly the panel's median.")
    if (gapped := longest_gap > RECENT_DAYS).any():
        notes.append(
            f"{listing(names[gapped])}: a gap of over {RECENT_DAYS} days, whose return counts as that of one day."
        )
    return notes
