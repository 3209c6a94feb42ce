"""The Hock-Schittkowski problems of the sif2jax package, from their stated starts, against SLSQP.

A problem is solved at a point that breaks no constraint by more than the tolerance, and whose value
is within the tolerance, relative, of the stated one or below it.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import Bounds, minimize

import jaxmeta as jm

EVALUATIONS = 20_000
TOLERANCE = 1e-4


class Instance:
    """One problem, with flat vectors of constraints that are met at or below zero."""

    def __init__(self, source: Any) -> None:
        self.source, self.name = source, source.name
        self.start, self.stated = (
            np.asarray(source.y0, float),
            float(source.expected_objective_value),
        )
        ends = getattr(source, "bounds", None) or (-np.inf, np.inf)
        self.lower, self.upper = (
            np.broadcast_to(end, self.start.shape).astype(float) for end in ends
        )
        self.start = np.clip(self.start, self.lower, self.upper)
        eq, ineq = source.constraint(source.y0) if hasattr(source, "constraint") else (None, None)
        self.constraints: dict[str, Callable[..., Any]] = {}
        if eq is not None:
            self.constraints["eq"] = lambda x: ravel_pytree(source.constraint(x)[0])[0]
        if ineq is not None:
            self.constraints["ineq"] = lambda x: -ravel_pytree(source.constraint(x)[1])[0]

    def objective(self, x: Any) -> Any:
        return self.source.objective(x, self.source.args)

    def is_solved_at(self, x: np.ndarray) -> bool:
        for kind, function in self.constraints.items():
            values = np.asarray(function(x))
            if not ((np.abs(values) if kind == "eq" else values) <= TOLERANCE).all():
                return False
        return bool(self.objective(x) <= self.stated + TOLERANCE * max(1, abs(self.stated)))


def instances() -> Iterator[Instance]:
    """Those that state a value."""
    import sif2jax

    for source in sif2jax.problems:
        if re.fullmatch(r"HS\d+", source.name) and source.expected_objective_value is not None:
            yield Instance(source)


def ours(instance: Instance) -> np.ndarray:
    space = jm.Real(instance.lower, instance.upper)
    problem = jm.Problem(instance.objective, space, **instance.constraints)  # type: ignore[arg-type]
    return jm.run(problem, x0=instance.start, evaluations=EVALUATIONS, progress=False).best.x


def slsqp(instance: Instance) -> np.ndarray:
    """With exact derivatives, a tight tolerance and ample iterations."""
    constraints = [
        {"type": kind, "fun": jax.jit(negated), "jac": jax.jit(jax.jacfwd(negated))}
        for kind, function in instance.constraints.items()
        for negated in [lambda x, function=function: -function(x)]
    ]
    both = jax.jit(jax.value_and_grad(instance.objective))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return minimize(
            lambda x: tuple(map(np.array, both(x))),
            instance.start,
            jac=True,
            method="SLSQP",
            bounds=Bounds(instance.lower, instance.upper),
            constraints=constraints,
            options={"maxiter": 1000, "ftol": 1e-10},
        ).x


def report() -> None:
    """Print a Markdown table of what each solves and misses."""
    missed: dict[str, list[str]] = {"default": [], "SLSQP": []}
    total = 0
    for instance in instances():
        total += 1
        for name, solve in zip(missed, (ours, slsqp), strict=True):
            missed[name] += [instance.name] * (not instance.is_solved_at(solve(instance)))
        jax.clear_caches()
    print(f"| contender | solved of {total} | missed |\n{'| --- ' * 3}|")
    for name, names in missed.items():
        print(f"| {name} | {total - len(names)} | {', '.join(names)} |", flush=True)
