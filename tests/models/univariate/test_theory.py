import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import stvol
from stvol import MSGARCH, univariate
from stvol.models.univariate.moments import FALLS, LinearSystem
from stvol.models.univariate.scalar_moments import ScalarSystem
from tests.examples import GARCH, GARCH_PARAMS, panel

PATH = MSGARCH(2, "tblgarch", mean="zero", coupling="path")
CHAIN = {"omega[1]": 0.3, "omega[2]": 1.0, "p[1,1]": 0.9, "p[2,2]": 0.7}
BILINEAR = {"alpha_pos": 0.03, "alpha_neg[1]": 0.04, "alpha_neg[2]": 0.1, "s_pos": -0.1, "s_neg": 0.15, "beta": 0.4}
SKEWED = {"nu[1]": 25, "nu[2]": 18, "xi[1]": 0.7, "xi[2]": 1.3}
LAGS = {"alpha_pos_2": 0.04, "s_neg_2": 0.1, "beta_2": 0.1}
SIMULATED = [
    (MSGARCH(2, "tblgarch", "skew-t", "zero", coupling="path"), CHAIN | BILINEAR | SKEWED),
    (
        MSGARCH(2, "tblgarch", mean="zero", order=(2, 2), coupling="path"),
        CHAIN | BILINEAR | LAGS | {"alpha_neg_2": 0, "s_pos_2": 0},
    ),
    (MSGARCH(2, "gjr", mean="zero"), CHAIN | {"alpha": 0.03, "gamma": 0.1, "beta[1]": 0.7, "beta[2]": 0.3}),
    (MSGARCH(2, "tgarch", mean="zero"), CHAIN | {"alpha_pos": 0.03, "alpha_neg": 0.15, "beta": 0.5}),
]


def assert_within_error(exact, daily):
    """`daily` is (day, path), and the paths are independent."""
    means = daily.mean(axis=0)
    error = means.std(ddof=1) / np.sqrt(len(means))
    assert abs(means.mean() - exact) < 4 * error and error < 0.02 * exact


@pytest.mark.parametrize(("model", "params"), SIMULATED, ids=[model.label for model, _ in SIMULATED])
def test_exact_moments_match_long_simulations(model, params):
    e = stvol.simulate(model, params, length=20_000, assets=100).returns.values
    moments = univariate.moments(model, params, orders=(2, 4)).values
    assert_within_error(moments[0], e**2)
    assert_within_error(moments[1], (e**2) ** 2)
    for falls in (False, True):
        earlier = e**2 * (e < 0) if falls else e**2
        centred = (e**2 - moments[0])[3:]
        exact = univariate.autocovariance(model, params, lags=3, falls=falls)
        for lag in (1, 3):
            daily = centred * (earlier - earlier.mean())[3 - lag : -lag]
            error = daily.mean(axis=0).std(ddof=1) / 10
            assert abs(daily.mean() - exact.sel(lag=lag)) < 4 * error < 0.4 * exact.sel(lag=lag)


def test_the_scalar_system_equals_the_general_one():
    model, params = SIMULATED[0]
    theta = model.spec.table.vector(params)[None]
    found = []
    for system in (LinearSystem(model.spec, theta, 4), ScalarSystem(model.spec, theta, 4)):
        solved = system.stationary(4), 4
        parts = [system.radius(4), system.moment(4, *solved), system.moment(3, *solved, FALLS)]
        found.append(np.concatenate([*parts, *system.cross_moments(2, *solved, 7, FALLS)]))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(*found, rtol=1e-9)


def test_the_radii_of_alraddadis_table_4():
    by_regime = {"alpha_pos": (0.35, 0.2), "alpha_neg": (0.15, 0.1), "beta": (0.01, 0), "s_pos": (0.3, 0.14)}
    by_regime |= {"s_neg": (0.13, 0.09)}
    params = {f"{name}[{k}]": x for name, pair in by_regime.items() for k, x in enumerate(pair, 1)}
    params |= {"omega": 1, "p[1,1]": 0.2, "p[2,2]": 0.75}
    np.testing.assert_allclose(univariate.spectral_radius(PATH, params, (8, 10)), [0.717, 2.216], atol=5e-4)
    assert np.isfinite(univariate.moments(PATH, params, (8, 10))).values.tolist() == [True, False]


def test_a_moment_that_the_innovation_lacks_is_infinite():
    model, params = MSGARCH(1, dist="t", mean="zero"), GARCH_PARAMS | {"nu": 4}
    np.testing.assert_allclose(univariate.moments(model, params), [1, np.inf])
    assert univariate.autocovariance(model, params).isnull().all()


def test_the_lyapunov_exponent_equals_an_integral_and_its_simulated_form():
    def growth(z):
        square, cross = (0.03, -0.1) if z > 0 else (0.2, 0.15)
        return np.log(square * z * z + cross * abs(z) + 0.4) * stats.norm.pdf(z)

    params = CHAIN | BILINEAR | {"alpha_neg[1]": 0.2, "alpha_neg[2]": 0.2}
    wanted = sum(integrate.quad(growth, *side)[0] for side in ((-12, 0), (0, 12)))
    assert univariate.lyapunov_exponent(PATH, params).item() == pytest.approx(wanted, abs=1e-7)
    padded = univariate.lyapunov_exponent(SIMULATED[1][0], SIMULATED[1][1] | params | dict.fromkeys(LAGS, 0))
    assert abs(padded - wanted) < 4 * padded.mc_error < 0.003


@pytest.mark.parametrize("variance", ["gjr", "tgarch", "egarch", "blgarch", "tblgarch"])
def test_news_impact_is_the_next_days_variance(variance, sp500):
    model = MSGARCH(1, variance, mean="zero")
    fit = stvol.fit(model, sp500[:1000])
    for day in (500, 501, 502, 503):
        curve = univariate.news_impact(fit, shocks=[sp500.iloc[day]], variance=fit.variance[day].item())
        assert curve.item() == pytest.approx(fit.variance[day + 1].item())


def test_a_panel_has_a_row_for_each_asset_and_nan_for_a_failed_one():
    returns = panel(3)
    returns[:, 1] = 1.0
    fit = stvol.fit(GARCH, returns)
    for question in (univariate.moments, univariate.lyapunov_exponent, univariate.durations):
        found = question(fit)
        assert found.sel(asset="s1").isnull().all()
        xr.testing.assert_allclose(found.sel(asset="s2").drop_vars("asset"), question(fit.sel(asset="s2")))
    assert univariate.news_impact(fit).dims == ("asset", "shock", "regime")


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda: univariate.moments(GARCH), "needs params"),
        (lambda: univariate.moments(GARCH, GARCH_PARAMS, orders=3), "must be even"),
        (lambda: univariate.moments(stvol.MSBEKK(), {}), "fit of MSGARCH"),
        (lambda: univariate.moments(MSGARCH(2, "tblgarch", mean="zero"), CHAIN | BILINEAR), 'coupling="path"'),
        (lambda: univariate.moments(MSGARCH(1, "egarch", mean="zero"), GARCH_PARAMS | {"gamma": 0}), "logarithm"),
        (lambda: univariate.news_impact(GARCH, GARCH_PARAMS | {"beta": 0.95}), "give a positive variance"),
    ],
)
def test_what_has_no_answer_is_refused(question, message):
    with pytest.raises(stvol.StvolError, match=message):
        question()
