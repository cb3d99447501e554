"""A real `dask scheduler`, with separate `dask worker` processes, over TLS."""

import socket
import ssl
import subprocess
from contextlib import suppress

import pytest
import xarray as xr
from distributed import Client, Security

import stvol
from stvol.engine.schedulers import Distributed
from tests.examples import GARCH, GARCH_PARAMS, panel
from tests.processes import HOST, ROOT, finished_cells, free_port, listening, wait_for


class Cluster:
    def __init__(self, processes, certificates):
        self.processes, self.certificates, self.port = processes, certificates, free_port()
        self.address = f"tls://{HOST}:{self.port}"
        self.flags = ["--scheduler", self.address, *self.identity("client")]
        self.start_scheduler()

    def identity(self, role, folder=None):
        own = (folder or self.certificates) / role
        return ["--tls-ca-file", self.certificates / "ca.pem", "--tls-cert", f"{own}.pem", "--tls-key", f"{own}.key"]

    def start_scheduler(self):
        self.port_flags = ["--host", HOST, "--dashboard-address", f"{HOST}:0", "--no-dashboard"]
        flags = [*self.port_flags, "--protocol", "tls", "--port", self.port, *self.identity("scheduler")]
        self.scheduler = self.processes.server("dask", "scheduler", *flags, port=self.port)

    def worker(self, **options):
        flags = [*self.port_flags, "--nthreads", 1, "--no-nanny", *self.identity("worker")]
        worker = self.processes.module("dask", "worker", self.address, *flags, **options)
        wait_for(lambda: "Registered to" in worker.output())
        return worker

    def client(self):
        authority, cert, key = map(str, self.identity("client")[1::2])
        return Client(self.address, security=Security(tls_ca_file=authority, tls_client_cert=cert, tls_client_key=key))


@pytest.fixture
def cluster(processes, certificates):
    return Cluster(processes, certificates)


def test_a_run_survives_one_worker_dying_and_another_joining(cluster, job, processes, store):
    first = cluster.worker()
    driver = job.under_way(processes, store, *cluster.flags)
    assert {address.ip for each in (first, cluster.scheduler, driver) for address in listening(each)} == {HOST}
    processes.kill(first)
    assert finished_cells(store) < job.expected.sizes["asset"]
    cluster.worker()
    processes.finish(driver)
    job.check(store)


def test_a_run_resumes_after_the_scheduler_dies(cluster, job, processes, store):
    worker = cluster.worker()
    driver = job.under_way(processes, store, *cluster.flags)
    processes.kill(cluster.scheduler)
    assert "again to resume" in processes.finish(driver, status=2)
    processes.kill(worker)
    assert "pending" in processes.stvol("show", store)
    cluster.start_scheduler()
    cluster.worker(), cluster.worker()
    processes.stvol(*job.command(store), *cluster.flags)
    job.check(store)


def test_only_the_authoritys_certificates_get_in(cluster, job, processes, store, tmp_path):
    def greeted():
        with suppress(OSError), context.wrap_socket(socket.create_connection((HOST, cluster.port), 10)) as connection:
            return bool(connection.recv(1))
        return False

    context = ssl.create_default_context(cafile=cluster.certificates / "ca.pem")
    context.check_hostname = False
    assert not greeted()
    context.load_cert_chain(cluster.certificates / "client.pem", cluster.certificates / "client.key")
    assert greeted()
    subprocess.run([ROOT / "deploy/make-certificates.sh", tmp_path / "other"], check=True)
    for flags, complaint in [
        ([cluster.address], "needs a client certificate"),
        ([cluster.address, *cluster.identity("client", tmp_path / "other"), "--cluster", "timeout=1"], "Cannot reach"),
        ([f"tcp://{HOST}:{cluster.port}", "--cluster", "timeout=1"], "Cannot reach"),
    ]:
        assert complaint in processes.stvol(*job.command(store), "--scheduler", *flags, status=2)
    assert not store.exists()


def test_a_worker_of_another_version_or_without_the_store_is_named(cluster, job, processes, store, tmp_path):
    cluster.worker()
    assert "cannot read memory://" in processes.stvol(*job.command("memory://fit.zarr"), *cluster.flags, status=2)
    (tmp_path / "old").mkdir()
    (tmp_path / "old/stvol.py").write_text("__version__ = '0.0.1'")
    cluster.worker(environment={"PYTHONPATH": str(tmp_path / "old")})
    assert "has 0.0.1" in processes.stvol(*job.command(store), *cluster.flags, status=2)


def test_every_verb_uses_an_active_client_and_gives_the_local_result(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("stvol.engine.slabs.SLAB_CELLS", 1000)  # the lazy network then counts as large
    returns, weights = panel(assets=9), stvol.weights.queen(3, 3)
    returns.to_dataset().chunk(time=100).to_zarr(tmp_path / "returns.zarr", consolidated=False)
    lazy = stvol.read_returns(tmp_path / "returns.zarr")
    runs = [
        lambda **how: stvol.simulate(GARCH, GARCH_PARAMS, length=300, assets=5, **how),
        lambda **how: stvol.backtest(GARCH, lazy, window=300, refit_every=50, **how),
        lambda **how: stvol.forecast(stvol.fit(GARCH, lazy), horizon=3, **how),
        lambda **how: stvol.monte_carlo(GARCH, GARCH_PARAMS, length=300, replications=12, **how),
        lambda **how: stvol.fit(stvol.MSSpatialARCH(regimes=1), lazy, weights=weights, **how),
        lambda **how: stvol.fit(stvol.MSSpatialARCH(regimes=1), returns, weights=weights, **how),
        lambda **how: stvol.fit(stvol.MSDCC(regimes=1), returns[:, :3], baskets="pairs", **how),
    ]
    expected = [run().compute() for run in runs]
    cluster.worker(), cluster.worker()
    with cluster.client() as client:
        for n, run in enumerate(runs):
            before = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
            found = run(store=tmp_path / f"{n}.zarr")
            assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > before
            xr.testing.assert_identical(found.compute(), expected[n])


@pytest.mark.parametrize(
    ("chunks", "persisted", "alone"), [((400, 2), False, True), ((50, 9), False, False), ((400, 2), True, False)]
)
def test_a_block_reads_for_itself_unless_blocks_share_their_chunks(
    cluster, tmp_path, monkeypatch, chunks, persisted, alone
):
    returns, compute, sizes = panel(assets=9, length=400), Distributed.compute, []
    returns.chunk(dict(zip(returns.dims, chunks, strict=True))).to_dataset().to_zarr(
        tmp_path / "r.zarr", consolidated=False
    )
    monkeypatch.setattr(
        Distributed, "compute", lambda *given, **how: sizes.append(len(given[1])) or compute(*given, **how)
    )
    expected, lazy = stvol.fit(GARCH, returns), stvol.read_returns(tmp_path / "r.zarr")
    cluster.worker()
    with cluster.client():
        found = stvol.fit(GARCH, lazy.persist() if persisted else lazy, block_size=1)
    assert (sizes == [9]) == alone
    xr.testing.assert_identical(found, expected)
