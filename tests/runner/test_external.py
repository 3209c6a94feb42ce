import functools
import os
from concurrent.futures import BrokenExecutor

import numpy as np
import pytest
from rounding import assert_close
from runner.examples import DE, assert_same_bits

import jaxmeta as jm

BOX = jm.Real(-2, 2, size=2)


def sphere(x, centre=1.0):
    return ((x - centre) ** 2).sum(axis=-1)


def run(function, **options):
    return jm.run(jm.Problem(function, BOX), DE, trials=2, evaluations=100, **options)


def test_the_function_is_called_exactly_as_often_as_the_budget_says():
    seen = []

    def counted(x):
        seen.append(x.copy())
        value = float(sphere(x))
        x[:] = 99  # the run must not see this
        return value

    result = run(jm.external(counted))
    assert len(seen) == result.evaluations.sum() == 200
    assert np.abs(seen).max() <= 2
    assert result.best.f == sphere(np.array(seen)).min()
    assert_same_bits(result, run(jm.external(sphere)))


def test_batches_give_the_same_run():
    batched = jm.external(lambda x: (x[:, 0] - 1) ** 2 + (x[:, 1] - 1) ** 2, batched=True)
    assert_same_bits(run(batched), run(jm.external(sphere)))


def test_workers_give_the_same_run_also_after_one_has_crashed(tmp_path):
    parent, fuse = os.getpid(), tmp_path / "fuse"

    def simulate(x):
        assert os.getpid() != parent
        if fuse.exists():
            os._exit(1)
        return ((x - 1.0) ** 2).sum()

    function = jm.external(simulate, workers=2)
    fuse.touch()
    with pytest.raises(BrokenExecutor):
        run(function)
    fuse.unlink()
    assert_same_bits(run(function), run(jm.external(sphere)))


def test_an_external_constraint_beside_traced_functions():
    problem = jm.Problem(
        sphere,
        BOX,
        ineq=jm.external(lambda x, centre: max(x[0] - centre / 2, -1)),
        eq=lambda x, centre: x[1] + centre,
        eq_tol=0.25,
        data=1.0,
    )
    assert_close(jm.run(problem, generations=150, algorithm=jm.DE(30)).x, [[0.5, -0.75]], atol=1e-4)


def test_labels_data_and_constraints_from_one_call(tmp_path):
    def design(x, data):
        price = {"steel": 1.0, "wood": 3.0, ("carbon", 2): 9.0}[x["material"]]
        return jm.Evaluation(price * x["size"], ineq=[x["size"] - data, price - 5])

    space = {"material": jm.Choice(["steel", "wood", ("carbon", 2)]), "size": jm.Integer(1, 6)}
    function = jm.external(design, outputs=jm.Evaluation(f=1, ineq=2))
    problem = jm.Problem(function, space, data=4, maximize=True)
    result = jm.run(problem, DE, generations=30, x0={"material": ("carbon", 2), "size": 6})
    assert (result.best.x, result.best.f) == ({"material": "wood", "size": 4}, 12)
    result.save(tmp_path / "labels.npz")
    assert_same_bits(jm.load(tmp_path / "labels.npz"), result)


def test_a_noisy_function_gets_a_fresh_key_at_each_call():
    keys = []
    run(jm.external(lambda x, key: keys.append(tuple(key)) or 0.0))
    assert len(set(keys)) == 200


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (jm.external(lambda x: x), r"jm\.external\(fn, outputs=2\)"),
        (jm.external(lambda x: jm.Evaluation(0.0, x)), r"Evaluation\(f=1, ineq=2, eq=0\)"),
        (jm.external(lambda x: "1", on_error="skip"), "must return a number"),
        (jm.external(lambda x: np.ones((1, 1))), r"got shape \(1, 1\)"),
        (jm.external(lambda x: x.sum(), batched=True), r"must return shape \(18,\)"),
        (jm.external(None), "use Solver.ask and tell"),
    ],
)
def test_wrong_outputs_are_explained(function, message):
    with pytest.raises(jm.InputError, match=message):
        run(function)


def failing_after(calls, error):
    """A function that raises once, and the points that it was given."""
    seen = []

    def simulate(x):
        seen.append(x.copy())
        if len(seen) == calls + 1:
            raise error
        return sphere(x)

    return jm.external(simulate), seen


@pytest.mark.usefixtures("short_chunks")
def test_an_exception_shows_the_candidate_and_the_checkpoint_survives(tmp_path):
    function, seen = failing_after(60, ZeroDivisionError("the mesh collapsed"))
    with pytest.raises(ZeroDivisionError, match="the mesh collapsed") as caught:
        run(function, checkpoint=tmp_path / "run.npz")
    assert repr(float(seen[-1][0])) in caught.value.__notes__[0]
    assert jm.load(tmp_path / "run.npz").evaluations.sum() == 60
    assert_same_bits(run(function, checkpoint=tmp_path / "run.npz"), run(jm.external(sphere)))
    assert len(seen) == 201


def test_a_failure_keeps_the_calls_made_since_the_chunk_began(tmp_path):
    function, _ = failing_after(150, RuntimeError("no licence"))
    with pytest.raises(RuntimeError):
        run(function, checkpoint=tmp_path / "run.npz")
    assert jm.load(tmp_path / "run.npz").evaluations.sum() == 150
    assert_same_bits(run(function, checkpoint=tmp_path / "run.npz"), run(jm.external(sphere)))


@pytest.mark.filterwarnings("ignore:the run was interrupted")
def test_ctrl_c_inside_the_function_returns_what_was_found(monkeypatch):
    monkeypatch.setattr("jaxmeta.runner.run._SOON_SECONDS", 0)
    function, seen = failing_after(150, KeyboardInterrupt())
    result = run(function)
    assert set(result.stop) == {"interrupted"}
    assert result.evaluations.sum() == len(result.evaluated()) == 150
    assert result.best.f == sphere(np.array(seen[:150])).min()
    function, seen = failing_after(3, KeyboardInterrupt())
    assert run(function).best.f == sphere(np.array(seen[:3])).min()
    with pytest.raises(KeyboardInterrupt):
        run(failing_after(0, KeyboardInterrupt())[0])


def test_a_checkpoint_tells_bound_arguments_apart(tmp_path):
    def at(centre):
        function = jm.external(functools.partial(sphere, centre=centre))
        return run(function, checkpoint=tmp_path / "run.npz")

    assert_same_bits(at(0.5), at(0.5))
    with pytest.raises(jm.InputError, match="another run: problem external objective"):
        at(0.6)
