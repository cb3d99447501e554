"""One block of a study: simulate, fit with each estimator, and line the estimates up with the truth."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from stvol.errors import StvolError
from stvol.estimation.estimator import failure
from stvol.io.layout import Arrays, Region, Shapes
from stvol.io.panel import as_panel
from stvol.models.base import Record, Sample, Warm
from stvol.workflows.layouts import arrangement
from stvol.workflows.residuals import DEFAULT_LAGS, Residuals
from stvol.workflows.simulation import stream
from stvol.workflows.study.plan import Process, Trial

_BATCH_CELLS = 1 << 16


@dataclass(frozen=True)
class Replications:
    processes: tuple[Process, ...]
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
        columns = [np.array([self.params.index(name) for name in trial.names]) for trial in true.trials]
        for n, drawn in enumerate(self._samples(true, range(region["replication"].start, region["replication"].stop))):
            if "returns" in block and "returns" in drawn:
                block["returns"][n][tuple(slice(size) for size in drawn["returns"].shape)] = drawn["returns"]
            for e, trial in enumerate(true.trials):
                record = self._fit(trial, true, drawn) if "returns" in drawn else drawn
                block["status"][e, n], block["message"][e, n] = record["status"], record["message"]
                if "params" in record:
                    block["params"][e, n, columns[e]] = record["params"]
                    block["std_error"][e, n, columns[e]] = record["std_error"]
                    block["loglik"][e, n] = record.get("loglik", np.nan)
                if self.tests:
                    block["pvalue"][e, n] = [record.get(f"{name}_pvalue", np.nan) for name in self.tests]
        return arrays

    def _samples(self, true: Process, numbers: range) -> Iterator[Record]:
        """A sample that diverges is a failure's record, so that it is counted."""
        batch = max(_BATCH_CELLS // ((true.length + self.burn_in) * max(len(true.design.assets), 1)), 1)
        for first in range(0, len(numbers), batch):
            part = numbers[first : first + batch]
            rngs = [stream(self.seed, number) for number in part]
            try:
                drawn = true.model.simulate(true.theta, true.design, true.length, self.burn_in, rngs)
            except StvolError as cause:
                alone = (sample for number in part for sample in self._samples(true, range(number, number + 1)))
                yield from alone if len(part) > 1 else [failure(str(cause))]
            else:
                yield from ({name: drawn[name][n] for name in ("returns", "state")} for n in range(len(part)))

    def _fit(self, trial: Trial, true: Process, drawn: Record) -> Record:
        sample = Sample(np.ascontiguousarray(drawn["returns"]), trial.design)
        if trial.recipe is not None:
            estimated = arrangement(trial.model).sample(trial.model, as_panel(sample.returns), trial.recipe, None)[0]
            sample = replace(sample, design=estimated.design)
        record = trial.estimator.fit(trial.model, sample, Warm(trial.truth) if trial.start_at_truth else None).record
        if record["status"] == "failed":
            return record
        if self.diagnostics:
            pvalues = Residuals.of(trial.model, sample, record).least_pvalues(self.diagnostics, DEFAULT_LAGS)
            record = record | {f"{name}_pvalue": value for name, value in pvalues.items()}
        if trial.model.regimes == true.model.regimes > 1:
            record = record | _true_labels(trial, record, drawn["state"])
        return record | {"params": trial.model.nearest(record["params"], trial.truth, sample.design)}


def _true_labels(trial: Trial, record: Record, state: np.ndarray) -> Record:
    """Each true regime takes the fitted one that holds most of its days; distances between parameters play no part."""
    from scipy.optimize import linear_sum_assignment

    truly = state[:, None] == np.arange(1, trial.model.regimes + 1)
    order = linear_sum_assignment(truly.T @ np.nan_to_num(record["smoothed_prob"]), maximize=True)[1]
    index = trial.model.table(trial.design).reordering(order.tolist())
    return {} if index is None else {name: record[name][index] for name in ("params", "std_error")}
