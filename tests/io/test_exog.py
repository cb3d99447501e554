import numpy as np
import pandas as pd
import pytest

from stvol import StvolError
from stvol.io.exog import align_exog

DAYS = pd.date_range("2024-01-01", periods=4)


def test_dated_regressors_are_matched_by_date_and_others_by_position():
    table = pd.DataFrame({"vix": [4.0, 3.0, 2.0, 1.0], "fomc": [True, False, False, True]}, DAYS[::-1])
    names, values = align_exog(table, DAYS[2:])
    assert names == ("vix", "fomc") and values.tolist() == [[3, 0], [4, 1]]
    names, values = align_exog(np.arange(4), DAYS)
    assert names == ("x1",) and values[:, 0].tolist() == [0, 1, 2, 3]


def test_a_gap_is_an_error_only_on_a_day_that_is_needed():
    series = pd.Series([1.0, 2.0, 3.0], DAYS[:3], name="vix")
    with pytest.raises(StvolError, match="lack vix on 2024-01-04"):
        align_exog(series, DAYS)
    assert np.isnan(align_exog(series, DAYS, DAYS[3] > DAYS).values[3, 0])


@pytest.mark.parametrize(
    ("exog", "words"), [(np.ones(3), "3 rows and the returns 4"), (np.ones((4, 2, 2)), "every asset")]
)
def test_bad_regressors_are_explained(exog, words):
    with pytest.raises(StvolError, match=words):
        align_exog(exog, DAYS)
