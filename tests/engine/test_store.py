import json

import numpy as np
import pytest
import xarray as xr

import stvol
from stvol.engine import cluster
from stvol.estimation.estimator import Estimator
from tests.examples import GARCH, SWITCHING, panel


@pytest.fixture(scope="module")
def returns():
    return panel()


@pytest.fixture
def solved(monkeypatch):
    """The series that get fitted; the fourth one raises while `solved.breaks` is set."""

    class Log(list):
        breaks = False

    log, fit = Log(), Estimator.fit

    def counting(*arguments):
        if log.breaks and len(log) == 3:
            raise KeyboardInterrupt
        log.append(arguments[2])
        return fit(*arguments)

    monkeypatch.setattr(Estimator, "fit", counting)
    return log


@pytest.mark.parametrize("name", ["fit.zarr", "fit.nc"])
def test_a_stopped_run_resumes_without_redoing_a_block(name, returns, solved, tmp_path):
    solved.breaks = True
    with pytest.raises(KeyboardInterrupt):
        stvol.fit(GARCH, returns, store=tmp_path / name, workers=1, block_size=2)
    (written,) = tmp_path.iterdir()
    partial = stvol.open_result(written).compute()
    pending = partial.status == "pending"
    assert pending.sum() == 4 and "2 of 6 done" in stvol.summary(partial)
    assert partial[["params", "nobs", "variance"]].sel(asset=pending).to_dataarray().isnull().all()

    solved.breaks = False
    solved.clear()
    stvol.fit(GARCH, returns.chunk(time=70), store=tmp_path / name, block_size=5)
    finished = stvol.fit(GARCH, returns, store=tmp_path / name)
    assert len(solved) == 4 and [path.name for path in tmp_path.iterdir()] == [name]
    xr.testing.assert_equal(finished.compute(), stvol.fit(GARCH, returns))


@pytest.mark.filterwarnings("error")
def test_plain_xarray_reads_a_store_and_writes_netcdf(returns, tmp_path):
    in_memory = stvol.fit(SWITCHING, returns)
    assert stvol.fit(SWITCHING, returns, store=tmp_path / "fit.zarr").variance.chunks
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "fit.zarr").compute(), in_memory)
    in_memory.to_netcdf(tmp_path / "fit.nc")
    assert stvol.summary(stvol.open_result(tmp_path / "fit.nc")) == stvol.summary(in_memory)


@pytest.mark.parametrize("name", ["fit.zarr", "fit.nc"])
def test_another_job_is_refused_unless_it_overwrites(name, returns, tmp_path):
    store = tmp_path / name
    first = stvol.fit(GARCH, returns, store=store).compute()
    changed = returns.copy()
    changed[200, 3] += 1e-9
    for model, data, options, complaint in [
        (SWITCHING, returns, {}, "another model"),
        (GARCH, changed, {}, "other data"),
        (GARCH, returns.assign_coords(asset=list("abcdef")), {}, "other data"),
        (GARCH, returns, {"seed": 1}, "seed"),
    ]:
        with pytest.raises(stvol.StvolError, match=complaint):
            stvol.fit(model, data, store=store, **options)
    xr.testing.assert_identical(stvol.open_result(store).compute(), first)
    assert "time" not in stvol.fit(SWITCHING, returns, store=store, overwrite=True, paths=False).dims


def test_what_is_not_ours_is_never_touched(returns, tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/thesis.tex").write_text("years of work")
    (tmp_path / "file.nc").write_text("notes")
    (tmp_path / "file.zarr").write_text("notes")
    xr.Dataset({"x": ("n", np.ones(2))}).to_zarr(tmp_path / "other.zarr", consolidated=False)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    for name in ("folder", "file.nc", "file.zarr", "other.zarr"):
        with pytest.raises(stvol.StvolError, match="not a stvol"):
            stvol.fit(GARCH, returns, store=tmp_path / name, overwrite=True)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


def test_the_input_store_cannot_be_overwritten(returns, tmp_path):
    fit = stvol.fit(GARCH, returns, store=tmp_path / "fit.zarr")
    with pytest.raises(stvol.StvolError, match="where the input is read from"):
        stvol.fit(SWITCHING, fit.returns, store=tmp_path / "fit.zarr", overwrite=True)


def test_a_newer_format_asks_for_an_upgrade(returns, tmp_path):
    stvol.fit(GARCH, returns[:, 0], store=tmp_path / "fit.zarr")
    root = tmp_path / "fit.zarr/zarr.json"
    metadata = json.loads(root.read_text())
    metadata["attributes"]["format_version"] += 1
    root.write_text(json.dumps(metadata))
    with pytest.raises(stvol.StvolError, match="Upgrade stvol"):
        stvol.open_result(tmp_path / "fit.zarr")


def test_a_machine_with_many_cores_gets_a_block_for_each(monkeypatch, tmp_path):
    monkeypatch.setattr(cluster, "_cores", lambda: 40)
    fit = stvol.fit(GARCH, panel(80, 60), store=tmp_path / "fit.zarr", paths=False)
    assert len(fit.loglik.chunks[0]) >= 40
