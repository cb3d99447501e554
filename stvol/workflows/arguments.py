"""The types of the verbs' arguments, for type checkers and editors."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy.typing as npt
import pandas as pd
import xarray as xr
from scipy import sparse

from stvol.io.panel import Panel

FilePath: TypeAlias = str | os.PathLike[str]
TableLike: TypeAlias = xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame | npt.ArrayLike | Panel
ReturnsLike: TypeAlias = TableLike | FilePath
ExogLike: TypeAlias = TableLike | Mapping[str, npt.ArrayLike]
ParamsLike: TypeAlias = Mapping[str, float] | pd.Series | xr.DataArray | xr.Dataset
WeightsLike: TypeAlias = sparse.sparray | TableLike | FilePath | Mapping[str, Any] | Callable[[xr.DataArray], Any]
PortfolioLike: TypeAlias = Literal["equal"] | Mapping[str, Any] | pd.Series | pd.DataFrame | npt.ArrayLike | FilePath
BasketsLike: TypeAlias = Literal["pairs"] | Sequence[Sequence[str]]
Levels: TypeAlias = float | Sequence[float]
