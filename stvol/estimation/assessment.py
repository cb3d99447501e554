"""Checks of a finished fit: its calibration in sample, and whether its regimes are needed."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from stvol.core.records import FitRecord, failure, with_cautions, with_notes
from stvol.errors import listing
from stvol.estimation.estimator import Estimator
from stvol.models.base import Model, Sample

LEVEL = 0.01
_MOST_HITS = 3 * LEVEL
_FEWEST_HITS = LEVEL / 4
_UNLIKELY = 1e-3  # the probability of so few hits, below which they are reported
_MANY_ZEROS = 0.2


def assess(model: Model, sample: Sample, record: FitRecord, estimator: Estimator | None = None) -> FitRecord:
    """Add the PIT series, hit rate and share of zeros, and a caution for whatever makes the risk figures doubtful.

    With the `estimator` that made the fit, also add the BIC of the same model with one regime.
    """
    if record["status"] == "failed":
        return record
    if record.get("bounded_days", 0) > record["nobs"] / 2:
        return failure("The recursion diverges at these parameters: on most days the variance is held at a bound.")
    cautions = [sample.note, *model.cautions(sample, record), empty_regimes(record)]
    if len(sample.returns):  # an out-of-core fit holds only sufficient statistics
        record = record | calibration(_pit(model, sample, record), sample.returns)
        days = _days(~np.isnan(record["pit"]))
        cautions += miscalibration(record["hit_rate"], record["zero_share"], days, sample.data_spec.assets)
    else:
        record = with_notes(record, "The panel was read in slabs, so its calibration in sample was not checked.")
    if estimator is not None and model.regimes > 1:
        record = record | {"one_regime_bic": model.one_regime_bic(sample, _quick(estimator))}
    return with_cautions(record, *cautions)


def fit_and_assess(model: Model, samples: Sequence[Sample], estimator: Estimator) -> Iterator[FitRecord]:
    """Fit each sample and `assess` it, sharing between the samples what work can be shared."""
    bics = cache(lambda: model.one_regime_bics(samples, _quick(estimator)))
    for n, record in enumerate(estimator.fit_each(model, samples)):
        record = assess(model, samples[n], record)
        yield record if model.regimes == 1 or record["status"] == "failed" else record | {"one_regime_bic": bics()[n]}


def _quick(estimator: Estimator) -> Estimator:
    return Estimator(replace(estimator.settings, errors="none", starts=None, method="ml"))


def _pit(model: Model, sample: Sample, record: FitRecord) -> np.ndarray:
    with np.errstate(all="ignore"):
        if "volatility_interval" in record and "pit" in record:  # averaged over the posterior
            return record["pit"]
        if "predictive" in record:
            return record["predictive"].cdf(sample.returns)
        return Estimator().problem(model, sample).pit(record, sample.returns)


def calibration(pit: np.ndarray, returns: np.ndarray) -> FitRecord:
    with np.errstate(all="ignore"):
        hit_rate = _days(pit < LEVEL) / _days(~np.isnan(pit))
        zero_share = _days(returns == 0) / _days(~np.isnan(returns))
    return {"pit": pit, "hit_rate": hit_rate, "zero_share": zero_share}


def _days(flags: np.ndarray) -> Any:
    """Count the days that are flagged, for each asset. Without an axis, NumPy counts several times as fast."""
    return np.int64(np.count_nonzero(flags)) if flags.ndim == 1 else flags.sum(axis=0)


def miscalibration(rates: np.ndarray, zeros: np.ndarray, days: np.ndarray, assets: tuple[str, ...]) -> list[str]:
    """Describe the hit rates that are far from 1%, and large shares of zeros. Each array has a value for each asset."""
    rates, zeros, days = np.atleast_1d(rates, zeros, days)

    def shares(values: np.ndarray, chosen: np.ndarray, least_first: bool = False) -> str:
        if not assets:
            return f"{values[0]:.1%} of days"
        worst = sorted(np.flatnonzero(chosen), key=lambda n: values[n], reverse=not least_first)
        return listing((f"{values[n]:.1%} of days for {assets[n]}" for n in worst), most=3)

    notes = []
    if (high := rates > _MOST_HITS).any():
        notes.append(f"In sample the 1% VaR is exceeded on {shares(rates, high)}, so the model understates risk.")
    if (low := rates < _FEWEST_HITS).any():
        from scipy.special import bdtr

        if (low := low & (bdtr(np.nan_to_num(rates * days).astype(int), days, LEVEL) < _UNLIKELY / len(rates))).any():
            rarely = shares(rates, low, least_first=True)
            notes.append(f"In sample the 1% VaR is exceeded on only {rarely}, so the model overstates risk.")
    if (stale := zeros > _MANY_ZEROS).any():
        notes.append(
            f"The return is exactly zero on {shares(zeros, stale)}, which no continuous distribution describes. "
            "If the price was stale, set those returns to NaN."
        )
    return notes


def empty_regimes(record: FitRecord) -> str:
    if (regimes := len(record["transition"])) == 1:
        return ""
    days = np.nansum(np.ascontiguousarray(record["smoothed_prob"].reshape(-1, regimes).T), axis=1)
    if days.min() >= 1:
        return ""
    return (
        f"Regime {days.argmin() + 1} is empty: its probabilities add up to {days.min():.2g} days, so the data say "
        "nothing of its parameters. Use fewer regimes."
    )
