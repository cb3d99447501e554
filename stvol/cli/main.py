"""The `stvol` command. Nothing heavy is imported until a command runs."""

import atexit
import gc
from typing import Annotated, Any

import typer
from typer import Argument, Option

from stvol.cli.commands import compiling, multivariate, results, spatial, univariate
from stvol.cli.flags import (
    Overwrite,
    Result,
    Table,
    cluster_flags,
    data_flags,
    given,
    holdings,
    input_flags,
    method_table,
    model_flags,
    numbers,
    output_flags,
    uses,
    words,
)
from stvol.cli.terminal import guarded
from stvol.version import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

File = Annotated[str, Argument(help="Prices or returns: a table, a folder or glob of them, netCDF or zarr.")]
Levels = Annotated[str | None, Option(metavar="P,P", help="Tail probabilities.  [default: 0.01,0.05]")]
Portfolio = Annotated[str | None, Option(help="A file of names and weights, equal, 0.6,0.4 or A=0.6,B=0.4.")]
Simulations = Annotated[int | None, Option(help="Paths, where there is no closed form.  [default: 10000]")]
Method = Annotated[
    str | None, Option(help="ml, map, mcmc, gmm, two-step or two-stage; options follow: mcmc,draws=2000.")
]
Starts = Annotated[int | None, Option(help="Number of seeded starts.")]
Seed = Annotated[int | None, Option(help="Seed of every random choice.  [default: 0]")]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"stvol {__version__}")
        raise typer.Exit


@app.callback()
def _stvol(
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    """Regime-switching volatility for series, panels, baskets and networks."""


def _run(job: dict[str, Any]) -> None:
    from stvol.cli.jobs import parse_job

    parse_job(job).run()


@app.command()
@uses(model=model_flags, data=data_flags, inputs=input_flags, output=output_flags, cluster=cluster_flags)
def fit(
    file: File,
    model: Table,
    inputs: Table,
    output: Table,
    data: Table,
    cluster: Table,
    method: Method = None,
    starts: Starts = None,
    seed: Seed = None,
    errors: Annotated[str | None, Option(help="sandwich, hessian, opg or none.")] = None,
    paths: Annotated[bool, Option(help="Keep what runs over time.")] = True,
    baskets: Annotated[str | None, Option(help="Many joint fits: 'pairs', or lists such as A,B;A,C.")] = None,
) -> None:
    """Fit a model to the series in a file."""
    groups = baskets if baskets in (None, "pairs") else [words(basket) for basket in str(baskets).split(";")]
    options = given(method=method_table(method), starts=starts, seed=seed, errors=errors, paths=paths, baskets=groups)
    _run({"data": {"path": file, **data}, "model": model, "fit": options, "cluster": cluster, **inputs, **output})


@app.command()
@uses(output=output_flags, cluster=cluster_flags)
def run(
    job: Annotated[str, Argument(help="A TOML job file.")],
    output: Table,
    cluster: Table,
    replications: Annotated[int | None, Option(help="Run a Monte Carlo study at another size.")] = None,
    designs: Annotated[str | None, Option(metavar="NAMES", help="Run only these designs of a study.")] = None,
) -> None:
    """Run a job file. Flags take precedence over it."""
    from stvol.cli.jobs import load_job

    load_job(job, output | given(replications=replications, only=words(designs)), cluster).run()


@app.command()
@uses(output=output_flags, cluster=cluster_flags)
def forecast(
    fit: Result,
    output: Table,
    cluster: Table,
    horizon: Annotated[int | None, Option(help="Days ahead.  [default: 1]")] = None,
    levels: Levels = None,
    portfolio: Portfolio = None,
    simulations: Simulations = None,
    seed: Seed = None,
    shocks: Annotated[str | None, Option(help="Draw shocks from the model, or from its residuals.")] = None,
    paths: Annotated[bool, Option("--paths", help="Keep the simulated paths in the result.")] = False,
) -> None:
    """Forecast volatility, regimes, value at risk and expected shortfall from a stored fit."""
    options = given(horizon=horizon, levels=numbers(levels), portfolio=holdings(portfolio))
    options |= given(simulations=simulations, seed=seed, shocks=shocks, paths=paths or None)
    _run({"verb": "forecast", "result": fit, "forecast": options, "cluster": cluster, **output})


@app.command()
@uses(data=data_flags, output=output_flags, cluster=cluster_flags)
def update(
    fit: Result,
    file: File,
    output: Table,
    data: Table,
    cluster: Table,
    refit: Annotated[bool, Option("--refit", help="Estimate again, in place of keeping the estimates.")] = False,
    exog: Annotated[str | None, Option(metavar="FILE", help="The regressors of the new days.")] = None,
) -> None:
    """Bring a stored fit up to date with new days, in place unless there is --out."""
    job = {"verb": "update", "result": fit, "data": {"path": file, **data}, "refit": refit, "cluster": cluster}
    _run(job | input_flags(exog=exog) | output)


@app.command()
@uses(model=model_flags, data=data_flags, inputs=input_flags, output=output_flags, cluster=cluster_flags)
def backtest(
    file: File,
    model: Table,
    inputs: Table,
    output: Table,
    data: Table,
    cluster: Table,
    window: Annotated[int | None, Option(help="Days in each estimation window.  [default: 1000]")] = None,
    refit_every: Annotated[int | None, Option(help="Days between estimations.  [default: 20]")] = None,
    horizon: Annotated[int | None, Option(help="Days whose summed return is forecast.  [default: 1]")] = None,
    expanding: Annotated[bool, Option("--expanding", help="Let the window grow.")] = False,
    warm_start: Annotated[bool, Option(help="Start from the last window's estimates.")] = True,
    levels: Levels = None,
    portfolio: Portfolio = None,
    method: Method = None,
    starts: Starts = None,
    simulations: Simulations = None,
    seed: Seed = None,
) -> None:
    """Forecast each day from the days before it, and test the value at risk."""
    options = given(window=window, refit_every=refit_every, expanding=expanding, warm_start=warm_start)
    options |= given(levels=numbers(levels), portfolio=holdings(portfolio), simulations=simulations)
    options |= given(method=method_table(method), starts=starts, seed=seed, horizon=horizon)
    job = {"verb": "backtest", "data": {"path": file, **data}, "model": model, "backtest": options}
    _run(job | {"cluster": cluster, **inputs, **output})


@app.command()
@uses(output=output_flags, data=data_flags, cluster=cluster_flags)
def risk(
    file: File,
    output: Table,
    data: Table,
    cluster: Table,
    portfolio: Annotated[
        str | None, Option(help="A file of names and weights, equal, or A=0.6,B=0.4.  [default: equal]")
    ] = None,
    horizon: Annotated[int | None, Option(help="Days of the longer forecast.  [default: 10]")] = None,
    levels: Levels = None,
    seed: Seed = None,
) -> None:
    """How much each asset and the portfolio can lose, why, and whether that can be trusted."""
    options = given(portfolio=holdings(portfolio), horizon=horizon, levels=numbers(levels))
    job = {"verb": "risk", "data": {"path": file, **data}, "risk": options | given(seed=seed)}
    _run(job | {"cluster": cluster, **output})


@app.command()
@uses(data=data_flags, output=output_flags, cluster=cluster_flags)
def diagnose(
    source: Annotated[str, Argument(help="A stored fit, or a file of prices or returns.")],
    output: Table,
    data: Table,
    cluster: Table,
    lags: Annotated[int | None, Option(help="Lags of the tests.  [default: 10]")] = None,
) -> None:
    """Describe and test returns, or a fit's residuals."""
    _run({"verb": "diagnose", "data": {"path": source, **data}, "cluster": cluster, **given(lags=lags), **output})


@app.command()
@uses(output=output_flags, cluster=cluster_flags)
def compare(
    results: Annotated[list[str], Argument(help="Stored fits of the same returns, or stored back-tests.")],
    output: Table,
    cluster: Table,
    criterion: Annotated[str | None, Option(help="For fits: bic, aic or loglik.  [default: bic]")] = None,
) -> None:
    """Rank fits, or test back-tests against each other."""
    _run({"verb": "compare", "results": results, "cluster": cluster, **given(criterion=criterion), **output})


@app.command()
@uses(data=data_flags)
def ingest(
    file: File,
    out: Annotated[str, Option("--out", "-o", help="The .zarr store or .nc file to write.")],
    data: Table,
    overwrite: Overwrite = False,
) -> None:
    """Turn a file of any size into a store of returns, which every other command reads."""
    _run({"verb": "ingest", "data": {"path": file, **data}, "out": out, "overwrite": overwrite})


@app.command()
def demo(folder: Annotated[str, Option("--out", "-o", help="Where the fit and its report go.")] = "out") -> None:
    """Fit a simulated panel and write a report; needs no files."""
    from importlib.resources import files

    from stvol.cli.jobs import load_job

    where = {"out": f"{folder}/demo.zarr", "report": f"{folder}/demo.html"}
    load_job(str(files("stvol.cli") / "demo.toml"), where, {}).run()


for command in (
    results.show,
    results.report,
    results.export,
    results.table,
    results.verify,
    *univariate.COMMANDS,
    *multivariate.COMMANDS,
    *spatial.COMMANDS,
):
    app.command()(command)
app.command("compile")(compiling.compile_kernels)


def main() -> None:
    # Sweeping the imported libraries for garbage, as they load and again at exit, takes a quarter of a short command.
    gc.set_threshold(5000, 20, 100)
    atexit.register(gc.freeze)
    with guarded():
        app(prog_name="stvol")
