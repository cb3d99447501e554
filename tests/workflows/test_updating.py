import numpy as np
import pytest
import xarray as xr

import stvol
from tests.examples import GARCH, SWITCHING, panel

RETURNS = panel(3)


@pytest.mark.parametrize("first", [0, 340, 350])
@pytest.mark.parametrize(
    ("model", "weights"), [(SWITCHING, None), (stvol.MSCCC(regimes=1), None), (stvol.MSSpatialARCH(), 1 - np.eye(3))]
)
def test_update_equals_evaluating_or_fitting_the_whole_history(model, weights, first):
    old = stvol.fit(model, RETURNS[:350], weights, seed=3)
    new = stvol.update(old, RETURNS[first:, ::-1])
    xr.testing.assert_equal(new.variance, stvol.evaluate(model, RETURNS, old, weights).variance)
    xr.testing.assert_equal(new.std_error, old.std_error)
    again = stvol.update(new, RETURNS[-1:], refit=True)
    xr.testing.assert_equal(again, stvol.fit(model, RETURNS, weights, seed=3))


@pytest.mark.parametrize("name", ["fit.zarr", "fit.nc"])
def test_nightly_updates_in_place(tmp_path, name):
    old = stvol.fit(GARCH, RETURNS[:398], store=(store := tmp_path / name)).compute()
    if store.is_dir():
        (store / "notes.txt").write_text("mine")
    for end in (399, 400, 400):
        new = stvol.update(store, RETURNS[end - 1 : end], store=store)
    np.testing.assert_array_equal(new.returns, RETURNS)
    np.testing.assert_array_equal(new.std_error, old.std_error)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert store.is_file() or (store / "notes.txt").read_text() == "mine"


def test_a_swap_that_was_cut_off_loses_nothing(tmp_path):
    stvol.fit(GARCH, RETURNS[:390], store=(store := tmp_path / "fit.zarr"))
    store.rename(tmp_path / "fit.zarr.previous.zarr")
    assert stvol.update(store, RETURNS, store=store).sizes["time"] == 400


def test_another_result_is_not_replaced(tmp_path):
    stvol.fit(GARCH, RETURNS[:100], store=tmp_path / "other.zarr")
    with pytest.raises(stvol.StvolError, match="overwrite"):
        stvol.update(stvol.fit(GARCH, RETURNS[:390]), RETURNS, store=tmp_path / "other.zarr")


def test_revised_days_and_absent_assets_are_pointed_out():
    old = stvol.fit(GARCH, RETURNS[:350])
    with pytest.warns(stvol.StvolWarning, match="differ"):
        np.testing.assert_array_equal(stvol.update(old, RETURNS / 100).returns[:350], old.returns)
    with pytest.warns(stvol.StvolWarning, match="lack s2"):
        assert stvol.update(old, RETURNS[:, :2]).nobs.values.tolist() == [400, 400, 350]


def test_undated_returns_are_new_days_unless_they_repeat_the_old():
    values = RETURNS.values[:, 0]
    old = stvol.fit(GARCH, values[:350])
    for new in (values, values[350:]):
        np.testing.assert_array_equal(stvol.update(old, new).returns, values)
