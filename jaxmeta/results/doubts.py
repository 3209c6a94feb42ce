"""Warning of a result whose best points are no answers, for those who print only `best`."""

import numpy as np

from ..base.errors import warn_caller
from ..core.verdict.status import FLAT, NEVER_FINITE, OK, warn_of
from .each import Each
from .result import Result
from .tables import printable


def warn_of_doubts(result: Result) -> None:
    """Give one warning for each doubt, however many trials or instances share it."""
    identity = result.provenance["identity"]
    label = printable(result.problem)
    precision = identity["precision"]
    if "instances" in identity:
        warn_of(Each(result).status, "instance", label, precision)
    else:
        status = result.status
        # A trial that found nothing to follow is only a miss, if another trial did find it.
        is_blind = np.isin(status, (NEVER_FINITE, FLAT))
        status = status if is_blind.all() else np.where(is_blind, OK, status)
        warn_of(status, "trial", label, precision)

    if result.verdict is not None and (count := result.verdict.unconfirmed_optima.sum()):
        warn_caller(
            f"{label}: {count:,} of the listed optima are unconfirmed. They lie on kinks, where a "
            "descent can stall although the value still falls along the kink. Smooth the function, "
            "or write it with jax.numpy, whose gradients can check them"
        )
