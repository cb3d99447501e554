"""The verbs `fit` and `evaluate`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import xarray as xr

from stvol.engine.cluster import connected
from stvol.engine.job import Execution, ExecutionOptions
from stvol.errors import StvolError
from stvol.estimation.estimator import Estimator
from stvol.estimation.settings import Settings
from stvol.io.panel import Panel, as_panel, warn_of_prices
from stvol.models.base import Model
from stvol.workflows.layouts import arrangement
from stvol.workflows.request import Request, check_model


def fit(
    model: Model,
    returns: Any,
    weights: Any = None,
    exog: Any = None,
    method: str | Mapping[str, Any] = "ml",
    starts: int | None = None,
    seed: int = 0,
    *,
    errors: str = "sandwich",
    paths: bool = True,
    baskets: Any = None,
    **execution: Unpack[ExecutionOptions],
) -> xr.Dataset:
    """Estimate a model on one series, a panel, a basket or a network.

    `returns` is a DataArray, a pandas object or an array with time first; NaN marks a day without a return.
    `method` is "ml" or, for one series at a time, "gmm", "two-step", "two-stage" or a dict of a `name` and options.
    `starts` is the number of seeded starts. `errors` is "sandwich", "hessian", "opg" or "none". `paths=False`
    leaves out what runs over time. With `store=` the result is written as it goes, and the same call resumes.

    >>> import stvol
    >>> model = stvol.MSGARCH(regimes=1, mean="zero")
    >>> returns = stvol.simulate(model, {"omega": 0.05, "alpha": 0.1, "beta": 0.85}, length=5000).returns
    >>> result = stvol.fit(model, returns)
    >>> result.status.item(), result.param.values.tolist()
    ('ok', ['omega', 'alpha', 'beta'])
    """
    estimator = Estimator(Settings(starts, seed, errors, method))
    panel, how = returns_panel(returns), Execution.of(execution)
    return answer(Request(check_model(model), panel, estimator, how, paths, None, weights, exog, baskets))


def evaluate(
    model: Model,
    returns: Any,
    params: Any,
    weights: Any = None,
    exog: Any = None,
    *,
    paths: bool = True,
    baskets: Any = None,
    **execution: Unpack[ExecutionOptions],
) -> xr.Dataset:
    """A fit at given parameters, a dict or an earlier fit, without estimating. Standard errors are NaN.

    >>> import stvol
    >>> model = stvol.MSGARCH(regimes=1, mean="zero", init="unconditional")
    >>> stvol.evaluate(model, [1.0, -2.0, 0.5], {"omega": 0.1, "alpha": 0.1, "beta": 0.8}).variance.values
    array([1. , 1. , 1.3])
    """
    if params is None:
        raise StvolError("evaluate needs params: a dict by parameter name, or an earlier fit.")
    panel, how = returns_panel(returns), Execution.of(execution)
    return answer(Request(check_model(model), panel, Estimator(), how, paths, params, weights, exog, baskets))


def answer(request: Request) -> xr.Dataset:
    with connected(request.execution) as execution:
        return arrangement(request.model).fit(replace(request, execution=execution))


def returns_panel(returns: Any) -> Panel:
    if isinstance(returns, str | os.PathLike):
        from stvol.io.reading import read_returns

        returns = read_returns(returns)
    panel = as_panel(returns)
    warn_of_prices(panel)
    return panel
