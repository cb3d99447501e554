"""The orders of a model, and the names of its lagged parameters."""

from collections.abc import Sequence
from typing import Any

from stvol.errors import StvolError, check_count


def check_order(option: str, order: Any, least: tuple[int, int], most: int = 20) -> tuple[int, int]:
    """A pair of lag counts as a tuple of ints."""
    if isinstance(order, str) or not isinstance(order, Sequence) or len(order) != 2:
        raise StvolError(f"{option} must be a pair of lag counts such as (1, 1), not {order!r}.")
    first, second = (check_count(f"{option}[{i}]", order[i], least[i], most) for i in range(2))
    return first, second


def lag_names(name: str, lags: int) -> list[str]:
    """alpha, alpha_2, alpha_3, ..."""
    return [name if lag == 1 else f"{name}_{lag}" for lag in range(1, lags + 1)]
