"""The verb `monte_carlo`, and any one of a study's samples drawn again."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from stvol.engine.cluster import connected
from stvol.engine.job import Execution, ExecutionOptions, Job
from stvol.engine.run import run
from stvol.errors import StvolError, check_choice, check_count
from stvol.io.schema import ResultSchema
from stvol.io.variables.monte_carlo import COUNTS, FITS, SUMMARIES, TEST_SUMMARIES, VARIABLES
from stvol.io.weights import build, stored_form
from stvol.models.base import Model
from stvol.workflows.adapters import adapter_for
from stvol.workflows.arguments import ParamsLike, WeightsLike
from stvol.workflows.request import check_model, fingerprint, named_params
from stvol.workflows.residuals import chosen_tests
from stvol.workflows.simulation import DEFAULT_BURN_IN, design_fingerprint, draw
from stvol.workflows.study import plan
from stvol.workflows.study.replications import Replications
from stvol.workflows.study.summaries import summaries, up_to_date

MAX_REPLICATIONS = 100_000_000
_BLOCK_CELLS = 500_000  # days times assets, estimators and pairs of regimes: a second or two of fitting
_BATCH_GAIN = 8  # about how many times as quick a fit in a batch is as a typical one


def monte_carlo(
    model: Model,
    params: ParamsLike,
    length: int | Sequence[int] = 1000,
    replications: int = 100,
    estimators: Mapping[str, Any] | None = None,
    weights: WeightsLike | None = None,
    seed: int = 0,
    *,
    designs: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    assets: int | Sequence[str] | None = None,
    burn_in: int = DEFAULT_BURN_IN,
    truth: Mapping[str, float] | None = None,
    start_at_truth: bool = False,
    diagnostics: bool | Sequence[str] = False,
    keep_samples: bool = False,
    **execution: Unpack[ExecutionOptions],
) -> xr.Dataset:
    """Simulate a model many times, apply each estimator to the same samples, and summarise the estimation errors.

    With ``store=``, asking for more replications extends the store.

    Parameters
    ----------
    model : Model
        The model, such as ``stvol.MSGARCH()``.
    params : dict or Dataset
        Parameter values by name, such as ``{"omega[1]": 0.05}``, or an earlier fit. A name without a regime applies
        to every regime.
    length : int or sequence of int
        The number of days in a sample. Several lengths make a grid of designs.
    replications : int
        The number of samples in each design.
    estimators : dict, optional
        By name, a model or a dict of ``model``, ``method``, ``starts``, ``errors`` and ``weights``. The default is
        maximum likelihood of the true model.
    weights : matrix, str, dict, callable or path, optional
        For a network model: a weight matrix, the name of a constructor in `stvol.weights` (or a dict of its ``kind``
        and options), a function of the returns, or a file.
    seed : int
        The seed of every random draw. The result does not depend on how the work is divided.
    designs : dict or list of dict, optional
        By name, changes to ``model``, ``params``, ``length``, ``assets`` or ``weights``. A list of such dicts is a
        grid.
    assets : int or sequence of str, optional
        The number of assets, or their names.
    burn_in : int
        The number of initial days that are simulated and discarded.
    truth : dict, optional
        True values of parameters that an estimator has and the simulated model lacks.
    start_at_truth : bool
        Whether to start each estimation at the true values. The result records this.
    diagnostics : bool or sequence of str
        Residual tests whose rejection rates to report, or True for all.
    keep_samples : bool
        Whether to store the simulated returns.
    **execution
        Where and how the job runs: ``store``, ``overwrite``, ``workers``, ``scheduler``, ``block_size`` and
        ``progress``, as in `stvol.fit`.

    Returns
    -------
    xarray.Dataset
        Every estimate, and the bias, RMSE and coverage with their Monte Carlo errors.

    Examples
    --------
    >>> import stvol
    >>> model, params = stvol.MSGARCH(regimes=1, mean="zero"), {"omega": 0.05, "alpha": 0.1, "beta": 0.85}
    >>> study = stvol.monte_carlo(model, params, length=2000, replications=20, estimators={"garch": model})
    >>> study.params.dims, bool((study.rmse < 0.1).all())
    (('estimator', 'replication', 'param'), True)
    """
    replications = check_count("replications", replications, 1, MAX_REPLICATIONS)
    seed, burn_in = check_count("seed", seed, 0), check_count("burn_in", burn_in, 0)
    base = {"model": check_model(model), "params": params, "length": length, "assets": assets, "weights": weights}
    options = plan.estimator_options(estimators, start_at_truth)
    cells = plan.grid(base | {"truth": dict(named_params(truth or {}))}, designs)
    processes = {label: plan.process(cell, options, seed) for label, cell in cells.items()}
    if len({adapter_for(each.model) for each in processes.values()}) > 1:
        raise StvolError("The designs of one study must all be univariate, all multivariate or all spatial.")
    residual_tests = chosen_tests(diagnostics, next(iter(processes.values())).model)
    tests = (*_own_tests(processes), *residual_tests)
    schema = _schema(model, processes, list(options), tests, replications, bool(keep_samples))
    settings = {"burn_in": burn_in, "tests": tests, "keep_samples": bool(keep_samples)}
    schema.attrs |= {"seed": seed, "settings": json.dumps(settings)}
    fills = [name for name in schema.variables if "replication" in schema.variables[name]]
    names, shapes = tuple(schema.coords["param"]), schema.shapes(fills)
    work = Replications(tuple(processes.values()), burn_in, seed, names, tests, residual_tests, shapes)
    with connected(Execution.of(execution)) as how:
        most = _BLOCK_CELLS // max(map(_cost, processes.values()))
        block = min(how.block_length(replications * len(processes), most), how.block_size or replications)
        splits = ([{"design": 1}] if "design" in schema.coords else []) + [{"replication": block}]
        study = run(Job(schema, work, splits, grows="replication", fills=fills, summarize=summaries), how)
    return study if study.sizes["replication"] == replications else up_to_date(study.head(replication=replications))


def _cost(true: plan.DataGeneratingProcess) -> int:
    shares = (run.model.regimes**2 / (_BATCH_GAIN if run.estimator.uses_batches(run.model) else 1) for run in true.runs)
    return math.ceil(true.length * max(len(true.data_spec.assets), 1) * sum(shares))


def _own_tests(processes: Mapping[str, plan.DataGeneratingProcess]) -> list[str]:
    """The tests that come with a fit, such as GMM's J."""
    runs = [each_run for each in processes.values() for each_run in each.runs]
    names = [
        name
        for each_run in runs
        for name in (*each_run.model.outputs(each_run.data_spec), *each_run.estimator.method.outputs)
    ]
    return list(dict.fromkeys(name.removesuffix("_pvalue") for name in names if name.endswith("_pvalue")))


def _schema(
    model: Model,
    processes: Mapping[str, plan.DataGeneratingProcess],
    estimators: Sequence[str],
    tests: Sequence[str],
    replications: int,
    keep_samples: bool,
) -> ResultSchema:
    each, per = list(processes.values()), (["design"] if list(processes) != [""] else [])
    names = list(dict.fromkeys(name for true in each for each_run in true.runs for name in each_run.names))
    labels = {"design": list(processes) if per else [], "estimator": estimators, "param": names, "test": tests}
    coords = {dim: pd.Index(values, dtype=object) for dim, values in labels.items() if values}
    schema = ResultSchema("monte_carlo", {}, coords | {"replication": pd.RangeIndex(replications)}, registry=VARIABLES)
    schema.declare([*FITS, *SUMMARIES, *COUNTS, *(["pvalue", *TEST_SUMMARIES] if tests else ())], per=per)
    if keep_samples:
        schema.coords["time"] = pd.RangeIndex(max(true.length for true in each))
        if assets := max(len(true.data_spec.assets) for true in each):
            schema.coords["asset"] = pd.RangeIndex(assets)
        schema.declare(["returns"], per=per, without=(["asset"] if not assets else []))
    truth = np.array([[pd.Series(x.truth, x.names).reindex(names) for x in true.runs] for true in each])
    started = np.array([float(each_run.start_at_truth) for each_run in each[0].runs])
    schema.constants["truth"] = (*per, "estimator", "param"), truth if per else truth[0]
    schema.constants |= {"started_at_truth": (("estimator",), started)} | _links(each)
    described = {
        label: true.describe()
        | {"estimators": {x: each_run.describe() for x, each_run in zip(estimators, true.runs, strict=True)}}
        for label, true in processes.items()
    }
    data = fingerprint(truth, *(design_fingerprint(true.data_spec) for true in each))
    schema.attrs |= {"model": model.to_json(), "data": data, "designs": json.dumps(described)}
    return schema


def _links(processes: Sequence[plan.DataGeneratingProcess]) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Every design's spatial weights, end to end."""
    if processes[0].data_spec.weights is None:
        return {}
    forms = [stored_form(true.data_spec.weights) for true in processes]
    links = {name: np.concatenate([form[name][1] for form in forms]) for name in forms[0]}
    links["weight_design"] = np.repeat(np.arange(len(forms)), [len(form["weight"][1]) for form in forms])
    return {name: (("link",), values) for name, values in links.items()}


def replication(study: xr.Dataset, number: int, design: str | None = None) -> xr.Dataset:
    """Draw the sample of one replication again, from its seed.

    Parameters
    ----------
    study : Dataset
        A result of `stvol.monte_carlo`.
    number : int
        The replication, counted from 0.
    design : str, optional
        The label of the design, if the study has several.

    Returns
    -------
    xarray.Dataset
        The sample, as `stvol.simulate` returns it.

    Examples
    --------
    >>> import stvol
    >>> model, params = stvol.MSGARCH(regimes=1, mean="zero"), {"omega": 0.05, "alpha": 0.1, "beta": 0.85}
    >>> study = stvol.monte_carlo(model, params, replications=4)
    >>> again = stvol.fit(model, stvol.replication(study, 3).returns)
    >>> again.loglik.item() == study.loglik.sel(replication=3).item()
    True
    """
    if not isinstance(study, xr.Dataset) or study.attrs.get("kind") != "monte_carlo":
        raise StvolError("replication needs the result of stvol.monte_carlo.")
    designs = json.loads(study.attrs["designs"])
    if design is None and study.get("design", np.empty(0)).size == 1:
        design = study["design"].item()
    if "" in designs and design is not None:
        raise StvolError("This study has no grid, so it takes no design.")
    if "" not in designs:
        check_choice("design", design, designs)
    true, weights = designs[design or ""], None
    if "weight" in study:
        own = study["weight_design"].to_numpy() == list(designs).index(design or "")
        values, rows, columns = (study[name].to_numpy()[own] for name in ("weight", "weight_row", "weight_column"))
        weights = build(sparse.csr_array((values, (rows, columns)), shape=[true["assets"]] * 2), None, False)
    source = Model.from_dict(true["model"]), true["params"], true["length"], true["assets"] or None, weights
    seeding = int(study.attrs["seed"]), check_count("number", number, 0)
    return draw(*source, *seeding, json.loads(study.attrs["settings"])["burn_in"], Execution(progress=False))
