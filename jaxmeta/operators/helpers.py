"""The names from the core that algorithms are written with."""

# ruff: noqa: F401
from ..base.errors import flag, known_name, real_number
from ..base.kernels import (
    any_trial,
    as_column,
    cholesky,
    indices,
    product,
    rows_at,
    select,
    take,
    trial_by_trial,
    update_if,
    zeros_like_result,
)
from ..base.settings import (
    Settings,
    converted,
    count,
    optimizer_field,
    option,
    part,
    parts,
    schedule,
)
from ..core.scoring import first_minimum
from ..core.state import state_class
from ..core.task import Clock
