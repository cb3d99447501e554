"""SLURM jobs that are refused or that end early. Shell scripts stand in for SLURM, and start real workers."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import dask_jobqueue  # noqa: F401  it sets a signal handler, so it must first be imported in the main thread
import pytest
import xarray as xr

import stvol
from stvol.engine import slurm
from tests.examples import GARCH, panel
from tests.processes import ROOT, wait_for

pytestmark = pytest.mark.filterwarnings("ignore:Without the SLURM option interface")

_RUN = 'cp "$1" job.sh; setsid bash job.sh >job.log 2>&1 </dev/null & echo $! >>jobs; echo "Submitted batch job $!"'
_QUEUE = 'for job in $(cat jobs); do grep -qs "State:.[RSD]" /proc/$job/status && echo $job; done; true'


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Gives a function that defines SLURM's commands as shell scripts."""

    def define(**scripts):
        for name, script in scripts.items():
            (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
            (tmp_path / name).chmod(0o755)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setattr(slurm, "_CHECK_SECONDS", 0.05)
    (tmp_path / "jobs").touch()
    define(scancel="kill -9 -- -$1; true", squeue=_QUEUE, sinfo="echo node1; echo node2")
    yield define
    for job in (tmp_path / "jobs").read_text().split():
        with suppress(ProcessLookupError):
            os.killpg(int(job), signal.SIGKILL)


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_refused_job_ends_the_run_with_sbatchs_message(adaptive, commands):
    commands(sbatch="echo 'sbatch: error: invalid partition specified' >&2; exit 1")
    returns = panel().chunk(asset=2) if adaptive else panel()  # a lazy panel is read on the cluster before any block
    with pytest.raises(stvol.StvolError, match="sbatch refused the job: sbatch: error: invalid partition"):
        stvol.fit(GARCH, returns, scheduler={"scheduler": "slurm", "adaptive": adaptive})


def test_workers_that_never_join_are_explained(commands):
    commands(sbatch="echo 'Submitted batch job 7'", scancel="true")
    with (
        pytest.warns(stvol.StvolWarning, match="other nodes cannot join"),
        pytest.raises(stvol.StvolError, match="before any worker reached the scheduler.*slurm.interface"),
    ):
        stvol.fit(GARCH, panel(), scheduler="slurm")


def test_a_queue_that_never_answers_ends_the_run(commands, monkeypatch):
    monkeypatch.setattr(slurm, "_MOST_UNANSWERED", 3)
    commands(sbatch="echo 'Submitted batch job 7'", scancel="true", squeue="echo 'no controller' >&2; exit 1")
    with pytest.raises(stvol.StvolError, match=r"squeue keeps failing \(no controller\)"):
        stvol.fit(GARCH, panel(), scheduler="slurm")


def test_a_job_that_reaches_its_walltime_is_submitted_again(commands, tmp_path):
    commands(sbatch=_RUN)
    returns, store = panel(assets=30, length=200), tmp_path / "fit.zarr"
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(stvol.fit, GARCH, returns, scheduler="slurm", store=store, block_size=1)
        wait_for(lambda: len(list(store.glob("status/c/[0-9]*"))) > 3 or run.done())
        assert not run.done(), run.exception()
        os.killpg(int((tmp_path / "jobs").read_text()), signal.SIGKILL)
        xr.testing.assert_identical(run.result(200).compute(), stvol.fit(GARCH, returns))
    assert len((tmp_path / "jobs").read_text().split()) == 2


def test_the_first_import_of_jobqueue_is_explained_in_a_thread_and_leaves_ctrl_c_alone():
    code = """
import signal
from concurrent.futures import ThreadPoolExecutor
from stvol.engine.slurm import _import_jobqueue

print(repr(ThreadPoolExecutor().submit(_import_jobqueue).exception()))
_import_jobqueue()
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
ThreadPoolExecutor().submit(_import_jobqueue).result()
"""
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + code  # pytest may ignore it
    said = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert said.startswith("StvolError") and "import dask_jobqueue" in said
