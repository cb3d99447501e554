"""Putting a new result in the place of one that it is computed from, so that one of the two is always whole."""

import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from stvol.errors import StvolError
from stvol.io.lock import sole_writer
from stvol.io.results import is_netcdf, open_result, write_netcdf
from stvol.io.store import Store


@contextmanager
def replacing(target: Store, overwrite: bool) -> Iterator[Store]:
    """A zarr store to work in, which becomes `target` if the work ends well."""
    netcdf = is_netcdf(target.url)
    recover(target)
    exists = os.path.exists(target.url) if netcdf else target.root() is not None
    if exists and not overwrite:
        raise StvolError(f"{target} holds a result. Choose another path, or replace it with --overwrite.")
    if not target.local:
        if exists:
            raise StvolError(
                f"Object storage cannot swap two stores in one step, so {target} stays. Choose a new path."
            )
        yield target
        return
    working = Store(f"{target.url}.next.zarr")
    with ExitStack() as held:
        if netcdf and exists:
            open_result(target.url)  # refuses what is not ours
        elif not netcdf:
            held.enter_context(sole_writer(target))
        yield working
        if netcdf:
            write_netcdf(working.open(), target.url)
            shutil.rmtree(working.url)
        else:
            os.rename(target.url, _aside(target))
            os.rename(working.url, target.url)
            recover(target)


def recover(store: Store) -> None:
    """Finish or undo a swap that was cut off. Files that a user keeps in the store move over to the new one."""
    old = _aside(store)
    if not (store.local and old.is_dir()):
        return
    Store(str(old)).root()
    if not os.path.exists(store.url):
        old.rename(store.url)
        return
    for member in old.iterdir():
        if not (member.name == "zarr.json" or member.name.startswith(".stvol-") or (member / "zarr.json").exists()):
            member.rename(Path(store.url) / member.name)
    shutil.rmtree(old)


def _aside(store: Store) -> Path:
    return Path(f"{store.url}.previous.zarr")
