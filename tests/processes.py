"""Commands and servers that a test starts on loopback, and ends again."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

import stvol

ROOT = Path(__file__).resolve().parents[1]
HOST = "127.0.0.1"


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


def finished_cells(store):
    try:
        return int((stvol.open_result(store).status != "pending").sum())
    except stvol.StvolError:
        return 0


def listening(process):
    """The addresses on which a process and its children accept connections."""
    found = set()
    with suppress(psutil.Error):
        parent = psutil.Process(process.pid)
        for each in (parent, *parent.children(recursive=True)):
            found |= {one.laddr for one in each.net_connections() if one.status == psutil.CONN_LISTEN}
    return found


class Processes:
    def __init__(self, folder):
        self.folder, self.started = folder, []
        self.environment = os.environ | {"PYTHONPATH": str(ROOT)}

    def start(self, *command, environment=None, **options):
        log = self.folder / f"process-{len(self.started)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                [str(word) for word in command],
                cwd=self.folder,
                env=self.environment | (environment or {}),
                start_new_session=True,
                **{"stdout": file, "stderr": subprocess.STDOUT} | options,
            )
        process.output = log.read_text
        self.started.append(process)
        return process

    def module(self, name, *arguments, **options):
        return self.start(sys.executable, "-m", name, *arguments, **options)

    def server(self, name, *arguments, port, **options):
        process = self.module(name, *arguments, **options)
        wait_for(lambda: process.poll() is not None or (HOST, port) in listening(process))
        assert process.poll() is None, process.output()
        return process

    def stvol(self, *arguments, status=0, **options):
        """Run to the end, and give all that was printed."""
        return self.finish(self.module("stvol", *arguments, **options), status)

    @staticmethod
    def finish(process, status=0):
        assert process.wait(300) == status, process.output()
        assert "Traceback" not in process.output(), process.output()
        return process.output()

    @staticmethod
    def kill(process):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def close(self):
        for process in self.started:
            if process.poll() is None:
                self.kill(process)
