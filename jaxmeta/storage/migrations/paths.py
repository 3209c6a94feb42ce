"""Editing a checkpoint's states, whose arrays are stored by their paths, such as ".rule.phase"."""

import re
from collections.abc import Callable

import numpy as np

from ...files.archives import Archive

Arrays = dict[str, np.ndarray]


def renamed(arrays: Arrays, old: str, new: str) -> Arrays:
    """The arrays, with those at or below the path `old` moved to `new`."""
    pattern = re.compile(rf"^{re.escape(old)}\b")
    return {pattern.sub(lambda _: new, path): array for path, array in arrays.items()}


def holders_of(arrays: Arrays, *fields: str) -> list[str]:
    """The paths of the states that have all these fields, even inside a user's own state."""
    first, *others = fields
    found = [path.removesuffix(first) for path in arrays if path.endswith(first)]
    return [holder for holder in found if all(holder + field in arrays for field in others)]


def with_states(archive: Archive, change: Callable[[Arrays], Arrays], *parts: str) -> Archive:
    """The archive with a change to the "counters", "search" or "rewound" of its trials."""
    resume = archive.trees.get("resume")
    if resume is None:
        return archive
    changed = {part: change(resume[part]) for part in parts if resume.get(part)}
    return archive.with_trees(resume=resume | changed)


def with_marks(archive: Archive, added: str, **marks: bool) -> Archive:
    """Note in a checkpoint that the paths which match `added` may be missing, and are zeros."""
    resume = archive.values.get("resume")
    if resume is None:
        return archive
    marks_now = resume | marks | {"added": [*resume.get("added", ()), added]}
    return archive._replace(values=archive.values | {"resume": marks_now})
