"""The variance recursions, by the name that `variance=` takes. Each is one file."""

from stvol.models.univariate.recursions.egarch import EGARCH
from stvol.models.univariate.recursions.garch import GARCH
from stvol.models.univariate.recursions.gjr import GJR
from stvol.models.univariate.recursions.tgarch import TGARCH

RECURSIONS = {"garch": GARCH, "gjr": GJR, "tgarch": TGARCH, "egarch": EGARCH}
