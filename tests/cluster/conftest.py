import subprocess

import pytest
import xarray as xr

import stvol
from tests.examples import SWITCHING, panel
from tests.processes import ROOT, Processes, finished_cells, wait_for


class PanelFit:
    """A job of a few seconds in many blocks, and what it gives when nothing disturbs it."""

    def __init__(self, folder):
        self.source = folder / "returns.zarr"
        panel(assets=160, length=1500).to_dataset().chunk(asset=16).to_zarr(self.source, consolidated=False)
        self.expected = stvol.fit(SWITCHING, self.source)

    def command(self, store, source=None):
        return ["fit", source or self.source, "--mean", "zero", "--block-size", 2, "--out", store]

    def under_way(self, processes, store, *flags, source=None):
        driver = processes.module("stvol", *self.command(store, source), *flags)
        wait_for(lambda: finished_cells(store) or driver.poll() is not None)
        assert driver.poll() is None, driver.output()
        return driver

    def check(self, store):
        xr.testing.assert_identical(stvol.open_result(store).compute(), self.expected)


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    return PanelFit(tmp_path_factory.mktemp("job"))


@pytest.fixture
def store(tmp_path):
    return tmp_path / "result.zarr"


@pytest.fixture
def processes(tmp_path):
    started = Processes(tmp_path)
    yield started
    started.close()


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    subprocess.run([ROOT / "deploy/make-certificates.sh", folder], check=True)
    return folder
