"""Whether long memory survives regimes."""

import xarray as xr

from stvol.report.document import Part, Table, percent
from stvol.report.sections.common import rows, shortened, troubles
from stvol.workflows.request import model_of

_MEANINGS = {
    "long memory": "d is significant with regimes too",
    "spurious": "d is significant only without regimes",
    "short memory": "d is significant in neither form",
    "undetermined": "a fit or its test failed",
}
_MOST_ASSETS = 40


def parts(result: xr.Dataset) -> list[Part]:
    verdict, lead = (
        result["verdict"],
        f"Long memory under {model_of(result).label}, at {percent(result.attrs['level'])}",
    )
    if not verdict.ndim:
        titles = {"d": "d", "std error": "d_std_error", "likelihood ratio": "memory_stat", "p-value": "memory_pvalue"}
        titles |= {"log-likelihood": "loglik", "BIC": "bic"}
        table = Table("Without and with regimes", rows({title: result[name] for title, name in titles.items()}))
        return [f"{lead}: {verdict.item()}; {_MEANINGS[verdict.item()]}.", table, *troubles(result)]
    counts = ", ".join(f"{count:,} {word}" for word in _MEANINGS if (count := int((verdict == word).sum())))
    columns = {"verdict": verdict}
    for form, title in (("one_regime", "without regimes"), ("switching", "with regimes")):
        own = result.sel(form=form)
        columns |= {f"d {title}": own["d"], f"p-value {title}": own["memory_pvalue"]}
    return [f"{lead}: {counts}", shortened("By asset", rows(columns), _MOST_ASSETS), *troubles(result)]
