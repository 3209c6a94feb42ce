"""The file format of results, checkpoints and campaigns: .npz with a JSON header."""

import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.errors import InputError
from ..problem.values import stored_label
from .durable import PathLike, atomic
from .machine import require_memory

FORMAT = "jaxmeta result"
FORMAT_VERSION = 4


class Archive(NamedTuple):
    """A file's contents."""

    version: int
    values: dict[str, Any]
    """What the header holds, as JSON."""
    trees: dict[str, Any]
    """Trees of arrays."""

    def with_trees(self, **trees: Any) -> "Archive":
        return self._replace(trees=self.trees | trees)


def write(path: PathLike, values: dict[str, Any], trees: dict[str, Any]) -> None:
    """Store JSON values and trees of arrays."""
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "version": FORMAT_VERSION, "values": values}
    header["trees"] = _encode(trees, arrays)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read(path: PathLike, *, arrays: bool = True) -> Archive:
    """A file as it was written, with its trees only if `arrays`."""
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
                trees = _decode(header["trees"], archive) if arrays else {}
                return Archive(header["version"], dict(header["values"]), trees)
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
