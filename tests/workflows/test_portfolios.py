"""Filtered historical simulation, back-tests over several days, the league table, and the verb `risk`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from typer.testing import CliRunner

import stvol
from stvol.analysis.coverage import coverage, fissler_ziegel_loss
from stvol.cli.main import app
from stvol.io.holdings import read_holdings

GARCH, NETWORK = stvol.MSGARCH(1), stvol.MSNetworkGARCH(1, dist="t")
WEIGHTS = np.array([0.5, 0.3, 0.4, -0.2])


@pytest.fixture(scope="module")
def prices():
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset().iloc[-700:, :4]


@pytest.fixture(scope="module")
def returns(prices):
    return 100 * np.log(prices).diff().iloc[1:]


@pytest.mark.parametrize("model", [GARCH, stvol.MSGARCH(2, dist="t"), NETWORK], ids=lambda model: model.label)
def test_a_portfolio_resamples_whole_days_and_its_contributions_add_up(returns, model):
    fit = stvol.fit(model, returns)
    each, found = stvol.forecast(fit).sel(horizon=1), stvol.forecast(fit, 3, 0.05, WEIGHTS).sel(level=0.05)
    scenarios = WEIGHTS * (each["mean"] + np.sqrt(each.variance) * fit.std_resid).transpose("time", "asset").values
    total = scenarios.sum(axis=1)
    assert_allclose(found.value_at_risk[0], np.quantile(total, 0.05, method="weibull"))
    assert_allclose(found.component_es[0], scenarios[np.argsort(total)[:35]].mean(axis=0), rtol=0.03, atol=0.005)
    assert_allclose(found.component_es.sum("asset"), found.expected_shortfall)
    assert_allclose(found.cumulative_component_es.sum("asset"), found.cumulative_expected_shortfall)
    assert 1.3 < found.cumulative_value_at_risk[2] / found.value_at_risk[0] < 2.3
    assert "contributors" in stvol.summary(stvol.forecast(fit, 3, 0.05, WEIGHTS))


def test_contributions_under_a_normal_basket_are_eulers(returns):
    fit = stvol.fit(stvol.MSCCC(1, stvol.MSGARCH(1, mean="zero")), returns)
    found, matrix = stvol.forecast(fit, 1, 0.05, WEIGHTS, simulations=200_000), fit.next_covariance.values
    share = WEIGHTS * (matrix @ WEIGHTS) / (WEIGHTS @ matrix @ WEIGHTS)
    assert_allclose(found.component_es.values.ravel() / found.expected_shortfall.item(), share, atol=0.01)


@pytest.mark.parametrize("model", [GARCH, NETWORK], ids=lambda model: model.label)
def test_a_portfolio_backtest_equals_direct_forecasts_and_survives_a_late_listing(returns, model):
    test = stvol.backtest(model, returns, 500, 100, portfolio=WEIGHTS, warm_start=False)
    direct = stvol.forecast(stvol.fit(model, returns[100:600]), portfolio=WEIGHTS)
    assert_allclose(test.value_at_risk[100], direct.value_at_risk[0], rtol=1e-4)
    late = returns.copy()
    late.iloc[:550, 0] = np.nan
    test = stvol.backtest(model, late, 500, 100, portfolio=WEIGHTS)
    assert test.nobs == 199 and np.isfinite(test.value_at_risk).all()
    assert_allclose(test.returns, late[500:].fillna(0) @ WEIGHTS)


def test_a_backtest_over_several_days_forecasts_their_sum(returns):
    series = returns.iloc[:, 0]
    test = stvol.backtest(GARCH, series, 670, 10, horizon=5, warm_start=False)
    assert_allclose(test.returns, series.rolling(5).sum()[674:])
    direct = stvol.forecast(stvol.fit(GARCH, series[10:680]), 5).cumulative_value_at_risk.sel(horizon=5)
    assert_allclose(test.value_at_risk[10], direct, rtol=1e-6)


@pytest.mark.parametrize("level", [0.01, 0.05])
def test_the_tests_keep_their_size_under_overlap_and_still_have_power(level):
    sums = (
        pd.DataFrame(np.random.default_rng(0).standard_normal((1509, 300))).rolling(10).sum()[9:].to_numpy().T / 10**0.5
    )

    def rejected(name, scale=1.0, horizon=10):
        bound = np.full(1500, scale * stats.norm.ppf(level))
        return np.mean([coverage(x, bound, level, stats.norm.cdf(x / scale), horizon)[name] < 0.05 for x in sums])

    assert all(rejected(f"{name}_pvalue") < 0.1 for name in ("uc", "ind", "cc", "dq", "es"))
    assert rejected("uc_pvalue", horizon=1) > 0.2 and rejected("uc_pvalue", scale=0.6) > 0.9


def test_the_fissler_ziegel_loss_is_least_at_the_true_pair():
    draws, quantile = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000), stats.norm.ppf(0.05)
    grid = [(a, b) for a in (0.9, 1, 1.1) for b in (0.9, 1, 1.1)]
    losses = [
        fissler_ziegel_loss(draws, a * quantile, -b * stats.norm.pdf(quantile) / 0.05, 0.05).mean() for a, b in grid
    ]
    assert grid[np.argmin(losses)] == (1, 1)


def test_the_league_counts_a_day_once_however_many_assets_repeat_it(returns):
    def league(panel):
        return stvol.compare([stvol.backtest(model, panel, 400, 300) for model in (GARCH, stvol.MSGARCH(1, dist="t"))])

    once, repeated = league(returns), league(np.tile(returns, 3))
    assert_allclose(repeated.league_dm_stat, once.league_dm_stat)
    ratio = (once.mean_loss / once.mean_loss.isel(model=0)).mean("asset")
    assert_allclose(once.league_loss.sel(loss="quantile_0.01"), ratio.sel(loss="quantile_0.01"))
    assert "League over 4 assets" in stvol.summary(once)


def test_risk_is_the_verbs_put_together(prices, returns):
    found = stvol.risk(prices, dict(zip(prices, 1e6 * WEIGHTS, strict=True)), horizon=5)
    fit, weights = stvol.fit(stvol.MSNetworkGARCH(), returns), WEIGHTS / abs(WEIGHTS).sum()
    ahead = stvol.forecast(fit, 5, portfolio=weights).sel(horizon=[1, 5])
    assert_allclose(found.portfolio_value_at_risk, ahead.cumulative_value_at_risk, rtol=1e-6)
    assert_allclose(found.component_es.sum("asset"), found.portfolio_expected_shortfall)
    assert_allclose(found.hits, (found.backtest_returns < found.backtest_value_at_risk).sum("time"))
    assert "taken for prices" in found.message.item() and "1.4e+06" in found.message.item()


def test_risk_values_each_position_at_its_simple_return(prices, returns):
    found = stvol.risk(prices, dict(zip(prices, 1e6 * WEIGHTS, strict=True)), horizon=60, levels=0.05)
    paths = stvol.forecast(stvol.fit(stvol.MSNetworkGARCH(), returns), 60, None, "equal", paths=True).simulated_returns
    growth = np.exp(paths.sum("horizon").transpose("path", "asset").values / 100)
    changes = np.sort(100 * (growth - 1) @ WEIGHTS / abs(WEIGHTS).sum())
    assert_allclose(found.holdings_value_at_risk[-1], changes[499:501].mean(), rtol=1e-5)
    assert_allclose(found.holdings_expected_shortfall[-1], changes[:500].mean(), rtol=1e-5)
    assert f"{-changes[:500].mean():.3g}% (about" in stvol.summary(found)
    unknown = stvol.summary(stvol.risk(returns[-200:], 1e6 * WEIGHTS))
    assert "units of the returns" in unknown.splitlines()[1] and "about" not in unknown.splitlines()[1]


@pytest.mark.parametrize("side", [1, -1])
def test_one_holding_of_ingested_prices_loses_what_its_price_moves(prices, side, tmp_path):
    prices[-200:].to_csv(tmp_path / "prices.csv")
    stvol.ingest(tmp_path / "prices.csv", tmp_path / "returns.zarr")
    found = stvol.risk(tmp_path / "returns.zarr", {"AMD": side * 1e5}, horizon=250)
    expected = side * 100 * np.expm1(side * found.portfolio_value_at_risk / 100)
    assert_allclose(found.holdings_value_at_risk, expected, rtol=0.01)
    assert stvol.summary(found).startswith("Risk of AMD" if side > 0 else "Risk of a short position in AMD")


def test_risk_leads_with_a_caution_and_says_once_that_the_tail_has_few_days(prices):
    gapped = prices[-200:].copy()
    gapped.iloc[50:80, 0] = np.nan
    text = stvol.summary(stvol.risk(gapped, horizon=1))
    assert text.splitlines()[4].startswith("Caution: ") and text.count("a gap of over 10 days") == 1
    assert text.count("worst of 199 past days") == 1


def test_returns_keep_their_unit_through_a_selection_but_not_through_arithmetic(prices, tmp_path):
    prices[-200:].to_csv(tmp_path / "prices.csv")
    read = stvol.read_returns(tmp_path / "prices.csv").sel(asset=["AAPL", "AMD"])
    assert [stvol.risk(each, horizon=1).attrs["unit"] for each in (read, read / 100, -read)] == ["%", "", ""]


@pytest.mark.parametrize("factor", [0.01, 100])
def test_returns_rescaled_in_place_lose_their_unit(prices, factor, tmp_path):
    prices[-200:].to_csv(tmp_path / "prices.csv")
    read = stvol.read_returns(tmp_path / "prices.csv")
    read *= factor
    found = stvol.risk(read, {"AAPL": 1e5}, horizon=1)
    assert found.attrs["unit"] == "" and "rescaled" in found.message.item()
    assert found.holdings_value_at_risk.isnull().all()


def test_forecasts_and_backtests_take_a_holdings_file(prices, tmp_path):
    (file := tmp_path / "held.csv").write_text("name,weight\nBAC,0.7\nAAPL,-0.3\n")
    returns, held = 100 * np.log(prices).diff()[1:], {"AAPL": -0.3, "BAC": 0.7}
    fit = stvol.fit(GARCH, returns, store=tmp_path / "fit.zarr")
    command = ["forecast", str(tmp_path / "fit.zarr"), "--portfolio", str(file), "--out", str(tmp_path / "ahead.zarr")]
    assert CliRunner().invoke(app, command).exit_code == 0
    ahead = stvol.open_result(tmp_path / "ahead.zarr")
    assert_allclose(ahead.value_at_risk, stvol.forecast(fit, portfolio=held).value_at_risk)
    test = stvol.backtest(GARCH, returns, 680, portfolio=file)
    assert_allclose(test.returns, (0.7 * returns.BAC - 0.3 * returns.AAPL)[680:])
    with pytest.raises(stvol.StvolError, match="absent.csv"):
        stvol.forecast(fit, portfolio=str(tmp_path / "absent.csv"))


def test_selections_of_risk_have_a_summary(prices):
    found = stvol.risk(prices[-320:], {"AAPL": 1, "AMD": 1})
    assert "There is a 5% chance" in stvol.summary(found.sel(level=0.05))
    assert "Over 10 days" not in stvol.summary(found.sel(horizon=1))
    for assets in ("AAPL", ["AAPL", "BAC"], ["BAC", "BBY"]):
        assert "not in this selection" in stvol.summary(found.sel(asset=assets))
    with pytest.raises(stvol.StvolError, match="horizon 1"):
        stvol.summary(found.sel(horizon=[10]))


def test_the_verdict_names_a_failure_at_a_further_level():
    returns = np.random.default_rng(0).standard_normal((900, 2))
    returns[600:] = np.clip(returns[600:], -0.5, None)  # the back-test has no hits, where 0.3 and 15 are expected
    verdict = stvol.risk(returns, horizon=1, levels=(0.001, 0.05)).verdict.item()
    assert (
        verdict.startswith("Passed") and "The 5% VaR fails its test, with a count of 0 against 15 expected." in verdict
    )


def test_a_networks_regimes_are_numbered_by_their_mean_variance():
    from skfolio.datasets import load_sp500_dataset

    fit = stvol.fit(stvol.MSNetworkGARCH(), 100 * np.log(load_sp500_dataset().loc["2019":]).diff().dropna())
    calm, turbulent = (fit.regime_variance / fit.scale**2).mean(["time", "asset"]).values
    assert calm < turbulent and fit.smoothed_prob.sel(time="2020-03", regime=2).mean() > 0.5
    assert "do not differ in mean volatility" in stvol.summary(fit)


def test_fits_for_each_asset_are_not_ranked_against_one_for_all(returns):
    with pytest.raises(stvol.StvolError, match="a fit for each asset, and .* one for all"):
        stvol.compare(stvol.fit(NETWORK, returns), stvol.fit(GARCH, returns))


def test_the_command_reads_holdings_and_writes_a_report(prices, tmp_path):
    prices[-320:].to_csv(tmp_path / "prices.csv")
    (tmp_path / "held.csv").write_text("Ticker;Shares;Market value\nAAPL;10;1.500,00\nBAC;5;500,00\n")
    assert read_holdings(tmp_path / "held.csv") == {"AAPL": 1500, "BAC": 500}
    words = [tmp_path / "prices.csv", "--portfolio", tmp_path / "held.csv", "--report", tmp_path / "risk.html"]
    result = CliRunner().invoke(app, ["risk", *map(str, words), "--out", str(tmp_path / "risk.zarr")])
    assert result.exit_code == 0 and "portfolio of 2 assets" in result.output, result.output
    assert all(text in (tmp_path / "risk.html").read_text() for text in ("chance of losing", "Read prices.csv"))
    assert stvol.open_result(tmp_path / "risk.zarr").portfolio_weights.values.tolist() == [0.75, 0, 0.25, 0]


@pytest.mark.parametrize(
    "text", ["name,shares\nAAPL,10\n", "name,a,b\nAAPL,1,2\n", "AAPL\nBAC\n", "name,weight\nA,1\nB,\n"]
)
def test_holdings_that_give_no_weights_are_refused(text, tmp_path):
    (tmp_path / "held.csv").write_text(text)
    with pytest.raises(stvol.StvolError, match="weight"):
        read_holdings(tmp_path / "held.csv")


@pytest.mark.parametrize("text", ["value,ticker\n3,A\n-1,B\n", "A;3\nB;-1\nTotal;2\n", "name,weight\nA,1\nB,-1\nA,2\n"])
def test_holdings_as_people_write_them(tmp_path, text):
    (tmp_path / "holdings.csv").write_text(text)
    assert read_holdings(tmp_path / "holdings.csv") == {"A": 3, "B": -1}
