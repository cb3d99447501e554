import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import stvol
from stvol import MSNetworkGARCH, StvolError
from stvol.models.base import DataSpec, Sample
from stvol.models.network import estimation

ONE = MSNetworkGARCH(1, dist="t")
TRUTH = {"mu": 0.03, "omega": 0.08, "alpha_pos": 0.04, "alpha_neg": 0.1, "beta": 0.8, "spillover": 0.11, "nu": 6}
REGIMES = {"omega[2]": 0.3, "spillover[2]": 0.2, "nu[2]": 4, "p[1,1]": 0.95, "p[2,2]": 0.8}
SHOCKS = {
    "tgarch": {"alpha_pos": 0.04, "alpha_neg": 0.1},
    "gjr": {"alpha": 0.03, "gamma": 0.08},
    "garch": {"alpha": 0.07},
}


def params_of(variance):
    return {name: x for name, x in TRUTH.items() if not name.startswith("alpha")} | SHOCKS[variance] | REGIMES


def panel(assets=5, days=300, gaps=False):
    returns = stvol.simulate(ONE, TRUTH, days, assets).returns.values * np.linspace(0.5, 3, assets)
    returns += 0.6 * returns.mean(axis=1, keepdims=True)
    if gaps:
        returns[:120, 0], returns[150:170, 1], returns[[30, 31, 200], 2], returns[-5:, 3] = (np.nan,) * 4
    return pd.DataFrame(returns, pd.bdate_range("2020-01-01", periods=days), [f"s{n}" for n in range(assets)])


def plain_filter(returns, variance, params, weights=None):
    """Each asset's log-likelihood and next-day variance, under two regimes and t innovations, one number at a time."""
    get = lambda name: np.array([params.get(f"{name}[{k}]", params.get(name, 0.0)) for k in (1, 2)])  # noqa: E731
    power, nu, (days, assets) = 1 if variance == "tgarch" else 2, get("nu"), returns.shape
    scales = np.nanmean(abs(returns), axis=0)
    y, weights = returns / scales, np.full((assets, assets), 1 / assets) if weights is None else weights
    falls = pd.DataFrame(np.maximum(-y, 0) ** power).ffill(limit=10).to_numpy()
    p = np.array([[params["p[1,1]"], 1 - params["p[1,1]"]], [1 - params["p[2,2]"], params["p[2,2]"]]])
    up, down = get("alpha_pos") + get("alpha"), get("alpha_neg") + get("alpha") + get("gamma")
    half_moment = np.array([stats.t(v).expect(lambda z: z**power, lb=0) * (1 - 2 / v) ** (power / 2) for v in nu])

    def spillover(i, t):
        if t == 0:
            return 2.0 ** (power - 1)
        seen = ~np.isnan(falls[t - 1])
        return 2 * np.average(falls[t - 1, seen], weights=weights[i, seen] if weights[i, seen].any() else None)

    found = []
    for i in range(assets):
        own = np.flatnonzero(~np.isnan(y[:, i]))
        presample = np.average(y[own[:75], i] ** 2, weights=0.94 ** np.arange(75)) ** (power / 2)
        carried, total = ((up + down) * half_moment + get("beta")) * presample, 0.0
        prob = np.array([p[1, 0], p[0, 1]]) / (p[1, 0] + p[0, 1])
        for t in [*own, days]:
            level = get("omega") + carried + get("spillover") * spillover(i, t)
            if t == days:
                break
            e = y[t, i] - params["mu"]
            joint = prob * stats.t.pdf(e, nu, scale=level ** (1 / power) * np.sqrt(1 - 2 / nu))
            total, prob = total + np.log(joint.sum() / scales[i]), joint / joint.sum() @ p
            carried = (up if e > 0 else down) * abs(e) ** power + get("beta") * level
        found.append((total, scales[i] ** 2 * prob @ level ** (2 / power)))
    return np.array(found).T


@pytest.mark.parametrize(("variance", "linked"), [("tgarch", False), ("tgarch", True), ("gjr", False), ("garch", True)])
def test_the_likelihood_and_the_forecast_equal_a_plain_transcription(variance, linked):
    returns, params = panel(days=230, gaps=True), params_of(variance)
    weights = np.array([np.roll([0, 0.7, 0.3, 0, 0], n) for n in range(5)]) if linked else None
    fit = stvol.evaluate(MSNetworkGARCH(2, variance, "t"), returns, params, weights)
    loglik, tomorrow = plain_filter(returns.to_numpy(), variance, params, weights)
    assert_allclose(fit.asset_loglik, loglik, rtol=1e-9)
    assert_allclose(fit.loglik, loglik.sum(), rtol=1e-9)
    assert_allclose(stvol.forecast(fit).variance.sel(horizon=1), tomorrow, rtol=1e-9)
    assert "s1: a gap" in fit.message.item()


def test_the_pooled_gradient_is_exact():
    model, returns = MSNetworkGARCH(), panel(20, gaps=True)
    blocked = model.problem(Sample(returns.to_numpy(), DataSpec(tuple(returns)))).panel
    objective = estimation.whole_likelihood(model.spec, blocked, blocked.subsample(1)[0], 0).objective
    theta = model.spec.table.vector(params_of("tgarch") | {"xi": 0.9})
    numerical = [(objective(theta + 1e-6 * u)[0] - objective(theta - 1e-6 * u)[0]) / 2e-6 for u in np.eye(len(theta))]
    assert_allclose(objective(theta)[1][:-4], numerical[:-4], rtol=1e-4)


def test_parameters_are_recovered_with_intervals_that_cover():
    level = float(abs(stvol.simulate(ONE, TRUTH, 10_000, 50, seed=1).returns).mean())
    truth = {name: TRUTH[name] / level for name in ("mu", "omega")}  # these two are in units of the scales
    study = stvol.monte_carlo(ONE, TRUTH, 1000, 60, {"ml": {"errors": "hac"}}, assets=10, truth=truth)
    assert study.ok_count == 60 and (abs(study.bias) < 0.6 * study["std"]).all()
    assert (study.coverage > 0.8).all() and study.coverage.mean() > 0.9


def test_errors_do_not_shrink_when_the_assets_are_copies():
    returns = panel(4, 1000)
    once, tenfold = (stvol.fit(ONE, np.tile(returns, copies)) for copies in (1, 10))
    assert_allclose(tenfold.params, once.params, atol=1e-3)
    assert_allclose(tenfold.std_error, once.std_error, rtol=0.05)


def test_workers_chunks_and_a_store_change_nothing(tmp_path, monkeypatch):
    returns = xr.DataArray(panel(40, gaps=True), dims=("time", "asset"))
    plain = stvol.fit(MSNetworkGARCH(), returns, workers=1)
    options = {"workers": 2, "block_size": 7, "store": tmp_path / "fit.zarr"}
    xr.testing.assert_equal(stvol.fit(MSNetworkGARCH(), returns.chunk(time=70, asset=9), **options).compute(), plain)
    monkeypatch.setattr(estimation, "estimate", None)  # a finished store is not estimated again
    assert stvol.fit(MSNetworkGARCH(), returns, **options).loglik == plain.loglik


def test_an_error_in_a_block_reaches_the_caller(monkeypatch):
    def broken(*arguments):
        raise MemoryError

    monkeypatch.setattr(estimation, "block_sum", broken)
    with pytest.raises(MemoryError):
        stvol.fit(ONE, panel())


def test_a_short_or_constant_history_borrows_its_scale():
    returns = panel(6)
    returns.iloc[:-2, 0], returns.iloc[:, 1] = np.nan, 0.0
    fit = stvol.fit(ONE, returns)
    median = returns.iloc[:, 2:].abs().mean().median()
    assert_allclose(fit.scale[:2], [(returns.s0.abs().sum() + 18 * median) / 20, median])
    assert fit.status == "ok" and "s1 are all zero" in fit.message.item() and "s0: fewer" in fit.message.item()
    assert np.isfinite(stvol.forecast(fit, 5, portfolio="equal").cumulative_value_at_risk).all()


@pytest.mark.parametrize("options", [{}, {"portfolio": "equal"}, {"horizon": 3, "simulations": 1000}], ids=str)
def test_no_forecast_is_changed_by_a_later_day(options):
    returns, day = panel(gaps=True), 275
    changed = returns.copy()
    changed.iloc[day:] = 5 - 4 * returns.to_numpy()[day:, ::-1]
    a, b = (stvol.backtest(ONE, x, 250, 20, **options) for x in (returns, changed))
    assert_array_equal(a.value_at_risk[: day - 249], b.value_at_risk[: day - 249])
    assert (a.value_at_risk[day - 249] != b.value_at_risk[day - 249]).any()


def test_simulated_days_equal_the_filter_run_on_them():
    model, returns = MSNetworkGARCH(2, dist="t"), panel().to_numpy()
    theta, data_spec = model.spec.table.vector(params_of("tgarch")), DataSpec(tuple("abcde"))
    paths = next(model.problem(Sample(returns, data_spec)).simulate_paths(theta, 4, 6, np.random.default_rng(0)))
    longer = model.problem(Sample(np.vstack([returns, paths.returns[5]]), data_spec, known=len(returns))).filter(theta)
    assert_allclose(paths.variance[5], longer["variance"][-4:], rtol=1e-9)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: stvol.fit(ONE, panel().s0), "two assets"),
        (lambda: stvol.fit(ONE, panel(), exog=np.ones(300)), "takes no exog"),
        (lambda: stvol.fit(ONE, panel(), method="gmm"), "is estimated by"),
        (lambda: stvol.simulate(ONE, TRUTH), "assets="),
        (lambda: stvol.forecast(stvol.fit(ONE, panel()).isel(asset=0)), "whole fit"),
        (lambda: MSNetworkGARCH(variance="egarch"), "Unknown variance"),
    ],
)
def test_bad_requests_are_explained(call, words):
    with pytest.raises(StvolError, match=words):
        call()


def test_a_sample_that_cannot_be_fitted_fails_with_the_reason():
    fit = stvol.fit(ONE, panel()[:10])
    assert fit.status == "failed" and "too short" in fit.message.item() and "failed" in stvol.summary(fit)


def test_a_regime_that_holds_the_zero_returns_is_pointed_out():
    rng, model = np.random.default_rng(0), MSNetworkGARCH(dist="t", mean="zero")
    returns = rng.standard_t(6, (150, 3))
    assert "describes returns of exactly zero" not in stvol.fit(model, returns, starts=2).message.item()
    stale = stvol.fit(model, np.where(rng.random(returns.shape) < 0.2, 0.0, returns), starts=2)
    assert "Regime 1 mostly describes returns of exactly zero" in stale.caution.item()


def test_few_assets_get_more_starts_and_a_caution_on_rival_optima():
    from skfolio.datasets import load_sp500_dataset

    returns = 100 * np.log(load_sp500_dataset()).diff()
    short, long = returns.loc[:"2015-08-28"].iloc[-290:, 9:15], returns.iloc[-1000:]
    fit = stvol.fit(MSNetworkGARCH(), short.iloc[:, :3])
    assert fit.loglik > stvol.fit(MSNetworkGARCH(), short.iloc[:, :3], starts=8).loglik + 1
    assert "Other estimates fit about as well" in stvol.fit(MSNetworkGARCH(), short.iloc[:, 3:]).caution.item()
    assert stvol.fit(MSNetworkGARCH(), long).caution == ""
