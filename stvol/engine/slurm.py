"""Starts workers as SLURM jobs through dask-jobqueue, and watches those jobs so that a run never waits in vain."""

import logging
import re
import shutil
import signal
import socket
import subprocess
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from stvol.engine.schedulers import LOOPBACK
from stvol.errors import StvolError, suggestion, warn

# Options that put shell commands into the job script are left to Dask's own configuration: a job file runs nothing.
_OPTIONS = (
    "queue", "account", "cores", "processes", "memory", "job_mem", "walltime", "job_name", "interface",
    "local_directory", "log_directory", "shared_temp_directory",
)  # fmt: skip
_PLAIN_VALUE = re.compile(r"[\w.,:/@+-]+")
_CHECK_SECONDS = 1.0
_CHECKS_PER_QUERY = 10  # the queue is asked less often, as it serves everyone on the cluster
_MOST_UNANSWERED = 30  # queries in a row, which take five minutes or more: long enough for a controller to restart
_UNANSWERED_AFTER_WORK = 3  # jobs whose workers have finished blocks and gone have most likely ended
_NO_INTERFACE = (
    "Without the SLURM option interface, the scheduler listens only on this machine, so workers on other nodes cannot "
    "join. Name the network between the nodes, as in --cluster slurm.interface=ib0."
)


def slurm_arguments(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of `SLURMCluster`. With an `interface` all traffic is TLS, and without one it is local."""
    for name, value in options.items():
        if name not in _OPTIONS:
            raise StvolError(f"Unknown SLURM option {name!r}. {suggestion(name, _OPTIONS)}")
        if not _PLAIN_VALUE.fullmatch(str(value)):
            raise StvolError(f"The SLURM option {name} may hold only letters, digits and . , : / @ + - _")
    private = f"{LOOPBACK}:0"
    scheduler = {"dashboard": False, "dashboard_address": private}
    worker = ["--no-dashboard", "--dashboard-address", private]
    arguments = {"cores": 1, "memory": "2GB", "job_name": "stvol", "silence_logs": logging.CRITICAL, **options}
    arguments.setdefault("processes", arguments["cores"])
    if "interface" in options:
        arguments.setdefault("shared_temp_directory", ".")
        return arguments | {"security": True, "scheduler_options": scheduler, "worker_extra_args": worker}
    local = {"scheduler_options": scheduler | {"host": LOOPBACK}, "worker_extra_args": [*worker, "--host", LOOPBACK]}
    return arguments | local


@contextmanager
def slurm_client(options: Mapping[str, Any], workers: int, adaptive: bool) -> Iterator[Any]:
    """Yield a client of new SLURM jobs. If they cannot finish the work, the run ends with an error that says why."""
    from distributed import Client

    jobs = _Jobs("interface" in options)
    with _cluster(options, jobs) as cluster, Client(cluster, set_as_default=False) as client:
        if adaptive:
            cluster.adapt(minimum=0, maximum=workers)
        else:
            cluster.scale(workers)
        watcher = threading.Thread(target=jobs.watch, args=(cluster, client, 0 if adaptive else workers), daemon=True)
        watcher.start()
        try:
            yield client
        except Exception as error:
            if jobs.failure:  # the watcher closed the client, which interrupted whatever was waiting for it
                raise StvolError(jobs.failure) from error
            raise
        finally:
            jobs.stop.set()
            watcher.join()
    if jobs.refusals:
        message = f"sbatch refused some jobs, so the run had fewer workers: {jobs.refusals[-1]}"
        warn(message)


def _import_jobqueue() -> None:
    """Import dask-jobqueue, and take back the handler that it installs, under which Ctrl-C would exit with success."""
    main, handler = threading.current_thread() is threading.main_thread(), signal.getsignal(signal.SIGINT)
    try:
        import_module("dask_jobqueue")
    except ImportError as error:
        raise StvolError("SLURM needs dask-jobqueue: pip install 'stvol[slurm]'") from error
    except ValueError as error:  # only the main thread may install a handler
        if main:
            raise
        raise StvolError(
            "dask-jobqueue cannot be imported for the first time in this thread. "
            "Put `import dask_jobqueue` at the top of your program, or start the SLURM job from the main thread."
        ) from error
    if main and handler is not None:
        signal.signal(signal.SIGINT, handler)


def _cluster(options: Mapping[str, Any], jobs: "_Jobs") -> Any:
    arguments = slurm_arguments(options)
    _import_jobqueue()
    from dask_jobqueue.slurm import SLURMCluster, SLURMJob
    from distributed import SchedulerPlugin
    from distributed.deploy.spec import ProcessInterface

    if not shutil.which("sbatch"):
        raise StvolError("There is no sbatch command here; run the job from a SLURM login node.")
    if "interface" not in options and not _is_only_node():
        warn(_NO_INTERFACE)

    class RecordedJob(SLURMJob):
        async def start(self) -> None:
            jobs.submitting += 1
            try:
                await super().start()
                jobs.ids.append(self.job_id)
            except (OSError, RuntimeError, ValueError) as error:  # which dask-jobqueue would only log
                jobs.refusals.append(" ".join(str(error).rpartition("stderr:")[2].split()))
                await ProcessInterface.start(self)
            finally:
                jobs.submitting -= 1

    class Progress(SchedulerPlugin):
        def add_worker(self, scheduler: Any, worker: str) -> None:
            jobs.joined = True

        def transition(self, key: Any, start: str, finish: str, *details: Any, **more: Any) -> None:
            jobs.progressed |= (start, finish) == ("processing", "memory")

    try:
        cluster: Any = SLURMCluster(job_cls=RecordedJob, **arguments)  # type: ignore[arg-type]
    except (ImportError, RuntimeError, TypeError, ValueError) as error:
        raise StvolError(f"The SLURM cluster did not start: {error}") from error
    cluster.scheduler.add_plugin(Progress())
    return cluster


class _Jobs:
    """What has become of the jobs submitted since the last time that none was left."""

    def __init__(self, has_interface: bool) -> None:
        self.has_interface = has_interface
        self.ids: list[str] = []
        self.refusals: list[str] = []
        self.submitting = 0
        self.unanswered: list[str] = []  # what squeue said each time that it failed, since it last answered
        self.joined = self.progressed = False
        self.failure = ""
        self.stop = threading.Event()

    def watch(self, cluster: Any, client: Any, workers: int) -> None:
        """When every job has ended, submit new ones if those made progress, and otherwise end the run."""
        idle = 0
        while not self.stop.wait(_CHECK_SECONDS):
            waiting = cluster.worker_spec and not cluster.scheduler.workers and not self.submitting
            idle = idle + 1 if waiting and (self.ids or self.refusals) else 0
            ids, self.unanswered = list(self.ids), self.unanswered if idle else []
            if not idle or (ids and (idle % _CHECKS_PER_QUERY or self._any_queued(ids))):
                continue
            if self.submitting or ids != self.ids:
                continue
            if not self.progressed:
                self.failure = self._reason()
                client.close()
                return
            self.ids, self.refusals, self.unanswered, self.joined, self.progressed = [], [], [], False, False
            ended = list(cluster.workers.values())
            cluster.scale(0)
            # Scaling is asynchronous, and a new job that took the name of an old one would never be submitted.
            while any(job in ended for job in list(cluster.workers.values())) and not self.stop.wait(0.05):
                pass
            cluster.scale(workers)  # an adaptive cluster asks for its own

    def _any_queued(self, ids: list[str]) -> bool:
        """Return whether any of the jobs is still pending or running."""
        if not shutil.which("squeue"):
            return not self.joined
        answer = _ask("squeue", "--noheader", "--format=%i", f"--jobs={','.join(ids)}")
        if answer is None or (answer.returncode and "Invalid job id" not in answer.stderr):
            self.unanswered.append(" ".join(answer.stderr.split()) if answer else "no reply")
            return len(self.unanswered) < (_UNANSWERED_AFTER_WORK if self.progressed else _MOST_UNANSWERED)
        self.unanswered = []
        return not answer.returncode and bool(answer.stdout.strip())

    def _reason(self) -> str:
        resume = "Finished blocks stay in the store, if there is one, and the same command resumes."
        if self.unanswered:
            return f"No worker is connected, and squeue keeps failing ({self.unanswered[-1]}). {resume}"
        if not self.ids:
            return f"sbatch refused the job: {self.refusals[-1]}. {resume}"
        ended = f"The SLURM jobs ({', '.join(self.ids[:5])}) ended"
        if self.joined:
            return f"{ended} without finishing a block. Raise walltime or memory, or lower block_size. {resume}"
        hint = "" if self.has_interface else f" {_NO_INTERFACE}"
        return f"{ended} before any worker reached the scheduler; their logs say why.{hint} {resume}"


def _is_only_node() -> bool:
    """Return whether this machine is the whole cluster."""
    answer = _ask("sinfo", "--noheader", "--format=%n")
    nodes = {name.partition(".")[0] for name in answer.stdout.split()} if answer else set()
    return bool(nodes) and nodes <= {"localhost", socket.gethostname().partition(".")[0]}


def _ask(*command: str) -> "subprocess.CompletedProcess[str] | None":
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=30, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return None
