"""The `stvol` command. Nothing heavy is imported until a command runs."""

from typing import Annotated, Any

import typer
from typer import Argument, Option

from stvol.cli.flags import (
    Table,
    cluster_flags,
    data_flags,
    given,
    input_flags,
    model_flags,
    output_flags,
    uses,
    words,
)
from stvol.cli.terminal import guarded
from stvol.version import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

File = Annotated[str, Argument(help="Prices or returns: a table, a folder or glob of them, netCDF or zarr.")]
Result = Annotated[str, Argument(help="A stored result.")]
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
    method: Annotated[str | None, Option(help="ml or gmm.")] = None,
    starts: Starts = None,
    seed: Seed = None,
    errors: Annotated[str | None, Option(help="sandwich, hessian, opg or none.")] = None,
    paths: Annotated[bool, Option(help="Keep what runs over time.")] = True,
    baskets: Annotated[str | None, Option(help="Many joint fits: 'pairs', or lists such as A,B;A,C.")] = None,
) -> None:
    """Fit a model to the series in a file."""
    groups = baskets if baskets in (None, "pairs") else [words(basket) for basket in str(baskets).split(";")]
    options = given(method=method, starts=starts, seed=seed, errors=errors, paths=paths, baskets=groups)
    _run({"data": {"path": file, **data}, "model": model, "fit": options, "cluster": cluster, **inputs, **output})


@app.command()
@uses(output=output_flags, cluster=cluster_flags)
def run(
    job: Annotated[str, Argument(help="A TOML job file.")],
    output: Table,
    cluster: Table,
    replications: Annotated[int | None, Option(help="Run a Monte Carlo study at another size.")] = None,
) -> None:
    """Run a job file. Flags take precedence over it."""
    from stvol.cli.jobs import load_job

    load_job(job, output | given(replications=replications), cluster).run()


@app.command()
def show(
    result: Result,
    asset: Annotated[str | None, Option(help="Show one asset of a panel in full.")] = None,
) -> None:
    """Summarise a stored result, finished or not."""
    from stvol.cli.stored import show

    show(result, asset)


def main() -> None:
    with guarded():
        app(prog_name="stvol")
