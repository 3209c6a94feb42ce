"""Rows of a table that sum up the others, such as "Total", and so are no points."""

import math
import re
import statistics
import warnings
from collections.abc import Callable, Collection, Sequence

_Aggregate = Callable[[list[float]], float]
_TOTAL = r"(grand |sub-? ?)?totals?|totale|totaal|sum|summe|somme|suma|gesamt|合計|小計|総計|合计"
_MEAN = r"mean|average|avg\.?|mittelwert|durchschnitt|moyenne|promedio|平均値?"
_DEVIATION = r"std\.?( ?dev\.?)?|stdev|sd|standard deviation|標準偏差"
_WORDS: dict[str, list[_Aggregate]] = {
    _TOTAL: [math.fsum],
    _MEAN: [statistics.fmean],
    "median|中央値": [statistics.median],
    _DEVIATION: [statistics.stdev, statistics.pstdev],
    r"min\.?|minimum|最小値?": [min],
    r"max\.?|maximum|最大値?": [max],
    "count": [len],
}
_LABEL = re.compile(rf"({'|'.join(_WORDS)})\s*(:|\(.*\):?| .+)?", re.IGNORECASE)
_NEVER_A_NAME = re.compile(rf"({_TOTAL})\s*(:|\(.*\):?)?", re.IGNORECASE)
_RARELY_A_NAME = re.compile(rf"({_MEAN}|median|{_DEVIATION})\s*(:|\(.*\):?)?", re.IGNORECASE)
_TOLERANCE = 2e-3
"""Relative, since a summary is often written with fewer digits."""
_MOST_SUMMARIES = 200
"""A word that more rows have is a label of theirs."""

Rows = Sequence[tuple[str, Sequence[object]]]


def summary_rows(rows: Rows, labels: Collection[str] = ()) -> set[int]:
    """The indices of the summary rows. A word among `labels` is a variable's value.

    A design may be called "Max", so a row goes in silence only if its numbers bear its word out,
    or if the word stands where other rows have a number.
    """
    words = {i: found for i, (_, cells) in enumerate(rows) if (found := _word_in(cells, labels))}
    if not words or len(words) > _MOST_SUMMARIES:
        return set()
    numbers = [[*map(_readings, cells)] for _, cells in rows]
    points = [i for i, own in enumerate(numbers) if any(own) and i not in words]
    summaries: set[int] = set()
    for i, (column, word) in words.items():
        if not (points and any(numbers[i])):  # a heading
            continue
        is_remark = not any(numbers[i][column:])
        if is_remark and not re.match(f"{_TOTAL}|{_MEAN}", word, re.IGNORECASE):
            continue  # "max" after the numbers marks the best point
        since_last = max((other for other in summaries if other < i), default=-1)
        block = [point for point in points if since_last < point < i]
        if any(_sums_up(word, numbers[i], [numbers[p] for p in own]) for own in (points, block)):
            summaries.add(i)
            continue
        is_last_and_labelled = i > points[-1] and not any(map(_text, rows[i][1][:column]))
        is_total = i > points[0] and _NEVER_A_NAME.fullmatch(word)
        if is_total or (is_last_and_labelled and _RARELY_A_NAME.fullmatch(word)):
            summaries.add(i)
            if not any(numbers[points[-1]][column : column + 1]):
                warnings.warn(
                    f"{rows[i][0]}: the row {word!r} is taken for a summary of the others, and is "
                    "left out; if it is a point, give it another name",
                    stacklevel=2,
                )
    return summaries


def _text(cell: object) -> str:
    return "" if cell is None else str(cell).strip()


def _word_in(cells: Sequence[object], labels: Collection[str]) -> tuple[int, str] | None:
    for column, cell in enumerate(cells):
        word = cell.strip() if isinstance(cell, str) else ""
        if _LABEL.fullmatch(word) and word.casefold() not in map(str.casefold, labels):
            return column, word
    return None


def _readings(cell: object) -> dict[str, float]:
    """A cell's number under each decimal mark that gives one."""
    found = {}
    for mark, other in (".,", ",."):
        text = _text(cell) if isinstance(cell, str) else _text(cell).replace(".", mark)
        try:
            value = float(re.sub(f"[{other} '%]", "", text).replace(",", "."))
        except ValueError:
            continue
        if math.isfinite(value):
            found[mark] = value
    return found


def _sums_up(word: str, row: list[dict[str, float]], others: list[list[dict[str, float]]]) -> bool:
    """Whether each number of a row is what `word` says of the others' numbers in its column."""
    pattern = next(own for own in _WORDS if re.match(rf"({own})(?!\w)", word, re.IGNORECASE))

    def agrees(column: int, mark: str, aggregate: _Aggregate) -> bool:
        cells = (other[column] for other in others if column < len(other))
        values = [cell[mark] for cell in cells if mark in cell]
        if len(values) < 2 or mark not in row[column]:
            return False
        return math.isclose(row[column][mark], aggregate(values), rel_tol=_TOLERANCE)

    # pandas numbers a summary row too, in a column that is no part of the summary.
    first = int(bool(row[0]) and sum(map(bool, row)) > 2)
    columns = [column for column in range(first, len(row)) if row[column]]
    return any(
        all(agrees(column, mark, aggregate) for column in columns)
        for mark in ".,"
        for aggregate in _WORDS[pattern]
    )
