import errno
import os
import pickle
import shutil
import signal
import subprocess
import time

import jax
import numpy as np
import pytest
from rounding import assert_close
from runner.examples import (
    BOWL,
    DE,
    TESTS,
    TRADE_OFF,
    USUAL,
    assert_same_bits,
    bowl,
    bowl_with,
    line,
    python,
    run,
)

import jaxmeta as jm
from jaxmeta.files import archives, durable


def at_generation(number):
    return lambda so_far: so_far.generations.max() >= number


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "result.npz"
    run(generations=5).save(path)
    return path


def test_a_saved_result_is_the_same_result(tmp_path):
    result, path = run(generations=5), tmp_path / "new folder" / ("結果" * 40)
    result.save(path)
    loaded = jm.load(path)
    assert_same_bits(loaded, result)
    assert loaded.stored()[0] == result.stored()[0]
    assert str(loaded) == str(result)
    assert loaded.provenance["versions"]["jax"] == jax.__version__
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: b"",
        lambda raw: raw[: len(raw) // 2],
        lambda raw: raw[:-1],
        lambda raw: raw[:200] + bytes([raw[200] ^ 1]) + raw[201:],
        lambda raw: pickle.dumps({"f": 1}),
    ],
    ids=["empty", "half", "last byte", "one bit", "pickle"],
)
def test_a_damaged_file_is_named(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(jm.InputError, match=r"result\.npz is not a jaxmeta result"):
        jm.load(saved)


def test_foreign_and_incomplete_archives_are_refused(saved):
    archives.write(saved, {}, {})
    with pytest.raises(jm.InputError, match="not a whole jaxmeta result"):
        jm.load(saved)
    np.savez(saved, x=np.ones(3))
    with pytest.raises(jm.InputError, match="not a jaxmeta result"):
        jm.load(saved)


def test_pickled_arrays_are_never_loaded(saved):
    with np.load(saved, allow_pickle=False) as archive:
        arrays = dict(archive)
    np.savez(saved, **arrays | {"array0": np.array([{}], object)})
    with pytest.raises(jm.InputError, match="allow_pickle=False"):
        jm.load(saved)


def test_a_newer_format_asks_for_an_upgrade(tmp_path, monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(archives, "FORMAT_VERSION", archives.FORMAT_VERSION + 1)
        run(generations=5).save(tmp_path / "a.npz")
    with pytest.raises(jm.InputError, match=r"a\.npz has format version .* upgrade"):
        jm.load(tmp_path / "a.npz")


def test_a_full_disk_leaves_the_earlier_file_whole(saved, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before, other = saved.read_bytes(), run(generations=6)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*result\.npz"):
        other.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"trials": 6}, "trials was 5"),
        ({"generations": 4}, "budget generations was 5"),
        ({"target": 0.0}, "target was None"),
        ({"x0": [0, 0, 1]}, "x0 was given other points"),
        ({"algorithm": DE.replace(scale=0.7)}, "algorithm scale was 0.6"),
        ({"problem": bowl_with(centre=0.0)}, "problem data"),
        ({"problem": jm.Problem(bowl, jm.Real(-2, 2, 3), ineq=line, data=USUAL)}, "problem bounds"),
        ({"problem": jm.Problem(line, BOWL.space, ineq=line, data=USUAL)}, "give other values"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused_and_kept(tmp_path, changes, message):
    options = {"generations": 5, "checkpoint": tmp_path / "run.npz"}
    run(**options)
    before = options["checkpoint"].read_bytes()
    with pytest.raises(jm.InputError, match=rf"run\.npz belongs to another run: .*{message}"):
        run(**options | changes)
    assert options["checkpoint"].read_bytes() == before


@pytest.mark.float64
def test_another_precision_is_named_as_the_cause(tmp_path):
    run(generations=5, checkpoint=tmp_path / "run.npz")
    with jax.enable_x64(False), pytest.raises(jm.InputError, match="precision was 'float64'"):
        run(generations=5, checkpoint=tmp_path / "run.npz")


def test_a_saved_result_is_not_taken_for_a_checkpoint(saved):
    with pytest.raises(jm.InputError, match="not a checkpoint"):
        run(generations=5, checkpoint=saved)


@pytest.mark.usefixtures("short_chunks")
def test_resuming_at_every_generation_while_trials_end_one_by_one(tmp_path):
    options = {"evaluations": 400, "patience": 6, "history": 4}
    whole = run(**options)
    assert len(set(whole.generations)) > 2
    for _ in range(whole.generations.max() + 1):  # the last finds the run finished
        result = run(**options, checkpoint=tmp_path / "run.npz", callback=lambda so_far: True)
    assert_same_bits(result, whole)
    assert_same_bits(jm.load(tmp_path / "run.npz"), whole)


@pytest.mark.usefixtures("short_chunks")
def test_several_objectives_resume_and_give_fronts_in_the_users_sign(tmp_path):
    options = {"problem": TRADE_OFF, "algorithm": jm.NSGA2(11), "trials": 2, "generations": 25}
    part = run(**options, checkpoint=tmp_path / "run.npz", callback=at_generation(4))
    assert part.generations.tolist() == [4, 4]
    result = run(**options, checkpoint=tmp_path / "run.npz")
    assert_same_bits(result, run(**options))
    assert_same_bits(result, run(**options, checkpoint=tmp_path / "run.npz"))
    for front in result.fronts:
        a, b = front.x["a"], front.x["b"]
        assert_close(front.f, np.stack([a**2 + b, -((a - 2) ** 2)], axis=1))
        assert len(front) > 5
        assert (np.diff(front.f, axis=0) > 0).all()
    assert len(result.to_pandas(points=True)) == sum(map(len, result.fronts))
    assert "front size" in str(result)


ALWAYS_WRITING = """
from jaxmeta.runner import job, listeners
job._CHUNK_SECONDS, listeners._CHECKPOINT_SECONDS, listeners._CHECKPOINT_OVERHEAD = 0, 0, 1e99
examples.run(generations=5000, checkpoint=sys.argv[1], callback=lambda _: print(flush=True))
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.slow
def test_a_run_killed_at_random_moments_resumes_to_the_same_bits(tmp_path):
    path, whole, reached = tmp_path / "run.npz", run(generations=5000), [0]
    for delay in np.random.default_rng(0).uniform(0, 0.2, 3):
        with python(ALWAYS_WRITING, path, stdout=subprocess.PIPE) as child:
            child.stdout.readline()
            time.sleep(delay)
            child.kill()
        assert child.returncode == -signal.SIGKILL
        assert len(list(tmp_path.iterdir())) <= 2
        reached.append(jm.load(path).generations.max())
    assert (np.diff([*reached, 5000]) > 0).all()
    assert_same_bits(run(generations=5000, checkpoint=path), whole)
    assert list(tmp_path.iterdir()) == [path]


def test_only_the_checkpoints_own_drafts_are_removed(tmp_path):
    mine, other = (tmp_path / ("[run]" * 20 + end) for end in "ab")
    with durable.atomic(other):
        with durable.atomic(mine) as file:
            draft = file.name
        shutil.move(mine, draft)  # as a killed writer leaves it
        run(generations=5, checkpoint=mine)
    assert sorted(tmp_path.iterdir()) == [mine, other]


# Released formats must stay readable: add files for a new version, and never rewrite these.
STORED = {"generations": 12, "seed": 7, "history": 3}


def test_a_result_of_format_1_loads():
    result = jm.load(TESTS / "stored" / "result-v1.npz")
    assert (result.algorithm, result.problem, result.seed, result.trials) == ("DE", "bowl", 7, 5)
    assert result.evaluations.tolist() == [9 * 13] * 5
    assert_close(result.f, ((result.x - 1) ** 2).sum(axis=1))
    assert result.history.f[:, -1].tolist() == result.f.tolist()


@pytest.mark.float64
def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = shutil.copy(TESTS / "stored" / "checkpoint-v1.npz", tmp_path)
    assert jm.load(path).generations.tolist() == [4] * 5
    half, resumed = jm.load(path), run(**STORED, checkpoint=path)
    assert resumed.evaluations.tolist() == [9 * 13] * 5
    assert_close(resumed.history.population[:, :5], half.history.population)
    assert_close(resumed.f, ((resumed.x - 1) ** 2).sum(axis=1))
    assert (resumed.f <= half.f).all() and resumed.f.mean() < half.f.mean()


def test_a_file_that_a_reader_holds_open_is_replaced_later_or_kept_beside_it(tmp_path, monkeypatch):
    replace, refusals, path = os.replace, [], tmp_path / "a.txt"

    def as_on_windows(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    refusals += [PermissionError()] * 3
    durable.write_text(path, "first")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["first"] and not refusals
    refusals += [PermissionError()] * 100
    with pytest.raises(PermissionError, match="in use") as told:
        durable.write_text(path, "second")
    (draft,) = tmp_path.glob(".*.partial")
    assert (path.read_text(), draft.read_text()) == ("first", "second")
    assert draft.name in str(told.value)
