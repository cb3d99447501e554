"""The spatial family's speed, memory and statistical accuracy.

python benchmarks/spatial.py speed          against the paper's method written plainly, and spreg if installed
python benchmarks/spatial.py table          Khoo et al.'s nine designs, 100 times each, on two threads
python benchmarks/spatial.py accuracy       RMSE, bias with missing cells, and coverage on their design
python benchmarks/spatial.py determinant    the large-network log-determinant against sparse LU
python benchmarks/spatial.py write FOLDER   simulate stores of 10,000 and 100,000 locations (2.2 GB)
python benchmarks/spatial.py large FOLDER   fit those, each in a new process; --paths also stores every variance
"""

import argparse
import contextlib
import io
import json
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, sparse
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import stvol
from stvol.estimation.estimator import Estimator
from stvol.models.base import Design, Sample
from stvol.models.spatial import model as spatial_model
from stvol.models.spatial import network, simulation
from stvol.models.spatial.determinant import log_determinant
from stvol.workflows.simulation import stream

# Khoo et al.'s design. Results put the calmest regime first, which is their second.
TRUTH = {"rho": 0.2, "gamma[1]": 0.8, "gamma[2]": 0.2, "delta": -0.2, "mu": 0.1, "p[1,1]": 0.93, "p[2,2]": 0.97}
# The RMSEs in their Table 1 for 36 locations and 500 days.
PUBLISHED = {"rho[2]": 0.016, "gamma[2]": 0.009, "delta[2]": 0.023, "mu[2]": 0.038, "p[2,2]": 0.009}
PUBLISHED |= {"rho[1]": 0.035, "gamma[1]": 0.009, "delta[1]": 0.042, "mu[1]": 0.095, "p[1,1]": 0.032}
GAUSSIAN, EXACT = stvol.MSSpatialARCH(), stvol.MSSpatialARCH(likelihood="exact")
GRIDS = {10_000: (100, 100), 100_000: (250, 400)}
DAYS = 2500


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time, and the result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return float(np.median(times)), result


def plain_fit(returns: np.ndarray, w: np.ndarray) -> float:
    """The baseline: NumPy, a dense determinant for each regime, SciPy's numerical gradient, one start."""
    y = np.log(returns**2)
    wy, size = y @ w.T, len(w)

    def loss(x: np.ndarray) -> float:
        sigma2, (p, q) = np.exp(x[8]), 1 / (1 + np.exp(-x[9:]))
        log_density = np.empty((len(y) - 1, 2))
        for k in range(2):
            (rho, gamma, delta), phi = np.tanh(x[4 * k : 4 * k + 3]), x[4 * k + 3]
            u = y[1:] - rho * wy[1:] - gamma * y[:-1] - delta * wy[:-1] - phi
            constant = np.linalg.slogdet(np.eye(size) - rho * w)[1] - size / 2 * np.log(2 * np.pi * sigma2)
            log_density[:, k] = constant - (u**2).sum(axis=1) / (2 * sigma2)
        top = log_density.max(axis=1)
        transition, total = np.array([[p, 1 - p], [1 - q, q]]), top.sum()
        predicted = np.array([1 - q, 1 - p]) / (2 - p - q)
        for density in np.exp(log_density - top[:, None]):
            joint = predicted * density
            likelihood = joint.sum()
            total += np.log(likelihood)
            predicted = joint / likelihood @ transition
        return -total

    start = np.array([0.1, 0.1, 0.0, -1.0, 0.1, 0.6, 0.0, -1.0, np.log(5.0), 2.0, 2.0])
    return -optimize.minimize(loss, start, method="L-BFGS-B").fun


def fresh_fit(model: Any, returns: np.ndarray, w: Any) -> xr.Dataset:
    """With nothing kept from an earlier fit on the same weights."""
    network._first_equal.cache_clear()
    spatial_model._spec.cache_clear()
    return stvol.fit(model, returns, weights=w)


def speed() -> None:
    w = stvol.weights.queen(10, 10)
    samples = [stvol.simulate(GAUSSIAN, TRUTH, 500, weights=w, seed=seed).returns.values for seed in range(5)]
    fresh_fit(GAUSSIAN, samples[0], w)
    rows = []
    for returns in samples:
        ours, fit = timed(lambda returns=returns: fresh_fit(GAUSSIAN, returns, w), 9)
        plain, loglik = timed(lambda returns=returns: plain_fit(returns, w.toarray()))
        rows.append({"stvol s": ours, "plain s": plain, "ratio": plain / ours, "gain": fit.loglik.item() - loglik})
    print(f"Two regimes, 100 locations x 500 days; gain is in log-likelihood\n{pd.DataFrame(rows).round(4)}")
    try:
        import libpysal
        import spreg
    except ImportError:
        return print("spreg is not installed.")
    y, one = np.log(samples[0] ** 2), stvol.MSSpatialARCH(regimes=1)
    lags = np.column_stack([y[:-1].ravel(), (w @ y[:-1].T).T.ravel()])
    stacked = libpysal.weights.WSP(sparse.csr_matrix(sparse.kron(sparse.eye(len(y) - 1), w))).to_W(True)
    ours, fit = timed(lambda: fresh_fit(one, samples[0], w), 9)
    with contextlib.redirect_stdout(io.StringIO()):
        theirs, peer = timed(lambda: spreg.ML_Lag(y[1:].reshape(-1, 1), lags, stacked, method="LU", spat_impacts=None))
    gap = abs(peer.rho - fit.params.sel(param="rho").item())
    return print(
        f"One regime: stvol {ours:.4f} s, spreg {theirs:.1f} s, ratio {theirs / ours:,.0f}; rho within {gap:.0e}"
    )


def replicate(model: Any, side: int, days: int, count: int, missing: float = 0.0) -> dict[str, pd.DataFrame]:
    """Errors and standard errors from the default starts, on the paper's design."""
    design = Design(weights=stvol.weights.queen(side, side))
    truth, table = GAUSSIAN.table(design).vector(TRUTH), model.table(design)

    def once(number: int) -> dict[str, Any]:
        rng = stream(0, number)
        returns = GAUSSIAN.simulate(truth, design, days, 500, [rng])["returns"][0]
        returns[rng.random(returns.shape) < missing] = np.nan
        record = Estimator().fit(model, Sample(returns, design)).record
        return {name: record[name] for name in ("params", "std_error", "status")}

    with ThreadPoolExecutor(2) as pool:
        records = list(pool.map(once, range(count)))
    if failures := sum(record["status"] != "ok" for record in records):
        print(f"{failures} of {count} fits are not ok; they are kept.")
    estimates, errors = (np.array([record[name] for record in records]) for name in ("params", "std_error"))
    frames = {"error": estimates - table.vector(TRUTH), "std_error": errors}
    return {name: pd.DataFrame(values, columns=table.names)[list(PUBLISHED)] for name, values in frames.items()}


def table() -> None:
    replicate(GAUSSIAN, 6, 200, 2)
    designs = [(side, days) for side in (6, 7, 10) for days in (200, 300, 500)]
    seconds, runs = timed(lambda: {(side**2, days): replicate(GAUSSIAN, side, days, 100) for side, days in designs})
    print(pd.DataFrame({key: (run["error"] ** 2).mean() ** 0.5 for key, run in runs.items()}).round(3))
    print(f"RMSEs of 900 simulations and fits, in {seconds:.1f} s")


def accuracy(count: int = 1000) -> None:
    cases = {
        "gaussian": (GAUSSIAN, 0.0),
        "exact": (EXACT, 0.0),
        "gaussian 5%": (GAUSSIAN, 0.05),
        "exact 5%": (EXACT, 0.05),
    }
    runs = {name: replicate(model, 6, 500, count, missing) for name, (model, missing) in cases.items()}
    rmse = pd.DataFrame({name: (run["error"] ** 2).mean() ** 0.5 for name, run in runs.items()})
    rmse["gaussian / paper"] = rmse["gaussian"] / pd.Series(PUBLISHED)
    rmse["exact / gaussian"] = rmse["exact"] / rmse["gaussian"]
    bias = pd.DataFrame({name: run["error"].mean() for name, run in runs.items()})
    cover = pd.DataFrame({name: (run["error"].abs() < 1.96 * run["std_error"]).mean() for name, run in runs.items()})
    print(f"36 locations x 500 days, {count} replications; 5% is the share of cells missing")
    for title, frame in {"RMSE": rmse, "Bias": bias, "Coverage of 95% intervals": cover}.items():
        print(f"\n{title}\n{frame.round(4).to_string()}")
    print(f"\nexact / gaussian, transitions aside: {rmse['exact / gaussian'].drop(['p[1,1]', 'p[2,2]']).mean():.3f}")


def determinant() -> None:
    """An error e in the slope moves rho by T e se^2, and 1 / se^2 is about T tr(G^2 + G'G), G = W / (I - rho W)."""
    rng, rows = np.random.default_rng(0), {}
    networks = {
        "queen 100,000": stvol.weights.queen(250, 400),
        "5 nearest in a plane 100,000": stvol.weights.nearest(rng.random((100_000, 2)), 5),
        "5 nearest on a line 100,000": stvol.weights.nearest(rng.random((100_000, 1)), 5),
        "5 nearest in 5 dimensions 5,000": stvol.weights.nearest(rng.random((5000, 5)), 5),
    }
    for name, w in networks.items():
        ours, identity = log_determinant(sparse.csr_array(w)), sparse.eye_array(w.shape[0])
        probes, rows[name] = rng.choice([-1.0, 1.0], (w.shape[0], 8)), {}
        for rho in (-0.5, 0.2, 0.6, 0.9):
            sides = [splu(sparse.csc_array(identity - (rho + h) * w), "MMD_AT_PLUS_A") for h in (-1e-5, 1e-5)]
            slope = np.diff([np.log(np.abs(lu.U.diagonal())).sum() for lu in sides]).item() / 2e-5
            once = w @ sides[0].solve(probes)
            information = DAYS * ((once**2).sum() + (probes * (w @ sides[0].solve(once))).sum()) / probes.shape[1]
            rows[name][f"rho {rho}"] = DAYS * abs(ours.slope(rho) - slope) / information**0.5
    print(f"Shift in rho, in standard errors, with {DAYS} days\n{pd.DataFrame(rows).T.round(4).to_string()}")


def write(folder: Path) -> None:
    import zarr

    for size, grid in GRIDS.items():
        spec = GAUSSIAN.spec(Design(weights=stvol.weights.queen(*grid)))
        group = zarr.open_group(folder / f"{size}.zarr", mode="w")
        codec = zarr.codecs.BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")
        days = 4_000_000 // size
        target = group.create_array(
            "returns",
            shape=(DAYS, size),
            chunks=(days, size),
            dtype=float,
            compressors=codec,
            dimension_names=("time", "asset"),
        )
        held, done = np.empty((0, size)), 0
        for batch in simulation.batches(spec, spec.table.vector(TRUTH), DAYS, 100, stream(0, 0)):
            held = np.concatenate([held, batch["returns"]])
            while len(held) >= days or 0 < len(held) == DAYS - done:
                target[done : done + days], held, done = held[:days], held[days:], done + days


def large_once(folder: Path, size: int, paths: bool) -> None:
    returns = xr.open_zarr(folder / f"{size}.zarr", consolidated=False)["returns"]
    stvol.fit(GAUSSIAN, returns[:100, :1600].values, weights=stvol.weights.queen(40, 40))  # loads the kernels
    reading, _ = timed(lambda: returns.data.sum().compute(num_workers=2))
    options = {"store": folder / "fit.zarr", "overwrite": True} if paths else {}
    seconds, fit = timed(lambda: stvol.fit(GAUSSIAN, returns, stvol.weights.queen(*GRIDS[size]), workers=2, **options))
    truth = GAUSSIAN.table(Design()).vector(TRUTH)
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    found = {
        "fit s": seconds,
        "read s": reading,
        "fit / read": seconds / reading,
        "peak GB": int(peak.split()[1]) * 1024e-9,
    }
    found["largest |z|"] = float(np.abs((fit.params - truth) / fit.std_error).max())
    print(json.dumps(found | {"status": fit.status.values.item()}))


def large(folder: Path, paths: bool) -> None:
    rows = {}
    for size in GRIDS:
        command = [sys.executable, __file__, "large", str(folder), "--size", str(size), *["--paths"] * paths]
        rows[size] = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    print(f"Two regimes, {DAYS} days, by locations; z is the error in standard errors")
    print(pd.DataFrame.from_dict(rows, orient="index").round(2).to_string())
    print(f"Ten times the locations: {rows[100_000]['fit s'] / rows[10_000]['fit s']:.1f} times the time")


def main() -> None:
    studies = {"speed": speed, "table": table, "accuracy": accuracy, "determinant": determinant}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=[*studies, "write", "large"])
    parser.add_argument("folder", nargs="?", type=Path, default=Path("out/spatial_benchmark"))
    parser.add_argument("--paths", action="store_true")
    parser.add_argument("--size", type=int, choices=GRIDS, help="fit one store, in this process")
    args = parser.parse_args()
    with threadpool_limits(1):
        if args.study in studies:
            studies[args.study]()
        elif args.study == "write":
            write(args.folder)
        elif args.size:
            large_once(args.folder, args.size, args.paths)
        else:
            large(args.folder, args.paths)


if __name__ == "__main__":
    main()
