"""Running a study into a folder. Only the cells that are missing or changed are run."""

import contextlib
import dataclasses
import functools
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis import measures
from ..analysis.measures import Cell, Judging
from ..base.errors import InputError, known_name
from ..core.algorithm import Algorithm
from ..files import durable
from ..results.doubts import warn_of_doubts
from ..results.result import Result
from ..runner.job import Job
from ..runner.planning import plan
from ..storage import migrations
from ..storage.loading import identity_in, load
from . import folder, report, scheduling, tuning
from .comparison import Comparison
from .studyfile import AlgorithmEntry, ProblemEntry, Study, located, read_study

Key = tuple[str, str]
Log = Callable[[str], Any]


def run_study(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    client: Any = None,
    overrides: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    log: Log = lambda line: None,
    encoding: str | None = None,
) -> Comparison:
    """Run a study file, and write its results, tables and report into the folder `out`.

    Args:
        path: The study file.
        out: The folder. Cells that it holds already are not run again.
        client: A Dask client, to run the cells on its workers.
        overrides: Values to use in place of top-level keys, or of `label.key` of one entry.
        progress: Show a progress bar; by default in a terminal or a notebook.
        log: Gets a line of text as each cell is done.
        encoding: Of the study file, where it cannot be told.

    Returns:
        A `Comparison`.

    Example:
        >>> text = 'trials = 4\\ngenerations = 5\\nproblems = [{use = "sphere", dim = 3}]\\n'
        >>> text += 'algorithms = [{use = "DE", population = 20}]'
        >>> _ = Path("study.toml").write_text(text)
        >>> jm.run_study("study.toml", "out").algorithms
        ['DE']
    """
    study = read_study(path, overrides, encoding, out)
    directory = Path(out)
    with located(os.fspath(path)):
        jobs = _plan_cells(study, directory)
        judging = {label: _checked_judging(study, label, jobs) for label in study.problems}
        for label, entry in study.algorithms.items():
            if entry.tune is not None:
                _check_tuning(study, label, jobs)
    folder.prepare(directory)
    if any(entry.tune is not None for entry in study.algorithms.values()):
        tuned = {
            label: _with_tuning(study, label, directory, progress, log)
            for label in study.algorithms
        }
        jobs = _plan_cells(dataclasses.replace(study, algorithms=tuned), directory)
    results = _complete(jobs, directory, client, progress, log)
    cells = {
        p: {a: _cell(results[p, a], problem, study.algorithms[a]) for a in problem.algorithms}
        for p, problem in study.problems.items()
    }
    comparison = Comparison(
        cells,
        judging,
        title=study.title,
        baseline=study.baseline,
        smaller_budgets=study.smaller_budgets,
    )
    folder.write_manifest(comparison, directory)
    report.write(comparison, directory)
    return comparison


def _plan_cells(study: Study, directory: Path) -> dict[Key, Job]:
    """A job for each cell. Every error that can be found without running is raised here."""
    jobs = {}
    for p, entry in study.problems.items():
        algorithms = {a: study.algorithms[a].algorithm for a in entry.algorithms}
        with located(f"problem {p!r}"):
            offered = [name for a in algorithms.values() if a for name in a.describe()]
            settings = {
                known_name("setting", k, dict.fromkeys(offered)): v
                for k, v in entry.settings.items()
            }
        for a, algorithm in algorithms.items():
            with located(f"{a!r} on {p!r}"):
                planned = functools.partial(
                    _plan_cell, entry, _with(algorithm, settings), study.algorithms[a].source
                )
                jobs[p, a] = planned(None)
                if begun := _begun(folder.cell_path(directory, p, a), jobs[p, a]):
                    as_begun = planned(begun)
                    jobs[p, a] = jobs[p, a] if any(as_begun.spec.compare(begun)) else as_begun
    return jobs


def _plan_cell(
    entry: ProblemEntry, algorithm: Algorithm | None, source: str | None, begun: Any
) -> Job:
    job = plan(entry.problem, algorithm, begun=begun, **entry.options)
    job.spec.sources = [entry.source, source]
    return job


def _begun(path: Path, job: Job) -> dict[str, Any] | None:
    """The identity of a cell's stored run, if it differs from `job`, perhaps only in a default."""
    for file in (path.with_suffix(".checkpoint"), path):
        with contextlib.suppress(InputError, OSError, KeyError):
            identity = identity_in(file)
            return identity if identity and any(job.spec.compare(identity)) else None
    return None


def _checked_judging(study: Study, label: str, jobs: dict[Key, Job]) -> Judging:
    entry = study.problems[label]
    with located(f"problem {label!r}"):
        spec = jobs[label, entry.algorithms[0]].spec
        judging = measures.checked(entry.judging, spec.solver, entry.measures)
        if study.smaller_budgets:
            measures.require_built_in(judging, entry.measures)
            if spec.solver.task.objectives > 1 and "front" not in spec.recording.extras:
                raise InputError('`at` needs the earlier fronts; add record = ["front"]')
        return judging


def _check_tuning(study: Study, label: str, jobs: dict[Key, Job]) -> None:
    with located(f"tuning {label!r}"):
        arguments = tuning_arguments(study, label, {})
        tasks = [job.spec.solver.task for (_, a), job in jobs.items() if a == label]
        tuning.tuning_ranges(arguments["algorithm"], arguments.get("settings"), tasks)


def _with(algorithm: Algorithm | None, settings: dict[str, Any]) -> Algorithm | None:
    if algorithm is None:
        return None
    return algorithm.replace(**{k: v for k, v in settings.items() if k in algorithm.describe()})


def _complete(
    jobs: dict[Key, Job], directory: Path, client: Any, progress: bool | None, log: Log
) -> dict[Key, Result]:
    total = len(jobs)
    results = {}
    identities = {key: job.spec.identity() for key, job in jobs.items()}
    for key, job in list(jobs.items()):
        path = folder.cell_path(directory, *key)
        if stored := _matching(path, job):
            results[key] = _with_current_references(stored, jobs.pop(key), path)
            warn_of_doubts(results[key])
            continue
        job.spec.checkpoint_path = path.with_suffix(".checkpoint")
        if not _matching(job.spec.checkpoint_path, job):
            job.spec.checkpoint_path.unlink(missing_ok=True)
    if results:
        log(f"{len(results)} of {total} cells are done already")
    for key, result in scheduling.run_all(jobs, client=client, progress=progress):
        path = folder.cell_path(directory, *key)
        if client is not None:  # a worker knows neither the user's files nor the defaults
            described = result.provenance | {"identity": identities[key]}
            result = dataclasses.replace(result, provenance=described)
        results[key] = result
        results[key].save(path)
        path.with_suffix(".checkpoint").unlink(missing_ok=True)
        log(f"[{len(results)}/{total}] {key[1]} on {key[0]}: {result.seconds:.2f} s")
    return results


def _matching(path: Path, job: Job) -> Result | None:
    """The result in a file, if it is whole and of this very run."""
    try:
        stored = load(path)
    except FileNotFoundError:
        return None
    except InputError as error:
        if error.__cause__ is None:  # not damaged: of a newer release, or too large to read
            raise
        return None
    return None if any(job.spec.compare(stored.provenance["identity"])) else stored


def _with_current_references(stored: Result, job: Job, path: Path) -> Result:
    """A new optimum or true front changes the measures, but needs no new run."""
    problem = job.spec.solver.problem
    if stored.optimum == problem.optimum and np.array_equal(stored.front, problem.front):  # type: ignore[arg-type]
        return stored
    result = dataclasses.replace(stored, optimum=problem.optimum, front=problem.front)
    result.save(path)
    return result


def _cell(result: Result, problem: ProblemEntry, algorithm: AlgorithmEntry) -> Cell:
    measured = {
        name: np.asarray(function(result), float) for name, function in problem.measures.items()
    }
    for name, values in measured.items():
        if values.shape != (result.trials,):
            raise InputError(
                f"the measure {name} must return a value for each of {result.trials} trials, "
                f"got shape {values.shape}"
            )
    return Cell(result, problem.parameters | algorithm.parameters, measured)


def tuning_arguments(study: Study, label: str, changes: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `tune` for one algorithm of a study. The first problem gives the budget."""
    entry = study.algorithms[label]
    if entry.algorithm is None:
        raise InputError("the default algorithm cannot be tuned; name one")
    on = [p for p, problem in study.problems.items() if label in problem.algorithms]
    arguments = {"on": on or list(study.problems)} | (entry.tune or {}) | changes
    problems = {p: study.problems[p].problem for p in arguments["on"]}
    first = study.problems[arguments.pop("on")[0]]
    limits = {k: v for k, v in first.options.items() if k not in ("trials", "seed", "record")}
    # The study's own seed stays unseen by the tuner, so that its trials are fresh.
    arguments.setdefault("seed", int(first.options.get("seed", 0)) + 1)
    algorithm = _with(entry.algorithm, first.settings)
    return {"problems": problems, "algorithm": algorithm} | limits | arguments


def _with_tuning(
    study: Study, label: str, directory: Path, progress: bool | None, log: Log
) -> AlgorithmEntry:
    entry = study.algorithms[label]
    if entry.tune is None:
        return entry
    with located(f"tuning {label!r}"):
        arguments = tuning_arguments(study, label, {})
        algorithm = arguments["algorithm"]
        problems = arguments["problems"]
        identity = {k: v for k, v in arguments.items() if k not in ("algorithm", "problems")}
        identity |= {"algorithm": algorithm.describe(), "source": entry.source}
        jobs = [plan(problem, algorithm) for problem in problems.values()]
        for job, name in zip(jobs, problems, strict=True):
            job.spec.sources = [study.problems[name].source]
        described = [job.spec.identity() for job in jobs]
        path = directory / "tuning" / f"{durable.file_stem(label)}.json"
        stored = _stored_tuning(path, identity, jobs)
        if not stored:
            found = tuning.tune(**arguments, progress=progress)
            stored = {"version": 2, "identity": identity, "problems": described}
            stored |= {"settings": found.settings, "score": found.score}
            durable.write_text(path.with_suffix(".toml"), repr(found))
            durable.write_text(path, json.dumps(stored, indent=1))
            log(f"tuned {label}: score {found.score:.6g}, untuned {found.untuned_score:.6g}")
    assert entry.algorithm is not None
    return dataclasses.replace(entry, algorithm=entry.algorithm.replace(**stored["settings"]))


def _stored_tuning(path: Path, identity: dict[str, Any], jobs: list[Job]) -> dict[str, Any]:
    """What the file holds, if it is whole and of this very tuning; else nothing."""
    try:
        stored = json.loads(path.read_bytes())
        sources = [job.spec.sources for job in jobs]
        stored = migrations.upgraded_tuning(stored, jobs[0].spec.solver.algorithm, sources)
        pairs = list(zip(jobs, stored["problems"], strict=True))
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        return {}
    same = json.dumps(stored["identity"], sort_keys=True) == json.dumps(identity, sort_keys=True)
    differs = any(any(job.spec.compare(begun)) for job, begun in pairs)
    return stored if same and not differs else {}
