"""The parameters of MS-BEKK at a given number of assets, and the process that they define."""

from typing import Any

import numpy as np

from stvol.core.autodiff.recurrence import Arrays, Filter
from stvol.core.distributions import DISTRIBUTIONS
from stvol.core.domains import Domain, real
from stvol.core.parameters import Parameter
from stvol.errors import StvolError
from stvol.models.base import lag_names
from stvol.models.multivariate.algebra import diagonal, outer, packing, unvech, vech, vech_congruence
from stvol.models.multivariate.bekk.wide import WideFilter
from stvol.models.multivariate.filters import CollapsingFilter
from stvol.models.multivariate.kalman import KalmanRegime, KalmanVarma
from stvol.models.multivariate.moments import negative_share
from stvol.models.multivariate.process import Process
from stvol.models.multivariate.spec import MOST_ASSETS_SEARCHED_JOINTLY, MOST_SEARCHED, MultivariateSpec, entry_names

FILTERS = {"collapse": CollapsingFilter, "kalman-regime": KalmanRegime, "kalman-varma": KalmanVarma}
STRUCTURES = ("full", "diagonal", "scalar")
FEW_ASSETS = 4

_MOST_ASSETS_UNTARGETED = 10  # by default
_MOST_ASSETS_KALMAN = 5
_MOST_RECORDED = 20  # regimes times assets; about here, the record of a day becomes too long to compile
# Signs are unconstrained during the search, and normalised to be positive afterwards.
_MEAN, _ROOT = real(0.1).with_prior(0.02, 0.02, 0.2), real(0.1).with_prior(0.15, 0.35, 0.2)
_SHOCK, _MEMORY = real(0.1).with_prior(0.2, 0.3, 0.15), real(0.1).with_prior(0.96, 0.9, 0.1)
_LEVEL = Domain(0.0, closed=False, search=(1e-7, 1e3), resolution=(1e-3, 1e3)).with_prior(0.7, 1.5, 0.7)
_NOISE = Domain(0.0, closed=False, search=(1e-4, 1e4), resolution=(1e-3, 1e4))


class BekkSpec(MultivariateSpec):
    """`terms` names the matrices in the order of `Process`; `names` has the entries of each, and of mu, C and S."""

    def __init__(self, model: Any, assets: int) -> None:
        self.order, self.structure, self.asymmetric = model.order, model.structure, model.asymmetric
        self.heavy_tailed, self._filter, n = model.dist == "t", FILTERS[model.filter], assets
        by_size = self.structure != "full" and n > _MOST_ASSETS_UNTARGETED
        self.targeting = by_size if model.targeting is None else model.targeting
        self.constant_noise = model.noise == "constant"
        self.has_mean = model.mean == "constant"
        # Products of residuals have no density that could be compared across means.
        self.demeaned = self.has_mean and (self.targeting or model.filter != "collapse")
        self.terms = [
            *lag_names("A", self.order[0]),
            *(["D"] if self.asymmetric else []),
            *lag_names("B", self.order[1]),
        ]
        _check_size(model, n, len(self.terms), self.targeting)

        at, unit = packing(n), np.eye(n)
        self.cells = np.divmod(np.arange(n * n), n) if self.structure == "full" else (np.arange(n), np.arange(n))
        self.names = {name: entry_names(name, at.row, at.column) for name in ("C", "S")}
        self.names["mu"] = [f"mu_{i + 1}" for i in range(n)]
        self.names |= {
            name: [name] if self.structure == "scalar" else entry_names(name, *self.cells) for name in self.terms
        }

        def declare(name: str, domain: Domain, powers: np.ndarray, switches: bool = True) -> list[Parameter]:
            """The priors of the entries off the diagonal are centred on zero."""
            off = {"mu": np.zeros(n), "C": at.row - at.column, "S": at.row - at.column}.get(
                name, np.subtract(*self.cells)
            )
            centred = domain.with_prior(0.0, 0.0, domain.default_prior.spread)
            return [
                Parameter(entry, centred if offset else domain, switches, name.partition("_")[0], tuple(power))
                for entry, power, offset in zip(self.names[name], powers, off, strict=False)
            ]

        mean = declare("mu", _MEAN, unit, switches=False) * self.has_mean
        first, searched = mean * self.demeaned, mean * (not self.demeaned)
        if self.targeting:
            first += declare("S", Domain(), unit[at.row] + unit[at.column])
            searched += [Parameter("level", _LEVEL)] if model.regimes > 1 else []
        else:
            searched += declare("C", _ROOT, unit[at.row])
        for name in self.terms:
            searched += declare(name, _MEMORY if name[0] == "B" else _SHOCK, unit[self.cells[0]] - unit[self.cells[1]])
        searched += [Parameter("noise", _NOISE)] if self.constant_noise else []
        super().__init__(model, n, first, [*searched, *DISTRIBUTIONS[model.dist].parameters])

    @property
    def searches_mean(self) -> bool:
        return self.has_mean and not self.demeaned

    def slots(self, name: str) -> np.ndarray:
        """(regime, entry): where a matrix is among the searched parameters."""
        return self.searched.slots(*self.names[name])

    def first_step(self, known: np.ndarray) -> np.ndarray:
        """Return the sample mean and covariance, as far as the model takes them from the sample and does not search
        them.
        """
        resid = known - known.mean(axis=0) * self.has_mean
        moments = ([known.mean(axis=0)] if self.demeaned else []) + (
            [vech(resid.T @ resid) / len(resid)] if self.targeting else []
        )
        return np.concatenate([np.empty(0), *moments])

    def center(self, first: np.ndarray) -> np.ndarray:
        return first[: self.assets] if self.demeaned else np.zeros(self.assets)

    def constants(self, first: np.ndarray, rows: np.ndarray) -> Arrays:
        """The moments of the known rows, and the targets of x x' and x- x-'."""
        constants = {"mean": rows.mean(axis=0), "square": vech(rows.T @ rows) / len(rows)}
        if self.targeting:
            constants["target"] = target = first[-len(constants["square"]) :]
            if self.asymmetric:
                constants["negative"] = negative_share(target) @ target
        return constants

    def process(self, theta: np.ndarray, constants: Arrays) -> Process:
        mean = np.zeros((1, self.assets))
        if self.searches_mean:
            slots = self.slots("mu")
            mean = theta[slots[:1] if (slots == slots[0]).all() else slots]
        initial = constants["square"][None]
        if self.searches_mean:
            initial = initial - outer(constants["mean"]) + outer(constants["mean"] - mean)
        entries = np.stack([theta[self.slots(name)] for name in self.terms], axis=1)
        full = self.structure == "full"
        weights = vech_congruence(entries.reshape(*entries.shape[:2], self.assets, -1)) if full else outer(entries)
        matched = self.targeting and self.regimes == 1
        if matched:
            intercept = constants["target"][None]
            for name, weight in zip(self.terms, weights.swapaxes(0, 1), strict=True):
                target = constants["negative" if name == "D" else "target"]
                intercept = intercept - (weight @ target if full else weight * target)
        elif self.targeting:  # matching each regime to the target would rule out a brief explosive one
            intercept = self.values(theta, "level") * constants["target"]
        else:
            root = self.roots(theta)
            intercept = vech(root @ root.swapaxes(1, 2))
        nu = self.values(theta, "nu")[:, 0] if self.heavy_tailed else None
        initial = np.broadcast_to(initial, intercept.shape)
        noise = self.values(theta, "noise")[:, 0] if self.constant_noise else None
        parts = self.transition(theta), mean, intercept, weights, self.order, initial, nu
        return Process(*parts, guarded=matched, noise=noise, diagonals=None if full else entries)

    def filter(self, process: Process) -> Filter:
        return self._filter(process)

    @property
    def closed_form(self) -> type[WideFilter] | None:
        plain = self._filter is CollapsingFilter and tuple(self.order) == (1, 1) and not self.searches_mean
        wide = self.regimes * self.assets > _MOST_RECORDED
        return WideFilter if plain and wide and self.structure != "full" else None

    def regime_order_key(self, matrices: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return diagonal(matrices) @ scales**-2.0

    def relative_information(self) -> np.ndarray:
        """With many assets B is determined very precisely. Without this scaling, BFGS spends most of its steps
        learning that.
        """
        relative_information = super().relative_information()
        if self.assets > FEW_ASSETS:
            for name in self.terms:
                reach = self.assets**2 / len(self.names[name])  # the entries of the covariance that each one moves
                relative_information[self.slots(name)] = reach * (50.0 if name[0] == "B" else 2.0)
        return relative_information

    def roots(self, theta: np.ndarray) -> np.ndarray:
        """C in each regime."""
        return np.tril(unvech(theta[self.slots("C")]))

    def with_positive_signs(self, theta: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
        """The same process with diag(C) and the first entry of each other matrix positive, or else nearest `like`."""
        theta, blocks = theta.copy(), [self.slots(name) for name in self.terms]
        if not self.targeting:
            blocks += [self.slots("C")[:, packing(self.assets).column == j] for j in range(self.assets)]
        for block in blocks:
            tied = (block[0] == block[-1]).any()  # an entry that the regimes share ties their signs together
            for slots in [block.ravel()] if tied else block:
                sign = theta[slots[0]] if like is None else theta[slots] @ like[slots]
                if sign < 0 and not np.nan_to_num(self.searched.fixed[slots]).any():
                    theta[slots] = 0.0 - theta[slots]
        return theta


def _check_size(model: Any, n: int, terms: int, targeting: bool) -> None:
    if model.filter != "collapse" and n > _MOST_ASSETS_KALMAN:
        raise StvolError(
            f"The Kalman filters take at most {_MOST_ASSETS_KALMAN} assets, as their cost grows with the sixth power. "
            'Use filter="collapse"; for many assets, with structure="diagonal" or "scalar", or use MSDCC.'
        )
    each = {"full": n * n, "diagonal": n, "scalar": 1}[model.structure]
    count = model.regimes * (terms * each + (0 if targeting else n * (n + 1) // 2))
    if n > MOST_ASSETS_SEARCHED_JOINTLY:
        raise StvolError(
            f"A BEKK of {n} assets is too large to estimate: diagonal and scalar models reach "
            f"{MOST_ASSETS_SEARCHED_JOINTLY}. Use MSDCC, which takes hundreds."
        )
    if count > MOST_SEARCHED:
        raise StvolError(
            f"A {model.structure} BEKK of {n} assets is too large to estimate: it has {count:,} parameters, and the "
            f'limit is {MOST_SEARCHED}. Use structure="diagonal" or "scalar" with targeting, or MSDCC.'
        )
