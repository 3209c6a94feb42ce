import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rounding import assert_close, by_precision
from runner.examples import BOWL, DE, RECORD, TRIALS, assert_same_bits, bowl_with, python, run
from scipy.spatial.distance import pdist

import jaxmeta as jm
from jaxmeta.base.kernels import tuned_for
from jaxmeta.files import machine
from jaxmeta.runner import capacity
from jaxmeta.runner.planning import plan
from jaxmeta.runner.recording import Timetable


def test_a_run_finds_the_constrained_optimum():
    result = run(evaluations=4000)
    assert result.evaluations.tolist() == [4000] * TRIALS
    assert set(result.status) == {"ok"}
    assert set(result.stop) == {"budget"}
    assert_close(result.best.x, [0.5, 0.5, 1], atol=1e-4)
    assert_close(result.f, ((result.x - 1) ** 2).sum(axis=1))
    assert result.best.f == result.f.min()
    assert "5 of 5" in str(result)
    frame = result.to_pandas(points=True)
    assert frame["f"].tolist() == result.f.tolist()
    assert frame["x[1]"].tolist() == result.x[:, 1].tolist()


def test_a_trial_depends_only_on_the_seed_and_its_number():
    result = run(generations=10, seed=3)
    assert_same_bits(result, run(generations=10, seed=3))
    assert_close(run(generations=10, seed=3, trials=1).x, result.x[:1])
    alone = jm.Solver(BOWL, DE, generations=10).run(jm.trial_keys(3, TRIALS)[4])
    assert_close(alone.best.x, result.x[4])
    assert len({*result.f, *run(generations=10, seed=4).f}) == 2 * TRIALS


def test_chunks_do_not_change_the_result(request):
    whole = run(generations=60, target=0.51, history=7)
    request.getfixturevalue("short_chunks")
    assert_same_bits(whole, run(generations=60, target=0.51, history=7))


def test_points_without_a_finite_value_are_counted_and_never_best():
    result = run(bowl_with(hole=0.0), generations=30)
    assert (result.nonfinite > 0).all()
    assert (result.x[:, 0] <= 0).all()
    assert np.isfinite(result.f).all()
    never = run(bowl_with(hole=-9.0), generations=3)
    assert set(never.status) == {"never finite"}
    assert never.nonfinite.tolist() == never.evaluations.tolist()
    assert "never finite" in str(never)


def test_with_nothing_feasible_the_least_violating_point_is_marked():
    result = run(bowl_with(limit=-5.0), generations=200)
    assert set(result.status) == {"infeasible"}
    assert not result.best.feasible
    assert result.best.violation == pytest.approx(1)
    assert "no solution" in str(result)
    assert set(run(bowl_with(limit=float("nan")), generations=3).status) == {"infeasible"}


def test_history_holds_what_its_population_implies():
    result = run(generations=20)
    history = result.history
    assert (history.generation == np.arange(21)).all()
    assert (history.evaluations == 9 * np.arange(1, 22)).all()
    assert history.f[:, -1].tolist() == result.f.tolist()
    x = history.population[2]
    assert_close(history.diversity[2], [pdist(p).mean() / 3**0.5 for p in x])
    feasible = x[..., 0] + x[..., 1] <= 1
    assert_close(history.feasible_share[2], feasible.mean(axis=1))
    least = np.where(feasible, ((x - 1) ** 2).sum(axis=2), np.inf).min(axis=1)
    assert_close(history.f[2], least)
    assert len(history.to_pandas()) == TRIALS * 21
    with pytest.raises(AttributeError, match="has no 'phase', only"):
        _ = history.phase


def test_a_long_history_is_thinned_not_changed():
    long, short = run(generations=20_000, history=20).history, run(generations=30).history
    marks = long.generation[0]
    assert len(marks) < 100
    assert (marks[0], marks[-1], np.diff(marks).max()) == (0, 20_000, 1000)
    early = marks[marks <= 30]
    assert (long.f[:, : len(early)] == short.f[:, early]).all()
    assert run(generations=30, history=0).history.generation[0].tolist() == [0, 30]
    with jax.enable_x64(True):
        endless = jm.Solver(BOWL, DE, generations=10**15)
    assert len(Timetable(100, endless).until(10**15)) < 400


def test_a_trial_that_reaches_its_target_repeats_its_last_record():
    result = run(generations=100, target=0.6, history=1000)
    assert set(result.stop) == {"target"}
    assert ((result.f <= 0.6) & result.feasible).all()
    expected = np.minimum(np.arange(result.generations.max() + 1), result.generations[:, None])
    assert result.history.generation.tolist() == expected.tolist()


def test_seconds_stop_an_endless_run():
    result = run(generations=by_precision(10**12, 10**8), seconds=0.05)
    assert result.stop.tolist() == ["time"] * TRIALS
    assert (result.evaluations == 9 * (result.generations + 1)).all()


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.filterwarnings("ignore:the run was interrupted")
@pytest.mark.parametrize("reason", ["callback", "interrupted"])
def test_a_stopped_run_returns_what_it_found(reason):
    def stop_at_three(so_far):
        assert set(so_far.stop) == {"running"}
        if so_far.generations[0] == 3 and reason == "interrupted":
            signal.raise_signal(signal.SIGINT)
        return so_far.generations[0] == 3

    # A shell starts background jobs with Ctrl-C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = run(generations=100, callback=stop_at_three)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert result.stop.tolist() == [reason] * TRIALS
    assert result.f.tolist() == run(generations=3).f.tolist()


def test_the_progress_bar_shows_only_if_wanted_and_labels_stay_text(capsys):
    problem = BOWL.renamed("[/b]<script>\x1b")
    result = run(problem, generations=5)
    assert capsys.readouterr().err == ""
    assert "<script>" not in result._repr_html_()
    assert "\x1b" not in str(result)
    run(problem, generations=5, progress=True)
    shown = capsys.readouterr().err
    assert r"DE on [/b]<script>\x1b" in shown
    assert "100%" in shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": 0}, "trials must be between 1 and 1,000,000"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"seed": None}, "seed must be a whole number"),
        ({"seconds": 0}, "seconds must be more than 0"),
        ({"history": 10**9}, "history must be between 0 and 1,000,000"),
        ({"record": "diversty"}, "did you mean 'diversity'"),
        ({"callback": 3}, "callback must be a function"),
        ({"checkpoint": True}, "checkpoint must be the path"),
        ({"checkpoint": "."}, "is a folder"),
        ({"progress": "yes"}, "progress must be true or false"),
        ({"algorithm": jm.DE(population=10**13)}, "needs about .* GB of memory"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jm.InputError, match=message):
        run(**options)


def test_a_result_too_large_to_hold_is_refused(monkeypatch):
    monkeypatch.setattr(machine, "memory", lambda: 2**20)
    with pytest.raises(jm.InputError, match=r"result of 5 trials with 10,002 history records"):
        run(generations=10_000, history=10_000)


def test_batches_fit_the_memory_and_the_backend(monkeypatch):
    solver = jm.Solver(BOWL, jm.DE(population=1000))
    assert capacity.batch_size(solver, 100, hosted=False) == 1
    with tuned_for("gpu"):
        assert jm.compiler_options() == {}
        assert capacity.batch_size(solver, 100, hosted=False) == 100
        monkeypatch.setattr(
            capacity, "memory_limit", lambda devices: 30 * 1000 * 3 * 8 * by_precision(8, 4)
        )
        assert capacity.batch_size(solver, 100, hosted=False) == 25


def test_trials_take_turns_when_the_compiled_step_needs_too_much(monkeypatch):
    def job(size):
        return plan(BOWL, DE, trials=TRIALS, generations=40, record=RECORD, batch_size=size)

    roomy = job(1)
    expected = roomy.execute()[0]
    needed = max(program.working_bytes for program in roomy.prepare().programs)
    monkeypatch.setattr(capacity, "memory_limit", lambda devices: needed)
    tight = job(3)
    assert_same_bits(tight.execute()[0], expected)
    assert tight.batch_size == 1
    monkeypatch.setattr(capacity, "memory_limit", lambda devices: needed - 1)
    with pytest.raises(jm.InputError, match="one step, with its objective, needs"):
        job(1).prepare()


def test_batched_linear_algebra_runs_on_one_thread():
    problem = jm.Problem(lambda x: jnp.linalg.eigvalsh(jnp.diag(x))[-1], jm.Real(1, 2, 4))
    job = plan(problem, DE, trials=2, generations=20)
    assert any(program.runs_alone for program in job.prepare().programs)
    assert job.fit.threads == 1
    result = job.execute()[0]
    assert_close(result.f, result.x.max(axis=1))
    plain = plan(BOWL, DE, trials=TRIALS, record=RECORD).prepare()
    assert not any(program.runs_alone for program in plain.programs)


def test_float32_is_followed_on_every_thread():
    problem = jm.Problem(lambda x: jnp.sqrt(x - 0.1).sum(), jm.Real(0.1, 0.3, 2))
    with jax.enable_x64(False):
        result = jm.run(problem, jm.DE(9, bounds="clip"), trials=2, generations=50)
    assert result.x.dtype == result.f.dtype == np.float32
    assert result.x.astype(float).min() >= 0.1
    assert not result.nonfinite.any()


SHARDED = """
from jaxmeta.runner.planning import plan
options = dict(trials=7, generations=30, target=0.52, record=examples.RECORD)
job = plan(examples.BOWL, examples.DE, checkpoint=sys.argv[1], **options)
assert (len(job.prepare().devices), job.batch_size) == (3, 9)
assert "callback" in job.execute(callback=lambda result: True)[0].stop
examples.run(checkpoint=sys.argv[1], **options)
"""


def test_trials_are_sharded_over_devices_that_do_not_divide_them(tmp_path):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAX_PLATFORMS": "cpu"}
    assert python(SHARDED, tmp_path / "run.npz", env=os.environ | flags).wait() == 0
    sharded, here = jm.load(tmp_path / "run.npz"), run(generations=30, target=0.52)
    assert len(set(sharded.f)) == 7
    assert_close(sharded.x[:TRIALS], here.x)
    assert sharded.evaluations[:TRIALS].tolist() == here.evaluations.tolist()


STAGES_SHARDED = """
import jaxmeta as jm
problem = jm.suites.rastrigin(3, shift=True)
options = {"trials": 5, "evaluations": 9000, "checkpoint": sys.argv[1]}
jm.run(problem, callback=lambda so_far: True, **options)
jm.run(problem, **options)
"""


@pytest.mark.slow
def test_the_stages_of_the_default_are_sharded_too(tmp_path):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAX_PLATFORMS": "cpu"}
    assert python(STAGES_SHARDED, tmp_path / "run.npz", env=os.environ | flags).wait() == 0
    result = jm.load(tmp_path / "run.npz")
    assert (result.evaluations == 9000).all() and np.median(result.f) < 1e-9


@pytest.mark.parametrize("rows", [8, 4000], ids=["one kernel", "library product"])
def test_annealing_fits_a_linear_model(rows):
    design = np.random.default_rng(0).standard_normal((rows, 3))
    observed = design @ [0.5, -0.25, 0.75]
    problem = jm.Problem(lambda x: jnp.mean((design @ x - observed) ** 2), jm.Real(-1, 1, 3))
    result = jm.run(problem, jm.SA(), trials=8, evaluations=3000)
    assert_close(result.x, [[0.5, -0.25, 0.75]] * 8, atol=0.02)
    errors = np.mean((result.x @ design.T - observed) ** 2, axis=1)
    assert_close(result.f, errors, atol=1e-12)


@pytest.mark.parametrize("algorithm", [jm.SA(), jm.PSO(9, update="in-turn")], ids=["SA", "PSO"])
def test_a_single_kernel_takes_arguments_that_it_never_reads(algorithm):
    problem = jm.Problem(
        lambda x, data: x @ x * data["used"], BOWL.space, data={"used": 2, "no": 3}
    )
    result = jm.run(problem, algorithm, evaluations=3000, x0=[1, 1, 1])
    assert result.best.f == pytest.approx(2, abs=1e-3)
