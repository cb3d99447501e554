"""What a simulation holds, and a store of returns."""

import numpy as np

from stvol.io.variables.fit import PENDING
from stvol.io.variables.variable import Variable, text

VARIABLES = {
    "returns": Variable("time asset", "simulated returns"),
    "state": Variable("time", "regime in force, from 1; 0 until it is simulated", np.int8, 0),
    "variance": Variable("time asset", "variance given the days before and the regime in force"),
    "covariance": Variable("time asset asset_other", "covariance given the days before and the regime in force"),
    "params": Variable("param", "the true parameters"),
    "status": text("", "ok or pending", PENDING),
}
INGESTED = {"returns": Variable("time asset", "returns, as read from a file"), "status": VARIABLES["status"]}
