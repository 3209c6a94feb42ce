"""Meshes and `jax.distributed`. JAX fixes its devices as it starts, so each case is a process."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
from numpy.testing import assert_allclose

import jaxmeta as jm

_BEGINNING = """
import json, sys
import jax
if sys.argv[1:]:
    address = sys.argv[1]
    jax.distributed.initialize(address, 2, int(sys.argv[2]), cluster_detection_method="deactivate",
                               coordinator_bind_address=address)
import jax.numpy as jnp, numpy as np, jaxmeta as jm

def bowl(x, centre):
    return jnp.sum((x - centre) ** 2) + centre[0] ** 2

problem, found = jm.Problem(bowl, jm.Real(-5, 5, 3), data=np.ones(3)), {}
centres, key = np.arange(12.0).reshape(4, 3) / 4, jax.random.key(0)
"""
_UNDER_A_MESH = """
def best(centre, key):
    return jm.Solver(problem.with_data(centre), jm.LSHADE(18), evaluations=1500).run(key).best

def shifted(shift, centre):
    own = jm.Problem(lambda x: bowl(x, centre[0] + shift), problem.space)
    return jm.Solver(own, jm.LBFGS(), evaluations=100).run(key).best.x[:1]

def megabytes():
    hungry = jm.Problem(lambda x: jnp.sum(jnp.sin(x @ x.T)), jm.Real(-1, 1, (128, 2)))
    run = jax.jit(jm.Solver(hungry, jm.DE(63), generations=1).run)
    return run.lower(key).compile().memory_analysis().temp_size_in_bytes / 1e6

def looping(x):
    return jax.lax.while_loop(lambda z: z < 9, lambda z: z + x @ x, 0.0)

looped = jm.Solver(jm.Problem(looping, jm.Real(0.1, 3, 4)), jm.DE(20), generations=3)
each, alone, without_a_mesh = jax.P("devices"), megabytes(), float(looped.run(key).best.f)
with jax.set_mesh(jax.make_mesh((4,), ("devices",))):
    given = jax.device_put((centres, jm.trial_keys(0, 4)), each)
    found["vmap"] = jax.jit(jax.vmap(best))(*given).x
    found["shard_map"] = jax.jit(jax.shard_map(jax.vmap(best), out_specs=each))(*given).x
    total = jax.shard_map(shifted, in_specs=(jax.P(), each), out_specs=each)
    found["slope"] = jax.jit(jax.grad(lambda shift, own: total(shift, own).sum()))(0.1, given[0])
    found["run"] = jm.run(problem, jm.CMAES(9), evaluations=900).x
    found["run_each"] = jm.run_each(problem.with_data, centres.repeat(10, 0), jm.DE(12), tol=1e-6).x
    found["while_loop"] = float(looped.run(key).best.f) - without_a_mesh
    found["share"] = megabytes() / alone
"""
_IN_TWO_PROCESSES = """
calls, rank = [], jax.process_index()

def counted(x):
    jax.debug.callback(lambda _: calls.append(1), x)
    return x @ x

found["f"] = jm.run(jm.Problem(counted, problem.space), jm.DE(8), trials=4, evaluations=80).f
jax.effects_barrier()
found["calls"] = len(calls)
found["own_seed"] = jm.run(problem, jm.DE(8), trials=2, evaluations=80, seed=rank).f

def each(**options):
    many = centres.repeat(10, 0)
    return jm.run_each(problem.with_data, many, jm.DE(12), generations=99, **options)

found["stopped"] = "callback" in each(checkpoint="each.npz", callback=lambda _: rank == 1).stop
found["x"] = each(checkpoint="each.npz").x
"""
_END = "\nprint(json.dumps({name: np.asarray(own).tolist() for name, own in found.items()}))"
CENTRES = np.arange(12.0).reshape(4, 3) / 4


def outputs(script, devices, *calls):
    """What the script has found in a process for each folder and arguments of `calls`."""
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    env["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={devices}"
    command = [sys.executable, "-c", _BEGINNING + script + _END]
    options = {"stdout": subprocess.PIPE, "env": env | {"JAX_PLATFORMS": "cpu"}}
    processes = [subprocess.Popen([*command, *own], cwd=cwd, **options) for cwd, *own in calls]
    try:
        return [json.loads(own.communicate(timeout=240)[0].splitlines()[-1]) for own in processes]
    finally:
        for process in processes:
            process.kill()


def test_under_a_mesh_the_devices_share_trials_or_a_population(tmp_path):
    (found,) = outputs(_UNDER_A_MESH, 4, [tmp_path])
    assert_allclose([found["vmap"], found["shard_map"]], [CENTRES] * 2, atol=0.01)
    assert_allclose(found["run_each"], CENTRES.repeat(10, 0), atol=0.01)
    assert_allclose(found["run"], [[1, 1, 1]], atol=0.01)
    assert_allclose(found["slope"], 4, rtol=1e-3)
    assert found["share"] < 0.35
    assert abs(found["while_loop"]) < 1e-4


def test_two_processes_share_the_trials_and_the_first_writes(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    folders = [tmp_path / rank for rank in "01"]
    for folder in folders:
        folder.mkdir()
    first, second = outputs(_IN_TWO_PROCESSES, 1, *([own, address, own.name] for own in folders))
    assert first.pop("own_seed") != second.pop("own_seed")
    assert first == second and first["calls"] == 160 and len(set(first["f"])) == 4
    assert first["stopped"]
    assert_allclose(first["x"], CENTRES.repeat(10, 0), atol=0.02)
    assert_allclose(jm.load(folders[0] / "each.npz").x, first["x"])
    assert not any(folders[1].iterdir())
