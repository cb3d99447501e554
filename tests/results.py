"""A small result of every kind."""

import tempfile
from functools import cache

import stvol
from tests.examples import GARCH, SWITCHING, SWITCHING_PARAMS, panel

NAMES = ["<script>alert(1)</script>", "=1+1", "$x^{$"]


KINDS = ["returns", "series", "panel", "basket", "baskets", "network", "simulation", "forecast", "portfolio_forecast"]
KINDS += ["backtest", "coverage", "diagnostics", "ranking", "contest", "monte_carlo", "long_memory"]
KINDS += ["posterior", "network_garch", "risk", "regime_selection", "network_test"]


@cache
def results(folder=None):
    """By kind; in memory, or as stores in `folder`."""
    found, returns = {}, panel(3, 160).assign_coords(asset=NAMES)

    def make(kind, verb, *arguments, **options):
        found[kind] = verb(*arguments, store=folder and folder / f"{kind}.zarr", **options)
        return found[kind]

    with tempfile.TemporaryDirectory() as scratch:
        returns.to_pandas().to_csv(file := f"{scratch}/returns.csv")
        found["returns"] = stvol.ingest(file, f"{folder or scratch}/returns.zarr").compute()
    broken = returns.where(returns.asset != NAMES[2], 0.0)
    make("series", stvol.fit, SWITCHING, returns[:, 0])
    fit = make("panel", stvol.fit, SWITCHING, broken)
    basket = make("basket", stvol.fit, stvol.MSCCC(), returns)
    make("baskets", stvol.fit, stvol.MSCCC(), returns, baskets="pairs")
    make("network", stvol.fit, stvol.MSSpatialARCH(), returns, stvol.weights.rook(1, 3))
    make("simulation", stvol.simulate, SWITCHING, SWITCHING_PARAMS, 160, NAMES)
    make("forecast", stvol.forecast, fit, 3)
    make("portfolio_forecast", stvol.forecast, basket, 3, portfolio={"even": "equal", "first": [1, 0, 0]})
    test = make("backtest", stvol.backtest, SWITCHING, returns, 120)
    make("diagnostics", stvol.diagnose, basket)
    make("ranking", stvol.compare, fit, stvol.fit(GARCH, broken))
    make("contest", stvol.compare, test, stvol.backtest(GARCH, returns, 120))
    make("monte_carlo", stvol.monte_carlo, SWITCHING, SWITCHING_PARAMS, [200, 300], 5, diagnostics=["li_mak"])
    make("posterior", stvol.fit, GARCH, returns[:, 0], method={"name": "mcmc", "draws": 100})
    make("network_garch", stvol.fit, stvol.MSNetworkGARCH(), returns)
    make("risk", stvol.risk, panel(3, 400).assign_coords(asset=NAMES))
    make("regime_selection", stvol.select_regimes, SWITCHING, returns[:, 0], (1, 2), replications=19)
    make("network_test", stvol.weights.permutation_test, stvol.MSSpatialARCH(), returns, stvol.weights.rook(1, 3), 3)
    found["long_memory"] = stvol.univariate.long_memory(broken)
    return found | {"coverage": stvol.coverage_tests(test.returns, test.value_at_risk.sel(level=0.05, drop=True), 0.05)}
