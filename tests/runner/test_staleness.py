"""Old work is never passed off as new: compiled programs, checkpoints and study cells."""

import dataclasses
import functools
import mmap
import pathlib
import subprocess
import sys
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.extend import core
from jax.interpreters import batching, mlir
from rounding import assert_close
from runner.examples import python

import jaxmeta as jm
from jaxmeta.base.digests import UNKNOWN, digest
from jaxmeta.runner.planning import plan
from jaxmeta.storage import identity

BOX, DE, KEY = jm.Real(-5, 5, 2), jm.DE(10), jax.random.key(0)
CENTRE = 1.0


def solved(objective, algorithm=DE):
    return jm.run(jm.Problem(objective, BOX), algorithm, generations=80).best.x


class Held:
    def __init__(self, centre):
        self.centre, self.calls = centre, 0

    def __call__(self, x):
        self.calls += 1
        return ((x - self.centre) ** 2).sum()


def test_every_change_that_a_direct_call_sees_is_seen(monkeypatch):
    table, held, array = {"c": 1.0}, Held(1.0), np.ones(2)
    behind_vmap = jax.vmap(lambda value: (value - CENTRE) ** 2)
    objectives = [
        lambda x: jnp.sum((x - table["c"]) ** 2),
        held,
        lambda x: jnp.sum((x - array) ** 2),
        lambda x: behind_vmap(x).sum(),
    ]
    for centre in (1.0, 3.0):
        table["c"] = held.centre = array[:] = centre
        monkeypatch.setitem(globals(), "CENTRE", centre)
        for objective in objectives:
            assert_close(solved(objective), centre, atol=1e-2)


@pytest.mark.parametrize("x64", [True, False])
def test_a_closed_over_array_is_an_argument_of_one_program(x64):
    array, engines = np.ones(2), set()
    with jax.enable_x64(x64):
        for centre in (1.0, -2.0):
            array[:] = centre
            job = plan(jm.Problem(lambda x: jnp.sum((x - array) ** 2), BOX), DE, generations=80)
            assert_close(job.execute()[0].best.x, centre, atol=1e-2)
            engines.add(job.prepare())
    assert len(engines) == 1


def test_a_solver_reads_its_functions_for_each_trial_and_not_for_each_step():
    held = Held(1.0)
    solver = jm.Solver(jm.Problem(held, BOX), DE, generations=80)
    solver.run(KEY)
    held.centre = 3.0
    assert_close(solver.run(KEY).best.x, 3, atol=1e-2)
    state, traces = solver.init(KEY), held.calls
    solver.step(solver.step(state, KEY), KEY)
    assert held.calls == traces


def test_a_change_in_the_users_schedule_is_seen():
    sizes = {"now": 2}
    algorithm = jm.RPDE(10, reference_size=lambda generation: sizes["now"] + 0 * generation)
    for sizes["now"] in (2, 7):
        result = jm.run(jm.suites.sphere(2), algorithm, generations=2)
        assert result.history.reference_size[0, -1] == sizes["now"]


def test_a_callback_is_that_of_the_present_function():
    def reporting_to(seen):
        return lambda x: jax.debug.callback(lambda value: seen.append(value), x[0]) or x @ x

    for seen in ([], []):
        jm.run(jm.Problem(reporting_to(seen), BOX), DE, generations=1)
        assert len(seen) == 20


def test_the_pace_of_other_data_is_not_trusted():
    def job(work):
        problem = jm.Problem(lambda x, work: x @ x + work, BOX, data=work)
        return plan(problem, DE, generations=5)

    job(1.0).execute()
    assert job(1.0).pacer(timed=False).pace is not None
    assert job(1.0).pacer(timed=True).pace is job(2.0).pacer(timed=False).pace is None


@dataclasses.dataclass(frozen=True)
class Config:
    centre: float


def simulate(config, x):
    return float(np.sum((x - config.centre) ** 2))


def closure(centre):
    return lambda x: simulate(Config(centre), x)


def default_argument(centre):
    def function(x, centre=centre):
        return simulate(Config(centre), x)

    return function


def resume(function, path, version=None, **options):
    problem = jm.Problem(jm.external(function, version=version), BOX)
    return jm.run(problem, DE, evaluations=100, checkpoint=path / "run.npz", **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda c: functools.partial(simulate, Config(c)),
        lambda c: functools.partial(simulate, types.SimpleNamespace(centre=np.full(2, c))),
        lambda c: functools.partial(simulate, pd.Series({"centre": c})),
        Held,
        lambda c: Held(c).__call__,
        closure,
        default_argument,
    ],
)
def test_a_checkpoint_knows_what_an_external_callable_holds(make, tmp_path):
    first = resume(make(1.0), tmp_path)
    assert resume(make(1.0), tmp_path).f == first.f
    with pytest.raises(jm.InputError, match=r"another run: problem external objective\."):
        resume(make(-3.0), tmp_path)


def test_what_a_function_changes_as_it_runs_is_no_part_of_it(tmp_path):
    held = Held(1.0)
    resume(held, tmp_path, callback=lambda _: True)
    resume(held, tmp_path)
    assert held.calls == 100


def reads_a_global(x):
    return simulate(Config(CENTRE), x)


def test_a_changed_global_is_a_warning_in_mid_run_and_an_error_after_it(tmp_path, monkeypatch):
    resume(reads_a_global, tmp_path, callback=lambda _: True)
    monkeypatch.setitem(globals(), "CENTRE", 2.0)
    with pytest.warns(UserWarning, match="the global CENTRE has changed"):
        resume(reads_a_global, tmp_path)
    monkeypatch.setitem(globals(), "CENTRE", 3.0)
    with pytest.raises(jm.InputError, match="the global CENTRE has changed"):
        resume(reads_a_global, tmp_path)


def test_what_cannot_be_read_is_refused_until_a_version_vouches_for_it(tmp_path):
    held = Held(1.0)
    held.lock, held.shared = threading.Lock(), mmap.mmap(-1, 8)
    with pytest.warns(UserWarning, match=r"objective\.shared cannot be compared"):
        resume(held, tmp_path, callback=lambda _: True)
    with pytest.raises(jm.InputError, match=r"objective\.shared cannot be compared.*version="):
        resume(held, tmp_path)
    resume(held, tmp_path, version="a")
    assert held.calls == 100
    with pytest.raises(jm.InputError, match="objective has changed"):
        resume(held, tmp_path, version="b")


def test_an_edit_to_a_small_part_of_the_box_is_seen(tmp_path):
    def run(depth):
        problem = jm.Problem(lambda x: x @ x - jnp.where(x @ x < 1e-4, depth, 0), BOX)
        return jm.run(problem, DE, generations=3, checkpoint=tmp_path / "run.npz")

    assert run(1.0).f == run(1.0).f
    with pytest.raises(jm.InputError, match="compute something else"):
        run(2.0)


SAME_EVERYWHERE = """
import json, pathlib, jax.numpy as jnp, numpy as np, optax, jaxmeta as jm
from jaxmeta.runner.planning import plan

class Simulator:
    def __init__(self):
        self.names, self.mesh, self.owner = {"lift", "drag", "yaw"}, np.arange(3.0), self
    def __call__(self, x, data):
        return 0.0

hosted = jm.Problem(jm.external(Simulator()), jm.Choice([np.sin, "a"]), data=[pathlib.Path("a")])
weights = np.arange(2.0)
traced = jm.Problem(lambda x: jax.nn.softplus(jnp.sort(x) @ weights), jm.Real(0, 1, 2))
algorithm = jm.RPDE(reference_size=optax.linear_schedule(5, 1, 9))
print(json.dumps([plan(p, algorithm).spec.identity() for p in (hosted, traced)]))
"""


def test_an_identity_is_the_same_in_a_new_process():
    children = [python(SAME_EVERYWHERE, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    first, second = (child.communicate()[0] for child in children)
    assert first == second
    assert "objective.mesh" in first
    assert UNKNOWN not in first


def test_digests_tell_values_apart():
    values = [1, 1.0, True, "1", [1], (1,), {1}, {"a": 1}, {"b": 1}, Config(1), Config(2), sys]
    values += [np.ones(2), np.ones((1, 2)), np.array(["a"], object), np.array(["b"], object)]
    values += [pathlib.Path("a"), pathlib.Path("b"), pd.DataFrame({"a": [1]}), np.sin, np.cos]
    values += [pd.DataFrame({"b": [1]}), np.random.default_rng(0), np.random.default_rng(1)]
    assert len({*map(digest, values), UNKNOWN}) == len(values) + 1


def with_a_root(centre):
    def solve(residual, guess):
        return guess - residual(guess)

    return lambda x: jnp.sum(
        (x - jax.lax.custom_root(lambda y: y - centre, 0.0, solve, solve)) ** 2
    )


def with_a_side(centre):
    side = "left" if centre == 1 else "right"
    return lambda x: jnp.sum((x - 1 - 2 * jnp.searchsorted(jnp.zeros(1), 0 * x, side=side)) ** 2)


def with_a_batching_rule(centre):
    bowl = jax.custom_batching.custom_vmap(lambda x: jnp.sum((x - 3) ** 2))
    bowl.def_vmap(lambda size, batched, points: (jnp.sum((points - centre) ** 2, axis=1), True))
    return lambda x: bowl(x)


def with_a_primitive(centre):
    shift = core.Primitive("shift")
    shift.def_abstract_eval(lambda x: x)
    mlir.register_lowering(shift, mlir.lower_fun(lambda x: x - centre, multiple_results=False))
    batching.defvectorized(shift)
    return lambda x: jnp.sum(shift.bind(x) ** 2)


def with_a_callback(centre):
    def shift(x):  # none of the points at which a checkpoint samples it lies near the centre
        return np.where(
            np.abs(x - centre).max(-1, keepdims=True) < 0.2, x - centre, abs(x - centre)
        )

    return lambda x: jnp.sum(jax.pure_callback(shift, x, x, vmap_method="broadcast_all") ** 2)


def with_a_forward_rule(centre):
    bowl = jax.custom_jvp(lambda x: jnp.sum((x - 3) ** 2))
    bowl.defjvps(lambda step, _, x: 2 * (x - centre) @ step)
    return lambda x: bowl(x)


def with_a_reverse_rule(centre):
    bowl = jax.custom_vjp(lambda x: jnp.sum((x - 3) ** 2))
    bowl.defvjp(lambda x: (bowl(x), x), lambda x, weight: (2 * (x - centre) * weight,))
    return lambda x: bowl(x)


@pytest.mark.parametrize(
    ("make", "algorithm"),
    [
        *((make, DE) for make in (with_a_root, with_a_side, with_a_batching_rule)),
        *((make, DE) for make in (with_a_primitive, with_a_callback)),
        *((make, jm.SQP()) for make in (with_a_forward_rule, with_a_reverse_rule)),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_what_lies_inside_an_operation_is_seen(make, algorithm, tmp_path):
    def job(centre):
        return plan(jm.Problem(make(centre), BOX), algorithm, generations=80)

    def program(centre):
        return jax.tree.structure(job(centre).spec.solver)

    assert program(1.0) != program(3.0)
    assert program(1.0) == program(1.0) or make is with_a_callback
    stored = job(1.0).spec.identity()
    assert job(1.0).spec.compare(stored) == (None, None)
    assert job(3.0).spec.compare(stored).difference
    if make in (with_a_root, with_a_batching_rule):
        for centre in (1.0, 3.0):
            assert_close(solved(make(centre)), centre, atol=1e-2)


def test_what_cannot_be_read_equals_nothing():
    def solver():
        return jm.Solver(jm.Problem(lambda x: unknown.bind(x).sum(), BOX), DE)

    unknown = core.Primitive("unknown")
    unknown.def_abstract_eval(lambda x: x)
    assert jax.tree.structure(solver()) != jax.tree.structure(solver())
    assert solver().evaluator.traces["objective"].inner_digest() == UNKNOWN


def test_after_an_upgrade_of_jax_the_stored_answer_must_keep_its_value(tmp_path, monkeypatch):
    def run(depth):
        problem = jm.Problem(lambda x: x @ x - jnp.where(x @ x < 0.01, depth, 0), BOX)
        return jm.run(problem, DE, generations=80, checkpoint=tmp_path / "run.npz")

    with monkeypatch.context() as earlier:
        earlier.setattr(jax, "__version__", "0.9")
        earlier.setitem(identity.versions(), "jax", "0.9")
        first = run(1.0)
    with pytest.raises(jm.InputError, match="other values at its best points"):
        run(2.0)
    assert run(1.0).f == first.f


def test_a_replaced_solver_is_the_one_that_those_arguments_make():
    def arguments(solver):
        leaves, structure = jax.tree.flatten(solver)
        return structure, [np.asarray(leaf).tolist() for leaf in leaves]

    def problem(low=-5, **options):
        return jm.Problem(lambda x: x @ x, jm.Real(low, 5, 2), **options)

    given = {"problem": problem(), "algorithm": DE, "evaluations": 400, "target": 0.5}
    solver = jm.Solver(**given)
    for change in (
        *({"problem": problem(2)}, {"problem": problem(maximize=True)}, {"algorithm": jm.PSO(7)}),
        *({"evaluations": 900}, {"target": None}, {"patience": 3}, {"x0": [1.0, 2.0]}),
    ):
        assert arguments(solver.replace(**change)) == arguments(jm.Solver(**given | change))
        assert arguments(solver.replace(**change)) != arguments(solver)
    assert solver.replace(generations=5).run(KEY).generation <= 5
    with pytest.raises(jm.InputError, match="did you mean 'evaluations'"):
        solver.replace(evalutions=5)

    copy, slower = jax.tree.map(jnp.asarray, solver), DE.replace(scale=0.3)
    assert arguments(copy.replace(algorithm=slower)) == arguments(solver.replace(algorithm=slower))
    for change in ({"evaluations": 900}, {"problem": problem(maximize=True)}):
        with pytest.raises(jm.InputError, match="make a new Solver"):
            copy.replace(**change)
