"""What a simulation holds, and a store of returns."""

import numpy as np

from stvol.core.variable import PENDING, Variable, text

VARIABLES = {
    "returns": Variable("time asset", "simulated returns"),
    "state": Variable("time", "regime active, from 1; 0 until it is simulated", np.int8, 0),
    "variance": Variable("time asset", "variance given the days before and the regime active"),
    "covariance": Variable("time asset asset_other", "covariance given the days before and the regime active"),
    "params": Variable("param", "the true parameters"),
    "message": text("", "how the sample departs from the model, as when a variance was held at a bound", optional=True),
    "status": text("", "ok or pending", PENDING),
}
INGESTED = {"returns": Variable("time asset", "returns, as read from a file"), "status": VARIABLES["status"]}
