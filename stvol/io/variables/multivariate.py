"""What only the multivariate family's results hold."""

from stvol.io.variables.variable import Variable, text

VARIABLES: dict[str, Variable] = {
    "correlation": Variable("time asset asset_other", "conditional correlation given the days before"),
    "regime_covariance": Variable("time regime asset asset_other", "conditional covariance within each regime"),
    "regime_correlation": Variable("time regime asset asset_other", "conditional correlation within each regime"),
    "mean_correlation": Variable("time", "conditional correlation, averaged over all pairs"),
    "next_covariance": Variable("asset asset_other", "covariance of the day after the sample"),
    "stationarity_radius": Variable("", "spectral radius of the recursion's expectation; below 1 if it is stationary"),
    "unconditional_covariance": Variable("asset asset_other", "long-run covariance; NaN where there is none"),
    "dropped_days": Variable("", "days left out because some asset did not trade"),
    "open_returns": Variable("open_day asset", "returns since the last kept day, which an update adds to the next"),
    "members": text("asset", "the name of each asset in a basket"),
}
