"""What the benchmarks share: clocks, peak memory, the market data and the command line."""

import argparse
import inspect
import multiprocessing
import os
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import stvol

ROOT = Path(__file__).resolve().parents[1]

GARCH, GARCH_PARAMS = stvol.MSGARCH(regimes=1, mean="zero"), {"omega": 0.05, "alpha": 0.1, "beta": 0.85}
SWITCHING = stvol.MSGARCH(regimes=2, mean="zero")
SWITCHING_PARAMS = {"omega[1]": 0.05, "alpha[1]": 0.05, "beta[1]": 0.7, "p[1,1]": 0.98}
SWITCHING_PARAMS |= {"omega[2]": 1.5, "alpha[2]": 0.15, "beta[2]": 0.6, "p[2,2]": 0.96}


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time, and the result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return float(np.median(times)), result


def in_turns(*works: Callable[[], Any], rounds: int) -> np.ndarray:
    """The median time of each. Taking turns keeps a drift in the machine's speed out of their ratio."""
    return np.median([[timed(work)[0] for work in works] for _ in range(rounds)], axis=0)


def peak_megabytes() -> float:
    """Of this process, on Linux. Unlike ru_maxrss, it owes nothing to the parent."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024e-6


def _measured(work: Callable[[], Any]) -> dict[str, float]:
    seconds, found = timed(work)
    return {"seconds": seconds, "peak MB": peak_megabytes(), **(found if isinstance(found, dict) else {})}


def in_new_process(work: Callable[[], Any]) -> dict[str, float]:
    """Its time and peak memory, and its own figures if it gives a dict."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, work).result()


def show(title: str, rows: Mapping[Any, Mapping[str, Any]]) -> None:
    print(f"{title}\n{pd.DataFrame.from_dict(dict(rows), orient='index').round(4).to_string()}\n", flush=True)


def stocks(data: Path, count: int | None = None) -> pd.DataFrame:
    """The first of those with all 2,614 returns."""
    prices = pd.read_csv(data / "sp500_stocks_2010_2020.csv", index_col=0, parse_dates=True).dropna(axis="columns")
    return 100 * np.log(prices.iloc[:, :count]).diff().iloc[1:]


def main(about: str | None, *studies: Callable[..., None]) -> None:
    """Each study is a command, and its arguments are flags. `data` is the market data, and `folder` is scratch."""
    parser = argparse.ArgumentParser(description=about)
    commands = parser.add_subparsers(required=True)
    places = {
        "data": Path(os.environ.get("STVOL_DATA") or ROOT.parent / "shared/data"),
        "folder": ROOT / "out/benchmarks",
    }
    for study in studies:
        command = commands.add_parser(study.__name__, help=(study.__doc__ or "").replace("%", "%%"))
        command.set_defaults(command=study)
        for name, each in inspect.signature(study).parameters.items():
            kind = {"action": "store_true"} if each.annotation is bool else {"type": each.annotation}
            command.add_argument(f"--{name}", default=places.get(name, each.default), **kind)
    options = vars(parser.parse_args())
    if "folder" in options:
        options["folder"].mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):
        options.pop("command")(**options)
