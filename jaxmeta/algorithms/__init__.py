"""One algorithm a file, and one family a folder."""

from .annealing.adaptive_sa import AdaptiveSA
from .annealing.sa import SA
from .annealing.saasv import SAASV, SplitSA
from .composite.archived import Archived
from .composite.chain import Chain
from .composite.portfolio import Portfolio
from .composite.refined import Refined
from .default import default_algorithm
from .differential.de import DE
from .differential.epsilon_de import EpsilonDE
from .differential.lshade import LSHADE
from .differential.rpde import RPDE
from .genetic.dc_scheme import DCScheme
from .genetic.dpmoga import DPMOGA
from .genetic.ga import GA
from .genetic.moead import MOEAD
from .genetic.nsga2 import NSGA2
from .genetic.nsga3 import NSGA3
from .genetic.smsemoa import SMSEMOA
from .local.coordinate_search import CoordinateSearch
from .local.quadratic_search import QuadraticSearch
from .local.sqp import SQP
from .model.model_search import ModelSearch
from .strategies.cmaes import CMAES
from .strategies.open_es import OpenES
from .strategies.snes import SNES
from .swarms.plastic_ea import PlasticEA
from .swarms.pso import PSO

__all__ = [
    "CMAES",
    "DE",
    "DPMOGA",
    "GA",
    "LSHADE",
    "MOEAD",
    "NSGA2",
    "NSGA3",
    "PSO",
    "RPDE",
    "SA",
    "SAASV",
    "SMSEMOA",
    "SNES",
    "SQP",
    "AdaptiveSA",
    "Archived",
    "Chain",
    "CoordinateSearch",
    "DCScheme",
    "EpsilonDE",
    "ModelSearch",
    "OpenES",
    "PlasticEA",
    "Portfolio",
    "QuadraticSearch",
    "Refined",
    "SplitSA",
    "default_algorithm",
]
