"""The multi-objective 0/1 knapsack problem.

Zitzler and Thiele, "Multiobjective Evolutionary Algorithms: A Comparative Case Study and the
Strength Pareto Approach".
"""

import math
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.errors import InputError, whole_number
from ..base.random import Random, raw_key
from ..files.text import read_text
from ..problem.problem import Problem
from ..problem.spaces import Binary
from .fronts import front_from

PathLike = str | os.PathLike[str]
_HEADER = re.compile(r"\(\s*(\S+)\s+knapsacks?\s*,\s*(\S+)\s+items?\s*\)")
_HEADING = re.compile(r"(knapsack|item)\s+(\S+?)\s*:")
_ENTRY = re.compile(r"(capacity|weight|profit)\s*:\s*(\S+)")


def _profits(x: Array, data: dict[str, Array]) -> Array:
    return jnp.sum(data["profit"] * x, axis=1)


def _unpack_at_random(x: Array, data: dict[str, Array], key: Array) -> Array:
    """Take out random items until every knapsack holds its load.

    Drawing among all items and passing over the unpacked ones needs no shuffle.
    """
    random = Random.unmixed(raw_key(key))
    weight = jnp.asarray(data["weight"])

    def take_one_out(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        packed, load, draw = carry
        item = random.fold(draw).integers(len(x))
        load = load - packed[item] * weight[:, item]
        return packed & (jnp.arange(len(x), dtype=jnp.int32) != item), load, draw + 1

    start = (x == 1, jnp.sum(weight * x, axis=1), jnp.int32(0))
    packed = lax.while_loop(
        lambda carry: (carry[1] > data["capacity"]).any() & carry[0].any(), take_one_out, start
    )[0]
    return packed.astype(x.dtype)


def knapsack(
    path: PathLike | None = None,
    *,
    items: int = 500,
    knapsacks: int = 2,
    seed: int = 0,
    front: Any = None,
    encoding: str | None = None,
) -> Problem:
    """Pack items to maximise each knapsack's profit. Overfull packings are repaired at random.

    Args:
        path: An instance in Zitzler and Thiele's format. Without one, an instance is drawn from
            `seed`: weights and profits from 10 to 100, and room for half the weight.
        items, knapsacks, seed: Of the instance that is drawn.
        front: The true front: its points, a file of them, or a dict of `read_front`'s arguments.
        encoding: Of the instance's file, where it cannot be told.

    Returns:
        A problem with an objective for each knapsack.

    Example:
        >>> jm.suites.knapsack(items=50).space.shape
        (50,)
    """
    if path is None:
        shape = (
            whole_number("knapsacks", knapsacks, 1, 100),
            whole_number("items", items, 1, 10**6),
        )
        generator = np.random.default_rng(whole_number("seed", seed, 0))
        weight, profit = generator.integers(10, 101, (2, *shape)).astype(float)
        data = {"weight": weight, "profit": profit, "capacity": weight.sum(axis=1) / 2}
    else:
        data = _read_instance(path, encoding)
    return Problem(
        _profits,
        Binary(data["weight"].shape[1]),
        maximize=True,
        data=data,
        repair=_unpack_at_random,
        name="knapsack" if path is None else Path(path).name,
        front=front_from(front, len(data["capacity"])),
    )


def _read_instance(path: PathLike, encoding: str | None) -> dict[str, np.ndarray]:
    name = os.fspath(path)
    lines = [
        (number, unicodedata.normalize("NFKC", line).partition("#")[0].strip().casefold())
        for number, line in enumerate(read_text(path, encoding).split("\n"), start=1)
    ]
    content = iter([(number, line) for number, line in lines if line.strip("=")])

    def next_line(expected: str) -> tuple[str, str]:
        if (found := next(content, None)) is None:
            raise InputError(f"{name} ends at line {len(lines)}, where {expected} should follow")
        return f"{name}, line {found[0]}", found[1]

    def value(pattern: re.Pattern[str], word: str) -> tuple[str, float]:
        where, line = next_line(word)
        match = pattern.fullmatch(line)
        if not match or match[1] != word:
            raise InputError(f"{where}: expected {word}, got {line!r}")
        return where, _amount(where, word, match[2])

    def heading(word: str, expected: int) -> None:
        where, found = value(_HEADING, word)
        if found != expected:
            raise InputError(f"{where}: expected {word} {expected}, got {word} {found:g}")

    where, line = next_line("the header")
    if not (header := _HEADER.search(line)):
        raise InputError(
            f"{where}: expected a header with '(2 knapsacks, 100 items)', got {line!r}"
        )
    knapsacks, items = (
        whole_number(f"{where}: the number of {word}", _amount(where, word, text))
        for word, text in zip(("knapsacks", "items"), header.groups(), strict=True)
    )
    capacity = []
    amounts = []
    for sack in range(knapsacks):
        heading("knapsack", sack + 1)
        capacity.append(value(_ENTRY, "capacity")[1])
        for item in range(items):
            heading("item", item + 1)
            amounts.append([value(_ENTRY, "weight")[1], value(_ENTRY, "profit")[1]])
    if extra := next(content, None):
        raise InputError(f"{name}, line {extra[0]}: more than the header announced: {extra[1]!r}")
    weight, profit = np.reshape(amounts, (knapsacks, items, 2)).transpose(2, 0, 1)
    return {"weight": weight.copy(), "profit": profit.copy(), "capacity": np.array(capacity)}


def _amount(where: str, word: str, text: str) -> float:
    try:
        amount = float(text)
    except ValueError:
        amount = math.nan
    if not 0 <= amount < math.inf:
        raise InputError(
            f"{where}: {word} must be a number of 0 or more, like 1234.5, got {text!r}"
        )
    return amount
