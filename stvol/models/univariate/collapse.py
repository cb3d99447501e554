"""The collapsed filter of a path-coupled model, forwards and in adjoint.

Each regime keeps one history of residuals and variances. A day forms a candidate for every move i -> j, on row
i * regimes + j, weights it by probability * transition * density, and averages the histories over i.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from stvol.core.densities import Density
from stvol.core.hamilton import Chain
from stvol.core.native.frames import Frame, Lanes2, Lanes4, registers
from stvol.core.native.functions import LN2, exp, log
from stvol.core.native.lanes import exponent, maximum, normalizer, splat, sqrt
from stvol.core.native.steps import Step, run, stage
from stvol.core.objective import Score
from stvol.models.univariate.dynamics import Coefficients
from stvol.models.univariate.recursion import Recursion

# With these floors no regime's probability is ever 0, so its history is always defined.
RAREST_MOVE = 1e-30
_LEAST_LOG_DENSITY = -200.0


class Collapse(Frame):
    coefficients: Coefficients
    resid: Lanes2  # (regime, day); one row stands for all
    chain: Chain
    burn: int
    score: Score
    density: Density  # of the candidates
    log_density: Step
    level: Lanes2  # (day, candidate)
    share: Lanes2  # (day, candidate): the probability of i, given j and the day's return
    probability: Lanes2  # (day, regime): filtered, on the day before
    history: Lanes4  # (day, regime, lag, 2): e and h, up to the day before


class CollapseAdjoint(Frame):
    collapse: Collapse
    slopes: Coefficients
    d_resid: Lanes2  # written
    d_shape: Lanes2  # (candidate, parameter)


@cache
def stages(recursion: Recursion, order: tuple[int, int], regimes: int) -> tuple[stage, stage]:
    shape = recursion.news, len(recursion.terms), *order, regimes
    return _forward(*shape), _backward(*shape)


def _forward(news: Callable[..., Any], terms: int, shock_lags: int, memory_lags: int, regimes: int) -> stage:
    reach, moves = max(shock_lags, memory_lags), regimes * regimes

    def collapse_forward(f: Collapse, start: int, stop: int) -> None:
        c, d, last_row = f.coefficients, f.density, f.resid.shape[0] - 1
        level, mass, arriving = registers(moves), registers(moves), registers(regimes)
        shifts, product, halvings = splat(0.0), splat(1.0), splat(0.0)
        for i in range(regimes):
            f.probability[0, i] = f.chain.initial[i] + RAREST_MOVE
        for t in range(stop):
            past, after = f.history[t], f.history[t + 1]
            transition = f.chain.transition[min(t, f.chain.transition.shape[0] - 1)]
            for i in range(regimes):
                for j in range(regimes):
                    level[i * regimes + j] = (
                        c.intercept[j] + c.opening[j, t] if t < c.opening.shape[1] else c.intercept[j]
                    )
                for lag in range(reach):
                    if t > lag:
                        h = past[i, lag, 1]
                        values = news(past[i, lag, 0], h, 1.0 / sqrt(h))[0]
                        for j in range(regimes):
                            if lag < memory_lags:
                                level[i * regimes + j] += c.beta[j, lag] * h
                            for term in range(terms if lag < shock_lags else 0):
                                level[i * regimes + j] += c.shock[j, lag, term] * values[term]
            for n in range(moves):
                f.level[t, n], d.precision[n, t] = level[n], 1.0 / sqrt(level[n])
                if last_row:
                    d.resid[n, t] = f.resid[n % regimes, t]
            run(f.log_density, t, t + 1)
            top, total = d.log_kernel[0, t], splat(0.0)
            for n in range(1, moves):
                top = maximum(top, d.log_kernel[n, t])
            for j in range(regimes):
                for i in range(regimes):
                    n = i * regimes + j
                    mass[n] = f.probability[t, i] * (transition[i, j] + RAREST_MOVE)
                    if t >= f.burn:
                        mass[n] *= d.precision[n, t]
                        mass[n] *= exp(maximum(d.log_kernel[n, t] - top, _LEAST_LOG_DENSITY))
                    arriving[j] = arriving[j] + mass[n] if i else mass[n]
                total += arriving[j]
            inverse_total = 1.0 / total
            for j in range(regimes):
                f.probability[t + 1, j], inverse, h = arriving[j] * inverse_total, 1.0 / arriving[j], splat(0.0)
                for i in range(regimes):
                    f.share[t, i * regimes + j] = mass[i * regimes + j] * inverse
                    h += mass[i * regimes + j] * level[i * regimes + j]
                after[j, 0, 0], after[j, 0, 1] = f.resid[min(j, last_row), t], h * inverse
                for lag in range(1, reach):
                    for part in range(2):
                        older = splat(0.0)
                        for i in range(regimes):
                            older += f.share[t, i * regimes + j] * past[i, lag - 1, part]
                        after[j, lag, part] = older
            if t >= f.burn:
                shifts += top
                halvings += exponent(product)
                product *= total * normalizer(product)
                if f.score.wants_daily[0]:
                    f.score.daily[t] = top + log(total)
        f.score.total[0] = shifts + halvings * LN2 + log(product)

    return stage(collapse_forward)


def _backward(news: Callable[..., Any], terms: int, shock_lags: int, memory_lags: int, regimes: int) -> stage:
    reach, moves = max(shock_lags, memory_lags), regimes * regimes
    cells = 2 * regimes * reach

    def collapse_backward(a: CollapseAdjoint, start: int, stop: int) -> None:
        f, slopes = a.collapse, a.slopes
        c, d, last_row = f.coefficients, f.density, f.resid.shape[0] - 1
        # Derivatives by the log probabilities and by the histories, after the day and before it.
        by_log, by_log_before = registers(regimes), registers(regimes)
        by_history, by_history_before, by_level = registers(cells), registers(cells), registers(moves)
        for j in range(regimes):
            slopes.intercept[j] = 0.0
            for t in range(stop, slopes.opening.shape[1]):
                slopes.opening[j, t] = 0.0
        for t in range(stop - 1, -1, -1):
            past, after, day = f.history[t], f.history[t + 1], min(t, f.chain.transition.shape[0] - 1)
            common = splat(1.0 if t >= f.burn else 0.0)
            for j in range(regimes):
                common -= by_log[j]
                by_log_before[j] = 0.0
            for n in range(cells):
                by_history_before[n] = 0.0
            for j in range(regimes):
                d_e, d_h, d_intercept = by_history[2 * j * reach], by_history[2 * j * reach + 1], splat(0.0)
                arriving = by_log[j] + common * f.probability[t + 1, j]
                for i in range(regimes):
                    n, share = i * regimes + j, f.share[t, i * regimes + j]
                    by_mass = arriving + d_h * (f.level[t, n] - after[j, 0, 1])
                    for lag in range(1, reach):
                        for part in range(2):
                            pull = by_history[2 * (j * reach + lag) + part]
                            by_mass += pull * (past[i, lag - 1, part] - after[j, lag, part])
                            by_history_before[2 * (i * reach + lag - 1) + part] += pull * share
                    by_mass *= share  # by the logarithm of the candidate's mass
                    by_log_before[i] += by_mass
                    f.chain.d_transition[day, i, j] += by_mass / (f.chain.transition[day, i, j] + RAREST_MOVE)
                    by_level[n] = d_h * share
                    if t >= f.burn:
                        precision = d.precision[n, t]
                        by_resid = d.by_z[n, t] * precision
                        d_e += by_mass * by_resid
                        by_level[n] -= by_mass * (
                            0.5 * precision * precision * (1.0 + by_resid * f.resid[min(j, last_row), t])
                        )
                        for s in range(d.by_shape.shape[0]):
                            a.d_shape[n, s] += by_mass * d.by_shape[s, n, t]
                    d_intercept += by_level[n]
                a.d_resid[j, t] = d_e
                slopes.intercept[j] += d_intercept
                if t < slopes.opening.shape[1]:
                    slopes.opening[j, t] = d_intercept
            for i in range(regimes):
                for lag in range(reach):
                    if t > lag:
                        h, cell = past[i, lag, 1], 2 * (i * reach + lag)
                        values, by_e, by_h = news(past[i, lag, 0], h, 1.0 / sqrt(h))
                        for j in range(regimes):
                            pull = by_level[i * regimes + j]
                            if lag < memory_lags:
                                slopes.beta[j, lag] += pull * h
                                by_history_before[cell + 1] += pull * c.beta[j, lag]
                            for term in range(terms if lag < shock_lags else 0):
                                slopes.shock[j, lag, term] += pull * values[term]
                                by_history_before[cell] += pull * (c.shock[j, lag, term] * by_e[term])
                                by_history_before[cell + 1] += pull * (c.shock[j, lag, term] * by_h[term])
            for j in range(regimes):
                by_log[j] = by_log_before[j]
            for n in range(cells):
                by_history[n] = by_history_before[n]
        for i in range(regimes):
            f.chain.d_initial[i] = by_log[i] / f.probability[0, i]

    return stage(collapse_backward)
