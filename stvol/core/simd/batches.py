"""Runs a step on many inputs in one compiled loop, so that Python does nothing between them."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from stvol.core.simd.frames import Frame, Ints2, floats_at, lanes_at
from stvol.core.simd.lanes import WIDTH
from stvol.core.simd.steps import Step, run, stage

# Arrays that a step reads or writes, each with another that has a row for each run. A row holds either all the cells
# of its array, or one for each group of lanes: an input then fills every lane, and an output takes the first.
Rows: TypeAlias = Sequence[tuple[np.ndarray, np.ndarray]]

# The columns that describe such a pair: both addresses, the length of a row, and the array's cells per item of a row.
_ARRAY, _ROWS, _LENGTH, _STRIDE = range(4)


class _Loop(Frame):
    inputs: Ints2
    step: Step
    outputs: Ints2
    count: int


@stage
def _loop(f: _Loop, start: int, stop: int) -> None:
    """Integers are copied as the doubles that have the same bits."""
    for row in range(f.count):
        for n in range(f.inputs.shape[0]):
            array, length, stride = f.inputs[n, _ARRAY], f.inputs[n, _LENGTH], f.inputs[n, _STRIDE]
            values = floats_at(f.inputs[n, _ROWS])
            for i in range(length):
                if stride == WIDTH:
                    lanes_at(array)[i] = values[row * length + i]
                else:
                    floats_at(array)[i] = values[row * length + i]
        run(f.step, start, stop)
        for n in range(f.outputs.shape[0]):
            array, length, stride = f.outputs[n, _ARRAY], f.outputs[n, _LENGTH], f.outputs[n, _STRIDE]
            values = floats_at(f.outputs[n, _ROWS])
            for i in range(length):
                values[row * length + i] = floats_at(array)[i * stride]


def for_each(step: Step, start: int, stop: int, inputs: Rows, outputs: Rows) -> None:
    """For each row, copy the `inputs` into their arrays, run step(start, stop), and copy the `outputs` out."""
    inputs, count = [(array, np.ascontiguousarray(rows)) for array, rows in inputs], len(inputs[0][1])
    _loop(_Loop(_described(inputs, count), step, _described(outputs, count), count))(start, stop)


def _described(pairs: Rows, count: int) -> np.ndarray:
    table = []
    for array, rows in pairs:
        assert array.flags.c_contiguous and rows.flags.c_contiguous and len(rows) == count
        assert (
            rows.dtype == array.dtype and array.itemsize == 8 and array.size * count in (rows.size, rows.size * WIDTH)
        )
        if rows.size:
            table.append((array.ctypes.data, rows.ctypes.data, rows.size // count, array.size * count // rows.size))
    return np.array(table, dtype=np.int64).reshape(-1, 4)


def selected(rows: Rows, chosen: np.ndarray) -> Rows:
    if np.array_equal(chosen, np.arange(len(rows[0][1]))):
        return rows
    return [(array, values[chosen]) for array, values in rows]
