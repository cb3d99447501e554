"""A model that is bound to a sample: its filter, its forecasts and its likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from stvol.core.markov import Inference
from stvol.core.mixture import Mixture
from stvol.core.objective import Objective
from stvol.core.parameters import ParameterTable
from stvol.core.records import FitRecord, ForecastMoments
from stvol.core.simd.batches import Rows
from stvol.models.base.data import EstimationError, SimulatedPaths


class MomentConditions(Protocol):
    """Moment conditions: the mean of each column of `terms` estimates that column of `expected`."""

    terms: np.ndarray  # (day, condition)

    def expected(self, thetas: np.ndarray) -> np.ndarray:
        """(vector, condition); NaN where the moments do not exist."""

    def starts(self, count: int, seed: int) -> np.ndarray:
        """Return starting values at which the moments exist."""

    def warnings(self, theta: np.ndarray) -> list[str]:
        """Return reasons to distrust this estimate or its standard errors."""


class Problem(ABC):
    """A model bound to a sample: it filters and forecasts at given parameters. It belongs to one thread."""

    nobs: int
    profiled = 0  # the number of quantities estimated outside the table, such as fixed effects; AIC and BIC count them
    reusable = False  # whether `Model.problem` can take over its buffers for the next sample

    @property
    @abstractmethod
    def table(self) -> ParameterTable: ...

    @abstractmethod
    def check_estimable(self) -> None:
        """Raise EstimationError if the sample is too short or too uniform to estimate from."""

    @abstractmethod
    def filter(self, theta: np.ndarray) -> FitRecord:
        """Run the model over the sample, and return `loglik` and the variables that `Model.outputs` names."""

    @abstractmethod
    def regime_order_key(self, record: FitRecord) -> np.ndarray:
        """Return a number for each regime of a filtered sample. Results number the regimes in ascending order of it."""

    @abstractmethod
    def predictive(self, theta: np.ndarray, portfolios: np.ndarray) -> Mixture | None:
        """Return the one-step predictive distribution of each day, and last that of the day after the sample.

        `portfolios` is (portfolio, asset), and the mixture is (day + 1, portfolio, component). Return None if the
        distribution is not such a mixture, and has to be simulated.
        """

    def pit(self, record: FitRecord, returns: np.ndarray) -> np.ndarray:
        """Return the probability integral transform of the sample's `returns`: each one's predictive probability."""
        table = returns.reshape(len(returns), -1)
        distribution = self.predictive(record["params"], np.eye(table.shape[1]))
        return (
            np.full(returns.shape, np.nan)
            if distribution is None
            else distribution[:-1].cdf(table).reshape(returns.shape)
        )

    def forecast_caution(self, theta: np.ndarray, horizon: int) -> str:
        """Say what is wrong with a forecast this far ahead, such as a moment that does not exist; or return ""."""
        return ""

    def forecast_moments(self, theta: np.ndarray, horizon: int) -> ForecastMoments:
        """Return the moments of the days after the sample that have a closed form. The others are simulated."""
        return {}

    @abstractmethod
    def simulate_paths(
        self, theta: np.ndarray, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[SimulatedPaths]:
        """Yield `count` simulated continuations of the sample, in batches of bounded size."""

    def simulate_joint_paths(
        self, theta: np.ndarray, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[SimulatedPaths]:
        """Yield paths for the risk of a portfolio. A model that leaves out the assets' correlation overrides this."""
        return self.simulate_paths(theta, horizon, count, rng)

    def resample_paths(
        self, theta: np.ndarray, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[SimulatedPaths]:
        """Yield paths whose shocks are drawn from the sample's own standardised residuals."""
        raise EstimationError('This model cannot draw from its residuals; leave shocks at "model".')

    def until(self, days: int) -> "Problem | None":
        """Return the problem of the sample's first `days` days, if that is cheaper than binding the model again."""
        return None

    def historical_returns(self, theta: np.ndarray, portfolios: np.ndarray) -> np.ndarray | None:
        """Return the next day's equally likely returns (scenario, portfolio), if the model resamples past days."""
        return None


class LikelihoodProblem(Problem):
    """A problem with a log-likelihood and its gradient. Every problem that an estimation method is given is one."""

    objective: Objective
    scales: np.ndarray  # of the data; see Parameter.power
    default_starts: int
    may_be_noninvertible = False  # whether the filter can fail to forget its start, as EGARCH's can
    has_cusps = False  # whether the likelihood can have cusps, as it has under a GED with a small shape
    prune_slow_starts = False  # whether to abandon a start that is far behind and improving slowly
    tolerance_factor = 1.0  # widens the optimiser's tolerances, which rounding defeats in a sum of millions
    rival_reach = 10.0  # how far below the best, in log-likelihood, an optimum is still kept in `WarmStart.rivals`
    # If given, it computes the scores (parameter, day), whose outer product is then a start's first BFGS matrix.
    daily_scores: Callable[[np.ndarray], np.ndarray] | None = None
    loglik_lower_bound = -np.inf  # the log-likelihood of a nested model, below which no fit may end

    @property
    def table(self) -> ParameterTable:
        return self.objective.table

    @property
    def effective_nobs(self) -> np.ndarray:
        """The number of observations that inform each parameter, which scales the optimiser's first steps."""
        return np.full(self.table.size, self.nobs)

    @abstractmethod
    def starts(self, count: int, seed: int) -> np.ndarray:
        """Return starting values (count, parameter). They need not be feasible. A larger count keeps the first ones."""

    def normalized(self, thetas: np.ndarray) -> np.ndarray:
        """Put vectors (vector, parameter) in their standard form, where several give the same model, as signs can."""
        return thetas

    def degeneracy(self, record: FitRecord) -> str:
        """Say why this optimum is not a usable estimate, such as a collapsed regime; return "" if it is one."""
        return ""


class BatchOutput(NamedTuple):
    """Each has a first axis for the samples."""

    record: FitRecord  # with the regimes numbered from the calmest
    reordering: np.ndarray  # (sample, parameter): the indices into theta that number them so
    proper: np.ndarray  # whether the fit is certainly not degenerate


class ProblemBatch(Protocol):
    """A model bound to several samples of one length, which take turns in the arrays of one problem."""

    problem: LikelihoodProblem
    samples: Rows  # what tells one sample from another in those arrays
    scales: np.ndarray  # (sample, scale)

    def starts(self, seed: int) -> np.ndarray:
        """Return the default starting values (sample, start, parameter), which must fill whole sets of lanes."""

    def nested(self, thetas: np.ndarray, logliks: np.ndarray) -> "Iterator[tuple[np.ndarray, ProblemBatch]]":
        """For each nested model, yield which of the samples it may fit better than `thetas`, and those under it."""

    def filter(self, chosen: np.ndarray, thetas: np.ndarray, wants_paths: bool) -> "BatchOutput":
        """Filter some of the samples."""


REGIME_OUTPUTS = ("transition", "predicted_prob", "filtered_prob", "smoothed_prob", "state")


def regime_record(inference: Inference, transition: np.ndarray) -> FitRecord:
    """Return `loglik` and the variables of REGIME_OUTPUTS."""
    return {
        "loglik": float(inference.daily_loglik.sum()),
        "transition": transition,
        "predicted_prob": inference.predicted,
        "filtered_prob": inference.filtered,
        "smoothed_prob": inference.smoothed,
        "state": inference.state + 1,
    }
