import numpy as np
from scipy import special

from stvol.core.simd.frames import Frame, Lanes1, Lanes2, lanes
from stvol.core.simd.functions import exp, log, log_gamma
from stvol.core.simd.lanes import halves, inverse_sqrt, pair
from stvol.core.simd.steps import stage


class Table(Frame):
    x: Lanes1
    values: Lanes2


@stage
def tabulate(f: Table, start: int, stop: int) -> None:
    for t in range(start, stop):
        f.values[0, t], f.values[1, t] = exp(f.x[t]), log(f.x[t])
        f.values[2, t], f.values[3, t] = log_gamma(f.x[t])
        f.values[4, t], f.values[5, t] = halves(inverse_sqrt(pair(f.x[t], 3.0 * f.x[t])))
        f.values[6, t] = inverse_sqrt(f.x[t])


def computed(x):
    frame = Table(lanes(len(x)), lanes(7, len(x)))
    frame.x[:] = np.reshape(x, (-1, 1))
    tabulate(frame)(0, len(x))
    return frame.values[..., 0]


def test_agree_with_libm():
    wide, positive = np.linspace(-700, 700, 5001), np.geomspace(1e-300, 1e300, 5001)
    np.testing.assert_allclose(computed(wide)[0], np.exp(wide), rtol=1e-15)
    np.testing.assert_allclose(computed(positive)[1], np.log(positive), rtol=1e-15, atol=1e-16)
    np.testing.assert_allclose(computed(positive)[4:], 1 / np.sqrt([positive, 3 * positive, positive]), rtol=5e-16)
    shapes = np.geomspace(0.01, 1000, 500)
    np.testing.assert_allclose(computed(shapes)[2:4], [special.gammaln(shapes), special.digamma(shapes)], 1e-14, 2e-14)


def test_what_is_out_of_range_never_passes_for_a_number():
    powers, logarithms = computed([np.nan, -1e4, 1e4, np.inf, 0.0])[:2]
    np.testing.assert_array_equal(powers, [np.nan, 0, np.inf, np.inf, 1])
    np.testing.assert_array_equal(np.isnan(logarithms), [True, True, False, True, True])
