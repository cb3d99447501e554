"""Runs a step on many inputs in one compiled loop, so that Python does nothing between them."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from stvol.core.simd.frames import Floats2, Frame
from stvol.core.simd.steps import Step, chain, run, stage

# Arrays that a step reads or writes, each with another that has a row for each run. A row holds either all the cells
# of its array, or one for each group of lanes: an input then fills every lane, and an output takes the first.
Rows: TypeAlias = Sequence[tuple[np.ndarray, np.ndarray]]


class _Copy(Frame):
    cells: Floats2  # (cell, lane or 1)
    rows: Floats2  # (run, cell)
    inward: int


@stage
def _copy(f: _Copy, row: int, unused: int) -> None:
    for i in range(f.cells.shape[0]):
        if f.inward:
            for lane in range(f.cells.shape[1]):
                f.cells[i, lane] = f.rows[row, i]
        else:
            f.rows[row, i] = f.cells[i, 0]


class _Loop(Frame):
    load: Step
    step: Step
    save: Step
    count: int


@stage
def _loop(f: _Loop, start: int, stop: int) -> None:
    for row in range(f.count):
        run(f.load, row, row)
        run(f.step, start, stop)
        run(f.save, row, row)


def for_each(step: Step, start: int, stop: int, inputs: Rows, outputs: Rows) -> None:
    """For each row, copy the `inputs` into their arrays, run step(start, stop), and copy the `outputs` out."""

    def copies(pairs: Rows, inward: bool) -> Step:
        frames = []
        for array, rows in pairs:
            assert array.flags.c_contiguous and rows.dtype == array.dtype and (inward or rows.flags.c_contiguous)
            if array.size:  # integers are copied as the doubles that have the same bits
                rows = np.ascontiguousarray(rows).reshape(len(rows), -1).view(float)
                frames.append(_Copy(array.reshape(rows.shape[1], -1).view(float), rows, inward))
        return chain(map(_copy, frames))

    _loop(_Loop(copies(inputs, True), step, copies(outputs, False), len(inputs[0][1])))(start, stop)


def selected(rows: Rows, chosen: np.ndarray) -> Rows:
    return [(array, values[chosen]) for array, values in rows]
