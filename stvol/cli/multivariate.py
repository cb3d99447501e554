"""The multivariate family's own jobs."""

from typing import Annotated

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

import stvol
from stvol.cli.jobs.base import Data, Job, ModelTable, Table
from stvol.cli.jobs.fitting import FitOptions
from stvol.cli.terminal import say
from stvol.errors import StvolError, check_choice
from stvol.report import document
from stvol.report.sections.basket import spillover_table


class Spillover(Table):
    regime: int
    source: str
    target: str
    statistic: float


class Published(Table):
    """Another's estimates of a model, under stvol's names."""

    params: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]]  # estimate, standard error
    spillovers: list[Spillover] = []


class EstimatesJob(Job):
    """Each of `models` on one basket, beside the `published` estimates of that name. `out` is a folder of stores."""

    data: Data
    models: dict[str, ModelTable] = Field(min_length=1)
    published: dict[str, Published] = {}
    fit: FitOptions = FitOptions()

    def work(self) -> None:
        for name in self.published:
            check_choice("model", name, self.models)
        if self.report or self.fit.baskets or any(model.layout != "basket" for model in self.models.values()):
            raise StvolError('verb = "estimates" takes MSBEKK, MSCCC and MSDCC on one basket, and writes no report.')
        stores = {name: self.store_for(name) for name in self.models}
        returns = self.data.load(next(iter(self.models.values())))
        for name, model in self.models.items():
            fit = stvol.fit(model, returns, **self.fit.options(), **self.execution(stores[name])).compute()
            print(f"{name}: {stvol.summary(fit)}", end="\n\n")
            if (published := self.published.get(name)) and fit["status"].item() != "failed":
                params = {label: value for label, (value, _) in published.params.items()}
                theirs = stvol.evaluate(model, returns, params, paths=False)
                print(*(table.text() for table in _beside(fit, theirs, published)), sep="\n\n", end="\n\n")
        if self.out:
            say(f"Stored in {self.out}")


def _beside(fit: xr.Dataset, theirs: xr.Dataset, published: Published) -> list[document.Table]:
    """`theirs` is the model at the published estimates, on the same returns."""
    frame = pd.DataFrame({"ours": fit["params"].to_series(), "our error": fit["std_error"].to_series()})
    given = pd.DataFrame.from_dict(published.params, orient="index", columns=["published", "published error"])
    frame = frame.join(given, how="inner")
    frame.loc["log-likelihood"] = [fit["loglik"].item(), np.nan, theirs["loglik"].item(), np.nan]
    tables = [document.Table("Beside the published estimates; both likelihoods are computed here", frame)]
    if published.spillovers:
        ours = spillover_table(fit)["statistic"].rename("ours")
        tests = pd.DataFrame([each.options() for each in published.spillovers]).set_index(ours.index.names)
        frame = ours.to_frame().join(tests["statistic"].rename("published"))
        tables.append(document.Table("Wald statistics beside the published ones", frame))
    return tables


JOBS: dict[str, type[Job]] = {"estimates": EstimatesJob}
