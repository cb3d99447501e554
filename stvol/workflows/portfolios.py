"""The positions whose risk is measured: each asset, or portfolios of them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stvol.errors import StvolError, suggestion
from stvol.io.calendars import LONGEST_HOLIDAY
from stvol.io.holdings import read_holdings
from stvol.io.schema import Arrays, ResultSchema
from stvol.models.base import Model
from stvol.workflows.adapters import adapter_for

_MOST_DENSE = 4096


@dataclass(frozen=True)
class Portfolios:
    assets: int  # in one sample
    joint: bool  # whether results have an asset dimension for them
    weights: np.ndarray | None = None  # (portfolio, asset)
    names: tuple[str, ...] | None = None  # None for a lone portfolio, which gets no dimension
    own_calendars: bool = False  # whether an asset that did not trade adds zero, instead of voiding the day

    @staticmethod
    def of(model: Model, assets: Sequence[str], portfolio: Any) -> "Portfolios":
        """`portfolio` is "equal", weights in order or by name, a file of them, or several: a dict, or a table."""
        adapter = adapter_for(model)
        if not adapter.joint and portfolio is None:
            return Portfolios(1, joint=False)
        if not adapter.joint and len(assets) < 2:
            raise StvolError("One series has no portfolio risk. Give a panel of two assets or more.")
        if portfolio is None:
            return Portfolios(len(assets), joint=True)
        several = _several(portfolio)
        rows = [_weights(each, list(assets)) for each in ([portfolio] if several is None else several.values())]
        names = None if several is None else tuple(map(str, several))
        return Portfolios(len(assets), True, np.array(rows), names, adapter.regimes_per_asset or not adapter.joint)

    @property
    def count(self) -> int:
        return self.assets if self.weights is None else len(self.weights)

    @property
    def matrix(self) -> Any:
        if self.weights is None and self.assets > _MOST_DENSE:
            from scipy.sparse import eye_array

            return eye_array(self.assets, format="csr")
        return np.eye(self.assets) if self.weights is None else self.weights

    def project(self, returns: np.ndarray) -> np.ndarray:
        """(..., asset) -> (..., position); NaN where an asset that is held has no return."""
        if self.weights is None:
            return returns
        missing = np.isnan(returns)
        values = np.where(missing, 0.0, returns) @ self.weights.T
        if not missing.any():
            return values
        held = (self.weights.T != 0).astype(float)
        return np.where(~missing @ held == 0 if self.own_calendars else missing @ held > 0, np.nan, values)

    def held_now(self, returns: np.ndarray) -> "Portfolios":
        """Leave out the assets that are not listed at the end of `returns` (day, asset), having no recent return."""
        if self.weights is None or not self.own_calendars:
            return self
        return replace(self, weights=self.weights * ~np.isnan(returns[-LONGEST_HOLIDAY - 1 :]).all(axis=0))

    @property
    def dropped(self) -> list[str]:
        """The declared dimensions that a result leaves out."""
        if not self.joint:
            return ["asset", "position"]
        return ["position"] if self.weights is not None and self.names is None else []

    def declare(self, schema: ResultSchema, names: Sequence[str], per: Sequence[str], asset_dim: str = "asset") -> None:
        rename = {"asset": asset_dim, "asset_other": f"{asset_dim}_other"}
        rename["holding"] = asset_dim
        rename["position"] = asset_dim if self.weights is None else "portfolio"
        schema.declare(names, per=per, without=self.dropped, rename=rename)
        if self.names is not None:
            schema.coords["portfolio"] = pd.Index(self.names, dtype=object)
        if self.weights is not None:
            held = (("portfolio", asset_dim), self.weights) if self.names else ((asset_dim,), self.weights[0])
            schema.constants["portfolio_weights"] = held

    def squeeze(self, record: Arrays, registry: Mapping[str, Any]) -> Arrays:
        """Take the `dropped` axes out of arrays that have every declared one."""
        kept = {
            name: tuple(0 if dim in self.dropped else slice(None) for dim in registry[name].dims.split())
            for name in record
        }
        return {name: values[kept[name]] if kept[name] else values for name, values in record.items()}


def _is_file(given: Any) -> bool:
    """Tell a path, even a misspelt one, from a misspelt "equal"."""
    if isinstance(given, str):
        return given != "equal" and (os.path.exists(given) or bool(os.path.splitext(given)[1]))
    return isinstance(given, os.PathLike)


def _several(portfolio: Any) -> Mapping[Any, Any] | None:
    if isinstance(portfolio, xr.DataArray):
        portfolio = (portfolio.transpose(..., "asset") if "asset" in portfolio.dims else portfolio).to_pandas()
    if isinstance(portfolio, pd.DataFrame):
        return dict(portfolio.iterrows())
    if isinstance(portfolio, Mapping):
        nested = portfolio and all(isinstance(x, str | os.PathLike | Mapping) or np.ndim(x) for x in portfolio.values())
        return portfolio if nested else None
    listed = isinstance(portfolio, list | tuple | np.ndarray) and len(portfolio) and all(map(np.ndim, portfolio))
    return dict(enumerate(portfolio, 1)) if listed else None


def _weights(given: Any, assets: list[str]) -> np.ndarray:
    if _is_file(given):
        given = read_holdings(given)
    if isinstance(given, xr.DataArray):
        given = given.to_series()
    if isinstance(given, str) and given == "equal":
        return np.full(len(assets), 1 / len(assets))
    if isinstance(given, Mapping | pd.Series):
        named = {str(name): weight for name, weight in given.items()}
        if unknown := sorted(set(named) - set(assets)):
            raise StvolError(f"The portfolio holds {unknown[0]!r}, which is no asset. {suggestion(unknown[0], assets)}")
        given = [named.get(name, 0.0) for name in assets]
    try:
        weights = np.array(given, dtype=float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != (len(assets),) or not np.isfinite(weights).all() or not weights.any():
        raise StvolError(
            f'A portfolio is "equal", weights by asset name, a file of them, or {len(assets)} numbers, not all 0.'
        )
    return weights
