"""Kinds of variable, and how a pytree of them becomes one vector of genes."""

from .base import Space
from .blocks import Block
from .discrete import Binary, Choice, Integer, Permutation
from .layout import Layout
from .reals import Gray, Real, around

__all__ = [
    "Binary",
    "Block",
    "Choice",
    "Gray",
    "Integer",
    "Layout",
    "Permutation",
    "Real",
    "Space",
    "around",
]
