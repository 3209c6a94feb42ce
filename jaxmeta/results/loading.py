"""Reading a stored result."""

import os
from typing import Any

from ..host.journal import caught_up
from . import storage
from .each import Each
from .result import restored, with_log


def load(path: str | os.PathLike[str]) -> Any:
    """Read a saved result, or what a checkpoint has found so far. No code in the file is run.

    Args:
        path: A file that `Result.save` or a checkpoint wrote.

    Returns:
        A `Result`, or what `run_each` returns if that wrote the file.

    Example:
        >>> result = jm.run(jm.suites.sphere(3), jm.DE(20), trials=4, evaluations=3000)
        >>> result.save("result.npz")
        >>> jm.load("result.npz").trials
        4
    """
    values, trees = storage.read(path)
    result = restored(path, values, trees)
    if "instances" in result.provenance.get("identity", ()):
        return Each(result)
    if result.log is None or "resume" not in values:
        return result
    return with_log(result, *caught_up(result.log, path, values["resume"]["token"]))
