"""Estimation with priors, against quadrature, ArviZ and plain mixtures over the draws."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, special, stats

import stvol
from stvol import MSBEKK, MSGARCH
from stvol.core import convergence
from stvol.estimation import priors
from stvol.estimation.posterior import Posterior
from stvol.models.base import Sample
from tests.examples import panel

GARCH = MSGARCH(1, mean="zero")
SWITCHING = MSGARCH(2, mean="zero")
TRUTH = {"omega[1]": 0.03, "omega[2]": 1.0, "alpha": 0.08, "beta": 0.8, "p[1,1]": 0.99, "p[2,2]": 0.98}
QUICK = {"name": "mcmc", "draws": 60, "warmup": 80, "retries": 0}


@cache
def returns(days=1000):
    drawn = stvol.simulate(SWITCHING, TRUTH, days, seed=1).returns.values
    return pd.Series(drawn, pd.bdate_range("2015-01-01", periods=days))


@cache
def sampled():
    return stvol.fit(SWITCHING, returns()[:990], method="mcmc")


def arch_posterior(y):
    """The log posterior of an ARCH(1) on a grid of the log odds of its two shares, written out from the manual."""
    variance = np.mean(y**2)
    u, v = np.meshgrid(np.linspace(-11, -5, 301), np.linspace(-9, 4, 301), indexing="ij")
    omega, alpha = 1e3 * variance * special.expit(u), special.expit(v)
    h = omega[..., None] + alpha[..., None] * y[:-1] ** 2
    loglik = -0.5 * (np.log(h) + y[1:] ** 2 / h).sum(axis=-1)
    log_prior = stats.norm.logpdf(u, special.logit(0.5 / 1e3), 1.0) + stats.norm.logpdf(v, special.logit(0.2), 1.5)
    return omega, alpha, loglik + log_prior


def test_a_small_posterior_equals_quadrature():
    y, model = returns().values[:80], MSGARCH(1, mean="zero", burn=1, fixed={"beta": 0})
    options = {"priors": {"omega": (0.5, 1.0), "alpha": (0.2, 1.5)}}
    omega, alpha, log_density = arch_posterior(y)
    weight = special.softmax(log_density)
    fit = stvol.fit(model, y, method={"name": "mcmc", "draws": 3000, **options})
    mode = stvol.fit(model, y, method={"name": "map", **options})
    for name, grid in {"omega": omega, "alpha": alpha}.items():
        mean = (weight * grid).sum()
        deviation, own = np.sqrt((weight * (grid - mean) ** 2).sum()), fit.sel(param=name)
        assert abs(own.params - mean) < 4 * deviation / np.sqrt(own.ess_bulk)
        assert own.std_error.item() == pytest.approx(deviation, rel=0.05)
        assert mode.params.sel(param=name).item() == pytest.approx(grid.flat[log_density.argmax()], rel=0.03)
    assert fit.r_hat.sel(param="beta").isnull() and (fit.draws.sel(param="beta") == 0).all()


@pytest.mark.parametrize("given", [{}, {"*": "uniform"}, {"omega[2]": "uniform", "p": (0.9, 0.5)}])
def test_the_gradient_of_the_log_posterior(given):
    problem = MSGARCH(2, "gjr", "t").problem(Sample(returns().values))
    posterior = Posterior.of(problem.objective, priors.resolve(problem.table, priors.checked(given)), problem.scales)

    def at(point):
        posterior.point[:] = point[:, None]
        posterior.evaluate(0, problem.objective.days)
        return problem.objective.loglik.total[0, 0], posterior.point_gradient[:, 0].copy()

    point = posterior.center + np.random.default_rng(0).normal(0, 0.7, len(posterior.center))
    slopes = [(at(point + step)[0] - at(point - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(point))]
    np.testing.assert_allclose(at(point)[1], slopes, rtol=1e-4, atol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_diagnostics_equal_those_of_arviz():
    import arviz

    fit = sampled()
    posterior = arviz.convert_to_dataset(fit[["draws"]])
    np.testing.assert_allclose(fit.r_hat, arviz.rhat(posterior)["draws"], rtol=1e-10)
    np.testing.assert_allclose(fit.ess_bulk, arviz.ess(posterior, method="bulk")["draws"], rtol=1e-8)
    np.testing.assert_allclose(fit.ess_tail, arviz.ess(posterior, method="tail")["draws"], rtol=1e-8)
    stuck = np.random.default_rng(0).normal(size=(3, 101)).cumsum(axis=1).round()
    assert convergence.r_hat(stuck[..., None])[0] == pytest.approx(arviz.rhat(stuck))
    assert convergence.ess_bulk(stuck[..., None])[0] == pytest.approx(arviz.ess(stuck))


def test_labels_are_not_mixed_and_intervals_hold_the_estimates():
    fit = sampled()
    assert fit.status == "ok" and (fit.draws.sel(param="omega[1]") < fit.draws.sel(param="omega[2]")).all()
    np.testing.assert_allclose(fit.params, fit.draws.mean(["chain", "draw"]))
    lower, upper = fit.volatility_interval.T
    assert ((lower < np.sqrt(fit.variance)) & (np.sqrt(fit.variance) < upper)).all()
    assert (
        "R-hat" in stvol.summary(fit) and len(stvol.plot.trace(fit).axes) == len(stvol.plot.posterior(fit).axes) == 10
    )


def test_priors_are_free_of_units():
    fit, scaled = (stvol.fit(SWITCHING, factor * returns(), method="map") for factor in (1.0, 0.01))
    units = [1e-4 if name.startswith("omega") else 1.0 for name in fit.param.values]
    np.testing.assert_allclose(scaled.params, fit.params * units, rtol=1e-3)


def test_the_forecast_is_the_quantile_of_the_mixture_over_draws():
    y = returns()[:150]
    fit = stvol.fit(GARCH, y, method={**QUICK, "draws": 10})
    each = [stvol.evaluate(GARCH, y, draw) for draw in fit.draws.stack(all=["chain", "draw"]).T]
    sigma = np.sqrt([stvol.forecast(one, levels=None).variance.item() for one in each])
    quantile = optimize.brentq(lambda x: stats.norm.cdf(x / sigma).mean() - 0.01, -100, 0)
    assert stvol.forecast(fit, levels=0.01).value_at_risk.item() == pytest.approx(quantile, rel=1e-9)
    test = stvol.backtest(GARCH, returns()[:153], 150, levels=0.01, method={**QUICK, "draws": 10})
    assert test.value_at_risk[0].item() == pytest.approx(quantile, rel=1e-9)
    updated = stvol.update(fit, returns()[150:153])
    np.testing.assert_allclose(updated.variance[-3:], test.variance, rtol=1e-9)
    np.testing.assert_allclose(updated.volatility_interval[:150], fit.volatility_interval)
    xr.testing.assert_equal(updated.draws, fit.draws)

    daily = np.array([stats.norm.logpdf(y, scale=np.sqrt(one.variance)) for one in each])
    waic = -2 * (np.log(np.exp(daily).mean(axis=0)) - daily.var(axis=0, ddof=1)).sum()
    assert fit.waic.item() == pytest.approx(waic)
    assert fit.dic.item() == pytest.approx(-2 * daily.sum(axis=1).mean() + 2 * daily.sum(axis=1).var(ddof=1))


@pytest.mark.parametrize("model", [GARCH, MSBEKK(1, structure="scalar")], ids=repr)
def test_the_pit_is_the_mean_over_draws_also_after_an_update(model):
    table = panel(2, 210) if isinstance(model, MSBEKK) else returns()[:210]
    fit = stvol.fit(model, table[:200], method={**QUICK, "draws": 10})
    each = [stvol.evaluate(model, table[:200], draw).pit for draw in fit.draws.stack(all=["chain", "draw"]).T]
    for found in (fit.pit, stvol.update(fit, table[200:]).pit[:200]):
        np.testing.assert_allclose(found, np.mean(each, axis=0), rtol=1e-9)


def test_short_chains_are_not_ok_and_compare_ranks_by_waic():
    short = stvol.fit(SWITCHING, returns(), method={**QUICK, "draws": 10})
    assert short.status == "not_converged" and "effective sample size" in short.message.item()
    ranking = stvol.compare(stvol.fit(GARCH, returns()[:990], method="mcmc"), sampled())
    assert ranking.winner == SWITCHING.label and ranking.dic[1] < ranking.dic[0]
    with pytest.raises(stvol.StvolError, match="DIC needs"):
        stvol.compare(stvol.fit(GARCH, returns()[:990]), sampled(), criterion="dic")


def test_a_panel_has_the_draws_of_its_series(tmp_path):
    table = panel(3)
    fit = stvol.fit(GARCH, table[:390], method=QUICK, store=tmp_path / "fit.zarr", workers=2, block_size=1)
    np.testing.assert_array_equal(fit.draws[1], stvol.fit(GARCH, table[:390, 1], method=QUICK).draws)
    updated = stvol.update(fit, table[390:])
    assert updated.volatility_interval.notnull().all()
    assert (stvol.forecast(updated, 2, simulations=1000).value_at_risk < 0).all()
    assert "posterior mean" in stvol.forecast(updated, portfolio="equal").message.item()
    assert len(stvol.export(updated, tmp_path / "tables")) > 3


@pytest.mark.parametrize(
    "model",
    [MSBEKK(1, structure="scalar"), MSBEKK(1, structure="scalar", targeting=True), stvol.MSNetworkGARCH(1)]
    + [stvol.MSSpatialARCH(1)],
    ids=repr,
)
def test_other_families_agree_with_maximum_likelihood(model):
    table, where = panel(2, 1520), {"weights": 1 - np.eye(2)} if model.adapter == "spatial" else {}
    likeliest = stvol.fit(model, table[:1500], errors="hessian", **where)
    for method in ("map", {**QUICK, "draws": 100}):
        fit = stvol.fit(model, table[:1500], method=method, **where)
        assert 0 < likeliest.loglik - fit.loglik < 2 * fit.sizes["param"]
    assert abs(fit.dic - likeliest.aic) < 3 * fit.sizes["param"]
    ahead = stvol.forecast(stvol.update(fit, table[1500:]), 2, simulations=1000)
    plain = stvol.forecast(stvol.update(likeliest, table[1500:]), 2, simulations=1000)
    assert "draws from the posterior" in ahead.message.item()
    np.testing.assert_allclose(ahead.variance[0], plain.variance[0], rtol=0.25)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (stvol.MSDCC(), {}, "two steps"),
        (MSBEKK(filter="kalman-regime"), {}, "likelihood of the returns"),
        (GARCH, {"priors": {"alpah": (0.1, 1)}}, "alpha"),
        (GARCH, {"priors": {"alpha": (0.1, 0)}}, "positive spread"),
        (GARCH, {"priors": {"beta": (1.5, 1)}}, "must lie between"),
        (MSGARCH(6), {}, "at most 5 regimes"),
        (GARCH, {"draws": 0}, "draws"),
    ],
)
def test_refusals(model, options, words):
    with pytest.raises(stvol.StvolError, match=words):
        stvol.fit(model, panel(2), method={"name": "mcmc", **options})
