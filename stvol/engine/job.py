"""A job is a pure function over blocks, each of which fills its own region of a result."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import xarray as xr

from stvol.engine.schedulers import Distributed
from stvol.errors import StvolError, check_count, suggestion
from stvol.io.schema import Arrays, Region, ResultSchema, Shapes

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

_CLUSTER_BLOCK_FACTOR = 8  # longer tasks let one scheduler feed more workers; see docs/cluster.md


class Input(NamedTuple):
    """An array, NumPy or Dask, of which each block gets the part that lies in its region."""

    values: Any
    dims: tuple[str, ...]


@dataclass(frozen=True)
class Job:
    """A result's schema, and the function that computes it block by block.

    `work(region, *parts of the inputs)` returns the schema's variables over that region. Dask may run it twice, and
    on another machine, so it must be picklable and depend on its arguments alone. The status variable `mark` is written
    last in each region, and must have the first dimension of every split.
    """

    schema: ResultSchema
    work: Callable[..., Arrays]
    # Each split is one axis of the grid of blocks: the dimensions that are cut together, with their block lengths.
    splits: Sequence[Mapping[str, int]] = ()
    inputs: Sequence[Input] = ()
    grows: str | None = None  # a dimension along which a later run may extend the store
    reads: str | None = None  # the store that the inputs come from, which must not be replaced
    outermost: str | None = None  # the dimension that the blocks put first in memory, as in `Shapes.blank`
    in_place: bool = False  # whether `work` can fill blank arrays that it is given as `into`, and so save a copy
    fills: Sequence[str] | None = None  # the variables that `work` computes, if not all of the schema's
    mark: str = "status"
    then: "Callable[[xr.Dataset], Job] | None" = None  # makes the second stage from the first one's result
    summarize: Callable[[xr.Dataset], Arrays] | None = None  # computes small variables last, on the driver

    def shapes(self) -> Shapes:
        return self.schema.shapes(self.fills)

    @property
    def chunks(self) -> dict[str, int]:
        return {dim: length for split in self.splits for dim, length in split.items()}

    def regions(self, chunks: Mapping[str, int]) -> list[Region]:
        """Return the region of each block, for these block lengths."""
        sizes = self.schema.sizes

        def cuts(split: Mapping[str, int]) -> list[dict[str, slice]]:
            leader = next(iter(split))
            count = -(-sizes[leader] // chunks[leader])
            return [{d: slice(n * chunks[d], min((n + 1) * chunks[d], sizes[d])) for d in split} for n in range(count)]

        return [{dim: part for cut in row for dim, part in cut.items()} for row in product(*map(cuts, self.splits))]


@dataclass(frozen=True)
class Computed:
    """The work of a job whose whole result is known already, and has only to be delivered."""

    arrays: Arrays

    def __call__(self, region: Region) -> Arrays:
        return dict(self.arrays)


class ExecutionOptions(TypedDict, total=False):
    """The keyword arguments that every verb which runs on the engine takes; see `Execution`."""

    store: str | os.PathLike[str] | None
    overwrite: bool
    workers: int | None
    scheduler: "str | Mapping[str, Any] | Client | Cluster | None"
    block_size: int | None
    progress: bool | None


@dataclass(frozen=True)
class Execution:
    """Where and how a job runs. None of it changes the result."""

    store: str | os.PathLike[str] | None = None  # zarr, or netCDF by its suffix; running again resumes
    overwrite: bool = False
    workers: int | None = None
    scheduler: Any = field(default=None, repr=False)  # see stvol.engine.cluster
    block_size: int | None = None  # assets, baskets or replications in a task
    progress: bool | None = None  # by default, only on a terminal

    def __post_init__(self) -> None:
        for name in ("workers", "block_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1)

    @staticmethod
    def of(options: Mapping[str, Any]) -> "Execution":
        known = [each.name for each in fields(Execution)]
        for name in options:
            if name not in known:
                raise StvolError(f"Unknown argument {name!r}. {suggestion(name, known)}")
        return Execution(**options)

    def block_length(self, count: int, most: int, quick: bool = False) -> int:
        """Return a block length that keeps the workers evenly busy, with at most about `most` units in a block.

        Where units are `quick` to compute, a block's files cost more than its work, so there are fewer blocks.
        """
        remote = isinstance(self.scheduler, Distributed)
        most *= _CLUSTER_BLOCK_FACTOR if remote else 1
        # The last block leaves the other workers idle, so blocks are short unless they must be written or sent.
        stored, workers = self.store is not None, self.workers or 1
        blocks = max(4 if quick else 16, workers * (2 if quick or remote or stored else 24))
        if self.workers == 1 and not (remote or stored):  # there are no others, and blocks serve only to show progress
            blocks = 1 if quick else 4
        if quick:  # so few blocks must be equal, and the same number for each worker
            length = math.ceil(count / (workers * math.ceil(max(blocks, count / max(most, 1)) / workers)))
        else:
            length = min(most, count // blocks)
        return int(self.block_size or max(1, length))
