"""The only code that knows the files of earlier releases.

Each module turns one format into the next. When a release renames or adds a part of a result, a
state or a run's identity, it raises `archives.FORMAT_VERSION` and adds a module here.
"""

from typing import Any

from ...core.algorithm import Algorithm
from ...core.inspection import Inspected
from ...core.solver import Solver
from ...files.archives import Archive
from . import format1, format2, format3
from .format2 import fitted_array
from .format3 import EARLIER_RECIPE, hides_its_recipe
from .settings import with_added_settings

__all__ = [
    "EARLIER_RECIPE",
    "comparable",
    "fitted_array",
    "hides_its_recipe",
    "upgraded",
    "upgraded_arguments",
    "upgraded_tuning",
    "with_renewed_schedules",
]

_STEPS = {1: format1.upgraded, 2: format2.upgraded, 3: format3.upgraded}


def upgraded(archive: Archive) -> Archive:
    """A result, a checkpoint or a campaign in today's format.

    A run's identity stays as it was written, since a result may be saved again with it.
    """
    while step := _STEPS.get(archive.version):
        archive = step(archive)._replace(version=archive.version + 1)
    return archive


def upgraded_arguments(identity: dict[str, Any], problem: Inspected) -> dict[str, Any]:
    """A stored identity with today's "defaults" and "recipe"."""
    return format3.with_recipe(format1.with_defaults(identity, problem))


def upgraded_tuning(stored: dict[str, Any], algorithm: Algorithm, sources: list[Any]) -> Any:
    """What a study stored of the tuning of `algorithm`. `sources` are today's, for each problem."""
    settings = with_added_settings(stored["identity"]["algorithm"], algorithm)
    stored = stored | {"identity": stored["identity"] | {"algorithm": settings}}
    return format1.upgraded_tuning(stored, sources)


def comparable(
    stored: dict[str, Any], current: dict[str, Any], solver: Solver
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Two identities in one form, which leaves out what the stored one's release did not record."""
    stored = stored | {"algorithm": with_added_settings(stored["algorithm"], solver.algorithm)}
    if "problem" not in stored:
        return stored, current
    if format1.wrote(stored):
        return format1.comparable(stored, current, solver)
    return format2.completed(stored, current, solver), current


def with_renewed_schedules(
    provenance: dict[str, Any], solver: Solver, versions: dict[str, str]
) -> dict[str, Any] | None:
    """A stored algorithm's description with today's digests, if an upgrade has changed them."""
    identity = provenance["identity"]
    is_upgraded = any(provenance["versions"][own] != versions[own] for own in ("python", "optax"))
    if not (format1.wrote(identity) and is_upgraded):
        return None
    return format1.with_todays_digests(identity["algorithm"], solver)
