"""The posterior mode, found by the optimiser of maximum likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stvol.core.parameters import ParameterTable
from stvol.core.records import FitRecord, with_notes
from stvol.errors import StvolError
from stvol.estimation import priors
from stvol.estimation.methods import ml
from stvol.estimation.methods.base import Method
from stvol.estimation.posterior import Posterior
from stvol.estimation.search import in_coordinates
from stvol.estimation.settings import Settings
from stvol.models.base import Estimate, LikelihoodProblem, Model, WarmStart

_MOST_REGIMES = 5  # the prior is an average over all orders of the regimes
_DEPENDENT_SCORES = (
    "The posterior takes the likelihood as exact. If returns are more dependent than it assumes, as those of stocks "
    'are, the intervals are too narrow; maximum likelihood with errors="hac" allows for that.'
)


@dataclass(frozen=True)
class PosteriorMode(Method):
    """The mode of the posterior, in the coordinates in which the priors are normal.

    `priors` replaces default priors by name, each with a pair of a median and a spread, or with "uniform". The standard
    errors come from the Hessian of the log posterior.
    """

    name = "map"
    bayesian = True

    priors: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        priors.checked(self.priors)

    def check(self, model: Model) -> None:
        if requirement := model.posterior_requirement():
            raise StvolError(f'method="{self.name}" {requirement}.')
        if model.regimes > _MOST_REGIMES:
            raise StvolError(f'method="{self.name}" takes at most {_MOST_REGIMES} regimes, not {model.regimes}.')

    def check_table(self, table: ParameterTable) -> None:
        priors.resolve(table, priors.checked(self.priors))

    def solve(self, problem: LikelihoodProblem, settings: Settings, warm: WarmStart | None) -> Estimate:
        errors = "none" if settings.errors == "none" else "hessian"
        record, warm = self.find_modes(problem, replace(settings, errors=errors), warm)[1]
        record.pop("influence", None)  # it serves the sandwich corrections, which a posterior does not have
        return Estimate(self.with_limits(record, settings), warm)

    def find_modes(
        self, problem: LikelihoodProblem, settings: Settings, warm: WarmStart | None
    ) -> tuple[Posterior, Estimate]:
        """Search from the priors' medians, and from the usual starting values or those of `warm`."""
        if problem.table.free_count:
            problem.check_estimable()
        chosen = priors.resolve(problem.table, priors.checked(self.priors))
        posterior = Posterior.of(problem.objective, chosen, problem.scales)
        if warm is None:
            starts = problem.starts(settings.starts or problem.default_starts, settings.seed)
        else:
            starts = np.vstack([warm.theta, *(theta for theta, _ in warm.rivals)])
        starts = np.vstack([posterior.vectors(posterior.center[None]), starts])
        return posterior, ml.estimate(in_coordinates(problem, posterior), settings, WarmStart(starts))

    @staticmethod
    def with_limits(record: FitRecord, settings: Settings) -> FitRecord:
        return with_notes(record, _DEPENDENT_SCORES if settings.errors == "hac" else "")
