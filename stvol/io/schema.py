"""The schema of a result: its variables, dimensions and labels, known before it is computed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from stvol.core.records import FIT_VARIABLES
from stvol.core.variable import Variable
from stvol.io.time.index import in_one_unit
from stvol.version import __version__

FORMAT_VERSION = 2
_WHOLE = slice(None)

Region: TypeAlias = Mapping[str, slice]
Arrays: TypeAlias = dict[str, np.ndarray]


@dataclass
class ResultSchema:
    """Variables by their dimensions, with the labels and attributes that go around them.

    A store resumes only under the same `kind` and `attrs`, so those must pin down everything the numbers depend on.
    """

    kind: str
    attrs: dict[str, Any]
    coords: dict[str, Any]  # labels, for each dimension that has them
    variables: dict[str, tuple[str, ...]] = field(default_factory=dict)
    constants: dict[str, tuple[tuple[str, ...], np.ndarray]] = field(default_factory=dict)  # known beforehand
    registry: Mapping[str, Variable] = field(default_factory=lambda: FIT_VARIABLES)
    remarks: dict[str, Any] = field(default_factory=dict)  # attributes that the numbers do not depend on

    def __post_init__(self) -> None:
        self.coords = {dim: in_one_unit(labels) for dim, labels in self.coords.items()}

    def declare(
        self,
        names: Iterable[str],
        *,
        per: Iterable[str] = (),
        without: Iterable[str] = (),
        rename: Mapping[str, str] | None = None,
    ) -> None:
        """Add variables, less the dimensions in `without`, and with those in `per` first, or next after time."""
        added, dropped = list(per), {*per, *without}
        for name in names:
            dims = [(rename or {}).get(dim, dim) for dim in self.registry[name].dims.split() if dim not in dropped]
            leading = int(dims[:1] == ["time"])
            self.variables[name] = (*dims[:leading], *added, *dims[leading:])

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: len(labels) for dim, labels in self.coords.items()}

    @property
    def identity(self) -> dict[str, Any]:
        return {"kind": self.kind, **self.attrs}

    @property
    def all_attrs(self) -> dict[str, Any]:
        return self.identity | self.remarks | {"stvol_version": __version__, "format_version": FORMAT_VERSION}

    def shapes(self, names: Iterable[str] | None = None) -> "Shapes":
        variables = self.variables if names is None else {name: self.variables[name] for name in names}
        return Shapes(variables, self.sizes, {name: self.registry[name] for name in variables})

    def dataset(self, arrays: Arrays) -> xr.Dataset:
        contents = {name: (self.variables[name], values) for name, values in arrays.items()} | self.constants
        variables = {
            name: xr.Variable(dims, values, {"description": self.registry[name].description}, fastpath=True)
            for name, (dims, values) in contents.items()
        }
        return _assembled(variables, self.coords, self.all_attrs)


def _assembled(variables: dict[Any, xr.Variable], coords: dict[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
    """xarray's constructor aligns and copies what fits together already, and takes as long as a small fit."""
    direct = getattr(xr.Dataset, "_construct_direct", None)
    if direct is None or not all(isinstance(labels, pd.Index) for labels in coords.values()):
        return xr.Dataset(variables, coords, attrs)
    indexes = {dim: PandasIndex(x if x.name == dim else x.rename(dim), dim, fastpath=True) for dim, x in coords.items()}
    for index in indexes.values():
        variables |= index.create_variables()
    return direct(variables, set(coords), attrs=attrs, indexes=indexes)


@dataclass(frozen=True)
class Shapes:
    """A schema without its labels, which is all that a task needs."""

    variables: dict[str, tuple[str, ...]]
    sizes: dict[str, int]
    registry: dict[str, Variable]

    def blank(self, region: Region, outermost: str | None = None) -> Arrays:
        """`outermost` names a dimension to put first in memory, so that its items are quick to fill one by one."""
        sizes, arrays = self.sizes | {dim: part.stop - part.start for dim, part in region.items()}, {}
        for name, dims in self.variables.items():
            axis, variable = dims.index(outermost) if outermost in dims else 0, self.registry[name]
            shape = [sizes[dim] for dim in (*dims[axis : axis + 1], *dims[:axis], *dims[axis + 1 :])]
            values = np.full(shape, variable.blank, variable.dtype)
            arrays[name] = np.moveaxis(values, 0, axis) if axis else values
        return arrays

    def views(self, arrays: Arrays, region: Region) -> Arrays:
        return {name: arrays[name][self.index(dims, region)] for name, dims in self.variables.items()}

    def put(self, arrays: Arrays, values: Mapping[str, Any], where: Mapping[str, Any]) -> None:
        """Copy those of `values` that are declared into `arrays`, at the positions that `where` gives."""
        for dims, names in self._by_dimensions.items():
            index = self.index(dims, where)
            for name in names:
                if name in values:
                    arrays[name][index] = values[name]

    @cached_property
    def _by_dimensions(self) -> dict[tuple[str, ...], list[str]]:
        groups: dict[tuple[str, ...], list[str]] = {}
        for name, dims in self.variables.items():
            groups.setdefault(dims, []).append(name)
        return groups

    @staticmethod
    def index(dims: tuple[str, ...], where: Mapping[str, Any]) -> tuple[Any, ...]:
        return tuple([where.get(dim, _WHOLE) for dim in dims])
