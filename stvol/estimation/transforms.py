"""The transform from the optimiser's unit-free coordinates to the parameters that a table allows.

The coordinates have simple lower and upper bounds. Parameters are placed one after another, each at some share of the
range that its domain and the linear constraints still allow. Every point within the bounds is therefore feasible, and a
constraint is active exactly when a coordinate is at a bound.
"""

import numpy as np

from stvol.core.objective import Objective
from stvol.core.parameters import ParameterTable
from stvol.core.simd.batches import Rows, for_each, selected
from stvol.core.simd.frames import Floats1, Floats2, Frame, Ints1, Lanes1, Lanes2, lanes
from stvol.core.simd.functions import exp, log
from stvol.core.simd.jit import inline
from stvol.core.simd.lanes import Lanes, maximum, minimum, splat, where
from stvol.core.simd.steps import Step, chain, light_stage, run
from stvol.estimation.positivity import (
    CROSS,
    LEVEL,
    SQUARE,
    LinearConstraints,
    PositivityConstraints,
    level_floors,
    narrow,
    positivity_rows,
)

FIXED, LINEAR, SHARE, REMAINDER = range(4)


class _Map(Frame):
    order: Ints1  # entries; those before `derive_at` are all that `derive` reads
    derive_at: int
    derive: Step
    kind: Ints1
    column: Ints1  # each entry's coordinate
    link: Floats2  # (entry, 2): a share's resolutions as fractions of its range, or a linear entry's step
    span: Floats2  # (entry, 2): the search range in the data's units; a fixed entry's value
    shift: Floats1
    discounts: Floats2
    power_slots: Ints1  # as in ParameterTable
    log_scale: Floats1  # (1,): of the returns
    constraints: LinearConstraints
    in_positivity: Ints1  # (entry,): whether `narrow` gives its range
    narrow: Step
    ends: Lanes1
    lower: Floats1
    upper: Floats1
    inverting: Ints1  # (1,): when set, `point` is first found from the values in theta
    point: Lanes1
    theta: Lanes1
    derived_jacobian: Lanes2
    jacobian: Lanes2  # (entry or derived quantity, coordinate)
    d_ends: Lanes2  # (2, coordinate)
    gradient: Lanes1
    point_gradient: Lanes1


@inline
def _weight(m: _Map, limit: int, i: int, c: int) -> tuple[Lanes, Lanes]:
    """Entry i's weight in a limit, and its derivative with respect to coordinate c."""
    weight, factor = m.constraints.weight[limit, i], m.constraints.factor[limit, i]
    if factor < 0:
        return splat(weight), splat(0.0)
    return weight * m.theta[factor], weight * m.jacobian[factor, c]


@inline
def _range(m: _Map, i: int) -> tuple[Lanes, Lanes]:
    """What entry i may be, given the entries before it. The ends' derivatives go to `d_ends`."""
    constraints, count = m.constraints, m.point.shape[0]
    if m.in_positivity[i]:
        run(m.narrow, i, count)
        return m.ends[0], m.ends[1]
    low, high = splat(m.span[i, 0]), splat(m.span[i, 1])
    for c in range(count):
        m.d_ends[0, c], m.d_ends[1, c] = 0.0, 0.0
    if m.power_slots[i] >= 0:  # the range is in units of scale^power, and the power is being estimated
        unit = exp(m.log_scale[0] * m.theta[m.power_slots[i]])
        low, high = low * unit, high * unit
        for c in range(count):
            growth = m.log_scale[0] * m.jacobian[m.power_slots[i], c]
            m.d_ends[0, c], m.d_ends[1, c] = low * growth, high * growth
    for limit in range(constraints.room.shape[0]):
        if constraints.weight[limit, i] != 0.0:
            side = int(constraints.weight[limit, i] > 0.0)
            end = (constraints.room[limit] - constraints.reserve[limit, i]) / _weight(m, limit, i, 0)[0]
            binds = end <= high if side else end >= low
            for c in range(count):
                weight, d_weight = _weight(m, limit, i, c)
                m.d_ends[side, c] = where(
                    binds, (constraints.d_room[limit, c] - end * d_weight) / weight, m.d_ends[side, c]
                )
            low, high = (low, minimum(high, end)) if side else (maximum(low, end), high)
    return low, maximum(high, low)


@inline
def _place_share(m: _Map, i: int) -> None:
    low, high = _range(m, i)
    column, a, b = m.column[i], m.link[i, 0], m.link[i, 1]
    share, d_share = splat(1.0), splat(0.0)
    if m.kind[i] == SHARE:
        if m.inverting[0]:
            share = minimum(maximum((m.theta[i] - low) / maximum(high - low, 1e-300), 0.0), 1.0)
            m.point[column] = log((share + a) / (1.0 - share + b))
        logistic = 1.0 / (1.0 + exp(-m.point[column]))
        share, d_share = (1.0 + a + b) * logistic - a, (1.0 + a + b) * logistic * (1.0 - logistic)
        share = where(m.point[column] == m.lower[column], 0.0, where(m.point[column] == m.upper[column], 1.0, share))
    m.theta[i] = (1.0 - share) * low + share * high
    for c in range(m.point.shape[0]):
        m.jacobian[i, c] = (1.0 - share) * m.d_ends[0, c] + share * m.d_ends[1, c]
    if m.kind[i] == SHARE:
        m.jacobian[i, column] += (high - low) * d_share


@inline
def _place_linear(m: _Map, i: int) -> None:
    origin = splat(m.shift[i])
    for c in range(m.point.shape[0]):
        m.jacobian[i, c] = 0.0
    for j in range(m.kind.shape[0] if m.shift[i] else 0):
        if m.discounts[i, j]:
            origin -= m.shift[i] * m.discounts[i, j] * m.theta[j]
            for c in range(m.point.shape[0]):
                m.jacobian[i, c] -= m.shift[i] * m.discounts[i, j] * m.jacobian[j, c]
    if m.inverting[0]:
        m.point[m.column[i]] = (m.theta[i] - origin) / m.link[i, 0]
    m.theta[i] = origin + m.link[i, 0] * m.point[m.column[i]]
    m.jacobian[i, m.column[i]] += m.link[i, 0]


@inline
def _derive(m: _Map) -> None:
    run(m.derive, 0, 0)
    size = m.kind.shape[0]
    for d in range(m.derived_jacobian.shape[0]):
        for c in range(m.point.shape[0]):
            total = splat(0.0)
            for position in range(m.derive_at):
                total += m.derived_jacobian[d, m.order[position]] * m.jacobian[m.order[position], c]
            m.jacobian[size + d, c] = total


@light_stage
def _constrain(m: _Map, start: int, stop: int) -> None:
    """Compute theta and its Jacobian from `point`."""
    constraints, count = m.constraints, m.point.shape[0]
    for limit in range(constraints.room.shape[0]):
        constraints.room[limit] = constraints.ceiling[limit]
        for c in range(count):
            constraints.d_room[limit, c] = 0.0
    for position in range(m.order.shape[0] + 1):
        if position == m.derive_at:
            _derive(m)
        if position == m.order.shape[0]:
            break
        i = m.order[position]
        if m.kind[i] == FIXED:
            m.theta[i] = m.span[i, 0]
        elif m.kind[i] == LINEAR:
            _place_linear(m, i)
        else:
            _place_share(m, i)
        for limit in range(constraints.room.shape[0]):
            if constraints.weight[limit, i] != 0.0:
                constraints.room[limit] -= _weight(m, limit, i, 0)[0] * m.theta[i]
                for c in range(count):
                    weight, d_weight = _weight(m, limit, i, c)
                    constraints.d_room[limit, c] -= weight * m.jacobian[i, c] + d_weight * m.theta[i]


@light_stage
def _chain_rule(m: _Map, start: int, stop: int) -> None:
    """point_gradient = gradient * Jacobian."""
    for c in range(m.point.shape[0]):
        total = splat(0.0)
        for i in range(m.gradient.shape[0]):
            total += m.gradient[i] * m.jacobian[i, c]
        m.point_gradient[c] = total


class ParameterTransform:
    """An objective as a function of the coordinates.

    Fill `point` and run `evaluate`; then read the objective's log-likelihood and `point_gradient`.
    """

    def __init__(self, objective: Objective) -> None:
        table = self._table = objective.table
        domains = [entry.parameter.domain for entry in table.entries]
        kind = _kinds(table)
        self.entries = np.flatnonzero((kind == LINEAR) | (kind == SHARE))  # the entry behind each coordinate
        count = len(self.entries)
        column = np.full(table.size, -1, dtype=np.int64)
        column[self.entries] = np.arange(count)
        self._search = np.array([domain.search for domain in domains])
        width = self._search[:, 1:] - self._search[:, :1]
        self._link = np.array([domain.resolution or (domain.step, 1.0) for domain in domains])
        self._link[kind == SHARE] /= width[kind == SHARE]
        self._linear, self._fixed = kind == LINEAR, kind == FIXED
        a, b = self._link[self.entries].T
        linear, (low, high) = self._linear[self.entries], self._search[self.entries].T
        self.lower = np.where(linear, low / a, np.log(a / (1 + b)))
        self.upper = np.where(linear, high / a, np.log((1 + a) / b))
        self.probe = np.array([domains[i].probe for i in self.entries])
        weight, factor, ceiling = _constraint_matrices(table)
        rows, turn = positivity_rows(table, weight), np.zeros(table.size, dtype=np.int64)
        turn[rows[:, [CROSS, SQUARE]]] = 1 + 2 * (np.arange(len(rows)) // table.regimes)[:, None] + np.arange(2)
        np.fmax.at(self._search[:, 0], rows[:, LEVEL], level_floors(rows, table.fixed))
        order, derive_at = _placing_order(table, kind, weight.any(axis=0) | (turn > 0), turn)
        reserve = _reserves(weight, order, self._search)
        self.point, self.point_gradient = lanes(count), lanes(count)
        constraints = LinearConstraints(weight, factor, reserve, ceiling, lanes(len(weight)), lanes(len(weight), count))
        jacobian, span = lanes(table.extended_size, count), self._search.copy()
        positivity = PositivityConstraints(
            rows, constraints, span, objective.theta, jacobian, lanes(2), lanes(2, count)
        )
        self._map = _Map(
            order=order,
            derive_at=derive_at,
            derive=objective.derive,
            kind=kind,
            column=column,
            link=self._link.copy(),
            span=span,
            shift=np.zeros(table.size),
            discounts=table.discounts,
            power_slots=table.power_slots,
            log_scale=np.zeros(1),
            constraints=constraints,
            in_positivity=turn,
            narrow=narrow(positivity) if len(rows) else chain([]),
            ends=positivity.ends,
            lower=self.lower,
            upper=self.upper,
            inverting=np.zeros(1, dtype=np.int64),
            point=self.point,
            theta=objective.theta,
            derived_jacobian=objective.derived_jacobian,
            jacobian=jacobian,
            d_ends=positivity.d_ends,
            gradient=objective.gradient,
            point_gradient=self.point_gradient,
        )
        self._constrain = _constrain(self._map)
        self.evaluate = chain([self._constrain, objective.evaluate, _chain_rule(self._map)])

    def set_scales(self, scales: np.ndarray) -> None:
        """Measure the coordinates in these scales of the data, so that its units do not affect the search."""
        for array, values in self.in_scales(scales):
            array[:] = values

    def in_scales(self, scales: np.ndarray) -> Rows:
        """Return the arrays that depend on the scales (..., scale), each with its values."""
        m, (unit, shift) = self._map, self._table.units(scales)
        span = np.where(self._fixed[:, None], self._table.fixed[:, None], self._search * unit[..., None])
        link = self._link * np.where(self._linear[:, None] & [True, False], unit[..., None], 1.0)
        return [(m.span, span), (m.link, link), (m.shift, shift), (m.log_scale, np.log(scales[..., :1]))]

    def points(self, thetas: np.ndarray) -> np.ndarray:
        """Return the coordinates (vector, coordinate) of parameter vectors, clipped to the bounds."""
        m, width = self._map, self.point.shape[1]
        points = np.empty((len(thetas), len(self.entries)))
        m.inverting[0] = 1
        for first in range(0, len(thetas), width):
            batch = thetas[first : first + width]
            m.theta[: self._table.size, : len(batch)] = batch.T
            self._constrain()
            points[first : first + width] = self.point.T[: len(batch)]
        m.inverting[0] = 0
        return np.clip(points, self.lower, self.upper)

    def points_of_each(self, samples: Rows, thetas: np.ndarray) -> np.ndarray:
        """Do the same for several samples (sample, vector, parameter), whose vectors must fill whole sets of lanes."""
        m, (count, vectors, size), width = self._map, thetas.shape, self.point.shape[1]
        rows = selected(samples, np.repeat(np.arange(count), vectors // width))
        by_lane = thetas.reshape(-1, width, size).swapaxes(1, 2)
        points = np.empty((len(by_lane), *self.point.shape))
        m.inverting[0] = 1
        for_each(self._constrain, 0, 0, [*rows, (m.theta[:size], by_lane)], [(self.point, points)])
        m.inverting[0] = 0
        return np.clip(points.swapaxes(1, 2).reshape(count, vectors, -1), self.lower, self.upper)

    def vectors(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `points`."""
        thetas, width = np.empty((len(points), self._table.size)), self.point.shape[1]
        for first in range(0, len(points), width):
            batch = points[first : first + width]
            self.point[:, : len(batch)] = batch.T
            self._constrain()
            thetas[first : first + width] = self._map.theta[: self._table.size, : len(batch)].T
        return thetas

    def parameters(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameter vector at a point, and its Jacobian (entry, coordinate)."""
        self.point[:] = point[:, None]
        self._constrain()
        size = self._table.size
        return self._map.theta[:size, 0].copy(), self._map.jacobian[:size, :, 0].copy()

    def parameters_of_each(self, samples: Rows, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Do the same for several samples, each with its own point."""
        m, size = self._map, self._table.size
        thetas, jacobians = np.empty((len(points), size)), np.empty((len(points), size, len(self.entries)))
        for_each(
            self._constrain,
            0,
            0,
            [*samples, (self.point, points)],
            [(m.theta[:size], thetas), (m.jacobian[:size], jacobians)],
        )
        return thetas, jacobians


def _kinds(table: ParameterTable) -> np.ndarray:
    kind = np.array([SHARE if entry.parameter.domain.resolution else LINEAR for entry in table.entries], dtype=np.int64)
    kind[~np.isnan(table.fixed)] = FIXED
    for i, row in enumerate(table.transition_slots):
        if free := [slot for slot in np.roll(row, -i) if kind[slot] != FIXED]:
            kind[free[0]] = REMAINDER  # the probability of staying, unless that is fixed
    return kind


def _constraint_matrices(table: ParameterTable) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write each linear constraint in each regime, and each row of the transition matrix, as a row of weights."""
    count = len(table.constraints) * table.regimes + len(table.transition_slots)
    weight, ceiling = np.zeros((count, table.size)), np.ones(count)
    factor = np.full((count, table.size), -1, dtype=np.int64)
    for n, limit in enumerate(table.constraints):
        rows = n * table.regimes + np.arange(table.regimes)
        ceiling[rows] = limit.ceiling
        for name, size, derived in limit.terms:
            columns = table.slots(name, regime=limit.regime)[:, 0]
            weight[rows, columns] = size
            factor[rows, columns] = table.slots(derived, regime=limit.regime)[:, 0] if derived else -1
    for n, slots in enumerate(table.transition_slots):
        weight[len(table.constraints) * table.regimes + n, slots] = 1.0
    return weight, factor, ceiling


def _placing_order(
    table: ParameterTable, kind: np.ndarray, limited: np.ndarray, turn: np.ndarray
) -> tuple[np.ndarray, int]:
    """Return the order in which entries are placed, and the number of unconstrained ones, which come first.

    Then follow fixed entries, constrained ones (those of positivity constraints by `turn`), the remainders of
    transition rows, and last the entries whose units depend on other parameters.
    """
    shifted = (table.discounts.any(axis=1) | (table.power_slots >= 0)) & (kind != FIXED)
    rank = np.select([shifted, ~limited, kind == FIXED, kind == REMAINDER], [4, 0, 1, 3], default=2)
    return np.lexsort((turn, rank)).astype(np.int64), int((rank == 0).sum())


def _reserves(weight: np.ndarray, order: np.ndarray, search: np.ndarray) -> np.ndarray:
    """An entry leaves room for each later one to take the value in its range that is nearest to zero."""
    need = (weight * np.clip(0.0, search[:, 0], search[:, 1]))[:, order]
    reserve = np.empty_like(weight)
    reserve[:, order] = np.cumsum(need[:, ::-1], axis=1)[:, ::-1] - need
    return reserve
