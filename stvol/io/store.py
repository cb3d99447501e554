"""The result store: a zarr group that is laid out once, then filled region by region.

Its root metadata goes first and marks the folder as ours; consolidating that metadata commits the layout. In each
region `status` is written last, so whatever does not read `pending` is whole.
"""

import json
import os
import reprlib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import fsspec
import numpy as np
import xarray as xr

from stvol.errors import StvolError
from stvol.io.layout import FORMAT_VERSION, Arrays, Layout, Region, Shapes

_ROOT = "zarr.json"
_LAYING_OUT = ".stvol-laying-out"
_STORAGE_LIBRARIES = ("botocore", "aiobotocore", "aiohttp")  # their errors are no OSError
_CHUNK_CELLS = 1 << 22
_DIFFERENCES = {"kind": "another kind of result", "model": "another model", "data": "other data"}


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """Consolidated metadata is outside the zarr 3 specification, and xarray warns when it is absent."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*[Cc]onsolidated metadata.*")
        warnings.filterwarnings("ignore", message="Object at .* is not recognized")  # our lock, or a user's notes
        yield


def check_format(attrs: Mapping[str, Any], where: object) -> None:
    if "stvol_version" not in attrs or not isinstance(attrs.get("format_version"), int | np.integer):
        raise StvolError(f"{where} is not a stvol result.")
    if attrs["format_version"] > FORMAT_VERSION:
        written = f"format {attrs['format_version']}, from stvol {attrs['stvol_version']}"
        raise StvolError(f"{where} has {written}. Upgrade stvol to open it.")


def check_same_job(found: Mapping[str, Any], layout: Layout, where: object) -> None:
    for name, wanted in layout.identity.items():
        if found.get(name) != wanted:
            detail = "" if name == "data" else f" ({found.get(name)}, not {wanted})"
            raise StvolError(
                f"{where} holds {_DIFFERENCES.get(name, f'a run with another value of {name}')}{detail}. "
                "Choose another path, or replace it with --overwrite (overwrite=True)."
            )


@dataclass(frozen=True)
class Store:
    """A path or an fsspec URL. Credentials come from the environment of whoever opens it."""

    url: str

    @staticmethod
    def at(path: str | os.PathLike[str]) -> "Store":
        if not isinstance(path, str | os.PathLike) or not (url := os.fspath(path)):
            raise StvolError(f"Expected a path or a URL, not {reprlib.repr(path)}.")
        url = url.removeprefix("file://")
        if "@" in (remote := url.partition("://")[2]).partition("/")[0] or "?" in remote:
            raise StvolError("Leave credentials out of the store's URL; give them in the environment.")
        return Store(url.rstrip("/") if "://" in url else os.path.abspath(os.path.expanduser(url)))

    def __str__(self) -> str:
        return self.url

    @property
    def local(self) -> bool:
        return "://" not in self.url

    def filesystem(self) -> tuple[Any, str]:
        try:
            return fsspec.core.url_to_fs(self.url, use_listings_cache=False)
        except ImportError as error:
            raise StvolError(f"{self} needs a package that is missing ({error}): pip install 'stvol[s3]'") from error
        except ValueError as error:
            raise StvolError(f"{self} is not a URL that fsspec knows: {error}") from error

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            library = type(error).__module__.partition(".")[0]
            if not (library in _STORAGE_LIBRARIES or (isinstance(error, OSError) and library == "builtins")):
                raise
            raise StvolError(
                f"The storage at {self} failed: {error}. Whatever was finished is kept; "
                "mend that, and run the job again to resume."
            ) from error

    def root(self) -> dict[str, Any] | None:
        """Our root metadata; None where there is nothing yet. Anything else at the path is refused."""
        files, path = self.filesystem()
        try:
            metadata = json.loads(files.cat_file(f"{path}/{_ROOT}"))
        except (FileNotFoundError, NotADirectoryError, ValueError):
            metadata = None
        if isinstance(metadata, dict) and "stvol_version" in metadata.get("attributes", {}):
            check_format(metadata["attributes"], self)
            return metadata
        names = [name.rpartition("/")[2] for name in files.ls(path, detail=False)] if files.exists(path) else []
        if files.isfile(path) or any(not name.startswith(".stvol-") for name in names):
            raise StvolError(f"{self} exists and is not a stvol store, so it is left alone. Choose another path.")
        return None

    def prepare(self, layout: Layout, chunks: Mapping[str, int], overwrite: bool, grows: str | None) -> dict[str, int]:
        """Lay the store out, or check that it holds this job; `grows` may lengthen. Gives the chunks in force."""
        root = self.root()
        if root is None or overwrite or not root.get("consolidated_metadata"):
            self._create(layout, chunks, root)
            return dict(chunks)
        check_same_job(root["attributes"], layout, self)
        arrays = root["consolidated_metadata"]["metadata"]
        if missing := [name for name in layout.variables if name not in arrays]:
            raise StvolError(
                f"{self} has no {missing[0]}, so it cannot be resumed. Choose another path, or --overwrite."
            )
        if grows and arrays[grows]["shape"][0] < layout.sizes[grows]:
            self._grow(layout, grows)
        found: dict[str, int] = {}
        for name, dims in layout.variables.items():
            found |= zip(dims, arrays[name]["chunk_grid"]["configuration"]["chunk_shape"], strict=True)
        return {dim: found[dim] for dim in chunks}

    def group(self, mode: Any = "r", consolidated: bool = True) -> Any:
        import zarr

        return zarr.open_group(self.url, mode=mode, zarr_format=3, use_consolidated=consolidated)

    def write(self, shapes: Shapes, region: Region, arrays: Arrays, identity: Mapping[str, Any] | None = None) -> None:
        """In the order of `arrays`. `identity` keeps a straggler from a dead run out of a store since replaced."""
        with self.explaining_errors():
            group = self.group("r+")
            if any(group.attrs.get(name) != value for name, value in (identity or {}).items()):
                raise StvolError(f"{self} was replaced by another job while this one ran.")
            for name, values in arrays.items():
                group[name][shapes.index(shapes.variables[name], region)] = values

    def _create(self, layout: Layout, chunks: Mapping[str, int], old_root: dict[str, Any] | None) -> None:
        from zarr.codecs import BloscCodec

        files, path = self.filesystem()
        if self.local:
            files.makedirs(path, exist_ok=True)
        files.pipe_file(f"{path}/{_LAYING_OUT}", b"")
        self._write_root({"zarr_format": 3, "node_type": "group", "attributes": layout.all_attrs})
        for member in files.ls(path, detail=False) if old_root else ():
            if files.exists(f"{member}/{_ROOT}"):  # other files that a user keeps here stay
                files.rm(member, recursive=True)
        group, sizes = self.group("r+", consolidated=False), layout.sizes
        for name, dims in layout.variables.items():
            variable = layout.registry[name]
            group.create_array(
                name,
                shape=[sizes[dim] for dim in dims],
                chunks=_chunk_shape(dims, sizes, chunks),
                dtype=str if variable.dtype is object else variable.dtype,
                fill_value=variable.blank,
                compressors=BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
                dimension_names=dims,
                attributes={"description": variable.description},
            )
        with quiet_zarr():
            layout.dataset({}).to_zarr(self.url, mode="a", zarr_format=3, consolidated=True)
        files.rm_file(f"{path}/{_LAYING_OUT}")

    def _write_root(self, metadata: dict[str, Any]) -> None:
        files, path = self.filesystem()
        draft = f"{path}/.stvol-root" if self.local else f"{path}/{_ROOT}"  # objects appear whole, files do not
        files.pipe_file(draft, json.dumps(metadata).encode())
        if self.local:
            os.replace(draft, f"{path}/{_ROOT}")

    def _grow(self, layout: Layout, dim: str) -> None:
        """Readers see the old length until the metadata is consolidated again, so this can be cut off anywhere."""
        import zarr

        group, length = self.group("r+", consolidated=False), layout.sizes[dim]
        for name, dims in (layout.variables | {dim: (dim,)}).items():
            if dim in dims:
                group[name].resize([length if d == dim else n for d, n in zip(dims, group[name].shape, strict=True)])
        group[dim][:] = np.asarray(layout.coords[dim])
        with quiet_zarr():
            zarr.consolidate_metadata(self.url, zarr_format=3)

    def open(self) -> xr.Dataset:
        with self.explaining_errors():
            root, (files, path) = self.root(), self.filesystem()
        if root is None:
            raise StvolError(f"There is no result at {self}.")
        if not root.get("consolidated_metadata") and files.exists(f"{path}/{_LAYING_OUT}"):
            raise StvolError(f"{self} holds nothing yet: its job has just begun, or was cut off and must be run again.")
        with quiet_zarr():
            dataset = xr.open_zarr(self.url, zarr_format=3)
        for variable in dataset.variables.values():
            variable.encoding["source"] = self.url
        return dataset


def _chunk_shape(dims: tuple[str, ...], sizes: Mapping[str, int], chunks: Mapping[str, int]) -> list[int]:
    """Blocks never share a chunk. Along time, which blocks do not split, a large array is cut up further."""
    shape = [max(chunks.get(dim, sizes[dim]), 1) for dim in dims]
    if dims[:1] == ("time",) and "time" not in chunks:
        shape[0] = max(min(shape[0], _CHUNK_CELLS // int(np.prod(shape[1:]))), 1)
    return shape
