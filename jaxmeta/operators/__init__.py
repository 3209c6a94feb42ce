"""The parts of genetic algorithms, and the helpers that algorithms are written with."""

from ..core.errors import flag, known_name, real_number
from ..core.kernels import (
    any_trial,
    as_column,
    cholesky,
    indices,
    product,
    rows_at,
    select,
    take,
    trial_by_trial,
    update_if,
    zeros_like_result,
)
from ..core.scoring import first_minimum
from ..core.settings import (
    Settings,
    converted,
    count,
    optimizer_field,
    option,
    part,
    parts,
    schedule,
)
from ..core.state import state_class
from ..core.task import Clock
from . import (
    archive,
    contributions,
    directions,
    front_repair,
    islands,
    pareto,
    ranking,
    selection,
    swarm,
)
from .bounds import bound_handling, into_box
from .constraints import ConstraintHandler
from .crossover import (
    DE_CROSSOVERS,
    DifferentialCrossover,
    EdgeCrossover,
    OrderCrossover,
    SimulatedBinaryCrossover,
    TwoPointCrossover,
    UniformCrossover,
    binomial,
    exponential,
)
from .draws import positive_cauchy
from .folding import fold, unfold
from .front_survival import DecompositionSurvival, HypervolumeSurvival, NichingSurvival
from .moves import MOVES, accepts, metropolis, neighbourhood_size, neighbours, random_blocks
from .mutation import (
    FlipMutation,
    GaussianMutation,
    InsertionMutation,
    IntegerMutation,
    OrderMutation,
    PolynomialMutation,
    ResetMutation,
    ReversalMutation,
    SwapMutation,
)
from .newton import constraint_step
from .pareto import crowded_order, crowding_distance, dominates, front_numbers
from .roles import Crossover, Mutation, Selection, Survival, as_part
from .rounding import discretization, discretized
from .selection import NearbySelection, RankSelection, TournamentSelection
from .survival import CrowdingSurvival, ElitistSurvival, GenerationalSurvival
from .turns import TakesTurns, first_turn, update_order
from .variation import Variation
from .whitening import inverse_cholesky

__all__ = [
    "DE_CROSSOVERS",
    "MOVES",
    "Clock",
    "ConstraintHandler",
    "Crossover",
    "CrowdingSurvival",
    "DecompositionSurvival",
    "DifferentialCrossover",
    "EdgeCrossover",
    "ElitistSurvival",
    "FlipMutation",
    "GaussianMutation",
    "GenerationalSurvival",
    "HypervolumeSurvival",
    "InsertionMutation",
    "IntegerMutation",
    "Mutation",
    "NearbySelection",
    "NichingSurvival",
    "OrderCrossover",
    "OrderMutation",
    "PolynomialMutation",
    "RankSelection",
    "ResetMutation",
    "ReversalMutation",
    "Selection",
    "Settings",
    "SimulatedBinaryCrossover",
    "Survival",
    "SwapMutation",
    "TakesTurns",
    "TournamentSelection",
    "TwoPointCrossover",
    "UniformCrossover",
    "Variation",
    "accepts",
    "any_trial",
    "archive",
    "as_column",
    "as_part",
    "binomial",
    "bound_handling",
    "cholesky",
    "constraint_step",
    "contributions",
    "converted",
    "count",
    "crowded_order",
    "crowding_distance",
    "directions",
    "discretization",
    "discretized",
    "dominates",
    "exponential",
    "first_minimum",
    "first_turn",
    "flag",
    "fold",
    "front_numbers",
    "front_repair",
    "indices",
    "into_box",
    "inverse_cholesky",
    "islands",
    "known_name",
    "metropolis",
    "neighbourhood_size",
    "neighbours",
    "optimizer_field",
    "option",
    "pareto",
    "part",
    "parts",
    "positive_cauchy",
    "product",
    "random_blocks",
    "ranking",
    "real_number",
    "rows_at",
    "schedule",
    "select",
    "selection",
    "state_class",
    "swarm",
    "take",
    "trial_by_trial",
    "unfold",
    "update_if",
    "update_order",
    "zeros_like_result",
]
