"""Reading a compiled program's text: what one generation launches, and how often it waits."""

import re
from typing import NamedTuple

from jaxmeta.runner.engines.compiled import BLOCK

_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.DOTALL | re.MULTILINE)
_OPERATION = re.compile(r"^\s*(?:ROOT )?%\S+ = .*? ([a-z][\w-]*)\(")
_CALLED = re.compile(r"(?:body|to_apply|true_computation|false_computation)=%([^\s,]+)")
_BRANCHES = re.compile(r"branch_computations=\{([^}]*)\}")
_TRIPS = re.compile(r'known_trip_count":\{"n":"(\d+)"')
_LAUNCHES = ("fusion", "custom-call", "sort", "copy")


class Counts(NamedTuple):
    """Every branch, and every body of a loop with no fixed count, is counted once."""

    kernels: int
    conditionals: int
    open_loops: int
    """A GPU waits for the host at each conditional, and at each test of such a loop."""


def generation_counts(text: str) -> Counts:
    """Of the body of the runner's loop over a block of generations."""
    bodies = dict(_COMPUTATION.findall(text))

    def counts(name: str) -> Counts:
        total = [0, 0, 0]
        for line in bodies[name].splitlines():
            kind = match[1] if (match := _OPERATION.match(line)) else ""
            trips = _TRIPS.search(line)
            own = (kind in _LAUNCHES, kind == "conditional", kind == "while" and not trips)
            total = [a + b for a, b in zip(total, own, strict=True)]
            if kind in ("while", "conditional", "call"):
                branches = re.findall(r"%([^\s,]+)", "".join(_BRANCHES.findall(line)))
                for inner in map(counts, _CALLED.findall(line) + branches):
                    times = int(trips[1]) if trips else 1
                    total = [a + times * b for a, b in zip(total, inner, strict=True)]
        return Counts(*total)

    blocks = [line for line in text.splitlines() if f'known_trip_count":{{"n":"{BLOCK}"' in line]
    return max(counts(_CALLED.findall(line)[0]) for line in blocks)
