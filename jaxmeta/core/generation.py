"""One round of a trial: propose, admit, evaluate, select and count."""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from . import gradients, noise
from .algorithm import Algorithm
from .budget import Budget, afford
from .errors import InputError
from .evaluator import Evaluator
from .identity import holds_users_code
from .kernels import indices, int_dtype, materialize, select, strongly_typed
from .random import Random, raw_key
from .scoring import evaluate_in_blocks, score, update_best
from .state import Best, Candidates, Estimate, Evaluated, Proposal, State, Stop
from .task import Task
from .values import NOTHING_KNOWN, Evaluation

_MOST_STALENESS = 1000
_ROUNDS_FOR_A_NEW_POINT = 25
"""A search that finds new points less often than this becomes stale, and ends."""


class Receipt(NamedTuple):
    """What a host that keeps every evaluation says of a round."""

    free: Array
    """The rows that it knew already, which cost nothing."""
    used_up: Array
    """Whether every point of the space is now known."""


class Trial(Protocol):
    """What a round needs of a `Solver`."""

    algorithm: Algorithm
    evaluator: Evaluator
    budget: Budget
    task: Task
    x0: Any
    region: Any
    gradient_method: str | None

    def task_at(self, generation: Any, evaluations: Any) -> Task: ...


def advance(trial: Trial, state: State | None, key: Array) -> tuple[State, Evaluated]:
    """A whole round, with the problem's own functions."""
    return finish(trial, begin(trial, state, key))


def _position(trial: Trial, state: State | None) -> tuple[Algorithm, Task]:
    # Weakly typed settings would give a state whose types change after one step.
    algorithm = jax.tree.map(strongly_typed, trial.algorithm)
    if state is None:
        return algorithm, trial.task_at(_zero(), _zero())
    task = trial.task_at(state.generation + 1, state.evaluations)
    return algorithm, dataclasses.replace(task, staleness=state.staleness)


def _random(algorithm: Algorithm, state: State | None, task: Task, key: Array) -> Random:
    random = Random.unmixed(raw_key(key)).fold(task.generation)
    if state is not None and (turn := algorithm.turn(state.search)) is not None:
        return random.fold(turn)
    return random


def given(trial: Trial, state: State | None, key: Array, codes: Array) -> Candidates:
    """Any points as the candidates of a steady algorithm's round."""
    (algorithm, task), layout = _position(trial, state), trial.task.layout
    genes, random = jax.vmap(layout.from_codes)(codes), _random(algorithm, state, task, key)
    rows = (
        jax.vmap(layout.decode)(genes),
        jnp.ones(len(codes), bool),
        random.bits((len(codes), 2)),
    )
    return Candidates(*rows, genes, jnp.zeros(0, bool), random.raw_key, state)


def begin(
    trial: Trial,
    state: State | None,
    key: Array,
    afford_now: bool = True,
    pending: Array | None = None,
) -> Candidates:
    """The candidates of the next round; with `None` for the state, the first population.

    Without `afford_now`, the caller cuts them to the budget. `pending` holds the codes of the
    points that are being evaluated, and rows of NaN.
    """
    algorithm, task = _position(trial, state)
    layout, random = trial.task.layout, _random(algorithm, state, task, key)
    if pending is not None and len(pending):
        waiting = ~jnp.isnan(pending[:, 0])
        genes = jax.vmap(layout.from_codes)(pending)
        task = dataclasses.replace(
            task, pending=(select(waiting, genes, layout.dtype.type(0)), waiting)
        )
        random = random.fold(waiting.sum())
    raw = materialize(random.raw_key)
    if state is None:
        if task.given:
            task = dataclasses.replace(
                task, start=_with_start(trial, jnp.zeros((task.given, task.size), layout.dtype))[0]
            )
        sampled = algorithm.sample(task, Random.unmixed(raw, "sample"))
        proposal = Proposal(_with_start(trial, sampled))
        remaining = trial.budget.remaining(task.evaluations)
    else:
        asked, search = algorithm.ask(state.search, task, Random.unmixed(raw, "ask"))
        proposal = asked if isinstance(asked, Proposal) else Proposal(asked)
        remaining = jnp.where(state.done, 0, trial.budget.remaining(task.evaluations))
        state = dataclasses.replace(state, search=search)
    genes = _admitted(trial, task, proposal.x, Random.unmixed(raw, "repair"))
    if state is not None and state.estimate is not None:
        state, proposal, remaining = _with_finalists(
            trial, state, task, proposal._replace(x=genes), raw
        )
        genes = proposal.x
    elif task.noisy and state is None:
        remaining -= noise.reserves(trial.budget, 2, 1)[1] * ~trial.budget.by_generations
    if not afford_now:
        remaining = jnp.where(remaining > 0, jnp.iinfo(jnp.int32).max, 0)
    active, wanted = afford(proposal, remaining, task.size)
    keys = Random.unmixed(raw, "noise").bits((len(genes), 2))
    if len(wanted) and trial.gradient_method == gradients.DIFFERENCES:
        # A probe shares its point's noise, which then cancels in the difference.
        assert state is not None
        step = algorithm.difference_step(state.search, task)
        genes = jnp.concatenate([genes, gradients.probes(genes[: len(wanted)], step, task)])
        active = jnp.concatenate([active, jnp.repeat(wanted, task.size)])
        keys = jnp.concatenate([keys, jnp.repeat(keys[: len(wanted)], task.size, axis=0)])
    x = jax.vmap(layout.decode)(genes)
    return Candidates(x, active, keys, genes, wanted, raw, state)


def _with_finalists(
    trial: Trial, state: State, task: Task, proposal: Proposal, raw: Array
) -> tuple[State, Proposal, Array]:
    """Once a noisy search is over, finalists in place of the proposal; and what may be spent."""
    assert state.estimate is not None
    algorithm, rows = _position(trial, state)[0], len(proposal.x)

    def finalists() -> Array:
        genes = algorithm.finalists(state.search, task)
        return _admitted(trial, task, genes, Random.unmixed(raw, "finalists"))

    each = algorithm.generation_size(task)
    estimate, spare = noise.prepared(state.estimate, finalists, trial.budget, each, task)
    over = estimate.phase > noise.SEARCH
    proposal = Proposal(
        jnp.where(over, estimate.finalists[noise.entrants(estimate, rows)], proposal.x),
        None
        if proposal.active is None
        else jnp.where(
            over,
            indices(rows) < jnp.where(trial.budget.by_generations, each, rows),
            proposal.active,
        ),
        None if proposal.gradients is None else proposal.gradients & ~over,
    )
    return dataclasses.replace(state, estimate=estimate), proposal, jnp.where(state.done, 0, spare)


def _with_start(trial: Trial, genes: Array) -> Array:
    if trial.x0 is None and trial.region is not None:
        start = trial.region[2]
        return genes.at[0].set(jnp.where(jnp.isnan(start), genes[0], start))
    if trial.x0 is None:
        return genes
    given = jax.vmap(trial.task.layout.encode)(trial.x0)
    return jnp.concatenate([given, genes[len(given) :]])


def _admitted(trial: Trial, task: Task, genes: Array, random: Random) -> Array:
    """The proposed genes, inside the box and repaired."""
    layout = trial.task.layout
    if jnp.ndim(genes) != 2 or genes.shape[1] != layout.size:
        raise InputError(
            f"{type(trial.algorithm).__name__} must propose an array of shape "
            f"(candidates, {layout.size}), got {jnp.shape(genes)}"
        )

    # jaxmeta's own operators keep an ordering valid, and making sure costs two sorts.
    trusted = "repair" not in trial.evaluator.traces and not holds_users_code(trial.algorithm)

    def inside(genes: Array) -> Array:
        genes = genes.astype(layout.dtype)
        genes = genes if layout.bit_string else task.clip(genes)
        return materialize(genes if trusted else layout.project(genes))

    if "repair" not in trial.evaluator.traces:
        return inside(genes)
    points, keys = jax.vmap(layout.decode)(inside(genes)), random.bits((len(genes), 2))
    return inside(jax.vmap(layout.encode)(trial.evaluator.repaired(points, keys)))


def finish(
    trial: Trial,
    candidates: Candidates,
    known: Evaluation = NOTHING_KNOWN,
    receipt: Receipt | None = None,
) -> tuple[State, Evaluated]:
    """The state after a round. `known` holds matrices, and what it lacks is evaluated here."""
    evaluator, before, wanted = trial.evaluator, candidates.before, candidates.gradients
    genes, active = candidates.genes, candidates.active
    algorithm, task = _position(trial, before)
    if known is NOTHING_KNOWN and not evaluator.hosted:
        values = evaluate_in_blocks(evaluator, candidates, algorithm.fewest_rows(task))
    else:
        values = evaluator.evaluate(candidates.x, active, candidates.keys, known)
    offspring, nonfinite = score(genes, values, active, task, task.eq_tol)
    paid = active if receipt is None else active & ~receipt.free
    spent = _count(paid)
    if len(wanted) and (method := trial.gradient_method):
        found = gradients.slopes(method, evaluator, task, wanted, genes, candidates.keys, values)
        task = dataclasses.replace(task, slopes=found)
        if method == gradients.DIFFERENCES:
            offspring = offspring[: -len(wanted) * task.size]
        else:
            spent += _count(wanted) * task.size
    table = jnp.concatenate([values.f * task.sign, values.ineq, values.eq], axis=1)
    task = dataclasses.replace(
        task, values=table[: len(offspring)], active=active[: len(offspring)]
    )
    random = Random.unmixed(candidates.raw_key, "tell")
    estimate = None
    if before is None:
        search = algorithm.init(offspring, task, random)
        estimate = noise.blank(algorithm.finalists(search, task), task) if task.noisy else None
    elif before.estimate is None:
        search = algorithm.tell(before.search, offspring, task, random)
    else:  # finalists are not the algorithm's own proposals, so it must not learn from them
        estimate = noise.observed(before.estimate, offspring, task.values, active)
        own = offspring.voided(jnp.broadcast_to(estimate.phase > noise.SEARCH, len(offspring)))
        task = dataclasses.replace(task, active=task.active & (estimate.phase == noise.SEARCH))
        search = algorithm.tell(before.search, own, task, random)
    search = jax.tree.map(strongly_typed, search)
    best, improved = update_best(before.best if before else None, offspring, task, task.layout)
    if estimate is not None:
        first = _admitted(trial, task, algorithm.finalists(search, task)[:1], random)[0]
        leader = noise.leader(first, algorithm.members(search), task)
        estimate, best, improved = noise.answer(
            estimate, leader, offspring, before.best if before else best, task
        )
    counts = spent, _count(wanted), _count(nonfinite & paid)
    state = _counted(trial, before, (search, best, estimate), improved, *counts, bool(receipt))
    if receipt is not None:
        state = _with_staleness(state, before, spent, receipt)
    return state, Evaluated(candidates.x, active, *values)


def _with_staleness(state: State, before: State | None, spent: Array, receipt: Receipt) -> State:
    staleness = 0 if before is None or before.staleness is None else before.staleness
    staleness = jnp.maximum(staleness + 1 - _ROUNDS_FOR_A_NEW_POINT * spent, 0)
    stop = jnp.where(staleness >= _MOST_STALENESS, Stop.REPEATING.value, Stop.RUNNING.value)
    stop = jnp.where(receipt.used_up, Stop.EXHAUSTED.value, stop)
    stop = jnp.where(state.done, state.stop, stop)
    stop = stop if before is None else jnp.where(before.done, before.stop, stop)
    return dataclasses.replace(state, staleness=staleness, stop=stop.astype(jnp.int32))


def _counted(
    trial: Trial,
    before: State | None,
    found: tuple[Any, Best, Estimate | None],
    improved: Array,
    spent: Array,
    gradient_count: Array,
    nonfinite: Array,
    idles: bool,
) -> State:
    """The bookkeeping of one generation."""
    search, best, estimate = found
    if before is None:
        zero = _zero()
        before = State(None, best, zero - 1, zero, zero, zero, zero - 1, zero, jnp.int32(0))
    generation = before.generation + ~before.done
    evaluations = before.evaluations + spent
    f = jnp.ravel(best.f)[0] * trial.task.sign[0]
    feasible = (jnp.ravel(best.violation)[0] == 0) & (f < jnp.inf)
    last_improved = jnp.where(improved, generation, before.last_improved)
    ended = generation
    if (turn := trial.algorithm.turn(search)) is not None:
        ended = jnp.where(turn == 0, generation, before.generation)
    over = trial.budget.exhausted(ended, evaluations, idles)
    stop = trial.budget.verdict(over, jnp.where(feasible, f, jnp.inf), ended - last_improved)
    if estimate is not None:
        each = trial.algorithm.generation_size(trial.task)
        reserve = noise.reserves(trial.budget, len(estimate.finalists), each)[1]
        estimate, stop = noise.verdict(estimate, stop, evaluations, reserve, over)
    searching = before.first_feasible < 0
    feasible_after = None
    if trial.task.constraints:
        known = evaluations if before.feasible_after is None else before.feasible_after
        feasible_after = jnp.where(searching, evaluations, known)
    return State(
        search=search,
        best=best,
        generation=generation if turn is None else jnp.where(stop, generation, ended),
        evaluations=evaluations,
        gradients=before.gradients + gradient_count,
        nonfinite=before.nonfinite + nonfinite,
        first_feasible=select(feasible & searching, generation, before.first_feasible),
        last_improved=last_improved,
        stop=stop,
        feasible_after=feasible_after,
        estimate=estimate,
    )


_count = functools.partial(jnp.sum, dtype=int)


def _zero() -> Array:
    return jnp.zeros((), int_dtype())
