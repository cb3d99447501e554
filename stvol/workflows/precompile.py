"""Compiles the kernels that most fits need on a second core, while the first compiles those of the model.

The two processes share nothing but the disk cache. If the second is late or fails, the first compiles for itself.
"""

import atexit
import gc
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache


@cache
def compile_in_background() -> None:
    """Start the second process, at most once. It ends with this one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if cores > 1:
        with suppress(OSError):
            quiet = subprocess.DEVNULL
            process = subprocess.Popen([sys.executable, "-P", "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet)
            atexit.register(process.wait)
            atexit.register(process.terminate)  # the last to be registered runs first


def compile_in_background_if_needed() -> None:
    """Load a stage that every model has. If the cache lacks it, start the second process before anything else loads."""
    from stvol.core.simd.jit import on_compilation
    from stvol.core.simd.steps import chain

    on_compilation(lambda number: compile_in_background())
    chain([])


def _compile_common_kernels() -> None:
    """They come in the order in which a univariate fit first needs them."""
    import numpy as np

    from stvol.core import densities, markov
    from stvol.core.distributions import DISTRIBUTIONS
    from stvol.estimation import hessian, multistart_bfgs, transforms

    normal = DISTRIBUTIONS["normal"]
    optimizer = transforms._constrain, transforms._chain_rule, multistart_bfgs._maximize, hessian._probe
    for each in optimizer:
        each.compile()
    markov.infer(np.zeros((2, 2)), np.full((2, 2), 0.5))
    for density in (densities.normal_constants, normal.density_stage(), normal.density_stage(paired=True)):
        density.compile()


if __name__ == "__main__":
    gc.disable()
    _compile_common_kernels()
