"""What only the multivariate family's results hold."""

from stvol.io.variables.variable import Variable

VARIABLES: dict[str, Variable] = {}
