"""What every family's fits hold."""

import numpy as np

from stvol.io.variables.variable import Variable, text

PENDING = "pending"

VARIABLES = {
    "params": Variable("param", "estimates, in the units of the returns"),
    "std_error": Variable("param", "standard errors; NaN where undefined, with the reason in message"),
    "param_cov": Variable("param param_other", "covariance of the estimates"),
    "loglik": Variable("", "log-likelihood, constants included"),
    "aic": Variable("", "Akaike's criterion"),
    "bic": Variable("", "Schwarz's criterion"),
    "nobs": Variable("", "observations scored"),
    "status": text("", "ok, not_converged, failed or pending", PENDING),
    "message": text("", "why a fit failed, or what to know about it"),
    "transition": Variable("regime next_regime", "probability of going from one regime to the next"),
    "predicted_prob": Variable("time regime", "regime probability given the days before"),
    "filtered_prob": Variable("time regime", "regime probability given the days up to this one"),
    "smoothed_prob": Variable("time regime", "regime probability given all days"),
    "state": Variable("time", "regime on the most likely path", np.float32),
    "returns": Variable("time asset", "the returns modelled"),
    "mean": Variable("time asset", "conditional mean given the days before"),
    "variance": Variable("time asset", "conditional variance given the days before"),
    "regime_variance": Variable("time asset regime", "conditional variance within each regime"),
    "covariance": Variable("time asset asset_other", "conditional covariance given the days before"),
    "std_resid": Variable("time asset", "residual over its conditional standard deviation"),
}
