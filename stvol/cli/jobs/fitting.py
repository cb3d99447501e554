"""Jobs that fit one model, or simulate it."""

from typing import Any

import stvol
from stvol.cli.jobs.base import Data, Job, ModelTable, Regressors, Simulated, Table
from stvol.errors import StvolError


class FitOptions(Table):
    method: str | dict[str, Any] | None = None
    starts: int | None = None
    seed: int | None = None
    errors: str | None = None
    paths: bool | None = None
    baskets: str | list[list[str]] | None = None


class DataJob(Job):
    """A job on returns, with the weights and regressors that go with them."""

    data: Data
    weights: dict[str, Any] | None = None
    exog: Regressors | None = None

    def inputs(self, model: Any) -> dict[str, Any]:
        returns = self.data.load(model, self.weights)
        if returns.sizes.get("asset") == 1:
            returns = returns.isel(asset=0)
        return {"returns": returns, "weights": self.weights, "exog": self.exog and self.exog.load()}


class FitJob(DataJob):
    model: ModelTable
    fit: FitOptions = FitOptions()

    def work(self) -> None:
        self.present(stvol.fit(self.model, **self.inputs(self.model), **self.fit.options(), **self.execution(self.out)))


class EvaluateJob(DataJob):
    model: ModelTable
    params: dict[str, float]

    def work(self) -> None:
        inputs = self.inputs(self.model)
        self.present(stvol.evaluate(self.model, params=self.params, **inputs, **self.execution(self.out)))


class SimulateJob(Job):
    model: ModelTable
    simulate: Simulated
    weights: dict[str, Any] | None = None

    def work(self) -> None:
        if self.simulate.model:
            raise StvolError("simulate.model is not used here; the job has its [model].")
        options = self.simulate.options() | self.execution(self.out)
        self.present(stvol.simulate(self.model, weights=self.weights, **options))


class IngestJob(Job):
    data: Data

    def work(self) -> None:
        if self.out is None or self.data.path is None or self.data.simulate:
            raise StvolError("The job needs data.path and out.")
        self.present(stvol.ingest(store=self.out, overwrite=self.overwrite, **self.data.options()))


JOBS = {"ingest": IngestJob, "fit": FitJob, "evaluate": EvaluateJob, "simulate": SimulateJob}
