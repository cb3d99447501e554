"""Groups of flags that several commands share. Each gives a table of the job file."""

import functools
import inspect
import os
import re
import tomllib
from collections.abc import Callable
from typing import Annotated, Any

from typer import Argument, Option

from stvol.errors import StvolError, check_choice

Table = dict[str, Any]
Result = Annotated[str, Argument(help="A stored result.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is there.")]

_FAMILIES = {
    "garch": "MSGARCH",
    "bekk": "MSBEKK",
    "ccc": "MSCCC",
    "dcc": "MSDCC",
    "spatial": "MSSpatialARCH",
    "network": "MSNetworkGARCH",
}


def uses(**groups: Callable[..., Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command each group's flags, in place of its parameter of that name."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        members = {name: inspect.signature(group).parameters for name, group in groups.items()}

        @functools.wraps(command)
        def expanded(**values: Any) -> None:
            tables = {name: groups[name](**{flag: values.pop(flag) for flag in members[name]}) for name in groups}
            command(**values, **tables)

        own = inspect.signature(command).parameters
        flat = [flag for name, each in own.items() for flag in members.get(name, {name: each}).values()]
        expanded.__signature__ = inspect.Signature([f.replace(kind=f.KEYWORD_ONLY) for f in flat])  # type: ignore[attr-defined]
        expanded.__annotations__ = {flag.name: flag.annotation for flag in flat}
        return expanded

    return decorate


def given(**values: Any) -> Table:
    return {name: value for name, value in values.items() if value is not None}


def words(text: str | None) -> list[str] | None:
    return None if text is None else [word.strip() for word in text.split(",") if word.strip()]


def numbers(text: str | None) -> list[Any] | None:
    return None if text is None else [_value(word) for word in words(text) or ()]


def holdings(text: str | None) -> Any:
    """Parse a portfolio: "equal", a file, weights in order, or NAME=WEIGHT pairs."""
    if text and (os.path.exists(text) or re.search(r"\.[A-Za-z]+$", text)):
        return text
    if text is None or "=" not in text:
        return text if text == "equal" else numbers(text)
    return {name.strip(): _value(weight) for name, _, weight in (pair.rpartition("=") for pair in words(text) or ())}


def method_table(text: str | None) -> Any:
    """Parse a method's name, followed by any NAME=VALUE options."""
    name, *options = words(text) or [""]
    return {"name": name} | assignments(options) if options else text


def assignments(texts: list[str] | None, lists: bool = False) -> Table:
    """Parse NAME=VALUE pairs. A dotted name reaches into a table, and with `lists`, a,b or [a,b] is a list."""
    table: Table = {}
    parse = _value_or_list if lists else _value
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise StvolError(f"Expected NAME=VALUE, not {text!r}.")
        *parents, last = name.strip().split(".")
        functools.reduce(lambda inner, key: inner.setdefault(key, {}), parents, table)[last] = parse(value)
    return table


def _value_or_list(text: str) -> Any:
    value = _value(text)
    if isinstance(value, str) and value == text.strip() and ("," in value or value.startswith("[")):
        bracketed = value[0] + value[-1] in ("[]", "()")
        return numbers(value[1:-1] if bracketed else value)
    return value


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text.strip()


def model_flags(
    model: Annotated[str, Option(help="garch, network, bekk, ccc, dcc or spatial.")] = "garch",
    regimes: Annotated[int | None, Option(help="Number of regimes.  [default: 2]")] = None,
    variance: Annotated[
        str | None,
        Option(
            help="garch, gjr, tgarch, aparch, nagarch, egarch, figarch, fiegarch, blgarch, tblgarch or ewma; "
            "or one for each regime, as garch,gjr."
        ),
    ] = None,
    dist: Annotated[
        str | None, Option(help="normal, t, ged, skew-normal, skew-t or skew-ged; or one for each regime.")
    ] = None,
    mean: Annotated[str | None, Option(help="constant, zero, arma or expar.")] = None,
    in_mean: Annotated[str | None, Option(help="Add a risk premium to the mean: sigma or variance.")] = None,
    mixture: Annotated[bool, Option("--mixture", help="Draw the regime anew each day.")] = False,
    order: Annotated[str | None, Option(metavar="P,Q", help="Lags of the shocks and of the variance.")] = None,
    mean_order: Annotated[str | None, Option(metavar="P[,Q]", help="Lags of the mean.")] = None,
    coupling: Annotated[str | None, Option(help="parallel or path.")] = None,
    init: Annotated[str | None, Option(help="backcast, sample or unconditional.")] = None,
    burn: Annotated[int | None, Option(help="First days that are not scored.")] = None,
    structure: Annotated[str | None, Option(help="BEKK: full, diagonal or scalar.")] = None,
    asymmetric: Annotated[bool, Option("--asymmetric", help="BEKK or DCC: add the term for negative returns.")] = False,
    filter: Annotated[str | None, Option(help="BEKK: collapse, kalman-regime or kalman-varma.")] = None,
    likelihood: Annotated[str | None, Option(help="Spatial: gaussian or exact.")] = None,
    market: Annotated[bool, Option("--market", help="Spatial: add a common daily factor.")] = False,
    switching: Annotated[str | None, Option(metavar="NAMES", help="Parameters that differ by regime.")] = None,
    fixed: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter; may be repeated.")] = None,
    others: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="Any other model option; a,b is a list.")
    ] = None,
) -> Table:
    if model not in _FAMILIES.values():
        check_choice("model", model, _FAMILIES)
    lags = numbers(mean_order)
    return given(
        family=_FAMILIES.get(model, model),
        regimes=regimes,
        variance=words(variance) if "," in (variance or "") else variance,
        dist=words(dist) if "," in (dist or "") else dist,
        mean=mean,
        in_mean=in_mean,
        mixture=mixture or None,
        order=numbers(order),
        mean_order=lags[0] if lags and len(lags) == 1 else lags,
        coupling=coupling,
        init=init,
        burn=burn,
        structure=structure,
        asymmetric=asymmetric or None,
        filter=filter,
        likelihood=likelihood,
        market=market or None,
        switching=words(switching),
        fixed=assignments(fixed) or None,
    ) | assignments(others, lists=True)


def data_flags(
    kind: Annotated[str | None, Option(help="What the file holds: auto, prices or returns.")] = None,
    assets: Annotated[str | None, Option(metavar="NAMES", help="Keep only these assets.")] = None,
    start: Annotated[str | None, Option(metavar="DATE", help="First day to keep.")] = None,
    end: Annotated[str | None, Option(metavar="DATE", help="Last day to keep.")] = None,
    column: Annotated[str | None, Option(help="The field to read, such as Close, or the variable of a store.")] = None,
    dayfirst: Annotated[bool | None, Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, '.' or ','.")] = None,
    encoding: Annotated[str | None, Option(help="The file's text encoding.")] = None,
    table: Annotated[str | None, Option(help="Which sheet, or which of several stacked tables.")] = None,
    dates: Annotated[
        str | None, Option(help="How dates are written: a format such as %y%m%d, excel, stata, unix, years or none.")
    ] = None,
    century: Annotated[int | None, Option(help="For two-digit years, the earliest date's century: 1900.")] = None,
) -> Table:
    options = given(kind=kind, assets=words(assets), start=start, end=end, column=column, dates=dates, century=century)
    return options | given(dayfirst=dayfirst, decimal=decimal, encoding=encoding, table=table)


def input_flags(
    weights: Annotated[str | None, Option(help="Spatial weights: a file, or a rule such as piccolo,k=5.")] = None,
    exog: Annotated[str | None, Option(metavar="FILE", help="Regressors, matched by date.")] = None,
) -> Table:
    """Return keys for the top level of the job file."""
    recipe = None
    if weights is not None:
        first, *rest = words(weights) or [""]
        is_file = "." in first or "/" in first
        recipe = ({"kind": "file", "path": first} if is_file else {"kind": first}) | assignments(rest)
    return given(weights=recipe, exog=None if exog is None else {"path": exog})


def output_flags(
    out: Annotated[str | None, Option("--out", "-o", help="A .zarr store or .nc file. Running again resumes.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the stvol result that is there.")] = False,
    report: Annotated[str | None, Option(metavar="FILE", help="Also write an HTML report.")] = None,
) -> Table:
    """Return keys for the top level of the job file."""
    return given(out=out, overwrite=overwrite or None, report=report)


def cluster_flags(
    workers: Annotated[int | None, Option(help="Number of workers.  [default: one for each core]")] = None,
    scheduler: Annotated[str | None, Option(help="threads, processes, slurm, or a scheduler's address.")] = None,
    block_size: Annotated[int | None, Option(help="Assets or replications in each task.")] = None,
    tls_ca_file: Annotated[str | None, Option(metavar="FILE", help="The cluster's certificate authority.")] = None,
    tls_cert: Annotated[str | None, Option(metavar="FILE", help="This client's certificate.")] = None,
    tls_key: Annotated[str | None, Option(metavar="FILE", help="This client's private key.")] = None,
    cluster: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Any other [cluster] key.")] = None,
) -> Table:
    options = given(workers=workers, scheduler=scheduler, block_size=block_size)
    return options | given(tls_ca_file=tls_ca_file, tls_cert=tls_cert, tls_key=tls_key) | assignments(cluster)
