"""The hand-written filter and gradient of wide BEKKs, against the recorded ones."""

import numpy as np
import pytest

from stvol import MSBEKK
from stvol.models.base import DataSpec, Sample
from stvol.models.multivariate.bekk import spec as bekk
from stvol.models.multivariate.bekk.estimation import _second_step


def everything(model, returns):
    """The log-likelihood and all its gradients at four different starts, and the days' states at the first."""
    assets = returns.shape[1]
    sample = Sample(returns, DataSpec(assets=tuple(map(str, range(assets)))))
    problem = _second_step(bekk.BekkSpec(model, assets), sample)
    thetas = problem.starts(4, 0)
    thetas *= np.random.default_rng(1).uniform(0.999, 1.0, thetas.shape)
    found = [np.append(*problem.objective(theta)) for theta in thetas]
    for by_constants, by_rows in problem.likelihood.data_gradients(thetas):
        found += [*by_constants.values(), by_rows]
    states, daily = next(problem.likelihood.days(thetas[0]))
    return problem.spec, [*found, states["prob"], states["candidates"], daily]


@pytest.mark.parametrize(
    ("assets", "options"),
    [
        (4, {"regimes": 1, "structure": "diagonal", "targeting": True}),
        (7, {"regimes": 2, "structure": "scalar", "targeting": True}),
        (5, {"regimes": 3, "structure": "diagonal", "targeting": True, "dist": "t", "asymmetric": True}),
        (6, {"regimes": 2, "structure": "diagonal", "targeting": False, "mean": "zero"}),
    ],
)
def test_the_closed_form_equals_the_recorded_filter(assets, options, monkeypatch):
    monkeypatch.setattr("stvol.core.autodiff.routines.MOST_COMPILED_TERMS", 0)
    rng = np.random.default_rng(0)
    returns = 0.1 + rng.standard_t(6, (80, assets)) + rng.standard_normal((80, 1))
    recorded, expected = everything(MSBEKK(**options), returns)
    assert not recorded.closed_form
    monkeypatch.setattr(bekk, "_MOST_RECORDED", 1)
    wide, found = everything(MSBEKK(**options), returns)
    assert wide.closed_form
    for ours, theirs in zip(found, expected, strict=True):
        assert np.isfinite(theirs).all()
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)
