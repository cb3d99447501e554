"""The command that fills the cache of kernels ahead of time, as for a container image or a cluster's shared disk."""

import time
import warnings
from typing import Annotated, Any, get_args

from typer import Option

import stvol
from stvol.cli.flags import words
from stvol.cli.terminal import say
from stvol.errors import StvolWarning, check_choice

_DAYS, _ASSETS = 300, 9


def compile_kernels(
    families: Annotated[
        str, Option(metavar="NAMES", help="Any of garch, bekk, dcc and spatial.")
    ] = "garch,bekk,dcc,spatial",
    variance: Annotated[str, Option(metavar="NAMES", help="Recursions of garch, or all.")] = "garch,gjr",
    dist: Annotated[str, Option(metavar="NAMES", help="Distributions of garch, or all.")] = "normal,t",
) -> None:
    """Compile the kernels that fit and forecast common models, so that first commands start at once.

    The cache is beside the package, or in NUMBA_CACHE_DIR, and serves processors of the same kind.
    """
    import numpy as np

    from stvol.core.distributions import DistributionName
    from stvol.models.univariate.recursions import VarianceName
    from stvol.workflows.precompile import compile_in_background

    recursions = _chosen("variance", variance, get_args(VarianceName))
    distributions = _chosen("dist", dist, get_args(DistributionName))
    returns = np.random.default_rng(0).standard_t(6, (_DAYS, _ASSETS))
    ring = np.roll(np.eye(_ASSETS), 1, axis=1)
    jobs: dict[str, list[tuple[Any, ...]]] = {
        "garch": [(stvol.MSGARCH(2, v, d), returns[:, :4]) for v in recursions for d in distributions],
        "bekk": [(stvol.MSBEKK(2), returns[:, :2])],
        "dcc": [(stvol.MSDCC(2), returns[:, :2])],
        "spatial": [(stvol.MSSpatialARCH(2), returns, (ring + ring.T) / 2)],
    }
    chosen = _chosen("families", families, tuple(jobs))
    compile_in_background()
    for model, *data in (job for family in chosen for job in jobs[family]):
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=StvolWarning):
            fit = stvol.fit(model, *data, block_size=_ASSETS)
            stvol.forecast(fit, horizon=2, simulations=1000)
        say(f"{model.label}: ready after {time.perf_counter() - started:.1f} s")


def _chosen(option: str, text: str, known: tuple[str, ...]) -> list[Any]:
    names = list(known) if text == "all" else words(text) or [text]
    for name in names:
        check_choice(option, name, known)
    return names
