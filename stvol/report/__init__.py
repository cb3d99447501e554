"""A result Dataset -> text, plots and HTML. Called, it is the verb `stvol.report`; see `stvol.report.html`."""

import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any


class _Verb(ModuleType):
    """Importing a subpackage rebinds its name in the parent, so the verb and the package have to be one object."""

    def __call__(self, result: Any, path: str | os.PathLike[str] = "report.html", *, overwrite: bool = False) -> Path:
        from stvol.report.html import report

        return report(result, path, overwrite=overwrite)


sys.modules[__name__].__class__ = _Verb
