"""Tells prices from returns, converts prices to returns, and points out series and days that look wrong."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from stvol.errors import StvolError, listing, warn
from stvol.io.reading.source import Source
from stvol.io.time.style import day_text
from stvol.io.words import plain, words

_SPLITS = np.log([2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100, 1000])
_SPLIT_TOLERANCE = 0.05
_SPLIT_SURPRISE = 12  # times the typical move of the days around
_NEARBY_DAYS = 20
_JUDGED_SERIES = 2000
_RISK_FREE = words("rf riskfree riskfreerate tbill")


class Verdicts:
    """What each of a source's first series looks like: prices, returns, either, a volume, or a code."""

    def __init__(self, source: Source) -> None:
        self.sizes: dict[str | None, dict[str, float]] = defaultdict(dict)  # the largest value, by verdict and name
        for first, stop in (part for part in source.ranges() if part[0] < _JUDGED_SERIES):
            stop = min(stop, _JUDGED_SERIES)
            columns = np.ascontiguousarray(source.block(first, stop).T)
            for name, column in zip(source.assets[first:stop], columns, strict=True):
                series = column[np.isfinite(column)]
                self.sizes[_verdict(series)][str(name)] = np.abs(series).max(initial=0.0)

    def misfits(self, kind: str) -> dict[str, list[str]]:
        """Return the series that do not look like `kind`, under what they look like."""
        levels = [*self.sizes["prices"], *self.sizes["level"]] if kind == "returns" else []
        found = {"a level": levels, "a volume": list(self.sizes["volume"]), "a code": list(self.sizes["code"])}
        found["returns or a volume"] = list(self.sizes["unsteady"]) if kind == "prices" else []
        found["a level"] += list(self.sizes["unsteady"]) if kind == "returns" else []
        return {what: names for what, names in found.items() if names}


def settle_kind(source: Source, asked: str) -> str:
    """Return what the numbers are, and point out the series that look like something else.

    The user's word counts first, then the file's, and then the numbers. Where those leave doubt, the user is asked.
    """
    if asked == "levels" or (asked == "auto" and source.hint in ("prices", "returns")):
        return str(source.hint) if asked == "auto" else asked
    if asked != "auto" and source.lazy is not None:  # a store is not read merely to check the user's word
        return asked
    verdicts = Verdicts(source)
    kind = _kind_by_numbers(source, verdicts.sizes) if asked == "auto" else asked
    for what, names in verdicts.misfits(kind).items():
        source.notes.append(f"{listing(names)} may be {what}")
        if asked == "auto" and (names := [name for name in names if plain(name) not in _RISK_FREE]):
            message = f"{source.name}: {listing(names)} may be {what}, but is read as {kind} like the other series."
            warn(f"{message} Choose the series with --assets (assets=).")
    return kind


def _kind_by_numbers(source: Source, votes: dict[str | None, dict[str, float]]) -> str:
    prices, returns = votes["prices"], votes["returns"]
    if returns and max(prices.values(), default=0.0) <= max(returns.values()):  # a risk-free rate is small and steady
        return "returns"
    if prices and not returns and source.hint != "percent":
        return "prices"
    unclear = [name for verdict, names in votes.items() if verdict != "returns" for name in names]
    doubt = f"{listing(prices or unclear, 3)} could be either"
    if prices and returns:
        doubt = f"{listing(prices, 3)} look like prices, and {listing(returns, 3)} like returns"
    raise StvolError(
        f"Does {source.name} hold prices or returns? {doubt}. Say --kind prices or --kind returns (kind=)."
    )


def _verdict(series: np.ndarray) -> str | None:
    whole = len(series) >= 5 and series.min() >= 0 and not (series[:200] % 1).any()
    if whole and series.max() >= 1 and (not np.ptp(series) or (len(series) >= 20 and len(np.unique(series)) <= 2)):
        return "code"
    if len(series) < 2 or not np.ptp(series):
        return None
    steps, centred, positive = np.diff(series), series - series.mean(), series[series > 0]
    step_variance, variance = steps @ steps / len(steps), centred @ centred / len(series)
    persistent = len(series) >= 10 and step_variance < variance
    if (series < 0).sum() <= max(0.01 * len(series), len(series) > 3) and len(positive) > 0.6 * len(series):
        move = _middle(np.abs(np.diff(np.log(positive))))
        if whole and move > 0.08 and series.mean() > 100:
            return "volume"
        gross_returns = len(series) >= 10 and not persistent and abs(np.median(series) - 1) < 0.05
        if move < 0.2 and not gross_returns and (persistent or len(series) < 60 or move < 0.05):
            return "prices"
        if len(series) >= 20 and not gross_returns:
            return "unsteady"  # positive, but too restless for a price
    if len(series) >= 30 and step_variance < 0.3 * variance:
        return "level"
    return "returns" if (series < 0).mean() >= 0.1 else "either"


def _middle(values: np.ndarray) -> float:
    """Return the upper median, which is much quicker than `np.median`."""
    return np.partition(values, len(values) // 2)[len(values) // 2]


def log_returns(prices: np.ndarray) -> np.ndarray:
    """Return 100 times the log change since each column's last price. The first row has none, and is dropped."""
    with np.errstate(all="ignore"):
        logs = np.log(prices)
        logs[prices <= 0] = np.nan
        returns = logs[1:] - logs[:-1]
        if len(gapped := np.flatnonzero(np.isnan(prices).any(axis=0))):
            rows = np.where(np.isnan(prices[:, gapped]), 0, np.arange(len(prices))[:, None])
            returns[:, gapped] = logs[1:, gapped] - logs[np.maximum.accumulate(rows)[:-1], gapped]
        returns *= 100
    return returns


@dataclass
class Oddities:
    """What a user should know of their prices, gathered block by block."""

    not_positive: list[str] = field(default_factory=list)
    splits: list[str] = field(default_factory=list)

    def inspect(self, prices: np.ndarray, returns: np.ndarray, time: pd.Index, assets: pd.Index, kept: slice) -> None:
        """Note the prices that are not positive and the jumps that look like splits, among the `kept` returns."""

        def place(row: int, column: int) -> str:
            day = day_text(time[row])
            return f"{assets[column]} on {day if isinstance(time, pd.DatetimeIndex) else f'day {day}'}"

        wrong = prices[kept.start : kept.stop + 1] <= 0
        for column in np.flatnonzero(wrong.any(axis=0)).tolist():
            more = int(wrong[:, column].sum()) - 1
            self.not_positive.append(
                place(kept.start + wrong[:, column].argmax(), column) + (f" and {more:,} other days" if more else "")
            )
        sizes = np.abs(returns)
        sizes /= 100
        jumps = np.flatnonzero(sizes[kept] > _SPLITS[0] - _SPLIT_TOLERANCE) + kept.start * sizes.shape[1]
        for row, column in zip(*np.divmod(jumps, sizes.shape[1]), strict=True):
            nearby = sizes[max(row - _NEARBY_DAYS, 0) : row + _NEARBY_DAYS + 1, column]
            others = np.sort(nearby[nearby > 0])[:-1]
            surprising = not len(others) or sizes[row, column] > _SPLIT_SURPRISE * np.median(others)
            if surprising and np.abs(sizes[row, column] - _SPLITS).min() < _SPLIT_TOLERANCE:
                self.splits.append(f"{place(row + 1, column)} (×{np.exp(returns[row, column] / 100):.3g})")

    def warn(self) -> None:
        if self.not_positive:
            message = (
                f"A price is at or below zero, so the returns that touch it are missing: {listing(self.not_positive)}."
            )
            warn(message)
        if self.splits:
            message = f"A jump looks like a split that the prices are not adjusted for: {listing(self.splits)}."
            warn(message)
