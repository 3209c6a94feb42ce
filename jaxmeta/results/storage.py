"""The file format of results and checkpoints: a NumPy .npz archive with a JSON header."""

import contextlib
import errno
import glob
import hashlib
import json
import math
import os
import re
import secrets
import time
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from ..core.errors import InputError
from ..core.machine import require_memory
from ..core.values import stored_label

FORMAT = "jaxmeta result"
FORMAT_VERSION = 2
PathLike = str | os.PathLike[str]
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5, 1, 1)


@contextlib.contextmanager
def atomic(path: PathLike, mode: int = 0o666) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    target = Path(path)
    draft = target.with_name(f"{_draft_prefix(target)}{secrets.token_hex(4)}.partial")
    held = False
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if held := not _replaced(draft, target):
            raise OSError(
                errno.EACCES, f"it is in use or protected; its new contents are in {draft}"
            )
    except OSError as error:
        raise OSError(error.errno, f"cannot write: {error.strerror}", str(target)) from error
    finally:
        if not held:
            with contextlib.suppress(OSError):
                draft.unlink()


def _replaced(draft: Path, target: Path) -> bool:
    """Windows refuses while a reader, such as a virus scanner, has either file open."""
    for pause in (*_PAUSES, 0):
        with contextlib.suppress(PermissionError):
            draft.replace(target)
            return True
        time.sleep(pause)
    return False


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def file_stem(*labels: str) -> str:
    """A name that is safe on any file system, and distinct for distinct labels."""
    words = "--".join(re.sub(r"[\W_]+", "-", label).strip("-")[:24] for label in labels)
    return f"{words.strip('-') or 'cell'}-{hashlib.sha256(ascii(labels).encode()).hexdigest()[:8]}"


def _draft_prefix(target: Path) -> str:
    # Short enough for a file name in any script, and distinct for names that begin alike.
    return f".{target.name[:40]}.{zlib.crc32(os.fsencode(target.name)):08x}."


def remove_drafts(path: PathLike) -> None:
    """Delete what killed writers of `path` left behind. Only its sole writer may call this."""
    target = Path(path)
    for draft in target.parent.glob(f"{glob.escape(_draft_prefix(target))}*.partial"):
        with contextlib.suppress(OSError):
            draft.unlink()


def require_writable(path: PathLike) -> None:
    """Raise now the error that writing to `path` would raise after a long run."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder; name a file")
    target.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {target}: its folder is not writable")


def write(path: PathLike, values: dict[str, Any], trees: dict[str, Any]) -> None:
    """Store JSON values and trees of arrays."""
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "version": FORMAT_VERSION, "values": values}
    header["trees"] = _encode(trees, arrays)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read(path: PathLike, *, arrays: bool = True) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values of a stored file, and its trees if `arrays`."""
    name = os.fspath(path)
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                require_memory(sum(entry.file_size for entry in archive.infolist()), name)
                header = json.loads(_read_array(archive, "header").tobytes())
                if header["format"] != FORMAT:
                    raise ValueError(f"its format is {header['format']!r}")
                if header["version"] > FORMAT_VERSION:
                    raise InputError(
                        f"{name} has format version {header['version']}, and this jaxmeta reads "
                        f"up to {FORMAT_VERSION}; upgrade jaxmeta"
                    )
                return dict(header["values"]), _decode(header["trees"], archive) if arrays else {}
        except InputError:
            raise
        except Exception as error:  # damage can surface from zipfile, NumPy or JSON in any type
            raise InputError(
                f"{name} is not a jaxmeta result, or it is truncated or damaged ({error})"
            ) from error


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as entry:
        array = np.lib.format.read_array(entry, allow_pickle=False)
        entry.read()  # zipfile checks the checksum on reaching the end
        return array


def _encode(tree: Any, arrays: dict[str, Any]) -> Any:
    if tree is None:
        return None
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_encode(item, arrays) for item in tree]}
    if isinstance(tree, dict):
        return {"dict": [[stored_label(key), _encode(item, arrays)] for key, item in tree.items()]}
    if not jax.tree_util.all_leaves([tree]):
        # Rebuilding the user's own class would run their code, so it is stored as a dict.
        children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
        return _encode({jax.tree_util.keystr(p, simple=True): c for p, c in children}, arrays)
    array = np.asarray(tree)
    if array.dtype == object:
        return {"labels": [stored_label(item) for item in array.flat], "shape": array.shape}
    name = f"array{len(arrays)}"
    arrays[name] = array
    # NumPy would store types that it lacks, such as bfloat16, as bare bytes.
    if array.dtype.isbuiltin == 2:
        arrays[name] = array.astype(np.float32)
        return {"array": name, "dtype": array.dtype.name}
    return {"array": name}


def _unlabel(item: Any) -> Any:
    return tuple(map(_unlabel, item)) if isinstance(item, list) else item


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    if node is None:
        return None
    if "array" in node:
        array = _read_array(archive, node["array"])
        return array.astype(node["dtype"]) if "dtype" in node else array
    if "labels" in node:
        labels = np.fromiter(map(_unlabel, node["labels"]), object, math.prod(node["shape"]))
        return labels.reshape(node["shape"])
    if "dict" in node:
        return {_unlabel(key): _decode(item, archive) for key, item in node["dict"]}
    items = [_decode(item, archive) for item in node.get("list", node.get("tuple"))]
    return items if "list" in node else tuple(items)
