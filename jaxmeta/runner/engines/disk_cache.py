"""Keeping compiled engines on disk, so that a new process neither traces nor compiles them.

JAX's own cache is a setting of the whole process, and finds a program only after tracing it.
"""

import contextlib
import functools
import hashlib
import itertools
import os
import pickle
import platform
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import platformdirs

from ...base.kernels import backend
from ...base.programs import UnstableKeyError, stable_text
from ...files import durable
from ...storage.identity import versions

T = TypeVar("T")

MAX_BYTES = 2**29
_SUFFIX = ".program"
_CHECKSUM_BYTES = 32
_OFF = ("0", "false", "no", "off")
_STALE_DRAFT_SECONDS = 3600
_CPUINFO = Path("/proc/cpuinfo")
_MODEL_AND_FLAGS = re.compile("vendor|cpu family|cpu\t|model|flags|[fF]eatures|CPU |isa")
_PACKAGE = Path(__file__).parents[2]


@contextlib.contextmanager
def switched_off() -> Iterator[None]:
    """Turn the cache off, in worker processes too."""
    before = os.environ.get("JAXMETA_CACHE")
    os.environ["JAXMETA_CACHE"] = "off"
    try:
        yield
    finally:
        del os.environ["JAXMETA_CACHE"]
        os.environ.update({} if before is None else {"JAXMETA_CACHE": before})


def folder() -> Path | None:
    """The cache's folder, or `None` if the cache is off."""
    chosen = os.environ.get("JAXMETA_CACHE", "")
    if chosen.casefold() in _OFF or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    usual = chosen.casefold() in ("", "1", "true", "yes", "on")
    return platformdirs.user_cache_path("jaxmeta") / "programs" if usual else Path(chosen)


def kept(key: Callable[[], Any], make: Callable[[], T]) -> T:
    """Load the entry for `key()`, or call `make` and store it. Disk errors only cost time."""
    if (place := folder()) is None or backend() != "cpu":
        return make()
    try:
        text = stable_text((_environment(), key()))
    except UnstableKeyError:
        return make()
    path = place / f"{hashlib.sha256(text.encode()).hexdigest()}{_SUFFIX}"
    with contextlib.suppress(Exception):
        return _read(path)
    made = make()
    # A program that came from JAX's own cache has lost the code that would have to be written.
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(Exception):
            _write(path, made)
    return made


def _require_private(facts: os.stat_result) -> None:
    if hasattr(os, "getuid") and (facts.st_uid != os.getuid() or facts.st_mode & 0o022):
        raise PermissionError("another user may write it")


def _checksum(path: Path, contents: bytes) -> bytes:
    """Hash the contents with the file's name, so that a renamed entry is rejected."""
    return hashlib.sha256(path.name.encode() + contents).digest()


def _read(path: Path) -> Any:
    """Load an entry. It is code, so it must be intact and writable by this user alone."""
    _require_private(path.parent.stat())
    with path.open("rb") as file:
        _require_private(os.fstat(file.fileno()))
        checksum = file.read(_CHECKSUM_BYTES)
        contents = file.read()
    if checksum != _checksum(path, contents):
        raise ValueError(f"{path} is damaged")
    with contextlib.suppress(OSError):
        path.touch()
    return pickle.loads(contents)


def _write(path: Path, made: Any) -> None:
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    _require_private(path.parent.stat())
    contents = pickle.dumps(made)
    with durable.atomic(path, 0o600) as file:
        file.write(_checksum(path, contents) + contents)
    _prune(path.parent)


def _prune(place: Path) -> None:
    """Delete the entries that were used longest ago, and what killed writers left behind."""
    entries = []
    for path in (*place.glob(f"*{_SUFFIX}"), *place.glob(f".{'[0-9a-f]' * 40}.*.partial")):
        with contextlib.suppress(OSError):  # another process may be pruning too
            facts = path.stat()
            if path.suffix == _SUFFIX:
                entries.append((facts.st_mtime_ns, facts.st_size, path))
            elif facts.st_mtime < time.time() - _STALE_DRAFT_SECONDS:
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > MAX_BYTES:
            path.unlink(missing_ok=True)


def _environment() -> Any:
    """The source, versions, processor and JAX settings that a program depends on."""
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items())
    return _installation(), os.environ.get("XLA_FLAGS"), settings


@functools.cache
def _installation() -> Any:
    source = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source.update(path.read_bytes())
    return source.hexdigest(), sorted(versions().items()), _processor()


def _processor() -> Any:
    """The CPU's model and flags, since unlike machines may share a home folder."""
    from numpy._core._multiarray_umath import __cpu_features__

    model = [os.environ.get("PROCESSOR_IDENTIFIER")]  # Windows
    with contextlib.suppress(OSError), _CPUINFO.open(errors="replace") as file:
        first_core = itertools.takewhile(str.strip, file)  # to list them all takes long
        model += [line for line in first_core if _MODEL_AND_FLAGS.match(line)]
    return platform.system(), platform.machine(), model, sorted(__cpu_features__.items())
