"""The days after the sample: expectations in closed form, and simulated scenarios."""

from collections.abc import Iterator

import numpy as np

from stvol.core.mixture import Mixture
from stvol.models.base import Record, Scenarios
from stvol.models.univariate.pipeline import Pipeline
from stvol.models.univariate.simulation import continue_paths, draw

_BATCH_CELLS = 1 << 18


def expected(pipeline: Pipeline, theta: np.ndarray, tomorrow: Mixture, horizon: int) -> Record:
    return {}


def scenarios(
    filtered: Pipeline, theta: np.ndarray, initial: np.ndarray, horizon: int, count: int, rng: np.random.Generator
) -> Iterator[Scenarios]:
    """Futures that continue the sample in `filtered`, with `initial` as the first day's regime probabilities."""
    days = filtered.objective.days
    pipeline = Pipeline(filtered.spec, days + horizon)
    pipeline.returns[:days] = filtered.returns[:days]
    pipeline.opening.backcast[:], pipeline.opening.known[:] = filtered.opening.backcast, filtered.opening.known
    pipeline.objective.load(theta)
    pipeline.forward(0, days)
    batch = max(_BATCH_CELLS // horizon, 4)
    for done in range(0, count, batch):
        state, shock = draw(pipeline.spec, theta, initial, (min(batch, count - done), horizon), rng)
        yield Scenarios(*(values[..., None] for values in continue_paths(pipeline, days, state, shock)))
