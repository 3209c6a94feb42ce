"""Compiling a solver's programs once, with the options that suit the backend."""

import contextlib
import contextvars
import functools
import gc
import pickle
import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from ...base.kernels import backend, inside_one_kernel, tuned_for, usual_promotion
from ...files import machine

T = TypeVar("T")

_LIBRARY_CALLS = "xla_cpu_experimental_ynn_fusion_type"
_NEW_GENERATOR = "xla_cpu_use_fusion_emitters"
_CPU_OPTIONS: dict[str, Any] = {
    # This pass would drop `materialize` before fusion.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    # On arrays of a population's size, only a matrix product repays the cost of a library call.
    _LIBRARY_CALLS: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # jaxlib 0.10's older code generator is as fast, and compiles in two thirds of the time.
    _NEW_GENERATOR: False,
    # Where the processor has AVX-512, which XLA leaves unused by default.
    "xla_cpu_prefer_vector_width": 512,
    # Each of the 32 parts that XLA would compile apart has a fixed cost: a third of the time.
    "xla_cpu_parallel_codegen_split_count": machine.cores(),
}
TREE_SUMS = "tree_reduction_rewriter"
"""This pass keeps long sums exact, but writes out the comparisons that a ranking only counts."""
SPLIT_KERNELS = "cpu-parallel-task-assigner"
"""This pass spreads a kernel over threads, which only costs when every core has a call."""
_KEPT_PROGRAMS = 128
_ONE_KERNEL_FLOPS = 100_000
"""Past this much work in a step, launches hardly count, and separate kernels compute faster."""
_NEEDS_THE_RUNTIME = re.compile(
    r"custom_call|scatter|sort\b|fft|top_k|barrier|convolution|rng|token"
)
_CUSTOM_CALL = re.compile(r"custom_call @([\w.]+)")
_BATCHED_LAPACK = re.compile(r'@lapack_.*num_batch_dims = "[1-9]')
_mesh_devices: contextvars.ContextVar[Any] = contextvars.ContextVar("mesh_devices", default=())


def compiler_options() -> dict[str, Any]:
    """XLA options that suit a solver, for `jax.jit(f, compiler_options=...)`.

    On a CPU they can make a solver several times faster. Those this jaxlib lacks are left out.

    Returns:
        A dict, which is empty on an accelerator.

    Example:
        >>> double = jax.jit(lambda x: 2 * x, compiler_options=jm.compiler_options())
        >>> print(double(3))
        6
    """
    return dict(_supported_cpu_options()) if backend() == "cpu" else {}


@functools.cache
def _supported_cpu_options() -> dict[str, Any]:
    probe = jax.jit(lax.optimization_barrier).lower(np.float32(0))

    def compiles(options: dict[str, Any]) -> bool:
        try:
            return bool(probe.compile(options))
        except jax.errors.JaxRuntimeError:
            return False

    if compiles(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if compiles({name: value})}


def precision(x64: bool) -> contextlib.AbstractContextManager[Any]:
    """`jax.enable_x64`, entered only for a change: even an idle one misses JAX's caches."""
    return contextlib.nullcontext() if x64 == jax.enable_x64.value else jax.enable_x64(x64)


def mesh_devices() -> list[Any]:
    """This process's devices in the mesh that the user has set, if any."""
    return [*_mesh_devices.get()]


@contextlib.contextmanager
def outside_the_mesh() -> Iterator[None]:
    """A run places its arrays by itself, so of the user's mesh it takes only the devices."""
    if jax.sharding.get_abstract_mesh().empty:
        yield
        return
    token = _mesh_devices.set(jax.sharding.get_mesh().local_devices)
    try:
        with jax.set_mesh(None):
            yield
    finally:
        _mesh_devices.reset(token)


@contextlib.contextmanager
def own_settings(x64: bool) -> Iterator[None]:
    """The JAX settings under which a run traces and calls its programs."""
    with precision(x64), usual_promotion(), outside_the_mesh():
        yield


def in_this_context(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, to be called on another thread with this thread's precision and device."""
    x64 = jax.enable_x64.value
    platform = backend()
    device = jax.default_device.value

    def call(*arguments: Any) -> T:
        with contextlib.ExitStack() as stack:
            stack.enter_context(precision(x64))
            stack.enter_context(usual_promotion())
            if device is not None:
                stack.enter_context(jax.default_device(device))
            stack.enter_context(tuned_for(platform))
            return function(*arguments)

    return call


def as_one_kernel(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, compiled on a CPU as a single kernel where that is possible and pays.

    A loop of tiny operations otherwise spends most of its time launching them. XLA does this by
    itself only for the very smallest loops, and only its older code generator gains from it.
    """
    if _NEW_GENERATOR not in compiler_options():
        return function(*arguments)

    @jax.jit
    def kernel(*inputs: Any) -> tuple[T, list[Any]]:
        # XLA aborts the process if a kernel has an argument that it never reads.
        return function(*inputs), [leaf.ravel()[:1] for leaf in jax.tree.leaves(inputs)]

    with inside_one_kernel():
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments)
        lowered = kernel.lower(*shapes)
        possible = not _NEEDS_THE_RUNTIME.search(lowered.as_text())
        if possible and (lowered.cost_analysis() or {}).get("flops", 0) <= _ONE_KERNEL_FLOPS:
            leaves, structure = jax.tree.flatten(kernel(*arguments))
            marked = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
            outputs = lax.optimization_barrier([marked, *leaves[1:]])  # keeps the readings alive
            return jax.tree.unflatten(structure, outputs)[0]
    return function(*arguments)


class Program:
    """A function traced now and compiled in the background, called without JAX's dispatch.

    On a CPU, the compiler's passes that are named in `skipped` are left out.
    """

    _compilers = ThreadPoolExecutor(thread_name_prefix="jaxmeta-compile")

    def __init__(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        skipped: tuple[str, ...] = (),
        placed: Any = None,
    ) -> None:
        places = {} if placed is None else {"in_shardings": placed, "out_shardings": placed}
        lowered = jax.jit(function, **places).lower(*arguments)
        self.output_shapes = jax.tree.map(
            lambda s: jax.ShapeDtypeStruct(s.shape, s.dtype, weak_type=s.weak_type),
            lowered.out_info,
        )
        text = lowered.as_text()
        self._compiled: Future[Any] = self._compilers.submit(
            in_this_context(_compile), lowered, skipped, "xla_cpu_small_call" in text
        )
        self._custom_calls = set(_CUSTOM_CALL.findall(text))
        self.runs_alone = bool(_BATCHED_LAPACK.search(text))
        """Two batched LAPACK calls at once can deadlock; see `trial_by_trial`."""

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled.result()(*arguments)

    def compiled(self) -> Any:
        """JAX's compiled form. It waits for the compiler."""
        return self._compiled.result()

    def __getstate__(self) -> dict[str, Any]:
        from jax.experimental import serialize_executable

        # Another library's routine may need a preparation that only its tracing makes.
        if any(not name.startswith(("lapack_", "mhlo.")) for name in self._custom_calls):
            raise pickle.PicklingError(f"the program calls {self._custom_calls}")
        compiled = serialize_executable.serialize(self.compiled())
        return {"working_bytes": self.working_bytes} | vars(self) | {"_compiled": compiled}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from jax.experimental import serialize_executable

        if any(name.startswith("lapack_") for name in state["_custom_calls"]):
            jax.jit(lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))  # this loads LAPACK
        load = serialize_executable.deserialize_and_load
        cpu = jax.local_devices(backend="cpu")[:1]
        code, inputs, outputs = state["_compiled"]
        loading = self._compilers.submit(load, code, inputs, outputs, execution_devices=cpu)
        vars(self).update(state, _compiled=loading)

    @functools.cached_property
    def working_bytes(self) -> int:
        """The memory that one call needs. It waits for the compiler."""
        use = self.compiled().memory_analysis()
        sizes = (use.temp_size_in_bytes, use.output_size_in_bytes) if use else ()
        return sum(sizes)


def _compile(lowered: Any, skipped: tuple[str, ...], one_kernel: bool) -> Any:
    options = compiler_options()
    if "xla_disable_hlo_passes" in options:
        options["xla_disable_hlo_passes"] += "".join(f",{name}" for name in skipped)
    # jaxlib 0.10 can neither call a library from a single kernel, nor keep a barrier inside a
    # very small loop.
    required = {_LIBRARY_CALLS: ""} if one_kernel and _LIBRARY_CALLS in options else {}
    try:
        return lowered.compile((options | required) or None)
    except jax.errors.JaxRuntimeError:
        return lowered.compile(required or None)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many objects that last, and to scan them for garbage takes a tenth longer."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


_programs: OrderedDict[Hashable, Any] = OrderedDict()
_programs_lock = threading.RLock()


def remembered(key: Hashable, make: Callable[[], T]) -> T:
    """What `make` returned for an equal key, if that was recently."""
    with _programs_lock:
        if key not in _programs:
            with collector_paused():
                _programs[key] = make()
            if len(_programs) > _KEPT_PROGRAMS:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        return _programs[key]
