"""ln h = omega + alpha (|z| - E|z|) + gamma z + beta ln h"""

from stvol.core.domains import real
from stvol.core.native.jit import inline
from stvol.core.native.lanes import Lanes, where
from stvol.models.univariate.recursion import LOGARITHM, News, Recursion, Term


@inline
def news(e: Lanes, level: Lanes, precision: Lanes) -> News:
    z = e * precision
    return (abs(z), z), (where(e < 0.0, -precision, precision), precision), (-0.5 * abs(z), -0.5 * z)


EGARCH = Recursion(
    LOGARITHM,
    (
        Term("alpha", real(0.1, reach=5.0), moment="abs_mean", centred=True, degree=1),
        Term("gamma", real(0.1, reach=5.0), 0.0, sides=(1, -1), degree=1),
    ),
    news,
    start=lambda reaction, lean: (0.05 + reaction, -0.15 * lean),
    feedback=True,
)
