"""Updates a fit by continuing its filters from their stored state, where that gives what a whole new filter would."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import xarray as xr

from stvol.core.records import FitRecord
from stvol.engine.cluster import connected
from stvol.engine.resident import ResidentBlocks
from stvol.engine.writer import ResultWriter
from stvol.io import layout
from stvol.io.appending import Appender
from stvol.io.metadata import DamagedStoreError
from stvol.io.schema import Arrays, Region, ResultSchema, Shapes
from stvol.io.store import Store
from stvol.io.swap import draft_in
from stvol.models.univariate.continuation import NotContinuableError
from stvol.workflows.adapters.base import Continuation
from stvol.workflows.history.findings import carried
from stvol.workflows.request import Request, fingerprint

_STATE = ("returns", "pit", "predicted_prob", "filtered_prob", "regime_variance")
_BLOCK_CELLS = 200_000


def only_adds_days(fit: xr.Dataset, request: Request) -> bool:
    """Whether the request keeps the fit's point estimates and all its returns, so that any other days follow those."""
    if not request.updating or "draws" in fit or any(name not in fit for name in _STATE):
        return False
    panel, days = request.panel, fit.sizes["time"]
    earlier = replace(panel, values=panel.values[:days], time=panel.time[:days]).fingerprint()
    # The fingerprint of univariate fits at given parameters covers those too.
    return fit.attrs["data"] in (earlier, fingerprint(earlier, fit["params"].to_numpy()))


def in_memory(fit: xr.Dataset, request: Request, continuation: Continuation) -> xr.Dataset | None:
    """Return the updated fit, or None if its whole history must be filtered again."""
    schema, panel = continuation.schema, request.panel
    if not _has_layout(fit, schema):
        return None
    paths = [name for name, dims in schema.variables.items() if "time" in dims]
    stored = {name: each.values for name, each in fit[paths].compute().data_vars.items()}
    arrays = {name: np.empty((len(panel.time), *stored[name].shape[1:]), stored[name].dtype) for name in paths}
    records = []
    try:
        for block in _blocks(fit, request, continuation, max(_BLOCK_CELLS // len(panel.time), 1)):
            cells = (slice(None), *block.region.values())
            last_days, record = block.filtered({name: stored[name][cells] for name in _STATE})
            for name, values in last_days.items():
                first, target = len(panel.time) - len(values), arrays[name][cells]
                target[:first], target[first:] = stored[name][cells][:first], values
            records.append(record)
    except NotContinuableError:
        return None
    arrays |= _concluded(fit, continuation, records)
    return schema.dataset({name: arrays[name] for name in schema.variables})


def into_draft(fit: xr.Dataset, request: Request, continuation: Continuation, store: Store) -> bool:
    """Write the updated fit to the draft of its own `store`, which is locked. Return whether that was possible."""
    schema, draft = continuation.schema, draft_in(store)
    if not _has_layout(fit, schema) or not (appender := Appender.begin(store, schema, fit.attrs["data"])):
        return False
    with connected(request.execution) as execution:
        blocks = _blocks(fit, request, continuation, appender.block_length)
        records = ResidentBlocks(blocks, execution).map(_Block.appended, appender)
    if not all(records):
        draft.clear()
        return False
    arrays = _concluded(fit, continuation, records)
    ResultWriter(draft, schema.shapes(), schema.identity, chunks={}).write({}, arrays)
    layout.finish(draft)
    return True


def _has_layout(fit: xr.Dataset, schema: ResultSchema) -> bool:
    return all(name in fit and fit[name].dims == dims for name, dims in schema.variables.items())


@dataclass(frozen=True)
class _Block:
    """Some assets of a fit. A single series has an empty region, and is filtered as a panel of one."""

    region: Region
    shapes: Shapes
    work: Callable[[slice, FitRecord, np.ndarray], FitRecord]
    totals: Arrays  # the fit's variables for each asset
    returns: np.ndarray  # (new day, asset)

    def filtered(self, paths: Arrays) -> tuple[Arrays, Arrays]:
        """Return the last days of the variables over time, and the record of all else."""
        stored = {name: values if self.region else values[:, None] for name, values in paths.items()} | self.totals
        record = cast(Arrays, self.work(self.region.get("asset", slice(1)), cast(FitRecord, stored), self.returns))
        paths = {name: record.pop(name) for name, dims in self.shapes.variables.items() if "time" in dims}
        return paths if self.region else {name: values[:, 0] for name, values in paths.items()}, record

    def appended(self, appender: Appender) -> Arrays | None:
        """Return None if the block cannot be continued. An error would leave others still writing to the draft."""
        try:
            paths, record = self.filtered({name: appender.read(name, self.region) for name in _STATE})
            appender.write(self.region, paths)
        except (NotContinuableError, DamagedStoreError):  # a new filter needs only the returns, and so mends the rest
            return None
        return record


def _blocks(fit: xr.Dataset, request: Request, continuation: Continuation, length: int | None) -> list[_Block]:
    panel, shapes = request.panel, continuation.schema.shapes()
    returns, count = np.asarray(panel.values[fit.sizes["time"] :]), len(panel.assets)
    names = [name for name, dims in shapes.variables.items() if "time" not in dims]
    if panel.single:
        return [_Block({}, shapes, continuation.work, {name: fit[name].values[None] for name in names}, returns)]
    totals = {name: fit[name].values for name in names if "asset" in shapes.variables[name]}
    parts = [slice(first, min(first + (length or count), count)) for first in range(0, count, length or count)]
    return [
        _Block(
            {"asset": part}, shapes, continuation.work, {name: x[part] for name, x in totals.items()}, returns[:, part]
        )
        for part in parts
    ]


def _concluded(fit: xr.Dataset, continuation: Continuation, records: list[Arrays]) -> Arrays:
    """Return the variables that do not run over time. Those that the new days do not bear on stay as they were."""
    schema, arrays = continuation.schema, {}
    joined = {name: np.concatenate([record[name] for record in records]) for name in records[0]}
    found = cast(Arrays, continuation.conclude(cast(FitRecord, joined)))
    for name, dims in schema.variables.items():
        if "time" not in dims:
            values = found[name] if name in found else fit[name].values
            arrays[name] = np.array(values, schema.registry[name].dtype).reshape(fit[name].shape)
    return arrays | carried(fit, schema.dataset(arrays))
