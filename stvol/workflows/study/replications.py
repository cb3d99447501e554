"""One block of a study: simulate, fit with each estimator, and line the estimates up with the truth."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from stvol.core.records import (
    FitRecord,
    failure,
    with_notes,
)
from stvol.core.streams import streams
from stvol.errors import StvolError
from stvol.io.panel import as_panel
from stvol.io.schema import Arrays, Region, Shapes
from stvol.models.base import Sample, WarmStart
from stvol.workflows.adapters import adapter_for
from stvol.workflows.residuals import DEFAULT_LAGS, Residuals
from stvol.workflows.study.plan import DataGeneratingProcess, EstimatorRun

_BATCH_CELLS = 1 << 19


@dataclass(frozen=True)
class Replications:
    processes: tuple[DataGeneratingProcess, ...]
    burn_in: int
    seed: int
    params: tuple[str, ...]  # of all estimators together
    tests: tuple[str, ...]
    diagnostics: tuple[str, ...]  # those of the tests that are made on the residuals
    shapes: Shapes

    def __call__(self, region: Region) -> Arrays:
        arrays = self.shapes.blank(region)
        block = {name: values[0] for name, values in arrays.items()} if "design" in region else arrays
        true = self.processes[region["design"].start if "design" in region else 0]
        columns = [np.array([self.params.index(name) for name in run.names]) for run in true.runs]
        numbers = range(region["replication"].start, region["replication"].stop)
        batch = max(_BATCH_CELLS // ((true.length + self.burn_in) * max(len(true.data_spec.assets), 1)), 1)
        for first in range(0, len(numbers), batch):
            drawn = self._samples(true, numbers[first : first + batch])
            for n, each in enumerate(drawn if "returns" in block else (), first):
                if "returns" in each:
                    block["returns"][n][tuple(slice(size) for size in each["returns"].shape)] = each["returns"]
            for e, run in enumerate(true.runs):
                for n, record in enumerate(self._fits(run, true, drawn), first):
                    self._put(block, record, (e, n), columns[e])
        return arrays

    def _put(self, block: Arrays, record: FitRecord, at: tuple[int, int], columns: np.ndarray) -> None:
        block["status"][at], block["message"][at] = record["status"], record["message"]
        if "params" in record:
            block["params"][at][columns], block["std_error"][at][columns] = record["params"], record["std_error"]
            block["loglik"][at] = record.get("loglik", np.nan)
        if self.tests:
            found = record.get("residual_pvalues", {})
            block["pvalue"][at] = [found.get(name, record.get(f"{name}_pvalue", np.nan)) for name in self.tests]

    def _samples(self, true: DataGeneratingProcess, numbers: range) -> list[FitRecord]:
        """A sample that diverges is a failure's record, so that it is counted."""
        rngs = streams(self.seed, numbers)
        try:
            drawn = true.model.simulate(true.theta, true.data_spec, true.length, self.burn_in, rngs)
        except StvolError as cause:
            if len(numbers) == 1:
                return [failure(str(cause))]
            half = len(numbers) // 2
            return self._samples(true, numbers[:half]) + self._samples(true, numbers[half:])
        samples = zip(drawn["returns"], drawn["state"], drawn.get("message", [""] * len(numbers)), strict=True)
        return [FitRecord(returns=returns, state=state, message=message) for returns, state, message in samples]

    def _fits(self, run: EstimatorRun, true: DataGeneratingProcess, drawn: list[FitRecord]) -> Iterator[FitRecord]:
        samples = {n: _sample(run, each["returns"]) for n, each in enumerate(drawn) if "returns" in each}
        records: Iterator[FitRecord]
        if run.start_at_truth:
            records = (run.estimator.fit(run.model, each, WarmStart(run.truth)).record for each in samples.values())
        else:
            paths = bool(self.diagnostics) or run.model.regimes > 1 or not run.estimator.uses_batches(run.model)
            records = replace(run.estimator, wants_paths=paths).fit_each(run.model, list(samples.values()))
        for n, each in enumerate(drawn):
            record = next(records) if n in samples else each
            if record["status"] != "failed":
                if self.diagnostics:
                    residuals = Residuals.of(run.model, samples[n], record)
                    record = record | {"residual_pvalues": residuals.least_pvalues(self.diagnostics, DEFAULT_LAGS)}
                if run.model.regimes == true.model.regimes > 1:
                    record = record | _true_labels(run, record, each["state"])
                record = record | {"params": run.model.align_signs(record["params"], run.truth, samples[n].data_spec)}
            yield with_notes(record, each["message"]) if n in samples and each["message"] else record


def _sample(run: EstimatorRun, returns: np.ndarray) -> Sample:
    if run.recipe is None:
        return Sample(np.ascontiguousarray(returns), run.data_spec)
    estimated = adapter_for(run.model).sample(run.model, as_panel(returns), run.recipe, None)[0]
    return Sample(np.ascontiguousarray(returns), estimated.data_spec)


def _true_labels(run: EstimatorRun, record: FitRecord, state: np.ndarray) -> FitRecord:
    """Relabel the fitted regimes, matching each true regime with the fitted one that holds most of its days."""
    from scipy.optimize import linear_sum_assignment

    truly = state.reshape(-1, 1) == np.arange(1, run.model.regimes + 1)
    order = linear_sum_assignment(truly.T @ np.nan_to_num(record["smoothed_prob"]).reshape(truly.shape), maximize=True)[
        1
    ]
    index = run.model.table(run.data_spec).reordering(order.tolist())
    return {} if index is None else {"params": record["params"][index], "std_error": record["std_error"][index]}
