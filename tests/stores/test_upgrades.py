"""A fit that the release 62c0403 began, and was interrupted in, still verifies, resumes and updates."""

import os
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stvol
from stvol.core.records import FIT_VARIABLES
from stvol.core.variable import Variable
from stvol.io.schema import ResultSchema
from stvol.workflows.adapters import univariate
from tests.examples import GARCH


@pytest.fixture
def returns(tmp_path, monkeypatch):
    """140 days of four assets. Beside them, fit.zarr has a fit of 120 days in which two assets are pending."""
    with tarfile.open(Path(__file__).with_name("interrupted_62c0403.tar.xz")) as files:
        files.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return stvol.read_returns("returns.csv", kind="returns")


def add_variable(monkeypatch):
    """Give fits an optional variable over a new dimension, as a later release may."""
    declare, work = ResultSchema.declare, univariate._FitAssets.__call__

    def declaring(self, names, **how):
        self.coords["side"] = pd.Index(["left", "right"], dtype=object)
        declare(self, [*names, "novelty"], **how)

    def working(self, region, *parts, **into):
        arrays = work(self, region, *parts, **into)
        arrays["novelty"][...] = 1
        return arrays

    monkeypatch.setitem(FIT_VARIABLES, "novelty", Variable("side", "a later addition", optional=True))
    monkeypatch.setattr(ResultSchema, "declare", declaring)
    monkeypatch.setattr(univariate._FitAssets, "__call__", working)


def test_it_resumes_with_later_variables_blank_in_its_blocks_and_then_updates(returns, monkeypatch):
    add_variable(monkeypatch)
    before = stvol.open_result("fit.zarr").compute()
    assert stvol.verify("fit.zarr") and "format 1" in str(stvol.verify("fit.zarr"))
    with pytest.warns(stvol.StvolWarning) as said:
        fit = stvol.fit(GARCH, returns[:120], store="fit.zarr").compute()
    for text in (" ".join(str(each.message) for each in said), stvol.summary(fit)):
        assert "blank in its blocks" in text and "novelty" in text and "resumed by" in text
    np.testing.assert_array_equal(fit.novelty.sel(side="left"), [1, 1, np.nan, np.nan])
    np.testing.assert_array_equal(fit.params[2:], before.params[2:])
    np.testing.assert_array_equal(fit.params[:2], stvol.fit(GARCH, returns[:120]).params[:2])
    assert stvol.verify("fit.zarr")
    updated = stvol.update("fit.zarr", returns[120:], store="fit.zarr")
    assert (updated.nobs == 140).all() and (updated.novelty == 1).all() and updated.attrs["format_version"] == 2
    assert stvol.verify("fit.zarr")


def test_a_variable_added_to_a_store_with_checksums_is_checked_like_the_others(returns, monkeypatch):
    stvol.fit(GARCH, returns, store="new.zarr", block_size=2, paths=False)
    add_variable(monkeypatch)
    with pytest.warns(stvol.StvolWarning, match="blank"):
        assert stvol.fit(GARCH, returns, store="new.zarr", paths=False).novelty.isnull().all()
    assert stvol.verify("new.zarr")
    os.remove("new.zarr/novelty/c/1/0")
    assert len(stvol.verify("new.zarr").damage) == 1


def test_a_lost_or_truncated_chunk_is_found_without_checksums(returns):
    os.remove("fit.zarr/returns/c/0/1")
    os.truncate("fit.zarr/loglik/c/1", 20)
    os.remove("fit.zarr/time/c/0")
    assert sorted(part.split()[2] for part in stvol.verify("fit.zarr").damage) == [
        "loglik/c/1",
        "returns/c/0/1",
        "time/c/0",
    ]
    with pytest.warns(stvol.StvolWarning):
        fit = stvol.fit(GARCH, returns[:120], store="fit.zarr")
    assert fit.returns.equals(returns[:120]) and stvol.verify("fit.zarr")
