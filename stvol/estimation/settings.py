"""How to estimate: the method and its options, the starts, and the kind of standard errors."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from stvol.errors import StvolError, check_choice, check_count, suggestion
from stvol.estimation.covariance import ERROR_KINDS

MAX_STARTS = 10_000
METHODS = ("ml", "gmm", "two-step", "two-stage")


@dataclass(frozen=True)
class GMMOptions:
    steps: str = "two-step"
    kernel: str = "bartlett"
    bandwidth: int | None = None  # lags in the Newey-West sum; by default from the length of the sample
    lags: int = 10  # these three choose the moment conditions
    powers: int | None = None
    signed: bool = True

    def __post_init__(self) -> None:
        check_choice("kind of GMM steps", self.steps, ["two-step", "iterated"])
        check_choice("kernel", self.kernel, ["bartlett", "parzen"])
        check_count("lags", self.lags, 1, 100)
        for name, least, most in (("bandwidth", 0, 10_000), ("powers", 1, 3)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least, most)
        if not isinstance(self.signed, bool):
            raise StvolError(f"signed must be true or false, not {self.signed!r}.")


@dataclass(frozen=True)
class Settings:
    """`method` is a name, or a mapping with a `name` and that method's options."""

    starts: int | None = None
    seed: int = 0
    errors: str = "sandwich"
    method: Any = "ml"

    def __post_init__(self) -> None:
        if self.starts is not None:
            object.__setattr__(self, "starts", check_count("starts", self.starts, 1, MAX_STARTS))
        object.__setattr__(self, "seed", check_count("seed", self.seed, 0, 2**63 - 1))
        check_choice("kind of standard error", self.errors, ERROR_KINDS)
        object.__setattr__(self, "method", _checked(self.method))
        if self.name == "gmm" and self.errors not in ("sandwich", "none"):
            raise StvolError(f'errors="{self.errors}" belongs to a likelihood; GMM has "sandwich" or "none".')

    @property
    def name(self) -> str:
        return self.method if isinstance(self.method, str) else self.method["name"]

    @property
    def gmm(self) -> GMMOptions:
        options = {} if isinstance(self.method, str) else self.method
        return GMMOptions(**{key: value for key, value in options.items() if key != "name"})


def _checked(method: Any) -> str | dict[str, Any]:
    """Plain values in one order, since they identify a store."""
    options = dict(method) if isinstance(method, Mapping) else {"name": method}
    if "name" not in options:
        raise StvolError('A method with options needs its name, as in {"name": "gmm", "lags": 5}.')
    name = options.pop("name")
    check_choice("method", name, METHODS)
    known = [field.name for field in fields(GMMOptions)] if name == "gmm" else []
    for key in options:
        if key not in known:
            raise StvolError(f"The method {name!r} has no option {key!r}. {suggestion(key, known)}")
    GMMOptions(**options)
    plain = {key: value.item() if hasattr(value, "item") else value for key, value in sorted(options.items())}
    return {"name": name} | plain if plain else name
