"""What each command does."""

import argparse
import contextlib
import importlib.resources
import inspect
import json
import math
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import suites
from ..base.errors import InputError, known_name
from ..base.settings import subclasses
from ..files.durable import require_writable
from ..files.writing import TABLE_SUFFIXES, require_table_name, write_table
from ..operators.constraints import ConstraintHandler
from ..results.result import Result
from ..results.tables import printable
from ..runner.engines import disk_cache
from ..runner.run import run
from ..study.userfiles import DEFAULT, UserFiles, algorithm_classes, parse_value

_NO_SOLUTION = 3
_MOST_FRONT_POINTS = 20
# A label may hold "=" too, as in `n=2 G=100.trials=5`.
_KEY_AND_VALUE = re.compile(r"""([^"'{\[]+?\.[A-Za-z_]\w*\s*|[^=]+)=(.*)""", re.DOTALL)


def dispatch(options: argparse.Namespace) -> int:
    """Run the command that `options` names."""
    commands = {"run": _run, "solve": _solve, "tune": _tune, "report": _report}
    computes = hasattr(options, "precision")
    if computes:
        jax.config.update("jax_enable_x64", options.precision == "float64")
    with disk_cache.switched_off() if computes and options.no_cache else contextlib.nullcontext():
        return (commands | {"new": _new, "list": _list})[options.command](options) or 0


def _show(options: argparse.Namespace, text: str, data: Any) -> None:
    print(json.dumps(_jsonable(data), indent=1) if options.json else text)


def _jsonable(value: Any) -> Any:
    """Strict JSON has no NaN or infinity, so they become null."""
    if isinstance(value, np.ndarray | np.generic):
        return _jsonable(value.tolist())
    if isinstance(value, dict):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def _log(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def _pairs(given: list[str]) -> dict[str, Any]:
    pairs = {}
    for pair in given:
        if not (parts := _KEY_AND_VALUE.fullmatch(pair)):
            raise InputError(f"expected KEY=VALUE, got {pair!r}")
        pairs[parts[1].strip()] = parse_value(parts[2])
    return pairs


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _show_comparison(options: argparse.Namespace, comparison: Any, directory: Any) -> None:
    page = Path(directory) / "report.html"
    frames = {"summary": comparison.summary(), "significance": comparison.significance()}
    data = {name: frame.to_dict("records") for name, frame in frames.items()}
    _show(
        options,
        f"{comparison!r}\n\nReport: {page}",
        {"title": comparison.title, "report": page} | data,
    )


@contextlib.contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            "--scheduler needs Dask: run `pip install distributed`, or install the dask extra"
        ) from error
    with Client(address, timeout=15, set_as_default=False) as client:
        yield client


def _run(options: argparse.Namespace) -> None:
    from ..study.execution import run_study

    out = options.out or Path("results") / Path(options.study).stem
    with _client(options.scheduler) as client:
        overrides = _pairs(options.set)
        comparison = run_study(
            options.study,
            out,
            client=client,
            overrides=overrides,
            log=_log,
            encoding=options.encoding,
        )
    _show_comparison(options, comparison, out)


def _report(options: argparse.Namespace) -> None:
    from ..study import report
    from ..study.comparison import load_study

    if options.iohanalyzer:
        require_table_name(options.iohanalyzer)
    comparison = load_study(options.directory)
    report.write(comparison, options.directory)
    if options.iohanalyzer:
        comparison.to_iohanalyzer(options.iohanalyzer)
    _show_comparison(options, comparison, options.directory)


def _problem_and_algorithm(options: argparse.Namespace) -> tuple[Any, Any]:
    files = UserFiles(Path())
    problem = files.problem(options.problem, _pairs(options.arg))
    return problem, files.algorithm(options.algorithm or DEFAULT, _pairs(options.set))


def _solve(options: argparse.Namespace) -> int:
    limits = ("trials", "generations", "evaluations", "seed", "target", "tol", "seconds")
    if options.out:
        if Path(options.out).suffix.casefold() in TABLE_SUFFIXES:
            raise InputError(
                f"--out saves a NumPy archive for jm.load, which {options.out} does not name; end "
                "the name in .npz, or write a table with --evaluated"
            )
        require_writable(options.out)
    if options.evaluated:
        require_table_name(options.evaluated)
    problem, algorithm = _problem_and_algorithm(options)
    record = ["evaluated"] * bool(options.evaluated and not problem.is_external)
    result = run(
        problem, algorithm, record=record, **_given(options, *limits, "checkpoint", "known")
    )
    if options.out:
        result.save(options.out)
    if options.evaluated:
        write_table(result.evaluated(), options.evaluated)
    data: dict[str, Any] = {
        "problem": result.problem,
        "algorithm": result.algorithm,
        "settings": result.settings,
    }
    data["trials"] = result.to_pandas().to_dict("records")
    if result.objectives == 1:
        data["best"] = result.best._asdict()
    else:
        data["fronts"] = [vars(front) for front in result.fronts]
    _show(options, f"{result!r}\n{_solution_text(result)}", data)
    return 0 if result.feasible.any() else _NO_SOLUTION


def _solution_text(result: Result) -> str:
    if result.objectives > 1:
        points = result.fronts[0].f
        shown = points[:: max(1, math.ceil(len(points) / _MOST_FRONT_POINTS))]
        return f"{len(shown)} of the {len(points)} points of trial 0's front:\n{shown}"
    best = result.best
    lines = ["best point:" if best.feasible else "not a solution; the least violating point:"]
    for path, value in jax.tree.leaves_with_path(best.x):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        lines.append(printable(f"  {name} = {np.array2string(np.asarray(value), 10**6)}"))
    return "\n".join(lines)


def _tune(options: argparse.Namespace) -> None:
    from ..study.execution import tuning_arguments
    from ..study.studyfile import read_study
    from ..study.tuning import tune

    changes = _given(options, "trials", "seed", "candidates", "score")
    changes |= {"settings": _pairs(options.range)} if options.range else {}
    budget = _given(options, "generations", "evaluations")
    if options.problem.casefold().endswith(".toml"):
        study = read_study(options.problem, _pairs(options.set) | budget, options.encoding)
        labels = study.algorithms
        chosen = (
            [known_name("algorithm", options.algorithm, labels)] if options.algorithm else labels
        )
        found = {label: tune(**tuning_arguments(study, label, changes)) for label in chosen}
    else:
        problem, algorithm = _problem_and_algorithm(options)
        if algorithm is None:
            raise InputError("name the algorithm to tune with --algorithm")
        found = {algorithm.label(): tune(problem, algorithm, **changes, **budget)}
    data = {
        label: {
            "algorithm": t.algorithm.describe(),
            "score": t.score,
            "untuned_score": t.untuned_score,
        }
        for label, t in found.items()
    }
    _show(options, "\n".join(f"# {printable(label)}\n{t!r}" for label, t in found.items()), data)


def _new(options: argparse.Namespace) -> None:
    paths = [Path(options.directory) / name for name in ("study.toml", "problem.py")]
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists already; name another folder")
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    for path in paths:
        path.write_bytes(
            (importlib.resources.files("jaxmeta.study") / "starter" / path.name).read_bytes()
        )
    _show(
        options, f"Wrote {paths[0]} and {paths[1]}. Next: jaxmeta run {paths[0]}", {"files": paths}
    )


def _list(options: argparse.Namespace) -> None:
    groups = {
        "algorithms": algorithm_classes(),
        "problems": {name: getattr(suites, name) for name in suites.__all__},
        "constraint handlers": {item.__name__: item for item in subclasses(ConstraintHandler)},
    }
    data = {
        group: [
            {
                "name": name,
                "summary": " ".join((inspect.getdoc(item) or "").split("\n\n")[0].split()),
                "arguments": list(inspect.signature(item).parameters),
            }
            for name, item in items.items()
        ]
        for group, items in groups.items()
    }
    lines = []
    for group, entries in data.items():
        lines.append(f"{group}:")
        for entry in entries:
            text = f"{entry['summary']} [{', '.join(entry['arguments'])}]".removesuffix(" []")
            lines.append(
                textwrap.fill(
                    text, 100, initial_indent=f"  {entry['name']:<19}", subsequent_indent=" " * 21
                )
            )
    _show(options, "\n".join(lines), data)
