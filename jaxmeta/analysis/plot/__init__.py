"""Plots. Each takes `ax=` and returns the matplotlib axes that it drew on.

`results` is one `Result`, a list or a dict of them, or a `Comparison`; if that holds several
problems, name one with `problem=`.
"""

from .curves import convergence, distribution, diversity, feasibility, series
from .fronts import attainment, front, parallel_coordinates
from .landscapes import animation, landscape
from .ranks import critical_difference
from .run_times import ecdf
from .sweeps import sensitivity

__all__ = [
    "animation",
    "attainment",
    "convergence",
    "critical_difference",
    "distribution",
    "diversity",
    "ecdf",
    "feasibility",
    "front",
    "landscape",
    "parallel_coordinates",
    "sensitivity",
    "series",
]
