"""The parameter table. Labels, `switching=`, `fixed=`, units and the order of regimes all follow from it."""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations, product
from typing import Any

import numpy as np

from stvol.core.domains import PROBABILITY, Domain
from stvol.errors import StvolError, listing, suggestion

_ROW_SUM_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Parameter:
    """One named parameter, and how it depends on the units of the data.

    If the data are multiplied by scales s, the value is multiplied by prod(s ** power). The intercept of a logarithmic
    recursion instead moves by log_power * ln(s) * (1 - the sum of the parameters in `discounted_by`).
    """

    name: str
    domain: Domain
    switches: bool = True
    group: str = ""  # a name that `switching=` accepts for several parameters, such as all lags of alpha
    power: float | tuple[float, ...] = 0.0
    log_power: float = 0.0
    discounted_by: tuple[str, ...] = ()
    power_parameter: str | None = None  # a parameter that takes the place of `power`, as APARCH's does for omega
    only: tuple[int, ...] = ()  # the regimes that have this parameter, if not all do


@dataclass(frozen=True)
class LinearConstraint:
    """sum(weight * parameter * derived quantity) <= ceiling in each regime. Terms are (name, weight, derived).

    Estimation restricts each parameter to the range that the earlier ones leave, so their domains need a `resolution`.
    A constraint with a `rule` also applies to parameters that the user gives, and the rule is the text of the error.
    """

    terms: tuple[tuple[str, float, str | None], ...]
    ceiling: float
    rule: str = ""
    regime: int | None = None  # the only regime that it applies to


@dataclass(frozen=True)
class QuadraticPositivityConstraint:
    """square * x^2 + cross * x + level >= 0 for all x >= 0, or for all x if `two_sided`. Members are parameters."""

    cross: str
    square: str
    level: str
    two_sided: bool
    regime: int | None = None  # the only regime that it applies to

    @property
    def rule(self) -> str:
        bound = f"{self.cross}^2 must not exceed 4 * {self.square} * {self.level}"
        return bound if self.two_sided else f"Where {self.cross} is negative, {bound}"


@dataclass(frozen=True)
class Entry:
    """One position in a parameter vector. `regimes` is () if shared, (k,) if it switches, (i, j) for p[i,j].

    The weights p[k] of a mixture have (k,).
    """

    parameter: Parameter
    regimes: tuple[int, ...]

    @property
    def label(self) -> str:
        index = ",".join(str(k + 1) for k in self.regimes)
        return f"{self.parameter.name}[{index}]" if index else self.parameter.name


class ParameterTable:
    """Lays parameters out in a vector `theta`: shared ones, each regime's, then the transition probabilities.

    Quantities in `derived` (E|z|, say) follow at the end, once per regime. They are not reported; an objective
    computes them from parameters that no limit binds.

    >>> from stvol.core.domains import INTERCEPT, LOCATION
    >>> ParameterTable([Parameter("mu", LOCATION, switches=False), Parameter("omega", INTERCEPT)], 2).names
    ('mu', 'omega[1]', 'omega[2]', 'p[1,1]', 'p[1,2]', 'p[2,1]', 'p[2,2]')
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        regimes: int,
        switching: Collection[str] | None = None,
        fixed: Mapping[str, float] | None = None,
        *,
        constraints: Sequence[LinearConstraint] = (),
        positivity: Sequence[QuadraticPositivityConstraint] = (),
        derived: Sequence[str] = (),
        transitions: bool = True,
        mixture: bool = False,
    ) -> None:
        self.parameters, self.regimes, self.constraints = tuple(parameters), regimes, tuple(constraints)
        self.positivity = tuple(positivity)
        switched = _switched(parameters, switching, regimes)
        names = {each.name for each in switched}
        self.entries = [Entry(each, ()) for each in parameters if each.name not in names]
        self.entries += [Entry(each, (k,)) for k in range(regimes) for each in switched if k in (each.only or [k])]
        self.has_transitions = transitions and regimes > 1
        self.mixture, self._first_regime = mixture, 0
        if self.has_transitions:
            moves = product(range(regimes), repeat=1 if mixture else 2)
            self.entries += [Entry(Parameter("p", PROBABILITY), ij) for ij in moves]
        self.names = tuple(entry.label for entry in self.entries)
        self.size = len(self.names)
        self._position = {(entry.parameter.name, entry.regimes): i for i, entry in enumerate(self.entries)}
        for name, k in product(derived, range(regimes)):
            self._position.setdefault((name, (k,)), len(self._position))
        self.extended_size = len(self._position)
        self._slots: dict[tuple[Any, ...], np.ndarray] = {}  # a cache, which views share
        self.fixed = self._read(fixed or {}, "fixed")
        self._complete_rows(self.fixed)
        self._check_rules(self.fixed)

    def slots(self, *names: str, regime: int | None = None) -> np.ndarray:
        """Return positions in theta as (regime, name). A shared parameter has the same position in every regime.

        With `regime`, every row is that regime's, and the others need not have these parameters.
        """
        if (key := (names, regime, self._first_regime, self.regimes)) not in self._slots:
            self._slots[key] = self._find(names, regime)
        return self._slots[key].copy()

    def _find(self, names: tuple[str, ...], regime: int | None) -> np.ndarray:
        at = self._position
        regimes = [self._first_regime + k if regime is None else regime for k in range(self.regimes)]
        rows = [[at[name, ()] if (name, ()) in at else at[name, (k,)] for name in names] for k in regimes]
        return np.array(rows, dtype=np.int64).reshape(self.regimes, len(names))

    def of_regime(self, regime: int) -> "ParameterTable":
        """Return a view of the same vector whose `slots` have one row, that of this regime."""
        view = copy.copy(self)
        view.regimes, view._first_regime = 1, regime
        return view

    def with_resolution(self, resolution: float, *names: str) -> "ParameterTable":
        """Return a view in which these parameters are searched on a linear scale up to about `resolution`."""

        def changed(entry: Entry) -> Entry:
            if entry.parameter.name not in names or not (domain := entry.parameter.domain).resolution:
                return entry
            domain = replace(domain, resolution=(resolution, domain.resolution[1]))
            return Entry(replace(entry.parameter, domain=domain), entry.regimes)

        view = copy.copy(self)
        view.entries = [changed(entry) for entry in self.entries]
        return view

    @cached_property
    def targets(self) -> dict[str, list[int]]:
        """The positions that each label stands for. A name without a regime stands for all that have it."""
        bare: dict[str, list[int]] = {each.name: [] for each in self.parameters}
        for i, entry in enumerate(self.entries):
            if entry.parameter.name in bare:
                bare[entry.parameter.name].append(i)
        return bare | {name: [i] for i, name in enumerate(self.names)}

    def by_name(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Return each parameter's value in each regime, with NaN where a regime lacks it."""
        values = {each.name: np.full(self.regimes, np.nan) for each in self.parameters}
        for entry, value in zip(self.entries, theta, strict=True):
            if entry.parameter.name in values:
                values[entry.parameter.name][list(entry.regimes) or slice(None)] = value
        return values

    @cached_property
    def transition_slots(self) -> np.ndarray:
        """The rows of probabilities that each add up to 1: one for each regime, or a single one in a mixture."""
        count = self.regimes if self.has_transitions else 0
        rows = min(count, 1) if self.mixture else count
        return np.arange(self.size - rows * count, self.size, dtype=np.int64).reshape(rows, count)

    @cached_property
    def transition_matrix_slots(self) -> np.ndarray:
        return np.tile(self.transition_slots, (self.regimes, 1)) if self.mixture else self.transition_slots

    def transition(self, theta: np.ndarray) -> np.ndarray:
        return theta[self.transition_matrix_slots] if self.has_transitions else np.ones((1, 1))

    def positivity_slots(self, constraint: QuadraticPositivityConstraint) -> np.ndarray:
        return self.slots(constraint.cross, constraint.square, constraint.level, regime=constraint.regime)

    @cached_property
    def free_count(self) -> int:
        """The number of free parameters."""
        open_rows = sum(bool(np.isnan(self.fixed[row]).any()) for row in self.transition_slots)
        return int(np.isnan(self.fixed).sum()) - open_rows

    def vector(self, params: Mapping[str, Any]) -> np.ndarray:
        """Check a user's values and return them as theta. Fixed ones, and one probability a row, may be left out."""
        theta = self._read(params, "params")
        theta = np.where(np.isnan(theta), self.fixed, theta)
        clash = np.abs(theta - self.fixed) > 1e-12 + 1e-9 * np.abs(self.fixed)
        if clash.any():
            raise StvolError(f"params and the model's fixed= disagree on {listing(np.array(self.names)[clash])}.")
        self._complete_rows(theta)
        if np.isnan(theta).any():
            raise StvolError(f"params lacks {listing(np.array(self.names)[np.isnan(theta)], most=12)}.")
        self._check_rules(theta)
        return theta

    def units(self, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each entry's factor and its undiscounted shift for these scales (..., scale); see `Parameter`."""
        powers, log_powers = self._powers
        logs = np.log(scales)[..., None, :]
        return np.exp((powers * logs[..., : powers.shape[1]]).sum(axis=-1)), log_powers * logs[..., 0]

    @cached_property
    def discounts(self) -> np.ndarray:
        """`discounted_by` as a matrix (entry, entry). A shared parameter takes the average over the regimes."""
        weights = np.zeros((self.size, self.size))
        for i, entry in enumerate(self.entries):
            if entry.parameter.discounted_by:
                own = entry.regimes[0] if entry.regimes else None
                rows = self.slots(*entry.parameter.discounted_by, regime=own)[: None if own is None else 1]
                np.add.at(weights[i], rows.ravel(), 1 / len(rows))
        return weights

    @cached_property
    def power_slots(self) -> np.ndarray:
        """For each entry, the position in theta of its `power_parameter`, or -1 if it has none."""
        slots = np.full(self.size, -1, dtype=np.int64)
        for i, entry in enumerate(self.entries):
            if entry.parameter.power_parameter:
                slots[i] = self.slots(entry.parameter.power_parameter, regime=(*entry.regimes, 0)[0])[0, 0]
        return slots

    def rescale(self, theta: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Convert vectors (..., size) for data of unit scale into those for data of these scales."""
        factor, shift = self.units(scales)
        estimated = self.power_slots >= 0
        if estimated.any():
            factor = factor * np.where(estimated, scales[..., :1] ** (theta[..., self.power_slots] * estimated), 1.0)
        return theta * factor + shift * (1.0 - theta @ self.discounts.T)

    def reordering(self, order: Sequence[int]) -> np.ndarray | None:
        """Indices into theta that make old regime order[k] the new regime k; None if the labels are pinned.

        They are pinned by `fixed`, or by regimes that have different parameters.
        """
        if any(each.only and {order[k] for k in each.only} != set(each.only) for each in self.parameters):
            return None
        index = np.array([self._position[e.parameter.name, tuple(order[k] for k in e.regimes)] for e in self.entries])
        return index if np.array_equal(self.fixed[index], self.fixed, equal_nan=True) else None

    def labellings(self) -> list[np.ndarray]:
        """Return the `reordering` of every order of the regimes that `fixed` allows, starting with the present one."""
        return [index for order in permutations(range(self.regimes)) if (index := self.reordering(order)) is not None]

    @cached_property
    def _powers(self) -> tuple[np.ndarray, np.ndarray]:
        declared = [np.atleast_1d(entry.parameter.power) for entry in self.entries]
        powers = np.zeros((self.size, max(len(row) for row in declared)))
        for i, row in enumerate(declared):
            powers[i, : len(row)] = row
        return powers, np.array([entry.parameter.log_power for entry in self.entries])

    def _read(self, values: Mapping[str, Any], option: str) -> np.ndarray:
        """Values by label, NaN where absent. A bare name stands for the parameter in every regime."""
        theta = np.full(self.size, np.nan)
        targets = self.targets
        for key in sorted(values, key=lambda name: "[" in str(name)):
            label = str(key).replace(" ", "")
            if label not in targets:
                shared = label.partition("[")[0]
                hint = suggestion(shared if shared in self.names else label, self.names)
                raise StvolError(f"{option} names {key!r}, which this model lacks. {hint}")
            number = _number(values[key])
            for domain in (self.entries[i].parameter.domain for i in targets[label]):
                if number not in domain:
                    raise StvolError(f"{label} must be {domain}, not {values[key]!r}.")
            theta[targets[label]] = number
        return theta

    def _complete_rows(self, theta: np.ndarray) -> None:
        for i, row in enumerate(self.transition_slots):
            absent, total = np.isnan(theta[row]), np.nansum(theta[row])
            if total > 1 + _ROW_SUM_TOLERANCE or (not absent.any() and total < 1 - _ROW_SUM_TOLERANCE):
                labels = "p[·]" if self.mixture else f"p[{i + 1},·]"
                raise StvolError(f"The probabilities {labels} must add up to 1, not {total:.6g}.")
            if absent.sum() == 1:
                theta[row[absent]] = max(1.0 - total, 0.0)

    def _check_rules(self, theta: np.ndarray) -> None:
        for limit in (each for each in self.constraints if each.rule):
            names, weights, _ = zip(*limit.terms, strict=True)
            if (theta[self.slots(*names, regime=limit.regime)] @ weights > limit.ceiling + 1e-12).any():
                raise StvolError(f"{limit.rule}.")
        for constraint in self.positivity:
            cross, square, level = theta[self.positivity_slots(constraint)].T
            cross = cross if constraint.two_sided else np.minimum(cross, 0.0)
            if (cross**2 > 4 * np.nan_to_num(square, nan=1.0) * np.nan_to_num(level, nan=1.0) + 1e-12).any():
                raise StvolError(f"{constraint.rule}, or the variance can turn negative.")


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        return math.nan


def _switched(parameters: Sequence[Parameter], switching: Collection[str] | None, regimes: int) -> list[Parameter]:
    known = dict.fromkeys(name for each in parameters for name in (each.group, each.name) if name)
    for name in switching or ():
        if name not in known:
            raise StvolError(f"switching names {name!r}, which this model lacks. {suggestion(name, known)}")
    if regimes == 1:
        return []
    if switching is None:
        return [each for each in parameters if each.switches or each.only]
    if not switching and not any(each.only for each in parameters):
        raise StvolError("With nothing in switching= the regimes are identical. Name a parameter, or use regimes=1.")
    return [each for each in parameters if each.name in switching or each.group in switching or each.only]
