"""The commands that start from a stored result."""

from stvol.errors import StvolError, suggestion
from stvol.io.results import open_result
from stvol.report.summary import summary


def show(path: str, asset: str | None) -> None:
    result = open_result(path)
    if asset is not None:
        names = [str(name) for name in result["asset"].values] if "asset" in result["status"].dims else []
        if asset not in names:
            raise StvolError(f"{path} has no separate result for {asset!r}. {suggestion(asset, names)}")
        result = result.isel(asset=names.index(asset))
    print(summary(result))
