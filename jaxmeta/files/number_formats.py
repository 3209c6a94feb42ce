"""What a cell's number format in Excel does to the meaning of its number."""

import functools
import operator
import re
from typing import NamedTuple

# Quoted text, an escaped character, a blank as wide as a character, a fill, brackets, or else one
# character.
_TOKEN = re.compile(r'"[^"]*"?|[\\_*].|\[[^\]]*\]|.', re.DOTALL)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=) *([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) *\]")
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}


class _Section(NamedTuple):
    condition: tuple[str, float] | None
    scaling_signs: int
    has_literal_sign: bool
    shows_number: bool


def per_cent_signs(number_format: str, value: float) -> tuple[int, bool]:
    """How many per cent signs multiply a number by 100, and whether one is shown as mere text."""
    sections = _sections(number_format)
    applying = (own for own in sections if _applies(own, value))
    section = next(applying, sections[0])
    if not section.shows_number:  # hidden, or shown as a word: it is in the others' unit
        section = next((own for own in sections if own.shows_number), section)
    return section.scaling_signs, section.has_literal_sign


def _applies(section: _Section, value: float) -> bool:
    if section.condition is None:
        return True
    comparison, limit = section.condition
    return bool(_COMPARISONS[comparison](value, limit))


@functools.lru_cache(maxsize=256)
def _sections(number_format: str) -> list[_Section]:
    """The sections for numbers, each with its condition. A fourth one is for text."""
    parts: list[list[str]] = [[]]
    for token in _TOKEN.findall(number_format):
        if token == ";":
            parts.append([])
        else:
            parts[-1].append(token)
    parts = [part for part in parts[:3] if "@" not in part] or [[]]
    implied: list[list[tuple[str, float] | None]]
    implied = [[None], [(">=", 0.0), None], [(">", 0.0), ("<", 0.0), None]]
    return [*map(_section, parts, implied[len(parts) - 1])]


def _section(tokens: list[str], implied: tuple[str, float] | None) -> _Section:
    stated = next(filter(None, map(_CONDITION.fullmatch, tokens)), None)
    literals = [token for token in tokens if token.startswith(('"', "\\", "[$"))]
    has_digits = any(token in ("0", "#", "?") for token in tokens)
    return _Section(
        condition=(stated[1], float(stated[2])) if stated else implied,
        scaling_signs=tokens.count("%"),
        has_literal_sign=any("%" in literal for literal in literals),
        shows_number=has_digits or "general" in "".join(tokens).casefold(),
    )
