"""What a stored run was begun with, which a call that goes on with it follows."""

import dataclasses
import enum
from typing import Any

from ..base.errors import whole_number
from ..core.algorithm import Algorithm
from ..core.inspection import Inspected
from ..core.limits import Limits
from ..default.algorithm import Default
from . import migrations


class Open(enum.StrEnum):
    """What the user has left to jaxmeta. A run's identity lists these as its "defaults"."""

    ALGORITHM = "algorithm"
    BUDGET = "budget"
    STOP = "stop"
    """The run may end before its budget, once it has converged."""
    GENES = "genes"
    """The search does not see the variables that equal bounds have fixed."""


@dataclasses.dataclass(frozen=True)
class Begun:
    """The arguments of a stored run."""

    identity: dict[str, Any]
    may_be_the_default: bool
    """Whether a named algorithm may have come from `default_algorithm`."""

    @classmethod
    def of(cls, identity: dict[str, Any], problem: Inspected) -> "Begun":
        upgraded = migrations.upgraded_arguments(identity, problem)
        return cls(upgraded, bool(upgraded["recipe"]) or migrations.hides_its_recipe(identity))

    @staticmethod
    def dropped_fixed(identity: dict[str, Any]) -> bool:
        """Whether the run hid its fixed variables. That decides how its problem is inspected."""
        return Open.GENES in identity.get("defaults", ())

    def default_algorithm(self, is_named: bool) -> Algorithm | None:
        """The default that the run was begun with, if it was."""
        if not (self.may_be_the_default if is_named else self.identity["recipe"]):
            return None
        from ..default import descriptions  # it imports every member, which few runs need

        members = descriptions.built(self.identity["algorithm"], "the checkpoint's algorithm")
        recipe = self.identity["recipe"] or migrations.EARLIER_RECIPE
        return Default(members, recipe["name"], recipe["reason"])

    def continued(self, limits: Limits, is_checkpoint: bool) -> Limits:
        """The limits, with the stored budget and horizon for those that are left open."""
        were_open = self.identity["defaults"]
        if Open.STOP not in were_open:
            limits = dataclasses.replace(limits, spends_budget=True)
        if not limits.has_budget and (is_checkpoint or Open.BUDGET in were_open):
            limits = dataclasses.replace(limits, **self.identity["budget"])
        if is_checkpoint and limits.horizon is None:
            limits = dataclasses.replace(limits, horizon=self._kept_horizon(limits))
        return limits

    def _kept_horizon(self, limits: Limits) -> int | None:
        """A larger budget keeps the stored horizon, since a shrunken population cannot regrow."""
        given = {"generations": limits.generations, "evaluations": limits.evaluations}
        budget = {unit: whole_number(unit, n) for unit, n in given.items() if n is not None}
        if is_extension(self.identity, budget):
            return horizon_of(self.identity)
        return self.identity.get("horizon")


def is_extension(identity: dict[str, Any], budget: dict[str, Any]) -> bool:
    """Whether `budget` is larger than a stored run's, in the same unit."""
    return any(budget.get(unit, 0) > amount for unit, amount in identity["budget"].items())


def horizon_of(identity: dict[str, Any]) -> int:
    """The budget that a stored run's schedules were planned for."""
    return identity.get("horizon") or next(iter(identity["budget"].values()))
