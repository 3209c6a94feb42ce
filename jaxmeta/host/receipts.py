"""Lines of the journal. Workers import this without JAX."""

import contextlib
import json
import os
from typing import Any, NamedTuple

import numpy as np


def as_line(entry: Any) -> bytes:
    """Strict JSON, in which NaN and the infinities are the strings "nan", "inf" and "-inf"."""

    def spelled(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [*map(spelled, value)]
        return str(value) if isinstance(value, float) and value - value != 0 else value

    try:
        return json.dumps(entry, allow_nan=False).encode()
    except ValueError:
        return json.dumps(spelled(entry)).encode()


class Receipt(NamedTuple):
    """Lets a worker enter a call itself, so that it is kept if the run dies before the reply."""

    journal: str
    place: int
    fields: dict[str, Any]
    columns: np.ndarray
    """Of the values that the call gives."""

    def enter(self, values: Any, seconds: float) -> None:
        """Only the run can tell a failure from a shutdown, so none is entered here."""
        if np.isnan(values).any() or os.name != "posix":  # elsewhere, appending is not atomic
            return
        row = np.array(self.fields["values"])
        row[self.columns] = values
        fields = self.fields | {"values": row.tolist(), "seconds": self.fields["seconds"] + seconds}
        with contextlib.suppress(OSError):
            file = os.open(self.journal, os.O_WRONLY | os.O_APPEND)
            try:
                os.write(file, as_line([self.place, "", *fields.values()]) + b"\n")
            finally:
                os.close(file)
