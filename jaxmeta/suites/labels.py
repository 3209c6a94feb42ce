"""The labels of the numbered suites' problems, and those that earlier releases gave them."""

import re
from collections.abc import Collection, Sequence

_SUITE_LABEL = re.compile(
    r"(?:CEC\d{4} )?(?P<function>[fFg]\d+)(?P<parameters>(?: \w+=.*?)?)(?: \(\d+\))?"
)


class BBOBName(str):
    """A name such as "f1", which remembers the size and instance that it leaves out.

    Since the name holds them, a problem that the user renames has lost them.
    """

    parameters: dict[str, int]


def bbob_name(number: int, dim: int, instance: int) -> BBOBName:
    """The function's number, as the field writes it."""
    name = BBOBName(f"f{number}")
    name.parameters = {"dim": dim, "instance": instance}
    return name


def cec_name(year: int, function: str, dim: int) -> str:
    """Each year's suite has its own F1, so the name says which is meant."""
    return f"CEC{year} {function} dim={dim}"


def told_apart(names: Sequence[str]) -> list[str]:
    """The names, each followed by the parameters in which it differs from its namesakes.

    They are written as a study's grid writes them, so that instances are pooled in the same way.
    """
    return [_with_differences(name, names) for name in names]


def _with_differences(name: str, names: Sequence[str]) -> str:
    if not isinstance(name, BBOBName):
        return name
    namesakes = [other for other in names if isinstance(other, BBOBName) and other == name]
    differences = [
        f"{key}={value}"
        for key, value in name.parameters.items()
        if any(other.parameters[key] != value for other in namesakes)
    ]
    return " ".join([name, *differences])


def short_name(label: str, grid: Collection[str]) -> str:
    """What earlier releases called this problem, before they numbered its repeats.

    They named no suite, and a size or an instance only if it was a key of a study's `grid`.
    """
    parts = _SUITE_LABEL.fullmatch(label)
    if parts is None:
        return label
    parameters = parts["parameters"]
    for key in ("dim", "instance"):
        if key not in grid:
            parameters = re.sub(rf" {key}=\d+", "", parameters)
    return parts["function"] + parameters
