"""Input and output on an S3 server."""

import os

import fsspec
import pytest

import stvol
from tests.processes import HOST, free_port

SECRET = "a-secret-that-must-not-spread"


@pytest.fixture
def bucket(processes, monkeypatch):
    port = free_port()
    processes.server("moto.server", "--host", HOST, "--port", port, port=port)
    settings = {"ENDPOINT_URL": f"http://{HOST}:{port}", "ACCESS_KEY_ID": "tester", "SECRET_ACCESS_KEY": SECRET}
    settings |= {"EC2_METADATA_DISABLED": "true", "CONFIG_FILE": os.devnull, "DEFAULT_REGION": "us-east-1"}
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
        processes.environment[f"AWS_{name}"] = value
    fsspec.get_filesystem_class("s3").clear_instance_cache()
    files = fsspec.filesystem("s3", use_listings_cache=False)
    files.mkdir("risk")
    return files


def test_a_killed_run_from_s3_to_s3_resumes_on_worker_processes(bucket, job, processes, tmp_path):
    source, store = "s3://risk/returns.zarr", "s3://risk/fit.zarr"
    printed = processes.stvol("ingest", job.source, "--out", source)
    command = [*job.command(store, source), "--block-size", 16]
    driver = job.under_way(processes, store, *command[-2:], source=source)
    with pytest.raises(stvol.StvolError, match="Another run is writing"):
        stvol.fit(stvol.MSGARCH(mean="zero"), source, store=store)
    processes.kill(driver)
    printed += processes.stvol(*command, "--scheduler", "processes", "--report", "fit.html")
    job.check(store)
    stored = b"".join(bucket.cat(bucket.find("risk")).values())
    assert SECRET not in printed + (tmp_path / "fit.html").read_text() and SECRET.encode() not in stored


def test_a_missing_bucket_is_one_message(bucket, job, processes):
    assert "s3://absent" in processes.stvol(*job.command("s3://absent/fit.zarr"), status=2)
    assert "s3://risk/none.zarr" in processes.stvol(*job.command("fit.zarr", "s3://risk/none.zarr"), status=2)
