"""The verb `select_regimes`."""

import json
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count, pairwise
from numbers import Real
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from stvol.analysis.sequential import monte_carlo_test
from stvol.core.records import FitRecord, failure
from stvol.engine.cluster import connected
from stvol.engine.job import Execution, ExecutionOptions, Input, Job
from stvol.engine.run import run
from stvol.errors import StvolError, check_count
from stvol.estimation.estimator import Estimator
from stvol.estimation.settings import Settings
from stvol.io.schema import Arrays, Region, ResultSchema, Shapes
from stvol.io.variables.regime_selection import VARIABLES
from stvol.models.base import DataSpec, EstimationError, Sample
from stvol.models.univariate.estimation import best_fit
from stvol.models.univariate.model import MSGARCH
from stvol.workflows.adapters.univariate import per_asset
from stvol.workflows.arguments import ReturnsLike
from stvol.workflows.fitting import returns_panel

_BURN_IN = 500
_BATCH = 4  # samples that are simulated at once
_MOST_LOST = 20  # bootstrap samples that cannot be fitted, beyond the number that can


def select_regimes(
    model: MSGARCH,
    returns: ReturnsLike,
    regimes: Sequence[int] = (1, 2, 3),
    replications: int = 199,
    level: float = 0.05,
    *,
    early_stopping: bool = True,
    starts: int | None = None,
    seed: int = 0,
    **execution: Unpack[ExecutionOptions],
) -> xr.Dataset:
    """Choose the number of regimes by likelihood-ratio tests with bootstrap p-values.

    Each number is tested against the next, until one is not rejected. The ratio is not chi-square, because the extra
    regime's parameters are not identified under the null. Its distribution comes from samples that are simulated from
    the smaller model's estimates, and fitted in the same way as the data.

    Parameters
    ----------
    model : MSGARCH
        The model. Its own number of regimes is ignored.
    returns : DataArray, pandas object, array or path
        Returns with time on the first axis, or a file for `stvol.read_returns`. NaN marks a day without a return.
    regimes : sequence of int
        The numbers of regimes to choose among, in ascending order.
    replications : int
        The most bootstrap samples in each test.
    level : float
        The significance level of each test.
    early_stopping : bool
        Whether a test stops once its verdict at `level` is clear. Turn it off for a more precise p-value.
    starts : int, optional
        The number of starting values. The default grows with the number of regimes and parameters.
    seed : int
        The seed of every random draw. The result does not depend on how the work is divided.
    **execution
        Where and how the job runs: ``store``, ``overwrite``, ``workers``, ``scheduler``, ``block_size`` and
        ``progress``, as in `stvol.fit`.

    Returns
    -------
    xarray.Dataset
        ``lr_stat``, ``lr_pvalue`` and ``replications`` over ``null_regimes``; ``loglik`` and ``bic`` over ``regimes``;
        and the number ``chosen``. A panel has an ``asset`` dimension.

    Examples
    --------
    >>> import stvol
    >>> model = stvol.MSGARCH(mean="zero", switching=("omega",))
    >>> params = {"omega[1]": 0.1, "omega[2]": 2, "alpha": 0.1, "beta": 0.5, "p[1,1]": 0.98, "p[2,2]": 0.98}
    >>> returns = stvol.simulate(model, params, length=1000).returns
    >>> stvol.select_regimes(model, returns, regimes=(1, 2), replications=19).chosen.item()
    2.0
    """
    models, panel = _candidates(model, regimes), returns_panel(returns)
    if not (isinstance(level, Real) and 0 < level < 1):
        raise StvolError(f"level must be between 0 and 1, not {level!r}.")
    if 1 / (check_count("replications", replications, 1) + 1) > level:
        raise StvolError(f"With {replications} replications no p-value is as small as {level:g}; ask for more.")
    counts, estimator = [each.regimes for each in models], Estimator(Settings(starts, seed, "none"), wants_paths=False)
    test = int(replications), float(level), bool(early_stopping)
    settings = dict(zip(("replications", "level", "early_stopping"), test, strict=True))
    attrs = {"model": model.to_json(), "data": panel.fingerprint(), "seed": estimator.settings.seed}
    attrs["settings"] = json.dumps(settings | {"regimes": counts, "starts": estimator.settings.starts})
    coords = {"regimes": pd.Index(counts), "null_regimes": pd.Index(counts[:-1])}
    coords |= {} if panel.single else {"asset": panel.assets}
    schema = ResultSchema("regime_selection", attrs, coords, registry=VARIABLES, remarks=panel.naming)
    schema.declare(VARIABLES, **per_asset(panel))  # type: ignore[arg-type]
    with connected(Execution.of(execution)) as how:
        splits = [] if panel.single else [{"asset": how.block_length(len(panel.assets), 1)}]
        work = _Select(models, estimator, *test, schema.shapes())
        return run(Job(schema, work, splits, [Input(panel.values, ("time", "asset"))], reads=panel.source), how)


def _candidates(model: Any, regimes: Any) -> tuple[MSGARCH, ...]:
    if not isinstance(model, MSGARCH):
        raise StvolError(f"select_regimes takes an MSGARCH model, not {type(model).__name__}.")
    if model.spec.mixed or any("[" in label for label in model.fixed or ()):
        raise StvolError("select_regimes needs a model whose variance, dist and fixed apply to every regime alike.")
    if model.regressors:
        raise StvolError("select_regimes takes no regressors.")
    counts = [check_count("regimes", each, 1) for each in regimes] if np.ndim(regimes) == 1 else []
    if len(counts) < 2 or any(more <= fewer for fewer, more in pairwise(counts)):
        raise StvolError(f"regimes must list two numbers or more in ascending order, such as (1, 2), not {regimes!r}.")
    return tuple(replace(model, regimes=each) for each in counts)


@dataclass(frozen=True)
class _Select:
    models: tuple[MSGARCH, ...]
    estimator: Estimator
    replications: int
    level: float
    early_stopping: bool
    shapes: Shapes

    def __call__(self, region: Region, returns: np.ndarray) -> Arrays:
        arrays = self.shapes.blank(region)
        for n, series in enumerate(returns.T):
            try:
                self.shapes.put(arrays, self._select(series[~np.isnan(series)]), {"asset": n})
            except EstimationError as cause:
                self.shapes.put(arrays, failure(str(cause)), {"asset": n})
        return arrays

    def _select(self, returns: np.ndarray) -> dict[str, Any]:
        fits = [best_fit(model, Sample(returns), self.estimator) for model in self.models]
        ratios = np.array([_ratio(*pair) for pair in pairwise(fits)])
        notes = [
            f"With {model.regimes} regimes: {fit['message']}" if model.regimes > 1 else fit["message"]
            for model, fit in zip(self.models, fits, strict=True)
            if fit["status"] != "ok"
        ]
        pvalues, used, chosen = np.full(len(ratios), np.nan), np.zeros(len(ratios)), self.models[-1].regimes
        for n, (null, wider) in enumerate(pairwise(self.models)):
            lost: list[int] = []
            bounded: list[int] = []
            draws = self._null_ratios(null, wider, fits[n]["params"], returns, lost, bounded)
            pvalues[n], used[n] = monte_carlo_test(ratios[n], draws, self.replications, self.level, self.early_stopping)
            notes += [f"{len(lost)} bootstrap samples could not be fitted, and were replaced."] if lost else []
            if bounded:
                notes.append(f"In {len(bounded)} bootstrap samples the volatility diverged, and was held at a bound.")
            if pvalues[n] > self.level:
                chosen = null.regimes
                break
        if chosen > 1 and self.models[0].dist == "normal":
            notes.append('With normal innovations a regime may stand for heavy tails alone; try dist="t" as well.')
        found = {name: [fit[name] for fit in fits] for name in ("loglik", "bic")}
        tests = {"lr_stat": ratios, "lr_pvalue": pvalues, "replications": used, "chosen": chosen}
        return found | tests | {"status": "ok", "message": " ".join(notes)}

    def _null_ratios(
        self, null: MSGARCH, wider: MSGARCH, theta: np.ndarray, returns: np.ndarray, lost: list[int], bounded: list[int]
    ) -> Iterator[float]:
        """Yield the ratios of simulated samples. Those that fail are listed in `lost`, and explosive ones in `bounded`.

        The random streams are keyed by the returns. A series thus has the same result in any panel, while the series
        of one panel do not share their Monte Carlo error.
        """
        key, seed = (zlib.crc32(returns.tobytes()), null.regimes), self.estimator.settings.seed
        for first in count(0, _BATCH):
            numbers, samples = range(first, first + _BATCH), [None] * _BATCH
            rngs = [np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(*key, n))) for n in numbers]
            with suppress(StvolError):
                drawn = null.simulate(theta, DataSpec(), len(returns), _BURN_IN, rngs)
                samples = list(drawn["returns"])
                bounded += [number for number, message in zip(numbers, drawn["message"], strict=True) if message]
            for number, sample in zip(numbers, samples, strict=True):
                if not np.isnan(ratio := np.nan if sample is None else self._fitted_ratio(null, wider, sample)):
                    yield ratio
                    continue
                lost.append(number)
                if 2 * len(lost) > number + _MOST_LOST:
                    raise EstimationError(f"Most samples from the fit of {null.label} diverge or cannot be fitted.")

    def _fitted_ratio(self, null: MSGARCH, wider: MSGARCH, returns: np.ndarray) -> float:
        try:
            return _ratio(*(best_fit(model, Sample(returns), self.estimator) for model in (null, wider)))
        except EstimationError:
            return np.nan


def _ratio(null: FitRecord, wider: FitRecord) -> float:
    """A degenerate optimum, such as a regime of zero returns, is no evidence for one more regime."""
    return 0.0 if wider.get("degenerate") else 2 * max(wider["loglik"] - null["loglik"], 0.0)
