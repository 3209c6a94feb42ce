"""Each algorithm, on a problem of its kind."""

import jaxmeta as jm

_ON_REALS = [
    *(jm.DE(100), jm.PSO(100), jm.GA(), jm.OpenES(), jm.PlasticEA(), jm.SA(), jm.SplitSA()),
    *(jm.SAASV(), jm.AdaptiveSA(), jm.SNES(), jm.LSHADE(), jm.CMAES(), jm.CoordinateSearch()),
    *(jm.QuadraticSearch(), jm.ModelSearch(), jm.Refined(jm.DE())),
]
_ON_FRONTS = [jm.NSGA2(), jm.NSGA3(), jm.MOEAD(), jm.SMSEMOA(), jm.DPMOGA(), jm.DCScheme()]


def cases(dim: int = 30) -> dict[str, tuple[jm.Problem, jm.Algorithm]]:
    """By label."""
    valley, balls, front = jm.suites.rosenbrock(dim), jm.suites.two_balls(dim), jm.suites.zdt1(dim)
    pairs = [(valley, algorithm) for algorithm in _ON_REALS]
    pairs += [(balls, algorithm) for algorithm in (jm.RPDE(), jm.EpsilonDE(), jm.SQP())]
    pairs += [(front, algorithm) for algorithm in _ON_FRONTS]
    return {type(algorithm).__name__: (problem, algorithm) for problem, algorithm in pairs} | {
        "GA, discretised": (valley, jm.GA(discretize=jm.Discretize("sd"))),
        "NSGA2, 5,000 members": (front, jm.NSGA2(5000)),
        "default, population phase": (valley, jm.default_algorithm(valley)),
        "default, small budget": (valley, jm.default_algorithm(valley, evaluations=1000)),
        "default, three objectives": (jm.suites.dtlz2(), jm.default_algorithm(jm.suites.dtlz2())),
    }
