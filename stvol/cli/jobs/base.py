"""What all jobs share: strict tables, where the data comes from, where the work runs, and how a result is shown."""

import datetime
from typing import Annotated, Any

import xarray as xr
from pydantic import BaseModel, BeforeValidator, ConfigDict, InstanceOf, model_validator

import stvol
from stvol.cli.terminal import NOTICES, announce_compilation, interruptible, notify, say
from stvol.engine.job import ExecutionOptions
from stvol.errors import StvolError, suggestion
from stvol.models.base import Model


def _model(values: Any) -> Model:
    if not isinstance(values, dict):
        raise StvolError("a model is a table of its options.")
    return Model.from_dict(values)


ModelTable = Annotated[InstanceOf[Model], BeforeValidator(_model)]


class TomlTable(BaseModel):
    """A TOML table that refuses keys it does not know."""

    model_config = ConfigDict(frozen=True, strict=True, defer_build=True, protected_namespaces=())

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                raise StvolError(f"Unknown key {key!r}. {suggestion(key, cls.model_fields)}")
        return values

    def options(self, *without: str) -> dict[str, Any]:
        """Return the keys that were given, so that defaults are declared only in the verb's signature."""
        return {name: getattr(self, name) for name in self.model_fields_set if name not in without}


class Simulated(TomlTable):
    """Data drawn from a model: the job's own, unless another is given."""

    params: dict[str, float]
    model: ModelTable | None = None
    length: int | None = None
    assets: int | list[str | int] | None = None
    seed: int | None = None
    burn_in: int | None = None


class Data(TomlTable):
    """The arguments of `read_returns`, or a `simulate` table."""

    path: str | None = None
    simulate: Simulated | None = None
    kind: str | None = None
    assets: list[str | int] | None = None
    start: datetime.date | str | None = None
    end: datetime.date | str | None = None
    column: str | int | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    table: str | int | None = None
    dates: str | None = None
    century: int | None = None

    def load(self, model: Model | None = None, weights: Any = None) -> xr.DataArray:
        if self.simulate is None:
            if self.path is None:
                raise StvolError("The job needs data.path, or a [data.simulate] table.")
            returns = stvol.read_returns(**self.options())
            notify(returns.attrs["description"])
            return returns
        if unused := self.options("simulate"):
            raise StvolError(f"data.{next(iter(unused))} is not used with [data.simulate].")
        source = self.simulate.model or model
        if source is None:
            raise StvolError("The job needs a model to simulate from: [model] or [data.simulate.model].")
        drawn = stvol.simulate(source, weights=weights, progress=False, **self.simulate.options("model"))["returns"]
        say(f"Simulated {drawn.sizes.get('asset', 1):,} series of {drawn.sizes['time']:,} days.")
        return drawn


class ExogData(Data):
    """A file of regressors, read as its numbers stand unless `kind` says otherwise."""

    def load(self, model: Model | None = None, weights: Any = None) -> Any:
        options: dict[str, Any] = {"kind": "levels"} | self.options()
        table = stvol.read_returns(**options)
        notify(table.attrs["description"])
        return table.to_pandas()


class Cluster(TomlTable):
    scheduler: str | None = None
    workers: int | None = None
    block_size: int | None = None
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    timeout: float | None = None
    adaptive: bool | None = None
    slurm: dict[str, str | int] | None = None

    def execution(self) -> ExecutionOptions:
        scheduler = self.options("workers", "block_size") or None
        return ExecutionOptions(scheduler=scheduler, workers=self.workers, block_size=self.block_size)


class JobFile(TomlTable):
    """Subclasses add their tables and say what `work` does."""

    out: str | None = None
    overwrite: bool = False
    report: str | None = None
    cluster: Cluster = Cluster()

    def run(self) -> None:
        announce_compilation()
        with interruptible(self.destination(), self.overwrite):
            self.work()

    def destination(self) -> str | None:
        """Return where the job stores its result, if anywhere."""
        return self.out

    def work(self) -> None:
        raise StvolError("This job does nothing.")

    def execution(self, store: str | None = None) -> ExecutionOptions:
        """Return the engine's keyword arguments, for a result that goes to `store`."""
        return self.cluster.execution() | {"store": store, "overwrite": self.overwrite}

    def store_for(self, part: str) -> str | None:
        """Return the store for one of a job's several results. `out` is then a folder of stores."""
        return None if self.out is None else f"{self.out.rstrip('/')}/{part}.zarr"

    def present(self, result: xr.Dataset) -> None:
        try:
            print(stvol.summary(result))
        finally:  # whoever reads the summary through a pipe may have closed it
            if self.out:
                say(f"Stored in {self.out}")
            if self.report:
                from stvol.report.html import report

                annotated = result.assign_attrs(notices=list(dict.fromkeys(NOTICES)))
                say(f"Report: {report(annotated, self.report, overwrite=self.overwrite)}")
