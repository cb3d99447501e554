"""The entry point of estimation. A sample that cannot be fitted gives a `failed` record, not an exception."""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stvol.core.records import (
    FitRecord,
    failure,
)
from stvol.errors import StvolError
from stvol.estimation import polishing
from stvol.estimation.methods import make_method, ml, ml_batch
from stvol.estimation.methods.base import Method
from stvol.estimation.settings import Settings
from stvol.models.base import (
    DataSpec,
    Estimate,
    EstimationError,
    LikelihoodProblem,
    Model,
    Problem,
    ProblemBatch,
    Sample,
    WarmStart,
)
from stvol.models.posterior_predictive import PosteriorPredictive

_KEPT_PROBLEMS = 12
_SMALLEST_BATCH = 4
_BATCH_CELLS = 1 << 18  # days times samples; more would only take memory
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
    def starts(self) -> int | None:
        return self.settings.starts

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

    def uses_batches(self, model: Model) -> bool:
        """Whether `fit_each` is much faster than fitting one sample after another."""
        return model.has_batches and ml_batch.applies_to(self.settings)

    def fit_each(self, model: Model, samples: Sequence[Sample]) -> Iterator[FitRecord]:
        """Yield the record that `fit` gives for each sample."""
        for part in _parts(samples):
            records: dict[int, FitRecord | None] = {}
            for group, batch in self._batches(model, part):
                records |= zip(group, ml_batch.estimate_each(batch, self.settings, self.wants_paths), strict=True)
            for n, sample in enumerate(part):
                yield records.pop(n, None) or self.fit(model, sample).record

    def batched_bics(self, model: Model, samples: Sequence[Sample]) -> np.ndarray:
        bics = [np.empty(0)]
        for part in _parts(samples):
            bics.append(np.full(len(part), np.nan))
            for group, batch in self._batches(model, part):
                bics[-1][group] = ml_batch.bic_of_each(batch, self.settings.seed)
        return np.concatenate(bics)

    def _batches(self, model: Model, samples: Sequence[Sample]) -> Iterator[tuple[list[int], ProblemBatch]]:
        lengths = np.array([len(sample.returns) for sample in samples])
        for length in np.unique(lengths) if self.uses_batches(model) else ():
            group = np.flatnonzero(lengths == length).tolist()
            if len(group) >= _SMALLEST_BATCH and (batch := model.batch([samples[n] for n in group], self)):
                yield group, batch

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
        return polishing.with_hessians(problem, warm)


def _parts(samples: Sequence[Sample]) -> list[Sequence[Sample]]:
    """Divide the samples into about equal parts, each small enough for a batch."""
    count = min(math.ceil(sum(len(sample.returns) for sample in samples) / _BATCH_CELLS) or 1, len(samples))
    return [samples[n * len(samples) // count : (n + 1) * len(samples) // count] for n in range(count)]
