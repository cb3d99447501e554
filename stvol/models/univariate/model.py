"""The univariate family's public class."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stvol.core.parameters import ParameterTable
from stvol.core.records import FitRecord, SimulatedSamples
from stvol.errors import StvolError, listing
from stvol.models.base import (
    REGIME_OUTPUTS,
    DataSpec,
    Estimate,
    EstimationStep,
    EstimatorProtocol,
    Problem,
    ProblemBatch,
    Sample,
    WarmStart,
)
from stvol.models.univariate import estimation, simulation
from stvol.models.univariate.batch import SeriesBatch, suits_batches
from stvol.models.univariate.moments import unsupported_reason
from stvol.models.univariate.options import EXOG_OPTIONS, UnivariateOptions
from stvol.models.univariate.problem import UnivariateProblem


@dataclass(frozen=True, repr=False)
class MSGARCH(UnivariateOptions):
    """Markov-switching GARCH for one series, or for each series of a panel.

    The return is y = m + sqrt(h) z, where z has mean 0 and variance 1. The mean m, the recursion for h and the
    distribution of z belong to the day's regime, which follows a Markov chain. In the default recursion, h = omega +
    alpha e^2 + beta h, with the previous day's residual e and variance on the right. By default each regime runs its
    own recursion on the same residuals, as in Haas, Mittnik and Paolella (2004).

    Parameters
    ----------
    regimes : int
        The number of regimes. Results number them from 1, starting with the calmest.
    variance : str or sequence of str
        The variance recursion, or one for each regime: "garch"; "gjr" (Glosten-Jagannathan-Runkle); "tgarch"
        (Zakoian's threshold GARCH); "aparch" (asymmetric power); "nagarch" (nonlinear asymmetric); "egarch"
        (exponential); "figarch" and "fiegarch" (fractionally integrated); "blgarch" and "tblgarch" (bilinear, and
        with a threshold); or "ewma" (RiskMetrics). Regimes of different kinds keep the order in which they are given.
    dist : str or sequence of str
        The distribution of z, or one for each regime: "normal", "t", "ged", "skew-normal", "skew-t" or "skew-ged".
        The skewed ones are those of Fernandez and Steel (1998).
    mean : {"constant", "zero", "arma", "expar"}
        The conditional mean; "expar" is the exponential autoregression.
    order : (int, int)
        The number of lags of the shocks, and of the variance.
    mean_order : int or (int, int), optional
        (p, q) for an ARMA mean, by default (1, 1); p for an ExpAR mean, by default 1.
    switching : sequence of str, optional
        The parameters that differ between regimes. By default all do, except those of the mean.
    fixed : dict, optional
        Parameters to hold at given values, such as ``{"nu": 8}`` or ``{"beta[2]": 0}``.
    coupling : {"parallel", "path"}
        Whether each regime keeps its own variance, or one variance follows the path of regimes. The second uses a
        collapsed filter.
    init : {"backcast", "sample", "unconditional"}
        The presample variance: a weighted mean of the first squared residuals, their mean over the sample, or each
        regime's unconditional variance.
    burn : int
        The number of initial days that enter the recursion but not the likelihood.
    stationary : bool
        Whether estimation keeps each regime stationary on its own.
    centred : bool
        Whether EGARCH and FIEGARCH subtract the expected size of a shock from its size.
    mean_exog : str or sequence of str, optional
        The columns of ``exog`` that enter the mean.
    variance_exog : str or sequence of str, optional
        The columns that enter the variance recursion.
    transition_exog : str or sequence of str, optional
        The columns that enter the log odds of staying in a regime.
    in_mean : {"sigma", "variance"}, optional
        GARCH-in-mean: add ``kappa`` times the regime's conditional standard deviation, or variance, to the mean.
    mixture : bool
        Whether the regime is drawn anew each day, with probabilities ``p[k]``, instead of following a Markov chain.

    Examples
    --------
    >>> MSGARCH(regimes=2, variance="gjr", dist="t", switching=("omega", "nu"))
    MSGARCH(regimes=2, variance='gjr', dist='t', switching=('omega', 'nu'))
    """

    def table(self, data_spec: DataSpec) -> ParameterTable:
        return self.spec.table

    def check_regressors(self, given: Sequence[str]) -> None:
        named = self.regressors
        if unused := [name for name in given if name not in named]:
            options = f"{', '.join(EXOG_OPTIONS[:2])} or {EXOG_OPTIONS[2]}"
            hint = f" It names {listing(named)}." if named else ""
            raise StvolError(f"The model would ignore {listing(unused)} of exog: name each in its {options}.{hint}")
        if absent := [name for name in named if name not in given]:
            raise StvolError(f"The model's regressors need exog, with a column for {listing(absent)}.")

    def outputs(self, data_spec: DataSpec) -> tuple[str, ...]:
        names = ["param_cov", *REGIME_OUTPUTS, "mean", "variance", "regime_variance", "std_resid"]
        if self.transition_exog:
            names.append("daily_transition")
        if estimation.has_memory_test(self.spec):
            names += ["memory_stat", "memory_pvalue"]
        return tuple(names)

    def problem(self, sample: Sample, reuse: Problem | None = None) -> Problem:
        self.check_regressors(sample.data_spec.regressors)
        return UnivariateProblem(self.spec, sample, reuse)

    def estimate(self, sample: Sample, estimator: EstimatorProtocol, warm: WarmStart | None = None) -> Estimate:
        return estimation.estimate(self, sample, estimator, warm)

    def batch(self, samples: Sequence[Sample], estimator: EstimatorProtocol) -> ProblemBatch | None:
        return SeriesBatch.of(self, samples, estimator)

    @property
    def has_batches(self) -> bool:
        return suits_batches(self)

    def cautions(self, sample: Sample, record: FitRecord) -> list[str]:
        days = record.get("bounded_days")
        return [f"On {days:,} days the recursion diverges, and the variance is held at a bound."] if days else []

    def one_regime_bic(self, sample: Sample, estimator: EstimatorProtocol) -> float:
        return estimation.one_regime_bic(self, sample, estimator)

    def one_regime_bics(self, samples: Sequence[Sample], estimator: EstimatorProtocol) -> list[float]:
        return estimation.one_regime_bics(self, samples, estimator)

    def simulate(
        self, theta: np.ndarray, data_spec: DataSpec, length: int, burn_in: int, rngs: Sequence[np.random.Generator]
    ) -> SimulatedSamples:
        self.check_regressors(data_spec.regressors)
        exog = self.spec.select(data_spec.regressors, data_spec.exog) if data_spec.regressors else None
        return simulation.simulate(self.spec, theta, exog, length, burn_in, rngs)

    def check_exog(self, names: Sequence[str], exog: np.ndarray) -> None:
        self.spec.select(names, exog)

    def moments_unsupported_reason(self) -> str:
        constant_mean = not (self.spec.mean.moves or self.spec.mean_switches or self.in_mean)
        return unsupported_reason(self.spec) or ("" if constant_mean else "its mean is not one constant")

    def mean_first_requirement(self) -> str:
        if self.in_mean:
            return "fits the mean first, so the mean cannot depend on the variance"
        if self.spec.mean.parameters() and not self.spec.mean_switches:
            return ""
        return "fits the mean first, so it needs a mean with parameters that do not switch"

    def regimes_first_requirement(self) -> str:
        if not self.spec.recursion.fractional or self.spec.mixed or self.regimes == 1:
            return 'is for variance="fiegarch" with two regimes or more, and one dist'
        if "d" in self.spec.switched or self.transition_exog:
            return "needs one d for all regimes, and constant transition probabilities"
        return ""

    def regimes_first_model(self) -> "MSGARCH":
        """The second stage fits one recursion that follows the regimes, and not one for each of them."""
        return replace(self, coupling="path")

    def fit_mean_first(
        self, sample: Sample, estimator: EstimatorProtocol, warm: WarmStart | None
    ) -> list[EstimationStep]:
        return estimation.mean_first(self, sample, estimator, warm)

    def fit_regimes_first(
        self, sample: Sample, estimator: EstimatorProtocol, warm: WarmStart | None
    ) -> list[EstimationStep]:
        return estimation.regimes_first(self, sample, estimator, warm)
