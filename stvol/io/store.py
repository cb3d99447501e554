"""The result store: a zarr group that is laid out once, and then filled region by region.

In each region the status is written last, after the data is on disk, so a region that does not read `pending` is
complete. docs/results.md describes the format.
"""

import os
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import xarray as xr

from stvol.errors import StvolError
from stvol.io.chunk_codec import ChunkCodec
from stvol.io.chunks import Chunk, Chunks, whole_chunks
from stvol.io.location import PRIVATE, UNFINISHED, Batch, Location
from stvol.io.metadata import LAYING_OUT, MANIFEST, ROOT, Metadata, damaged, parsed, read_metadata
from stvol.io.schema import Arrays, Region, Shapes

_filtering = threading.RLock()  # warning filters are global, and overlapping changes would not be undone


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """Hide the warnings about consolidated metadata, which the zarr 3 specification does not yet cover."""
    with _filtering, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*[Cc]onsolidated metadata.*")
        warnings.filterwarnings("ignore", message="Object at .* is not recognized")  # our lock, or a user's notes
        yield


class Store(Location):
    """A location that holds a result, or is to hold one."""

    def metadata(self) -> Metadata | None:
        """Return None where there is no result yet, and refuse a path that holds anything else."""
        with self.explaining_errors():
            return read_metadata(self)

    def open(self) -> xr.Dataset:
        """Open the result lazily. Damaged metadata raises an error now, and a damaged chunk when it is read."""
        from stvol.io.zarr_access import CheckedFiles

        metadata = self.existing_metadata()
        if metadata.damage:
            raise damaged(self, metadata.damage[0])
        if any("pickle" in str(array.get("codecs")).lower() for array in metadata.arrays.values()):
            raise StvolError(f"{self} is not opened: it holds pickled data, which could run code.")
        try:
            with quiet_zarr():
                dataset = xr.open_zarr(CheckedFiles(self, metadata), zarr_format=3, consolidated=True)
        except StvolError:
            raise
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise StvolError(f"{self} cannot be read as zarr: {error}") from error
        for variable in dataset.variables.values():
            variable.encoding["source"] = self.url
        return dataset

    def existing_metadata(self) -> Metadata:
        """Return the metadata, or raise if there is no result."""
        if (metadata := self.metadata()) is not None:
            return metadata
        if any(name.startswith(PRIVATE) for name in self.names()):
            raise StvolError(f"{self} holds nothing yet: its job has just begun, or was stopped and must be run again.")
        raise StvolError(f"There is no result at {self}.")

    def write(self, shapes: Shapes, region: Region, arrays: Arrays, identity: Mapping[str, Any] | None = None) -> None:
        """Write a region of each array, in the order given. The others are on disk before the last is begun.

        The store must still have the attributes in `identity`. That keeps a task that outlived its run out of a store
        which another job has since replaced.
        """
        with self.explaining_errors():
            root = parsed(self.read(ROOT)) or {}
            attrs, inline = root.get("attributes", {}), root.get("consolidated_metadata")
            if not inline or any(attrs.get(name) != value for name, value in (identity or {}).items()):
                raise StvolError(f"{self} was replaced or changed by another program while this job ran.")
            for names in (list(arrays)[:-1], list(arrays)[-1:]):
                with self.batch() as batch:
                    for name in names:
                        index = shapes.index(shapes.variables[name], region)
                        self._write_array(batch, name, inline["metadata"][name], index, arrays[name])

    def _write_array(
        self, batch: Batch, name: str, array: Mapping[str, Any], index: tuple[slice, ...], values: np.ndarray
    ) -> None:
        from stvol.io.zarr_access import Files, array_in

        codec, parts = ChunkCodec.of(array), whole_chunks(name, array, index, np.shape(values))
        if codec is None or parts is None:
            array_in(Files(self, batch), name, array)[index] = values
            return
        for chunk, cells in parts.items():
            batch.put(chunk.key, codec.encode(np.asarray(values)[cells]))

    def loaded(self, result: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
        """Return `result`, which is this store as it was opened, with the variables `names` read into memory."""
        chunks, loaded = Chunks(self, self.existing_metadata()), result.copy()
        for name in names:
            variable, array = loaded.variables[name], chunks.metadata.nodes[name]
            fits = list(variable.shape) == array["shape"] and array["attributes"] == variable.attrs
            if fits and ChunkCodec.of(array):
                variable.data = read_chunks(chunks, name, {}).astype(variable.dtype, copy=False)
            else:  # xarray has decoded it, or another program wrote it
                variable.load()
        return loaded

    def clear(self) -> None:
        """Delete the result, and keep any other files. The folder is recognisably ours at every step."""
        self.put(LAYING_OUT, b"")
        self.delete_result()
        self.delete_unfinished_files()

    def delete_result(self, durably: bool = True) -> None:
        """Delete the root first, so that nothing reads what remains, and then every array."""
        self.delete(ROOT)
        for name in self.names():
            if name == MANIFEST or name.startswith(UNFINISHED):
                self.delete(name)
            elif not name.startswith(PRIVATE) and (contents := self.read(f"{name}/{ROOT}")) is not None:
                node = parsed(contents)
                if not (isinstance(node, dict) and node.get("node_type") == "group"):
                    self.delete_array(name, durably)

    def delete_array(self, name: str, durably: bool = True) -> None:
        """Delete an array's own files. Its metadata goes last, so an interrupted deletion is found again."""
        if self.local and os.path.islink(f"{self.url}/{name}"):
            self.delete(name)
            return
        self.delete(f"{name}/c", durably)
        self.delete(f"{name}/{ROOT}", durably)
        if self.local:
            self.delete_unfinished_files(name)
            with suppress(OSError):
                os.rmdir(f"{self.url}/{name}")

    def delete_unfinished_files(self, folder: str = "") -> None:
        """Delete the partly written files that a killed run left on a disk."""
        for parent, _, names in os.walk(os.path.join(self.url, folder)) if self.local else ():
            for name in names:
                if name.startswith(UNFINISHED):
                    with suppress(FileNotFoundError):
                        os.remove(os.path.join(parent, name))


def intact(chunks: Chunks, chunk: Chunk) -> bytes | None:
    """Return the bytes of a chunk, or raise an error if it is damaged."""
    with chunks.store.explaining_errors():
        contents, fault = chunks.read(chunk)
    if fault:
        raise damaged(chunks.store, fault)
    return contents


def read_chunks(chunks: Chunks, name: str, region: Region) -> np.ndarray:
    """Read a region that consists of whole chunks, from an array that has a `ChunkCodec`."""
    array = chunks.metadata.nodes[name]
    index = Shapes.index(tuple(array.get("dimension_names") or ()), region)
    shape = tuple(len(range(size)[part]) for part, size in zip(index, array["shape"], strict=True))
    codec, parts = ChunkCodec.of(array), whole_chunks(name, array, index, shape)
    assert codec is not None and parts is not None
    values = np.empty(shape, codec.dtype)
    for chunk, cells in parts.items():
        part = values[cells]
        part[...] = codec.decode(intact(chunks, chunk))[tuple(map(slice, part.shape))]
    return values
