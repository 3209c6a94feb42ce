"""A study's entry that names a whole suite, as one entry for each of its problems."""

import re
from typing import Any

from .. import suites
from ..base.errors import InputError, whole_number

_NUMBERED = {"bbob": ("f{}", 24), "cec2006": ("g{:02}", 24), "cec2022": ("F{}", 12)}
_FAMILIES = ("zdt", "dtlz", "wfg")
Member = tuple[str, Any, dict[str, Any]]


def members(use: Any, table: dict[str, Any], grid: Any) -> list[Member] | None:
    """Each problem's name, `use` and table; or `None` if the entry names only one."""
    suite = str(use).strip().casefold()
    if suite in _FAMILIES:
        return [(name, name, table) for name in suites.__all__ if re.fullmatch(rf"{suite}\d", name)]
    if suite not in _NUMBERED or any(key.casefold() == "number" for key in grid):
        return None
    name, count = _NUMBERED[suite]
    rest = {key: value for key, value in table.items() if key.casefold() != "number"}
    numbers = next((table[key] for key in table if key not in rest), list(range(1, count + 1)))
    if not isinstance(numbers, list):
        return None
    if not numbers:
        raise InputError(f"number lists none of the problems of {suite}; leave it out for all")
    checked = (whole_number("number", number, 1, count) for number in numbers)
    return [(name.format(number), suite, rest | {"number": number}) for number in checked]


def cec_name(suite: str, table: dict[str, Any]) -> str | None:
    """The name of the problem that a member's table makes, if the suite is one of CEC's."""
    if not suite.startswith("cec"):
        return None
    arguments = {key.casefold(): value for key, value in table.items()}
    if suite == "cec2006":
        return suites.cec2006(arguments["number"]).name
    size = {"dim": arguments["dim"]} if "dim" in arguments else {}
    return suites.cec2022(arguments["number"], **size).name
