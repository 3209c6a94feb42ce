"""The table of algorithms that the contract and hard-input tests run over."""

import pytest

import jaxmeta as jm
from jaxmeta.algorithms.composite.relay import Relay
from jaxmeta.algorithms.composite.surveyed import Surveyed
from jaxmeta.algorithms.composite.whole_front import WholeFront
from jaxmeta.algorithms.differential.multistart import MultistartDE
from jaxmeta.algorithms.local.axis_search import AxisSearch
from jaxmeta.algorithms.local.bfgs import BFGS
from jaxmeta.algorithms.local.optax_descent import OptaxDescent
from jaxmeta.algorithms.local.valleys import ValleysAfter, ValleySearch
from jaxmeta.default.algorithm import Default

ONE_OBJECTIVE = {
    "DE": jm.DE(21),
    "RPDE": jm.RPDE(21),
    "GA": jm.GA(21),
    "PSO": jm.PSO(21),
    "PlasticEA": jm.PlasticEA(21),
    "DE in turn": jm.DE(21, update="in-turn", constraints="MCR"),
    "PSO in turn": jm.PSO(21, update="in-turn"),
    "PlasticEA in turn": jm.PlasticEA(21, update="in-turn"),
    "SA": jm.SA(),
    "AdaptiveSA": jm.AdaptiveSA(),
    "SplitSA": jm.SplitSA(),
    "SAASV": jm.SAASV(),
    "CMAES": jm.CMAES(9, doublings=2),
    "LSHADE": jm.LSHADE(41),
    "LSRTDE": jm.LSRTDE(41),
    "LBFGS": jm.LBFGS(),
    "LevenbergMarquardt": jm.LevenbergMarquardt(3, 11),
    "EpsilonDE": jm.EpsilonDE(21),
    "SQP": jm.SQP(),
    "CoordinateSearch": jm.CoordinateSearch(),
    "QuadraticSearch": jm.QuadraticSearch(),
    "ModelSearch": jm.ModelSearch(memory=32),
    "OpenES": jm.OpenES(20),
    "SNES": jm.SNES(21),
    "Chain": jm.Chain(jm.PSO(11), jm.DE(21)),
    "Portfolio": jm.Portfolio([jm.PSO(11), jm.DE(21)]),
    "Refined": jm.Refined(jm.DE(21)),
}
SEVERAL_OBJECTIVES = {
    "NSGA2": jm.NSGA2(25),
    "NSGA3": jm.NSGA3(25),
    "MOEAD": jm.MOEAD(25, neighbours=7),
    "SMSEMOA": jm.SMSEMOA(25),
    "Archived": jm.Archived(jm.NSGA2(25), 31),
    "DPMOGA": jm.DPMOGA(25, island_size=5),
    "DCScheme": jm.DCScheme(25, island_size=4),
}
EVERY = ONE_OBJECTIVE | SEVERAL_OBJECTIVES
# The algorithms that have no public name.
INTERNAL = {
    "AxisSearch": AxisSearch(),
    "BFGS": BFGS(),
    "Default": Default(jm.DE(21)),
    "OptaxDescent": OptaxDescent(),
    "MultistartDE": MultistartDE(7),
    "Relay": Relay((MultistartDE(7), jm.CMAES(9)), (0, 1), (0.5,)),
    "Surveyed": Surveyed(jm.SQP()),
    "ValleySearch": ValleySearch(jm.SQP(), 2, 2),
    "ValleysAfter": ValleysAfter(jm.DE(21), ValleySearch(jm.SQP(), 2, 2), 0.3),
    "WholeFront": WholeFront(jm.Archived(jm.NSGA2(25), 31), 100, 5),
}
_ONE_OF_A_FAMILY = ("DE", "PSO", "GA", "SA", "CMAES", "CoordinateSearch", "Portfolio", "NSGA2")
_LONG_RUNNING = ("ModelSearch", "QuadraticSearch", "SQP")


def cases(quick=_ONE_OF_A_FAMILY):
    """Every name. Those that are not `quick` are left to `make test-slow`."""
    return [
        pytest.param(
            name,
            marks=[pytest.mark.slow] * (name not in quick)
            + [pytest.mark.optimised] * (name in _LONG_RUNNING),
        )
        for name in EVERY
    ]
