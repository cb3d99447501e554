from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import stvol
from stvol.models.base import DataSpec
from tests.examples import GARCH, SWITCHING, panel

RETURNS = panel(3)


def assert_same(found, expected, model):
    """Exactly, except that a filter which continues from the stored variances rounds differently from a new one."""
    if isinstance(model, stvol.MSGARCH | stvol.MSNetworkGARCH):
        xr.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-13)
    else:
        xr.testing.assert_equal(found, expected)
    assert found.attrs == expected.attrs


@pytest.mark.parametrize("first", [0, 340, 350])
@pytest.mark.parametrize(
    ("model", "weights"), [(SWITCHING, None), (stvol.MSCCC(regimes=1), None), (stvol.MSSpatialARCH(), 1 - np.eye(3))]
)
def test_update_equals_evaluating_or_fitting_the_whole_history(model, weights, first):
    old = stvol.fit(model, RETURNS[:350], weights, seed=3)
    new = stvol.update(old, RETURNS[first:, ::-1])
    assert_same(new.variance, stvol.evaluate(model, RETURNS, old, weights).variance, model)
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


TABLE = RETURNS.to_pandas().set_axis(pd.bdate_range("2019-01-01", periods=400))
HOLIDAYS = TABLE.mask(np.random.default_rng(0).random(TABLE.shape) < 0.03)
FAMILIES = {
    "switching": (SWITCHING, {}),
    "sample start": (stvol.MSGARCH(1, init="sample"), {}),
    "no paths": (stvol.MSGARCH(1, init="sample"), {"paths": False}),
    "bekk": (stvol.MSBEKK(regimes=1, structure="scalar"), {}),
    "dcc": (stvol.MSDCC(regimes=1), {}),
    "all days": (stvol.MSCCC(regimes=1, calendar="all"), {}),
    "pairs": (stvol.MSCCC(regimes=1), {"baskets": "pairs"}),
    "network": (stvol.MSSpatialARCH(1, fixed_effects=True), {"weights": 1 - np.eye(3)}),
    "network garch": (stvol.MSNetworkGARCH(1), {}),
    "network, no paths": (stvol.MSSpatialARCH(1, fixed_effects=True), {"weights": 1 - np.eye(3), "paths": False}),
}
WITH_PATHS = [family for family in FAMILIES if "no paths" not in family]


@cache
def fitted(family, days=380):
    model, options = FAMILIES[family]
    return stvol.fit(model, HOLIDAYS[:days], **options)


@pytest.mark.filterwarnings("ignore:The new returns skip")
@pytest.mark.parametrize("family", WITH_PATHS)
@settings(derandomize=True, max_examples=3, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(0, 19), st.integers(0, 5), st.integers(0, 7)), min_size=2, max_size=3))
def test_any_sequence_of_updates_equals_one_pass(family, deliveries):
    """Each delivery is a stretch of days in which some assets are late. The last one brings all that is missing."""
    (model, options), result = FAMILIES[family], fitted(family)
    for last, overlap, late in deliveries:
        days = HOLIDAYS[380 + last - overlap : 381 + last].copy()
        days.iloc[-1, [n for n in range(3) if late >> n & 1 and days.index[-1] > TABLE.index[379]]] = np.nan
        result = stvol.update(result, days)
    result = stvol.update(result, HOLIDAYS[380:])
    assert_same(result, stvol.update(fitted(family), HOLIDAYS), model)
    once = stvol.evaluate(model, HOLIDAYS, fitted(family), **options)
    for name in ("variance", "filtered_prob", "loglik"):
        assert_same(result[name], once[name], model)


@pytest.mark.parametrize("family", WITH_PATHS)
def test_earlier_days_stay_and_forecasts_use_the_same_start_values(family):
    old, wild = fitted(family), 9 * HOLIDAYS[380:] * [1, 1, 3]
    new = stvol.update(old, wild)
    np.testing.assert_allclose(new.variance.sel(time=old.time[:-2]), old.variance[:-2], rtol=1e-12)
    if family != "pairs":
        tomorrow = stvol.forecast(stvol.update(old, wild[:-1])).variance.squeeze()
        np.testing.assert_allclose(tomorrow, new.variance[-1], rtol=1e-9)


@pytest.mark.parametrize("family", ["no paths", "network, no paths"])
def test_a_fit_without_paths_needs_the_whole_history(family):
    full = stvol.update(fitted({"no paths": "sample start"}.get(family, "network")), HOLIDAYS[380:])
    new = stvol.update(stvol.update(fitted(family), HOLIDAYS[:390]), HOLIDAYS)
    np.testing.assert_allclose(new.loglik, full.loglik, rtol=1e-9)
    with pytest.raises(stvol.StvolError, match="whole history, from 2019-01-01"):
        stvol.update(fitted(family), HOLIDAYS[5:])


@pytest.mark.parametrize("family", ["switching", "bekk", "dcc", "network", "network garch"])
@pytest.mark.parametrize("day", [-1, -3])
def test_a_late_price_fills_its_gap_and_leaves_the_days_before_it(tmp_path, family, day):
    (model, options), stale = FAMILIES[family], TABLE[:390].cumsum()
    stale.iloc[day, 1] = np.nan
    stale = stale.apply(lambda prices: prices.dropna().diff()).fillna({"s0": TABLE.s0, "s2": TABLE.s2})
    stale.iloc[0] = TABLE.iloc[0]
    old = stvol.fit(model, stale, **options)
    new = stvol.update(old, TABLE[385:395], store=tmp_path / "fit.zarr")
    new = stvol.update(tmp_path / "fit.zarr", TABLE[395:399])
    np.testing.assert_allclose(new.returns, TABLE[:399], atol=1e-9)
    np.testing.assert_allclose(new.variance[:386], old.variance[:386], rtol=1e-12)
    last = stvol.update(new, TABLE[399:]).variance[-1]
    np.testing.assert_allclose(stvol.forecast(new).variance.squeeze(), last, rtol=1e-9)


def evaluated(returns, model=GARCH, **options):
    params = {"mu": 0.0, "mean_x": 0.1, "omega": 0.1, "alpha": 0.1, "beta": 0.8}
    names = model.table(DataSpec(regressors=tuple(options.get("exog", ())))).names
    return stvol.evaluate(model, returns, {name: params[name] for name in names}, **options)


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d/%m/%y", "%Y%m%d", "%y%m%d"])
def test_text_dates_day_by_day(form):
    text = TABLE.set_axis(TABLE.index.strftime(form))[:266]
    result = evaluated(text[:258])
    for day in range(258, 266):
        result = stvol.update(result, text[day : day + 1])
    assert result.indexes["time"].tolist() == TABLE.index[:266].tolist()


@pytest.mark.filterwarnings("ignore:The returns (differ|have)")
@pytest.mark.parametrize("first", [0, 100, 348, 349, 350])
@pytest.mark.parametrize("change", ["none", "late", "revised", "rounded"])
def test_an_undated_history_is_not_appended_to_itself(first, change):
    values = TABLE.s0.to_numpy()
    stored, new = values[:350].copy(), values[first:].round(5 if change == "rounded" and first < 348 else 20)
    stored[200] = {"late": np.nan, "revised": 9.0}.get(change, stored[200])
    found = stvol.update(evaluated(stored), new).returns
    np.testing.assert_allclose(found[201:], values[201:], atol=1e-5)
    assert found[200] == pytest.approx(values[200] if change == "late" and first < 200 else stored[200], nan_ok=True)


def test_skipped_days_are_reported_and_can_follow_later():
    with pytest.warns(stvol.StvolWarning, match="skip 2020-05-05, 2020-05-06"):
        gapped = stvol.update(evaluated(TABLE[:350]), TABLE[352:])
    assert_same(stvol.update(gapped, TABLE[350:352]), stvol.update(evaluated(TABLE[:350]), TABLE[350:]), GARCH)
    closed = TABLE.drop(pd.to_datetime(["2019-04-19", "2020-04-10", "2019-05-27", "2020-05-25"]))
    for holiday in ("2020-04-10", "2020-05-25"):  # Good Friday, and the last Monday of May
        assert stvol.update(evaluated(closed[:holiday]), closed[holiday:]).sizes["time"] == len(closed)
    with pytest.warns(stvol.StvolWarning, match="350 days before"):
        stvol.update(evaluated(TABLE[350:390]), TABLE)


def test_a_changed_time_zone_is_reported_and_no_day_enters_twice():
    tokyo = TABLE.tz_localize("Asia/Tokyo")
    closes = TABLE.shift(freq="16h").tz_localize("America/New_York")
    for table in (tokyo, closes):
        old = evaluated(table[:390])
        with pytest.warns(stvol.StvolWarning, match="time zone UTC"):
            xr.testing.assert_equal(stvol.update(old, table[385:].tz_convert("UTC")), stvol.update(old, table[385:]))
    for new in (closes[385:].tz_localize(None), TABLE[390:]):
        with pytest.raises(stvol.StvolError, match="time zone"):
            stvol.update(old, new)
    hours = TABLE.set_axis(pd.date_range("2020-01-01 09:00", periods=400, freq="h", tz="Asia/Tokyo"))
    assert stvol.update(evaluated(hours[:399]), hours[399:]).time[-1] == hours.index[-1].tz_convert(None)


def test_regressors_follow_the_new_returns():
    model, returns, x = stvol.MSGARCH(1, mean_exog="x"), TABLE.s0, TABLE.s1.rename("x")
    old = evaluated(returns[:390], model, exog={"x": x})
    for new, exog in ((returns, x), (returns[385:][::-1], x.values[385:][::-1]), (returns[385:], x.values[390:])):
        np.testing.assert_array_equal(stvol.update(old, new, exog={"x": exog}).exog[:, 0], x)
    with pytest.warns(stvol.StvolWarning, match="regressors differ"):
        stvol.update(old, returns, exog=x + 1)
