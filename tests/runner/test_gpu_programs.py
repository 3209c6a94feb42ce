"""The programs that are chosen for a GPU, run or read on the CPU."""

import re

import cloudpickle
import jax
import moocore
import numpy as np
import pytest
from rounding import assert_close
from runner.examples import BOWL, DE, assert_same_bits, run

import jaxmeta as jm
from jaxmeta.base import kernels
from jaxmeta.base.kernels import tuned_for
from jaxmeta.operators import pareto
from jaxmeta.runner import job, pacing
from jaxmeta.runner.planning import plan
from jaxmeta.study import scheduling


@pytest.mark.parametrize("budget", [{"generations": 300, "patience": 90}, {"evaluations": 2000}])
def test_blocks_of_rounds_give_the_run_that_single_rounds_give(budget, monkeypatch):
    results = []
    for length in (7, 200):
        monkeypatch.setattr(pacing.Pacer, "length", lambda *_, length=length: length)
        with tuned_for("gpu"):
            results.append(run(history=9, **budget))
    assert_same_bits(*results)
    on_a_cpu = run(history=9, **budget).history
    np.testing.assert_array_equal(
        results[0].history.evaluations[:, :12], on_a_cpu.evaluations[:, :12]
    )
    assert_close(results[0].history.f[:, :12], on_a_cpu.f[:, :12])


def lowered(problem, algorithm):
    with tuned_for("gpu"):
        solver, keys = jm.Solver(problem, algorithm, generations=100), jm.trial_keys(0, 2)
        states = jax.eval_shape(jax.vmap(solver.init), keys)
        traced = jax.jit(jax.vmap(solver.step)).trace(states, keys)
        return traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    "algorithm", [DE, jm.SAASV(), jm.SA(), jm.OpenES()], ids=lambda a: a.label()
)
def test_a_generation_has_no_branch_or_loop_to_wait_for(algorithm):
    assert not re.search(r"stablehlo\.(case|if|while)", lowered(jm.suites.sphere(5), algorithm))


def test_products_keep_their_precision():
    products = re.findall("dot_general.*", lowered(jm.suites.zdt1(5), jm.DPMOGA()))
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "loops"), [(2, 0), (300, 0), (512, 0), (600, 1)])
@pytest.mark.parametrize("share", [1, 0.5])
def test_fronts_are_sorted_without_a_wait_or_when_large_in_one_loop(size, loops, share):
    rng, needed = np.random.default_rng(0), int(share * size)
    with tuned_for("gpu"):
        sort = jax.jit(lambda f: pareto.front_numbers(f, needed))
        for spread in (0, 0.001, 0.05, 9):
            f = rng.random((size, 1)) + spread * rng.random((size, 2))
            fronts = moocore.pareto_rank(f) - moocore.pareto_rank(f).min()
            expected = np.minimum(fronts, np.sort(fronts)[needed - 1] + 1)
            np.testing.assert_array_equal(sort(f), expected)
        traced = str(jax.make_jaxpr(sort)(f))
    assert (traced.count(" cond["), traced.count(" while[")) == (0, loops)


def test_a_run_that_is_pinned_to_the_cpu_gets_the_cpus_choices(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert kernels.backend() == "gpu"
    for device in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(device):
            assert kernels.backend() == "cpu"


def test_a_worker_with_a_gpu_chooses_its_own_batch_size(monkeypatch):
    sent = plan(BOWL, jm.DE(1000), trials=64, generations=1)
    parcel = cloudpickle.dumps((sent.spec.trials, sent.spec.recording, sent.batch_size))
    monkeypatch.setattr(job.Job, "execute", lambda self, progress: [self.batch_size])
    assert scheduling._run_parcel(parcel, True, True) == sent.batch_size == 1
    with tuned_for("gpu"):
        assert scheduling._run_parcel(parcel, True, True) == 64


def test_small_matrices_factored_side_by_side_are_cholesky_factors():
    roots = np.random.default_rng(0).normal(size=(3, 5, 5))
    matrices = roots @ roots.transpose(0, 2, 1)
    found = jax.jit(jax.vmap(kernels.cholesky))(matrices)
    assert_close(found, np.linalg.cholesky(matrices), atol=1e-10)
