"""A fit that the user has sorted or selected from gives the right figures, or a clear error."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stvol
from stvol import multivariate
from tests.examples import SWITCHING, panel

RETURNS = panel(3, 301)
CHAIN = stvol.weights.as_weights([[0, 1, 0], [0, 0, 1], [1, 1, 0]])
CASES = {
    "panel": (SWITCHING, None),
    "ccc": (stvol.MSCCC(), None),
    "spatial": (stvol.MSSpatialARCH(), CHAIN),
    "network": (stvol.MSNetworkGARCH(dist="t"), CHAIN),
    "market": (stvol.MSNetworkGARCH(dist="t"), None),
}
VERBS = {
    "forecast": lambda fit: stvol.forecast(fit).variance,
    "diagnose": lambda fit: stvol.diagnose(fit).pvalue,
    "update": lambda fit: stvol.update(fit, RETURNS[-1:]).variance,
}
BACKWARDS = slice(None, None, -1)


@cache
def fitted(case):
    model, weights = CASES[case]
    return stvol.fit(model, RETURNS[:-1], weights)


def reversed_along(fit, *dims):
    return fit.isel(dict.fromkeys(dims, BACKWARDS), missing_dims="ignore")


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("case", CASES)
def test_sorted_parameters_and_regimes_are_refused(case, verb):
    for dims in (["param"], ["param", "param_other"], ["regime"], ["next_regime"]):
        with pytest.raises(stvol.StvolError, match=f"along {dims[0]},"):
            VERBS[verb](reversed_along(fitted(case), *dims))


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("case", ["ccc", "spatial", "network"])
def test_sorted_assets_are_refused_where_their_positions_matter(case, verb):
    for dims in (["asset"], ["asset", "asset_other"]):
        with pytest.raises(stvol.StvolError, match="along asset,"):
            VERBS[verb](reversed_along(fitted(case), *dims))


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("case", ["panel", "market"])
def test_sorted_assets_keep_their_figures_elsewhere(case, verb):
    whole, other = VERBS[verb](fitted(case)), VERBS[verb](reversed_along(fitted(case), "asset"))
    assert_allclose(other.sel(asset=whole.asset), whole, rtol=1e-9)


@pytest.mark.parametrize("case", ["panel", "ccc", "market"])
def test_a_selection_can_be_estimated_again(case):
    fit, pair = fitted(case), ["s2", "s0"]
    selected = fit.sel({dim: pair for dim in ("asset", "asset_other") if dim in fit.dims}).sortby("param")
    again = stvol.update(selected, RETURNS[-1:].sel(asset=pair), refit=True)
    assert_allclose(again.variance, stvol.fit(CASES[case][0], RETURNS.sel(asset=pair)).variance)


@pytest.mark.parametrize("case", ["spatial", "network"])
def test_a_refit_does_not_take_the_weights_of_a_sorted_fit(case):
    with pytest.raises(stvol.StvolError, match="along asset,"):
        stvol.update(reversed_along(fitted(case), "asset"), RETURNS[-1:], refit=True)


@pytest.mark.parametrize("case", CASES)
def test_new_labels_do_no_harm(case):
    fit = fitted(case)
    renamed = fit.assign_coords({dim: ["z", "y", "x"] for dim in ("asset", "asset_other") if dim in fit.dims})
    assert_allclose(stvol.forecast(renamed).variance, stvol.forecast(fit).variance)


@pytest.mark.parametrize("case", ["ccc", "spatial"])
def test_a_sorted_fit_is_refused_as_parameters_also_from_a_store(case, tmp_path):
    model, weights = CASES[case]
    stored = stvol.fit(model, RETURNS[:-1], weights, store=tmp_path / "fit.zarr")
    stored = stvol.update(stored, RETURNS[-1:], store=tmp_path / "fit.zarr")
    fit = reversed_along(stored, "asset", "asset_other")
    with pytest.raises(stvol.StvolError, match="along asset,"):
        stvol.evaluate(model, RETURNS[:, BACKWARDS], fit)
    with pytest.raises(stvol.StvolError, match="along asset,"):
        stvol.simulate(model, fit, 10, weights=None if weights is None else fit)


def test_hedges_need_matching_rows_and_columns_but_not_every_asset():
    fit, pair = fitted("ccc"), ["s2", "s0"]
    ratios = multivariate.hedge_ratios(fit.sel(asset=pair, asset_other=pair), "next")
    covariance = fit.next_covariance.to_pandas()
    assert_allclose(ratios.sel(asset="s2", asset_other="s0"), covariance.at["s2", "s0"] / covariance.at["s0", "s0"])
    for use in (multivariate.hedge_ratios, multivariate.minimum_variance_weights, stvol.summary):
        with pytest.raises(stvol.StvolError, match="along asset,"):
            use(reversed_along(fit, "asset"))


def test_one_of_many_baskets_knows_its_order():
    pairs = stvol.fit(stvol.MSCCC(1), RETURNS, baskets="pairs")
    with pytest.raises(stvol.StvolError, match="along asset,"):
        stvol.forecast(reversed_along(pairs, "asset", "asset_other"))
    with pytest.raises(stvol.StvolError, match="along asset,"):
        stvol.forecast(reversed_along(multivariate.select_basket(pairs, "s0/s1"), "asset", "asset_other"))


def test_a_forecast_needs_a_span_of_days_in_order():
    fit = fitted("panel")
    earlier = stvol.forecast(fit.isel(time=slice(-1))).variance.sel(horizon=1)
    assert_allclose(earlier, fit.variance.isel(time=-1), rtol=1e-6)
    for days, words in ((BACKWARDS, "out of order"), (-1, "no span of days"), (slice(0), "no span of days")):
        with pytest.raises(stvol.StvolError, match=words):
            stvol.forecast(fit.isel(time=days))


@pytest.mark.parametrize("dim", ["param", "regime", "time"])
def test_a_summary_names_the_dimension_that_it_lacks(dim):
    with pytest.raises(stvol.StvolError, match=f"too little along {dim}"):
        stvol.summary(fitted("panel").isel({dim: 0}))


def test_durations_are_not_read_from_a_sorted_transition_matrix():
    assert np.isfinite(stvol.univariate.durations(fitted("panel"))).any()
    with pytest.raises(stvol.StvolError, match="along regime,"):
        stvol.univariate.durations(reversed_along(fitted("panel"), "regime"))


def test_the_tests_and_responses_of_a_bekk_refuse_a_sorted_fit():
    fit = stvol.fit(stvol.MSBEKK(1), RETURNS[:, :2])
    for dim in ("asset", "param", "param_other"):
        with pytest.raises(stvol.StvolError, match=f"along {dim},"):
            multivariate.spillover_tests(reversed_along(fit, dim))
    with pytest.raises(stvol.StvolError, match="out of order"):
        multivariate.impulse_response(reversed_along(fit, "time"), "s0")


def test_backtests_are_compared_by_label():
    one, two = (stvol.backtest(model, RETURNS, 250, 60) for model in (stvol.MSGARCH(1), SWITCHING))
    turned = reversed_along(two, "asset", "level").transpose("level", "asset", ...)
    assert_allclose(stvol.compare(one, turned).mean_loss, stvol.compare(one, two).mean_loss)
