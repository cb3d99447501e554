import numpy as np
import pytest
from scipy import stats

from stvol.core.distributions import DISTRIBUTIONS
from tests import plain

SHAPES = {
    "normal": {},
    "t": {"nu": 5.0},
    "ged": {"nu": 1.3},
    "skew-normal": {"xi": 1.4},
    "skew-t": {"nu": 6.0, "xi": 0.7},
    "skew-ged": {"nu": 0.9, "xi": 1.25},
}
POINTS = np.array([-4.0, -1.0, -0.1, 0.0, 0.3, 2.5])


@pytest.fixture(params=SHAPES)
def law(request):
    values = SHAPES[request.param]
    return DISTRIBUTIONS[request.param], np.array(list(values.values())), *plain.pdf(request.param, **values)


def test_density_is_standardised(law):
    distribution, shape, density, kink = law
    np.testing.assert_allclose(np.exp(distribution.log_pdf(POINTS, shape)), density(POINTS), rtol=1e-8)
    moments = [plain.integral(lambda z, n=n: z**n * density(z), kink, np.inf) for n in range(3)]
    np.testing.assert_allclose(moments, [1, 0, 1], atol=1e-7)


def test_tails_equal_quadrature(law):
    distribution, shape, density, kink = law
    probabilities = distribution.cdf(POINTS, shape)
    np.testing.assert_allclose(probabilities, [plain.integral(density, kink, z) for z in POINTS], atol=1e-8)
    np.testing.assert_allclose(distribution.quantile(probabilities, shape), POINTS, atol=1e-7)
    partial = [plain.integral(lambda x: x * density(x), kink, z) for z in POINTS]
    np.testing.assert_allclose(distribution.partial_mean(POINTS, shape), partial, atol=1e-8)


def test_draws_follow_the_law(law):
    distribution, shape = law[:2]
    draws = distribution.draw(np.random.default_rng(0), 100_000, shape)
    assert stats.kstest(draws, lambda z: distribution.cdf(z, shape)).pvalue > 0.001
