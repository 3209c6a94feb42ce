"""A study on a real scheduler and two worker processes, all on loopback."""

import shutil
import subprocess
import sys

import pytest

import jaxmeta as jm
from jaxmeta.cli import main

distributed = pytest.importorskip("distributed")

PROBLEM = """
import jaxmeta as jm
from shape import bowl

problem = jm.Problem(bowl, jm.Real(-5, 5, 2), data=[0.1])
"""
SHAPE = "def bowl(x, data):\n    return (x - data[0]) @ (x - data[0])\n"
STUDY = """
trials = 3
generations = 30
problems = [{ use = "problem.py" }]
algorithms = [{ use = "DE", population = 10, grid = { scale = [0.3, 0.4, 0.5, 0.6, 0.7, 0.8] } }]
"""


@pytest.fixture
def cluster(tmp_path_factory):
    """A client, and the worker processes by name."""
    scratch, local = tmp_path_factory.mktemp("workers"), "127.0.0.1"
    command = [sys.executable, "-m", "distributed.cli.dask_worker", "--no-nanny", "--nthreads=1"]
    command += ["--no-dashboard", f"--host={local}", f"--dashboard-address={local}:0"]
    with (
        distributed.LocalCluster(
            n_workers=0,
            host=local,
            dashboard_address=f"{local}:0",
            scheduler_kwargs={"dashboard": False},
        ) as scheduler,
        distributed.Client(scheduler, set_as_default=False) as client,
    ):
        workers = {
            name: subprocess.Popen(
                [*command, f"--name={name}", scheduler.scheduler_address], cwd=scratch
            )
            for name in ("first", "second")
        }
        try:
            client.wait_for_workers(2, timeout=180)
            yield client, workers
        finally:
            for worker in workers.values():
                worker.kill()
                worker.wait()


@pytest.mark.slow
def test_workers_give_the_local_results_also_when_one_is_killed(
    cluster, write, tmp_path, monkeypatch, without_plots
):
    client, workers = cluster

    def study():
        write(PROBLEM, "user/problem.py")
        write(SHAPE, "user/shape.py")
        return write(STUDY, "user/study.toml")

    def trials(name):
        return (tmp_path / name / "trials.csv").read_bytes()

    jm.run_study(study(), tmp_path / "local")
    address = client.scheduler.address
    arguments = ["--out", str(tmp_path / "command"), "--no-cache", "--scheduler", address]
    submit = distributed.Client.submit

    def submit_without_the_files(*given, **options):
        shutil.rmtree(tmp_path / "user", ignore_errors=True)
        return submit(*given, **options)

    monkeypatch.setattr(distributed.Client, "submit", submit_without_the_files)
    assert main(["run", str(study()), *arguments]) == 0
    assert trials("command") == trials("local")
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    # After the first cell, the worker has cells to run, or results not yet fetched.
    jm.run_study(study(), tmp_path / "killed", client=client, log=lambda _: workers["first"].kill())
    assert workers["first"].wait() != 0
    assert trials("killed") == trials("local")


@pytest.mark.slow
def test_a_client_makes_an_external_functions_calls(cluster):
    def solve(workers):
        function = jm.external(lambda x: float(x @ x), workers=workers)
        return jm.run(jm.Problem(function, jm.Real(-1, 1, 2)), jm.DE(8), evaluations=40).evaluated()

    assert solve(cluster[0]).f.tolist() == solve(1).f.tolist()
    assert sum(cluster[0].run(lambda dask_worker: dask_worker.state.executed_count).values()) == 40
