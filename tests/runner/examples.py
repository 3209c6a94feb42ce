"""The few problems that the runner's tests share, so that little is compiled."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmeta as jm

TESTS = Path(__file__).parents[1]
TRIALS = 5
DE = jm.DE(population=9)
RECORD = ("diversity", "population")
USUAL = {"centre": 1.0, "limit": 1.0, "hole": 9.0}


def bowl(x, data):
    """With the usual data, the optimum is 0.5 at (0.5, 0.5, 1)."""
    return jnp.where(x[0] > data["hole"], jnp.nan, ((x - data["centre"]) ** 2).sum())


def line(x, data):
    return x[0] + x[1] - data["limit"]


BOWL = jm.Problem(bowl, jm.Real([-2, -2, 1], [2, 2, 1]), ineq=line, data=USUAL)
TRADE_OFF = jm.Problem(
    lambda x: (x["a"] ** 2 + x["b"], -((x["a"] - 2) ** 2)),
    {"a": jm.Real(-4, 4), "b": jm.Integer(0, 3)},
    maximize=[False, True],
)


def bowl_with(**data):
    return BOWL.with_data(USUAL | data)


def run(problem=BOWL, algorithm=DE, **options):
    return jm.run(problem, algorithm, **{"trials": TRIALS, "record": RECORD} | options)


def assert_same_bits(first, second):
    """Every array of two results, history included, but for the time that calls took."""
    a, b = first.stored()[1], second.stored()[1]
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for (path, left), right in zip(jax.tree.leaves_with_path(a), jax.tree.leaves(b), strict=True):
        if "seconds" not in str(path):
            strict = left.dtype.kind != "U"
            np.testing.assert_array_equal(left, right, err_msg=str(path), strict=strict)


def python(code, *arguments, folder=".", **options):
    """Start `code` in the tests' precision, with this module as `examples`."""
    head = f"import sys, jax\njax.config.update('jax_enable_x64', {jax.enable_x64.value})\n"
    head += "from runner import examples\n"
    head += f"import os\nos.chdir({str(folder)!r})\n"
    command = [sys.executable, "-c", head + code, *map(str, arguments)]
    return subprocess.Popen(command, cwd=TESTS, **options)
