"""Runs whose files the release 65f57eb left in `stored/format-1`."""

import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmeta as jm

calls = []


def bowl(x):
    return jnp.sum((x - 0.3) ** 2)


def simulate(x, centre=0.3):
    calls.append(x)
    return float(np.sum((x - centre) ** 2))


def beam(x):
    calls.append(x)
    return {"steel": 1.0, "oak": 0.5, "glass": 2.0}[x["material"]] * x["layers"] + x["gauge"]


BOX = jm.Real(-2, 2, 2)
PLAIN = jm.Problem(bowl, BOX)
LIMITED = jm.Problem(bowl, BOX, ineq=lambda x: 1 - x[0], eq=lambda x: x[0] - 2 * x[1])
FRONT = jm.suites.zdt1(3)
DESIGN = {
    "material": jm.Choice(["steel", "oak", "glass"]),
    "layers": jm.Integer(1, 4),
    "gauge": jm.Choice([0.1, 0.35, 0.7]),
}
MIXED = jm.Problem(
    lambda x: bowl(x["real"]) + x["bits"].sum() + x["gauge"],
    {"real": BOX, "bits": jm.Binary(3), "gauge": DESIGN["gauge"]},
)
STUDY = """
trials = 3
evaluations = 600
problems = [{ use = "two_balls", dim = 2 }]
algorithms = [{ use = "DE", population = 10 }, { use = "default" }]
"""

# The problem, the algorithm, the budget (None for the default), and the share done when stored.
RUNS = {
    "default-early": (PLAIN, None, 2000, 0.2),
    "default-late": (PLAIN, None, 2000, 0.6),
    "default-constrained": (LIMITED, None, 2000, 0.5),
    "default-front": (FRONT, None, 800, 0.5),
    "default-gray": (jm.Problem(bowl, jm.Gray(-2, 2, 2, bits=4)), None, None, 0.01),
    "default-labels": (jm.Problem(jm.external(beam), DESIGN), None, 200, 0.5),
    "default-float32": (jm.Problem(jm.external(simulate), BOX), None, 200, 0.5),
    "partial": (
        jm.Problem(jm.external(functools.partial(simulate, centre=0.4)), BOX),
        jm.DE(8),
        200,
        0.5,
    ),
    "GA": (MIXED, jm.GA(10), 400, 0.5),
    "PSO": (PLAIN, jm.PSO(10), 400, 0.5),
    "PlasticEA": (LIMITED, jm.PlasticEA(10, constraints="EpsilonConstraint"), 400, 0.5),
    "RPDE": (PLAIN, jm.RPDE(10, reference_size=optax.linear_schedule(10, 1, 30)), 400, 0.5),
    "SAASV": (PLAIN, jm.SAASV(), 400, 0.5),
    "Refined": (PLAIN, jm.Refined(jm.SA(), share=0.6), 400, 0.5),
    "NSGA2": (FRONT, jm.NSGA2(10, discretize="sd"), 400, 0.5),
    "DPMOGA": (FRONT, jm.DPMOGA(12, island_size=3), 400, 0.5),
    "DCScheme": (FRONT, jm.DCScheme(12, island_size=4), 400, 0.5),
}


def run(name, checkpoint, **options):
    problem, algorithm, budget, _ = RUNS[name]
    options |= {"trials": 2, "seed": 3, "history": 10, "evaluations": budget}
    with jax.enable_x64("float32" not in name):
        return jm.run(problem, algorithm, checkpoint=checkpoint, **options)


def store(folder):
    from jaxmeta.reporting import page
    from jaxmeta.runner import job

    job._CHUNK_SECONDS, page.MOST_PLOTTED_PROBLEMS = 0, 0
    for name, (*_, share) in RUNS.items():

        def part_done(so_far, share=share):
            budget = so_far.provenance["identity"]["budget"]["evaluations"]
            return so_far.evaluations.min() >= share * budget

        run(name, folder / f"{name}.npz", callback=part_done)
    run("default-labels", None).save(folder / "result.npz")
    (folder / "study.toml").write_text(STUDY)
    jm.run_study(folder / "study.toml", folder / "study")
    for derived in ("report.html", "tables.md", "tables.tex", "significance.csv"):
        (folder / "study" / derived).unlink()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    store(Path(sys.argv[1]))
