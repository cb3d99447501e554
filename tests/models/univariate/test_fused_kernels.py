"""The fused likelihood against the general stages."""

import numpy as np
import pytest

import stvol
from stvol.models.base import DataSpec, Sample
from stvol.models.univariate import fused_kernels
from tests.examples import panel


@pytest.mark.parametrize("days", [5, 64, 129, 400])
@pytest.mark.parametrize(
    "model",
    [
        stvol.MSGARCH(1, mean="zero", burn=3),
        stvol.MSGARCH(2, "gjr", "t", init="sample", switching=["mu", "omega", "nu"], burn=1),
        stvol.MSGARCH(2, "tgarch", "skew-t", variance_exog=["x"]),
        stvol.MSGARCH(2, "blgarch"),
    ],
)
def test_it_equals_the_general_stages(model, days, monkeypatch):
    returns = panel(3).values[:days]
    data_spec = DataSpec(regressors=model.regressors)
    sample = Sample(returns[:, 0].copy(), data_spec, returns[:, 1:2] ** 2 if model.regressors else None)
    assert fused_kernels.applies_to(model.spec)
    fused = model.problem(sample)
    monkeypatch.setattr(fused_kernels, "applies_to", lambda spec: False)
    general, theta = model.problem(sample), fused.starts(2, 0)[1]
    for problem in (fused, general):
        problem.objective.loglik.wants_daily[0] = 1
    for found, expected in zip(fused.objective(theta), general.objective(theta), strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(fused.objective.loglik.daily, general.objective.loglik.daily, rtol=1e-11, atol=1e-13)
