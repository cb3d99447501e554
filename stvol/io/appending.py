"""Adds days to a stored result. The longer result's draft links to every chunk that the new days leave unchanged."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from stvol.io import layout
from stvol.io.chunk_codec import ChunkCodec
from stvol.io.chunks import Chunks, chunk_lengths
from stvol.io.schema import Arrays, Region, ResultSchema
from stvol.io.store import Store, intact, read_chunks
from stvol.io.swap import DRAFT, draft_in


@dataclass(frozen=True)
class Appender:
    """Reads blocks of assets from a locked store, and writes them to its draft. It can be sent to workers."""

    old: Chunks
    new: Chunks
    block_length: int | None  # None if there is no dimension of assets

    @classmethod
    def begin(cls, store: Store, schema: ResultSchema, data: str) -> Self | None:
        """Lay out the draft for `schema`, which has more days than the store.

        Return None unless the store is as stvol wrote it, finished, and of the returns with the fingerprint `data`.
        """
        metadata, nodes, sizes = store.existing_metadata(), {}, schema.sizes
        marks = metadata.marks or {}
        if not metadata.finished or metadata.damage or metadata.attrs["data"] != data:
            return None
        for name, dims in schema.variables.items():
            if name not in marks or not ChunkCodec.of(node := metadata.nodes[name]):
                return None
            nodes[name] = node | {"shape": [sizes[dim] for dim in dims]}
        lengths = {chunk_lengths(node).get("asset") for node in nodes.values()} - {None}
        if len(lengths) > 1:
            return None
        layout.create(draft := draft_in(store), schema, nodes, {name: marks[name] for name in nodes})
        return cls(Chunks(store, metadata), Chunks(draft, draft.existing_metadata()), next(iter(lengths), None))

    def read(self, name: str, region: Region) -> np.ndarray:
        """Return a variable of a block, on the stored days."""
        return read_chunks(self.old, name, region)

    def write(self, region: Region, arrays: Arrays) -> None:
        """Write the last days of a block's variables over time. The days before those keep their stored values."""
        with self.old.store.explaining_errors(), self.old.store.batch() as batch:
            for name, values in arrays.items():
                node = self.new.metadata.nodes[name]
                codec, first = ChunkCodec.of(node), node["shape"][0] - len(values)
                assert codec is not None
                for chunk in self.new.covering(name, region):
                    days = self.new.region(chunk)["time"]
                    if days.stop <= first:
                        intact(self.old, chunk)
                        batch.copy(chunk.key, f"{DRAFT}/{chunk.key}")
                        continue
                    part = values[max(days.start - first, 0) : days.stop - first]
                    if days.start < first:
                        kept = codec.decode(intact(self.old, chunk))[: first - days.start]
                        part = np.concatenate([kept[(slice(None), *map(slice, part.shape[1:]))], part])
                    batch.put(f"{DRAFT}/{chunk.key}", codec.encode(part))
