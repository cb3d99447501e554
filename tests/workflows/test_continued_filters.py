"""An update that continues from the stored state, against one that filters the whole history again."""

import os

import numpy as np
import pytest
import xarray as xr

import stvol
from stvol.workflows import updating
from stvol.workflows.history import extension
from tests.examples import GARCH, SWITCHING, panel

pytestmark = pytest.mark.filterwarnings("ignore::stvol.StvolWarning")

RETURNS = panel(6).copy()
RETURNS[:385, 1] = np.nan  # too short to fit on its own
RETURNS[:394, 2] = np.nan  # listed during the new days
RETURNS[360:396, 3] = np.nan  # suspended
RETURNS[[389, 391, 399], 4] = np.nan
NETWORK = stvol.MSNetworkGARCH(dist="t")
RING = np.roll(np.eye(6), 1, axis=1) + np.roll(np.eye(6), -1, axis=1)


def updated(monkeypatch, fit, returns, whole, **options):
    with monkeypatch.context() as patch:
        if whole:
            patch.setattr(extension, "only_adds_days", lambda *_: False)
        else:
            patch.delattr(updating, "run_fit")
        return stvol.update(fit, returns, **options)


def assert_same(found, expected):
    xr.testing.assert_allclose(found.compute(), expected.compute(), rtol=1e-10, atol=1e-12)
    assert found.attrs == expected.attrs


@pytest.mark.parametrize(
    ("model", "weights"),
    [
        (GARCH, None),
        (stvol.MSGARCH(2, "gjr", "t", switching=["mu", "omega"], burn=3), None),
        (stvol.MSGARCH(1, "aparch", order=(2, 2), init="unconditional"), None),
        (NETWORK, None),
        (stvol.MSNetworkGARCH(1, "gjr", "normal"), RING),
    ],
)
def test_it_gives_what_a_whole_new_filter_does(monkeypatch, tmp_path, model, weights):
    store = tmp_path / "fit.zarr"
    short = whole = stvol.fit(model, RETURNS[:390], weights, store=store, block_size=4).compute()
    for days in (slice(390, 391), slice(388, 397), slice(397, 400)):
        whole = updated(monkeypatch, whole, RETURNS[days], True)
        assert_same(short := updated(monkeypatch, short, RETURNS[days], False), whole)
        assert_same(updated(monkeypatch, store, RETURNS[days], False, store=store), whole)
    xr.testing.assert_identical(stvol.update(short, RETURNS[-2:]), short)
    assert stvol.verify(store)


def test_one_series_grows_across_several_chunks(monkeypatch, tmp_path):
    series, store = RETURNS[:, 0], tmp_path / "fit.zarr"
    fit = stvol.fit(SWITCHING, series[:120], store=store).compute()
    first = os.stat(store / "variance/c/0").st_ino
    for days in (slice(120, 240), slice(240, 250), slice(250, 400)):
        new = updated(monkeypatch, stvol.open_result(store), series[days], False, store=store)
    assert_same(new, updated(monkeypatch, fit, series, True))
    assert os.stat(store / "variance/c/0").st_ino == first


@pytest.mark.parametrize("name", ["omega[1]", "nu[2]", "p[1,1]", "returns"])
def test_an_edited_fit_is_filtered_again(monkeypatch, name):
    fit = stvol.fit(stvol.MSGARCH(2, dist="t"), RETURNS[:390, [0, 5]])
    if name == "returns":
        fit["returns"][385] += 3.0
    elif name == "p[1,1]":
        fit["params"].loc[:, ["p[1,1]", "p[1,2]"]] = [0.5, 0.5]
    else:
        fit["params"].loc[:, name] *= 1.5
    new = RETURNS[390:, [0, 5]]
    assert_same(stvol.update(fit, new), updated(monkeypatch, fit, new, True))


def test_damaged_paths_are_computed_again(monkeypatch, tmp_path):
    fit = stvol.fit(GARCH, RETURNS[:390], store=(store := tmp_path / "fit.zarr"), block_size=2).compute()
    (store / "variance/c/0/2").write_bytes(b"damaged")
    assert_same(stvol.update(store, RETURNS[390:], store=store), updated(monkeypatch, fit, RETURNS[390:], True))
    assert stvol.verify(store)
