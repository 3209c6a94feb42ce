import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

import jaxmeta as jm
from jaxmeta.base.kernels import tuned_for
from jaxmeta.files import machine

TIMES = np.linspace(0, 4, 12)
CENTRES = np.random.default_rng(0).uniform(-3, 3, (75, 2))
INSTANCES = {"centre": CENTRES, "top": np.linspace(-1, 4, 75)}
SOLUTIONS = np.minimum(CENTRES, INSTANCES["top"][:, None])


def nearest(own):
    def value(x):
        return jnp.sum((x - own["centre"]) ** 2), x - own["centre"]

    return jm.Problem(value, jm.Real(-5, own["top"], 2), has_aux=True)


def run_each(instances=INSTANCES, **options):
    return jm.run_each(nearest, instances, jm.DE(10), 2, **{"tol": 1e-5} | options)


@pytest.fixture(scope="module")
def whole():
    return run_each()


def test_every_instance_is_solved_inside_its_own_bounds(whole, tmp_path):
    whole.save(tmp_path / "each.npz")
    for each in (whole, jm.load(tmp_path / "each.npz")):
        assert np.median(np.abs(each.x - SOLUTIONS)) < 1e-3 and each.feasible.all()
        assert (each.x.max(axis=1) <= INSTANCES["top"] + 1e-6).all()
        assert_allclose(each.aux, each.x - CENTRES, atol=1e-6)
        assert_array_equal(each.f, [result.best.f for result in each])
        assert_array_equal(each.evaluations, [result.evaluations.sum() for result in each])
        assert_array_equal(each.to_pandas()[["x[0]", "x[1]"]], each.x)
        assert_array_equal(each.to_pandas().trial, [result.best.trial for result in each])
    assert len(whole) == 75 and whole[-1].trials == 2 and "75 instances" in repr(whole)


def test_an_instance_runs_as_it_would_alone_and_ends_by_itself(whole):
    alone = jm.run(nearest({"centre": CENTRES[70], "top": 4.0}), jm.DE(10), trials=2, target=1e-2)
    own = {"centre": CENTRES, "top": np.full(75, 4.0)}
    each = run_each(own, tol=None, target=1e-2, history=20)
    assert_array_equal(each[70].evaluations, alone.evaluations)
    assert_allclose(each[70].x, alone.x, atol=1e-4)
    assert len(set(each.evaluations)) > 10
    assert (np.diff(each[70].history.f) <= 0).all() and each[70].history.f.shape[1] > 5


def test_a_gpu_would_find_the_same(whole):
    with tuned_for("gpu"):
        assert np.median(np.abs(run_each().x - whole.x)) < 1e-3


def test_a_stopped_run_marks_what_it_has_not_begun_and_goes_on(whole, tmp_path):
    path = tmp_path / "each.npz"
    early = run_each(checkpoint=path, callback=lambda so_far: len(so_far) == 75)
    waiting = early.stop == "not begun"
    assert (waiting.any() or machine.cores() > 2) and len(early.to_pandas()) == 75
    assert np.isnan(early.x[waiting]).all() and not early.evaluations[waiting].any()
    with pytest.raises(jm.InputError, match="instances"):
        run_each(INSTANCES | {"top": np.append(INSTANCES["top"][:-1], 3)}, checkpoint=path)
    assert_array_equal(run_each(checkpoint=path).x, whole.x)
    assert_array_equal(jm.load(path).x, whole.x)


def test_the_default_fits_as_well_as_scipy_from_a_table_with_starts():
    random = np.random.default_rng(1)
    truth = random.uniform([1, 0.5], [5, 2], (40, 2))
    curves = truth[:, :1] * np.exp(-truth[:, 1:] * TIMES) + 0.05 * random.normal(size=(40, 12))
    curves[3] = np.nan

    def residuals(p, curve, xp=jnp):
        return p[0] * xp.exp(-p[1] * TIMES) - curve

    def fit(row):
        space = jm.Real(0, None, start=jnp.array([row["height"], 1.0]))
        return jm.least_squares(residuals, space, data=jnp.asarray(curves)[row["number"]])

    table = pd.DataFrame({"number": range(40), "height": truth[:, 0].round()})
    each = jm.run_each(fit, table, evaluations=2000)
    assert_array_equal(each.feasible, np.arange(40) != 3)
    right = [least_squares(residuals, [1, 1], args=(curve, np)).x for curve in curves[4:]]
    assert_allclose(each.x[4:], right, atol=5e-3)


@pytest.mark.slow
def test_instances_go_through_the_stages_of_the_default_apart():
    def ripples(own):
        def value(x):
            return jnp.sum((x - own[:2]) ** 2 + own[2] * (1 - jnp.cos(7 * (x - own[:2]))))

        return jm.Problem(value, jm.Real(-5, 5, 2))

    each = jm.run_each(ripples, np.column_stack([CENTRES, np.arange(75) % 2 * 5.0]))
    assert_allclose(each.x, CENTRES, atol=1e-2)
    assert set(each.stop) == {"converged"}


def test_each_instance_has_its_front():
    def two_points(c):
        return jm.Problem(lambda x: [x**2, (x - c) ** 2], jm.Real(-5, 5))

    each = jm.run_each(two_points, np.arange(1, 5, 0.2), jm.NSGA2(12), generations=40)
    assert_allclose([own.fronts[0].x.max() for own in each], np.arange(1, 5, 0.2), atol=0.1)
    with pytest.raises(jm.InputError, match="fronts"):
        each.x  # noqa: B018


@pytest.mark.parametrize(
    ("make", "instances", "options", "message"),
    [
        (nearest, {"centre": CENTRES, "top": np.ones(3)}, {}, r"\(75, 2\) and .* \(3,\)"),
        (nearest, {"centre": CENTRES[:0], "top": np.ones(0)}, {}, "a row for each"),
        (nearest, INSTANCES | {"top": np.arange(0, -75.0, -1)}, {}, "bounds of instance 6 "),
        (nearest, INSTANCES, {"evalutions": 9}, "did you mean"),
        (nearest, INSTANCES, {"record": ["evaluated"]}, "cannot record"),
        (nearest, {"name": np.array(["a"])}, {}, "must hold numbers"),
        (lambda c: jm.Problem(jnp.sum, jm.Real(0, float(c))), np.ones(2), {}, "cannot trace"),
        (lambda c: jm.Problem(jm.external(abs), jm.Real(0, 1)), np.ones(2), {}, "call jm.run"),
        (lambda c: c, np.ones(2), {}, "must be a jm.Problem"),
    ],
)
def test_bad_input_is_named(make, instances, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.run_each(make, instances, jm.DE(10), **options)
