"""A search that is compiled apart from its functions is the same search, and is compiled once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from runner.examples import assert_same_bits

import jaxmeta as jm
from jaxmeta.runner import pacing
from jaxmeta.runner.engines import compiling

BOX = jm.Real(-5, 5, 3)
TIMES = np.linspace(0, 4, 20)


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def decay(p):
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2] - 2 * np.exp(-TIMES)


def without_derivatives(function):
    return lambda x: function(jax.pure_callback(lambda a: a, x, x, vmap_method="expand_dims"))


CASES = {
    "population": (jm.Problem(bowl, BOX, maximize=True), jm.DE(10)),
    "shrinking, mixed": (
        jm.Problem(lambda v: bowl(v[0]) + v[1], [jm.Real(0.1, 9, 2, log=True), jm.Integer(1, 5)]),
        jm.LSHADE(20),
    ),
    "gradients": (jm.Problem(bowl, BOX, ineq=lambda x: x.sum() - 1), jm.SQP()),
    "fit": (jm.least_squares(decay, jm.Real(0, 5, 3)), jm.LevenbergMarquardt(2, 6)),
    "differences": (
        jm.least_squares(without_derivatives(decay), jm.Real(0, 5, 3)),
        jm.LevenbergMarquardt(2, 6),
    ),
    "front": (jm.suites.zdt1(3), jm.NSGA2(12)),
    "noise": (jm.Problem(lambda x, key: bowl(x) + jax.random.normal(key), BOX), jm.DE(10)),
    "aux and repair": (
        jm.Problem(lambda x: (bowl(x), {"twice": 2 * x}), BOX, has_aux=True, repair=jnp.sort),
        jm.PSO(10),
    ),
    "in turn, unbounded": (
        jm.Problem(bowl, jm.Real(start=np.zeros(3))),
        jm.DE(6, update="in-turn"),
    ),
}
QUICK = ("population", "fit")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]
)
def test_it_makes_the_same_search_as_the_fused_program(name):
    """The run is brief, since rounding differs between the two and a search magnifies that."""
    budget = 30 if CASES[name][1].label() in ("SQP", "LevenbergMarquardt") else 65
    apart, fused = (
        jm.run(*CASES[name], trials=3, evaluations=budget, fuse=own) for own in (False, True)
    )
    for counter in ("evaluations", "generations", "gradients", "first_feasible", "stop"):
        assert_array_equal(getattr(apart, counter), getattr(fused, counter), counter)
    found, expected = (jax.tree.leaves((own.x, own.f, own.aux)) for own in (apart, fused))
    for pair in zip(found, expected, strict=True):
        assert_allclose(*pair, rtol=1e-3, atol=1e-3)
    assert_allclose(apart.history.f[:, -1], fused.history.f[:, -1], rtol=1e-3, atol=1e-3)


@pytest.fixture
def compiled(monkeypatch):
    """The names of the functions from which programs are compiled."""
    names = []
    plain = compiling.Program.__init__

    def counted(program, function, *arguments, **options):
        names.append(function.__name__)
        plain(program, function, *arguments, **options)

    monkeypatch.setattr(compiling.Program, "__init__", counted)
    return names


@pytest.mark.slow
def test_a_new_function_new_bounds_or_more_data_compile_no_search(compiled):
    def solved(shape, top, points):
        times = np.linspace(0, 4, points)
        seen = 2 * shape(1.3 * times)
        fit = jm.least_squares(lambda p: p[0] * shape(p[1] * times) - seen, jm.Real(0, top, 2))
        return jm.run(fit, fuse=False).best.x

    solved(lambda u: jnp.exp(-u), 5, 20)
    compiled.clear()
    assert_allclose(solved(lambda u: 1 / (1 + u), 7, 30), [2, 1.3], rtol=1e-3)
    assert compiled == ["of_leaves"] * 2  # its values, and its derivatives
    assert_allclose(solved(lambda u: 1 / (1 + u), 1.5, 30)[0], 1.5, rtol=1e-3)
    assert set(compiled) == {"of_leaves"}


@pytest.mark.slow
def test_a_functions_program_serves_every_algorithm(compiled):
    algorithms = [jm.DE(10), jm.PSO(14)]
    options = {"trials": 3, "evaluations": 65, "fuse": False}
    jm.compare(jm.Problem(bowl, BOX), algorithms, **options)
    compiled.clear()
    jm.compare(jm.Problem(lambda x: jnp.cosh(x).sum(), BOX), algorithms, **options)
    assert compiled == ["of_leaves"]


def test_fuse_is_a_flag():
    with pytest.raises(jm.InputError, match="fuse"):
        jm.run(*CASES["population"], fuse="yes")


@pytest.mark.slow
@pytest.mark.parametrize("fuse", [False, True])
def test_a_checkpoint_goes_on_with_the_other_engine(fuse, tmp_path):
    options = {"trials": 3, "checkpoint": tmp_path / "run.npz"}
    begun = jm.run(*CASES["fit"], evaluations=30, fuse=fuse, **options)
    ended = jm.run(*CASES["fit"], evaluations=400, fuse=not fuse, **options)
    assert_array_equal(ended.history.f[:, 0], begun.history.f[:, 0])
    assert_allclose(ended.x, np.tile([2, 1, 0], (3, 1)), atol=1e-3)


def test_the_chunks_and_a_resume_leave_no_trace(monkeypatch, tmp_path):
    problem, algorithm = CASES["fit"]
    options = {"trials": 3, "evaluations": 400, "fuse": False}
    straight = jm.run(problem, algorithm, **options)
    monkeypatch.setattr(pacing.Pacer, "length", lambda *_: 37)
    options["checkpoint"] = tmp_path / "run.npz"
    assert jm.run(problem, algorithm, callback=lambda _: True, **options).evaluations.max() < 400
    assert_same_bits(jm.run(problem, algorithm, **options), straight)


def test_a_jitted_function_with_rules_of_its_own_is_lowered_once(monkeypatch):
    @jax.custom_batching.custom_vmap
    def double(x):
        return 2 * x

    double.def_vmap(lambda size, batched, x: (2 * x, True))
    inner = jax.jit(double)

    def solved(scale):
        return jm.run(jm.Problem(lambda x: scale * bowl(inner(x)), BOX), jm.DE(10), evaluations=65)

    first = solved(1.0)
    with monkeypatch.context() as watched:
        watched.setattr(jax.stages.Lowered, "as_text", lambda *_: pytest.fail("lowered again"))
        assert_same_bits(solved(1.0), first)
    assert_allclose(solved(3.0).f, 3 * first.f, rtol=1e-5)


def test_a_simulation_of_many_residuals_takes_differences_for_reverse_mode():
    def method(residuals):
        def simulated(p):
            def step(y, _):
                return y * p[0], y + p[1]

            return reverse_only(jax.lax.scan(step, 1.0 + 0 * p[0], length=residuals)[1])

        fit = jm.least_squares(simulated, jm.Real(0, 1, 2))
        return jm.Solver(fit, jm.LevenbergMarquardt()).gradient_method

    reverse_only = jax.custom_vjp(lambda x: x)
    reverse_only.defvjp(lambda x: (x, None), lambda _, weights: (weights,))
    assert (method(3), method(60)) == ("reverse", "differences")
