"""How errors, warnings and notices reach the terminal. Results go to standard output, all else to standard error."""

import glob
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from stvol.errors import StvolError, StvolWarning

NOTICES: list[str] = []  # what this command has said of its input, which its report repeats


def notify(message: str) -> None:
    """Say something that a reader of the command's report should know too."""
    NOTICES.append(message)
    say(message)


def say(message: object) -> None:
    """Print a notice to standard error."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def guarded() -> Iterator[None]:
    """Show an error that the user can correct as one message, with exit status 2."""
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, StvolWarning):
            notify(f"Warning: {message}")
        else:
            show_others(message, category, *where, **more)

    NOTICES.clear()
    warnings.showwarning = show
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # the terminal's encoding may lack a character of a name
    try:
        yield
    except (StvolError, OSError, MemoryError) as error:
        say(f"Error: {str(error) or 'out of memory.'}")
        sys.exit(2)
    finally:
        warnings.showwarning = show_others


@contextmanager
def interruptible(store: str | None, overwrite: bool = False) -> Iterator[None]:
    """On Ctrl-C, say how to continue, and exit without waiting for running tasks. A store survives any exit."""
    try:
        yield
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        kept = f"Finished blocks are kept for {store}; run the same command again to resume."
        if store and overwrite and glob.glob(f"{glob.escape(store)}/*.zarr"):  # a job with several results
            kept = (
                f"Finished blocks are kept in {store}. To resume, run the command without --overwrite, after deleting "
                "any older results from that folder. With --overwrite, the finished results are computed again."
            )
        say(f"\nInterrupted. {kept if store else 'Nothing was stored; with --out a run can resume.'}")
        sys.stdout.flush()
        os._exit(130)


def announce_compilation() -> None:
    """If kernels have to be compiled, say so once, set a second core to work, and count them on a terminal."""
    from stvol.core.simd.jit import on_compilation
    from stvol.workflows.precompile import compile_in_background, compile_in_background_if_needed

    def announce(number: int) -> None:
        if number == 1:
            say("Compiling kernels for this model; they are cached, so later runs start at once.")
            compile_in_background()
        if sys.stderr.isatty() and sys.stderr is sys.__stderr__:  # a progress bar replaces the stream
            print(f"kernel {number}", end="\r", file=sys.stderr, flush=True)

    compile_in_background_if_needed()
    on_compilation(announce)
