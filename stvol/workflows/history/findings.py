"""Carries what the estimation found, such as standard errors and messages, over to an updated fit."""

import re

import numpy as np
import xarray as xr

from stvol.core.records import FIT_VARIABLES
from stvol.errors import sentences

_OF_THE_DATA = {"time", "open_day", "unaligned_day", "link"}  # variables over these are made anew from the history
_MADE_ANEW = ("known_days", "members", "status", "asset_status", "message", "caution")
_TOPIC_WORDS = 5


def inherited(fit: xr.Dataset) -> xr.Dataset:
    """Return the variables that describe the estimates, and the message that the estimation itself gave."""
    names = [name for name in fit.data_vars if name in FIT_VARIABLES and not _OF_THE_DATA & {*fit[name].dims}]
    kept = fit[[name for name in names if name not in _MADE_ANEW]]
    return kept if "estimation_message" in kept else kept.assign(estimation_message=fit["message"])


def carried(fit: xr.Dataset, updated: xr.Dataset) -> dict[str, np.ndarray]:
    """Return new values for the variables of `updated`: the stored ones where it has none, and the joined messages."""
    updated = updated[[name for name in updated.data_vars if not _OF_THE_DATA & {*updated[name].dims}]].compute()
    was, now = _texts(fit, "status"), _texts(updated, "status")
    filtered, found = now != "failed", {}
    for name, stored in inherited(fit).data_vars.items():
        if name in updated and stored.dtype.kind == "f" and stored.shape == updated[name].shape:
            blank = np.isnan(updated[name].to_numpy()[filtered]).all()
            if blank and (filtered.any() or name in ("std_error", "param_cov")):
                found[str(name)] = stored.to_numpy()
    found["status"] = np.where((was == "failed") | (now == "ok"), was, now).astype(object)
    original, latest = _texts(updated, "estimation_message"), _texts(updated, "message")
    joined = np.where(filtered, np.frompyfunc(_joined, 2, 1)(original, latest), latest)
    found["message"] = np.where(was == "failed", _texts(fit, "message"), joined).astype(object)
    if "caution" in updated:
        cautions = np.frompyfunc(_cautions, 3, 1)(found["message"], _texts(fit, "caution"), _texts(updated, "caution"))
        found["caution"] = np.asarray(cautions, dtype=object)
    return found


def _texts(result: xr.Dataset, name: str) -> np.ndarray:
    return np.asarray(result[name].to_numpy() if name in result else "").astype(object)


def _topic(sentence: str) -> tuple[str, ...]:
    """Return what stays the same when a sentence is repeated with the figures of a longer sample."""
    return tuple(re.findall(r"[^\W\d]+", sentence)[:_TOPIC_WORDS])


def _joined(original: str, latest: str) -> str:
    """Return the estimation's message, less what the latest one says again, followed by the latest."""
    repeated = set(map(_topic, sentences(latest)))
    return " ".join([*(each for each in sentences(original) if _topic(each) not in repeated), *sentences(latest)])


def _cautions(message: str, earlier: str, latest: str) -> str:
    topics = set(map(_topic, sentences(earlier) + sentences(latest)))
    return " ".join(each for each in sentences(message) if _topic(each) in topics)
