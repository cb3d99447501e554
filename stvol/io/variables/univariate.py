"""What only the univariate family's results hold."""

from stvol.io.variables.variable import Variable

VARIABLES: dict[str, Variable] = {
    "daily_transition": Variable("time regime next_regime", "probability of each move into the day"),
    "memory_stat": Variable("", "likelihood-ratio statistic of d = 0"),
    "memory_pvalue": Variable("", "its p-value, from the chi-square law"),
    "j_stat": Variable("", "Hansen's J statistic of GMM's overidentifying conditions"),
    "j_df": Variable("", "its degrees of freedom"),
    "j_pvalue": Variable("", "its p-value"),
}
