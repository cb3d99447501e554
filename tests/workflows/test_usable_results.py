"""A result that is `ok` without a message must be one that a risk manager can use."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import stvol
from stvol import MSGARCH
from stvol.core.hac import long_run_covariance, long_run_variance
from stvol.models.base import DataSpec, Sample
from stvol.models.univariate.bounds import CEILING

# The calm regime sees the other's shocks as enormous, and without a bound its variance overflows.
EXPLOSIVE = {"omega[1]": -1.0, "alpha[1]": 2.5, "gamma[1]": -1.5, "beta[1]": 0.8, "omega[2]": 0.1, "alpha[2]": 0.1}
EXPLOSIVE |= {"gamma[2]": -0.05, "beta[2]": 0.95, "p[1,1]": 0.5, "p[2,2]": 0.995}


@pytest.fixture(scope="module")
def stocks():
    from skfolio.datasets import load_sp500_dataset

    return 100 * np.log(load_sp500_dataset()).diff().iloc[-1500:]


def spoilt(returns, kind, rng):
    prices = returns.cumsum()
    if kind == "stale":
        return prices.where(rng.random(len(prices)) > rng.uniform(0.3, 0.75)).ffill().diff().dropna()
    if kind == "pegged":
        return (
            (rng.standard_t(3, len(prices)) * 0.6 * (rng.random(len(prices)) < 0.5) + 0 * prices)
            .round()
            .diff()
            .dropna()
        )
    if kind == "gapped":
        return prices.drop(prices.index[300:430]).diff().reindex(prices.index)
    return returns.mask(
        np.arange(len(returns)) == rng.integers(len(returns)), rng.choice([-1, 1]) * rng.uniform(30, 300)
    )


@settings(max_examples=24)
@given(
    kind=st.sampled_from(["stale", "pegged", "gapped", "outlying"]),
    model=st.builds(
        MSGARCH, st.sampled_from([1, 2]), st.sampled_from(["garch", "egarch"]), st.sampled_from(["normal", "t"])
    ),
    seed=st.integers(0, 1000),
)
def test_no_figure_is_absurd_without_a_word(sp500, kind, model, seed):
    returns = spoilt(sp500[3 * seed : 3 * seed + 900], kind, np.random.default_rng(seed))
    fit, far = stvol.fit(model, returns), 20 * returns.abs().max()
    assert fit.status != "ok" or fit.caution.item() or fit.hit_rate <= 0.03
    if fit.status != "failed":
        ahead = stvol.forecast(fit, 10, simulations=2000)
        assert ahead.message.item() or (abs(ahead.cumulative_value_at_risk) < far).all()
        assert fit.caution.item() in ahead.message.item()
    test = stvol.backtest(model, returns, 500, 150)
    assert test.status == "ok" and (abs(test.value_at_risk.where(test.returns.notnull(), 0)) < far).all()
    assert "fallback" in test.message.item() or not (test.fallback > 0).any()


def test_an_idle_regime_is_bounded_in_fits_forecasts_and_simulations(sp500):
    model = MSGARCH(2, "egarch", mean="zero")
    fit = stvol.evaluate(model, sp500, EXPLOSIVE)
    assert_allclose(np.sqrt(fit.regime_variance.max()), CEILING * sp500.abs().max())
    assert np.sqrt(stvol.forecast(fit, 10).variance).max() < sp500.abs().max()
    assert abs(stvol.simulate(model, EXPLOSIVE, 5000).returns).max() < 1e4


def test_a_simulation_says_on_how_many_days_a_bound_held():
    model, days = MSGARCH(2, "egarch", mean="zero"), 300
    drawn = stvol.simulate(model, EXPLOSIVE, days, assets=6, burn_in=0)
    names = ("omega", "alpha", "gamma", "beta")
    omega, alpha, gamma, beta = np.array([[EXPLOSIVE[f"{name}[{k}]"] for k in (1, 2)] for name in names])
    long_run, reach = omega / (1 - beta), 2 * np.log(300)
    least, greatest = long_run.min() - reach, long_run.max() + reach
    for asset in drawn.asset:
        level, count = long_run, 0
        for y in drawn.returns.sel(asset=asset).to_numpy():
            count += ((level <= least) | (level >= greatest)).any()
            z = y / np.exp(level / 2)
            level = np.clip(omega + alpha * (abs(z) - np.sqrt(2 / np.pi)) + gamma * z + beta * level, least, greatest)
        assert f"on {count} of the {days} simulated days" in drawn.message.sel(asset=asset).item()
    assert "held within a factor of 300" in stvol.summary(drawn)
    assert "held within a factor of 300" in stvol.summary(stvol.simulate(model, EXPLOSIVE, days))
    mild = EXPLOSIVE | {"omega[1]": 0.0, "alpha[1]": 0.1, "gamma[1]": 0.0}
    assert stvol.simulate(model, mild, days).message == ""


def test_a_study_and_a_basket_pass_on_that_a_bound_held():
    model = MSGARCH(2, "egarch", mean="zero")
    study = stvol.monte_carlo(model, EXPLOSIVE, 300, 2, {"ml": {"starts": 1, "errors": "none"}})
    assert all("held within a factor" in text for text in study.message.values.ravel())
    marginal = zip(model.spec.table.names, model.spec.table.vector(EXPLOSIVE), strict=True)
    params = {f"asset{n}_{name}": value for name, value in marginal for n in (1, 2)} | {"rho_1_2": 0.3}
    assert "held within a factor" in stvol.simulate(stvol.MSCCC(1, model), params, 300).message.item()


@pytest.mark.parametrize("variance", ["egarch", "fiegarch"])
def test_the_gradient_is_exact_where_a_bound_holds(sp500, variance):
    model = MSGARCH(2, variance, mean="zero")
    more = (
        {"d": 0.1, "phi": 0.0, "omega[1]": -4, "beta[1]": 0.2}
        if variance == "fiegarch"
        else {"beta[1]": 0.1, "omega[1]": -4}
    )
    problem, theta = model.problem(Sample(sp500.to_numpy()[:60])), model.spec.table.vector(EXPLOSIVE | more)
    assert np.sqrt(problem.filter(theta)["regime_variance"].max()) == pytest.approx(CEILING * abs(sp500[:60]).max())
    numerical = [
        (problem.objective(theta + u)[0] - problem.objective(theta - u)[0]) / 2e-7 for u in 1e-7 * np.eye(len(theta))
    ]
    assert_allclose(problem.objective(theta)[1][:-4], numerical[:-4], rtol=1e-4, atol=1e-5)


def test_a_variance_that_does_not_exist_is_said_not_to(sp500):
    assert "no finite variance" in stvol.forecast(stvol.fit(MSGARCH(1, "egarch", "t"), sp500), 2).message.item()


def test_a_fit_that_shrinks_onto_zeros_is_not_ok_and_its_backtest_is_calibrated(sp500):
    stale = sp500.cumsum().where(np.random.default_rng(0).random(len(sp500)) > 0.65).ffill().diff().dropna()
    fit = stvol.fit(MSGARCH(1, dist="t"), stale)
    assert fit.status == "not_converged" and "zero" in fit.message.item() and fit.zero_share == (stale == 0).mean()
    test = stvol.backtest(MSGARCH(1, dist="t"), stale, refit_every=500, levels=0.01)
    assert (test.fallback == 2).all() and 0.005 < test.hit_rate < 0.02


def test_the_pit_is_the_predictive_probability_and_poor_calibration_is_reported(sp500):
    fit = stvol.evaluate(MSGARCH(1), sp500, {"mu": 0.0, "omega": 0.01, "alpha": 0.03, "beta": 0.9})
    assert_allclose(fit.pit, stats.norm.cdf(fit.std_resid))
    assert fit.hit_rate == (fit.pit < 0.01).mean() > 0.03 and "understates" in fit.message.item()
    assert (
        "overstates" in stvol.evaluate(MSGARCH(1), sp500, {"mu": 0, "omega": 30, "alpha": 0, "beta": 0}).message.item()
    )


@pytest.mark.parametrize("family", ["basket", "spatial"])
def test_the_pit_of_a_joint_model_is_uniform_under_it(family):
    model, weights = stvol.MSSpatialARCH(1), stvol.weights.queen(3, 3)
    params = {"rho": 0.4, "gamma": 0.3, "delta": 0.1, "mu": 0.0}
    if family == "basket":
        model, weights = stvol.MSBEKK(1, "scalar", dist="t", mean="zero"), None
        params = {"C_1_1": 0.3, "C_2_1": 0.1, "C_2_2": 0.3, "A": 0.3, "B": 0.9, "nu": 5}
    pit = stvol.evaluate(model, stvol.simulate(model, params, 3000, weights=weights).returns, params, weights).pit
    assert stats.kstest(pit[1:, 1], "uniform").pvalue > 0.001


def test_the_summary_says_when_one_regime_does_as_well():
    returns = stvol.simulate(MSGARCH(1), {"mu": 0, "omega": 0.05, "alpha": 0.1, "beta": 0.85}, 1500, assets=2).returns
    fit = stvol.fit(MSGARCH(), returns)
    assert_allclose(fit.one_regime_bic, stvol.fit(MSGARCH(1), returns).bic, atol=1e-3)
    assert "BIC prefers one regime for 2 of 2" in stvol.summary(fit)
    assert "BIC prefers one regime (" in stvol.summary(fit.isel(asset=0)) and (fit.status == "ok").all()


def test_no_distribution_ends_below_one_that_it_nests_and_skew_ged_has_errors(stocks):
    returns = stocks.iloc[-1000:, :6]
    fits = {
        dist: stvol.fit(MSGARCH(2, dist=dist), returns, paths=False)
        for dist in ("normal", "t", "ged", "skew-t", "skew-ged")
    }
    for outer, inner in [("t", "normal"), ("ged", "normal"), ("skew-t", "t"), ("skew-ged", "ged")]:
        assert (fits[outer].loglik > fits[inner].loglik - 0.05).all(), outer
    assert (fits["skew-ged"].status == "ok").all() and (fits["skew-ged"].std_error.count("param") >= 9).all()


def test_warm_refits_keep_up_with_cold_ones(stocks):
    warm, cold = (
        stvol.backtest(MSGARCH(2, "gjr", "t"), stocks.iloc[:, :3], 1000, 30, warm_start=x) for x in (True, False)
    )
    assert (cold.window_loglik - warm.window_loglik > 1).mean() < 0.1


def test_an_infinite_var_and_an_overflowing_loss_are_handled(sp500):
    bound = np.where(np.arange(len(sp500)) == 99, -np.inf, -3.0)
    with pytest.warns(stvol.StvolWarning, match="infinite on 1 days"):
        assert np.isfinite(stvol.coverage_tests(sp500.to_numpy(), bound, 0.01).dq_pvalue)
    good = stvol.backtest(MSGARCH(1), sp500[:1300], refit_every=300)
    for size in (8e180, np.inf):
        bad = good.copy(deep=True)
        bad.quantile_loss[[5, 50, 90, 130, 170, 210, 250, 290]] = size
        found = stvol.compare({"bad": bad, "good": good}).sel(loss="quantile_0.01")
        assert found.winner == "good" and found.mcs_pvalue.sel(model="bad") < 0.05


def test_hac_errors_match_the_spread_of_a_mean_of_autocorrelated_returns():
    noise = np.random.default_rng(0).standard_normal(5004)
    returns, model = np.convolve(noise, np.ones(5), "valid"), MSGARCH(1, fixed={"alpha": 0, "beta": 0})
    assert stvol.fit(model, returns, errors="hac").std_error[0].item() == pytest.approx(5 / np.sqrt(5000), rel=0.12)
    assert stvol.fit(model, returns).std_error[0].item() == pytest.approx(np.sqrt(5 / 5000), rel=0.05)
    columns = noise[:300].reshape(-1, 3)
    assert_allclose(long_run_variance(columns, 7, centre=False), long_run_covariance(columns, bandwidth=7).diagonal())


def test_a_spatial_fit_has_hac_errors_and_a_portfolio_keeps_its_correlation(stocks):
    model, options = stvol.MSSpatialARCH(1, fixed_effects=True), {"weights": stvol.weights.correlation(stocks[:1000])}
    default, hac, sandwich = (
        stvol.fit(model, stocks, **options, **x).std_error for x in ({}, {"errors": "hac"}, {"errors": "sandwich"})
    )
    assert default.equals(hac) and hac[0] > 1.3 * sandwich[0]
    test = stvol.backtest(model, stocks, 1000, 250, 0.05, "equal", simulations=1000, **options)
    assert 0.02 < test.hit_rate < 0.1


def test_a_switching_marginal_is_simulated_as_it_is_filtered(stocks):
    model = stvol.MSCCC(1, MSGARCH(2, mean="zero"))
    returns, data_spec = stocks.iloc[:, :2].to_numpy(), DataSpec(("a", "b"))
    theta = stvol.fit(model, returns).params.to_numpy()
    paths = next(model.problem(Sample(returns, data_spec)).simulate_paths(theta, 5, 3, np.random.default_rng(0)))
    longer = model.problem(Sample(np.vstack([returns, paths.returns[2]]), data_spec, known=len(returns))).filter(theta)
    assert_allclose(paths.variance[2], longer["variance"][-5:], rtol=1e-9)


def test_a_basket_with_many_holidays_forecasts_one_trading_day():
    rng = np.random.default_rng(0)
    prices = pd.DataFrame(rng.standard_normal((3000, 6)).cumsum(axis=0)).mask(rng.random((3000, 6)) < 0.1)
    returns = prices - prices.ffill().shift()
    fit = stvol.fit(stvol.MSCCC(1), returns)
    assert fit.dropped_days > 1000 and fit.variance.mean().item() == pytest.approx(returns.var().mean(), rel=0.05)


def test_misleading_multivariate_fits_say_so(stocks):
    assert 'dist="t"' in stvol.fit(stvol.MSDCC(), stocks.iloc[:, :10]).message.item()
    kalman = stvol.fit(stvol.MSBEKK(1, "scalar", filter="kalman-varma"), stocks.iloc[:300, :2])
    assert "unfit for measuring risk" in stvol.forecast(kalman).message.item()


@pytest.mark.parametrize("name", ["fit.zarr", "fit.nc"])
def test_a_verb_does_not_overwrite_the_fit_that_it_reads(tmp_path, name):
    returns, where = np.random.default_rng(0).standard_t(5, 300), {"store": tmp_path / name, "overwrite": True}
    stvol.fit(stvol.MSGARCH(1, mean="zero"), returns, **where)
    fit = stvol.open_result(tmp_path / name)
    for verb in (lambda: stvol.forecast(fit, **where), lambda: stvol.compare(fit, fit, **where)):
        with pytest.raises(stvol.StvolError, match="where the input is read from"):
            verb()
    assert stvol.open_result(tmp_path / name).attrs["kind"] == "fit"


def test_a_damaged_network_fit_is_recomputed(tmp_path):
    model, returns = stvol.MSNetworkGARCH(1, dist="t"), np.random.default_rng(0).standard_t(5, (300, 3))
    expected = stvol.fit(model, returns, store=tmp_path / "fit.zarr").compute()
    for chunk in ("variance/c/0/0", "params/c/0"):
        (tmp_path / "fit.zarr" / chunk).unlink()
        with pytest.warns(stvol.StvolWarning, match="computed again"):
            assert stvol.fit(model, returns, store=tmp_path / "fit.zarr").compute().equals(expected)
