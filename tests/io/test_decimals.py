"""The parser of wide tables, against Python's own `float`."""

import numpy as np
import pandas as pd
import pytest

import stvol
from stvol.io.reading import batches
from stvol.io.reading.decimals import LEFT_OVER, read_decimals


def parsed(text, count, separator=",", mark="."):
    codes = np.frombuffer((text + separator).encode(), np.uint8)
    values, rest = np.zeros(count), np.zeros(len(codes), np.uint8)
    size = read_decimals(codes, ord(separator), ord(mark), values, rest)
    return values, None if size < 0 else rest[:size].tobytes().decode().split("\n")[:-1]


@pytest.mark.parametrize(("separator", "mark"), [",.", ";,"])
def test_short_decimals_are_rounded_correctly(separator, mark):
    rng = np.random.default_rng(0)
    sizes, places = rng.standard_normal(5000) * 10.0 ** rng.integers(-4, 6, 5000), rng.integers(0, 10, 5000)
    cells = [f"{x:.{n}f}" for x, n in zip(sizes, places, strict=True)] + ["5.", ".5", "-.5", "9007199254740992"]
    values, rest = parsed(separator.join(cells).replace(".", mark), len(cells), separator, mark)
    assert rest == [] and values.tobytes() == np.array([float(cell) for cell in cells]).tobytes()


def test_any_other_cell_is_left_over():
    others = ["1e3", "NA", "-", ".", "1.2.3", "--1", "1-", " 1", '"1"', "€1", "9007199254740993", "1" + "0" * 64]
    values, rest = parsed(",".join(["1.5", "", *others]), len(others) + 2)
    np.testing.assert_array_equal(values, [1.5, np.nan] + [LEFT_OVER] * len(others))
    assert rest == others


@pytest.mark.parametrize("count", [2, 4])
def test_a_row_of_another_length_is_refused(count):
    assert parsed("1,2,3", count)[1] is None


def test_a_wide_table_may_mix_spellings(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "_FIRST_CELLS", 1)
    monkeypatch.setattr(batches, "_by_column", lambda *args: pytest.fail("the rows were not taken as they stand"))
    rng = np.random.default_rng(0)
    spellings = np.array(["{:.3f}", "{!r}", "{:.5e}", '"{:.2f}"', "", "nan"])[rng.integers(0, 6, (400, 60))]
    cells = np.vectorize(lambda spelling: str(spelling).format(float(rng.standard_normal())), otypes=[object])(
        spellings
    )
    days = pd.bdate_range("2020-01-01", periods=400).strftime("%Y-%m-%d")
    rows = [["date", *(f"s{n}" for n in range(60))], *([day, *row] for day, row in zip(days, cells, strict=True))]
    (file := tmp_path / "wide.csv").write_text("".join(",".join(row) + "\n" for row in rows))
    expected = [[float(cell.strip('"') or "nan") for cell in row] for row in cells]
    np.testing.assert_array_equal(stvol.read_returns(file, "returns"), expected)
