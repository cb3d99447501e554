"""Inference on the hidden regimes at given parameters (filter, smoother and most likely path), and simulation."""

from typing import NamedTuple

import numpy as np

from stvol.core.simd.jit import kernel


class Inference(NamedTuple):
    """Probabilities are (day, regime); `state` counts from 0."""

    daily_loglik: np.ndarray
    predicted: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray
    state: np.ndarray


def stationary(transition: np.ndarray) -> np.ndarray:
    """Return the stationary distribution. If there are several, return the one closest to uniform.

    >>> stationary(np.array([[0.9, 0.1], [0.3, 0.7]]))
    array([0.75, 0.25])
    """
    regimes = len(transition)
    if regimes == 1:
        return np.ones(1)
    if regimes == 2 and (moving := transition[0, 1] + transition[1, 0]) > 1e-12:
        return np.array([transition[1, 0], transition[0, 1]]) / moving
    system = np.vstack([transition.T - np.eye(regimes), np.ones(regimes)])
    solution = np.maximum(np.linalg.lstsq(system, np.eye(regimes + 1)[-1])[0], 0.0)
    return solution / solution.sum()


def infer(log_density: np.ndarray, transition: np.ndarray, initial: np.ndarray | None = None) -> Inference:
    """Run the filter, the smoother and Viterbi on log densities (day, regime). A day that is not scored has zeros.

    `transition` is (from, to), or (day, from, to) into each day. The chain starts stationary unless told.
    """
    days, regimes = log_density.shape
    if regimes == 1:
        ones = np.ones((days, 1))
        return Inference(log_density[:, 0], ones, ones, ones, np.zeros(days, dtype=np.int64))
    transition = np.ascontiguousarray(transition, dtype=float).reshape(-1, regimes, regimes)
    log_density = np.ascontiguousarray(log_density, dtype=float)
    initial = stationary(transition[0]) if initial is None else initial
    daily, predicted, filtered = hamilton_filter(log_density, transition, initial)
    smoothed = smooth(predicted, filtered, transition)
    with np.errstate(divide="ignore"):
        state = viterbi(log_density, np.log(transition), np.log(initial))
    return Inference(daily, predicted, filtered, smoothed, state)


def look_back(predicted: np.ndarray, filtered: np.ndarray, transition: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the smoothed probabilities and the most likely path from the filter's probabilities (day, regime) alone.

    A day's densities are proportional to filtered / predicted, and the path depends only on their proportions.
    """
    if len(transition) == 1:
        return filtered, np.zeros(len(filtered), dtype=np.int64)
    transition = np.ascontiguousarray(transition)[None]
    with np.errstate(divide="ignore"):
        log_density = np.log(filtered / np.maximum(predicted, np.finfo(float).tiny))
        state = viterbi(log_density, np.log(transition), np.log(predicted[0]))
    return smooth(predicted, filtered, transition), state


@kernel
def hamilton_filter(
    log_density: np.ndarray, transition: np.ndarray, initial: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """filtered[t] is proportional to predicted[t] * density[t], and predicted[t + 1] = filtered[t] P."""
    days, regimes = log_density.shape
    daily, predicted, filtered = np.empty(days), np.empty((days, regimes)), np.empty((days, regimes))
    for t in range(days):
        top = -np.inf
        for j in range(regimes):
            flow = initial[j] if t == 0 else 0.0
            for i in range(regimes if t else 0):
                flow += filtered[t - 1, i] * transition[min(t, len(transition) - 1), i, j]
            predicted[t, j] = flow
            if flow > 0.0:  # only a regime that can occur may set the scale
                top = max(top, log_density[t, j])
        total = 0.0
        for j in range(regimes):
            filtered[t, j] = 0.0 if predicted[t, j] == 0.0 else predicted[t, j] * np.exp(log_density[t, j] - top)
            total += filtered[t, j]
        for j in range(regimes):
            filtered[t, j] /= total
        daily[t] = top + np.log(total)
    return daily, predicted, filtered


@kernel
def smooth(predicted: np.ndarray, filtered: np.ndarray, transition: np.ndarray) -> np.ndarray:
    """Kim's smoother: smoothed[t] = filtered[t] * P (smoothed[t + 1] / predicted[t + 1])."""
    days, regimes = filtered.shape
    smoothed = np.empty((days, regimes))
    for t in range(days - 1, -1, -1):
        for i in range(regimes):
            total = filtered[t, i] if t == days - 1 else 0.0
            for j in range(regimes if t < days - 1 else 0):
                if predicted[t + 1, j] > 0.0:
                    flow = filtered[t, i] * transition[min(t + 1, len(transition) - 1), i, j]
                    total += flow / predicted[t + 1, j] * smoothed[t + 1, j]
            smoothed[t, i] = min(total, 1.0)
    return smoothed


@kernel
def viterbi(log_density: np.ndarray, log_transition: np.ndarray, log_initial: np.ndarray) -> np.ndarray:
    """The most likely path of regimes."""
    days, regimes = log_density.shape
    best, origin = np.empty((days, regimes)), np.empty((days, regimes), dtype=np.int64)
    for t in range(days):
        for j in range(regimes):
            top, origin[t, j] = (log_initial[j] if t == 0 else -np.inf), 0
            for i in range(regimes if t else 0):
                candidate = best[t - 1, i] + log_transition[min(t, len(log_transition) - 1), i, j]
                if candidate > top:
                    top, origin[t, j] = candidate, i
            best[t, j] = top + log_density[t, j]
    path, state = np.empty(days, dtype=np.int64), 0
    for j in range(regimes):
        if best[days - 1, j] > best[days - 1, state]:
            state = j
    for t in range(days - 1, -1, -1):
        path[t] = state
        state = origin[t, state]
    return path


@kernel
def sample_paths(uniforms: np.ndarray, transition: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """Regimes (path, day), from 0, by inverting uniforms (path, day). `transition` is (day or 1, from, to)."""
    paths, days = uniforms.shape
    states = np.empty((paths, days), dtype=np.int64)
    for n in range(paths):
        for t in range(days):
            left, state = uniforms[n, t], 0
            while state < len(initial) - 1:
                left -= transition[min(t, len(transition) - 1), states[n, t - 1], state] if t else initial[state]
                if left < 0.0:
                    break
                state += 1
            states[n, t] = state
    return states
