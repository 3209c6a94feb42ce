"""Being stopped is no failure, and loses nothing; workers come, go and print."""

import collections
import contextlib
import json
import os
import signal
import stat
import subprocess
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from runner.examples import python

import jaxmeta as jm

BOX = jm.Real(-1, 1, 2)
_WITH_WORKERS = """
import os, subprocess, jaxmeta as jm
def simulate(x):
    print(flush=True)
    if subprocess.run(["sleep", "0.15"]).returncode:
        raise RuntimeError("no output")
    with open("finished", "a") as file:
        file.write(f"{x.tobytes().hex()}\\n")
    return float(x @ x)
problem = jm.Problem(jm.external(simulate, workers=2, on_error="skip"), jm.Real(-1, 1, 2))
jm.run(problem, jm.DE(8), evaluations=200, checkpoint="run.npz")
"""


def left_in(folder):
    """The processes that work in a folder, once they have had time to end."""

    def alive():
        every = psutil.process_iter(["cwd", "status"])
        return [p for p in every if p.info["cwd"] == str(folder) and p.info["status"] != "zombie"]

    deadline = time.monotonic() + 10
    while alive() and time.monotonic() < deadline:
        time.sleep(0.05)
    return alive()


@pytest.mark.slow
@pytest.mark.usefixtures("programs_on_disk")
def test_a_run_that_is_ended_twelve_times_pays_for_each_call_once(tmp_path):
    random = np.random.default_rng(0)
    options = {"folder": tmp_path, "stdout": subprocess.PIPE, "start_new_session": True}
    for way in np.arange(12) % 3:
        with python(_WITH_WORKERS, **options) as run:
            run.stdout.readline()
            time.sleep(random.uniform(0, 0.5))
            for process in psutil.Process(run.pid).children(recursive=True) if way == 2 else ():
                if process.pid != run.pid:  # as a scheduler does: every process, the run last
                    with contextlib.suppress(psutil.NoSuchProcess):
                        process.terminate()
            os.killpg(run.pid, signal.SIGTERM if way else signal.SIGKILL)
            assert run.wait(60) == -(signal.SIGTERM if way else signal.SIGKILL)
        assert left_in(tmp_path) == []
    with python(_WITH_WORKERS, **options) as run:
        run.communicate()
    assert jm.load(tmp_path / "run.npz").evaluated().status.tolist() == ["ok"] * 200
    finished = collections.Counter((tmp_path / "finished").read_text().split())
    assert len(finished) == 200
    # On a busy machine, a kill can fall between a function's last line and the journal's entry.
    assert finished.total() <= 201


@pytest.mark.slow
@pytest.mark.parametrize("handler", ["signal.SIG_DFL", "lambda *_: sys.exit(143)"])
def test_sigterm_saves_the_run_and_ends_it_with_its_programs(handler, tmp_path):
    code = f"""
import os, signal, subprocess, jaxmeta as jm
signal.signal(signal.SIGTERM, {handler})
calls = []
def simulate(x):
    calls.append(x)
    if len(calls) == 11:
        program = subprocess.Popen(["sleep", "600"])
        os.kill(os.getpid(), signal.SIGTERM)
        program.wait()
    return float(x @ x)
problem = jm.Problem(jm.external(simulate, on_error="skip"), jm.Real(-1, 1, 2))
jm.run(problem, jm.DE(8), evaluations=80, checkpoint="run.npz")
"""
    with python(code, folder=tmp_path) as run:
        assert run.wait(120) == (143 if "143" in handler else -signal.SIGTERM)
    assert jm.load(tmp_path / "run.npz").evaluated().status.tolist() == ["ok"] * 10
    assert left_in(tmp_path) == [] and not (tmp_path / "run.npz.journal").exists()


def test_a_worker_that_holds_the_interpreters_lock_ends_with_a_killed_run(tmp_path):
    code = """
import ctypes, subprocess, jaxmeta as jm
def simulate(x):
    subprocess.Popen(["sleep", "600"])
    print(flush=True)
    ctypes.PyDLL(None).sleep(600)
jm.Problem(jm.external(simulate, workers=2), jm.Real(0, 1)).evaluate(0.5)
"""
    with python(code, folder=tmp_path, stdout=subprocess.PIPE) as run:
        run.stdout.readline()
        run.kill()
    assert left_in(tmp_path) == []


def test_what_a_worker_prints_as_it_starts_is_passed_on(tmp_path, monkeypatch, capsys):
    (tmp_path / "sitecustomize.py").write_text("print('Loading site settings', end='')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    assert (
        jm.Problem(jm.external(lambda x: 2 * x, timeout=60), jm.Real(0, 1)).evaluate(0.25).f == 0.5
    )
    assert "Loading site settings" in capsys.readouterr().out


@pytest.mark.parametrize("period", [5, 1])
def test_a_cancelled_call_is_made_again_but_not_for_ever(period):
    class Cancelling(ThreadPoolExecutor):
        count = 0

        def submit(self, *call):
            self.count += 1
            if self.count % period or self.count > 40:
                return super().submit(*call)
            (future := Future()).cancel()
            return future

    refused = (
        pytest.raises(RuntimeError, match="cancelled") if period == 1 else contextlib.nullcontext()
    )
    with Cancelling(2) as pool, refused:
        problem = jm.Problem(jm.external(lambda x: x @ x, workers=pool, on_error="skip"), BOX)
        assert set(jm.run(problem, jm.DE(4), evaluations=12).evaluated().status) == {"ok"}


@pytest.mark.slow
@pytest.mark.optimised
def test_a_cluster_is_used_at_its_width_as_it_grows_and_shrinks(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local)

    def simulate(x):
        began = time.time()
        time.sleep(0.7)
        (tmp_path / f"{began} {time.time()}").touch()
        return float(x @ x)

    def resize(so_far):
        cluster.scale(5 if 5 <= so_far.evaluations[0] < 24 else 1)

    with cluster, distributed.Client(cluster) as client:
        problem = jm.Problem(jm.external(simulate, workers=client), BOX)
        result = jm.run(problem, jm.ModelSearch(4, 32), evaluations=32, callback=resize)
    spans = [[*map(float, path.name.split())] for path in tmp_path.iterdir()]
    assert max(sum(a <= began < b for a, b in spans) for began, _ in spans) >= 4
    assert result.evaluated().status.tolist() == ["ok"] * 32


def test_the_journal_is_strict_json_and_the_folder_is_synced(tmp_path, monkeypatch):
    values, loaded, synced, fsync = [1.0, np.nan, np.inf, -np.inf], [], [], os.fsync
    path = tmp_path / "new" / "run.npz"

    def simulate(x):
        if len(lines := Path(f"{path}.journal").read_text().splitlines()) == 5:
            [json.loads(line, parse_constant=pytest.fail) for line in lines]
            loaded.extend(jm.load(path).evaluated().f)
        return values[(len(lines) - 1) % 4]

    def noting(file):
        if stat.S_ISDIR(os.fstat(file).st_mode):
            synced.append({own.name for own in path.parent.iterdir()})
        fsync(file)

    monkeypatch.setattr(os, "fsync", noting)
    jm.run(
        jm.Problem(jm.external(simulate, version=1), BOX), jm.DE(6), evaluations=6, checkpoint=path
    )
    np.testing.assert_array_equal(loaded, values)
    assert synced[:3] == [set(), {"run.npz"}, {"run.npz", "run.npz.journal"}]


def test_a_refusal_names_the_argument_and_never_advises_deleting(tmp_path):
    problem = jm.Problem(jm.external(lambda x: x * x), jm.Real(0, 1))
    options = {"evaluations": 8, "checkpoint": tmp_path / "run.npz"}
    table = jm.run(problem, jm.DE(4), **options).evaluated()
    for name in ("known", "x0"):
        with pytest.raises(jm.InputError, match=f"{name} was given other points") as refusal:
            jm.run(problem, jm.DE(4), **options, **{name: table[:2]})
        assert "delete" not in str(refusal.value).lower().replace(str(tmp_path).lower(), "")
