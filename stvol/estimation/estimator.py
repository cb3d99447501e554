"""The entry to estimation: a model and a sample in, a record out, whatever goes wrong with the sample."""

import threading
from dataclasses import dataclass

import numpy as np

from stvol.estimation import gmm, likelihood
from stvol.estimation.settings import Settings
from stvol.models.base import Estimate, Model, Problem, Record, Sample, Unfit, Warm

_KEPT_PROBLEMS = 12
_spent = threading.local()


@dataclass(frozen=True)
class Estimator:
    settings: Settings = Settings()

    @property
    def method(self) -> str:
        return self.settings.name

    @property
    def outputs(self) -> tuple[str, ...]:
        """The variables that the method adds to a fit."""
        return gmm.OUTPUTS if self.method == "gmm" else ()

    def fit(self, model: Model, sample: Sample, warm: Warm | None = None) -> Estimate:
        model.check_method(self.method)
        try:
            return model.estimate(sample, self, warm)
        except Unfit as cause:
            return Estimate(failure(str(cause)), Warm(np.empty(0)))

    def evaluate(self, model: Model, sample: Sample, theta: np.ndarray) -> Record:
        try:
            return likelihood.evaluate(self.problem(model, sample), theta)
        except Unfit as cause:
            return failure(str(cause))

    def problem(self, model: Model, sample: Sample) -> Problem:
        """Each thread hands its last problem's buffers on, since building them costs as much as a small fit."""
        spent: dict[Model, Problem] = _spent.__dict__.setdefault("problems", {})
        problem = model.problem(sample, spent.get(model))
        spent.pop(model, None)
        if problem.reusable:
            spent[model] = problem
        if len(spent) > _KEPT_PROBLEMS:
            del spent[next(iter(spent))]
        return problem

    def solve(self, problem: Problem, warm: Warm | None = None) -> Estimate:
        return (gmm if self.method == "gmm" else likelihood).estimate(problem, self.settings, warm)

    def locate(self, problem: Problem, warm: Warm | None = None) -> Record:
        return likelihood.estimate(problem, self.settings, warm, rough=True).record


def failure(message: str) -> Record:
    return {"status": "failed", "message": message}
