"""Makes a store ready for a job: lays out a new one, or checks, repairs and extends the one that is there."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stvol.core.variable import PENDING
from stvol.errors import StvolError, listing, warn
from stvol.io.chunks import Chunk, Chunks, chunk_lengths
from stvol.io.location import Batch
from stvol.io.metadata import ALWAYS, LAYING_OUT, ROOT, WHEN_FINISHED, Metadata, check_same_job, parsed, same_array
from stvol.io.schema import FORMAT_VERSION, Region, ResultSchema
from stvol.io.store import Store, quiet_zarr
from stvol.io.verification import metadata_file_damage
from stvol.version import __version__

_CHUNK_CELLS = 1 << 22


def prepare(
    store: Store, schema: ResultSchema, chunks: Mapping[str, int], marks: Mapping[str, str], grows: str | None = None
) -> dict[str, int]:
    """Make a locked store ready for a job, and return the chunk lengths that it uses.

    `marks` gives, for each variable, the status variable that is written after it. The store may be extended along
    the dimension `grows`. Damaged blocks become pending again.
    """
    metadata = store.metadata()
    if metadata is None:
        create(store, schema, _variable_arrays(schema, schema.variables, chunks), marks)
        return dict(chunks)
    check_same_job(metadata.attrs, schema, store)
    missing = [name for name in schema.variables if name not in metadata.arrays]
    if required := [name for name in missing if not schema.registry[name].optional]:
        raise StvolError(f"{store} has no {required[0]}, so it cannot be resumed. Choose another path, or --overwrite.")
    chunks = _stored_chunks(metadata, schema, chunks)
    store.delete(LAYING_OUT)
    store.delete_unfinished_files()
    if grows and (stored := metadata.nodes[grows]["shape"][0]) > schema.sizes[grows]:
        first = schema.coords[grows][0]
        schema = replace(schema, coords=schema.coords | {grows: pd.RangeIndex(first, first + stored)})
    _repair(store, metadata, schema, marks)
    if missing:
        _add_variables(store, metadata, schema, missing, chunks, marks)
    if grows and metadata.nodes[grows]["shape"][0] < schema.sizes[grows]:
        _grow(store, metadata, schema, grows)
    return dict(chunks)


def create(store: Store, schema: ResultSchema, variables: Mapping[str, Any], marks: Mapping[str, str]) -> None:
    """Empty a locked store, and lay it out. `variables` holds the zarr metadata of those that are yet to be written."""
    known = _known_arrays(schema)
    nodes = dict(variables) | {name: node for name, (node, _) in known.items()}
    attrs = schema.all_attrs
    store.clear()
    with store.batch() as batch:
        for name, node in nodes.items():
            _put_array(batch, name, node, known[name][1] if name in known else None)
    Metadata(attrs, nodes, {**marks, **dict.fromkeys(known, ALWAYS)}, list(attrs)).commit(store)
    store.delete(LAYING_OUT)


def reopen(store: Store, marks: Iterable[str], regions: Iterable[Region]) -> None:
    """Make the blocks that overlap `regions` pending again in each of the status variables `marks`."""
    metadata = store.existing_metadata()
    _set_finished(store, metadata, False)
    chunks = Chunks(store, metadata)
    for chunk in dict.fromkeys(x for region in regions for mark in marks for x in chunks.covering(mark, region)):
        store.delete(chunk.key)


def begin_writing(store: Store, schema: ResultSchema, split: Iterable[str]) -> None:
    """Check that blocks can be added to a store, and record it if another version of stvol began the store."""
    metadata = store.existing_metadata()
    arrays, attrs = [metadata.nodes[name] for name in schema.variables], metadata.attrs
    aligned = all(len({chunk_lengths(array).get(dim) for array in arrays} - {None}) <= 1 for dim in split)
    if not aligned or metadata.nodes["status"]["fill_value"] != PENDING:
        raise StvolError(
            f"{store} is an unfinished result that another program rewrote, so it cannot be resumed. "
            "Choose another path, or replace it with --overwrite (overwrite=True)."
        )
    if (attrs["stvol_version"], attrs["format_version"]) != (__version__, FORMAT_VERSION):
        _extend_attribute(metadata, "resumed_with", [__version__])
        metadata.commit(store)
        warn(f"{store}: {_version_note(attrs)} To compute all of it with one version, use --overwrite.")


def finish(store: Store) -> None:
    """Record that every chunk has been written, so that from now on any missing one counts as damage."""
    _set_finished(store, store.existing_metadata(), True)


def history_notes(attrs: Mapping[str, Any]) -> list[str]:
    """Return what a reader should know about a result that more than one version of stvol wrote."""
    notes = [_version_note(attrs)] if "resumed_with" in attrs else []
    return notes + ([_blank_note(attrs["added_variables"])] if "added_variables" in attrs else [])


def _version_note(attrs: Mapping[str, Any]) -> str:
    return (
        f"This result was begun by stvol {attrs['stvol_version']} (format {attrs['format_version']}) and resumed by "
        f"stvol {attrs['resumed_with']}, whose numbers may differ."
    )


def _blank_note(names: str) -> str:
    return f"The version that began this result did not compute these, so they are blank in its blocks: {names}."


def _extend_attribute(metadata: Metadata, name: str, values: list[str]) -> None:
    known = metadata.attrs[name].split(", ") if name in metadata.attrs else []
    metadata.record(name, ", ".join(dict.fromkeys([*known, *values])))


def _set_finished(store: Store, metadata: Metadata, finished: bool) -> None:
    if metadata.marks is not None and metadata.finished != finished:
        metadata.finished = finished
        metadata.commit(store)


def _repair(store: Store, metadata: Metadata, schema: ResultSchema, marks: Mapping[str, str]) -> None:
    """Restore damaged metadata and labels, and make each block that has a damaged chunk pending."""
    chunks = Chunks(store, metadata)
    files, lost = metadata_file_damage(store, metadata), chunks.scan()[1]
    ours = {*schema.variables, *schema.coords, *schema.constants}
    lost = {chunk: fault for chunk, fault in lost.items() if chunk.name in ours}
    if faults := [*metadata.damage, *files.values(), *lost.values()]:
        warn(f"{store} is damaged: {listing(faults, 3)}. The damaged parts are being computed again.")
    for name in metadata.arrays.keys() & ours:
        if not same_array(parsed(store.read(f"{name}/{ROOT}")), metadata.nodes[name]):
            _put_array(store, name, metadata.nodes[name], None)
    if labels := {chunk.name for chunk in lost} - schema.variables.keys():
        known = _known_arrays(schema)
        for name in labels:
            metadata.nodes[name] = metadata.nodes[name] | {"attributes": known[name][0]["attributes"]}
            shape = metadata.nodes[name]["shape"]  # shorter than the job's, if the store is yet to grow
            _put_array(store, name, metadata.nodes[name], known[name][1][tuple(map(slice, shape))])
    blocks: list[Chunk] = [chunk for chunk in lost if chunk.name in schema.variables]
    metadata.finished = metadata.finished and not blocks
    if faults or not metadata.consolidated:
        metadata.commit(store)
    for chunk in blocks:
        if marks[chunk.name] != WHEN_FINISHED:
            for status in chunks.covering(marks[chunk.name], chunks.region(chunk)):
                store.delete(status.key)
        store.delete(chunk.key)


def _add_variables(
    store: Store,
    metadata: Metadata,
    schema: ResultSchema,
    names: list[str],
    chunks: Mapping[str, int],
    marks: Mapping[str, str],
) -> None:
    """Give a store of an earlier release the variables added since. They stay blank in its finished blocks."""
    from stvol.io.zarr_access import Files, array_in

    sizes = {x: node["shape"][0] for x, node in metadata.arrays.items() if x in schema.coords}
    current = replace(schema, coords={dim: labels[: sizes.get(dim)] for dim, labels in schema.coords.items()})
    added = {}
    for name, (node, values) in _known_arrays(current).items():
        if name not in metadata.nodes:  # the labels of a new dimension
            _put_array(store, name, node, values)
            metadata.nodes[name], added[name] = node, ALWAYS
    for name, node in _variable_arrays(current, names, chunks).items():
        _put_array(store, name, node, None)
        with store.batch() as batch:  # a finished block must have all its chunks
            array_in(Files(store, batch), name, node)[...] = schema.registry[name].blank
        metadata.nodes[name], added[name] = node, marks[name]
    if metadata.marks is not None:
        metadata.marks |= added
    begun = [name for name in names if marks[name] != WHEN_FINISHED and store.exists(f"{marks[name]}/c")]
    if begun:
        _extend_attribute(metadata, "added_variables", begun)
    metadata.commit(store)
    if begun:
        warn(f"{store}: {_blank_note(', '.join(begun))} To compute them everywhere, use --overwrite.")


def _grow(store: Store, metadata: Metadata, schema: ResultSchema, dim: str) -> None:
    """Lengthen a dimension. Readers see the old length until the commit, so this can be stopped at any point."""
    _set_finished(store, metadata, False)
    for name, node in metadata.arrays.items():
        if dim in (dims := node.get("dimension_names") or ()):
            shape = [schema.sizes[dim] if each == dim else n for each, n in zip(dims, node["shape"], strict=True)]
            metadata.nodes[name] = node | {"shape": shape}
            _put_array(store, name, metadata.nodes[name], np.asarray(schema.coords[dim]) if name == dim else None)
    metadata.commit(store)


def _put_array(store: Store | Batch, name: str, node: Mapping[str, Any], values: np.ndarray | None) -> None:
    from stvol.io.zarr_access import encoded

    store.put(f"{name}/{ROOT}", json.dumps(node).encode())
    for key, contents in encoded(name, node, values).items() if values is not None else ():
        store.put(key, contents)


def _variable_arrays(schema: ResultSchema, names: Iterable[str], chunks: Mapping[str, int]) -> dict[str, Any]:
    """Return the zarr metadata of the variables that a job computes."""
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec
    from zarr.storage import MemoryStore

    nodes, sizes = {}, schema.sizes
    for name in names:
        variable, dims = schema.registry[name], schema.variables[name]
        files: dict[str, Any] = {}
        zarr.create_array(
            MemoryStore(files),
            shape=tuple(sizes[dim] for dim in dims),
            chunks=_chunk_shape(dims, sizes, chunks),
            dtype=str if variable.dtype is object else variable.dtype,
            fill_value=variable.blank,
            compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()],
            dimension_names=dims,
            attributes={"description": variable.description},
            zarr_format=3,
        )
        nodes[name] = parsed(files[ROOT].to_bytes())
    return nodes


def _known_arrays(schema: ResultSchema) -> dict[str, tuple[dict[str, Any], np.ndarray]]:
    """Return the zarr metadata and the values of the labels and constants, as xarray encodes them."""
    from zarr.codecs import Crc32cCodec, ZstdCodec
    from zarr.storage import MemoryStore

    from stvol.io.zarr_access import array_in

    files: dict[str, Any] = {}
    dataset, memory = schema.dataset({}), MemoryStore(files)
    encoding = {name: {"compressors": [ZstdCodec(), Crc32cCodec()]} for name in dataset.variables}
    with quiet_zarr():
        dataset.to_zarr(memory, zarr_format=3, consolidated=False, encoding=encoding)  # type: ignore[call-overload]
        nodes = {str(name): parsed(files[f"{name}/{ROOT}"].to_bytes()) for name in dataset.variables}
        return {name: (node, array_in(memory, name, node)[...]) for name, node in nodes.items()}


def _chunk_shape(dims: tuple[str, ...], sizes: Mapping[str, int], chunks: Mapping[str, int]) -> tuple[int, ...]:
    """Give each block its own chunks. A large array is also cut along time, if the blocks do not split it."""
    shape = [max(chunks.get(dim, sizes[dim]), 1) for dim in dims]
    if dims[:1] == ("time",) and "time" not in chunks:
        shape[0] = max(min(shape[0], _CHUNK_CELLS // int(np.prod(shape[1:]))), 1)
    return tuple(shape)


def _stored_chunks(metadata: Metadata, schema: ResultSchema, wanted: Mapping[str, int]) -> dict[str, int]:
    """Return the chunk lengths that the store was laid out with, along the dimensions that the job splits."""
    lengths = [chunk_lengths(metadata.nodes[name]) for name in schema.variables if name in metadata.nodes]
    return {dim: min((each[dim] for each in lengths if dim in each), default=wanted[dim]) for dim in wanted}
