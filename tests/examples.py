"""Well-identified models that many tests share."""

import stvol

GARCH = stvol.MSGARCH(regimes=1, mean="zero")
GARCH_PARAMS = {"omega": 0.05, "alpha": 0.1, "beta": 0.85}

SWITCHING = stvol.MSGARCH(regimes=2, mean="zero")
SWITCHING_PARAMS = {
    "omega[1]": 0.05,
    "alpha[1]": 0.05,
    "beta[1]": 0.7,
    "omega[2]": 1.5,
    "alpha[2]": 0.15,
    "beta[2]": 0.6,
    "p[1,1]": 0.98,
    "p[2,2]": 0.96,
}


def panel(assets=6, length=400, seed=0):
    """Dated returns of the switching model."""
    import pandas as pd

    names = [f"s{n}" for n in range(assets)]
    returns = stvol.simulate(SWITCHING, SWITCHING_PARAMS, length=length, assets=names, seed=seed).returns
    return returns.assign_coords(time=pd.bdate_range("2015-01-05", periods=length))
