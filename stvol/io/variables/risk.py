"""What `risk` gives. Risk measures are of the return summed over the horizon, so losses are negative."""

from stvol.core.variable import PENDING, Variable, text

VARIABLES = {
    "value_at_risk": Variable("horizon asset level", "quantile of each asset's return"),
    "expected_shortfall": Variable("horizon asset level", "its mean below that quantile"),
    "volatility": Variable("asset", "standard deviation of the next day's return"),
    "portfolio_weights": Variable("asset", "weight of each asset's return"),
    "portfolio_value_at_risk": Variable("horizon level", "quantile of the portfolio's return"),
    "portfolio_expected_shortfall": Variable("horizon level", "its mean below that quantile"),
    "component_es": Variable("horizon asset level", "each asset's part of portfolio_expected_shortfall"),
    "holdings_value_at_risk": Variable(
        "horizon level", "quantile of the percent change in the holdings' value, if they have prices", optional=True
    ),
    "holdings_expected_shortfall": Variable("horizon level", "its mean below that quantile", optional=True),
    "last_return": Variable("asset", "return on the last day"),
    "previous_value_at_risk": Variable("asset level", "each asset's one-day VaR as it stood a day earlier"),
    "previous_portfolio_value_at_risk": Variable("level", "the portfolio's one-day VaR as it stood a day earlier"),
    "previous_holdings_value_at_risk": Variable("level", "that of the holdings' value", optional=True),
    "previous_component_es": Variable("asset level", "the one-day contributions as they stood a day earlier"),
    "backtest_returns": Variable("time", "the portfolio's return on each day of the back-test"),
    "backtest_value_at_risk": Variable("time level", "its one-day VaR, made from earlier days alone"),
    "hits": Variable("level", "days of the back-test on which the portfolio fell below its VaR"),
    "hit_rate": Variable("level", "their share"),
    "uc_pvalue": Variable("level", "p-value of Kupiec's test of that share"),
    "ind_pvalue": Variable("level", "p-value of Christoffersen's test that the hits do not cluster"),
    "asset_hit_rate": Variable("asset level", "each asset's hit rate in the back-test"),
    "asset_uc_pvalue": Variable("asset level", "p-value of Kupiec's test for each asset"),
    "verdict": text("", "what the back-test says of the figures, in plain words"),
    "origin": text("", "the last day that the forecast knows of"),
    "message": text("", "what else to know about the figures"),
    "caution": text("", "the part of the message that is the fit's own doubt about its risk figures", optional=True),
    "status": text("", "ok or pending", PENDING),
}
