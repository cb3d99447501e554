"""Fits that are made in a batch, against the same fits made one at a time."""

import numpy as np
import pytest
import xarray as xr

import stvol
from stvol.estimation.estimator import Estimator
from tests.examples import GARCH, panel

rng = np.random.default_rng(0)
RETURNS = np.column_stack([panel(8).values, rng.standard_normal((400, 6)), rng.standard_t(4, (400, 3))])
RETURNS[rng.random(400) < 0.5, 0] = 0.0
RETURNS[:50, 1] = np.nan
RETURNS[200:, 2] = 0.3


@pytest.fixture
def single_fits(monkeypatch):
    made, fit = [], Estimator.fit
    monkeypatch.setattr(Estimator, "fit", lambda *args: made.append(1) or fit(*args))
    return made


@pytest.mark.parametrize(
    ("model", "errors"),
    [
        (GARCH, "sandwich"),
        (stvol.MSGARCH(1, "gjr", "t", init="sample", burn=2), "sandwich"),
        (stvol.MSGARCH(1, "tgarch", fixed={"alpha_pos": 0.02}), "hessian"),
        (stvol.MSGARCH(1, "ewma"), "none"),
    ],
)
def test_a_batch_gives_exactly_the_single_fits(model, errors, single_fits):
    together = stvol.fit(model, RETURNS, errors=errors, block_size=RETURNS.shape[1])
    assert 0 < len(single_fits) < RETURNS.shape[1] - 4
    xr.testing.assert_identical(together, stvol.fit(model, RETURNS, errors=errors, block_size=1))


def test_the_bic_of_one_regime_is_the_same_in_a_batch():
    fits = [stvol.fit(stvol.MSGARCH(), RETURNS[:, :9], starts=2, block_size=size) for size in (9, 1)]
    xr.testing.assert_identical(*fits)


def test_a_series_that_cannot_be_fitted_spoils_no_other():
    returns = RETURNS[:, 3:9].copy()
    returns[:, 1], returns[5, 2] = 1.0, np.inf
    assert stvol.fit(GARCH, returns, block_size=6).status.values.tolist() == ["ok", "failed", "failed", *["ok"] * 3]


def test_a_study_is_the_same_in_batches(single_fits):
    truth = {"omega": 0.05, "alpha": 0.1, "beta": 0.85}
    together = stvol.monte_carlo(GARCH, truth, 200, 40, block_size=40)
    assert len(single_fits) < 20
    xr.testing.assert_equal(together, stvol.monte_carlo(GARCH, truth, 200, 40, block_size=1))


@pytest.mark.parametrize(
    ("model", "errors"),
    [
        (stvol.MSGARCH(2), "sandwich"),
        (stvol.MSGARCH(2, "gjr", "t", "zero", init="unconditional", burn=1), "sandwich"),
        (stvol.MSGARCH(2, fixed={"beta[2]": 0.5}, mixture=True), "hessian"),
        (stvol.MSGARCH(2, dist="t", switching=["omega"]), "none"),
    ],
)
def test_a_batch_with_two_regimes_gives_exactly_the_single_fits(model, errors, single_fits):
    from arch.data import nasdaq, sp500

    prices = np.log([each.load()["Adj Close"].to_numpy()[:4801] for each in (nasdaq, sp500)])
    returns = 100 * np.diff(prices).reshape(-1, 800).T
    returns[::3, 0] = 0.0
    together = stvol.fit(model, returns, errors=errors, block_size=12)
    assert 0 < len(single_fits) < 8
    xr.testing.assert_identical(together, stvol.fit(model, returns, errors=errors, block_size=1))
