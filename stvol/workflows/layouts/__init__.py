"""How a panel becomes samples: each asset on its own, a basket jointly, or a network with its weights."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, Protocol, cast

import pandas as pd
import xarray as xr

from stvol.io.panel import Panel
from stvol.models.base import Design, Model, Sample
from stvol.workflows.request import Request


class Arrangement(Protocol):
    """What each module here offers the verbs."""

    def fit(self, request: Request) -> xr.Dataset:
        """Estimate, or evaluate at the request's parameters."""

    def design(self, model: Model, assets: Sequence[str] | None, weights: Any) -> Design:
        """The design to simulate under, with no data at hand; `assets` is None if the user named none."""

    def sample(self, model: Model, panel: Panel, weights: Any, exog: Any) -> tuple[Sample, pd.Index]:
        """One sample in memory, with the dates of its rows."""

    def restore(self, result: xr.Dataset) -> tuple[Sample, pd.Index]:
        """The sample that one fit was made on, from the result alone."""


def arrangement(model: Model) -> Arrangement:
    return cast(Arrangement, import_module(f"{__name__}.{model.layout}"))
