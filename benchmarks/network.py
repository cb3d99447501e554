"""Speed and memory of the network GARCH, and the coverage of its intervals."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
from measure import in_new_process, main, show, timed

import stvol

MODEL = stvol.MSNetworkGARCH()
# Near the estimates on S&P 500 stocks, with omega set so that the mean absolute return is 1, as the scales make it.
ONE_REGIME = {"mu": 0.02, "omega": 0.0555, "alpha_pos": 0.04, "alpha_neg": 0.1, "beta": 0.83, "spillover": 0.11}
ONE_REGIME |= {"nu": 4.5, "xi": 0.9}
TWO_REGIMES = ONE_REGIME | {"omega[1]": 0.02, "omega[2]": 0.15, "nu[1]": 10, "nu[2]": 4, "p[1,1]": 0.95, "p[2,2]": 0.85}


def stocks(data: Path, folder: Path) -> None:
    """The fit, and the whole command `stvol risk`, on all 502 stocks."""
    path = data / "sp500_stocks_2010_2020.csv"
    returns = stvol.read_returns(path)
    command = [sys.executable, "-m", "stvol", "risk", str(path), "--report", str(folder / "risk.html")]
    stvol.risk(returns[:, :4])
    rows = {"fit": timed(partial(stvol.fit, MODEL, returns), 2)[0]}
    rows["stvol risk"] = timed(partial(subprocess.run, command, check=True, capture_output=True))[0]
    show("502 stocks", {name: {"seconds": seconds} for name, seconds in rows.items()})


def _fit_store(source: Path, target: Path) -> None:
    fit = stvol.fit(MODEL, stvol.open_result(source).returns, store=target, overwrite=True)
    print(fit.status.values, fit.message.values, fit.params.values.round(3))


def scaling(folder: Path, assets: int = 2000) -> None:
    """From a store into a store, on 2,500 days: this many assets, and ten times as many."""
    rows = {}
    for count in (assets, 10 * assets):
        source = folder / f"network-{count}.zarr"
        if not source.exists():
            drawn = stvol.simulate(MODEL, TWO_REGIMES, 2500, count, burn_in=200)[["returns", "status"]]
            drawn.chunk(asset=250).to_zarr(source)
        rows[count] = in_new_process(partial(_fit_store, source, folder / "network-fit.zarr"))
    show("Two regimes", rows)


def update(data: Path, folder: Path) -> None:
    """Add one day to the fit of 502 stocks, in memory and in place, against filtering the whole history again."""
    returns, store = stvol.read_returns(data / "sp500_stocks_2010_2020.csv"), folder / "network-update.zarr"
    fit = stvol.fit(MODEL, returns[:-5], store=store, overwrite=True).compute()
    rows = {"whole, in memory": timed(partial(stvol.evaluate, MODEL, returns[:-4], fit), 5)[0]}
    rows["update, in memory"] = timed(partial(stvol.update, fit, returns[[-5]]), 5)[0]
    rows["whole, to a store"] = timed(
        partial(stvol.evaluate, MODEL, returns[:-4], fit, store=folder / "whole.zarr", overwrite=True)
    )[0]
    days = iter(range(-5, 0))
    rows["update, in place"] = timed(lambda: stvol.update(store, returns[[next(days)]], store=store), 5)[0]
    show("One day", {name: {"seconds": seconds} for name, seconds in rows.items()})


def coverage(count: int = 200, assets: int = 20, days: int = 1500) -> None:
    """Bias, and the coverage of 95% intervals, with one regime."""
    model = stvol.MSNetworkGARCH(regimes=1)
    level = float(np.abs(stvol.simulate(model, ONE_REGIME, 20_000, 100, seed=1).returns).mean())
    truth = {"omega": ONE_REGIME["omega"] / level, "mu": ONE_REGIME["mu"] / level}
    study = stvol.monte_carlo(model, ONE_REGIME, days, count, {"ml": {"errors": "hac"}}, assets=assets, truth=truth)
    print(stvol.table(study, statistics=("bias", "rmse", "coverage")))


if __name__ == "__main__":
    main(__doc__, stocks, scaling, update, coverage)
