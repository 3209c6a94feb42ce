"""A measure measures what it names."""

import jax.numpy as jnp
import numpy as np
import pytest
from rounding import assert_close
from scipy.spatial.distance import pdist

import jaxmeta as jm
from jaxmeta.files import machine

ROOMY = jm.Problem(lambda x: jnp.sum(x**2), jm.Real(-5, 5, 3), ineq=lambda x: x[0] - 100)
UNEVEN = jm.Chain(jm.SQP(), jm.LSHADE(30), share=0.3)


@pytest.mark.parametrize("algorithm", [jm.LSHADE(30), UNEVEN], ids=["L-SHADE", "chain"])
def test_void_rows_are_no_members(algorithm):
    history = jm.run(ROOMY, algorithm, evaluations=900, record=["diversity", "population"]).history
    assert (history.feasible_share == 1).all()
    records = zip(history.population[0], history.population_f[0], strict=True)
    members = [x[np.isfinite(f)] for x, f in records]
    assert len(members[-1]) < 6
    expected = [pdist(x).mean() / 3**0.5 if len(x) > 1 else 0 for x in members]
    assert_close(history.diversity[0], expected)


def test_records_are_spread_over_the_evaluations_however_the_run_is_cut(request):
    spent = (whole := jm.run(ROOMY, UNEVEN, evaluations=6000, history=50)).history.evaluations[0]
    assert np.diff(spent).max() <= 6000 / 50 + 30
    assert np.diff(spent).min() > 0
    request.getfixturevalue("short_chunks")
    cut = jm.run(ROOMY, UNEVEN, evaluations=6000, history=50).history
    assert (cut.evaluations[0].tolist(), cut.f.tolist()) == (
        spent.tolist(),
        whole.history.f.tolist(),
    )


@pytest.mark.parametrize("budget", [{"generations": 300}, {"evaluations": 6000}])
def test_the_time_to_feasible_does_not_depend_on_why_a_trial_stopped(budget):
    problem, algorithm = jm.suites.two_balls(5), jm.LSHADE(30)
    whole, cut = (
        jm.run(problem, algorithm, history=10_000, target=target, **budget) for target in (None, 9)
    )
    at = int(np.argmax(whole.history.violation[0] == 0))
    share = at / 300 if "generations" in budget else (whole.history.evaluations[0, at] - 30) / 5970
    assert cut.generations == at
    assert [r.to_pandas().time_to_feasible[0] for r in (whole, cut)] == [share, share]


def test_the_copies_that_fill_a_batch_call_no_function():
    calls = []
    problem = jm.Problem(jm.external(lambda x: calls.append(x) or x * x), jm.Real(-5, 5))
    jm.tune(problem, jm.DE(5), candidates=9, trials=2, fresh_trials=3, evaluations=12)
    assert len(calls) == 12 * (2 + 9 * 2 + 8 * 3 + 3 + 3)


@pytest.mark.parametrize(
    "files",
    [
        {"proc": "0::/a/job", "a/memory.max": "4096", "a/job/memory.max": "max"}
        | {"cpu.max": "max 100000", "a/job/cpu.max": "150000 100000"},
        {"proc": "4:memory:/a\n3:cpu,cpuacct:/a", "memory/a/memory.limit_in_bytes": "4096"}
        | {"cpu,cpuacct/a/cpu.cfs_quota_us": "75000", "cpu,cpuacct/a/cpu.cfs_period_us": "50000"}
        | {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
    ],
    ids=["nested version 2", "version 1"],
)
def test_the_limits_of_control_groups_are_kept(tmp_path, monkeypatch, files):
    for name, text in files.items():
        path = tmp_path / ("proc/self/cgroup" if name == "proc" else f"sys/fs/cgroup/{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: range(64), raising=False)
    assert (machine.memory(), machine.cores()) == (4096, 2)
