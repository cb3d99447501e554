"""The multivariate family's speed, memory and statistical accuracy, on one core. Compiling is not timed."""

import shutil
import subprocess
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import ROOT, main, peak_megabytes, show, stocks, timed

import stvol
from stvol import MSBEKK, MSCCC, MSDCC
from stvol.models.multivariate.bekk.spec import FILTERS

_BEKKS = """
x <- as.matrix(read.csv(commandArgs(TRUE)[1]))
spec <- BEKKs::bekk_spec()
invisible(try(BEKKs::bekk_fit(spec, x[1:500, 1:2], max_iter = 2), silent = TRUE))  # loads its packages
seconds <- system.time(fit <- BEKKs::bekk_fit(spec, x))[["elapsed"]]
cat(seconds, format(fit$log_likelihood, digits = 14))
"""


def timed_fit(model: Any, returns: Any, repeats: int = 1) -> tuple[float, Any]:
    """The whole of `stvol.fit`: default starts, standard errors and every path."""
    return timed(lambda: stvol.fit(model, returns, workers=1), repeats)


def table_3() -> dict[str, float]:
    return tomllib.loads((ROOT / "configs/papers/cavicchioli_cheng_table3.toml").read_text())["params"]


def r_bekks(returns: pd.DataFrame) -> tuple[float, float]:
    """Its time, by R's own clock, and its log-likelihood; NaN where it is not installed."""
    if not shutil.which("Rscript"):
        return np.nan, np.nan
    with tempfile.TemporaryDirectory() as folder:
        returns.to_csv(path := Path(folder) / "returns.csv", index=False)
        done = subprocess.run(["Rscript", "-e", _BEKKS, str(path)], capture_output=True, text=True, check=False)
    if done.returncode:
        print(f"R's BEKKs did not run: {done.stderr.strip()}")
        return np.nan, np.nan
    seconds, loglik = done.stdout.split()[-2:]
    return float(seconds), float(loglik)


def bekks(data: Path) -> None:
    """One-regime BEKK against R's BEKKs if installed, and against arch's GARCH."""
    from arch import arch_model
    from arch.data import nasdaq, sp500

    prices = pd.DataFrame({"SP500": sp500.load()["Adj Close"], "NASDAQ": nasdaq.load()["Adj Close"]})
    samples = {
        "S&P 500, NASDAQ": 100 * np.log(prices).diff().dropna(),
        "gold, stocks, bonds": pd.read_csv(data / "gold_stocks_bonds_returns.csv", index_col=0),
    }
    series, rows = samples["S&P 500, NASDAQ"]["SP500"].to_numpy()[:2500], {}
    garch, _ = timed(lambda: arch_model(series, mean="Zero").fit(disp="off"), 21)
    for name, returns in samples.items():
        (ours, fit), (theirs, loglik) = timed_fit(MSBEKK(1, mean="zero"), returns, 11), r_bekks(returns)
        rows[name] = {"stvol s": ours, "BEKKs s": theirs, "ratio": theirs / ours, "stvol / arch": ours / garch}
        rows[name] |= {"stvol loglik": fit.loglik.item(), "BEKKs loglik": loglik}
    show(f"One-regime full BEKK; arch's GARCH of 2,500 days took {garch:.4f} s", rows)


def filters(count: int = 20) -> None:
    """Two regimes under each filter, on 1,000 days of the paper's Table 3 design."""
    samples = [stvol.simulate(MSBEKK(mean="zero"), table_3(), 1000, seed=seed).returns for seed in range(count)]
    rows = {}
    for name in FILTERS:
        model = MSBEKK(filter=name)
        timed_fit(model, samples[0])
        seconds, fits = zip(*(timed_fit(model, returns) for returns in samples), strict=True)
        rows[name] = {"median s": np.median(seconds), "most s": max(seconds)}
        rows[name]["ok"] = sum(fit.status.item() == "ok" for fit in fits)
    show(f"Two assets, two regimes, {count} samples of 1,000 days", rows)


def dcc(data: Path) -> None:
    """One-regime DCC on 5 and 20 stocks, against multiarch if installed."""
    try:
        import multiarch
    except ImportError:
        multiarch = None
    rows = {}
    for count in (5, 20):
        returns = stocks(data, count).iloc[:2500]
        ours, fit = timed_fit(MSDCC(1), returns, 7)
        rows[count] = {"stvol s": ours, "stvol loglik": fit.loglik.item()}
        if multiarch:
            theirs, peer = timed(lambda returns=returns: multiarch.DCC(returns).fit(), 3)
            rows[count] |= {"multiarch s": theirs, "multiarch loglik": peer.loglik, "ratio": theirs / ours}
            gaps = fit.params.sel(param=["a", "b"]).to_numpy() - peer.params.to_numpy()[-2:]
            rows[count] |= {"gap in a": gaps[0], "gap in b": gaps[1]}
    show("One-regime DCC with two-step errors, 2,500 days, by number of stocks", rows)


def large(data: Path) -> None:
    """Two-regime DCC on 400 stocks: time and peak memory."""
    returns = stocks(data, 400)
    timed_fit(MSDCC(2), returns.iloc[:300, :31])
    seconds, fit = timed_fit(MSDCC(2), returns)
    print(f"Two-regime DCC, 400 stocks x {len(returns)} days: {seconds:.1f} s, peak {peak_megabytes():.0f} MB")
    print(fit.status.item(), fit.message.item())
    print(fit[["params", "std_error"]].isel(param=slice(-10, None)).to_dataframe().round(4))


def wide(data: Path, regimes: int = 1, form: str = "scalar") -> None:
    """A targeted scalar or diagonal BEKK on 50 stocks."""
    returns, model = stocks(data, 50), MSBEKK(regimes, form)
    seconds, fit = timed_fit(model, returns)
    row = {"s": seconds, "peak MB": peak_megabytes(), "loglik": fit.loglik.item(), "status": fit.status.item()}
    show(f"50 stocks x {len(returns)} days", {model.label: row})


def pairs(data: Path) -> None:
    """All pairs of 50 stocks into one store."""
    returns, model = stocks(data, 50), MSBEKK(1)
    timed_fit(model, returns.iloc[:, :2])
    with tempfile.TemporaryDirectory() as folder:
        seconds, fit = timed(lambda: stvol.fit(model, returns, baskets="pairs", store=f"{folder}/x.zarr", workers=1))
        row = {"s": seconds, "peak MB": peak_megabytes()} | fit.status.to_series().value_counts().to_dict()
    show(f"1,225 pairs x {len(returns)} days", {model.label: row})


def recovery(count: int = 200) -> None:
    """The transition probabilities of the Table 3 design, from default starts."""
    model, truth, errors, gains = MSBEKK(mean="zero"), table_3(), [], []
    for seed in range(count):
        returns = stvol.simulate(model, truth, 2000, seed=seed).returns
        fit = stvol.fit(model, returns, errors="none")
        errors.append(np.abs(fit.transition.to_numpy().diagonal() - [truth["p[1,1]"], truth["p[2,2]"]]))
        gains.append(fit.loglik.item() - stvol.evaluate(model, returns, truth).loglik.item())
    first, second = np.median(errors, axis=0)
    print(f"{count} samples of 2,000 days: median error {first:.4f} in p[1,1] and {second:.4f} in p[2,2]")
    print(f"At least the likelihood of the truth in {np.mean(np.array(gains) >= 0):.1%}")


def coverage(count: int = 300) -> None:
    """How often the two-step 95% intervals hold the truth."""
    own = {"mu": 0.05, "omega": 0.05, "alpha": 0.08, "beta": 0.87}
    marginals = {f"asset{asset}_{name}": value for asset in (1, 2) for name, value in own.items()}
    targeted = {"mu_1": 0.05, "mu_2": 0.05, "S_1_1": 1.0, "S_2_1": 0.5, "S_2_2": 1.0, "A": 0.25, "B": 0.94}
    designs = {
        MSDCC(1): marginals | {"rho_1_2": 0.5, "a": 0.05, "b": 0.9},
        MSCCC(2): marginals | {"rho_1_2[1]": 0.2, "rho_1_2[2]": 0.8, "p[1,1]": 0.98, "p[2,2]": 0.98},
        MSBEKK(1, "scalar", targeting=True): targeted,
    }
    for model, truth in designs.items():
        samples = (stvol.simulate(model, truth, 2500, seed=seed).returns for seed in range(count))
        fits = [stvol.fit(model, returns, paths=False).sel(param=list(truth)) for returns in samples]
        held = [np.abs(fit.params.to_numpy() - list(truth.values())) < 1.96 * fit.std_error.to_numpy() for fit in fits]
        shares = ", ".join(f"{name} {share:.3f}" for name, share in zip(truth, np.mean(held, axis=0), strict=True))
        print(f"{model.label}, {count} samples of 2,500 days: {shares}")


if __name__ == "__main__":
    main(__doc__, bekks, filters, dcc, large, wide, pairs, recovery, coverage)
