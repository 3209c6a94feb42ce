"""Calls that raise, hang or kill their worker, and the places where calls are made."""

import multiprocessing
import os
import subprocess
import threading
import time
import zlib
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from rounding import by_precision
from runner.examples import DE, assert_same_bits, python

import jaxmeta as jm

BOX = jm.Real(-2, 2, size=2)
SMALL = jm.ModelSearch(memory=48)


def sphere(x):
    return float(((x - 1) ** 2).sum())


def run(function, algorithm=DE, evaluations=60, **options):
    return jm.run(jm.Problem(function, BOX), algorithm, evaluations=evaluations, **options)


def are_gone(folder):
    def is_alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    pids, deadline = [int(path.name) for path in folder.iterdir()], time.monotonic() + 20
    while any(map(is_alive, pids)) and time.monotonic() < deadline:
        time.sleep(0.02)
    return pids and not any(map(is_alive, pids))


@pytest.mark.optimised
@pytest.mark.slow
def test_a_fifth_of_the_calls_raise_hang_or_kill_their_worker(tmp_path):
    def fate(x):
        return zlib.crc32(x.tobytes()) % 15

    def simulate(x):
        (tmp_path / str(os.getpid())).touch()
        if fate(x) == 0:
            raise ArithmeticError("no\nconvergence")
        if fate(x) < 3:
            child = subprocess.Popen(["sleep", "600"], start_new_session=fate(x) == 1)
            (tmp_path / str(child.pid)).touch()
            child.wait() if fate(x) == 1 else os._exit(7)
        return float(((x - 1) ** 2).sum())

    result = run(jm.external(simulate, workers=3, timeout=2, on_error="skip"), SMALL, 70)
    table = result.evaluated()
    causes = [
        "failed: ArithmeticError: no convergence",
        "failed: TimeoutError: no answer in 2 s",
        "failed: WorkerDiedError: the worker ended with exit code 7",
    ]
    expected = [[*causes, "ok"][min(fate(x), 3)] for x in table[["x[0]", "x[1]"]].to_numpy()]
    assert table.status.tolist() == expected
    assert len(table) == 70 and table.f.isna().sum() == result.nonfinite[0] > 0
    assert result.best.f < 1e-3
    assert are_gone(tmp_path)


@pytest.mark.parametrize(
    "failure", [None, np.nan, [np.nan, 1.0], [None, None], jm.Evaluation(None)]
)
def test_none_and_nan_are_failures_whatever_the_outputs(failure):
    function = jm.external(lambda x: failure if x[0] > 1 else (x[0], x[1] - x[0]), outputs=2)
    result = run(function, jm.NSGA2(10))
    table = result.evaluated()
    assert (table.status.str.startswith("failed: returned N") == (table["x[0]"] > 1)).all()
    assert (table["x[0]"] > 1).any() and result.fronts[0].x[:, 0].max() <= 1


def test_a_retry_is_part_of_its_evaluation():
    calls = []

    def flaky(x):
        calls.append(x.copy())
        x[:] = 9
        return 1 / (len(calls) % 2 == 0) * sphere(calls[-1])

    result = run(jm.external(flaky, retries=1))
    assert len(calls) == 120 and set(result.evaluated().attempts) == {2}
    np.testing.assert_array_equal(result.f, run(jm.external(sphere)).f)


def test_a_batch_that_raises_is_searched_for_the_points_at_fault():
    def simulate(x):
        assert (x[:, 0] < 0).all()
        return np.where(x[:, 1] < -1, np.nan, x[:, 0])

    table = run(jm.external(simulate, batched=True, on_error="skip")).evaluated()
    raised = table["x[0]"] >= 0
    assert raised.any() and (table.status.str.contains("Assert") == raised).all()
    assert (table.f.isna() == (raised | (table["x[1]"] < -1))).all()


def test_a_broken_simulator_is_given_up_and_can_be_repaired(tmp_path):
    licence, calls = tmp_path / "licence", []
    function = jm.external(
        lambda x: calls.append(1) or licence.stat().st_size + sphere(x), on_error="skip", version=1
    )
    options = {"algorithm": jm.DE(100), "evaluations": 200, "checkpoint": tmp_path / "run.npz"}
    with pytest.warns(UserWarning, match="first 48 calls all failed. The first: FileNotFound"):
        result = run(function, **options)
    assert (len(calls), result.stop[0], result.status[0]) == (48, "failures", "never finite")
    assert "48 evaluations; the first: FileNotFound" in str(result)
    licence.touch()
    assert run(function, **options).evaluated().status.tolist() == ["ok"] * 200


def test_a_worker_keeps_the_precision_and_the_functions_own_exception():
    class MeshError(Exception):
        def __init__(self, code, text):
            super().__init__(f"{code}: {text}")

    def simulate(x):
        import jax.numpy as jnp

        raise MeshError(3, jnp.ones(1).dtype)

    with pytest.raises(MeshError, match=by_precision("3: float64", "3: float32")) as caught:
        run(jm.external(simulate, timeout=60))
    assert "in simulate" in caught.value.__notes__[0]


def test_workers_end_with_a_run_that_is_killed(tmp_path):
    code = """
import os, pathlib, subprocess, jaxmeta as jm
folder = pathlib.Path(sys.argv[1])
def hang(x):
    child = subprocess.Popen(["sleep", "600"])
    for pid in os.getpid(), child.pid:
        (folder / str(pid)).touch()
    print(flush=True)
    child.wait()
jm.Problem(jm.external(hang, workers=2), jm.Real(0, 1)).evaluate(0.5)
"""
    with python(code, tmp_path, stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        parent.kill()
    assert are_gone(tmp_path)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ThreadPoolExecutor(3),
        lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    ],
    ids=["threads", "processes"],
)
def test_an_executor_gives_the_same_run(make):
    with make() as executor:
        result = run(jm.external(lambda x: float(((x - 1) ** 2).sum()), workers=executor))
        assert executor.submit(abs, -1).result() == 1
    assert_same_bits(result, run(jm.external(sphere)))


def test_a_timeout_ends_a_call_on_an_executor_too():
    with ThreadPoolExecutor(1) as executor, pytest.raises(TimeoutError, match=r"in 0\.1 s"):
        run(jm.external(lambda x: time.sleep(600), workers=executor, timeout=0.1))


@pytest.mark.slow
@pytest.mark.optimised
def test_a_slow_call_holds_up_no_other_worker():
    calls, others_done = [], threading.Event()

    def simulate(x):
        calls.append(x)
        if calls[12:13] and calls[12] is x:
            assert others_done.wait(60)
        if len(calls) == 40:
            others_done.set()
        return sphere(x)

    with ThreadPoolExecutor(3) as executor:
        result = run(jm.external(simulate, workers=executor), SMALL, 40)
    assert len(np.unique(calls, axis=0)) == result.evaluations[0] == 40


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timeout": 0}, "timeout must be more than 0"),
        ({"retries": -1}, "retries must be at least 0"),
        ({"on_error": "ignore"}, "Valid: raise, skip"),
        ({"workers": "all"}, "workers must be a whole number"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.external(sphere, **options)


def test_the_bar_counts_calls_and_failures(capsys):
    result = run(jm.external(lambda x: None if x[0] < 0 else x[1]), progress=True)
    assert f"60 calls, {result.nonfinite[0]} failed" in capsys.readouterr().err
