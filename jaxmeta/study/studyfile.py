"""Reading and checking a study file."""

import contextlib
import dataclasses
import difflib
import itertools
import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .. import suites
from ..analysis.measures import Judging, is_pooled
from ..base.errors import InputError, known_name, whole_number, with_known_keys
from ..base.settings import split_use
from ..core.algorithm import Algorithm
from ..files.text import read_text
from ..problem.problem import Problem
from ..results.tables import distinct_labels
from . import folder, whole_suites
from .sweeps import MAX_GRID, combinations, grid_label
from .userfiles import DEFAULT, UserFiles, algorithm_classes

FORMAT_VERSION = 1
RUN_KEYS = (
    "trials",
    "seed",
    "generations",
    "evaluations",
    "target",
    "patience",
    "tol",
    "horizon",
    "history",
    "record",
)
_JUDGING_KEYS = ("reference_point", "reference_front", "success", "rank_by", "measures")
_TOP_KEYS = (
    *("title", "format", "baseline", "at", "problems", "algorithms"),
    *RUN_KEYS,
    *_JUDGING_KEYS,
)
_PROBLEM_KEYS = ("x0", "settings", "algorithms", "published", *RUN_KEYS, *_JUDGING_KEYS)
_TUNE_KEYS = ("on", "settings", "candidates", "trials", "fresh_trials", "score", "batch", "seed")
_BUDGETS = ("generations", "evaluations")
_DEFAULT_TRIALS = 30


@dataclasses.dataclass(frozen=True)
class ProblemEntry:
    """One problem of a study, with all that its table said."""

    problem: Problem
    parameters: dict[str, Any]
    options: dict[str, Any]
    """The arguments of `run`."""
    settings: dict[str, Any]
    """Given to each algorithm that has a setting of that name."""
    algorithms: list[str]
    judging: Judging
    measures: dict[str, Any]
    source: str | None


@dataclasses.dataclass(frozen=True)
class AlgorithmEntry:
    """One algorithm of a study; `None` is the default one."""

    algorithm: Algorithm | None
    parameters: dict[str, Any]
    tune: dict[str, Any] | None
    source: str | None


@dataclasses.dataclass(frozen=True)
class Study:
    """A study file, with its grids expanded and its entries by label."""

    title: str
    baseline: str | None
    problems: dict[str, ProblemEntry]
    algorithms: dict[str, AlgorithmEntry]
    smaller_budgets: list[int]


class _Row(NamedTuple):
    """One problem or algorithm, after its entry's suite and grid have been expanded."""

    use: Any
    table: dict[str, Any]
    point: dict[str, Any]
    """The values that it has from the grid."""
    is_named_by_suite: bool


@contextlib.contextmanager
def located(where: str) -> Iterator[None]:
    """Say where in the study an input error arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from error


@contextlib.contextmanager
def _suggesting(own_keys: Sequence[str], arguments: Iterable[str]) -> Iterator[None]:
    """An unknown argument may be one of the study's own keys, misspelt or out of place."""
    try:
        yield
    except InputError as error:
        for key in (
            key for key in arguments if "unknown" in str(error) and repr(key) in str(error)
        ):
            if near := difflib.get_close_matches(key, own_keys, 1, 0.75):
                hint = f"Or did you mean the study's own key {near[0]!r}?"
                raise InputError(f"{error}. {hint}") from error
            if key.casefold() in _TOP_KEYS:
                hint = f"The study's {key} belongs at the top of the file, before any table"
                raise InputError(f"{error}. {hint}") from error
        raise


def read_study(
    path: str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Study:
    """The study in a file. An override names a top-level key, or `label.key` of one entry.

    If an earlier release began the folder `out`, the problems keep the labels that they have there.
    """
    text = read_text(path, encoding)
    with located(os.fspath(path)):
        try:
            top = with_known_keys("key", tomllib.loads(text), _TOP_KEYS)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"this is not valid TOML: {error}") from None
        if whole_number("format", top.get("format", 1)) > FORMAT_VERSION:
            raise InputError(f"format {top['format']} is newer than this jaxmeta reads; upgrade it")
        for key, value in (overrides or {}).items():
            _override(top, key, value)
        return _study(top, Path(path), out)


def _study(top: dict[str, Any], path: Path, out: str | os.PathLike[str] | None) -> Study:
    files = UserFiles(path.parent)
    algorithm_rows = _expanded(top.get("algorithms") or [{"use": DEFAULT}], "algorithms")
    problem_rows = _expanded(top.get("problems"), "problems")
    if (cells := len(algorithm_rows) * len(problem_rows)) > MAX_GRID:
        raise InputError(f"the study has {cells:,} cells, and the limit is {MAX_GRID:,}")
    algorithms = {}
    problems = {}
    short_labels = list(problem_rows)
    full_labels = distinct_labels([_full_label(*item) for item in problem_rows.items()])
    replaced = set(short_labels) - set(full_labels)
    keeps_short = out is not None and folder.holds_any(out, replaced, algorithm_rows)
    labels = short_labels if keeps_short else full_labels
    # A study file may name a problem in either way.
    by_name = dict(zip(full_labels + short_labels, labels * 2, strict=True))
    for label, (use, table, point, _) in algorithm_rows.items():
        with located(f"algorithm {label!r}"):
            own, settings = _parted(table, ("tune",))
            tune = _checked_tune(own["tune"], by_name) if "tune" in own else None
            with _suggesting(("label", "grid", "tune"), settings):
                algorithm = files.algorithm(use, settings)
            algorithms[label] = AlgorithmEntry(algorithm, point, tune, files.source_digest(use))
    for label, (use, table, point, _) in zip(labels, problem_rows.values(), strict=True):
        with located(f"problem {label!r}"):
            problems[label] = _problem_entry(label, use, table, point, top, list(algorithms), files)
    used = [a for a in algorithms if any(a in entry.algorithms for entry in problems.values())]
    baseline = known_name("baseline", top["baseline"], used) if "baseline" in top else None
    at = top.get("at", [])
    budgets = sorted({whole_number("at", n) for n in (at if isinstance(at, list) else [at])})
    return Study(str(top.get("title", path.stem)), baseline, problems, algorithms, budgets)


def _full_label(short: str, row: _Row) -> str:
    """The label of a member of a CEC suite also names the suite and the size."""
    if not row.is_named_by_suite:
        return short
    with located(f"problem {short!r}"):
        name = whole_suites.cec_name(row.use, row.table)
    if name is None:
        return short
    if any(key.casefold() == "dim" for key in row.point):  # the grid writes the size itself
        name = name.partition(" dim=")[0]
    return grid_label(name, row.point)


def _problem_entry(
    label: str,
    use: str,
    table: dict[str, Any],
    point: dict[str, Any],
    top: dict[str, Any],
    labels: list[str],
    files: UserFiles,
) -> ProblemEntry:
    own, arguments = _parted(table, _PROBLEM_KEYS)
    with _suggesting(("label", "grid", *_PROBLEM_KEYS), arguments):
        problem = files.problem(use, arguments).renamed(label)
    inherited = {key: top[key] for key in (*RUN_KEYS, *_JUDGING_KEYS) if key in top}
    if own.keys() & _BUDGETS:
        inherited = {k: v for k, v in inherited.items() if k not in _BUDGETS}
    given: dict[str, Any] = {"trials": _DEFAULT_TRIALS} | inherited | own

    front = given.get("reference_front")
    front = "pooled" if is_pooled(front) else files.beside(front)
    published = {
        name: with_known_keys("algorithm", _table(f"published {name}", figures), labels)
        for name, figures in _table("published", given.get("published", {})).items()
    }
    if not all(type(v) in (int, float) for row in published.values() for v in row.values()):
        raise InputError(f"published figures must be numbers, got {published!r}")
    measures = _table("measures", given.get("measures", {}))
    return ProblemEntry(
        problem=problem,
        parameters=point,
        options={key: given[key] for key in (*RUN_KEYS, "x0") if key in given},
        settings=_table("settings", given.get("settings", {})),
        algorithms=_labels("algorithm", given.get("algorithms", labels), labels),
        judging=Judging(
            given.get("reference_point"),
            front,
            given.get("success"),
            given.get("rank_by"),
            published,
        ),
        measures={name: files.measure(use, name) for name, use in measures.items()},
        source=files.source_digest(use) if problem.is_external else None,
    )


def _checked_tune(table: Any, problems: dict[str, str]) -> dict[str, Any]:
    tune = with_known_keys("tune key", _table("tune", table), _TUNE_KEYS)
    if "on" not in tune:
        return tune
    return tune | {"on": [problems[name] for name in _labels("problem", tune["on"], [*problems])]}


def _expanded(entries: Any, kind: str) -> dict[str, _Row]:
    """The rows that the entries stand for, by label."""
    names = []
    rows = []
    for number, entry in enumerate(_entries(entries, kind), start=1):
        with located(f"[[{kind}]] number {number}"):
            use, rest = split_use("the table", entry)
            own, table = _parted(rest, ("label", "grid"))
            points = combinations(own.get("grid", {}))
            listed = [(_label(entry), use, table)]
            is_named_by_suite = False
            if kind == "problems" and (suite := whole_suites.members(use, table, points[0])):
                prefix = str(own.get("label", ""))
                is_named_by_suite = not prefix
                listed = [(f"{prefix} {m[0]}".lstrip(), m[1], m[2]) for m in suite]
            for point, (name, use, table) in itertools.product(points, listed):
                if twice := point.keys() & table.keys():
                    raise InputError(f"{twice.pop()} is both in the grid and beside it")
                names.append(grid_label(name, point))
                rows.append(_Row(use, table | point, point, is_named_by_suite))
        if len(rows) > MAX_GRID:
            raise InputError(f"the study has more {kind} than the limit of {MAX_GRID:,}")
    return dict(zip(distinct_labels(names), rows, strict=True))


def _entries(given: Any, kind: str) -> list[dict[str, Any]]:
    if not (isinstance(given, list) and given and all(isinstance(e, dict) for e in given)):
        raise InputError(f'a study needs at least one [[{kind}]] table with use = "..."')
    return given


def _label(entry: dict[str, Any]) -> str:
    own = _parted(entry, ("label", "use"))[0]
    return str(own.get("label", "")) or _short_name(own.get("use"))


def _short_name(use: Any) -> str:
    """The name to show for `use`: a built-in one as jaxmeta spells it, else the file's own."""
    file, _, name = str(use).rpartition(":") if ".py:" in str(use) else (str(use), "", "")
    built_in = {known.casefold(): known for known in (*suites.__all__, *algorithm_classes())}
    if not file.endswith(".py"):
        return built_in.get(file.strip().casefold(), file)
    return Path(file).stem if name in ("", "problem", "algorithm") else name


def _override(top: dict[str, Any], key: str, value: Any) -> None:
    label, _, name = key.rpartition(".")
    table = top
    if label:
        kinds = [kind for kind in ("problems", "algorithms") if kind in top]
        by_label = {_label(e): e for kind in kinds for e in _entries(top[kind], kind)}
        table = by_label[known_name("label", label, by_label)]
    else:
        name = known_name("key", name, _TOP_KEYS)
    replaced = _BUDGETS if name.casefold() in _BUDGETS else (name.casefold(),)
    grid = _parted(table, ("grid",))[0].get("grid")
    for holder in (table, grid) if isinstance(grid, dict) else (table,):
        for old in [old for old in holder if old.casefold() in replaced]:
            del holder[old]
    is_path = name.casefold() in ("path", "front", "reference_front") and value != "pooled"
    table[name] = str(Path(value).resolve()) if is_path and isinstance(value, str) else value


def _table(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table, like {{ name = value }}, got {value!r}")
    return value


def _labels(kind: str, given: Any, valid: list[str]) -> list[str]:
    listed = given if isinstance(given, list) else [given]
    if not listed:
        raise InputError(f"name at least one {kind}, got an empty list")
    return [known_name(kind, label, valid) for label in listed]


def _parted(table: dict[str, Any], keys: Iterable[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The entries that have one of `keys` in any letter case, and the others."""
    rest = {key: value for key, value in table.items() if key.casefold() not in keys}
    return with_known_keys("key", {k: v for k, v in table.items() if k not in rest}, keys), rest
