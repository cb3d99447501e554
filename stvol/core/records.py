"""The typed records that models and estimation methods return.

A key of `FitRecord` that is annotated with a `Variable` can be stored in a fit. This is its only declaration: its
dimensions, description and storage type all come from here.
"""

from typing import Annotated, Any, Literal, TypeAlias, TypedDict, get_type_hints

import numpy as np

from stvol.core.mixture import Mixture
from stvol.core.variable import PENDING, Variable, text

Status: TypeAlias = Literal["ok", "not_converged", "failed"]

NONINVERTIBLE = "the filter is not invertible, and the optimiser cannot converge"


class FitRecord(TypedDict, total=False):
    """What is known of one sample under one model. Arrays over time cover the sample's own days."""

    # Every family
    params: Annotated[np.ndarray, Variable("param", "estimates, in the units of the returns")]
    std_error: Annotated[
        np.ndarray, Variable("param", "standard errors; NaN where undefined, with the reason in message")
    ]
    param_cov: Annotated[np.ndarray, Variable("param param_other", "covariance of the estimates")]
    loglik: Annotated[float, Variable("", "log-likelihood, constants included")]
    aic: Annotated[float, Variable("", "Akaike's criterion")]
    bic: Annotated[float, Variable("", "Schwarz's criterion")]
    nobs: Annotated[float, Variable("", "observations scored")]
    status: Annotated[Status, text("", "ok, not_converged, failed or pending", PENDING)]
    message: Annotated[str, text("", "why a fit failed, or what to know about it")]
    transition: Annotated[
        np.ndarray, Variable("regime next_regime", "probability of going from one regime to the next")
    ]
    predicted_prob: Annotated[np.ndarray, Variable("time regime", "regime probability given the days before")]
    filtered_prob: Annotated[np.ndarray, Variable("time regime", "regime probability given the days up to this one")]
    smoothed_prob: Annotated[np.ndarray, Variable("time regime", "regime probability given all days")]
    state: Annotated[np.ndarray, Variable("time", "regime on the most likely path", np.float32)]
    returns: Annotated[np.ndarray, Variable("time asset", "the returns modelled")]
    mean: Annotated[np.ndarray, Variable("time asset", "conditional mean given the days before")]
    variance: Annotated[np.ndarray, Variable("time asset", "conditional variance given the days before")]
    regime_variance: Annotated[np.ndarray, Variable("time asset regime", "conditional variance within each regime")]
    covariance: Annotated[
        np.ndarray, Variable("time asset asset_other", "conditional covariance given the days before")
    ]
    std_resid: Annotated[np.ndarray, Variable("time asset", "residual over its conditional standard deviation")]
    pit: Annotated[np.ndarray, Variable("time asset", "predictive distribution function at the return", optional=True)]
    hit_rate: Annotated[np.ndarray, Variable("asset", "share of days below the in-sample 1% VaR", optional=True)]
    zero_share: Annotated[np.ndarray, Variable("asset", "share of returns that are exactly zero", optional=True)]
    one_regime_bic: Annotated[float, Variable("", "BIC with one regime; NaN where that was not fitted", optional=True)]
    caution: Annotated[str, text("", "the part of message that bears on risk figures", optional=True)]

    # Fits that run on past the sample that they were estimated on
    known_days: Annotated[np.ndarray, Variable("", "days that the estimates and start values come from", np.int64, 0)]
    known_returns: Annotated[np.ndarray, Variable("time asset", "those days as they were before late values arrived")]
    estimation_message: Annotated[str, text("", "the message of the fit before it was updated")]

    # Univariate models, and GMM
    daily_transition: Annotated[
        np.ndarray, Variable("time regime next_regime", "probability of each move into the day")
    ]
    memory_stat: Annotated[float, Variable("", "likelihood-ratio statistic of d = 0")]
    memory_pvalue: Annotated[float, Variable("", "its p-value, from the chi-square distribution")]
    j_stat: Annotated[float, Variable("", "Hansen's J statistic of GMM's overidentifying conditions")]
    j_df: Annotated[float, Variable("", "its degrees of freedom")]
    j_pvalue: Annotated[float, Variable("", "its p-value")]

    # MCMC
    draws: Annotated[np.ndarray, Variable("chain draw param", "draws from the posterior, after the warm-up")]
    credible_interval: Annotated[np.ndarray, Variable("param bound", "central 95% interval of the posterior")]
    r_hat: Annotated[np.ndarray, Variable("param", "rank-normalised split R-hat; NaN for a fixed parameter")]
    ess_bulk: Annotated[np.ndarray, Variable("param", "effective sample size for the centre of the posterior")]
    ess_tail: Annotated[np.ndarray, Variable("param", "effective sample size for its 5% and 95% quantiles")]
    divergences: Annotated[float, Variable("", "share of the transitions after the warm-up that diverged")]
    dic: Annotated[float, Variable("", "deviance information criterion: mean deviance plus half its variance")]
    waic: Annotated[float, Variable("", "Watanabe's criterion on the deviance scale, with a day as the unit")]
    volatility_interval: Annotated[
        np.ndarray, Variable("time asset bound", "95% credible interval of the conditional standard deviation")
    ]
    smoothed_prob_interval: Annotated[
        np.ndarray, Variable("time regime bound", "95% credible interval of the smoothed probability")
    ]

    # Multivariate models
    correlation: Annotated[
        np.ndarray, Variable("time asset asset_other", "conditional correlation given the days before")
    ]
    regime_covariance: Annotated[
        np.ndarray, Variable("time regime asset asset_other", "conditional covariance within each regime")
    ]
    regime_correlation: Annotated[
        np.ndarray, Variable("time regime asset asset_other", "conditional correlation within each regime")
    ]
    mean_correlation: Annotated[np.ndarray, Variable("time", "conditional correlation, averaged over all pairs")]
    next_covariance: Annotated[np.ndarray, Variable("asset asset_other", "covariance of the day after the sample")]
    stationarity_radius: Annotated[
        float, Variable("", "spectral radius of the recursion's expectation; below 1 if it is stationary")
    ]
    unconditional_covariance: Annotated[
        np.ndarray, Variable("asset asset_other", "long-run covariance; NaN where there is none")
    ]
    dropped_days: Annotated[float, Variable("", "days left out because some asset did not trade")]
    open_returns: Annotated[
        np.ndarray, Variable("open_day asset", "returns since the last kept day, which an update adds to the next")
    ]
    unaligned_returns: Annotated[
        np.ndarray, Variable("unaligned_day asset", "the returns as they were given, on days that the calendar changed")
    ]
    members: Annotated[np.ndarray, text("asset", "the name of each asset in a basket")]

    # Spatial models
    log_resid: Annotated[
        np.ndarray,
        Variable("time asset", "ln z^2 less its mean, averaged over the filtered regimes; NaN if not scored"),
    ]
    mean_log_square: Annotated[
        np.ndarray, Variable("regime", "mean of ln y^2 over the regime's days, by which regimes are ordered")
    ]
    spectral_radius: Annotated[
        np.ndarray, Variable("regime", "of (I - rho W)^-1 (gamma I + delta W); the regime is stable below 1")
    ]
    switching_radius: Annotated[float, Variable("", "the switching process is stable in mean square below 1")]
    lyapunov_exponent: Annotated[float, Variable("", "the switching process is strictly stationary below 0")]
    direct_effect: Annotated[
        np.ndarray, Variable("regime", "mean effect on the same day of a location's unit shock on its own ln y^2")
    ]
    indirect_effect: Annotated[
        np.ndarray, Variable("regime", "mean effect on the same day of a location's unit shock on all other ln y^2")
    ]
    total_effect: Annotated[
        np.ndarray, Variable("regime", "mean effect on the same day of a location's unit shock on all ln y^2")
    ]
    long_run_direct_effect: Annotated[
        np.ndarray, Variable("regime", "mean effect over all days of a location's unit shock on its own ln y^2")
    ]
    long_run_indirect_effect: Annotated[
        np.ndarray, Variable("regime", "mean effect over all days of a location's unit shock on all other ln y^2")
    ]
    long_run_total_effect: Annotated[
        np.ndarray, Variable("regime", "mean effect over all days of a location's unit shock on all ln y^2")
    ]
    missing_cells: Annotated[np.ndarray, Variable("asset", "days without a log square: no return, or a zero one")]
    zero_returns: Annotated[np.ndarray, Variable("asset", "those of the missing cells that are zero returns")]
    location_effect: Annotated[
        np.ndarray, Variable("asset", "the location's own level of ln y^2, relative to the network's")
    ]
    weight: Annotated[np.ndarray, Variable("link", "the entries of W that are not zero")]
    weight_row: Annotated[np.ndarray, Variable("link", "each entry's row, as a position in asset", np.int64, -1)]
    weight_column: Annotated[np.ndarray, Variable("link", "each entry's column, as a position in asset", np.int64, -1)]
    exog: Annotated[np.ndarray, Variable("time regressor", "the regressors")]
    bic_by_k: Annotated[np.ndarray, Variable("k", "BIC of each number of neighbours that was tried")]

    # Network models
    scale: Annotated[np.ndarray, Variable("asset", "mean absolute return, which is the unit of mu and omega")]
    asset_loglik: Annotated[np.ndarray, Variable("asset", "each asset's part of the log-likelihood")]
    asset_status: Annotated[np.ndarray, text("asset", "ok once the asset has been filtered, or pending", PENDING)]
    next_prob: Annotated[np.ndarray, Variable("asset regime", "regime probability on the day after the sample")]
    next_variance: Annotated[np.ndarray, Variable("asset regime", "each regime's variance on that day")]

    # Used during estimation, and never stored
    influence: np.ndarray  # (parameter, day): the estimation error is approximately the sum over days
    bread: np.ndarray  # (parameter, parameter): the inverse of the information matrix
    on_bound: np.ndarray  # (parameter,): whether the estimate lies on a bound
    undetermined: np.ndarray  # (parameter,): whether the likelihood is flat along it
    predictive: Mixture  # of each day, where the filter yields it anyway
    bounded_days: int  # days on which the likely regime's variance was held at a bound
    degenerate: bool  # whether the optimum is no usable estimate
    rejected_optimum: bool  # whether a higher but degenerate optimum was found and rejected
    noninvertible: bool  # whether the search stalled where the filter is not invertible
    regime_order_key: np.ndarray  # (regime,)
    collapsed: bool  # whether a regime's covariance is singular
    least_sigma2: float
    days_traded: np.ndarray  # (asset,)
    longest_gap: np.ndarray  # (asset,): in days without a return
    common_variance_ratio: float  # of the day's mean residual, over what independent residuals would give
    residual_pvalues: dict[str, float]  # of a Monte Carlo study's diagnostic tests


class ForecastMoments(TypedDict, total=False):
    """The moments of the days after a sample, as far as they are known in closed form."""

    mean: np.ndarray  # (horizon, asset)
    variance: np.ndarray  # (horizon, asset)
    covariance: np.ndarray  # (horizon, asset, asset)
    regime_prob: np.ndarray  # (horizon, regime); needed only if the transition matrix is not constant


class SimulatedSamples(TypedDict, total=False):
    """Samples drawn from a model. Each array is (sample, day, ...)."""

    returns: np.ndarray
    state: np.ndarray  # regimes, numbered from 1
    variance: np.ndarray
    covariance: np.ndarray
    message: np.ndarray  # (sample,): how a sample departs from the model, or ""


FIT_VARIABLES: dict[str, Variable] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(FitRecord, include_extras=True).items()
    if hasattr(hint, "__metadata__")
}


def failure(message: str) -> FitRecord:
    return {"status": "failed", "message": message}


def verdict(record: FitRecord) -> FitRecord:
    """Return what a step's record says of its own success, for the record of the whole model."""
    return {"status": record["status"], "message": record["message"], "degenerate": record.get("degenerate", False)}


def criteria(loglik: Any, parameters: int, nobs: Any) -> FitRecord:
    """Return the log-likelihood with its information criteria and number of observations, of one or more fits."""
    aic, bic = 2 * parameters - 2 * loglik, parameters * np.log(nobs) - 2 * loglik
    return {"loglik": loglik, "aic": aic, "bic": bic, "nobs": nobs}


def with_notes(record: FitRecord, *notes: str) -> FitRecord:
    """Return the record with these sentences added to its message. Empty ones are skipped."""
    return record | {"message": " ".join(filter(None, (record.get("message"), *notes)))}


def with_rejection(record: FitRecord, reason: str) -> FitRecord:
    """Return the record with a note that a higher likelihood was rejected, and why."""
    note = f"A higher likelihood was found but rejected, because there {reason}."
    return with_notes(record, "" if note in record["message"] else note) | {"rejected_optimum": True}


def with_cautions(record: FitRecord, *notes: str) -> FitRecord:
    """Return the record with these sentences added to its message, and to the `caution` that forecasts repeat."""
    return with_notes(record, *notes) | {"caution": " ".join(filter(None, (record.get("caution"), *notes)))}


def standard_errors(covariance: np.ndarray, undefined: np.ndarray | None = None) -> FitRecord:
    """Return `param_cov` and `std_error`, with NaN for the parameters that are marked `undefined`."""
    if undefined is not None:
        covariance = np.where(undefined[..., None, :] | undefined[..., None], np.nan, covariance)
    return {"param_cov": covariance, "std_error": np.sqrt(np.abs(covariance.diagonal(0, -2, -1)))}
