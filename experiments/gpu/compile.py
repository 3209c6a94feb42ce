"""Compile the runner's programs for an NVIDIA A100 with XLA's GPU compiler. No device is needed."""

import argparse
import os
import sys
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"

import jax
from jax.experimental import topologies
from jax.sharding import NamedSharding, PartitionSpec, SingleDeviceSharding

import jaxmeta as jm
from jaxmeta.base.kernels import tuned_for
from jaxmeta.runner.engines.compiled import BLOCK, CompiledEngine
from jaxmeta.runner.engines.engine import Shape
from jaxmeta.runner.recording import Recording
from jaxmeta.runner.trials import Trials

from .cases import cases
from .programs import generation_counts

TRIALS = 48
_A100: dict[str, Any] = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def a100s(count: int) -> tuple[Any, ...]:
    """Devices that can be compiled for, and not run on."""
    limits = " ".join(f"{name}: {value}" for name, value in _A100.items())
    target = (
        'platform_name: "CUDA" device_description_str: "A100" dnn_version_info { major: 9 } '
        "runtime_version { major: 12 minor: 8 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {limits} }}"
    )
    found = topologies.get_topology_desc(
        platform="cuda", topology=f"1x1x{count}", target_config=target
    )
    return tuple(found.devices)


class AbsentEngine(CompiledEngine):
    """The runner's engine, with shapes in the place of arrays."""

    def place(self, leaves: list[Any], *, by_trial: bool = True) -> list[Any]:
        where: Any = SingleDeviceSharding(self.devices[0])
        if self._mesh is not None:
            where = NamedSharding(self._mesh, PartitionSpec(*["trials"] * by_trial))
        return [
            jax.ShapeDtypeStruct(t.shape, t.dtype, sharding=where) for t in map(jax.typeof, leaves)
        ]


def compiled(problem: jm.Problem, algorithm: jm.Algorithm, devices: tuple[Any, ...]) -> Any:
    """The program that advances a batch, or its first stage. The others are compiled too."""
    with tuned_for("gpu"):
        solver = jm.Solver(problem, algorithm, generations=1000)
        trials = Trials([solver], TRIALS, 0)
        shape, inputs = (
            Shape(trials.flat[0], TRIALS, Recording(100, ()), devices),
            trials.batch(0, TRIALS, trials.flat[1].shared),
        )
        engine = AbsentEngine(shape, solver, inputs, one_core=False)
        if (staged := algorithm.hints(solver.task).staged) is not None:
            for stage in range(1, len(staged.stages)):
                later = AbsentEngine(shape, solver, inputs, False, stage=stage, first=engine)
                later.programs[0].compiled()
        return [program.compiled() for program in engine.programs][-1]


def main() -> int:
    """Print the counts of float32 on one device, and whether the other forms compile."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", metavar="ALGORITHM")
    parser.add_argument("--quick", action="store_true", help="only float32 on one device")
    options, one, four, failed = parser.parse_args(), a100s(1), a100s(4), False
    print(f"{TRIALS} trials. The runner itself waits once in {BLOCK} generations.\n")
    print("| algorithm | kernels | conditionals | open loops | MB | float64 | four devices |")
    print("| --- " * 7 + "|")
    for label in options.only or cases():
        cells: list[Any] = []
        for x64, devices in [(False, one), (True, one), (False, four)][: 3 - 2 * options.quick]:
            with jax.enable_x64(x64):
                try:
                    program = compiled(*cases()[label], devices)
                except (jax.errors.JaxRuntimeError, NotImplementedError) as error:
                    print(f"{label}: {error}", file=sys.stderr)
                    cells, failed = cells + ["fails"] * (1 if cells else 4), True
                    continue
            if cells:
                cells.append("compiles")
                continue
            use = program.memory_analysis()
            megabytes = (use.temp_size_in_bytes + use.output_size_in_bytes) / 2**20
            cells = [*generation_counts(program.as_text()), f"{megabytes:,.0f}"]
        print(f"| {label} | {' | '.join(map(str, cells))} |", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
