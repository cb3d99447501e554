"""A large panel on a distributed cluster, and what each task costs its scheduler."""

import logging
import pickle
import shutil
import time
from pathlib import Path
from typing import Any

from distributed import Client, LocalCluster
from measure import SWITCHING, SWITCHING_PARAMS, main, peak_megabytes, show, timed

import stvol
from stvol.engine.schedulers import Distributed

_TWO_WORKERS = {"n_workers": 2, "threads_per_worker": 1, "silence_logs": logging.ERROR}
_TWO_WORKERS |= {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def scale(folder: Path, assets: int = 100_000, regimes: int = 2) -> None:
    """GARCH on 2,500 days, from zarr to zarr, on two worker processes. Needs 30 GB of disk."""
    source, target = folder / "panel.zarr", folder / "fit.zarr"
    model = stvol.MSGARCH(regimes, mean="zero")
    drawn = stvol.simulate(SWITCHING, SWITCHING_PARAMS, 2500, assets, store=source, overwrite=True)
    stvol.fit(model, drawn.returns[:, 0])
    graphs, compute = [], Distributed.compute

    def recording(self: Distributed, graph: dict[Any, Any], keys: Any, *rest: Any, **options: Any) -> list[int]:
        graphs.append({"blocks": len(keys), "tasks": len(graph), "graph MB": len(pickle.dumps(graph)) / 1e6})
        return compute(self, graph, keys, *rest, **options)

    Distributed.compute = recording
    with LocalCluster(**_TWO_WORKERS) as cluster, Client(cluster) as client:
        seconds, fit = timed(lambda: stvol.fit(model, source, store=target, overwrite=True))
        peak = max(client.run(peak_megabytes).values())
    row = graphs[-1] | {"seconds": seconds, "ok": int((fit["status"] == "ok").sum()), "worker MB": peak}
    show("Scale", {assets: row | {"block s": 2 * seconds / row["blocks"]}})
    shutil.rmtree(source)
    shutil.rmtree(target)


def scheduler(folder: Path, blocks: int = 2000) -> None:
    """Processor time of the scheduler and its client for each block, in a job from store to store that hardly works."""
    source, target = folder / "slivers.zarr", folder / "evaluated.zarr"
    stvol.simulate(SWITCHING, SWITCHING_PARAMS, 30, blocks, store=source, overwrite=True, block_size=1)
    returns, compute, found = stvol.open_result(source)["returns"], Distributed.compute, {}

    def recording(self: Distributed, *arguments: Any, **options: Any) -> list[int]:
        before = self.client.run_on_scheduler(lambda: time.thread_time())  # both run on that one thread
        lost = compute(self, *arguments, **options)
        found["ms a block"] = 1000 * (self.client.run_on_scheduler(lambda: time.thread_time()) - before) / blocks
        return lost

    Distributed.compute = recording
    with LocalCluster(**_TWO_WORKERS) as cluster, Client(cluster):
        stvol.evaluate(SWITCHING, returns, SWITCHING_PARAMS, paths=False, block_size=1, store=target, overwrite=True)
    show("The scheduler's cost; a block is one task, which reads, works and writes", {blocks: found})
    shutil.rmtree(source)
    shutil.rmtree(target)


if __name__ == "__main__":
    main(__doc__, scale, scheduler)
