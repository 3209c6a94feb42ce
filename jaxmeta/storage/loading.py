"""Reading stored files."""

import os
from typing import Any

from ..base.errors import InputError
from ..files import archives
from ..files.archives import Archive
from ..host.journal import caught_up
from ..results.each import Each
from ..results.result import restored, with_log
from . import migrations


def read(path: str | os.PathLike[str]) -> Archive:
    """A result, a checkpoint or a campaign of any release, in today's format."""
    try:
        return migrations.upgraded(archives.read(path))
    except (KeyError, TypeError) as error:
        raise InputError(f"{os.fspath(path)} is not a whole jaxmeta result: no {error}") from None


def identity_in(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """The identity of the run in a file, without reading its arrays."""
    return archives.read(path, arrays=False).values.get("provenance", {}).get("identity")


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
    _, values, trees = read(path)
    result = restored(path, values, trees)
    if "instances" in result.provenance.get("identity", ()):
        return Each(result)
    if result.log is None or "resume" not in values:
        return result
    return with_log(result, *caught_up(result.log, path, values["resume"]["token"]))
