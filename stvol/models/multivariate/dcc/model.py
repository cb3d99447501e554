"""MS-CCC and MS-DCC as users see them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import ClassVar, Literal

import numpy as np

from stvol.core.records import FitRecord, SimulatedSamples
from stvol.errors import StvolError, check_choice
from stvol.models.base import LATER_OPTION, DataSpec, Estimate, EstimatorProtocol, Model, Problem, Sample, WarmStart
from stvol.models.multivariate.dcc import estimation
from stvol.models.multivariate.dcc.marginals import Marginal, fit_marginal
from stvol.models.multivariate.dcc.problem import CorrelationProblem, simulate
from stvol.models.multivariate.dcc.spec import CorrelationSpec
from stvol.models.multivariate.model import MultivariateModel, check_flag
from stvol.models.univariate.model import MSGARCH

_BRIEF_STAY = 10.0  # days
_HEAVY_KURTOSIS = 4.0


@dataclass(frozen=True, repr=False)
class CorrelationModel(MultivariateModel):
    dynamic: ClassVar[bool]

    marginal: Model = MSGARCH(regimes=1)
    dist: Literal["normal", "t"] = "normal"
    composite: bool | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("dist", self.dist, ["normal", "t"])
        check_flag("composite", self.composite, optional=True)
        if self.marginal is None:
            self._normalize("marginal", CorrelationModel.marginal)
        if not isinstance(self.marginal, Model) or self.marginal.adapter != "univariate":
            raise StvolError(
                f"marginal must be a model of one series, such as MSGARCH(regimes=1), not {self.marginal!r}."
            )

    @property
    def label(self) -> str:
        marginal = "" if self.marginal == CorrelationModel.marginal else f" on {self.marginal.label}"
        return f"{self._prefix()}{self._kind}-{self.dist}{marginal}"

    @property
    def _kind(self) -> str:
        return "CCC"

    def spec(self, data_spec: DataSpec) -> CorrelationSpec:
        return _spec(self, self._count(data_spec))

    def outputs(self, data_spec: DataSpec) -> tuple[str, ...]:
        return (*super().outputs(data_spec), *(["stationarity_radius"] if self.dynamic else []))

    def problem(self, sample: Sample, reuse: Problem | None = None) -> CorrelationProblem:
        return CorrelationProblem(self.spec(sample.data_spec), sample)

    def fit_marginal(self, returns: np.ndarray, estimator: EstimatorProtocol) -> Marginal:
        """The first step for one asset."""
        return fit_marginal(self.marginal, Sample(returns), estimator, None)

    def estimate(
        self,
        sample: Sample,
        estimator: EstimatorProtocol,
        warm: WarmStart | None = None,
        marginals: Sequence[Marginal] = (),
    ) -> Estimate:
        """`marginals` has the first step, if it has been taken elsewhere."""
        return estimation.estimate(self, self.problem(sample), sample, estimator, warm, marginals)

    def posterior_requirement(self) -> str:
        return f"needs one likelihood, but {type(self).__name__} is estimated in two steps. Use MSBEKK"

    def cautions(self, sample: Sample, record: FitRecord) -> list[str]:
        stay, squares = record["transition"].diagonal().min(), record["std_resid"] ** 2
        kurtosis = float(np.mean(np.mean(squares**2, axis=0) / np.mean(squares, axis=0) ** 2))
        notes = []
        if self.marginal.regimes > 1 and getattr(self.marginal, "coupling", "") == "path":
            notes.append('Beyond one day, marginals with coupling="path" are simulated by an approximate filter.')
        if self.dist != "normal" or stay > 1 - 1 / _BRIEF_STAY or kurtosis < _HEAVY_KURTOSIS:
            return notes
        return [
            *notes,
            f"A regime lasts only {1 / (1 - stay):.1f} days, and the residuals have a kurtosis of {kurtosis:.1f}. The "
            'regimes are fitting heavy tails instead of lasting changes in correlation; use dist="t".',
        ]

    def simulate(
        self, theta: np.ndarray, data_spec: DataSpec, length: int, burn_in: int, rngs: Sequence[np.random.Generator]
    ) -> SimulatedSamples:
        return simulate(self.spec(data_spec), theta, length, burn_in, rngs)


@dataclass(frozen=True, repr=False)
class MSCCC(CorrelationModel):
    """Constant conditional correlations in each regime, on top of a univariate model of each asset.

    The univariate models are estimated first, and the correlations then on their standardised residuals (Bollerslev
    1990; Pelletier 2006).

    Parameters
    ----------
    regimes : int
        The number of regimes. Results number them from 1, starting with the least correlated.
    marginal : MSGARCH
        The model of each asset. The default is a one-regime GARCH(1, 1).
    dist : {"normal", "t"}
        The joint distribution of the standardised residuals.
    switching : sequence of str, optional
        The parameters that differ between regimes. By default all do, except those of the mean.
    fixed : dict, optional
        Parameters to hold at given values, such as ``{"nu": 8}`` or ``{"beta[2]": 0}``.
    targeting : bool, optional
        Whether to take the correlations from the sample, and let each regime scale their common factor. This is the
        default with one regime, or beyond 8 assets.
    calendar : str
        Which days are modelled: "common" for those on which every asset traded, "all", or the name of the asset whose
        days count.
        Returns across a holiday are scaled to one day; "common-sums" only adds them up.
    composite : bool, optional
        Whether to maximise a composite likelihood of pairs of assets. This is the default beyond 30 assets.

    Examples
    --------
    >>> MSCCC(regimes=2, dist="t").label
    'MS(2)-CCC-t'
    """

    dynamic = False


@dataclass(frozen=True, repr=False)
class MSDCC(CorrelationModel):
    """Dynamic conditional correlations that switch with the regime, on top of a univariate model of each asset.

    In each regime, Q = (1 - a - b) R + a z z' + b Q, with the previous day's standardised residuals z and Q on the
    right. The correlation matrix is Q scaled to a unit diagonal (Engle 2002).

    Parameters
    ----------
    regimes : int
        The number of regimes. Results number them from 1, starting with the least correlated.
    marginal : MSGARCH
        The model of each asset. The default is a one-regime GARCH(1, 1).
    dist : {"normal", "t"}
        The joint distribution of the standardised residuals.
    switching : sequence of str, optional
        The parameters that differ between regimes. By default all do, except those of the mean.
    fixed : dict, optional
        Parameters to hold at given values, such as ``{"nu": 8}`` or ``{"beta[2]": 0}``.
    targeting : bool, optional
        Whether to take the correlations from the sample, and let each regime scale their common factor. This is the
        default with one regime, or beyond 8 assets.
    calendar : str
        Which days are modelled: "common" for those on which every asset traded, "all", or the name of the asset whose
        days count.
        Returns across a holiday are scaled to one day; "common-sums" only adds them up.
    composite : bool, optional
        Whether to maximise a composite likelihood of pairs of assets. This is the default beyond 30 assets.
    asymmetric : bool
        Whether to add g (n n' - N) to Q, where n holds the negative parts of z and N is the expectation of n n', so
        that joint falls raise correlations more than joint rises (Cappiello, Engle and Sheppard 2006).

    Examples
    --------
    >>> MSDCC(regimes=1, marginal=MSGARCH(regimes=1, variance="gjr")).label
    'DCC-normal on GJR-normal'
    """

    dynamic = True

    asymmetric: bool = field(default=False, kw_only=True, metadata=LATER_OPTION)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("asymmetric", self.asymmetric)

    @property
    def _kind(self) -> str:
        return "ADCC" if self.asymmetric else "DCC"


_spec = lru_cache(maxsize=32)(CorrelationSpec)
