"""Bounds on ln h for EGARCH and FIEGARCH.

A regime's recursion also runs on the days of the other regimes. A calm one then sees standardised shocks that are far
too large, and its variance can explode or vanish. The bounds lie well beyond any variance that the data support.
"""

import numpy as np

CEILING = 5.0  # the greatest sigma, in multiples of the largest residual so far
_FLOOR = 1e-4  # the least sigma, in multiples of the scale of the returns
_SIMULATED_RANGE = 300.0  # how far sigma may move from its long-run level in a simulation without data


def sample_bounds(resid: np.ndarray, known: int, scale: float, days: int) -> np.ndarray:
    """Return the bounds (day, 2) for `days` days. Beyond the first `known`, a day's bounds use only earlier days."""
    largest = np.full(days, np.abs(resid[:known]).max())
    later = np.abs(resid[known : days - 1])
    largest[known + 1 : known + 1 + len(later)] = later
    if not largest[0] > 0:
        return np.tile([-np.inf, np.inf], (days, 1))
    ceiling = 2 * np.log(CEILING * np.maximum.accumulate(largest))
    return np.column_stack([np.full(days, 2 * np.log(_FLOOR * scale)), ceiling])


def simulation_bounds(long_run: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """Return bounds around the regimes' long-run ln h, which is NaN where a regime has none.

    One regime alone never sees another's shocks, so it is left unbounded.
    """
    if len(shares) == 1 or np.isnan(long_run).all():
        return -np.inf, np.inf
    usual, reach = long_run[np.argmax(np.where(np.isnan(long_run), -1.0, shares))], 2 * np.log(_SIMULATED_RANGE)
    # A regime with a root near 1 has a meaningless long-run level, so only those within reach count.
    levels = long_run[np.abs(long_run - usual) < 2 * reach]
    return levels.min() - reach, levels.max() + reach


def simulation_message(count: int, days: int) -> str:
    """Say that a simulation lay on its bounds on `count` of its days, or return "" if it never did."""
    if not count:
        return ""
    return (
        f"A regime's volatility would have exploded or vanished, so on {count:,} of the {days:,} simulated days "
        f"(burn-in included) it was held within a factor of {_SIMULATED_RANGE:g} of the regimes' long-run levels."
    )
