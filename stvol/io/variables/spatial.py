"""What only the spatial family's results hold."""

import numpy as np

from stvol.io.variables.variable import Variable

_EFFECTS = {"direct": "its own", "indirect": "all other", "total": "all"}

VARIABLES: dict[str, Variable] = {
    "log_resid": Variable("time asset", "ln z^2 less its mean, averaged over the filtered regimes; NaN if not scored"),
    "mean_log_square": Variable("regime", "mean of ln y^2 over the regime's days, by which regimes are ordered"),
    "spectral_radius": Variable("regime", "of (I - rho W)^-1 (gamma I + delta W); the regime is stable below 1"),
    "switching_radius": Variable("", "the switching process is stable in mean square below 1"),
    "lyapunov_exponent": Variable("", "the switching process is strictly stationary below 0"),
    **{
        f"{run}{kind}_effect": Variable("regime", f"mean effect {when} of a location's unit shock on {whose} ln y^2")
        for run, when in (("", "on the same day"), ("long_run_", "over all days"))
        for kind, whose in _EFFECTS.items()
    },
    "missing_cells": Variable("asset", "days without a log square: no return, or a zero one"),
    "zero_returns": Variable("asset", "those of the missing cells that are zero returns"),
    "location_effect": Variable("asset", "the location's own level of ln y^2, relative to the network's"),
    "weight": Variable("link", "the entries of W that are not zero"),
    "weight_row": Variable("link", "each entry's row, as a position in asset", np.int64, -1),
    "weight_column": Variable("link", "each entry's column, as a position in asset", np.int64, -1),
    "exog": Variable("time regressor", "the regressors"),
    "bic_by_k": Variable("k", "BIC of each number of neighbours that was tried"),
}
