"""What runs alone also runs inside another run, with a checkpoint, and beside equinox."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm

eqx = pytest.importorskip("equinox")
KEY = jax.random.key(0)


@pytest.mark.slow
def test_the_default_tunes_a_setting_of_an_inner_solver():
    def score(scale):
        return jm.Solver(jm.suites.sphere(2), jm.DE(8, scale=scale), generations=5).run(KEY).best.f

    found = jm.run(jm.Problem(score, jm.Real(0.1, 1.0)), evaluations=100).best
    assert_allclose(found.f, score(found.x), rtol=1e-5)
    assert found.f <= np.median([score(scale) for scale in np.linspace(0.1, 1, 5)])


def test_an_optimiser_that_holds_a_key_resumes_to_equal_bits(tmp_path):
    problem, noisy = jm.suites.sphere(5), jm.OpenES(optimizer=optax.noisy_sgd(0.1, key=0))
    options = {"evaluations": 2000, "trials": 2, "checkpoint": tmp_path / "run.npz"}
    stopped = jm.run(problem, noisy, callback=lambda so_far: True, **options)
    assert stopped.evaluations.max() < 2000
    straight = jm.run(problem, noisy, evaluations=2000, trials=2)
    assert_array_equal(jm.run(problem, noisy, **options).x, straight.x)


def test_an_answer_that_a_jump_holds_back_has_no_derivative():
    def answer(centre):
        fee = jm.Problem(lambda x: (x - centre) ** 2 + 10.0 * (x > 1.8), jm.Real(-5, 5))
        return jm.Solver(fee, jm.DE(20), generations=150).run(KEY).best.x

    slope = jax.jit(jax.grad(answer))
    assert np.isnan(slope(2.0))
    assert_allclose(slope(1.7), 1)


def test_a_solve_that_throws_is_reported_with_its_point():
    def guarded(x):
        return eqx.error_if(-x, x > 0.999, "too many steps")

    with pytest.raises(Exception, match=r"threw at x = (0\.999|1\.0).*too many steps.*throw=False"):
        jm.run(jm.Problem(guarded, jm.Real(0, 1)), jm.DE(8), generations=200)


def test_a_whole_equinox_module_is_answered_with_partition():
    model = eqx.nn.MLP(2, 1, 3, 1, key=KEY)
    with pytest.raises(jm.InputError, match=r"eqx\.partition"):
        jm.around(model)
    with pytest.raises(jm.InputError, match=r"eqx\.partition"):
        jm.run(jm.Problem(lambda x, own: jnp.sum(own(x)), jm.Real(0, 1, 2), data=model))
