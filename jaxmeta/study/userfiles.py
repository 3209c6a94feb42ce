"""Finding what a study names: a suite's problem, an algorithm, or `file.py:name`."""

import hashlib
import inspect
import sys
import tomllib
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from .. import algorithms, suites
from ..base.errors import InputError, known_name
from ..base.settings import call_checked
from ..core.algorithm import Algorithm
from ..default import descriptions
from ..problem.problem import Problem

DEFAULT = "default"
_PATH_ARGUMENTS = ("path", "front")


def algorithm_classes() -> dict[str, Any]:
    """jaxmeta's algorithms by name."""
    found = {name: getattr(algorithms, name) for name in algorithms.__all__}
    return {name: item for name, item in found.items() if inspect.isclass(item)}


def parse_value(text: str) -> Any:
    """A value typed on the command line: TOML if it is that, and otherwise the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


class UserFiles:
    """Loads each Python file once, with paths relative to one folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._modules: dict[Path, ModuleType] = {}
        self._sources: dict[Path, str] = {}

    def beside(self, given: Any) -> Any:
        """A path, or a table with one, as seen from the folder. Anything else stays as it is."""
        if isinstance(given, Mapping):
            return {k: self.beside(v) if k.casefold() == "path" else v for k, v in given.items()}
        return self.folder / given if isinstance(given, str) else given

    def problem(self, use: Any, arguments: Mapping[str, Any]) -> Problem:
        """The problem that `use` names, or that the function it names returns."""
        if _is_file(use):
            found = self.attribute(use, "problem")
        else:
            found = getattr(suites, known_name("problem", use, suites.__all__))
        given = {
            key: self.beside(value) if key.casefold() in _PATH_ARGUMENTS else value
            for key, value in arguments.items()
        }
        return _made(use, found, given, Problem)

    def algorithm(self, use: Any, arguments: Mapping[str, Any]) -> Algorithm | None:
        """The algorithm that `use` names, with these settings; `None` for "default"."""
        classes = algorithm_classes() | {DEFAULT: None}
        arguments = self._with_own_parts(arguments)
        if use not in classes and descriptions.can_build(use):  # as for a tuned default
            return descriptions.built({"use": use, **arguments}, "algorithm")
        found = (
            self.attribute(use, "algorithm")
            if _is_file(use)
            else classes[known_name("algorithm", use, classes)]
        )
        if found is None:
            if arguments:
                raise InputError(f"the default algorithm takes no settings, got {dict(arguments)}")
            return None
        settings = {k: v for k, v in arguments.items() if k.casefold() != "preset"}
        if len(settings) < len(arguments) and hasattr(found, "preset"):
            return found.preset(
                next(arguments[k] for k in arguments if k not in settings), **settings
            )
        if isinstance(found, Algorithm):
            return found.replace(**arguments)
        return _made(use, found, arguments, Algorithm)

    def _with_own_parts(self, value: Any) -> Any:
        """Settings in which each `file.py:name` has become the operator or algorithm it names."""
        if isinstance(value, list):
            return [self._with_own_parts(item) for item in value]
        if _is_file(value):
            found = self.attribute(value, "operator")
            return found() if inspect.isclass(found) else found
        if not isinstance(value, Mapping):
            return value
        use = next((item for key, item in value.items() if key.casefold() == "use"), None)
        rest = {k: self._with_own_parts(v) for k, v in value.items() if k.casefold() != "use"}
        if _is_file(use):
            return call_checked(self.attribute(str(use), "operator"), rest)
        return rest if use is None else {"use": use} | rest

    def measure(self, use: Any, name: str) -> Any:
        """The function of a result that `use` names."""
        if not _is_file(use) or not callable(found := self.attribute(use, name)):
            raise InputError(f'the measure {name} must be a function, "file.py:name", got {use!r}')
        return found

    def attribute(self, use: str, default_name: str) -> Any:
        """The object that `file.py:name` names."""
        path, name = self._split(use)
        module = self._module(path)
        public = [key for key in vars(module) if not key.startswith("_")]
        name = name or default_name
        return getattr(
            module,
            name if hasattr(module, name) else known_name(f"name in {path.name}", name, public),
        )

    def source_digest(self, use: Any) -> str | None:
        """Changes when the named file, or a file beside it that it imports, does."""
        return self._sources[self._split(use)[0]] if _is_file(use) else None

    def _split(self, use: str) -> tuple[Path, str]:
        file, name = (use, "") if use.endswith(".py") else use.rsplit(":", 1)
        return (self.folder / file).resolve(), name

    def _module(self, path: Path) -> ModuleType:
        if path not in self._modules:
            if not path.is_file():
                raise InputError(f"there is no file {path}")
            self._modules[path], neighbours = _execute(path)
            contents = b"".join(file.read_bytes() for file in [path, *sorted(neighbours)])
            self._sources[path] = hashlib.sha256(contents).hexdigest()[:16]
        return self._modules[path]


def _is_file(use: Any) -> bool:
    return isinstance(use, str) and (".py:" in use or use.endswith(".py"))


def _made(use: str, found: Any, arguments: Mapping[str, Any], kind: type) -> Any:
    if isinstance(found, kind) and arguments:
        raise InputError(f"unknown key {next(iter(arguments))!r}: {use} takes no arguments")
    made = call_checked(found, arguments) if callable(found) else found
    if not isinstance(made, kind):
        raise InputError(f"{use} must be a jm.{kind.__name__} or return one, got {made!r}")
    return made


_neighbours: dict[str, Path] = {}


def _execute(path: Path) -> tuple[ModuleType, list[Path]]:
    """Run a file as a module. Returns it, and the files beside it that it imported."""
    name = f"jaxmeta_user_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    module = ModuleType(name)
    module.__file__ = str(path)
    while _neighbours:  # they may have been edited since, or have namesakes in this folder
        sys.modules.pop(_neighbours.popitem()[0], None)
    known = set(sys.modules)
    sys.modules[name] = module
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        error.add_note(f"raised while loading {path}")
        raise
    finally:
        sys.path.remove(str(path.parent))
    for imported in set(sys.modules) - known - {name}:
        file = Path(getattr(sys.modules[imported], "__file__", None) or "")
        beside = path.parent / imported.partition(".")[0]
        if file == beside.with_suffix(".py") or (
            file.is_relative_to(beside) and file.suffix == ".py"
        ):
            _neighbours[imported] = file
    # Worker processes and other machines cannot import these files, so their code is sent along.
    for sent in (name, *_neighbours):
        cloudpickle.register_pickle_by_value(sys.modules[sent])
    return module, list(_neighbours.values())
