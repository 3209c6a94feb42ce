"""What a result keeps of the verdict on its trials."""

from typing import NamedTuple

import numpy as np


class Verdict(NamedTuple):
    """Arrays with trials on the first axis."""

    status: np.ndarray
    """The doubt about a trial's best point, or "ok". It knows nothing of infeasible trials."""
    bound: np.ndarray
    """(trials, variables): -1 where a `Real` is on its lower bound, and 1 on its upper one."""
    unconfirmed_optima: np.ndarray
    """How many of the listed optima lie on a kink, where no probe could check them."""
