"""WFG and the DTLZ variants against pymoo's independent implementations."""

import jax
import moocore
import numpy as np
import pytest
from pymoo.problems.many import cdtlz, dtlz, wfg

import jaxmeta as jm

PEERS = {f"wfg{n}": getattr(wfg, f"WFG{n}") for n in range(1, 10)} | {
    "inverted_dtlz1": dtlz.InvertedDTLZ1,
    "c1_dtlz1": cdtlz.C1DTLZ1,
    "c1_dtlz3": cdtlz.C1DTLZ3,
    "c2_dtlz2": cdtlz.C2DTLZ2,
    "c3_dtlz1": cdtlz.C3DTLZ1,
    "c3_dtlz4": cdtlz.C3DTLZ4,
}


def values(problem, x):
    return jax.device_get(jax.jit(problem.evaluate)(x))


@pytest.mark.parametrize("objectives", [2, 5])
@pytest.mark.parametrize("name", PEERS)
def test_values_at_random_points_and_the_true_front(name, objectives):
    problem = getattr(jm.suites, name)(objectives=objectives)
    upper = problem.space.upper
    x = np.random.default_rng(0).random((60, len(upper))) * upper
    x[30:, -len(upper) // 2 :] = (0.35 if "wfg" in name else 0.5) * upper[-len(upper) // 2 :] + 1e-4
    f, ineq, _ = values(problem, x)
    theirs = PEERS[name](n_var=len(upper), n_obj=objectives).evaluate(x, return_as_dictionary=True)
    np.testing.assert_allclose(f, theirs["F"], rtol=1e-8)
    np.testing.assert_allclose(ineq, theirs.get("G", ineq), rtol=1e-8, atol=1e-10)
    if name != "wfg3":
        feasible = f[(ineq <= 0).all(axis=1)]
        assert not (feasible[:, None] < problem.front - 1e-9).all(axis=-1).any()


@pytest.mark.parametrize("number", range(1, 8))
def test_the_best_distance_variables_reach_the_true_front(number):
    problem, rng = getattr(jm.suites, f"wfg{number}")(8, 2), np.random.default_rng(1)
    y = np.full((3000, 8), 0.35)
    y[:, :4] = rng.random((3000, 1)) ** (50 if number == 1 else 1)
    f = values(problem, y * problem.space.upper).f
    # WFG1 raises the rounding error of 0.35 to the power 0.02, which lifts both objectives alike.
    f = f - f.min() * (number == 1)
    assert moocore.igd(problem.front, f[moocore.is_nondominated(f)]) < 0.01


def test_the_inverted_sphere_and_the_fronts_that_constraints_make():
    problem = jm.suites.inverted_dtlz2(4)
    x = np.random.default_rng(0).random((20, 4))
    g = ((x[:, 2:] - 0.5) ** 2).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(values(problem, x).f, 1 + g - dtlz.DTLZ2(4, 3).evaluate(x))
    np.testing.assert_allclose(np.linalg.norm(1 - problem.front, axis=1), 1)
    for made, limits in [
        (jm.suites.c3_dtlz1(), cdtlz.constraint_c3_linear),
        (jm.suites.c3_dtlz4(), cdtlz.constraint_c3_spherical),
    ]:
        np.testing.assert_allclose(limits(made.front).max(axis=1), 0, atol=1e-12)


def test_sizes_that_wfg_cannot_have_are_explained():
    with pytest.raises(jm.InputError, match="multiple of 3"):
        jm.suites.wfg4(objectives=4, position=4)
    with pytest.raises(jm.InputError, match="even dim - position"):
        jm.suites.wfg2(9)


@pytest.mark.parametrize(("objectives", "radius"), [(3, 9), (8, 12.5), (10, 15), (15, 15)])
def test_the_shell_of_c1_dtlz3_has_jain_and_debs_radius(objectives, radius):
    problem = jm.suites.c1_dtlz3(objectives + 1, objectives)
    on_the_front = values(problem, np.full((1, objectives + 1), 0.5))
    assert on_the_front.ineq.item() == pytest.approx((1 - 16) * (radius**2 - 1))
