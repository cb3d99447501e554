"""Every variable that a result can hold, declared once. VARIABLES is a fit's; other kinds have a module each."""

from stvol.io.variables import fit, multivariate, spatial, univariate
from stvol.io.variables.variable import Variable

VARIABLES: dict[str, Variable] = {
    name: variable for group in (fit, univariate, multivariate, spatial) for name, variable in group.VARIABLES.items()
}

__all__ = ["VARIABLES", "Variable"]
