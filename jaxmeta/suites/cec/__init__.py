"""Suites from the competitions of the IEEE Congress on Evolutionary Computation."""

from .suite2006 import cec2006
from .suite2022 import cec2022

__all__ = ["cec2006", "cec2022"]
