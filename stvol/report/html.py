"""The verb `report`: any result as one self-contained HTML file."""

import base64
import io
import os
import re
import warnings
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import xarray as xr
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from stvol.errors import StvolError
from stvol.io.results import as_result, new_file
from stvol.report.contents import plots, risk_parts
from stvol.report.document import Table, cell
from stvol.report.summary import parts
from stvol.version import __version__

_MARK = b'<meta name="generator" content="stvol'
_MOST_ROWS = 2000
_DPI = 130


def report(
    result: xr.Dataset | str | os.PathLike[str],
    path: str | os.PathLike[str] = "report.html",
    *,
    overwrite: bool = False,
) -> Path:
    """Write a result's tables and plots to one self-contained HTML file.

    Parameters
    ----------
    result : Dataset or path
        Any stvol result, or the path of a stored one.
    path : path
        The file to write. An earlier report there is replaced.
    overwrite : bool
        Whether to replace a file that is not a stvol report.

    Returns
    -------
    pathlib.Path
        The file written.

    Examples
    --------
    >>> import stvol, tempfile
    >>> returns = stvol.simulate(stvol.MSGARCH(regimes=1), {"mu": 0, "omega": 1, "alpha": 0.1, "beta": 0.8})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     stvol.report(returns, f"{folder}/returns.html").name
    'returns.html'
    """
    result, target = as_result(result), Path(path).expanduser()
    if target.is_dir() or (target.exists() and not overwrite and not _is_report(target)):
        raise StvolError(f"{target} exists and is not a stvol report, so it is left alone. Choose another path.")
    lead, *rest = parts(result)
    troubles = [x for x in rest if isinstance(x, Table) and x.title.startswith(("Not ok", "Ok, with a caution"))]
    caution = _caution(result)
    rest = [part for part in rest if not (isinstance(part, str) and part == caution)]
    leading = 2 if result.attrs["kind"] == "risk" and result.sizes["asset"] > 1 else 1  # tables above the plots
    answer = (risk_parts(result) if result.attrs["kind"] == "fit" else rest[:leading]) + troubles
    heading, *facts = str(lead).splitlines()
    if heading.endswith(" pending") and ": " in heading:
        heading, facts[:0] = heading.rpartition(": ")[0], [heading.rpartition(": ")[2]]
    elif dated := re.fullmatch(r"(.*), (\d{4}-.* to .*: [a-z ]+)", heading):  # too long for one line
        heading, facts[:0] = dated[1], [dated[2]]
    if "series" in result.attrs:
        heading = f"{cell(result.attrs['series'])}: {heading}"
    template = (files("stvol.report") / "page.html").read_text(encoding="utf-8")
    page = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True).from_string(template)
    text = page.render(
        heading=heading,
        facts=facts,
        caution=caution,
        answer=list({id(part): part for part in answer}.values()),
        notices=result.attrs.get("notices", ()),
        images=list(_images(result)),
        details=[part for part in rest if not any(part is shown for shown in answer)],
        attrs={
            name: result.attrs[name] for name in ("model", "settings", "seed", "stvol_version") if name in result.attrs
        },
        version=__version__,
        most=_MOST_ROWS,
    )
    with new_file(target) as draft:
        draft.write_text(text, encoding="utf-8")
    return target


def _caution(result: xr.Dataset) -> str:
    """Return what a reader of a single result must know before they rely on its figures."""
    fitted = result.attrs["kind"] == "fit"
    name = "caution" if fitted and not result["status"].ndim and result["status"] == "ok" else "message"
    if name not in result or result[name].ndim or result.attrs["kind"] not in ("fit", "forecast", "simulation"):
        return ""
    return "" if result["status"] == "failed" else cell(result[name].to_numpy().item())


def _is_report(path: Path) -> bool:
    with open(path, "rb") as file:
        start = file.read(1000)
    return not start or _MARK in start


def _images(result: xr.Dataset) -> Iterator[tuple[str, str]]:
    """Each figure's title, and its PNG in base 64."""
    for plot in plots(result):
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
            try:
                figure = plot(figure=Figure())
            except StvolError:  # the summary says what failed
                continue
            figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
        yield figure.get_suptitle() or figure.axes[0].get_title("left"), base64.b64encode(buffer.getvalue()).decode()
