"""The entry point of estimation. A sample that cannot be fitted gives a `failed` record, not an exception."""

import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stvol.core.records import (
    FitRecord,
    failure,
)
from stvol.errors import StvolError
from stvol.estimation.methods import make_method, ml
from stvol.estimation.methods.base import Method
from stvol.estimation.settings import Settings
from stvol.models.base import DataSpec, Estimate, EstimationError, LikelihoodProblem, Model, Problem, Sample, WarmStart
from stvol.models.posterior_predictive import PosteriorPredictive

_KEPT_PROBLEMS = 12
_last_problems = threading.local()


@dataclass(frozen=True)
class Estimator:
    settings: Settings = Settings()
    wants_paths: bool = True

    def __post_init__(self) -> None:
        if (errors := self.settings.errors) not in self.method.error_kinds:
            kinds = " or ".join(f'"{kind}"' for kind in self.method.error_kinds)
            raise StvolError(f'errors="{errors}" belongs to a likelihood; {type(self.method).__name__} has {kinds}.')

    @cached_property
    def method(self) -> Method:
        return make_method(self.settings.method)

    @property
    def errors(self) -> str:
        return self.settings.errors

    @property
    def hac(self) -> bool:
        return self.settings.errors == "hac"

    @property
    def bayesian(self) -> bool:
        return self.method.bayesian

    def check(self, model: Model, data_spec: DataSpec) -> None:
        """Raise StvolError if the method, or one of its options, does not apply to this model."""
        self.method.check(model)
        self.method.check_table(model.table(data_spec))

    def fit(self, model: Model, sample: Sample, warm: WarmStart | None = None) -> Estimate:
        self.method.check(model)
        try:
            return self.method.fit(model, sample, self, warm)
        except EstimationError as cause:
            return Estimate(failure(str(cause)), WarmStart(np.empty(0)))

    def evaluate(self, model: Model, sample: Sample, theta: np.ndarray) -> FitRecord:
        """`theta` may be a posterior sample; see `PosteriorPredictive`."""
        try:
            problem = self.problem(model, sample)
            if theta.ndim == 1:
                return ml.evaluate(problem, theta)
            record = ml.evaluate(problem, theta[0])
            return record | PosteriorPredictive(problem).average_paths(theta, record, sample.returns)
        except EstimationError as cause:
            return failure(str(cause))

    def join_steps(self, model: Model, sample: Sample, theta: np.ndarray) -> FitRecord:
        record = self.evaluate(model, sample, theta)
        if record["status"] == "failed":
            raise EstimationError(
                f"Every step ended, but the whole model fails at their estimates. {record['message']}"
            )
        return record

    def problem(self, model: Model, sample: Sample) -> Problem:
        """Bind a model to a sample, reusing this thread's last buffers, which cost as much to build as a small fit."""
        last: dict[Model, Problem] = _last_problems.__dict__.setdefault("problems", {})
        problem = model.problem(sample, last.get(model))
        last.pop(model, None)
        if problem.reusable:
            last[model] = problem
        if len(last) > _KEPT_PROBLEMS:
            del last[next(iter(last))]
        return problem

    def solve(self, problem: LikelihoodProblem, warm: WarmStart | None = None) -> Estimate:
        return self.method.solve(problem, self.settings, warm)

    def argmax(self, problem: LikelihoodProblem, warm: WarmStart | None = None) -> Estimate:
        return ml.estimate(problem, self.settings, warm, rough=True)

    def with_hessians(self, problem: LikelihoodProblem, warm: WarmStart) -> WarmStart:
        return ml.with_hessians(problem, warm)
