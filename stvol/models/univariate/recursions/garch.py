"""h = omega + alpha e^2 + beta h"""

from stvol.core.domains import SHOCK_WEIGHT
from stvol.core.native.jit import inline
from stvol.core.native.lanes import Lanes
from stvol.models.univariate.recursion import VARIANCE, News, Recursion, Term


@inline
def news(e: Lanes, level: Lanes, precision: Lanes) -> News:
    return (e * e,), (2.0 * e,), (0.0,)


GARCH = Recursion(VARIANCE, (Term("alpha", SHOCK_WEIGHT),), news, start=lambda reaction, lean: (reaction,))
