"""Starting values, drawn from seeded random streams."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from stvol.models.base import lag_names
from stvol.models.univariate.recursions.base import LOGARITHM
from stvol.models.univariate.spec import UnivariateSpec

Range: TypeAlias = tuple[float, float]


class _Kind(NamedTuple):
    """A type of optimum that daily returns often have. Each pair of ranges is for the first and the last regime."""

    variance: tuple[Range, Range]
    decay: tuple[Range, Range]  # 1 - persistence
    reaction: tuple[Range, Range]
    leaving: tuple[Range, Range]


_LEVEL, _CALM, _WILD = (0.7, 1.4), (0.3, 0.8), (1.5, 4.0)
_SLOW, _USUAL, _FAST, _INSTANT = (0.002, 0.015), (0.015, 0.08), (0.03, 0.3), (0.3, 0.8)
_FAINT, _MILD, _SHARP = (0.005, 0.03), (0.03, 0.12), (0.1, 0.3)
_YEARS, _MONTHS, _WEEKS, _DAYS = (0.001, 0.006), (0.006, 0.04), (0.04, 0.15), (0.2, 0.9)

_USUAL_ABS_MEAN = 0.77
_WEAK_MEAN = 0.97  # the residuals' standard deviation over that of the returns

_KINDS = (
    _Kind((_CALM, _WILD), (_USUAL, _USUAL), (_MILD, _MILD), (_MONTHS, _MONTHS)),  # calm and turbulent spells
    _Kind((_CALM, _WILD), (_SLOW, _FAST), (_FAINT, _SHARP), (_WEEKS, _DAYS)),  # bursts
    _Kind((_LEVEL, _LEVEL), (_SLOW, _FAST), (_FAINT, _SHARP), (_WEEKS, _WEEKS)),  # slow and quick dynamics in turn
    _Kind((_CALM, _WILD), (_INSTANT, _USUAL), (_MILD, _MILD), (_YEARS, _YEARS)),  # eras without clustering
    _Kind((_CALM, (5.0, 20.0)), (_USUAL, _INSTANT), (_MILD, _MILD), (_MONTHS, _DAYS)),  # rare outliers
    _Kind((_LEVEL, _LEVEL), (_SLOW, _USUAL), (_FAINT, _SHARP), (_YEARS, _MONTHS)),  # slow and quick eras
    _Kind((_CALM, _WILD), (_FAST, _INSTANT), (_SHARP, _MILD), (_WEEKS, _WEEKS)),  # the chain does the clustering
    _Kind((_CALM, _WILD), (_FAST, _SLOW), (_SHARP, _FAINT), (_MONTHS, _MONTHS)),  # a slow turbulent regime
)
_SINGLE = tuple(
    _Kind((_LEVEL, _LEVEL), (decay, decay), (reaction, reaction), (_DAYS, _DAYS))
    for decay, reaction in ((_USUAL, _MILD), (_SLOW, _FAINT), (_FAST, _SHARP), ((0.1, 0.4), _MILD))
)


class Starts:
    """The starting values for one sample.

    The optima of nested models come first, then the best of them with each start of the mean, then random draws.
    """

    def __init__(
        self, spec: UnivariateSpec, returns: np.ndarray, exog: np.ndarray, center: float, scales: np.ndarray
    ) -> None:
        self._spec, self._scales, self._means = spec, scales.copy(), [{"mu": center} if center else {}]
        if spec.mean.moves:
            self._means, self._scales[0] = spec.mean.starts(returns, exog)
        # A mean that explains little hardly moves the variance's optima, which its special cases have found.
        self._settled = spec.mean.moves and self._scales[0] > _WEAK_MEAN * scales[0] and not spec.mean_switches

    def default_count(self, seeded: bool) -> int:
        """The number of local optima grows with the regimes and parameters. A multiple of four fills the SIMD lanes."""
        table = self._spec.table
        if seeded and self._settled:
            return len(self._means)
        count = 4 if table.regimes == 1 else (table.regimes - 1) * 4 * min(max(table.free_count // 3, 3), 6)
        # Either of two different regimes may be the calm one, and regimes that share their past have more optima.
        shared_past = table.regimes > 1 and self._spec.coupling == "path" and not self._spec.recursion.fractional
        return 2 * count if self._spec.mixed or shared_past else count

    def draw(self, count: int, seed: int, seeds: Sequence[np.ndarray] = ()) -> np.ndarray:
        table, means = self._spec.table, self._means
        thetas = table.rescale(unit_starts(self._spec, count, seed), self._scales)
        if seeds and self._settled:
            thetas[: len(means)] = seeds[0]
        names = [parameter.name for parameter in self._spec.mean.parameters()]
        for n, mean in enumerate(means):
            thetas[n :: len(means), table.slots(*names)] = [mean.get(name, 0.0) for name in names]
        return np.vstack([*seeds, thetas])


@lru_cache(maxsize=64)
def unit_starts(spec: UnivariateSpec, count: int, seed: int) -> np.ndarray:
    """(count, size). Each start has its own stream, so asking for more keeps the earlier ones."""
    return np.array([_start(spec, n, np.random.default_rng([seed, n])) for n in range(count)])


def _start(spec: UnivariateSpec, number: int, rng: np.random.Generator) -> np.ndarray:
    table, regimes = spec.table, spec.table.regimes
    rank = np.arange(regimes)  # of each regime, from the calmest
    if spec.mixed:
        number, rank = number // 2, rng.permutation(regimes) if regimes > 2 else np.roll(rank, number)
    kind = _KINDS[number % len(_KINDS)] if regimes > 1 else _SINGLE[number % len(_SINGLE)]
    values = [_values(part, regimes, kind, number, rng) for part in spec.parts]
    theta = np.zeros(table.size)
    for i, entry in enumerate(table.entries):
        k = (*entry.regimes, 0)[0]  # a shared parameter takes the first regime's
        if entry.parameter.name in (own := values[k if spec.mixed else 0]):
            theta[i] = own[entry.parameter.name][rank[k]]
    if table.has_transitions:
        leave = _draw(kind.leaving, regimes, rng)[rank]
        rows = np.where(np.eye(regimes), 1 - leave[:, None], leave[:, None] / (regimes - 1))
        theta[table.transition_slots] = 1 / leave / np.sum(1 / leave) if table.mixture else rows
    return theta


def _draw(ranges: tuple[Range, Range], regimes: int, rng: np.random.Generator) -> np.ndarray:
    """Log-uniform, from the first range for the first regime through to the second for the last."""
    low, high = np.linspace(np.log(ranges[0]), np.log(ranges[1]), regimes).T
    return np.exp(rng.uniform(low, high))


def _values(
    spec: UnivariateSpec, regimes: int, kind: _Kind, number: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return starting values for the recursion and the distribution, each from the calmest regime to the wildest."""
    recursion, memory_lags = spec.recursion, spec.order[1]
    variance, decay, reaction = (_draw(x, regimes, rng) for x in (kind.variance, kind.decay, kind.reaction))
    persistence = 1 - decay
    if not memory_lags:
        persistence = reaction = rng.uniform(0.1, 0.7, regimes)
    memory = persistence if recursion.power == LOGARITHM else np.maximum(persistence - reaction, 0.05)

    # Where a slow regime alternates with a quick one, the slow one has to explain the outliers with its tails.
    thinness = np.clip(0.45 + 0.3 * np.log(reaction / 0.06) + rng.uniform(-0.3, 0.3, regimes), 0, 1)
    values = {"omega": recursion.level(variance) * (1 - persistence)} | spec.distribution.starts(rng, thinness)
    shocks = recursion.start(reaction, rng.uniform(0.2, 0.9, regimes))
    totals = [(t.name, total, len(t.lags(spec.order))) for t, total in zip(recursion.terms, shocks, strict=True)]
    for name, total, lags in [*totals, ("beta", memory, memory_lags)]:
        shares = 0.3 ** np.arange(lags)
        values |= {
            lagged: total * share / shares.sum() for lagged, share in zip(lag_names(name, lags), shares, strict=True)
        }
    if not spec.centred and recursion.power == LOGARITHM and not recursion.fractional:
        values["omega"] = values["omega"] - _USUAL_ABS_MEAN * shocks[0]
    return values | recursion.own_starts(variance, number, rng)
