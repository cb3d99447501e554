"""The specification of a model, and what it may ask of the estimation layer."""

import dataclasses
import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, ClassVar, NoReturn, Protocol

import numpy as np

from stvol.core.hamilton import MAX_REGIMES
from stvol.core.parameters import ParameterTable
from stvol.core.records import FitRecord, SimulatedSamples
from stvol.errors import StvolError, check_choice, check_count, suggestion
from stvol.models.base.data import DataSpec, Sample
from stvol.models.base.estimates import Estimate, WarmStart
from stvol.models.base.problem import LikelihoodProblem, Problem, ProblemBatch

# Where each family is defined. A stored result names one of these, and nothing else is ever imported for it.
FAMILIES = {
    "MSGARCH": "stvol.models.univariate.model",
    "MSBEKK": "stvol.models.multivariate",
    "MSCCC": "stvol.models.multivariate",
    "MSDCC": "stvol.models.multivariate",
    "MSSpatialARCH": "stvol.models.spatial",
    "MSNetworkGARCH": "stvol.models.network.model",
}
_other_families: dict[str, type["Model"]] = {}  # subclasses that the running program has defined itself


# The metadata of an option that the first release lacked. A model that does not use it keeps the JSON that it had,
# so that its stores still resume.
LATER_OPTION = {"later": True}


class EstimatorProtocol(Protocol):
    """What a model may ask of the estimation layer."""

    @property
    def errors(self) -> str:
        """The kind of standard errors that was asked for."""

    @property
    def starts(self) -> int | None:
        """The number of starts that was asked for, if any."""

    @property
    def hac(self) -> bool:
        """Whether standard errors are to allow for autocorrelated scores."""

    @property
    def bayesian(self) -> bool:
        """Whether `solve` uses priors, so that its result need not have the highest likelihood."""

    @property
    def wants_paths(self) -> bool:
        """Whether anything over time will be read from the record. If not, a model may leave it out."""

    def problem(self, model: "Model", sample: Sample) -> Problem:
        """Bind a model to a sample. This reuses, and so invalidates, the last problem made for the same model."""

    def solve(self, problem: LikelihoodProblem, warm: WarmStart | None = None) -> Estimate:
        """Estimate the problem's parameters by the method that the user chose."""

    def argmax(self, problem: LikelihoodProblem, warm: WarmStart | None = None) -> Estimate:
        """Maximise the likelihood cheaply: no Newton step, no standard errors, and regimes in any order."""

    def batched_bics(self, model: "Model", samples: Sequence[Sample]) -> np.ndarray:
        """Return the BIC of `argmax` for each sample that can be fitted in a batch, and NaN for the others."""

    def with_hessians(self, problem: LikelihoodProblem, warm: WarmStart) -> WarmStart:
        """Replace the BFGS matrices that `argmax` found on this problem by the Hessians."""

    def join_steps(self, model: "Model", sample: Sample, theta: np.ndarray) -> FitRecord:
        """Evaluate the whole model at estimates that were made in steps, or raise EstimationError."""


class _Frozen(dict):
    """A mapping that a frozen dataclass can hash."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Frozen, (dict(self),)

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("A model cannot be changed; make a new one with dataclasses.replace.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse


@dataclass(frozen=True, repr=False)
class Model(ABC):
    """A model specification. It is immutable, holds no data or estimates, and converts to and from JSON and TOML."""

    # The module of `stvol.workflows.adapters` that turns a panel into this family's samples.
    adapter: ClassVar[str]
    default_errors: ClassVar[str] = "sandwich"  # the kind of standard errors that `fit` gives unless told

    regimes: int = 2
    switching: Sequence[str] | None = dataclasses.field(default=None, kw_only=True)
    fixed: Mapping[str, float] | None = dataclasses.field(default=None, kw_only=True)

    def __init_subclass__(cls) -> None:
        if not cls.__module__.startswith("stvol."):
            _other_families[cls.__name__] = cls

    def __post_init__(self) -> None:
        self._normalize("regimes", check_count("regimes", self.regimes, 1, MAX_REGIMES))
        try:
            if self.switching is not None:
                names = [self.switching] if isinstance(self.switching, str) else self.switching
                self._normalize("switching", tuple(str(name) for name in names))
            fixed = {str(name): float(value) for name, value in dict(self.fixed or {}).items()}
        except (TypeError, ValueError) as error:
            raise StvolError(f"switching takes names, and fixed maps names to numbers: {error}.") from error
        self._normalize("fixed", _Frozen(fixed) or None)

    def _normalize(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    @abstractmethod
    def table(self, data_spec: DataSpec) -> ParameterTable:
        """The parameters for data of this design."""

    @abstractmethod
    def outputs(self, data_spec: DataSpec) -> tuple[str, ...]:
        """The variables that a fit holds besides its parameters, likelihood, status and returns."""

    @abstractmethod
    def problem(self, sample: Sample, reuse: Problem | None = None) -> Problem:
        """Bind the model to a sample, or raise EstimationError. It may take over the buffers of `reuse`."""

    def check_regressors(self, given: Sequence[str]) -> None:
        """Raise StvolError unless the model can use exactly these regressors."""
        if given:
            raise StvolError(f"{type(self).__name__} takes no exog.")

    def check_exog(self, names: Sequence[str], exog: np.ndarray) -> None:
        """Raise StvolError if the model cannot use these values (day, regressor), which have no gaps."""

    def estimate(self, sample: Sample, estimator: EstimatorProtocol, warm: WarmStart | None = None) -> Estimate:
        """Fit a sample. A model that is estimated in stages overrides this."""
        problem = estimator.problem(self, sample)
        assert isinstance(problem, LikelihoodProblem), "a model with another kind of problem overrides estimate"
        return estimator.solve(problem, warm)

    def batch(self, samples: Sequence[Sample], estimator: EstimatorProtocol) -> ProblemBatch | None:
        """Bind the model to all of these samples, which have one length, if they can be estimated together."""
        return None

    @property
    def has_batches(self) -> bool:
        """Whether `batch` can apply to this model."""
        return False

    def posterior_requirement(self) -> str:
        """Say what the model lacks for estimation with priors, or return ""."""
        return ""

    def cautions(self, sample: Sample, record: FitRecord) -> list[str]:
        """Return the family's own reasons to distrust the risk figures of this fit."""
        return []

    def one_regime_bic(self, sample: Sample, estimator: EstimatorProtocol) -> float:
        """Return the BIC of this model with one regime, or NaN if that cannot be fitted cheaply."""
        shared = {name: value for name, value in (self.fixed or {}).items() if "[" not in name}
        try:
            single = dataclasses.replace(self, regimes=1, switching=None, fixed=shared)
            return single.estimate(sample, estimator).record["bic"]
        except StvolError:
            return np.nan

    def one_regime_bics(self, samples: Sequence[Sample], estimator: EstimatorProtocol) -> list[float]:
        """Do the same for several samples."""
        return [self.one_regime_bic(sample, estimator) for sample in samples]

    def asset_count(self, names: Iterable[str]) -> int | None:
        """How many assets parameters of these names imply, if they do."""
        return None

    @abstractmethod
    def simulate(
        self, theta: np.ndarray, data_spec: DataSpec, length: int, burn_in: int, rngs: Sequence[np.random.Generator]
    ) -> SimulatedSamples:
        """One sample for each generator, on the first axis: `returns`, `state`, and `variance` or `covariance`."""

    def align_signs(self, theta: np.ndarray, truth: np.ndarray, data_spec: DataSpec) -> np.ndarray:
        """Among the equivalent parameter vectors that differ only in signs, return the one nearest to `truth`."""
        return theta

    @property
    def regressors(self) -> tuple[str, ...]:
        """The names of the regressors that the model requires."""
        return ()

    @property
    def calmest_first(self) -> bool:
        """Whether a fit's regimes are sorted. Regimes of different kinds keep the order in which they were given."""
        return True

    @property
    def likelihood_of(self) -> str:
        """What `loglik` is the density of. Likelihoods of different quantities cannot be compared."""
        return "returns"

    @property
    def target(self) -> str:
        """Another name for `likelihood_of`."""
        return self.likelihood_of

    @property
    def label(self) -> str:
        """A short name for tables and plots."""
        return repr(self)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for JSON or TOML. What is None is left out, and so is a LATER_OPTION at its default."""
        fields = [x for x in dataclasses.fields(self) if not x.metadata or getattr(self, x.name) != x.default]
        values = {field.name: _plain(getattr(self, field.name)) for field in fields}
        return {"family": type(self).__name__} | {name: value for name, value in values.items() if value is not None}

    def to_json(self) -> str:
        return json.dumps(self.to_dict())

    @staticmethod
    def from_dict(values: Mapping[str, Any]) -> "Model":
        """The inverse of `to_dict`; the family is MSGARCH unless named."""
        options = dict(values)
        family = options.pop("family", "MSGARCH")
        check_choice("model family", family, [*FAMILIES, *_other_families])
        cls: Any = getattr(import_module(FAMILIES[family]), family) if family in FAMILIES else _other_families[family]
        known = [field.name for field in dataclasses.fields(cls)]
        for name, value in options.items():
            if name not in known:
                raise StvolError(f"{family} has no option {name!r}. {suggestion(name, known)}")
            if name != "fixed" and isinstance(value, Mapping):
                default = None if "family" in value else getattr(cls, name, None)  # else the table lists changes
                options[name] = Model.from_dict({**default.to_dict(), **value} if isinstance(default, Model) else value)
        return cls(**options)

    @staticmethod
    def from_json(text: str) -> "Model":
        return Model.from_dict(json.loads(text))

    def __repr__(self) -> str:
        fields = [f for f in dataclasses.fields(self) if f.name == "regimes" or getattr(self, f.name) != f.default]
        fields.sort(key=lambda field: bool(field.kw_only))
        return f"{type(self).__name__}({', '.join(f'{f.name}={getattr(self, f.name)!r}' for f in fields)})"


def _plain(value: Any) -> Any:
    if isinstance(value, Model):
        return value.to_dict()
    return dict(value) if isinstance(value, Mapping) else list(value) if isinstance(value, tuple) else value
