import numpy as np
import pytest
import xarray as xr
from scipy import stats

import stvol
from tests.examples import GARCH, GARCH_PARAMS, SWITCHING, SWITCHING_PARAMS, panel


@pytest.mark.parametrize(("variance", "order"), [("garch", (1, 1)), ("gjr", (1, 1)), ("garch", (2, 1))])
def test_one_regime_equals_arch(sp500, variance, order):
    from arch import arch_model

    peer = arch_model(sp500, p=order[0], o=int(variance == "gjr"), dist="t").fit(disp="off")
    params = {name.replace("[1]", "").replace("[2]", "_2"): value for name, value in peer.params.items()}
    model = stvol.MSGARCH(regimes=1, variance=variance, dist="t", order=order)
    ahead = stvol.forecast(stvol.evaluate(model, sp500, params), horizon=30, levels=0.01)
    expected = peer.forecast(horizon=30).variance.values[-1]
    np.testing.assert_allclose(ahead.variance, expected, rtol=1e-9)
    quantile = params["mu"] + np.sqrt(expected[0]) * peer.model.distribution.ppf(0.01, [params["nu"]])
    assert ahead.value_at_risk[0, 0] == pytest.approx(quantile, rel=1e-9)


def test_switching_forecasts_equal_a_plain_simulation():
    returns, p = panel(1)[:, 0], SWITCHING_PARAMS
    fit = stvol.evaluate(SWITCHING, returns, p)
    ahead = stvol.forecast(fit, horizon=8, levels=0.05, simulations=100_000)
    omega, alpha, beta = (np.array([p[f"{name}[1]"], p[f"{name}[2]"]]) for name in ("omega", "alpha", "beta"))
    rng, count = np.random.default_rng(0), 400_000
    h, y = np.tile(fit.regime_variance.values[-1], (count, 1)), np.full(count, returns.values[-1])
    state, total = (rng.random(count) < fit.filtered_prob.values[-1, 1]).astype(int), 0.0
    for day in range(8):
        h = omega + alpha * y[:, None] ** 2 + beta * h
        state = (rng.random(count) < fit.transition.values[state, 1]).astype(int)
        y = np.sqrt(h[np.arange(count), state]) * rng.normal(size=count)
        total, found = total + y, ahead.isel(horizon=day, level=0)
        assert found.variance == pytest.approx(np.mean(y**2), abs=4 * stats.sem(y**2))
        assert found.regime_prob[1] == pytest.approx(state.mean(), abs=4 * stats.sem(state))
        for prefix, draws in (("", y), ("cumulative_", total)):
            assert np.mean(draws < found[f"{prefix}value_at_risk"].item()) == pytest.approx(0.05, abs=0.003)
            assert found[f"{prefix}expected_shortfall"] == pytest.approx(np.sort(draws)[:20_000].mean(), rel=0.03)
    assert not ahead.variance_mc_error.any() and ahead.value_at_risk_mc_error[0] == 0 < ahead.value_at_risk_mc_error[1]


def test_simulated_moments_carry_an_honest_error():
    model = stvol.MSGARCH(regimes=1, variance="egarch", mean="zero")
    fit = stvol.evaluate(model, panel(1)[:, 0], {"omega": 0.01, "alpha": 0.3, "gamma": -0.1, "beta": 0.9})
    runs = xr.concat([stvol.forecast(fit, 5, None, simulations=500, seed=n) for n in range(100)], "run").sel(horizon=5)
    assert runs.variance_mc_error.mean() == pytest.approx(runs.variance.std().item(), rel=0.25)


def test_portfolio_risk_follows_from_the_covariance():
    fit = stvol.fit(stvol.MSCCC(regimes=1, marginal=GARCH), panel(3))
    ahead = stvol.forecast(fit, levels=0.01, portfolio={"long": "equal", "spread": {"s0": 1, "s2": -1}})
    for name, w in {"long": np.full(3, 1 / 3), "spread": np.array([1, 0, -1])}.items():
        expected = np.sqrt(w @ ahead.covariance.values[0] @ w) * stats.norm.ppf(0.01)
        assert ahead.value_at_risk.sel(portfolio=name).item() == pytest.approx(expected)


@pytest.mark.parametrize("name", ["fit.zarr", "fit.nc"])
def test_a_stored_panel_forecasts_like_each_series_alone(tmp_path, name):
    returns = panel(3)
    returns[5:, 1], returns[-3:, 2] = np.nan, np.nan
    stvol.fit(SWITCHING, returns, store=tmp_path / name)
    ahead = stvol.forecast(stvol.open_result(tmp_path / name), 3, store=tmp_path / "ahead.zarr")
    assert ahead.status.values.tolist() == ["ok", "failed", "ok"]
    alone = stvol.forecast(stvol.fit(SWITCHING, returns[:, 2]), 3)
    np.testing.assert_array_equal(ahead.cumulative_value_at_risk[2], alone.cumulative_value_at_risk)
    assert ahead.origin.values[2] == str(returns.indexes["time"][-4].date())


@pytest.mark.parametrize(
    "options",
    [{"horizon": 0}, {"horizon": 10**6}, {"levels": 0.99}, {"portfolio": "equal"}, {"horizon": 2, "levels": 1e-5}],
)
def test_bad_requests(options):
    with pytest.raises(stvol.StvolError):
        stvol.forecast(stvol.evaluate(GARCH, [1.0, -1.0], GARCH_PARAMS), **options)
