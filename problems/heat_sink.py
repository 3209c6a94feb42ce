"""A light and cool heat sink, from a solver that is a separate program and works through files."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jaxmeta as jm

SOLVER = [sys.executable, "-I", "-S", str(Path(__file__).parent / "programs" / "fin_solver.py")]
HOTTEST = 80.0


def simulate(design: dict[str, Any]) -> jm.Evaluation:
    """Each call has a folder of its own, so that workers do not overwrite each other's files."""
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "input.txt"), Path(folder, "output.txt")
        given.write_text("".join(f"{name} = {value}\n" for name, value in design.items()))
        ended = subprocess.run([*SOLVER, given, found], capture_output=True, text=True)
        if ended.returncode:
            raise RuntimeError(ended.stderr)
        rise, mass = (float(line.split(" = ")[1]) for line in found.read_text().splitlines())
    return jm.Evaluation([rise, mass], ineq=rise - HOTTEST)


problem = jm.Problem(
    jm.external(simulate, outputs=jm.Evaluation(f=2, ineq=1), timeout=60, on_error="skip"),
    {
        "material": jm.Choice(["aluminium", "copper", "graphite"]),
        "fins": jm.Integer(3, 30),
        "thickness_mm": jm.Real(0.3, 3.0),
        "height_mm": jm.Real(10, 80),
    },
    name="heat_sink",
)
