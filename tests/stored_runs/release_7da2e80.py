"""Runs whose files the release 7da2e80 left in `stored/format-2`."""

import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmeta as jm
from stored_runs.release_65f57eb import (
    BOX,
    DESIGN,
    FRONT,
    LIMITED,
    MIXED,
    PLAIN,
    STUDY,
    beam,
    bowl,
    calls,
    simulate,
)


def noisy_bowl(x, key):
    return bowl(x) + 0.1 * jax.random.normal(key)


def tour(order):
    return jnp.abs(order - jnp.roll(order, 1)).sum()


def smooth(x, data):
    """It holds rules of differentiation, a closed-over array and an inner jit."""
    return jax.nn.softplus(jnp.sort(x - data) ** 2 @ np.arange(1.0, 3.0)) + jax.nn.relu(x[0] - 1)


NOISY = jm.Problem(noisy_bowl, BOX)
EXTERNAL = jm.Problem(jm.external(simulate), BOX)
LABORATORY = jm.Problem(jm.external(None), {"ph": jm.Real(3, 9), "salt": jm.Choice(["K", "Na"])})
TOLD = [({"ph": 7.0, "salt": "K"}, 0.25), ({"ph": 4.5, "salt": "Na"}, 0.75)]
TOLD += [({"ph": 8.5, "salt": "K"}, None)]

# The problem, the algorithm, the budget, and the share done when stored.
RUNS = {
    "default-reals": (PLAIN, None, 2000, 0.5),
    "default-constrained": (LIMITED, None, 2000, 0.5),
    "default-mixed": (MIXED, None, 1000, 0.5),
    "default-bits": (jm.Problem(jnp.sum, jm.Binary(30)), None, 1500, 0.5),
    "default-ordering": (jm.Problem(tour, jm.Permutation(8)), None, 400, 0.5),
    "default-front": (FRONT, None, 1200, 0.5),
    "default-large": (jm.Problem(bowl, jm.around(np.zeros(501))), None, 660, 0.5),
    "default-noisy": (NOISY, None, 1000, 0.5),
    "default-external": (EXTERNAL, None, 200, 0.5),
    "default-model": (jm.Problem(jm.external(beam), DESIGN), None, 20, 0.6),
    "noisy-race": (NOISY, jm.DE(8), 1000, 0.95),
    "noisy-chain": (NOISY, jm.Chain(jm.DE(8), jm.SNES()), 1000, 0.95),
    "float32": (jm.Problem(smooth, BOX, data=np.float32([0.3, 0.1])), jm.DE(8), 400, 0.5),
    "in-turn": (LIMITED, jm.DE(8, update="in-turn"), 400, 0.5),
    "Chain": (PLAIN, jm.Chain(jm.LSHADE(12), jm.SNES(), 0.3), 400, 0.5),
    "OpenES": (PLAIN, jm.OpenES(8, optax.adam(0.05)), 400, 0.5),
    "around": (jm.Problem(bowl, jm.around(np.ones(2, "f"))), jm.DE(8), 400, 0.5),
    "NSGA3": (FRONT, jm.NSGA3(12), 600, 0.5),
    "MOEAD": (FRONT, jm.MOEAD(12, neighbours=4), 600, 0.5),
    "killed": (EXTERNAL, jm.DE(8), 200, None),
}
KILLED_AFTER = 45
"""Calls, all of which only the journal holds."""


def run(name, checkpoint, **options):
    problem, algorithm, budget, _ = RUNS[name]
    options = {"trials": 2, "seed": 3, "history": 10, "evaluations": budget} | options
    calls.clear()
    with jax.enable_x64("float32" not in name):
        return jm.run(problem, algorithm, checkpoint=checkpoint, **options)


def run_from_known(checkpoint, **options):
    problem = jm.Problem(jm.external(lambda x: x, outputs=2, version="1"), BOX)
    known = [{"x[0]": t, "x[1]": -t, "f1": t, "f2": -t} for t in np.linspace(-1, 1, 20)]
    options |= {"trials": 2, "evaluations": 8, "known": known, "checkpoint": checkpoint}
    return jm.run(problem, jm.Archived(jm.ModelSearch(memory=32)), **options)


def store(folder):
    from jaxmeta.host.journal import JournalWriter
    from jaxmeta.reporting import page
    from jaxmeta.runner import job

    job._CHUNK_SECONDS, page.MOST_PLOTTED_PROBLEMS = 0, 0
    for name, (*_, budget, share) in list(RUNS.items())[:-1]:
        enough = share * budget
        run(name, folder / f"{name}.npz", callback=lambda r, n=enough: r.evaluations.min() >= n)
    run_from_known(folder / "known.npz", callback=lambda so_far: True)
    run("noisy-race", folder / "noisy-finished.npz")
    run("default-model", None).save(folder / "result-log.npz")
    run("NSGA3", None, record=["hypervolume"]).save(folder / "result-front.npz")

    def add(*arguments, plain=JournalWriter.add):
        plain(*arguments)
        for suffix in ("npz", "npz.journal") * (len(calls) == KILLED_AFTER):
            shutil.copy(folder / f"whole.{suffix}", folder / f"killed.{suffix}")

    JournalWriter.add = add
    run("killed", folder / "whole.npz")
    (folder / "whole.npz").unlink()

    campaign = jm.Campaign(LABORATORY, checkpoint=folder / "campaign.npz")
    for point, value in TOLD:
        campaign.tell(point, value)
    campaign.ask(2)
    campaign.to_pandas().to_csv(folder / "campaign-pending.csv", index=False)

    (folder / "defaults.toml").write_text(STUDY)
    jm.run_study(folder / "defaults.toml", folder / "defaults")
    for derived in ("report.html", "tables.md", "tables.tex", "significance.csv"):
        (folder / "defaults" / derived).unlink()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    store(Path(sys.argv[1]))
