"""A real SLURM of one node, from Debian's slurmctld, slurmd, slurm-client and munge."""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest

from stvol.engine.slurm import slurm_arguments
from tests.processes import HOST, ROOT, wait_for

_CONFIGURATION = """
ClusterName=test
SlurmctldHost={node}({host})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
NodeName={node} NodeAddr={host} CPUs=2 RealMemory=8000
PartitionName=normal Nodes=ALL Default=YES State=UP
"""


@pytest.fixture
def slurm(processes):
    """Gives a function that runs a command on the node, which is a network namespace that holds only loopback."""
    if os.geteuid() or not all(map(shutil.which, ("slurmctld", "slurmd", "sbatch", "munged", "ip", "nsenter"))):
        pytest.skip("SLURM's daemons need root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2")
    if subprocess.run(["unshare", "--net", "--uts", "true"]).returncode:
        pytest.skip("this machine allows no namespaces")
    # SLURM resolves no name on a machine whose only address is 127.0.0.1.
    setup = "ip link set lo up; ip address add 127.0.0.2/8 dev lo; hostname localhost; echo up; exec sleep 1d"
    node = processes.start("unshare", "--net", "--uts", "sh", "-c", setup)
    wait_for(node.output)
    inside = ["nsenter", "--target", node.pid, "--net", "--uts"]

    def ask(*command):
        return processes.finish(processes.start(*inside, *command))

    with tempfile.TemporaryDirectory() as folder:  # short, as it holds sockets
        configuration = Path(folder, "slurm.conf")
        configuration.write_text(_CONFIGURATION.format(node="localhost", host=HOST, folder=folder, ports=(6817, 6818)))
        processes.environment["SLURM_CONF"] = str(configuration)
        Path(folder, "munge.key").write_bytes(os.urandom(128))
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        processes.start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_for(Path(folder, "munge.socket").exists)
        processes.start(*inside, "slurmctld", "-D")
        processes.start(*inside, "slurmd", "-D")
        wait_for(lambda: ask("sinfo", "--noheader", "--format=%t").strip().endswith("idle"))
        yield ask
        ask("scancel", "--user=root")
        wait_for(lambda: not ask("squeue", "--noheader"))
        processes.close()


@pytest.mark.parametrize("options", [["slurm.cores=1"], ["adaptive=true", "slurm.interface=lo"]], ids=["fixed", "tls"])
def test_a_fit_on_slurm_equals_the_local_one(options, slurm, job, store):
    flags = ["--scheduler", "slurm", "--workers", 2, *(word for each in options for word in ("--cluster", each))]
    slurm(sys.executable, "-m", "stvol", *job.command(store), *flags)
    job.check(store)
    assert "JobName=stvol" in slurm("scontrol", "show", "job")
    wait_for(lambda: not slurm("squeue", "--noheader"))


def test_the_examples_job_script_asks_for_its_resources_and_for_tls(tmp_path, monkeypatch):
    from dask_jobqueue import SLURMCluster

    monkeypatch.chdir(tmp_path)
    options = tomllib.loads((ROOT / "deploy/slurm.toml").read_text())["cluster"]["slurm"] | {"interface": "lo"}
    with SLURMCluster(**slurm_arguments(options)) as cluster:
        script = cluster.job_script()
    for wanted in ("-p normal", "--cpus-per-task=8", "-t 01:00:00", f"tls://{HOST}", "--tls-key", "--nworkers 8"):
        assert wanted in script
