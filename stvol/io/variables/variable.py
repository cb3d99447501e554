"""The declaration of one variable."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Variable:
    """`dims` are those in one joint model's result, as words; see `Layout.declare` for the others.

    `blank` is what a cell reads as until it is computed. Counts are floats so that theirs can be NaN.
    """

    dims: str
    description: str
    dtype: Any = np.float64
    blank: Any = np.nan


def text(dims: str, description: str, blank: str = "") -> Variable:
    return Variable(dims, description, object, blank)
