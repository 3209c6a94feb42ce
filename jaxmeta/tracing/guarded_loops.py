"""Evaluating a jaxpr so that `vmap` cannot make its loops endless.

`vmap` runs both branches of a `cond` for every point, and a loop's body until the last point is
done. A loop inside either can then meet a point that it was guarded from, and never end. Here each
such loop also tests whether a direct call would have reached it.

Under a mesh, every step is made anew: a jaxpr's types are those of the mesh that it was traced in.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.sharding import NamedSharding


def evaluate_guarded(
    jaxpr: Any, constants: Sequence[Any], arguments: Sequence[Any], reached: Any = None
) -> list[Any]:
    """Evaluate `jaxpr`. Its loops run only where `reached`; `None` means everywhere."""
    anew = not jax.sharding.get_abstract_mesh().empty
    if not (anew or _has_loop(jaxpr, guarded=reached is not None)):
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for step in jaxpr.eqns:
        inputs = [read(variable) for variable in step.invars]
        if _step_has_loop(step, reached is not None) or (anew and step.primitive.name in _RULES):
            outputs = _RULES[step.primitive.name](step.params, inputs, reached)
        else:
            outputs = _evaluate_step(jaxpr, _in_this_mesh(step) if anew else step, inputs)
        values.update(zip(step.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _in_this_mesh(step: Any) -> Any:
    def moved(value: Any) -> Any:
        is_whole = isinstance(value, NamedSharding) and not any(value.spec)
        return NamedSharding(jax.sharding.get_abstract_mesh(), value.spec) if is_whole else value

    params = {name: moved(value) for name, value in step.params.items()}
    return core.new_jaxpr_eqn(step.invars, step.outvars, step.primitive, params, step.effects)


def _evaluate_step(jaxpr: Any, step: Any, inputs: list[Any]) -> list[Any]:
    given = {v: x for v, x in zip(step.invars, inputs, strict=True) if isinstance(v, core.Var)}
    alone = jaxpr.replace(constvars=[], invars=list(given), outvars=step.outvars, eqns=[step])
    return jax.core.eval_jaxpr(alone, [], *given.values())


def _has_loop(jaxpr: Any, guarded: bool) -> bool:
    return any(_step_has_loop(step, guarded) for step in jaxpr.eqns)


def _step_has_loop(step: Any, guarded: bool) -> bool:
    """Whether a loop that needs a guard is, or lies in, this step."""
    name = step.primitive.name
    if name not in _RULES:
        return False
    if name == "while" and guarded:
        return True
    guarded |= name in ("cond", "while")
    return any(_has_loop(inner, guarded) for inner in core.jaxprs_in_params(step.params))


def _run(closed: Any, arguments: Sequence[Any], reached: Any) -> list[Any]:
    return evaluate_guarded(closed.jaxpr, closed.consts, arguments, reached)


def _both(reached: Any, condition: Any) -> Any:
    return condition if reached is None else reached & condition


def _cond(params: Any, inputs: list[Any], reached: Any) -> list[Any]:
    index, *operands = inputs
    taken = jnp.clip(index, 0, len(params["branches"]) - 1)
    branches = [
        lambda k=k, branch=branch: _run(branch, operands, _both(reached, taken == k))
        for k, branch in enumerate(params["branches"])
    ]
    return lax.switch(index, branches)


def _while(params: Any, inputs: list[Any], reached: Any) -> list[Any]:
    split = params["cond_nconsts"]
    start = params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(carry: list[Any]) -> Any:
        return _both(reached, _run(params["cond_jaxpr"], inputs[:split] + carry, reached)[0])

    def body(carry: list[Any]) -> list[Any]:
        return _run(params["body_jaxpr"], inputs[split:start] + carry, goes_on(carry))

    return lax.while_loop(goes_on, body, inputs[start:])


def scan_counts(params: Any) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_carry" in params:  # JAX 0.10
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = map(len, params["ft_in"].unpack())
    return fixed, carried


def _scan(params: Any, inputs: list[Any], reached: Any) -> list[Any]:
    fixed, carried = scan_counts(params)

    def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = _run(params["jaxpr"], inputs[:fixed] + carry + row, reached)
        return outputs[:carried], outputs[carried:]

    start = inputs[fixed : fixed + carried]
    rows = inputs[fixed + carried :]
    carry, stacked = lax.scan(body, start, rows, params["length"], params["reverse"])
    return carry + stacked


_RULES: dict[str, Callable[..., list[Any]]] = {
    "jit": lambda params, inputs, reached: _run(params["jaxpr"], inputs, reached),
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
