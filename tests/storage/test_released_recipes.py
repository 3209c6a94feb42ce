"""A run that the default of the release 04b17ae began goes on, whichever recipe it had chosen."""

import lzma
from pathlib import Path

import jax
import numpy as np
import pytest
from stored_runs import release_04b17ae_recipes as recipes

import jaxmeta as jm
from jaxmeta.files import archives
from jaxmeta.runner.checkpoint import Checkpoint

FOLDER = Path(__file__).parents[1] / "stored" / "04b17ae" / "recipes"
QUICK = ("fit", "screened")
FURTHER = 600
"""Evaluations after which a resumed run may stop. Its stages have checkpoints of their own."""


@pytest.fixture
def restored(monkeypatch):
    """The arrays of the algorithm's state, as the latest checkpoint was restored."""
    arrays = []
    plain = Checkpoint.batches

    def watched(checkpoint, engine, *arguments):
        batches = plain(checkpoint, engine, *arguments)
        search = engine.unflatten(batches[0].state).search
        arrays[:] = [np.array(leaf) for leaf in jax.tree.leaves(search)]
        return batches

    monkeypatch.setattr(Checkpoint, "batches", watched)
    return arrays


def lost_arrays(stored, restored):
    """They are matched by value, so a state's fields may be renamed or added to.

    `SQP`'s flag that it has a best end, and the values of that end until then, became one record.
    """
    merged = [path.removesuffix("_known") for path in stored if path.endswith(".best_known")]
    unknown = tuple(f"{best}." for best in merged if not stored[f"{best}_known"].all())
    return [
        path
        for path, array in stored.items()
        if not (path.endswith(".best_known") or path.startswith(unknown))
        if array.size and not any(np.array_equal(array, own, equal_nan=True) for own in restored)
    ]


def holds_settings(now, stored):
    """Whether each stored setting has its value. A later release may have added others."""
    if isinstance(stored, dict):
        return all(key in now and holds_settings(now[key], stored[key]) for key in stored)
    if isinstance(stored, list | tuple):
        return len(now) == len(stored) and all(map(holds_settings, now, stored))
    return now == stored


def assert_counts_go_on(before, after):
    budget = before.provenance["identity"]["budget"]
    assert after.provenance["identity"]["budget"] == budget
    assert after.evaluations > before.evaluations
    assert after.generations > before.generations
    assert after.gradients >= before.gradients
    ((unit, amount),) = budget.items()
    spent = after.evaluations if unit == "evaluations" else after.generations
    assert spent == amount if after.stop == "budget" else spent <= amount
    # The last record is of the moment of writing, and is no part of the history's timetable.
    for series in ("evaluations", "f"):
        earlier = before.history[series][:, :-1]
        np.testing.assert_array_equal(after.history[series][:, : earlier.shape[1]], earlier)


def assert_calls_are_kept(before, after):
    assert len(recipes.calls) == after.evaluations - before.evaluations
    earlier = before.evaluated()
    assert after.evaluated()[: len(earlier)].equals(earlier)


def assert_the_answer_is_no_worse(before, after, problem):
    if problem.is_noisy:  # a lucky value may have been corrected
        assert np.isfinite(after.f).any()
    elif after.objectives == 1:
        assert (after.best.violation, after.best.f) <= (before.best.violation, before.best.f)
    elif before.feasible:
        reference = jm.indicators.reference_point(before, after)
        volumes = [jm.indicators.hypervolume(own, reference) for own in (before, after)]
        assert volumes[1] >= volumes[0]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK))
        for name in recipes.RECIPES
    ],
)
def test_a_recipe_goes_on_from_each_stage(name, restored, tmp_path):
    """One test takes all of a recipe's checkpoints, so that they share its compiled programs."""
    problem, _ = recipes.RECIPES[name]
    files = sorted(FOLDER.glob(f"{name}.*.npz.xz"))
    assert files
    for file in files:
        path = tmp_path / file.stem
        path.write_bytes(lzma.decompress(file.read_bytes()))
        before = jm.load(path)
        search = archives.read(path).trees["resume"]["search"]
        enough = before.evaluations + FURTHER
        after = recipes.run(name, path, callback=lambda so_far, n=enough: so_far.evaluations >= n)

        assert before.stop == "running"
        assert after.algorithm == before.algorithm
        assert holds_settings(after.settings, before.settings)
        assert search and lost_arrays(search, restored) == []
        assert_counts_go_on(before, after)
        if problem.is_external:
            assert_calls_are_kept(before, after)
        assert_the_answer_is_no_worse(before, after, problem)
