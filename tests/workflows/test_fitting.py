import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stvol
from tests.examples import GARCH, GARCH_PARAMS, SWITCHING, SWITCHING_PARAMS, panel


@pytest.fixture(scope="module")
def returns():
    values = panel()
    values[:150, 1] = values[::7, 2] = np.nan
    return values


@pytest.fixture(scope="module")
def fit(returns):
    return stvol.fit(SWITCHING, returns, workers=1)


def test_an_asset_is_the_same_alone_in_a_panel_and_on_any_workers(returns, fit):
    xr.testing.assert_identical(stvol.fit(SWITCHING, returns.chunk(time=90, asset=4), workers=2, block_size=4), fit)
    for name in ("s1", "s2", "s5"):
        alone = stvol.fit(SWITCHING, returns.sel(asset=name).dropna("time"))
        xr.testing.assert_equal(alone, fit.sel(asset=name, time=alone.time, drop=True))


def test_days_without_a_return_stay_empty(returns, fit):
    xr.testing.assert_equal(fit.variance.isnull(), returns.isnull())
    xr.testing.assert_equal(fit.nobs, returns.count("time"))


@pytest.mark.parametrize("convert", [xr.DataArray.to_pandas, xr.DataArray.to_numpy, xr.DataArray.transpose])
def test_every_container_gives_the_same_numbers(convert, returns, fit):
    np.testing.assert_array_equal(stvol.fit(SWITCHING, convert(returns)).params, fit.params)


def test_newest_first_is_put_in_order(returns, fit):
    xr.testing.assert_identical(stvol.fit(SWITCHING, returns[::-1]), fit)


def test_bad_series_fail_alone(returns, fit):
    table = returns.to_pandas()[["s0"]].assign(short=np.nan, flat=0.5, infinite=returns[:, 3], empty=np.nan)
    table.iloc[:9, 1], table.iloc[5, 3] = np.arange(9.0) - 4, np.inf
    result = stvol.fit(SWITCHING, table)
    assert result.status.values.tolist() == ["ok"] + ["failed"] * 4
    for message, cause in zip(result.message.values[1:], ["short", "constant", "infinite", "short"], strict=True):
        assert cause in message
    assert result.params[1:].isnull().all() and result.loglik[0] == fit.loglik[0]


def test_prices_draw_a_warning(returns):
    with pytest.warns(stvol.StvolWarning, match="like prices"):
        stvol.fit(GARCH, 100 * np.exp(returns[:, 0].cumsum() / 100))


def test_evaluate_at_a_fit_gives_that_fit(returns, fit):
    again = stvol.evaluate(SWITCHING, returns.sel(asset=["s4", "s1"]), fit)
    names = ["loglik", "bic", "smoothed_prob", "variance", "state"]
    xr.testing.assert_equal(again[names], fit[names].sel(asset=["s4", "s1"]))


def test_without_paths_nothing_runs_over_time(returns, fit):
    brief = stvol.fit(SWITCHING, returns, paths=False)
    assert "time" not in brief.dims
    xr.testing.assert_equal(brief.params, fit.params)


def test_evaluate_says_when_there_is_no_unconditional_variance():
    model = stvol.MSGARCH(1, mean="zero", init="unconditional")
    result = stvol.evaluate(model, np.arange(9.0) - 4, GARCH_PARAMS | {"beta": 0.95})
    assert result.status.item() == "failed" and "stationary" in result.message.item()


@pytest.mark.parametrize(
    ("data", "options", "complaint"),
    [
        (np.ones((3, 3, 3)), {}, "shape"),
        ([], {}, "shape"),
        (pd.DataFrame({"a": ["x", "y"]}), {}, "must be numbers"),
        (pd.DataFrame([[1.0, 2.0]], columns=["a", "a"]), {}, "more than once"),
        (pd.Series([1.0, 2.0], pd.to_datetime(["2020-01-01"] * 2)), {}, "more than once"),
        ([1.0, -1.0], {"weights": np.eye(2)}, "takes no weights"),
        ([1.0, -1.0], {"worker": 2}, "Did you mean 'workers'"),
        ([1.0, -1.0], {"starts": 0}, "starts must be"),
        ([1.0, -1.0], {"errors": "hesian"}, "Did you mean 'hessian'"),
    ],
)
def test_bad_calls_are_explained(data, options, complaint):
    with pytest.raises(stvol.StvolError, match=complaint):
        stvol.fit(GARCH, data, **options)


def test_simulation_follows_the_filter_and_the_chain():
    model = stvol.MSGARCH(2, mean="zero", init="unconditional")
    drawn = stvol.simulate(model, SWITCHING_PARAMS, length=60_000, burn_in=0)
    filtered = stvol.evaluate(model, drawn.returns, SWITCHING_PARAMS)
    np.testing.assert_allclose(filtered.regime_variance.sel(regime=drawn.state), drawn.variance, rtol=1e-12)
    assert (drawn.returns**2 / drawn.variance).mean() == pytest.approx(1, abs=0.02)
    assert (drawn.state == 1).mean() == pytest.approx(2 / 3, abs=0.04)


def test_a_simulated_asset_depends_only_on_its_position_and_the_seed():
    def draw(**options):
        return stvol.simulate(SWITCHING, SWITCHING_PARAMS, length=50, **options).returns.values

    np.testing.assert_array_equal(draw(assets=7, block_size=3)[:, :5], draw(assets=5, workers=1))
    np.testing.assert_array_equal(draw(assets=3)[:, 0], draw())
    assert not np.isin(draw(seed=1), draw()).any()
