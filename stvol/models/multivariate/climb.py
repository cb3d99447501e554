"""The likelihood that estimation climbs: over the searched parameters, given whatever a first step found."""

from collections.abc import Callable

import numpy as np

from stvol.core.parameters import ParameterTable
from stvol.core.traced.recurrence import Arrays, Likelihood
from stvol.models.base import Record, Sample
from stvol.models.multivariate.algebra import sandwich, unvech
from stvol.models.multivariate.problem import BasketProblem, Run, by_regime, candidates
from stvol.models.multivariate.spec import Spec

_COLLAPSED_VARIANCE = 1e-4  # of the sample's, in the same direction
_SINGULAR = 1e-9  # the least variance in any direction, over the largest
_DAYS_INSPECTED = 64

Starts = Callable[[int, int], np.ndarray]


class Climb(BasketProblem):
    """`groups` (group, member) splits the assets for a composite likelihood; `constants` has each group's.

    If the sample holds mixtures of the assets, `unmixing` gives those back, so that they order the regimes.
    """

    def __init__(
        self,
        spec: Spec,
        sample: Sample,
        constants: list[Arrays],
        groups: np.ndarray,
        starts: Starts,
        default_starts: int,
        slopes: str = "parameters",
        unmixing: np.ndarray | None = None,
    ) -> None:
        super().__init__(spec, sample)
        self._unmixing = unmixing
        self._starts, self.default_starts, self._constants = starts, default_starts, constants
        self._groups, self._rows = groups, self.returns[:, groups].swapaxes(0, 1)
        recurrence = spec.recurrence(constants[0], groups.shape[1], slopes)
        self.likelihood = Likelihood(recurrence, spec.searched, constants, self._rows)
        self.objective = self.likelihood.objective

    @property
    def table(self) -> ParameterTable:
        return self.spec.searched

    @property
    def evidence(self) -> np.ndarray:
        return self.nobs * self.spec.sharpness()

    def check_estimable(self) -> None:
        """The returns have been checked before the first step."""

    def starts(self, count: int, seed: int) -> np.ndarray:
        return self._starts(count, seed)

    def run(self, theta: np.ndarray) -> Run:
        """On the first group."""
        constants, rows = self._constants[0], self._rows[0]
        days = self.spec.recurrence(constants, rows.shape[1], "none").follow(theta, constants, rows)
        center = np.zeros((len(rows) + 1, rows.shape[1]))
        return Run(self.spec.process(theta, constants), days, center, center + 1.0)

    def describe(self, theta: np.ndarray) -> Record:
        """No more than the search needs: the likelihood, what orders the regimes, and whether one has collapsed."""
        logliks, ranks, collapsed = [], [], []
        for group, (states, daily) in enumerate(self.likelihood.days(theta)):
            logliks.append(daily.sum())
            if self.spec.regimes > 1 and np.isfinite(logliks[-1]):
                process, prob = self.spec.process(theta, self._constants[group]), states["prob"]
                matrices = candidates(process, states)
                within = by_regime(prob[..., None] * process.transition, matrices)
                ranks.append(self._ranks(within, group).mean(axis=0))
                whitening = np.linalg.inv(np.linalg.cholesky(np.cov(self._rows[group].T)))
                spike = _has_spike(matrices[daily.argmax()], whitening)
                collapsed.append(spike or _has_collapsed(within[:-1], prob[1:], whitening))
        turbulence = np.mean(ranks, axis=0) if ranks else np.zeros(self.spec.regimes)
        return {
            "loglik": float(np.mean(logliks)),
            "turbulence": turbulence,
            "collapsed": 2 * sum(collapsed) > len(logliks),
        }

    def _ranks(self, within: np.ndarray, group: int) -> np.ndarray:
        if self._unmixing is None:
            return self.spec.turbulence(within, self.scales[self._groups[group]])
        return self.spec.turbulence(within @ sandwich(self._unmixing).T, (self.known @ self._unmixing.T).std(axis=0))

    def flaw(self, record: Record) -> str:
        spike = "a regime's covariance collapses onto a few returns that line up, a spike in the likelihood"
        return spike if record["collapsed"] else ""


def _has_spike(matrices: np.ndarray, whitening: np.ndarray) -> bool:
    """Whether a covariance of the likeliest day is singular. One day whose returns line up with it is enough."""
    values = np.linalg.eigvalsh(whitening @ unvech(matrices) @ whitening.T)
    return bool((values[..., 0] < _SINGULAR * values[..., -1]).any())


def _has_collapsed(within: np.ndarray, prob: np.ndarray, whitening: np.ndarray) -> bool:
    """Whether some regime's covariance is all but singular on most of the days that it claims."""
    for regime in range(prob.shape[1]):
        claimed = np.flatnonzero(prob[:, regime] > 0.5)
        matrices = unvech(within[claimed[:: len(claimed) // _DAYS_INSPECTED + 1], regime])
        if (
            len(claimed)
            and np.median(np.linalg.eigvalsh(whitening @ matrices @ whitening.T)[:, 0]) < _COLLAPSED_VARIANCE
        ):
            return True
    return False
