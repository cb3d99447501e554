"""Work that is larger than memory: Monte Carlo, simulation and ingestion, each in a new process."""

import shutil
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measure import GARCH, GARCH_PARAMS, SWITCHING, SWITCHING_PARAMS, in_new_process, in_turns, main, show

import stvol
from stvol.core.streams import streams
from stvol.estimation.estimator import Estimator
from stvol.models.base import DataSpec, Sample
from stvol.workflows.simulation import DEFAULT_BURN_IN

DAYS = 500
BATCH = 262  # samples simulated and fitted at once, as in a study


def _study(store: Path, count: int) -> dict[str, float]:
    started, found = time.perf_counter(), {}

    def watch() -> None:
        while not any(path.is_file() for path in store.glob("status/c/*/*")):
            time.sleep(0.05)
        found["first block s"] = time.perf_counter() - started

    threading.Thread(target=watch, daemon=True).start()
    study = stvol.monte_carlo(GARCH, GARCH_PARAMS, DAYS, count, store=store, workers=1)
    return found | {"failed": float(study["failed_count"].sum())}


def replications(folder: Path, count: int = 1_000_000) -> None:
    """A one-regime GARCH of 500 days: memory at `count` replications against a tenth of them."""
    stvol.monte_carlo(GARCH, GARCH_PARAMS, DAYS, 2)
    rows = {}
    for size in (count // 10, count):
        shutil.rmtree(store := folder / "study.zarr", ignore_errors=True)
        rows[size] = in_new_process(partial(_study, store, size))
        show("Monte Carlo on one thread, by replications", rows)


def overhead(folder: Path, count: int = 50_000) -> None:
    """A study into a store, summaries included, against a bare loop that simulates and fits; one thread."""
    theta, estimator = GARCH.table(DataSpec()).vector(GARCH_PARAMS), Estimator(wants_paths=False)

    def bare() -> None:
        for first in range(0, count, BATCH):
            rngs = streams(0, range(first, min(first + BATCH, count)))
            drawn = GARCH.simulate(theta, DataSpec(), DAYS, DEFAULT_BURN_IN, rngs)["returns"]
            list(estimator.fit_each(GARCH, [Sample(np.ascontiguousarray(returns)) for returns in drawn]))

    study = partial(stvol.monte_carlo, GARCH, GARCH_PARAMS, DAYS, store=folder / "o.zarr", overwrite=True, workers=1)
    study(replications=20)
    loop, engine = in_turns(bare, partial(study, replications=count), rounds=3)
    show("Overhead", {count: {"bare s": loop, "engine s": engine, "ratio": engine / loop}})


def threads(count: int = 50_000) -> None:
    """The same study in memory, on one thread and on two."""
    study = partial(stvol.monte_carlo, GARCH, GARCH_PARAMS, DAYS)
    study(replications=200)
    one, two = in_turns(*(partial(study, replications=count, workers=workers) for workers in (1, 2)), rounds=3)
    show("Threads", {count: {"one s": one, "two s": two, "ratio": one / two}})


def _simulate(store: Path, assets: int) -> dict[str, float]:
    drawn = stvol.simulate(SWITCHING, SWITCHING_PARAMS, 2500, assets, store=store, overwrite=True, workers=2)
    return {"returns GB": drawn["returns"].nbytes / 1e9, "result GB": drawn.nbytes / 1e9}


def simulation(folder: Path, assets: int = 1_000_000) -> None:
    """A panel of 2,500 days into a store. The default has 20 GB of returns, and needs 40 GB of disk."""
    stvol.simulate(SWITCHING, SWITCHING_PARAMS)
    show("Simulation", {assets: in_new_process(partial(_simulate, folder / "panel.zarr", assets))})
    shutil.rmtree(folder / "panel.zarr")


def _ingest(file: Path) -> None:
    stvol.ingest(file, file.with_suffix(".zarr"), overwrite=True)


def ingestion(folder: Path, assets: int = 50_000) -> None:
    """A wide CSV of 2,500 days of prices, against one with a tenth of the assets."""
    rows, rng, file = {}, np.random.default_rng(0), folder / "prices.csv"
    for size in (assets // 10, assets):
        prices = np.full(size, 100.0)
        with file.open("w") as text:
            print("date", *(f"s{n}" for n in range(size)), sep=",", file=text)
            for day in pd.bdate_range("2010-01-04", periods=2500):
                prices *= np.exp(0.01 * rng.standard_normal(size))
                print(day.date(), ("%.4f," * size % tuple(prices.tolist()))[:-1], sep=",", file=text)
        rows[size] = {"file MB": file.stat().st_size / 1e6} | in_new_process(partial(_ingest, file))
    show("Ingestion, by assets", rows)
    file.unlink()
    shutil.rmtree(file.with_suffix(".zarr"))


if __name__ == "__main__":
    main(__doc__, replications, overhead, threads, simulation, ingestion)
