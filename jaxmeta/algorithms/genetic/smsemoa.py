"""SMS-EMOA.

Beume, Naujoks and Emmerich, "SMS-EMOA: Multiobjective Selection Based on Dominated Hypervolume".
"""

from dataclasses import dataclass

from ...operators import HypervolumeSurvival, Survival
from .fronts import FrontGenetic


@dataclass(frozen=True)
class SMSEMOA(FrontGenetic):
    """Members are ordered by non-dominated front, then by the hypervolume that each alone covers.

    It assumes nothing of the front's shape. Contributions are exact for two and three objectives,
    and estimated beyond. The arguments are those of `NSGA2`; for another reference point, give
    `survival=jm.operators.HypervolumeSurvival(margin=...)`.
    """

    def usual_survival(self) -> Survival:
        return HypervolumeSurvival()
