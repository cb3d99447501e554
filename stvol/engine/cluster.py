"""Turns the argument `scheduler=` into a place to run tasks: local threads, or a client of a Dask cluster."""

import logging
import multiprocessing
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

from stvol.engine import process_settings
from stvol.engine.job import Execution
from stvol.engine.schedulers import LOOPBACK, Distributed, Threads
from stvol.errors import StvolError, suggestion, warn

_KINDS = ("threads", "processes", "slurm")


@dataclass(frozen=True)
class ClusterOptions:
    """The keys of `scheduler=` as a dict, and of a job's [cluster] table. docs/cluster.md explains each."""

    scheduler: str = "threads"
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    timeout: float = 5.0
    adaptive: bool = False
    slurm: Mapping[str, Any] | None = None

    @staticmethod
    def of(value: str | Mapping[str, Any]) -> "ClusterOptions":
        given = {"scheduler": value} if isinstance(value, str) else dict(value)
        known = [each.name for each in fields(ClusterOptions)]
        for name in given:
            if name not in known:
                raise StvolError(f"Unknown cluster option {name!r}. {suggestion(name, known)}")
        options = ClusterOptions(**given)
        kind = options.scheduler
        if not isinstance(kind, str) or (kind not in _KINDS and ":" not in kind):
            raise StvolError(f"Unknown scheduler {kind!r}. {suggestion(kind, [*_KINDS, 'tcp://HOST:PORT'])}")
        if "@" in kind:
            raise StvolError("Leave credentials out of the scheduler's address; a cluster identifies clients by TLS.")
        used = {"threads": (), "processes": ("adaptive",), "slurm": ("adaptive", "slurm")}
        address_options = ("timeout", *(known[1:4] if kind.startswith("tls://") else ()))
        if unused := [name for name in given if name not in ("scheduler", *used.get(kind, address_options))]:
            hint = " TLS needs an address that starts with tls://." if unused[0].startswith("tls") else ""
            raise StvolError(f"The cluster option {unused[0]} is not used with scheduler {kind!r}.{hint}")
        return options


@contextmanager
def connected(execution: Execution) -> Iterator[Execution]:
    """Yield the same execution with its cluster running, as a `Threads` or `Distributed` that lazy arrays use too."""
    if isinstance(execution.scheduler, Threads | Distributed):
        yield execution
        return
    with ExitStack() as stack:
        stack.enter_context(process_settings.one_blas_thread())
        client = _client(execution, stack)
        if client is None:
            workers = execution.workers or _cores()
            if "dask" in sys.modules:  # otherwise nothing is lazy
                stack.enter_context(process_settings.dask_on_threads(workers))
            yield replace(execution, scheduler=Threads(workers), workers=workers)
        else:
            from stvol.engine.preflight import check_versions

            cluster = Distributed(client)
            with process_settings.dask_on_client(client), cluster.explaining_loss():
                check_versions(client)
                yield replace(execution, scheduler=cluster, workers=execution.workers or cluster.threads or None)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _client(execution: Execution, stack: ExitStack) -> Any:
    """Return a client, or None for threads. `stack` closes what is started here, but not a user's own cluster."""
    wanted = execution.scheduler
    if wanted is None:
        return _active_client()
    if not isinstance(wanted, str | Mapping):
        from distributed import Client

        if isinstance(wanted, Client):
            return wanted
        if not hasattr(wanted, "scheduler_address"):
            raise StvolError(f"scheduler must be a name, an address, a dict, a Client or a cluster, not {wanted!r}.")
        return stack.enter_context(Client(wanted, set_as_default=False))
    options = ClusterOptions.of(wanted)
    if options.scheduler == "threads":
        return None
    from distributed import Client

    stack.enter_context(process_settings.own_cluster())
    if options.scheduler not in _KINDS:
        if execution.workers:
            raise StvolError("workers is not used with a scheduler's address: the run uses that scheduler's workers.")
        return _attach(options, stack)
    if options.scheduler == "slurm":
        from stvol.engine.slurm import slurm_client

        return stack.enter_context(slurm_client(options.slurm or {}, execution.workers or 1, options.adaptive))
    workers = execution.workers or _cores()
    cluster = stack.enter_context(_local_cluster(1 if options.adaptive else workers))
    if options.adaptive:
        cluster.adapt(minimum=1, maximum=workers)
    return stack.enter_context(Client(cluster, set_as_default=False))


def _active_client() -> Any:
    try:
        return sys.modules["distributed"].default_client() if "distributed" in sys.modules else None
    except ValueError:
        return None


def _local_cluster(workers: int) -> Any:
    from distributed import LocalCluster

    # A worker imports the main script first. If that import has come this far, the script has no __main__ guard.
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        os._exit(1)  # silently, since the parent reports it
    try:
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=LOOPBACK,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
            silence_logs=logging.CRITICAL,
            preload=["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],  # the driver handles Ctrl-C
        )
    except RuntimeError as error:
        raise StvolError(
            "The worker processes did not start. Each one imports the main script, so a script that uses "
            'scheduler="processes" must keep its work under `if __name__ == "__main__":`.'
        ) from error


def _attach(options: ClusterOptions, stack: ExitStack) -> Any:
    """Connect to a scheduler that is already running."""
    from distributed import Client, Security

    address = options.scheduler
    paths = {"tls_ca_file": options.tls_ca_file, "tls_client_cert": options.tls_cert, "tls_client_key": options.tls_key}
    files = {name: os.path.expanduser(path) for name, path in paths.items() if path}
    if absent := [path for path in files.values() if not os.path.isfile(path)]:
        raise StvolError(f"There is no TLS file at {absent[0] if len(absent[0]) < 260 else 'the path given'}.")
    try:
        security = Security(**files)  # what is not given comes from Dask's own configuration
        if address.startswith("tls://") and not (security.tls_ca_file and security.tls_client_cert):
            raise StvolError(f"{address} needs a client certificate: give tls_ca_file, tls_cert and tls_key.")
        client = Client(address, security=security, timeout=options.timeout, set_as_default=False)
    except StvolError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise StvolError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it runs, that the address and its "
            "protocol are right, and with TLS that the certificate comes from the cluster's authority."
        ) from error
    stack.enter_context(client)
    if not client.nthreads():
        warn(f"The scheduler at {address} has no workers yet; the run waits for one.")
    return client
