"""Replaces the result in a store with a complete draft, so that one of the two is whole at every moment.

The draft is a store inside the store. Once it is complete, a marker file commits the swap: the old arrays are deleted,
and the draft's files are linked or copied into their place, the root last. Whoever next opens the store completes a
swap that was interrupted. No folder is renamed, so this works on object storage and through links and mount points,
and the files that a user keeps in the store stay where they are.
"""

import os
from contextlib import suppress

from stvol.errors import StvolError
from stvol.io.location import PRIVATE
from stvol.io.lock import sole_writer
from stvol.io.metadata import LAYING_OUT, ROOT, SWAPPING
from stvol.io.store import Store

DRAFT = f"{PRIVATE}draft"


def draft_in(store: Store) -> Store:
    """Return where a replacement for the result in `store` is built."""
    return Store(f"{store.url}/{DRAFT}")


def swap(store: Store) -> None:
    """Put the complete draft of a locked store in the place of its result."""
    store.put(SWAPPING, b"")
    complete_swap(store)


def complete_swap(store: Store) -> None:
    """Carry out a swap that has been committed, if there is one. The store must be locked."""
    if not store.exists(SWAPPING):
        return
    if store.exists(f"{DRAFT}/{ROOT}"):
        keys = [key.removeprefix(f"{DRAFT}/") for key in store.files_under(DRAFT)]
        keys = [key for key in keys if key != ROOT and PRIVATE not in key]
        store.delete_result(durably=False)  # the batches below sync its folders, and until then the swap is repeated
        for name in sorted({key.partition("/")[0] for key in keys}):
            store.delete_array(name, durably=False)
        for group in (keys, [ROOT]):
            with store.batch() as batch:
                for key in group:
                    batch.copy(f"{DRAFT}/{key}", key)
        store.delete(f"{DRAFT}/{ROOT}")
    for name in (DRAFT, LAYING_OUT, SWAPPING):
        store.delete(name)


def readable(store: Store) -> Store:
    """Return where the result in `store` can be read, after completing any interrupted swap.

    That is the draft, if the swap is under way in another process or if this one may not write to the store.
    """
    with store.explaining_errors():
        aside = f"{store.url}.previous.zarr"  # where stvol 0.1.0, killed in the middle of an update, left the result
        if store.local and not os.path.lexists(store.url) and os.path.isfile(f"{aside}/{ROOT}"):
            Store(aside).existing_metadata()
            os.rename(aside, store.url)
        if not store.exists(SWAPPING):
            return store
        with suppress(StvolError), sole_writer(store):
            complete_swap(store)
        return draft_in(store) if store.exists(SWAPPING) and store.exists(f"{DRAFT}/{ROOT}") else store
