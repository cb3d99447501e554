"""A small result of every kind."""

from functools import cache

import stvol
from tests.examples import GARCH, SWITCHING, SWITCHING_PARAMS, panel

NAMES = ["<script>alert(1)</script>", "=1+1", "$x^{$"]


@cache
def results():
    returns = panel(3, 160).assign_coords(asset=NAMES)
    broken = returns.where(returns.asset != NAMES[2], 0.0)
    fit = stvol.fit(SWITCHING, broken)
    tests = [stvol.backtest(model, returns, window=120) for model in (GARCH, SWITCHING)]
    basket = stvol.fit(stvol.MSCCC(), returns)
    return {
        "series": stvol.fit(SWITCHING, returns[:, 0]),
        "panel": fit,
        "basket": basket,
        "baskets": stvol.fit(stvol.MSCCC(), returns, baskets="pairs"),
        "network": stvol.fit(stvol.MSSpatialARCH(), returns, stvol.weights.rook(1, 3)),
        "simulation": stvol.simulate(SWITCHING, SWITCHING_PARAMS, 160, NAMES),
        "forecast": stvol.forecast(fit, horizon=3),
        "portfolio_forecast": stvol.forecast(basket, horizon=3, portfolio={"even": "equal", "first": [1, 0, 0]}),
        "backtest": tests[1],
        "coverage": stvol.coverage_tests(tests[0].returns, tests[0].value_at_risk.sel(level=0.05, drop=True), 0.05),
        "diagnostics": stvol.diagnose(basket),
        "ranking": stvol.compare(fit, stvol.fit(GARCH, broken)),
        "contest": stvol.compare(tests),
        "monte_carlo": stvol.monte_carlo(SWITCHING, SWITCHING_PARAMS, [200, 300], 5, diagnostics=["li_mak"]),
    }
