"""Reads the short decimals that fill most files of prices, several times as fast as a general parser."""

import numpy as np

from stvol.core.simd.jit import kernel

LEFT_OVER = np.inf  # stands for a cell that is not a short decimal

_MOST_DIGITS = 18  # they fit in an int64
_LARGEST_EXACT = 1 << 53
_POWERS_OF_TEN = np.array([float(10**n) for n in range(_MOST_DIGITS + 1)])
_ZERO, _MINUS, _NEWLINE = b"0-\n"


@kernel
def read_decimals(text: np.ndarray, separator: int, mark: int, values: np.ndarray, rest: np.ndarray) -> int:
    """Fill `values` from the bytes of a row, in which a `separator` ends every cell. An empty cell gives NaN.

    The digits and the power of ten are both exact doubles, so their quotient is correctly rounded (Clinger 1990).
    Any other cell gives LEFT_OVER, and is copied to `rest` as a line. Return the number of bytes copied, or -1 if the
    row has the wrong number of cells.
    """
    at, copied, one = np.uint64(0), 0, np.uint64(1)  # an unsigned index spares numba a test for negative ones
    for cell in range(len(values)):
        if at == np.uint64(len(text)):
            return -1
        first, negative = at, text[at] == _MINUS
        at += np.uint64(negative)
        digits, count, whole = 0, 0, -1
        while True:
            digit = text[at] - _ZERO
            if digit >= 0 and digit <= 9:
                digits, count = 10 * digits + digit, count + 1
            elif text[at] == mark and mark != separator and whole < 0:
                whole = count
            else:
                break
            at += one
        if text[at] == separator and 0 < count <= _MOST_DIGITS and digits <= _LARGEST_EXACT:
            size = digits / _POWERS_OF_TEN[0 if whole < 0 else count - whole]
            values[cell] = -size if negative else size
        elif text[first] == separator:
            values[cell] = np.nan
        else:
            values[cell], at = LEFT_OVER, first
            while text[at] != separator:
                rest[copied] = text[at]
                at, copied = at + one, copied + 1
            rest[copied] = _NEWLINE
            copied += 1
        at += one
    return copied if at == np.uint64(len(text)) else -1
