"""What a newcomer waits for: a whole new process, and a plain Python function."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

_ROUNDS = 3
_VALLEY = "lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()"
_OURS = "import jaxmeta as jm; r = jm.run(jm.Problem({}, [(-5, 10)] * 5), progress=False)"
_SCIPY = (
    "import time; from scipy.optimize import differential_evolution as de; t = time.monotonic(); "
    f"r = de({_VALLEY}, [(-5, 10)] * 5, seed=0); print((time.monotonic() - t) / r.nfev, r.fun)"
)
_REPORT = "; print(r.seconds / r.evaluations[0], r.f[0])"


def _timed(code: str, cache: str) -> tuple[float, ...]:
    """The process's seconds, and then the numbers that it prints."""
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    began = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", code], env=environment | {"JAXMETA_CACHE": cache}
    )
    return time.perf_counter() - began, *map(float, output.split())


def in_a_new_process() -> None:
    """Rosenbrock's function in 5 variables, with each library's defaults."""
    traced, hosted = (_OURS.format(f) + _REPORT for f in (_VALLEY, f"jm.external({_VALLEY})"))
    cases = {
        "`import jax` alone": "import jax",
        "the default, empty cache": traced,
        "the default, warm cache": traced,
        "the default, as an external function, empty cache": hosted,
        "SciPy's `differential_evolution`": _SCIPY,
    }
    rounds = []
    for _ in range(_ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append([_timed(code, cache) for code in cases.values()])
    print("\n| work | process, s | µs / evaluation | value |\n" + "| --- " * 4 + "|")
    for name, own in zip(cases, zip(*rounds, strict=True), strict=True):
        seconds, *rest = map(statistics.median, zip(*own, strict=True))
        cells = f"{rest[0] * 1e6:.0f} | {rest[1]:.1g}" if rest else " | "
        print(f"| {name} | {seconds:.1f} | {cells} |", flush=True)
