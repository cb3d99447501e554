"""What a call to `fit` or `evaluate` asks for, and the parts of its result that all families share."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stvol.core.parameters import ParameterTable
from stvol.core.posterior import posterior_sample
from stvol.core.records import (
    FIT_VARIABLES,
    FitRecord,
)
from stvol.engine.job import Execution
from stvol.errors import StvolError
from stvol.estimation.assessment import assess
from stvol.estimation.estimator import Estimator
from stvol.io.panel import Panel
from stvol.io.schema import ResultSchema
from stvol.io.selections import asset_order
from stvol.io.time.style import day_text
from stvol.io.weights import stored_form
from stvol.models.base import DataSpec, Model, Sample
from stvol.models.posterior_predictive import PATH_DRAWS

_ALWAYS = ("params", "std_error", "loglik", "aic", "bic", "nobs", "status", "message", "returns")
_CHECKS = ("caution", "pit", "hit_rate", "zero_share")


@dataclass(frozen=True)
class Request:
    model: Model
    panel: Panel
    estimator: Estimator
    execution: Execution
    paths: bool = True
    params: Any = None  # as the user gave them to `evaluate`; None asks for estimation
    weights: Any = None
    exog: Any = None
    baskets: Any = None
    attrs: Mapping[str, Any] = field(default_factory=dict)  # further attributes of the result
    inherited: xr.Dataset | None = None  # in an update without a refit, what the estimation found

    @property
    def updating(self) -> bool:
        return self.inherited is not None

    def with_draws(self, theta: np.ndarray) -> np.ndarray:
        """In an update of an MCMC fit, turn its means (..., parameter) into posterior samples; else return them."""
        if self.inherited is None or "draws" not in self.inherited:
            return theta
        return posterior_sample(theta, self.inherited["draws"].to_numpy(), PATH_DRAWS)

    def refuse(self, *options: str) -> None:
        """Raise an error if one of these options is given, since the model would ignore it."""
        for option in options:
            if getattr(self, option) is not None:
                raise StvolError(f"{type(self.model).__name__} takes no {option}.")

    def schema(self, data_spec: DataSpec, coords: Mapping[str, Any], data: str, **where: Any) -> ResultSchema:
        """Declare the fit's variables, as in `ResultSchema.declare`. `data` is a fingerprint of all the input."""
        method, table = self.estimator.method, self.model.table(data_spec)
        self.estimator.check(self.model, data_spec)
        settings = asdict(self.estimator.settings) if self.params is None else {"method": "given"}
        attrs = {"model": _as_json(self.model), "data": data, "seed": settings.pop("seed", 0)}
        attrs["settings"] = json.dumps(settings | {"paths": self.paths})
        schema = ResultSchema("fit", attrs | dict(self.attrs), {**coords, **model_coords(table), **method.coords})
        names = [
            *_ALWAYS,
            *_CHECKS,
            *(["one_regime_bic"] if self.model.regimes > 1 else []),
            *self.model.outputs(data_spec),
            *method.outputs,
        ]
        schema.declare(
            [name for name in names if self.paths or "time" not in FIT_VARIABLES[name].dims.split()], **where
        )
        drop_unused_coords(schema)
        schema.remarks |= self.panel.naming
        if self.panel.zone:
            schema.remarks["time_zone"] = self.panel.zone
        if not self.paths:  # so that an update can check that it is given the whole history
            time = self.panel.time
            schema.remarks |= {"first_day": day_text(time[0]), "last_day": day_text(time[-1]), "days": len(time)}
        if self.inherited is not None:
            _inherit(schema, self.inherited)
        return schema


def _inherit(schema: ResultSchema, found: xr.Dataset) -> None:
    """Add the variables of an estimation that an evaluation does not declare."""
    for name, variable in found.data_vars.items():
        if name not in schema.variables:
            values = variable.to_numpy()
            dims = tuple(map(str, variable.dims))
            schema.constants[str(name)] = dims, values if values.dtype.kind in "fiub" else values.astype(object)
            schema.coords |= {dim: variable.get_index(dim) for dim in dims if dim not in schema.coords}


@lru_cache(maxsize=32)
def _as_json(model: Model) -> str:
    return model.to_json()


def model_coords(table: ParameterTable) -> dict[str, Any]:
    return dict(_model_coords(tuple(table.names), table.regimes))


@lru_cache(maxsize=32)
def _model_coords(names: tuple[str, ...], regimes: int) -> dict[str, pd.Index]:
    params = {dim: pd.Index(names, dtype=object, name=dim) for dim in ("param", "param_other")}
    return params | {dim: pd.RangeIndex(1, regimes + 1, name=dim) for dim in ("regime", "next_regime")}


def drop_unused_coords(schema: ResultSchema) -> None:
    used = {dim for dims in schema.variables.values() for dim in dims} | {"regime"}
    schema.coords = {dim: labels for dim, labels in schema.coords.items() if dim in used}


def solve(estimator: Estimator, model: Model, sample: Sample, theta: np.ndarray | None) -> FitRecord:
    """Estimate, or evaluate at `theta`."""
    if theta is None:
        return assess(model, sample, estimator.fit(model, sample).record, estimator)
    return assess(model, sample, estimator.evaluate(model, sample, theta))


def named_params(params: Any) -> Mapping[str, Any]:
    """Return one set of parameters by label, from a mapping, a pandas Series, or a fit without an asset dimension."""
    if isinstance(params, xr.Dataset) and "params" in params:
        params = params["params"]
    if isinstance(params, xr.DataArray) and "param" in params.dims:
        params = params.squeeze([dim for dim, size in params.sizes.items() if size == 1 and dim != "param"])
        if params.ndim > 1:
            raise StvolError(f"params holds several fits, over {params.dims[0]}; choose one with .sel().")
        params = params.to_series()
    if isinstance(params, pd.Series):
        params = params.to_dict()
    if not isinstance(params, Mapping) or isinstance(params, xr.Dataset):
        raise StvolError(f"params must be a dict by parameter name, or a fit, not {type(params).__name__}.")
    return params


def fingerprint(*parts: Any) -> str:
    """Return a digest of texts and arrays."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(np.ascontiguousarray(part).tobytes() if isinstance(part, np.ndarray) else str(part).encode())
        digest.update(b"\0")
    return digest.hexdigest()[:32]


def record_weights(schema: ResultSchema, weights: Any) -> None:
    """Keep a network's weights in the result, and make them part of what identifies its job."""
    links = stored_form(weights)
    schema.constants |= links
    schema.attrs["weights"] = fingerprint(*(values for _, values in links.values()))
    schema.remarks |= asset_order(schema.coords["asset"])


def model_of(result: xr.Dataset) -> Model:
    """Return the model that a result was made with."""
    if not isinstance(result, xr.Dataset) or "model" not in result.attrs:
        raise StvolError("Expected a stvol result, such as stvol.fit or stvol.open_result gives.")
    return Model.from_json(result.attrs["model"])


def naming_of(result: xr.Dataset) -> dict[str, str]:
    """Return the attribute that names a result's series, if it has one, to pass on to a result made from it."""
    return {"series": result.attrs["series"]} if "series" in result.attrs else {}


def check_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise StvolError(f"The first argument must be a model such as stvol.MSGARCH(), not {type(model).__name__}.")
    return model
