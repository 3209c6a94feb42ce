"""Tests share compiled programs between workers and subprocesses.

They run in float64, and mostly unoptimised, unless `--as-users` asks for JAX's own defaults.
"""

import gc
import os
import tempfile

os.environ["JAXMETA_CACHE"] = "off"
os.environ.setdefault("MPLBACKEND", "Agg")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxmeta-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "0")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Each core has a test, and idle BLAS threads would spin on the other's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")

import hypothesis
import jax
import pytest
from jaxlib import _jax

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")
# To note the stack of every traced operation takes a tenth of the tests' time.
_jax.set_tracebacks_enabled(False)
# Tracing makes millions of objects that stay cached, and full collections would visit them often.
gc.set_threshold(100_000, 50, 100)


def pytest_addoption(parser):
    parser.addoption("--as-users", action="store_true", help="in float32, with LLVM's optimiser")


def pytest_configure(config):
    jax.config.update("jax_enable_x64", not config.getoption("as_users"))


@pytest.fixture(autouse=True)
def compiler_settings(request, monkeypatch):
    """Most tests compile for longer than they run. XLA's own passes are the same either way."""
    marked, as_users = request.node.get_closest_marker, request.config.getoption("as_users")
    quick = not (as_users or marked("optimised"))
    monkeypatch.setattr("jaxmeta.runner.run._last_interrupt", -float("inf"))
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(int(quick)))
    jax.config.update("jax_disable_most_optimizations", quick)
    jax.config.update("jax_enable_x64", not as_users or bool(marked("float64")))
    yield
    jax.config.update("jax_enable_x64", not as_users)


@pytest.fixture
def programs_on_disk(tmp_path_factory, monkeypatch):
    """For a test that starts one run many times: jaxmeta's own cache spares the tracing too."""
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("JAXMETA_CACHE", str(tmp_path_factory.mktemp("programs")))
