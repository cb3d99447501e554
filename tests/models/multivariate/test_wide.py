"""The hand-written filter and gradient of wide BEKKs, against the recorded ones."""

import numpy as np
import pytest

import stvol
from stvol import MSBEKK
from stvol.models.base import DataSpec, Sample
from stvol.models.multivariate.bekk import estimation, starts
from stvol.models.multivariate.bekk import spec as bekk


def likelihood_of(model, returns):
    assets = returns.shape[1]
    sample = Sample(returns, DataSpec(assets=tuple(map(str, range(assets)))))
    return estimation._second_step(bekk.BekkSpec(model, assets), sample)


def heavy_tailed(days, assets):
    rng = np.random.default_rng(0)
    return 0.1 + rng.standard_t(6, (days, assets)) + rng.standard_normal((days, 1))


@pytest.fixture
def always_wide(monkeypatch):
    monkeypatch.setattr(bekk, "_MOST_RECORDED", 1)


def everything(model, returns):
    """The log-likelihood and all its gradients at four different starts, and the days' states at the first."""
    problem = likelihood_of(model, returns)
    thetas = problem.starts(4, 0)
    thetas *= np.random.default_rng(1).uniform(0.999, 1.0, thetas.shape)
    found = [np.append(*problem.objective(theta)) for theta in thetas]
    for by_constants, by_rows in problem.likelihood.data_gradients(thetas):
        found += [*by_constants.values(), by_rows]
    states, daily = next(problem.likelihood.days(thetas[0]))
    return problem.spec, [*found, states["prob"], states["candidates"], daily]


@pytest.mark.parametrize(
    ("assets", "options"),
    [
        (4, {"regimes": 1, "structure": "diagonal", "targeting": True}),
        (7, {"regimes": 2, "structure": "scalar", "targeting": True}),
        (5, {"regimes": 3, "structure": "diagonal", "targeting": True, "dist": "t", "asymmetric": True}),
        (6, {"regimes": 2, "structure": "diagonal", "targeting": False, "mean": "zero"}),
    ],
)
def test_the_closed_form_equals_the_recorded_filter(assets, options, monkeypatch):
    monkeypatch.setattr("stvol.core.autodiff.routines.MOST_COMPILED_TERMS", 0)
    returns = heavy_tailed(80, assets)
    recorded, expected = everything(MSBEKK(**options), returns)
    assert not recorded.closed_form
    monkeypatch.setattr(bekk, "_MOST_RECORDED", 1)
    wide, found = everything(MSBEKK(**options), returns)
    assert wide.closed_form
    for ours, theirs in zip(found, expected, strict=True):
        assert np.isfinite(theirs).all()
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("regimes", [1, 2])
def test_an_idle_lane_leaves_the_others_as_they_were(regimes, always_wide):
    problem = likelihood_of(MSBEKK(regimes, "diagonal", targeting=True), heavy_tailed(60, 5))
    objective, theta = problem.objective, problem.starts(1, 0)[0]
    value, gradient = objective(theta)
    objective.theta[:, ::2] = np.nan
    objective.evaluate(0, objective.days)
    assert np.isnan(objective.loglik.total[0, ::2]).all()
    assert (objective.loglik.total[0, 1::2] == value).all()
    np.testing.assert_array_equal(objective.gradient[: len(theta), 1], gradient)


def test_a_rejected_point_keeps_its_value_and_spares_its_gradient(always_wide):
    problem = likelihood_of(MSBEKK(2, "diagonal", targeting=True), heavy_tailed(60, 5))
    objective, theta = problem.objective, problem.starts(1, 0)[0]
    value, gradient = objective(theta)
    objective.loglik.rejected_below[0] = value + np.array([1.0, 0.0, -1.0, -np.inf])
    objective.evaluate(0, objective.days)
    assert (objective.loglik.total[0] == value).all() and np.isnan(objective.gradient[0, 0])
    np.testing.assert_array_equal(objective.gradient[: len(theta), 1:].T, [gradient] * 3)


def test_the_daily_scores_add_up_to_the_gradient(always_wide):
    problem = likelihood_of(MSBEKK(2, "diagonal", targeting=True), heavy_tailed(60, 5))
    theta = problem.starts(2, 0)[1]
    scores = problem.likelihood.daily_scores(theta)
    np.testing.assert_allclose(scores.sum(axis=1), problem.objective(theta)[1], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("options", [{"targeting": True, "dist": "t"}, {"mean": "zero", "switching": ["C", "B"]}])
def test_a_scalar_vector_keeps_its_likelihood_in_the_diagonal_model(options, always_wide):
    scalar, diagonal = (likelihood_of(MSBEKK(2, x, **options), heavy_tailed(60, 4)) for x in ("scalar", "diagonal"))
    theta = scalar.starts(1, 0)[0]
    nested = starts.from_scalar(diagonal.spec, scalar.spec, theta)
    assert diagonal.objective(nested)[0] == pytest.approx(scalar.objective(theta)[0], rel=1e-12)


def test_a_wide_diagonal_fit_from_the_scalar_optima_beats_the_truth(always_wide, monkeypatch):
    monkeypatch.setattr(estimation, "_MOST_ASSETS_FROM_GUESSES", 0)
    model = MSBEKK(2, "diagonal", mean="zero", targeting=False, switching=["C"])
    truth = {"p[1,1]": 0.95, "p[2,2]": 0.9, "A_1_1": 0.2, "A_2_2": 0.4, "B_1_1": 0.8, "B_2_2": 0.6}
    for regime, size in ((1, 0.4), (2, 1.5)):
        truth |= {f"C_1_1[{regime}]": size, f"C_2_1[{regime}]": 0.2, f"C_2_2[{regime}]": size}
    returns = stvol.simulate(model, truth, 1000, seed=0).returns
    fit = stvol.fit(model, returns)
    assert model.spec(DataSpec(("a", "b"))).closed_form
    assert fit.status.item() == "ok" and "only from the scalar model's optima" in fit.message.item()
    assert fit.loglik.item() > stvol.evaluate(model, returns, truth).loglik.item()
    assert "scalar model" not in stvol.fit(model, returns, starts=4).message.item()
