"""SMS-EMOA."""

from dataclasses import dataclass

from ...operators import HypervolumeSurvival, Survival
from .fronts import FrontGenetic


@dataclass(frozen=True)
class SMSEMOA(FrontGenetic):
    """Members are ordered by non-dominated front, then by the hypervolume that each alone covers.

    It assumes nothing of the front's shape. Contributions are exact for two and three objectives,
    and estimated beyond. The arguments are those of `NSGA2`; for another reference point, give
    `survival=jm.operators.HypervolumeSurvival(margin=...)`.

    Args:
        population, discretize, tournament, selection, crossover, mutation, survival: As in `NSGA2`.
        constraints, repairs, crossover_rate, mutation_rate, crossover_index: As in `NSGA2`.
        mutation_index, swap, avoid_copies, bounds: As in `NSGA2`.

    Example:
        >>> result = jm.run(jm.suites.zdt1(3), jm.SMSEMOA(20), evaluations=3000)
        >>> print(jm.indicators.igd(result) < 0.1)
        [ True]

    References:
        Beume, Naujoks and Emmerich, "SMS-EMOA: Multiobjective Selection Based on Dominated
        Hypervolume".
    """

    outlives_its_data = True

    def usual_survival(self) -> Survival:
        return HypervolumeSurvival()
