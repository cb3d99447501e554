"""The Dask graph of a job: one task for each block, fed by the tasks that read its inputs."""

import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stvol.engine.job import Input
from stvol.engine.memory import return_freed_memory, reuse_freed_memory
from stvol.engine.preflight import version_mismatch
from stvol.errors import StvolError
from stvol.io.schema import Arrays, Region, Shapes
from stvol.io.store import Store
from stvol.version import __version__

_MOST_READERS = 4  # how many blocks may each read the same chunk of the input


@dataclass(frozen=True)
class BlockTask:
    """Computes one block. With a store it writes the block there, so that no numbers travel back to the driver."""

    work: Callable[..., Arrays]
    shapes: Shapes
    mark: str
    store: Store | None = None
    identity: Mapping[str, Any] | None = None  # of the job, which the store must still hold
    version: str = __version__
    pieces: tuple[str, int] | None = None  # a dimension and a length, to compute and store a block in parts
    input_dims: tuple[tuple[str, ...], ...] = ()  # those of each input, for dividing it likewise
    result: Arrays | None = None  # the whole result, if it is in this process and the work fills it in place

    def __call__(self, region: Region, *parts: np.ndarray) -> Arrays | None:
        if self.version != __version__:  # a worker that joined after the checks
            raise StvolError(version_mismatch(self.version, f"one has {__version__}"))
        reuse_freed_memory()
        if self.result is not None:
            self.work(region, *parts, into=self.shapes.views(self.result, region))
            return None
        if self.store is None:
            return self.work(region, *parts)
        for piece, inputs in self._divided(region, parts):
            self._deliver(piece, self.work(piece, *inputs))
            return_freed_memory()
        return None

    def _divided(self, region: Region, parts: Sequence[np.ndarray]) -> Iterator[tuple[Region, Sequence[np.ndarray]]]:
        if self.pieces is None:
            yield region, parts
            return
        dim, length = self.pieces
        start, stop = region[dim].start, region[dim].stop
        for first in range(start, stop, length):
            within = {dim: slice(first - start, first - start + length)}
            inputs = [part[Shapes.index(dims, within)] for part, dims in zip(parts, self.input_dims, strict=True)]
            yield {**region, dim: slice(first, min(first + length, stop))}, inputs

    def give_up(self, region: Region, reason: str) -> Arrays | None:
        """Mark a whole block as failed, without computing it."""
        arrays = self.shapes.blank(region)
        self.shapes.put(arrays, {self.mark: "failed", message_of(self.mark): reason}, {})
        return self._deliver(region, arrays)

    def _deliver(self, region: Region, arrays: Arrays) -> Arrays | None:
        if self.store is None:
            return arrays
        if absent := {name: dims for name, dims in self.shapes.variables.items() if name not in arrays}:
            arrays = arrays | replace(self.shapes, variables=absent).blank(region)  # a finished block has every chunk
        marked_last = dict(sorted(arrays.items(), key=lambda item: item[0] == self.mark))
        self.store.write(self.shapes, region, marked_last, self.identity)
        return None


def message_of(mark: str) -> str:
    """Return the name of the variable that explains a status variable."""
    return mark.replace("status", "message")


def build_graph(
    task: BlockTask, regions: Sequence[Region], inputs: Sequence[Input], chunks: Mapping[str, int], fuse: bool
) -> tuple[dict[Any, Any], list[Any]]:
    """Return the graph and the key of each region's task.

    With `fuse`, each block reads its own input, unless many blocks would then read the same chunk.
    """
    from dask.optimization import cull
    from dask.task_spec import DataNode, Task, TaskRef

    graph: dict[Any, Any] = {}
    sources = []
    for values, dims in inputs:
        if not isinstance(values, np.ndarray):
            values = values.rechunk([chunks.get(dim, -1) for dim in dims], method="tasks")
            graph |= values.__dask_optimize__(values.dask, values.__dask_keys__())
        sources.append(Input(values, dims))

    def part(source: Input, region: Region) -> Any:
        if isinstance(source.values, np.ndarray):
            return DataNode(None, source.values[Shapes.index(source.dims, region)])
        return TaskRef((source.values.name, *(region[d].start // chunks[d] if d in region else 0 for d in source.dims)))

    name = f"stvol-block-{uuid.uuid4().hex}"
    keys = [(name, n) for n in range(len(regions))]
    for key, region in zip(keys, regions, strict=True):
        graph[key] = Task(key, task, DataNode(None, region), *(part(source, region) for source in sources))
    graph = cull(graph, keys)[0]
    return _fused(graph, keys) if fuse else graph, keys


def _fused(graph: dict[Any, Any], keys: list[Any]) -> dict[Any, Any]:
    """Merge each block with the tasks that read its input, which spares the scheduler work.

    The graph is returned unchanged if many blocks would repeat the same read.
    """
    from dask.optimization import cull
    from dask.task_spec import DataNode, GraphNode, Task

    if not all(isinstance(node, GraphNode) and node.dependencies <= graph.keys() for node in graph.values()):
        return graph  # the values are on the cluster already
    fused, uses = {}, Counter[Any]()
    for key in keys:
        own, needs = cull(graph, [key])
        steps = [name for name, node in own.items() if needs[name] or isinstance(node, Task)]
        uses.update(steps)
        if any(uses[name] > _MOST_READERS for name in steps):
            return graph
        fused[key] = Task(key, _run_alone, DataNode(None, own), DataNode(None, key))
    return fused


def _run_alone(graph: dict[Any, Any], key: Any) -> Any:
    from dask.core import get

    return get(graph, [key])[0]
