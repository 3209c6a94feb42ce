"""The bounds and best-known values of the CEC 2006 problems."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jax import Array

from ...base.errors import whole_number
from ...problem.problem import Problem
from ...problem.spaces import Real
from ...problem.values import Evaluation
from ..labels import cec_name
from .g01_to_g15 import g01, g02, g03, g04, g05, g06, g07, g08, g09, g10, g11, g12, g13, g14, g15
from .g16_to_g24 import g16, g17, g18, g19, g20, g21, g22, g23, g24


class _Definition(NamedTuple):
    function: Callable[[Array], Evaluation]
    best_known: float
    bounds: Sequence[tuple[float, float]]


_G16_BOUNDS = [(704.4148, 906.3855), (68.6, 288.88), (0, 134.75), (193, 287.0966), (25, 84.1988)]
_G17_BOUNDS = [(0, 400), (0, 1000), (340, 420), (340, 420), (-1000, 1000), (0, 0.5236)]
_G21_BOUNDS = [(0, 1000), (0, 40), (0, 40), (100, 300), (6.3, 6.7), (5.9, 6.4), (4.5, 6.25)]
_G22_BOUNDS = [
    (0, 20000),
    *[(0, 1e6)] * 3,
    *[(0, 4e7)] * 3,
    *[(100, 299.99), (100, 399.99), (100.01, 300), (100, 400), (100, 600)],
    *[(0, 500)] * 3,
    *[(0.01, 300), (0.01, 400)],
    *[(-4.7, 6.25)] * 5,
]
_G23_BOUNDS = [*[(0, top) for top in (300, 300, 100, 200, 100, 300, 100, 200)], (0.01, 0.03)]

_DEFINITIONS = (
    _Definition(g01, -15.0, [*[(0, 1)] * 9, *[(0, 100)] * 3, (0, 1)]),
    _Definition(g02, -0.8036191042, [(0, 10)] * 20),
    _Definition(g03, -1.0005001, [(0, 1)] * 10),
    _Definition(g04, -30665.5386717834, [(78, 102), (33, 45), *[(27, 45)] * 3]),
    _Definition(g05, 5126.4967140071, [(0, 1200), (0, 1200), (-0.55, 0.55), (-0.55, 0.55)]),
    _Definition(g06, -6961.8138755802, [(13, 100), (0, 100)]),
    _Definition(g07, 24.3062090681, [(-10, 10)] * 10),
    _Definition(g08, -0.0958250415, [(0, 10)] * 2),
    _Definition(g09, 680.6300573745, [(-10, 10)] * 7),
    _Definition(g10, 7049.2480205286, [(100, 10000), *[(1000, 10000)] * 2, *[(10, 1000)] * 5]),
    _Definition(g11, 0.7499, [(-1, 1)] * 2),
    _Definition(g12, -1.0, [(0, 10)] * 3),
    _Definition(g13, 0.053941514, [*[(-2.3, 2.3)] * 2, *[(-3.2, 3.2)] * 3]),
    _Definition(g14, -47.7648884595, [(0, 10)] * 10),
    _Definition(g15, 961.7150222899, [(0, 10)] * 3),
    _Definition(g16, -1.9051552586, _G16_BOUNDS),
    _Definition(g17, 8853.5396748064, _G17_BOUNDS),
    _Definition(g18, -0.8660254038, [*[(-10, 10)] * 8, (0, 20)]),
    _Definition(g19, 32.6555929502, [(0, 10)] * 15),
    _Definition(g20, 0.2049794002, [(0, 10)] * 24),  # the best-known point is infeasible
    _Definition(g21, 193.72451007, _G21_BOUNDS),
    _Definition(g22, 236.430975504, _G22_BOUNDS),
    _Definition(g23, -400.0551, _G23_BOUNDS),
    _Definition(g24, -5.5080132716, [(0, 3), (0, 4)]),
)


def cec2006(number: int) -> Problem:
    """One of the constrained problems g01 to g24, by its number from 1 to 24.

    From Liang et al., "Problem Definitions and Evaluation Criteria for the CEC 2006 Special
    Session on Constrained Real-Parameter Optimization". `optimum` is the best-known value with
    equalities met to within 1e-4, a tolerance that on some problems needs float64.

    The bounds are closed, so they include points where the objective is not finite, which
    count as losses: the origin of g02, x1 = 0 in g08, and any zero in g14.

    Args:
        number: The problem, from 1 to 24.

    Returns:
        A problem with its `optimum`.

    Example:
        >>> jm.suites.cec2006(1).optimum
        -15.0
    """
    index = whole_number("number", number, 1, len(_DEFINITIONS)) - 1
    function, best_known, bounds = _DEFINITIONS[index]
    lower, upper = zip(*bounds, strict=True)
    name = cec_name(2006, function.__name__, len(bounds))
    return Problem(function, Real(lower, upper), eq_tol=1e-4, name=name, optimum=best_known)
