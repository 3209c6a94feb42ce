"""The benchmark's cases. Each part prints a Markdown table, a row at a time."""

import functools
from collections.abc import Callable
from typing import Any

from . import answer, competition, edits, first_answer, instances, ours, peers
from .timing import CORES, Contender, Timing, measure

ROSENBROCK, ZDT1 = ("rosenbrock", {"dim": 30}), ("zdt1", {"dim": 30})
TRIALS = 50
PEER_TRIALS = 5 * CORES
"""A peer runs its trials one after another, so fewer show its speed as well."""

jaxmeta: Callable[..., Contender] = functools.partial(Contender, ours.jaxmeta_run)
one_a_core: Callable[..., Contender] = functools.partial(Contender, single_threaded=True)


def _row(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def _header(*names: str) -> None:
    print()
    _row(*names)
    _row(*["---"] * len(names))


_FIGURES = ("ns / evaluation", "warm call, s", "first call, s", "MB", "quality")


def _figures(timing: Timing) -> list[str]:
    quality = f"{timing.quality:.0f}" if timing.quality > 999 else f"{timing.quality:.4g}"
    return [
        f"{timing.nanoseconds:,.0f}",
        f"{timing.warm_seconds:.2f}",
        f"{timing.first_seconds:.1f}",
        f"{timing.megabytes:,.0f}",
        quality,
    ]


def _race(work: str, contender: Contender, others: dict[str, Contender]) -> None:
    mine, *theirs = measure(contender, *others.values())
    _row(work, "jaxmeta", *_figures(mine), "")
    for name, other in zip(others, theirs, strict=True):
        _row("", name, *_figures(other), f"{other.nanoseconds / mine.nanoseconds:.1f}")


def _pygmo(problem: tuple[Any, ...], name: str, members: Any = 100, **settings: Any) -> Contender:
    arguments = {"problem": problem, "algorithm": (name, settings), "members": members}
    return one_a_core(peers.pygmo_run, PEER_TRIALS, **arguments)


def against_peers() -> None:
    """The same algorithm, problem, population and evaluations as the fastest peers."""
    _header("work", "library", *_FIGURES, "we are faster by")
    rosenbrock, long = ("rosenbrock", 30), {"problem": ROSENBROCK, "generations": 1000}
    _race(
        "DE",
        jaxmeta(TRIALS, algorithm=("DE", {"population": 100, "scale": 0.5}), **long),
        {
            "pygmo": _pygmo(rosenbrock, "de", gen=1000, F=0.5, CR=0.9, variant=7, ftol=0, xtol=0),
            "evosax": Contender(peers.evosax_de, TRIALS, dim=30, members=100, generations=1000),
        },
    )
    _race(
        "PSO",
        jaxmeta(TRIALS, algorithm=("PSO", {"population": 100}), **long),
        {"pygmo": _pygmo(rosenbrock, "pso", gen=1000, neighb_type=2, neighb_param=2)},
    )
    variation = {"cr": 0.99, "eta_c": 20, "m": 1 / 30}
    operators = {"crossover": "sbx", "mutation": "polynomial", "param_m": 20}
    _race(
        "GA",
        jaxmeta(TRIALS, algorithm=("GA", {}), **long),
        {"pygmo": _pygmo(rosenbrock, "sga", gen=1000, **variation, **operators)},
    )
    annealing = {"n_T_adj": 100, "n_range_adj": 20, "bin_size": 50}
    _race(
        "SA",
        jaxmeta(
            TRIALS, problem=("rosenbrock", {"dim": 10}), algorithm=("SA", {}), evaluations=10**6
        ),
        {"pygmo": _pygmo(("rosenbrock", 10), "simulated_annealing", 1, **annealing)},
    )
    _race(
        "NSGA-II",
        jaxmeta(TRIALS, problem=ZDT1, algorithm=("NSGA2", {}), generations=250),
        {
            "pygmo": _pygmo(("zdt", 1, 30), "nsga2", gen=250, **variation, eta_m=20),
            "pymoo": one_a_core(peers.pymoo_nsga2, 2 * CORES, members=100, generations=250),
        },
    )
    exhaustive = {"ftol": 0, "xtol": 0}
    _race(
        "CMA-ES",
        jaxmeta(30, problem=("rosenbrock", {"dim": 10}), algorithm=("CMAES", {}), generations=500),
        {
            "pygmo": _pygmo(
                ("rosenbrock", 10), "cmaes", 10, gen=500, force_bounds=True, **exhaustive
            )
        },
    )
    _race(
        "CMA-ES, long",
        jaxmeta(30, problem=("rosenbrock", {"dim": 10}), algorithm=("CMAES", {}), generations=5000),
        {
            "pygmo": _pygmo(
                ("rosenbrock", 10), "cmaes", 10, gen=5000, force_bounds=True, **exhaustive
            )
        },
    )
    _race(
        "L-SHADE",
        jaxmeta(30, problem=ROSENBROCK, algorithm=("LSHADE", {}), evaluations=100_000),
        {"pygmo's de1220": _pygmo(rosenbrock, "de1220", gen=1000, **exhaustive)},
    )


def with_three_objectives() -> None:
    """DTLZ2 with 91 members. pymoo's MOEA/D is so slow that it gets a tenth of the generations."""
    _header("work", "library", *_FIGURES, "we are faster by")
    for name in ("NSGA3", "MOEAD", "SMSEMOA"):
        generations = 25 if name == "MOEAD" else 250
        others = {
            "pymoo": one_a_core(
                peers.pymoo_many, CORES, algorithm=name, number=2, generations=generations
            )
        }
        if name == "MOEAD":
            others["pygmo"] = _pygmo(("dtlz", 2, 12, 3), "moead", 91, gen=250)
        algorithm = (name, {"population": 91})
        _race(
            name, jaxmeta(30, problem=("dtlz2", {}), algorithm=algorithm, generations=250), others
        )


def against_the_objective() -> None:
    """Algorithms that no peer has, beside the cost of their objective alone."""
    _header("problem", "algorithm", *_FIGURES)
    unconstrained = ["PlasticEA", "SplitSA", "SAASV", "Refined", "default"]
    groups: list[tuple[Any, dict[str, int]]] = [
        (ROSENBROCK, dict.fromkeys(unconstrained, 100_000)),
        (("two_balls", {"dim": 30}), {"RPDE": 100_000, "EpsilonDE": 100_000, "SQP": 2000}),
        (ZDT1, {"DPMOGA": 25_000, "DCScheme": 25_000}),
    ]
    for problem, budgets in groups:
        [alone] = measure(one_a_core(ours.objective_alone, PEER_TRIALS, problem=problem))
        _row(problem[0], "the objective alone", f"{alone.nanoseconds:,.1f}", "", "", "", "")
        for name, evaluations in budgets.items():
            algorithm = (name, {"algorithm": "DE"} if name == "Refined" else {})
            contender = jaxmeta(30, problem=problem, algorithm=algorithm, evaluations=evaluations)
            _row("", name, *_figures(*measure(contender)))


def at_other_sizes() -> None:
    """One size changed at a time."""
    _header("algorithm", "members", "n", "trials", "generations", *_FIGURES)
    usual = {"members": 100, "dim": 30, "trials": TRIALS, "generations": 1000}
    cases: list[tuple[str, dict[str, int]]] = [
        ("DE", {}),
        ("DE", {"generations": 10_000}),
        ("DE", {"trials": 1}),
        ("DE", {"trials": 1000}),
        ("DE", {"dim": 2}),
        ("DE", {"dim": 300}),
        ("DE", {"dim": 1000, "trials": 10}),
        ("DE", {"members": 20}),
        ("DE", {"members": 10_000, "trials": 2}),
        *(("NSGA2", {"members": m, "trials": 2, "generations": 100}) for m in (100, 1000, 10_000)),
    ]
    for name, changes in cases:
        members, dim, trials, generations = (usual | changes).values()
        problem = ("rosenbrock" if name == "DE" else "zdt1", {"dim": dim})
        algorithm = (name, {"population": members})
        contender = jaxmeta(trials, problem=problem, algorithm=algorithm, generations=generations)
        [timing] = measure(contender)
        sizes = (f"{size:,}" for size in (members, dim, trials, generations))
        _row(name, *sizes, *_figures(timing))


PARTS: dict[str, Callable[[], None]] = {
    "answer": answer.time_to_answer,
    "instances": instances.many_fits,
    "peers": against_peers,
    "cec2022": competition.lshade_on_cec2022,
    "first": first_answer.in_a_new_process,
    "edit": edits.wait_after_an_edit,
    "fronts": with_three_objectives,
    "objective": against_the_objective,
    "sizes": at_other_sizes,
}
