from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize

import stvol
from stvol import MSGARCH, univariate
from stvol.models.base import Sample

CHAIN = {"p[1,1]": 0.99, "p[2,2]": 0.98}
GARCH = {"omega[1]": 0.05, "omega[2]": 1.0, "alpha": 0.1, "beta": 0.6} | CHAIN
MEMORY = {"mu": 0.05, "alpha": 0.25, "gamma": -0.15, "phi": -0.2, "beta": 0.3, "d": 0.4}
BILINEAR = {"alpha_pos": 0.05, "alpha_neg": 0.12, "s_pos": -0.1, "s_neg": 0.15, "beta": 0.6}
OMEGA = {"switching": ("omega",)}
LEVELS = MSGARCH(2, "fiegarch", **OMEGA)
DRIVEN = MSGARCH(2, mean_exog="a", variance_exog="b", transition_exog="a", **OMEGA)
DRIVEN_PARAMS = GARCH | {"mu": 0.1, "mean_a": 0.2, "variance_b": 0.1, "stay_a[1]": -1.0, "stay_a[2]": 1.0}
DRIVEN_PARAMS |= {"p[1,1]": 0.95, "p[2,2]": 0.9}  # each move tells of the regressor's effect, so it takes many
DESIGNS = [
    (MSGARCH(2, mean="arma", **OMEGA), GARCH | {"mu": 0.1, "ar": 0.6, "ma": -0.3}),
    (MSGARCH(2, mean="expar", **OMEGA), GARCH | {"mu": 0.1, "ar": -0.3, "pi": 0.9, "scale": 0.7}),
    (
        MSGARCH(2, mean="arma", mean_order=(1, 0), switching=("mu", "ar", "omega")),
        GARCH | {"mu[1]": 0.2, "mu[2]": -0.3, "ar[1]": 0.4, "ar[2]": -0.2},
    ),
    (DRIVEN, DRIVEN_PARAMS),
    (MSGARCH(1, "fiegarch", "t"), MEMORY | {"omega": 0.2, "nu": 7}),
    (LEVELS, MEMORY | CHAIN | {"omega[1]": -1, "omega[2]": 1.5, "alpha": 0.15, "gamma": -0.1}),
    (MSGARCH(1, "blgarch"), {"mu": 0, "omega": 0.1, "alpha": 0.1, "s": -0.2, "beta": 0.8}),
    (MSGARCH(2, "tblgarch", coupling="path", **OMEGA), CHAIN | BILINEAR | {"mu": 0, "omega[1]": 0.1, "omega[2]": 1}),
    (MSGARCH(2, "gjr", coupling="path", **OMEGA), GARCH | {"mu": 0, "gamma": 0.15}),
]


def regressors(days):
    rng, dates = np.random.default_rng(0), pd.bdate_range("1980-01-01", periods=days)
    return pd.DataFrame({"a": rng.normal(size=days), "b": rng.gamma(1.0, size=days)}, dates)


def drawn(model, params, days):
    """With no burn-in, since FIEGARCH takes the shocks before the sample as 0, and never forgets them."""
    exog = regressors(days) if model.regressors else None
    returns = stvol.simulate(model, params, length=days, burn_in=0, exog=exog).returns
    return pd.Series(returns.values, regressors(days).index), exog


@pytest.mark.parametrize(("model", "params"), DESIGNS, ids=[model.label for model, _ in DESIGNS])
def test_recovers_its_parameters_from_the_default_starts(model, params):
    returns, exog = drawn(model, params, 10_000)
    fit = stvol.fit(model, returns, exog=exog).sel(param=list(params))
    assert fit.status == "ok" and (fit.std_error.drop_sel(param="nu", errors="ignore") < 0.25).all()
    assert (abs(fit.params - list(params.values())) < 4 * fit.std_error).all()
    assert fit.loglik >= stvol.evaluate(model, returns, params, exog=exog).loglik


@pytest.mark.parametrize(
    "models",
    [
        [MSGARCH(2), MSGARCH(2, "gjr"), MSGARCH(2, "tblgarch")],
        [MSGARCH(2, x, coupling="path") for x in ("gjr", "tblgarch")],
        [MSGARCH(2), MSGARCH(2, "blgarch"), MSGARCH(2, "tblgarch")],
        [MSGARCH(2), MSGARCH(2, mean="arma", mean_order=(1, 0)), MSGARCH(2, mean="arma")],
        [MSGARCH(2, mean="arma", mean_order=(1, 0)), MSGARCH(2, mean="expar")],
        [MSGARCH(1, "egarch", init="unconditional"), MSGARCH(1, "fiegarch"), LEVELS],
    ],
    ids=lambda models: " < ".join(model.label for model in models),
)
def test_a_larger_model_is_never_below_one_that_it_nests(models, sp500):
    stretches = sp500.to_numpy()[:4000].reshape(4, -1).T
    logliks = [stvol.fit(model, stretches, errors="none").loglik for model in models]
    assert (np.diff(logliks, axis=0) > -1e-3).all()


def test_two_steps_are_least_squares_and_then_a_fit_of_the_residuals():
    model, params = DESIGNS[1]
    y = drawn(model, params, 2000)[0].to_numpy()
    before = np.concatenate([[y.mean()], y[:-1]])
    least = optimize.least_squares(
        lambda x: y - x[0] - (x[1] + x[2] * np.exp(-x[3] * before**2)) * before, [0, 0, 0, 1]
    )
    fit, rest = stvol.fit(model, y, method="two-step"), stvol.fit(MSGARCH(2, mean="zero", **OMEGA), least.fun)
    np.testing.assert_allclose(fit.params.sel(param=["mu", "ar", "pi", "scale"]), least.x, atol=1e-3)
    np.testing.assert_allclose(fit.params.sel(param=rest.param), rest.params, atol=1e-3)
    assert fit.loglik < stvol.fit(model, y).loglik


def test_a_regressor_acts_on_the_next_day_and_is_matched_by_date():
    returns, exog = drawn(DRIVEN, DRIVEN_PARAMS, 300)
    fit = stvol.evaluate(DRIVEN, returns, DRIVEN_PARAMS, exog=exog)
    np.testing.assert_allclose(fit["mean"][1:], 0.1 + 0.2 * exog["a"][:-1])
    odds = fit.daily_transition[1:, 0, 0] / fit.daily_transition[1:, 0, 1]
    np.testing.assert_allclose(odds, 19 * np.exp(-exog["a"][:-1]))
    shuffled = regressors(400).assign(**exog.reindex(regressors(400).index).fillna(9.0))[["b", "a"]][::-1]
    assert stvol.evaluate(DRIVEN, returns, DRIVEN_PARAMS, exog=shuffled).loglik == fit.loglik


def test_regressors_go_through_every_verb_from_a_store(tmp_path):
    returns, exog = drawn(DRIVEN, DRIVEN_PARAMS, 820)
    stvol.fit(DRIVEN, returns[:800], exog=exog, store=tmp_path / "fit.zarr")
    fit = stvol.open_result(tmp_path / "fit.zarr")
    ahead = stvol.forecast(fit, horizon=3)
    test = stvol.backtest(DRIVEN, returns, window=800, refit_every=20, exog=exog)
    np.testing.assert_allclose(test.value_at_risk[0], ahead.value_at_risk[0], rtol=1e-6)
    later = exog.copy()
    later.iloc[810:] += 3.0
    changed = stvol.backtest(DRIVEN, returns, window=800, refit_every=20, exog=later)
    np.testing.assert_array_equal(changed.value_at_risk[:11], test.value_at_risk[:11])
    assert (changed.value_at_risk[11] != test.value_at_risk[11]).all()
    updated = stvol.update(fit, returns[800:], exog=exog[800:])
    xr.testing.assert_allclose(updated.loglik, stvol.evaluate(DRIVEN, returns, fit, exog=exog).loglik)
    assert stvol.diagnose(fit).status == "ok" and stvol.report(fit, tmp_path / "fit.html").exists()
    with pytest.raises(stvol.StvolError, match="no regressors to give"):
        stvol.monte_carlo(DRIVEN, fit)


@pytest.mark.parametrize(
    ("model", "columns", "message"),
    [
        (MSGARCH(), ["a"], "would ignore a"),
        (MSGARCH(mean_exog="a"), ["a", "b"], "would ignore b"),
        (DRIVEN, ["a"], "column for b"),
        (MSGARCH(variance_exog="a"), ["a"], "negative values"),
    ],
)
def test_regressors_that_do_not_suit_the_model_are_refused(model, columns, message):
    exog = regressors(300)
    with pytest.raises(stvol.StvolError, match=message):
        stvol.fit(model, exog["a"].rename("y"), exog=exog[columns])


@pytest.mark.parametrize("number", [0, 7, 8])
def test_closed_form_forecasts_equal_the_mean_of_simulated_futures(number):
    model, params = DESIGNS[number]
    sample = Sample(drawn(model, params, 300)[0].to_numpy())
    problem, theta = model.problem(sample), model.spec.table.vector(params)
    exact = problem.forecast_moments(theta, 6)
    paths = np.concatenate([x.returns for x in problem.simulate_paths(theta, 6, 200_000, np.random.default_rng(0))])
    for wanted, draws in ((exact["mean"], paths), (exact["variance"], (paths - exact["mean"]) ** 2)):
        assert (abs(draws.mean(axis=0) - wanted) < 4 * draws.std(axis=0) / len(draws) ** 0.5).all()


def test_a_path_coupled_simulation_follows_one_variance():
    model, params = DESIGNS[7]
    found = stvol.simulate(model, params, length=500)
    e, h, omega = found.returns.values[:-1], found.variance.values[:-1], np.where(found.state[1:] == 1, 0.1, 1.0)
    news = np.where(e > 0, 0.05 * e * e - 0.1 * e * h**0.5, 0.12 * e * e - 0.15 * e * h**0.5)
    np.testing.assert_allclose(found.variance[1:], omega + news + 0.6 * h)


def test_a_recursion_that_diverges_fails_and_gives_no_number(sp500):
    model, params = MSGARCH(1, "fiegarch"), MEMORY | {"omega": 0, "alpha": -3, "d": 0.9}
    found = stvol.evaluate(model, sp500, params)
    assert found.status == "failed" and "diverges" in found.message.item() and found.loglik.isnull()
    with pytest.raises(stvol.StvolError, match="diverges"):
        stvol.simulate(model, params | {"gamma": 30, "beta": 0.99})
    with pytest.raises(stvol.StvolError, match="can turn negative"):
        stvol.evaluate(DESIGNS[6][0], sp500, DESIGNS[6][1] | {"s": -0.6})


def test_returns_that_span_many_orders_of_magnitude_are_fitted():
    model = MSGARCH(1, "fiegarch", "t")
    params = MEMORY | {"omega": 0, "alpha": 1.0, "gamma": 0, "d": 0.6, "nu": 7, "mu": 0}
    returns = stvol.simulate(model, params, length=4000).returns
    assert returns.std() > 10 * np.median(abs(returns))
    fit = stvol.fit(model, returns)
    assert fit.status == "ok" and abs(fit.params.sel(param="d") - 0.6) < 0.1


SHORT_MEMORY = MSGARCH(2, "egarch", **OMEGA)
SHORT_PARAMS = {"mu": 0, "omega[1]": -0.25, "omega[2]": 0.25, "alpha": 0.3, "gamma": -0.15, "beta": 0.6}
SHORT_PARAMS |= {"p[1,1]": 0.997, "p[2,2]": 0.997}


@pytest.mark.parametrize("method", ["ml", "two-stage"])
def test_regimes_remove_a_spurious_d_and_keep_a_real_one(method):
    spurious = stvol.simulate(SHORT_MEMORY, SHORT_PARAMS, length=4000, assets=6).returns
    real = stvol.simulate(MSGARCH(1, "fiegarch"), MEMORY | {"omega": 0}, length=4000, assets=6).returns
    false, true = (univariate.long_memory(returns, LEVELS, method=method) for returns in (spurious, real))
    alone, switching = false.d.median("asset")
    assert alone > 0.3 and switching < 0.1 and (false.verdict == "spurious").sum() >= 4
    assert true.survives.sum() >= 4 and (true.d.median("asset") < 0.5).all()
    # Regimes that are read off the returns themselves take up part of a real d.
    assert (true.d.median("asset") > [0.3, 0.3 if method == "ml" else 0.2]).all()
    assert "spurious" in stvol.summary(false) and "long memory;" in stvol.summary(true.isel(asset=0))


def test_two_stages_give_their_regimes_calmest_first():
    returns = stvol.simulate(MSGARCH(1, "fiegarch"), MEMORY | {"omega": 0}, length=1000, assets=4).returns
    calm, wild = np.log(stvol.fit(LEVELS, returns, method="two-stage").regime_variance).mean("time").T
    assert (calm <= wild).all()


def test_the_memory_test_is_the_ratio_to_a_fit_with_d_at_zero(sp500):
    model = MSGARCH(1, "fiegarch", "t")
    free, short = stvol.fit(model, sp500), stvol.fit(replace(model, fixed={"d": 0}), sp500)
    assert free.memory_stat.item() == pytest.approx(2 * (free.loglik - short.loglik).item(), abs=0.01)
    assert "memory_stat" not in short and "Likelihood ratio for d = 0" in stvol.summary(free)


def test_a_spurious_peak_under_normal_innovations_does_not_displace_a_converged_fit(sp500):
    """With normal innovations, BFGS stalls on these returns at a higher point where the filter is not invertible."""
    y = sp500.to_numpy()[:5000]
    fit = stvol.fit(MSGARCH(2, "fiegarch", "t", switching=("mu", "omega", "alpha", "gamma", "phi", "beta")), y)
    assert fit.status.item() == "ok" and np.isfinite(fit.std_error.sel(param="nu").item())
