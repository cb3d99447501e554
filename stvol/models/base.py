"""The protocol between a model family and the verbs."""

import dataclasses
import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, ClassVar, Literal, NamedTuple, NoReturn, Protocol, TypeAlias

import numpy as np

from stvol.core.hamilton import MAX_REGIMES
from stvol.core.markov import Inference
from stvol.core.mixture import Mixture
from stvol.core.objective import Objective
from stvol.core.parameters import ParameterTable
from stvol.errors import StvolError, check_choice, check_count, suggestion

# Values by the names in stvol.io.variables, as plain arrays.
Record: TypeAlias = dict[str, Any]

# Where each family is defined. A stored result names one of these, and nothing else is ever imported for it.
FAMILIES = {
    "MSGARCH": "stvol.models.univariate.model",
    "MSBEKK": "stvol.models.multivariate",
    "MSCCC": "stvol.models.multivariate",
    "MSDCC": "stvol.models.multivariate",
    "MSSpatialARCH": "stvol.models.spatial",
}


class Unfit(StvolError):
    """This sample cannot be fitted. In a panel it becomes a `failed` status, and the rest goes on."""


@dataclass(frozen=True)
class Design:
    """All that a model may know about its data besides the numbers."""

    assets: tuple[str, ...] = ()  # empty for a model of one series
    regressors: tuple[str, ...] = ()
    weights: Any = None  # a SciPy CSR array, in the order of `assets`
    exog: Any = dataclasses.field(default=None, compare=False)  # (day, regressor) to simulate under; else None


@dataclass(frozen=True)
class Sample:
    """Returns (day,) or (day, asset), and regressors (day, regressor) on the same days.

    Start values, scales and targets come from the first `known` days alone (all if None), so that a back-test can
    run the filter on past its window without looking ahead.
    """

    returns: np.ndarray
    design: Design = Design()
    exog: np.ndarray | None = None
    known: int | None = None


class Scenarios(NamedTuple):
    """A batch of simulated futures."""

    returns: np.ndarray  # (path, horizon, asset)
    mean: np.ndarray | None = None  # of each day's return given the path so far; cuts the Monte Carlo error
    variance: np.ndarray | None = None  # likewise; (path, horizon, asset)


class Conditions(Protocol):
    """Moment conditions: the mean of each column of `terms` estimates that column of `expected`."""

    terms: np.ndarray  # (day, condition)

    def expected(self, thetas: np.ndarray) -> np.ndarray:
        """(vector, condition); NaN where the moments do not exist."""

    def starts(self, count: int, seed: int) -> np.ndarray:
        """Parameter vectors at which they do."""

    def doubts(self, theta: np.ndarray) -> list[str]:
        """Reasons to distrust this estimate or its standard errors."""


class Problem(ABC):
    """A model bound to a sample. It owns buffers, so it belongs to one thread."""

    objective: Objective
    scales: np.ndarray  # of the data; see Parameter.power
    nobs: int
    default_starts: int
    profiled = 0  # quantities estimated outside the table, such as fixed effects, which AIC and BIC count
    reusable = False  # whether `Model.problem` can take over its buffers, which makes it worth keeping
    erratic = False  # whether the likelihood has regions where the filter is chaotic, and no search can settle
    rugged = False  # whether so many starts bog down there that those which lag behind are given up
    floor = -np.inf  # a log-likelihood that some start is known to have, below which no fit may end

    @property
    def table(self) -> ParameterTable:
        return self.objective.table

    @property
    def evidence(self) -> np.ndarray:
        """How many observations bear on each entry of theta; the optimiser's first steps are scaled by it."""
        return np.full(self.table.size, self.nobs)

    @abstractmethod
    def check_estimable(self) -> None:
        """Raise Unfit if the sample can be evaluated but holds too little to estimate from."""

    @abstractmethod
    def starts(self, count: int, seed: int) -> np.ndarray:
        """Parameter vectors (count, size) to climb from. They need not be feasible; more starts extend fewer."""

    @abstractmethod
    def describe(self, theta: np.ndarray) -> Record:
        """`loglik`, and all that a fit reports besides its parameters and status, over the sample's own days."""

    @abstractmethod
    def turbulence(self, record: Record) -> np.ndarray:
        """A number for each regime of a description; results put the lowest first."""

    def flaw(self, record: Record) -> str:
        """Why the optimum described is no estimate (a collapsed regime, say), or nothing."""
        return ""

    def conditions(self, lags: int, powers: int | None, signed: bool) -> Conditions:
        """What GMM matches, for a model whose `check_method` allows it."""
        raise StvolError("This model has no moment conditions.")

    @abstractmethod
    def predictive(self, theta: np.ndarray, portfolios: np.ndarray) -> Mixture | None:
        """Each day's law given the days before, and last the day after the sample: (day + 1, portfolio, component).

        `portfolios` is (portfolio, asset). None if the law is no such mixture, so that it must be simulated.
        """

    def expected(self, theta: np.ndarray, horizon: int) -> Record:
        """What is known in closed form of the days after the sample: `mean`, `variance` or `covariance`."""
        return {}

    @abstractmethod
    def scenarios(self, theta: np.ndarray, horizon: int, count: int, rng: np.random.Generator) -> Iterator[Scenarios]:
        """`count` futures that continue the sample, in batches of bounded size."""


class Warm(NamedTuple):
    """Where to start in place of the default starts, and the optimiser's curvature there if it is known."""

    theta: np.ndarray
    curvature: np.ndarray | None = None


class Estimate(NamedTuple):
    record: Record
    warm: Warm  # for the next, similar sample


class Estimator(Protocol):
    """What a model may ask of estimation."""

    @property
    def method(self) -> str: ...

    def problem(self, model: "Model", sample: Sample) -> Problem:
        """Bind a model to a sample. The problem that this last gave for the same model is then spent."""

    def solve(self, problem: Problem, warm: Warm | None = None) -> Estimate: ...

    def locate(self, problem: Problem, warm: Warm | None = None) -> Record:
        """The maximum of the likelihood at the least cost: no polish, no errors, and regimes in any order."""

    def evaluate(self, model: "Model", sample: Sample, theta: np.ndarray) -> Record:
        """A fit's record at given parameters."""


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
    """A frozen value that holds no data and no fit, and round-trips through JSON and TOML."""

    # "series": each asset on its own. "basket": a few assets jointly. "network": many, tied by weights.
    layout: ClassVar[Literal["series", "basket", "network"]]

    regimes: int = 2
    switching: Sequence[str] | None = dataclasses.field(default=None, kw_only=True)
    fixed: Mapping[str, float] | None = dataclasses.field(default=None, kw_only=True)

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
    def table(self, design: Design) -> ParameterTable:
        """The parameters for data of this design."""

    @abstractmethod
    def outputs(self, design: Design) -> tuple[str, ...]:
        """The variables that a fit holds besides its parameters, likelihood, status and returns."""

    @abstractmethod
    def problem(self, sample: Sample, reuse: Problem | None = None) -> Problem:
        """Bind to a sample, or raise Unfit. `reuse` is a spent problem whose buffers may be taken over."""

    def check_method(self, method: str) -> None:
        """Raise StvolError unless this model can be estimated by the method of this name."""
        if method != "ml":
            raise StvolError(f'{type(self).__name__} is estimated by method="ml", not {method!r}.')

    def estimate(self, sample: Sample, estimator: Estimator, warm: Warm | None = None) -> Estimate:
        """Fit a sample. A model that is estimated in stages overrides this."""
        return estimator.solve(estimator.problem(self, sample), warm)

    def asset_count(self, names: Iterable[str]) -> int | None:
        """How many assets parameters of these names imply, if they do."""
        return None

    @abstractmethod
    def simulate(
        self, theta: np.ndarray, design: Design, length: int, burn_in: int, rngs: Sequence[np.random.Generator]
    ) -> Record:
        """One sample for each generator, on the first axis: `returns`, `state`, and `variance` or `covariance`."""

    def nearest(self, theta: np.ndarray, truth: np.ndarray, design: Design) -> np.ndarray:
        """Of the vectors that give the same process with the same regime labels, the one nearest to `truth`."""
        return theta

    @property
    def regressors(self) -> tuple[str, ...]:
        """Those that it names, and cannot do without."""
        return ()

    @property
    def target(self) -> str:
        """What `loglik` is the density of. Likelihoods of different targets cannot be compared."""
        return "returns"

    @property
    def label(self) -> str:
        """A short name for tables and plots."""
        return repr(self)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for JSON or TOML; what is None is left out."""
        values = {field.name: _plain(getattr(self, field.name)) for field in dataclasses.fields(self)}
        return {"family": type(self).__name__} | {name: value for name, value in values.items() if value is not None}

    def to_json(self) -> str:
        return json.dumps(self.to_dict())

    @staticmethod
    def from_dict(values: Mapping[str, Any]) -> "Model":
        """The inverse of `to_dict`; the family is MSGARCH unless named."""
        options = dict(values)
        family = options.pop("family", "MSGARCH")
        check_choice("model family", family, FAMILIES)
        cls = getattr(import_module(FAMILIES[family]), family)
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


REGIME_OUTPUTS = ("transition", "predicted_prob", "filtered_prob", "smoothed_prob", "state")


def regime_record(inference: Inference, transition: np.ndarray) -> Record:
    """`loglik` and REGIME_OUTPUTS."""
    values = transition, inference.predicted, inference.filtered, inference.smoothed, inference.state + 1
    return {"loglik": float(inference.daily_loglik.sum())} | dict(zip(REGIME_OUTPUTS, values, strict=True))


def check_order(option: str, order: Any, least: tuple[int, int], most: int = 20) -> tuple[int, int]:
    """A pair of lag counts as a tuple of ints."""
    if isinstance(order, str) or not isinstance(order, Sequence) or len(order) != 2:
        raise StvolError(f"{option} must be a pair of lag counts such as (1, 1), not {order!r}.")
    first, second = (check_count(f"{option}[{i}]", order[i], least[i], most) for i in range(2))
    return first, second


def lag_names(name: str, lags: int) -> list[str]:
    """alpha, alpha_2, alpha_3, ..."""
    return [name if lag == 1 else f"{name}_{lag}" for lag in range(1, lags + 1)]
