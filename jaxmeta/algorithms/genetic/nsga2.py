"""NSGA-II."""

from dataclasses import dataclass

from ...operators.roles import Survival
from ...operators.survival import CrowdingSurvival
from .fronts import FrontGenetic


@dataclass(frozen=True)
class NSGA2(FrontGenetic):
    """A genetic algorithm whose members are ordered by non-dominated front, then by crowding.

    A feasible point dominates an infeasible one, and of two infeasible ones the less violating.

    Args:
        population: Members, and children in a generation.
        discretize: "sd", "epdf", a number of digits, or a `Discretize`.
        tournament: Members in a tournament; 1 pairs parents at random.
        selection, crossover, mutation, survival: Parts from `jm.operators`, or functions of your
            own, in place of the usual ones.
        crossover_rate, mutation_rate, crossover_index, mutation_index, swap: The settings of the
            usual operators, which `jm.operators.Variation` explains.
        avoid_copies, bounds: The settings of the usual operators, which `jm.operators.Variation`
            explains.
        constraints: With an `EpsilonConstraint`, a violation up to its falling ε counts as none.
        repairs: How many infeasible children at a time take Newton steps onto the constraints.
            Every child is then also put on the equalities that prove linear.

    Example:
        >>> result = jm.run(jm.suites.zdt1(3), jm.NSGA2(20), evaluations=3000)
        >>> print(jm.indicators.igd(result) < 0.1)
        [ True]

    References:
        Deb, Pratap, Agarwal and Meyarivan, "A Fast and Elitist Multiobjective Genetic Algorithm:
        NSGA-II".
    """

    outlives_its_data = True

    def usual_survival(self) -> Survival:
        return CrowdingSurvival()
