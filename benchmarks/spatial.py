"""The spatial family's speed, memory and statistical accuracy."""

import contextlib
import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from measure import ROOT, in_new_process, main, show, timed
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

import stvol
from stvol.core.streams import stream
from stvol.estimation.estimator import Estimator
from stvol.models.base import DataSpec, Sample
from stvol.models.spatial import model as spatial_model
from stvol.models.spatial import network, simulation
from stvol.models.spatial.determinant import log_determinant

# Khoo et al.'s design. Results put the calmest regime first, which is their second.
TRUTH = {"rho": 0.2, "gamma[1]": 0.8, "gamma[2]": 0.2, "delta": -0.2, "mu": 0.1, "p[1,1]": 0.93, "p[2,2]": 0.97}
# The RMSEs in their Table 1 for 36 locations and 500 days.
PUBLISHED = {"rho[2]": 0.016, "gamma[2]": 0.009, "delta[2]": 0.023, "mu[2]": 0.038, "p[2,2]": 0.009}
PUBLISHED |= {"rho[1]": 0.035, "gamma[1]": 0.009, "delta[1]": 0.042, "mu[1]": 0.095, "p[1,1]": 0.032}
GAUSSIAN, EXACT = stvol.MSSpatialARCH(), stvol.MSSpatialARCH(likelihood="exact")
GRIDS = {10_000: (100, 100), 100_000: (250, 400)}
DAYS = 2500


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
    """Against the paper's method written plainly, and against spreg if it is installed."""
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
    short = samples[0][:50]  # spreg inverts the stacked system, which for 500 days it does not finish
    y, one = np.log(short**2), stvol.MSSpatialARCH(regimes=1)
    lags = np.column_stack([y[:-1].ravel(), (w @ y[:-1].T).T.ravel()])
    stacked = libpysal.weights.WSP(sparse.csr_matrix(sparse.kron(sparse.eye(len(y) - 1), w))).to_W(True)
    ours, fit = timed(lambda: fresh_fit(one, short, w), 9)
    with contextlib.redirect_stdout(io.StringIO()):
        theirs, peer = timed(lambda: spreg.ML_Lag(y[1:].reshape(-1, 1), lags, stacked, method="ord", spat_impacts=None))
    gap = abs(peer.rho - fit.params.sel(param="rho").item())
    row = {"stvol s": ours, "spreg s": theirs, "ratio": theirs / ours, "rho's gap / 1e-6": 1e6 * gap}
    return show("One regime, 100 locations", {"50 days": row})


def replicate(model: Any, side: int, days: int, count: int, missing: float = 0.0) -> dict[str, pd.DataFrame]:
    """Errors and standard errors from the default starts, on the paper's design."""
    design = DataSpec(weights=stvol.weights.queen(side, side))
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


def table(folder: Path) -> None:
    """The whole command for Khoo et al.'s Table 1, 900 fits, on two threads."""
    command = [sys.executable, "-m", "stvol", "run", ROOT / "configs/papers/khoo_table1.toml", "--workers", "2"]
    command += ["--out", folder / "khoo.zarr", "--overwrite"]
    subprocess.run([*command, "--replications", "1"], check=True, capture_output=True)
    print(f"{timed(lambda: subprocess.run(command, check=True))[0]:.1f} s")


def accuracy(count: int = 1000) -> None:
    """RMSE, bias with missing cells, and coverage on the paper's design."""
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
    """The large-network log-determinant against sparse LU."""
    # An error e in the slope moves rho by T e se^2, and 1 / se^2 is about T tr(G^2 + G'G), G = W / (I - rho W).
    rng, rows = np.random.default_rng(0), {}
    factor = partial(splu, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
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
            sides = [factor(sparse.csc_array(identity - (rho + h) * w)) for h in (-1e-5, 1e-5)]
            slope = np.diff([np.log(np.abs(lu.U.diagonal())).sum() for lu in sides]).item() / 2e-5
            once = w @ sides[0].solve(probes)
            information = DAYS * ((once**2).sum() + (probes * (w @ sides[0].solve(once))).sum()) / probes.shape[1]
            rows[name][f"rho {rho}"] = DAYS * abs(ours.derivative(rho) - slope) / information**0.5
    print(f"Shift in rho, in standard errors, with {DAYS} days\n{pd.DataFrame(rows).T.round(4).to_string()}")


def write(folder: Path) -> None:
    """Simulate the stores that `large` fits: 10,000 and 100,000 locations (2.2 GB)."""
    import zarr

    for size, grid in GRIDS.items():
        spec = GAUSSIAN.spec(DataSpec(weights=stvol.weights.queen(*grid)))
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


def large_once(folder: Path, size: int, paths: bool) -> dict[str, Any]:
    returns = xr.open_zarr(folder / f"{size}.zarr", consolidated=False)["returns"]
    stvol.fit(GAUSSIAN, returns[:100, :1600].values, weights=stvol.weights.queen(40, 40))  # loads the kernels
    reading, _ = timed(lambda: returns.data.sum().compute(num_workers=2))
    options = {"store": folder / "fit.zarr", "overwrite": True} if paths else {}
    seconds, fit = timed(lambda: stvol.fit(GAUSSIAN, returns, stvol.weights.queen(*GRIDS[size]), workers=2, **options))
    truth = GAUSSIAN.table(DataSpec()).vector(TRUTH)
    found = {"fit s": seconds, "read s": reading, "fit / read": seconds / reading, "status": fit.status.values.item()}
    return found | {"largest |z|": float(np.abs((fit.params - truth) / fit.std_error).max())}


def large(folder: Path, paths: bool = False) -> None:
    """Fit each store in a new process; --paths also stores every variance."""
    rows = {size: in_new_process(partial(large_once, folder, size, paths)) for size in GRIDS}
    show(f"Two regimes, {DAYS} days, by locations; z is the error in standard errors", rows)
    print(f"Ten times the locations: {rows[100_000]['fit s'] / rows[10_000]['fit s']:.1f} times the time")


if __name__ == "__main__":
    main(__doc__, speed, table, accuracy, determinant, write, large)
