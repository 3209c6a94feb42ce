"""Results, a campaign, a journal and studies that the release 04b17ae left in `stored/04b17ae`.

Beside a file lies a CSV table of what that release read from it.
"""

import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmeta as jm

calls = []


def simulate(x):
    """Fails in a part of the box."""
    calls.append(x)
    return None if x[0] > 1.5 else float(np.sum((x - 0.3) ** 2))


def with_parts(x):
    parts = (x - 0.3) ** 2
    return parts.sum(), {"parts": parts}


def two_wells(x):
    return (x[0] ** 2 - 1) ** 2 + 0.1 * x[0] + x[1] ** 2


def noisy_bowl(x, key):
    return jnp.sum((x - 0.3) ** 2) + 0.1 * jax.random.normal(key)


def nearest(centre):
    return jm.Problem(lambda x: jnp.sum((x - centre) ** 2), BOX)


BOX = jm.Real(-2, 2, 2)
EXTERNAL = jm.Problem(jm.external(simulate), BOX)
CENTRES = np.array([[0.5, -1.0], [1.0, 0.25], [3.0, 0.0]])
KILLED_AFTER = 45
"""Calls, all of which only the journal holds."""

# The problem, the algorithm, and further arguments of `run`.
RESULTS = {
    "aux": (jm.Problem(with_parts, BOX, ineq=lambda x: 1 - x[0], has_aux=True), jm.DE(8), {}),
    "optima": (jm.Problem(two_wells, BOX), None, {"optima": 2}),
    "noisy": (jm.Problem(noisy_bowl, BOX), jm.DE(8), {}),
    "front": (jm.suites.zdt1(3), jm.NSGA2(12), {"record": ["hypervolume"]}),
    "log": (EXTERNAL, jm.DE(8), {}),
}

LABORATORY = jm.Problem(jm.external(None), {"ph": jm.Real(3, 9), "salt": jm.Choice(["K", "Na"])})

STUDY = """
trials = 2
evaluations = 100
history = 3
algorithms = [{ use = "DE", population = 10 }]
problems = [
  { use = "bbob", number = [1], dim = 2, grid = { instance = [1, 2] } },
  { use = "cec2022", number = [1] },
  { use = "cec2006", number = [6] },
]
"""


def compared():
    problems = [jm.suites.bbob(1, 2, instance) for instance in (1, 2)]
    problems += [jm.suites.cec2022(1), jm.suites.cec2006(6)]
    return jm.compare(problems, jm.DE(10), trials=2, evaluations=100, history=3)


def run_killed(checkpoint):
    calls.clear()
    return jm.run(EXTERNAL, jm.DE(8), trials=2, evaluations=200, history=5, checkpoint=checkpoint)


def run_each(checkpoint, **options):
    options |= {"trials": 2, "evaluations": 400, "checkpoint": checkpoint}
    return jm.run_each(nearest, CENTRES, jm.DE(8), **options)


def run_cec(checkpoint, **options):
    return jm.run(
        jm.suites.cec2022(1), jm.DE(10), evaluations=400, checkpoint=checkpoint, **options
    )


def store_results(folder):
    for name, (problem, algorithm, options) in RESULTS.items():
        result = jm.run(problem, algorithm, trials=2, evaluations=300, history=5, **options)
        result.save(folder / f"result-{name}.npz")
        result.to_pandas().to_csv(folder / f"result-{name}.csv", index=False)
    each = run_each(None)
    each.save(folder / "result-each.npz")
    each.to_pandas().to_csv(folder / "result-each.csv", index=False)


def store_checkpoints(folder):
    run_each(folder / "each.npz", callback=lambda so_far: so_far.evaluations.min() >= 400)
    run_cec(folder / "cec2022.npz", callback=lambda so_far: so_far.evaluations >= 200)


def store_journal(folder):
    """Copy the files as a kill would leave them: between two calls, with nothing tidied."""
    from jaxmeta.host.journal import JournalWriter

    plain = JournalWriter.add

    def add(*arguments):
        plain(*arguments)
        if len(calls) == KILLED_AFTER:
            for suffix in ("npz", "npz.journal"):
                shutil.copy(folder / f"whole.{suffix}", folder / f"killed.{suffix}")

    JournalWriter.add = add
    run_killed(folder / "whole.npz")
    JournalWriter.add = plain
    (folder / "whole.npz").unlink()


def store_campaign(folder):
    """Of six proposals, one is told, one mended, one fails, two are withdrawn and one waits."""
    known = [{"ph": 7.0, "salt": "K", "f": 0.25}]
    campaign = jm.Campaign(LABORATORY, checkpoint=folder / "campaign.npz", known=known)
    campaign.ask(6)
    sheet = campaign.to_pandas().assign(f=[0.5, 7.5, np.nan, 0.01, np.nan, np.nan])
    _, mended, _, spoilt, abandoned, _ = sheet["id"]
    campaign.tell(sheet[:4])
    campaign.correct(mended, 0.75)
    campaign.withdraw([spoilt, abandoned])
    sheet.to_csv(folder / "campaign-sheet.csv", index=False)
    campaign.evaluated().to_csv(folder / "campaign-evaluated.csv", index=False)
    campaign.to_pandas().to_csv(folder / "campaign-pending.csv", index=False)


def store_studies(folder):
    from jaxmeta.reporting import page

    page.MOST_PLOTTED_PROBLEMS = 0
    (folder / "study.toml").write_text(STUDY)
    jm.run_study(folder / "study.toml", folder / "study")
    compared().report(folder / "compared")
    for study in (folder / "study", folder / "compared"):
        shutil.rmtree(study / "plots", ignore_errors=True)
        for derived in study.glob("*.*"):
            if derived.name not in ("study.json", "trials.csv"):
                derived.unlink()


def store(folder):
    from jaxmeta.runner import job

    job._CHUNK_SECONDS = 0
    store_results(folder)
    store_checkpoints(folder)
    store_journal(folder)
    store_campaign(folder)
    store_studies(folder)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    store(Path(sys.argv[1]))
