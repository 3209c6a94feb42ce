"""Results with chosen values, so that analysis is tested without running anything."""

import numpy as np
import pytest
from matplotlib import pyplot

import jaxmeta as jm
from jaxmeta.results.history import History


@pytest.fixture(scope="session")
def template():
    return jm.run(jm.suites.sphere(2), jm.DE(population=10), trials=4, generations=1)


@pytest.fixture(scope="session")
def with_curves(template):
    """A result from each trial's best value and violation at 10, 20, 30, ... evaluations."""

    def make(f, violation=0.0, **changes):
        f = np.array(f, dtype=float)
        violation = np.broadcast_to(np.asarray(violation, dtype=float), f.shape)
        generation = np.broadcast_to(np.arange(f.shape[1]), f.shape)
        series = {"generation": generation, "evaluations": 10 * (generation + 1)}
        series |= {"f": f, "violation": violation} | changes.pop("series", {})
        fields = {name: values[:, -1] for name, values in series.items() if name in vars(template)}
        feasible = (violation[:, -1] == 0) & np.isfinite(f[:, -1])
        fields |= {"history": History(series), "first_feasible": np.where(feasible, 0, -1)}
        return jm.Result(**_fields(template) | fields | {"optimum": None} | changes)

    return make


@pytest.fixture(scope="session")
def with_fronts(with_curves):
    """A result from each trial's last population, (trials, members, objectives)."""

    def make(f, violation=0.0, maximize=False, **changes):
        f = np.array(f, dtype=float)
        violation = np.broadcast_to(np.asarray(violation, dtype=float), f.shape[:2])
        base = with_curves(np.zeros((len(f), 1)), violation.min(axis=1, keepdims=True))
        flags = tuple(np.broadcast_to(maximize, f.shape[2]).tolist())
        fields = {"x": f, "f": f, "member_violation": violation, "maximize": flags}
        return jm.Result(**_fields(base) | fields | changes)

    return make


def _fields(result):
    return {name: getattr(result, name) for name in result.__dataclass_fields__}


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")
