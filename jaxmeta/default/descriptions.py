"""Building a default's members from the description in a checkpoint or a tuned study."""

from collections.abc import Mapping
from typing import Any

from ..algorithms.local import valleys
from ..base.settings import build, subclasses
from ..core.algorithm import Algorithm
from . import recipes

_HOLDING_MEMBERS = (recipes, valleys)
"""`build` finds only the classes that have been imported, and these import the private members."""


def can_build(name: str) -> bool:
    """Whether it names an algorithm of jaxmeta's, public or not."""
    return any(kind.__name__ == name for kind in subclasses(Algorithm))


def built(description: Mapping[str, Any], where: str) -> Algorithm:
    """The algorithm that `describe` gave this for. An error names `where` it comes from."""
    algorithm: Algorithm = build(Algorithm, description, where)
    return algorithm
