"""The package's error and warning classes, and helpers that word their messages."""

import re
import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral
from typing import Any


class StvolError(ValueError):
    """Bad input or a refused request; the message says what to change."""


class StvolWarning(UserWarning):
    """Input that was accepted but is probably not what was meant."""


def warn(message: str) -> None:
    """Issue a StvolWarning that points at the caller's line, however deep within the package it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in (__package__, "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StvolWarning, level)


class BadCell(Exception):
    """A cell that cannot be read. Whoever knows its row and column turns this into a StvolError."""

    def __init__(self, position: int, reason: str) -> None:
        self.position, self.reason = position, reason


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown `word`: the closest known name, or else all of them."""
    names = list(known)
    if close := get_close_matches(str(word).lower(), names, n=1) or get_close_matches(str(word), names, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from {listing(names, most=20)}." if names else "There are none."


def listing(names: Iterable[object], most: int = 5) -> str:
    """Names joined by commas, cut short after `most`."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def sentences(text: str) -> list[str]:
    """Split a message into its sentences."""
    return re.split(r"(?<=\.) (?=[A-Z\d])", text) if text else []


def check_choice(option: str, value: object, known: Iterable[str]) -> None:
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise StvolError(f"Unknown {option} {value!r}. {suggestion(value, names)}")


def check_count(option: str, value: Any, least: int, most: int | None = None) -> int:
    """Return `value` as an int, or raise if it is not a whole number in range."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise StvolError(f"{option} must be a whole number {span}, not {value!r}.")
    return int(value)
